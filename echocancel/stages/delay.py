"""Finds and follows the bulk delay, by a running GCC-PHAT at 8 kHz.

Each short frame is whitened before it is correlated, so a knock or a loud talker has
no more say than any other frame. The lags are searched in parts, one a frame of delay.
"""

import math
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from echocancel.limits import LINE_RATE_HZ, MAX_DELAY_MS
from echocancel.numerics.arrays import Floats, Spectra
from echocancel.numerics.jit import helper, kernel, pinned
from echocancel.stages.history import History
from echocancel.stats import EchoState

RATE_HZ = LINE_RATE_HZ
_HOP = 512
_SIZE = 2 * _HOP
_WINDOW = np.hanning(_SIZE + 1)[:-1]
# Whitening a band that a telephone leaves empty would only add noise.
_LOW_BIN, _HIGH_BIN = 250 * _SIZE // RATE_HZ, 3500 * _SIZE // RATE_HZ
_REACH = math.ceil(MAX_DELAY_MS * RATE_HZ / 1000 / _HOP)  # parts on each side of 0
_LAGS = np.arange(-_REACH * _HOP - _HOP // 2, _REACH * _HOP + _HOP // 2)
_MAX_DEVIATIONS = 4.0  # of a mic sample, in its frame's mean absolute deviations
_FORGETTING = 0.92  # a hop: 0.75 s
_LEAKAGE = 3e-3  # bins this far under a frame's peak are not whitened
_QUIET = 0.01  # nor are those this far under the far end's usual level
_LEVEL_DECAY = 0.99
_LOUDEST = 10.0  # the level of full-scale noise; more is not remembered
_ACTIVE_VOTE = 0.3
_MIN_CREST = 6.0
_SAME_PEAK_SAMPLES = 4
_RENEWAL = 1.1
_RENEWALS_TO_TRUST = 2
# A repeating far end goes on matching the mic's past for as long as the longest lag.
_RENEWALS_TO_TURN_LATE = 12
_LEAD_TO_MOVE = 1.5
_HOPS_TO_GIVE_UP = 50
_HOPS_TO_LOSE = 150
_HOPS_BETWEEN_SEARCHES = 8  # while the echo is being cancelled


def _lag_weights() -> NDArray[np.float32]:
    overlap = np.fft.irfft(abs(np.fft.rfft(_WINDOW, 2 * _SIZE)) ** 2)
    within_part = abs((_LAGS + _HOP // 2) % _HOP - _HOP // 2)
    # A repeating far end matches at several lags: prefer the first that is causal.
    preference = np.where(_LAGS < 0, 0.7, 1 - 0.15 * _LAGS / _LAGS[-1])
    return (preference * overlap[0] / overlap[within_part]).astype(np.float32)


_LAG_WEIGHTS = _lag_weights()


class _State(NamedTuple):
    far: Spectra  # rings of whitened frames
    mic: Spectra
    cross: Spectra
    far_level: Floats
    heights: NDArray[np.float32]


class DelayTracker:
    def __init__(self) -> None:
        self.echo: EchoState = "searching"
        self.lag_samples: int | None = None
        """Of the strongest echo, at RATE_HZ."""
        self.heard = False
        """Whether there is an echo; it outlasts `far_late`, as lines echo both ways."""
        self._far, self._mic = History(_SIZE, 2 * _SIZE), History(_SIZE, 2 * _SIZE)
        bins = _HIGH_BIN - _LOW_BIN
        self._state = _State(
            far=np.zeros((_REACH + 1, bins), np.complex64),
            mic=np.zeros((_REACH + 1, bins), np.complex64),
            cross=np.zeros((2 * _REACH + 1, _HOP + 1), np.complex64),
            far_level=np.zeros(1),
            heights=np.zeros(len(_LAGS), np.float32),
        )
        self._frames = np.zeros((2, _SIZE), np.float32)
        self._hops = self._hops_unsearched = self._hops_unconfirmed = 0
        self._peak = self._renewals = 0
        self._height = 0.0

    def update(self, far: Floats, mic: Floats, cancelling: bool) -> None:
        """Take up to 256 ms of audio. The lag stays put while `cancelling`."""
        self._far.append(far)
        self._mic.append(mic)
        while (start := (self._hops - 1) * _HOP) + _SIZE <= self._mic.end:
            far_frame = self._far.read(start, _SIZE)
            mic_frame = self._mic.read(start, _SIZE)
            _cut(far_frame, mic_frame, _WINDOW, self._frames)
            spectra = cast(Spectra, np.fft.rfft(self._frames))
            vote = _add_frame(self._state, spectra, self._hops)
            self._hops += 1
            self._hops_unsearched += 1
            self._hops_unconfirmed += vote > _ACTIVE_VOTE
        if cancelling and self.echo == "found":
            self._hops_unconfirmed = 0
            if self._hops_unsearched < _HOPS_BETWEEN_SEARCHES:
                return
        self._search(cancelling)
        self._hops_unsearched = 0

    def _search(self, cancelling: bool) -> None:
        parts = cast(NDArray[np.float32], np.fft.irfft(self._state.cross))
        heights = self._state.heights
        peak, crest = _find_peak(parts, _LAG_WEIGHTS, heights)
        # A click that meets a pitch pulse makes a sharp peak too, but only once.
        faded = self._height * _FORGETTING**self._hops_unsearched
        if abs(peak - self._peak) > _SAME_PEAK_SAMPLES:
            self._renewals = 0
        elif heights[peak] > _RENEWAL * faded:
            self._renewals += 1
        self._peak, self._height = peak, float(heights[peak])

        turns_late = self.echo == "found" and _LAGS[peak] < 0
        needed = _RENEWALS_TO_TURN_LATE if turns_late else _RENEWALS_TO_TRUST
        if crest > _MIN_CREST and self._renewals >= needed:
            if self._may_move_to(peak, cancelling):
                self.lag_samples = int(_LAGS[peak])
                self.echo = "found" if self.lag_samples >= 0 else "far_late"
                self.heard |= self.echo == "found"
            self._hops_unconfirmed = 0
        elif self._hops_unconfirmed > (
            _HOPS_TO_GIVE_UP if self.lag_samples is None else _HOPS_TO_LOSE
        ):
            self.echo, self.heard = "none", False

    def _may_move_to(self, peak: int, cancelling: bool) -> bool:
        if self.lag_samples is None or self.echo == "none":
            return True
        at, heights = self.lag_samples - int(_LAGS[0]), self._state.heights
        if abs(peak - at) <= _SAME_PEAK_SAMPLES:
            return True
        near = heights[max(at - _SAME_PEAK_SAMPLES, 0) : at + _SAME_PEAK_SAMPLES + 1]
        # A filter that works has proved its lag, unless that has all but vanished.
        lead = _LEAD_TO_MOVE**3 if cancelling else _LEAD_TO_MOVE
        return bool(heights[peak] > lead * near.max())


@kernel
def _cut(far: Floats, mic: Floats, window: Floats, out: NDArray[np.float32]) -> None:
    """Window both frames, and trim the mic's clicks: they would fill every weak bin."""
    mean = deviation = 0.0
    for n in range(_SIZE):
        mean += mic[n] / _SIZE
    for n in range(_SIZE):
        deviation += abs(mic[n] - mean) / _SIZE
    limit = _MAX_DEVIATIONS * deviation
    for n in range(_SIZE):
        out[0, n] = far[n] * window[n]
        out[1, n] = min(max(mic[n] - mean, -limit), limit) * window[n]


@helper
def _magnitudes(spectrum: Spectra, out: NDArray[np.float32]) -> tuple[float, float]:
    largest = summed = np.float32(0)
    for k in range(len(out)):
        out[k] = math.sqrt(spectrum[k].real ** 2 + spectrum[k].imag ** 2)
    for k in range(len(out)):
        largest, summed = max(largest, out[k]), summed + out[k]
    return float(largest), float(summed) / len(out)


@helper
def _whiten(
    spectrum: Spectra, magnitudes: NDArray[np.float32], floor: float, out: Spectra
) -> None:
    for k in range(len(out)):
        scale = np.float32(1) / (magnitudes[k] + np.float32(floor + 1e-12))
        out[k] = complex(spectrum[k].real * scale, spectrum[k].imag * scale)


@pinned
@kernel
def _add_frame(state: _State, spectra: Spectra, hop: int) -> float:
    """Add a far and a mic spectrum. Returns the far end's activity, from 0 to 1."""
    ring, bins = state.far.shape
    far, mic = spectra[0][_LOW_BIN:], spectra[1][_LOW_BIN:]
    magnitudes = state.heights[:bins]  # free until the next search
    largest, mean = _magnitudes(far, magnitudes)
    state.far_level[0] = max(mean, min(_LEVEL_DECAY * state.far_level[0], _LOUDEST))
    floor = _LEAKAGE * largest + _QUIET * state.far_level[0]
    _whiten(far, magnitudes, floor, state.far[hop % ring])
    largest, _ = _magnitudes(mic, magnitudes)
    _whiten(mic, magnitudes, _LEAKAGE * largest, state.mic[hop % ring])

    keep, tiny = np.float32(_FORGETTING), np.float32(1e-15)  # tiny: no denormals
    for part in range(-_REACH, _REACH + 1):
        x = state.far[(hop - max(part, 0)) % ring]
        y = state.mic[(hop + min(part, 0)) % ring]
        cross = state.cross[part + _REACH][_LOW_BIN:]
        for k in range(bins):
            new = y[k] * x[k].conjugate()
            cross[k] = complex(
                keep * cross[k].real + new.real + tiny,
                keep * cross[k].imag + new.imag + tiny,
            )
    return mean / (mean + 10 * floor + 1e-4)


@kernel
def _find_peak(
    parts: NDArray[np.float32],
    weights: NDArray[np.float32],
    heights: NDArray[np.float32],
) -> tuple[int, float]:
    """The index of the best lag, and its height over the RMS of its own part."""
    half = _HOP // 2
    for part in range(len(parts)):
        out, weight = heights[part * _HOP :], weights[part * _HOP :]
        before, after = parts[part][_SIZE - half :], parts[part]
        for n in range(half):
            out[n] = abs(before[n]) * weight[n]
            out[half + n] = abs(after[n]) * weight[half + n]
    peak, height = 0, heights[0]
    for n in range(len(heights)):
        if heights[n] > height:
            peak, height = n, heights[n]
    start, power = peak - peak % _HOP, 1e-9
    for n in range(start, start + _HOP):
        power += (heights[n] / weights[n]) ** 2
    return peak, height / weights[peak] / math.sqrt(power / _HOP)
