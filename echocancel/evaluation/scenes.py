"""Calls whose echo is known exactly, built from the bundled recordings."""

from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np
import soxr

from echocancel.errors import check_integer, check_number
from echocancel.evaluation import samples
from echocancel.evaluation.noise import contaminated_gaussian
from echocancel.evaluation.paths import g168_path
from echocancel.limits import LINE_RATE_HZ, MAX_DELAY_MS
from echocancel.measures import erle_db
from echocancel.numerics.arrays import Floats
from echocancel.numerics.sequence_checks import as_vector

_LINE_GAIN = 10 ** (-10 / 20)
_ROOM_GAIN = 10 ** (-8 / 20)
_TALK_GAIN = 0.6
_NOISE_RMS = 1e-4
_HISS_RMS = 3e-5
_KNOCK_PEAK = 0.5
_FADE_S = 0.01


@dataclass(frozen=True, eq=False)
class Call:
    """One call. Each `with_` method returns a copy in which more happens."""

    rate: int
    far: Floats
    echo: Floats
    near: Floats
    """All that a perfect canceller would leave: talk, knocks and noise."""

    paths: dict[int, Floats]
    """The echo's impulse responses, by the sample at which each takes over."""

    @property
    def mic(self) -> Floats:
        return self.echo + self.near

    def span(self, start_s: float, stop_s: float | None = None) -> slice:
        """The samples between two times, or from one to the end."""
        seconds = len(self.far) / self.rate
        start_s = check_number("start_s", start_s, 0, seconds)
        stop_s = seconds if stop_s is None else stop_s
        stop_s = check_number("stop_s", stop_s, start_s, seconds)
        return slice(round(start_s * self.rate), round(stop_s * self.rate))

    def attenuation_db(
        self, out: Floats, start_s: float, stop_s: float | None = None
    ) -> float:
        """The echo's power over that of all by which `out` differs from `near`."""
        span = self.span(start_s, stop_s)
        return erle_db(mic=self.echo[span], out=out[span] - self.near[span])

    def with_talk(self, start_s: float, stop_s: float | None = None) -> "Call":
        """The near end talks too, at about -27 dBFS."""
        span = self.span(start_s, stop_s)
        talk = np.resize(samples.near_speech(self.rate), span.stop - span.start)
        talk *= np.minimum(np.arange(len(talk))[::-1] / (_FADE_S * self.rate), 1)
        return self._with_near(span, _TALK_GAIN * talk)

    def with_knocks(self, start_s: float, stop_s: float | None = None) -> "Call":
        """Recorded snaps and doors, two a second."""
        span = self.span(start_s, stop_s)
        track = np.zeros(span.stop - span.start)
        starts = range(0, len(track), self.rate // 2)
        for start, knock in zip(starts, cycle(samples.knocks(self.rate))):
            track[start : start + len(knock)] += knock[: len(track) - start]
        return self._with_near(span, _KNOCK_PEAK * track)

    def with_clicks(self, start_s: float, stop_s: float | None = None) -> "Call":
        """Single-sample clicks, 40 a second."""
        span = self.span(start_s, stop_s)
        clicks = contaminated_gaussian(
            span.stop - span.start,
            variance=0,
            impulse_variance=0.04,
            probability=40 / self.rate,
            seed=0,
        )
        return self._with_near(span, clicks)

    def with_path(self, start_s: float, path: Floats) -> "Call":
        """The echo takes `path` from `start_s` to the end."""
        span, echo = self.span(start_s), self.echo.copy()
        path = as_vector("path", path)
        size = 1 << (len(self.far) + len(path)).bit_length()
        echo[span] = np.fft.irfft(
            np.fft.rfft(self.far, size) * np.fft.rfft(path, size)
        )[span]
        earlier = {at: each for at, each in self.paths.items() if at < span.start}
        return replace(self, echo=echo, paths=earlier | {span.start: path})

    def with_drift(self, ppm: float) -> "Call":
        """The echo's delay grows by `ppm` microseconds a second; `paths` ignores it."""
        stretch = 1 + check_number("ppm", ppm, -1000, 1000) / 1e6
        echo = soxr.resample(np.pad(self.echo, (0, len(self.echo))), 1, stretch, "VHQ")
        return replace(self, echo=echo[: len(self.far)])

    def with_volume(
        self, gain: float, start_s: float, stop_s: float | None = None
    ) -> "Call":
        """The echo is `gain` times as strong for a while; `paths` ignores it."""
        echo = self.echo.copy()
        echo[self.span(start_s, stop_s)] *= check_number("gain", gain, 0, 1000)
        return replace(self, echo=echo)

    def with_mute(self, start_s: float, stop_s: float | None = None) -> "Call":
        """The mic gives nothing but a faint hiss."""
        span, near = self.span(start_s, stop_s), self.near.copy()
        near[span] = np.random.default_rng(0).normal(0, _HISS_RMS, len(near[span]))
        return replace(self.with_volume(0, start_s, stop_s), near=near)

    def with_jitter(self, most_ms: float) -> "Call":
        """Three times a second, the echo comes up to `most_ms` later than it should."""
        most = round(check_number("most_ms", most_ms, 0, 100) * self.rate / 1000)
        index = np.arange(len(self.echo))
        turns = 3 * index // self.rate
        late = np.random.default_rng(0).integers(most + 1, size=turns[-1] + 1)[turns]
        return replace(self, echo=self.echo[np.maximum(index - late, 0)])

    def _with_near(self, span: slice, sound: Floats) -> "Call":
        near = self.near.copy()
        near[span] += sound
        return replace(self, near=near)


def line_path(model: int = 2, delay_ms: float = 5) -> Floats:
    """A G.168 hybrid at 8 kHz, with 10 dB of loss."""
    return _delayed(_LINE_GAIN * g168_path(model), delay_ms, LINE_RATE_HZ)


def room_path(rate: int, delay_ms: float = 40, size: float = 1) -> Floats:
    """The measured living room; stretched by `size`, it stands for another room."""
    size = check_number("size", size, 0.5, 2)
    response = soxr.resample(samples.room_response(rate), 1, size) / size
    return _delayed(_ROOM_GAIN * response, delay_ms, rate)


def single_talk(rate: int, path: Floats, seconds: float = 12, seed: int = 0) -> Call:
    """The far end talks alone. `seed` picks the noise, and where the speech starts."""
    speech = samples.far_speech(rate)
    length = round(check_number("seconds", seconds, 0.1, 3600) * rate)
    seed = check_integer("seed", seed, 0, 2**31)
    far = np.resize(np.roll(speech, -3 * seed * rate), length)
    noise = np.random.default_rng(seed).normal(0, _NOISE_RMS, length)
    return Call(rate, far, np.zeros(length), noise, {}).with_path(0, path)


def _delayed(response: Floats, delay_ms: float, rate: int) -> Floats:
    delay_ms = check_number("delay_ms", delay_ms, 0, MAX_DELAY_MS)
    return np.pad(response, (round(delay_ms * rate / 1000), 0))
