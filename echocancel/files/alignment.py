"""Finds the echo in two files that may have been started seconds apart.

Ten seconds of mic at a time are correlated with the far end around them. Both are
whitened frame by frame, so that knocks and loud vowels have no more say than the rest.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from echocancel import limits
from echocancel.files.levels import present
from echocancel.files.reader import Floats, Track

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
    forward: list[_Peak] = []
    backward: list[_Peak] = []
    strays: list[_Peak] = []
    for peaks in _scan(far, mic):
        forward += [peak for peak in peaks if _EARLIEST <= peak.lag <= _LATEST]
        backward += [peak for peak in peaks if -_LATEST <= peak.lag < _EARLIEST]
        strays += peaks
        if forward and not backward:
            break
    is_backward = sum(p.height for p in backward) > 2 * sum(p.height for p in forward)
    return Alignment(
        max(strays).lag / RATE_HZ if strays and not forward else None,
        -max(backward).lag / RATE_HZ if is_backward else None,
    )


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
    """The highest peak, and its rivals within the canceller's reach on either side.

    A repeating far end matches at several lags, and a call can echo both ways.
    """

    def highest(first: int, last: int) -> _Peak:
        part = candidates[_REACH + first : _REACH + last + 1]
        return _Peak(float(part.max()), first + int(part.argmax()))

    def is_clear(peak: _Peak) -> bool:
        at = _REACH + peak.lag
        near = heights[max(at - _NEIGHBOURS, 0) : at + _NEIGHBOURS]
        return bool(peak.height > _MIN_CREST * np.sqrt(np.mean(near**2)))

    candidates = heights
    best = highest(-_REACH, _REACH)
    distances = abs(np.arange(-_REACH, _REACH + 1) - best.lag)
    floor = best.height * np.interp(distances, *_REFLECTIONS)
    candidates = np.where(heights > floor, heights, 0)
    rivals = highest(0, _LATEST), highest(-_LATEST, 0)
    return [peak for peak in (best, *rivals) if is_clear(peak)]
