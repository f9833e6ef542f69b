"""Finds the echo in two files that may have been started seconds apart.

Ten seconds of mic at a time are correlated with the far end around them. Both are
whitened frame by frame, so that knocks and loud vowels have no more say than the rest.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from echocancel import limits
from echocancel.files.levels import present
from echocancel.files.reader import Track
from echocancel.numerics.arrays import Floats

RATE_HZ = 8000
MAX_OFFSET_S = 10

_DELAY = limits.MAX_DELAY_MS * RATE_HZ // 1000
_REACH = 11 * 8192  # the largest offset and the largest delay
_SIZE = 1 << 18
_SEGMENT = _SIZE - 2 * _REACH
_HOP = 256
_WINDOW = np.sin(np.pi * np.arange(2 * _HOP) / (2 * _HOP))
_HZ = np.fft.rfftfreq(2 * _HOP, 1 / RATE_HZ)
# Whitening a band that a telephone leaves empty would only add noise.
_BAND = (_HZ > 150) & (_HZ < 3400)
_WHITENING_FLOOR = 0.03  # of the mean magnitude
_SILENT_PEAK = 1e-3
_MIN_WHITENED_ENERGY = 2.0  # a fifth of a second; any two clicks would match
_DRIFTS = (0.0, 2e-4, -2e-4)  # unless it is undone, clock drift smears the peak
_MIN_CREST = 8.0  # unrelated recordings reach 5
_NEIGHBOURS = RATE_HZ // 8
# Samples from a peak, and the share of its height that its own reflections stay under.
_REFLECTIONS = ((80, 81, 400), (1.0, 0.6, 0.3))
# A path's strongest tap may lie a little outside the range of its bulk delay.
_EARLIEST, _LATEST = -1, _DELAY + RATE_HZ // 50
_MAX_PEAKS = 8
_WANDER = RATE_HZ // 40  # of one echo, by drift
_AS_GOOD = 0.8
_SEGMENTS_TO_GIVE_UP = 30
_SEGMENTS_TO_CONFIRM = 6


class _Peak(NamedTuple):
    height: float
    lag: int


class Alignment(NamedTuple):
    stray_lag_s: float | None = None
    """The echo's lag, if it has none that the canceller would find by itself."""

    lead_s: float | None = None
    """By how much the mic leads, if most of the echo runs backwards."""


def find_alignment(far: Track, mic: Track) -> Alignment:
    """A repeating far end matches at several lags; the true one explains most."""
    segments = list(_scan(far, mic))
    peaks = [peak for found in segments for peak in found]
    if not peaks:
        return Alignment()

    def total(is_counted: Callable[[int], bool]) -> float:
        return sum(
            max((peak.height for peak in found if is_counted(peak.lag)), default=0)
            for found in segments
        )

    def total_at(lag: int) -> _Peak:
        return _Peak(
            total(
                lambda other: abs(other - lag) <= _WANDER and _side(other) == _side(lag)
            ),
            lag,
        )

    best = max(
        (total_at(peak.lag) for peak in sorted(peaks, reverse=True)),
        key=lambda peak: peak.height,
    )
    forward = total(lambda lag: _side(lag) == 1)  # the canceller follows any jumps
    if _side(best.lag) == -1:  # a call can echo both ways
        lead_s = -best.lag / RATE_HZ if best.height > 2 * forward else None
        return Alignment(None if forward else best.lag / RATE_HZ, lead_s)
    return Alignment(None if forward >= _AS_GOOD * best.height else best.lag / RATE_HZ)


def _side(lag: int) -> int:
    """1 within the canceller's reach, -1 if swapping would bring it there, else 0."""
    return 0 if abs(lag) > _LATEST else 1 if lag >= _EARLIEST else -1


def echo_direction(first: Track, second: Track) -> int:
    """1 if only `second` echoes the other, -1 if only `first` does, else 0."""
    lags = [peak.lag for peaks in _scan(first, second) for peak in peaks]
    signs = {int(np.sign(lag)) for lag in lags if abs(lag) <= _LATEST}
    return signs.pop() if len(signs) == 1 else 0


def _scan(far: Track, mic: Track) -> Iterator[list[_Peak]]:
    """The clear peaks of each segment that has any."""
    around = np.concatenate([np.zeros(_REACH + _SEGMENT), far.read(_REACH)])
    segments_left = _SEGMENTS_TO_GIVE_UP
    while segments_left and not mic.ended:
        around = np.concatenate([around[_SEGMENT:], far.read(_SEGMENT)])
        if peaks := _correlate(_whiten(around), _whiten(mic.read(_SEGMENT))):
            segments_left = min(segments_left, _SEGMENTS_TO_CONFIRM)
            yield peaks
        if peaks or np.ptp(present(around)) > _SILENT_PEAK:
            segments_left -= 1


def _correlate(far: Floats, mic: Floats) -> list[_Peak]:
    if min(np.sum(far**2), np.sum(mic**2)) < _MIN_WHITENED_ENERGY:
        return []
    spectrum, times = np.fft.rfft(far), np.arange(len(mic))
    for drift in _DRIFTS:
        steadied = np.interp(times * (1 + drift), times, mic)
        cross = spectrum * np.fft.rfft(steadied, _SIZE).conj()
        if peaks := _clear_peaks(abs(np.fft.irfft(cross)[2 * _REACH :: -1])):
            return peaks
    return []


def _whiten(signal: Floats) -> Floats:
    hops = np.pad(present(signal), _HOP).reshape(-1, _HOP)
    spectra = np.fft.rfft(np.hstack([hops[:-1], hops[1:]]) * _WINDOW) * _BAND
    magnitudes = abs(spectra)
    floor = _WHITENING_FLOOR * magnitudes.mean() + np.finfo(float).tiny
    frames = np.fft.irfft(spectra / (magnitudes + floor)) * _WINDOW
    return (frames[:-1, _HOP:] + frames[1:, :_HOP]).ravel()


def _clear_peaks(heights: Floats) -> list[_Peak]:
    """The peaks that stand out, and are no reflections of a higher one."""
    peaks: list[_Peak] = []
    candidates = heights.copy()
    for _ in range(_MAX_PEAKS):
        at = int(candidates.argmax())
        near = heights[max(at - _NEIGHBOURS, 0) : at + _NEIGHBOURS]
        if candidates[at] <= _MIN_CREST * np.sqrt(np.mean(near**2)):
            break
        peaks.append(_Peak(float(heights[at]), at - _REACH))
        distances = abs(np.arange(len(heights)) - at)
        candidates[heights <= heights[at] * np.interp(distances, *_REFLECTIONS)] = 0
    # A short loop matches everywhere, and may crowd out the lag that needs no shift.
    ahead = heights[_REACH : _REACH + _LATEST]
    if peaks and ahead.max() >= _AS_GOOD * peaks[0].height:
        peaks.append(_Peak(float(ahead.max()), int(ahead.argmax())))
    return peaks
