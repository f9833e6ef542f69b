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
_RIVAL_HEIGHT = 0.4
_SAME_ECHO = RATE_HZ // 20
# A path's strongest tap may lie a little outside the range of its bulk delay.
_EARLIEST, _LATEST = -1, _DELAY + RATE_HZ // 50
_SEGMENTS_TO_GIVE_UP = 30
_SEGMENTS_TO_CONFIRM = 6


class _Peak(NamedTuple):
    height: float
    lag: int


def find_stray_lag_s(far: Track, mic: Track) -> float | None:
    """The echo's lag, if it has one that the canceller would not find by itself."""
    strays = []
    for peaks in _scan(far, mic):
        if any(_EARLIEST <= peak.lag <= _LATEST for peak in peaks):
            return None
        strays += peaks
    return max(strays).lag / RATE_HZ if strays else None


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
        at = _REACH + first + int(heights[_REACH + first : _REACH + last + 1].argmax())
        return _Peak(float(heights[at]), at - _REACH)

    def is_clear(peak: _Peak) -> bool:
        at = _REACH + peak.lag
        near = heights[max(at - _NEIGHBOURS, 0) : at + _NEIGHBOURS]
        return bool(peak.height > _MIN_CREST * np.sqrt(np.mean(near**2)))

    best = highest(-_REACH, _REACH)
    rivals = [
        peak
        for peak in (highest(0, _LATEST), highest(-_LATEST, 0))
        if peak.height > _RIVAL_HEIGHT * best.height
        and abs(peak.lag - best.lag) > _SAME_ECHO
    ]
    return [peak for peak in (best, *rivals) if is_clear(peak)]
