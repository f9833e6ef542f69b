"""Finds the very sample at which a track slipped.

The echo path is fitted to the sound on both sides, and the cut is put where that path
leaves least of the mic. Times and lags are samples at 8 kHz.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from echocancel.files.align.drift import Drift
from echocancel.files.align.follower import STEP, Match
from echocancel.files.align.interpolation import sample_at
from echocancel.files.align.scan import RATE_HZ, Scan, fft_size
from echocancel.numerics.arrays import Floats

_TAPS, _EARLY_TAPS = 2048, 128  # 256 ms of path, from 16 ms before its strongest tap
_FITTED = 3 * RATE_HZ  # on each side
_ROUNDS, _ITERATIONS = 3, 12  # with fewer, a first fit can misplace the cut
_FRAME = 128  # 16 ms, over which a talker's level holds
# Shares of the mean power, below which a band or a frame gets no more weight.
_BAND_FLOOR, _FRAME_FLOOR = 1e-3, 0.1
_BLOCK = 512  # 64 ms, over which a device's timing and gain hold
_BESIDE = 4 * _BLOCK
_CHUNK = 128 * _BLOCK
_JITTERS = np.arange(-8, 9) / 4  # samples, by which a real device's lag wavers
_JITTER_TURNS = np.exp(2j * np.pi * np.outer(np.fft.rfftfreq(_BLOCK), _JITTERS))
_LEAST_GAIN = 0.25  # that a limiter leaves; with none, a wrong lag would cost nothing
_SMEAR = RATE_HZ // 10  # by which reverberation can mislead the search by block
_STRIDES = (32, 4, 1)  # of the exact search, each within one of the last


class Run(NamedTuple):
    """A stretch without a slip, and the lags at its ends, less drift."""

    first: Match
    last: Match
    first_lag: float
    last_lag: float


class Patch(NamedTuple):
    """To add to the mic, from sample `start`.

    A cut in the mic cuts the room's reverberation too, which no cut in the far end can
    imitate. The patch exchanges that tail for the one that the canceller expects.
    """

    start: int
    samples: Floats


class Splicer:
    """Takes the slips in order."""

    def __init__(self, far: Scan, mic: Scan, drift: Drift) -> None:
        self._far, self._mic, self._drift = far, mic, drift
        self._path = np.zeros(_TAPS)
        self._earliest = 0

    def splice(self, before: Run, after: Run) -> tuple[int, int, list[Patch]]:
        """When the old lag ends in the mic, and the gap until the new one starts."""
        old, new = before.last_lag, after.first_lag
        self._fit(before, after)
        start = max(before.last.start, self._earliest)
        stop = max(after.first.stop, start + 1)
        # A lag grows over a gap, unless the far end was played again.
        gaps = {0, grown} if 0 < (grown := round(new - old)) < stop - start else {0}
        _, at, gap = max(self._by_block(old, new, start, stop, gap) for gap in gaps)
        at, patches = self._by_sample(old, new, at, gap)
        self._earliest = at + gap
        return at, gap, patches

    def _played(self, lag: float, start: int, count: int) -> Floats:
        times = np.arange(start, start + count, dtype=float)
        return sample_at(self._far.plain, times - lag - self._drift.at(times))

    def _fit(self, before: Run, after: Run) -> None:
        end, begin = round(before.last.time), round(after.first.time)
        sides = (
            (before.last_lag, max(end - _FITTED, before.first.time - STEP / 2), end),
            (after.first_lag, begin, min(begin + _FITTED, after.last.time + STEP / 2)),
        )
        far, mic, known = [], [], []
        for lag, start, stop in sides:
            count = round(stop - start) // _FRAME * _FRAME + _TAPS
            first = round(stop) - count
            far.append(self._played(lag, first + _EARLY_TAPS, count))
            mic.append(self._mic.plain(first, count))
            known.append(np.arange(count) >= _TAPS)
        x, y = (_emphasised(np.concatenate(side)) for side in (far, mic))
        self._path = _fitted_path(x, y, np.concatenate(known), self._path)

    def _echo(self, played: Floats) -> Floats:
        size = fft_size(len(played) + _TAPS)
        spectrum = np.fft.rfft(played, size) * np.fft.rfft(self._path, size)
        return np.fft.irfft(spectrum, size)[_EARLY_TAPS : _EARLY_TAPS + len(played)]

    def _fits(self, lag: float, start: int, count: int) -> tuple[Floats, Floats]:
        """For each block, the echo's product with the mic at each of `_JITTERS` from
        `lag`, and the echo's energy."""
        played = self._played(lag, start - _TAPS, count + _TAPS + _EARLY_TAPS)
        echo = _emphasised(self._echo(played))[_TAPS : _TAPS + count]
        mic = _emphasised(self._mic.plain(start - 1, count + 1))[1:]
        echo, mic = (side.reshape(-1, _BLOCK) for side in (echo, mic))
        cross = np.fft.rfft(mic) * np.fft.rfft(echo).conj()
        products = np.einsum("bf,fj->bj", cross, _JITTER_TURNS).real * 2 / _BLOCK
        return products, np.sum(echo**2, axis=1)

    def _gains(self, lag: float, start: int, count: int) -> Floats:
        """The energy that the echo at `lag` explains, summed up to each block.

        Held to the very path, a true echo can explain less than silence does.
        """
        gains = [np.zeros(1)]
        for at in range(start, start + count, _CHUNK):
            products, energies = self._fits(lag, at, min(_CHUNK, start + count - at))
            scales = _scales(best := products.max(axis=1), energies)
            gains.append(scales * (2 * best - scales * energies))
        return np.cumsum(np.concatenate(gains))

    def _locally(self, lag: float, start: int) -> tuple[float, float]:
        """The lag and the echo's scale that fit best beside a cut."""
        products, energies = (f.sum(axis=0) for f in self._fits(lag, start, _BESIDE))
        best = products.argmax()
        return lag + _JITTERS[best], float(_scales(products[best], energies))

    def _by_block(
        self, old: float, new: float, start: int, stop: int, gap: int
    ) -> tuple[float, int, int]:
        count = -(-(stop - gap - start) // _BLOCK) * _BLOCK
        early, late = (
            self._gains(old, start, count),
            self._gains(new, start + gap, count),
        )
        gains = early + late[-1] - late
        return gains.max(), start + _BLOCK * int(gains.argmax()), gap

    def _by_sample(
        self, old: float, new: float, near: int, gap: int
    ) -> tuple[int, list[Patch]]:
        """Try a cut in each track. Of a long gap, only the two edges are looked at."""
        first, count = near - _SMEAR - _TAPS, 2 * (_SMEAR + _TAPS)
        kept = min(gap, count)
        mic = np.append(
            self._mic.plain(first, kept), self._mic.plain(first + gap, count)
        )
        old, old_scale = self._locally(old, near - _BESIDE)
        new, new_scale = self._locally(new, near + gap)
        early = np.pad(old_scale * self._played(old, first, count), (0, kept))
        late = np.pad(new_scale * self._played(new, first + gap, count), (kept, 0))
        echoes, index = (self._echo(early), self._echo(late)), np.arange(len(mic))

        def joined(one: Floats, other: Floats, at: int) -> Floats:
            return one * (index < at) + other * (index >= at + kept)

        def cut_in_far(at: int) -> Floats:
            return self._echo(joined(early, late, at))

        def cut_in_mic(at: int) -> Floats:
            return joined(*echoes, at)

        def best(model: Callable[[int], Floats]) -> tuple[float, int]:
            at, reach = near - first, _SMEAR
            for stride in _STRIDES:
                low = max(at - reach, min(self._earliest - first, at))
                left, at = min(
                    (float(np.sum(_emphasised(mic - model(each)) ** 2)), each)
                    for each in range(low, at + reach + 1, stride)
                )
                reach = stride
            return left, at

        (far_left, far_at), (mic_left, at) = best(cut_in_far), best(cut_in_mic)
        if far_left <= mic_left:
            return first + far_at, []
        change = cut_in_far(at) - cut_in_mic(at)
        return first + at, [
            Patch(first, change[:kept]),
            Patch(first + gap, change[kept:]),
        ]


def _scales(products: Floats, energies: Floats) -> Floats:
    return np.clip(products / (energies + 1e-30), _LEAST_GAIN, 1)


def _emphasised(signal: Floats) -> Floats:
    """Without hum and offset, and with less of a vowel's bass."""
    return np.diff(signal, prepend=signal[0])


def _fitted_path(far: Floats, mic: Floats, known: Floats, path: Floats) -> Floats:
    """Least squares by conjugate gradients. Frames that fit badly hold a talker, and
    count for less in the next round."""
    size = fft_size(len(far))
    spectrum = np.fft.rfft(far, size)
    frames = far[: len(far) // _TAPS * _TAPS].reshape(-1, _TAPS // 4)
    power = np.mean(
        abs(np.fft.rfft(frames * np.hanning(_TAPS // 4), _TAPS)) ** 2, axis=0
    )
    if not power.any():
        return path
    power += _BAND_FLOOR * power.mean()

    def echo(taps: Floats) -> Floats:
        return np.fft.irfft(spectrum * np.fft.rfft(taps, size), size)[: len(far)]

    def gradient(error: Floats) -> Floats:
        return np.fft.irfft(spectrum.conj() * np.fft.rfft(error, size), size)[:_TAPS]

    error = mic - echo(path)
    for _ in range(_ROUNDS):
        left = np.mean((known * error).reshape(-1, _FRAME) ** 2, axis=1)
        weights = known / np.repeat(left + _FRAME_FLOOR * left.mean() + 1e-20, _FRAME)
        direction, last = np.zeros(_TAPS), np.inf
        for _ in range(_ITERATIONS):
            slope = gradient(weights * error)
            step = np.fft.irfft(np.fft.rfft(slope) / power)
            if (progress := float(slope @ step)) <= 0:
                return path
            direction, last = step + progress / last * direction, progress
            change = echo(direction)
            length = progress / (weights @ change**2)
            path, error = path + length * direction, error - length * change
    return path
