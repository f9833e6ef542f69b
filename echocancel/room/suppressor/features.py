"""What the network sees, every second frame. Training takes its inputs from here too.

Powers are in bels, and relative to the error or to their own side's running level, so
that the level of a call hardly matters. Any change to them needs a new VERSION, and
new weights.
"""

import math
from typing import Any

import numpy as np

from echocancel.numerics.arrays import Singles
from echocancel.numerics.compile.helpers import helper, inlined
from echocancel.numerics.compile.lanes import (
    SINGLES,
    aligned_zeros,
    if_less,
    larger,
    load,
    root,
    smaller,
    store,
)
from echocancel.numerics.compile.state import State
from echocancel.room.filter.state import STATUS, STATUSES, YOUTH
from echocancel.room.suppressor import residual
from echocancel.room.suppressor.bands import (
    AHEAD_POWER,
    BANDS,
    ECHO_COHERENCE,
    ERROR_HALVES,
    ERROR_POWER,
    FAR_POWER,
    LAST_POWER,
    LEAST_POWER,
    MIC_POWER,
    NOW_POWER,
    OWN_COHERENCE,
    PATH_HALVES,
    PATH_POWER,
    STEP_FRAMES,
    UNCERTAINTY,
    Sums,
    add_frame,
    end_step,
)
from echocancel.room.suppressor.likeness import (
    ERROR_SIDE,
    FAR_SIDE,
    MIC_SIDE,
    SCORES,
    Likeness,
    compare,
)

VERSION = 2
BAND_FEATURES = 19
_OVERALL_FEATURES = 7
CALL_FEATURES = STATUSES + _OVERALL_FEATURES + SCORES
# [feature, band], then those of the call.
FEATURES = BAND_FEATURES * BANDS + CALL_FEATURES
LARGEST_FEATURE = 4.0

_PREDICTED = ECHO_COHERENCE  # a row of `bels`, after those of the sums' powers
_BANDS_OF_HUM = 2
_YOUNG_PACE = 3.0  # how much faster the residual is learned behind a young filter

# All that follows is for a step, and in bels.
_LEVEL_ATTACK, _LEVEL_RELEASE = 0.15, 0.001
_RANGE = 8.0  # under its side's level, where a power stops mattering
_ECHO_RELEASE = 0.08  # as a room with a reverberation time of 0.6 s
_COMPARED_RANGE = 5.5  # fainter bands hold noise, which the two sides do not share
_COMPARED_RELEASE = 0.25  # a room smears what the far end plays
_MEAN_SMOOTHING = 0.15
_FLOOR_CREEP, _FLOOR_PULL = 0.002, 0.003  # the second is a share of its gap to the mean
# A talker only ever adds to the error, so its usual share falls faster than it rises.
_SHARE_RISE, _SHARE_FALL = 0.004, 0.016
_AUDIBLE = 2.0  # under its peak, where a band still teaches that share
_PEAK_RELEASE = 0.002
_MISSED_RELEASE = 0.02

# Rows of what is kept for each band.
_MEAN, _FLOOR, _FAR_PEAK, _PATH_TAIL, _PATH_SHARE = range(5)


class Features(State):
    row: Singles  # of the last whole step
    frames: int
    mic_level: float = math.log10(LEAST_POWER)
    far_level: float = math.log10(LEAST_POWER)
    missed_bels: float  # how far the error has lately exceeded the mic
    bands: Singles
    bels: Singles  # [row, band]
    sums: Sums
    residual: residual.Residual
    likeness: Likeness

    def __init__(self) -> None:
        self.row = aligned_zeros((FEATURES,), np.float32)
        self.bands = np.zeros((_PATH_SHARE + 1, BANDS), np.float32)
        self.bands[:_PATH_SHARE] = math.log10(LEAST_POWER) - 2 * _RANGE
        self.bels = np.zeros((_PREDICTED + 1, BANDS), np.float32)
        self.sums, self.residual = Sums(), residual.Residual(BANDS)
        self.likeness = Likeness(BANDS)
        self.likeness.bels[:] = math.log10(LEAST_POWER)

    def add(self, spectra: Singles, results: Singles, live: bool, heard: bool) -> bool:
        """Take a frame. Returns whether it ends a step, and so has filled `row`."""
        add_frame(self.sums, self.frames % STEP_FRAMES, spectra, results)
        self.frames += 1
        if self.frames % STEP_FRAMES:
            return False
        end_step(self.sums)
        row, bels, likeness = self.row, self.bels, self.likeness
        step, powers = self.frames // STEP_FRAMES, self.sums.bands
        _measure(self, step, live * (1 + (_YOUNG_PACE - 1) * results[STATUS, YOUTH]))
        self.mic_level = mic_level = _next_level(self.mic_level, powers[MIC_POWER])
        self.far_level = far_level = _next_level(self.far_level, powers[NOW_POWER])
        for k in range(0, BANDS, SINGLES):
            _describe(self.bands, bels, powers, k, mic_level, far_level, live, row)
            for side, source in ((MIC_SIDE, MIC_POWER), (ERROR_SIDE, ERROR_POWER)):
                own = larger(load(bels, (source, k)), mic_level - _COMPARED_RANGE)
                store(likeness.bels, (side, k), own)
            far = larger(load(bels, (NOW_POWER, k)), far_level - _COMPARED_RANGE)
            _hold(likeness.bels, FAR_SIDE, k, far, _COMPARED_RELEASE)
        call = row[BAND_FEATURES * BANDS :]
        alike = compare(likeness, step, call[STATUSES + _OVERALL_FEATURES :])
        for k in range(0, BANDS, SINGLES):
            far = load(likeness.far_bels, (alike, k)) - far_level + _RANGE / 2
            store(row, (BAND_FEATURES - 1) * BANDS + k, _scaled(far, _RANGE / 2))
        for i in range(STATUSES):
            call[i] = results[STATUS, i]
        _describe_overall(self, heard, call[STATUSES:])
        return True


@inlined
def _describe_overall(state: Features, heard: bool, out: Singles) -> None:
    """An error over the mic shows an echo that did not come as expected."""
    powers, least = state.sums.bands, 10 ** (state.mic_level - _RANGE / 2)
    mic = math.log10(_whole(powers[MIC_POWER]) + least)
    error = math.log10(_whole(powers[ERROR_POWER]) + least)
    path = math.log10(_whole(powers[PATH_POWER]) + least)
    missed = min(max(error - mic, 0.0), 2.0)
    state.missed_bels = max(missed, state.missed_bels - _MISSED_RELEASE)
    out[0] = heard
    out[1] = min(max(state.mic_level / 2 + 2, -1.0), 1.0)
    out[2] = min(max(state.far_level / 2 + 2, -1.0), 1.0)
    out[3] = min(error - state.mic_level + 2, 3.0)
    out[4] = min(error - mic + 1, 3.0)
    out[5] = min(path - mic + 1, 3.0)
    out[6] = 2 * state.missed_bels


@inlined
def _measure(state: Features, step: int, pace: float) -> None:
    """Fill `bels`."""
    powers, causes, bels = state.sums.bands, state.residual.causes, state.bels
    whole = _whole(powers[PATH_POWER])
    for band in range(BANDS):
        causes[residual.ESTIMATE, band] = powers[PATH_POWER, band]
        causes[residual.UNCERTAINTY, band] = powers[UNCERTAINTY, band]
        causes[residual.WHOLE_ESTIMATE, band] = whole
        floor_bels = state.bands[_FLOOR, band]
        causes[residual.NOISE, band] = math.exp(floor_bels * np.float32(math.log(10)))
    far, error = powers[NOW_POWER], powers[ERROR_POWER]
    residual.predict(state.residual, step, far, error, pace, bels[_PREDICTED])
    for row in range(len(bels)):
        own = powers[row] if row < _PREDICTED else bels[row]
        for band in range(BANDS):
            bels[row, band] = math.log(own[band]) * np.float32(1 / math.log(10))


@helper
def _whole(powers: Singles) -> float:
    summed = 0.0
    for band in range(_BANDS_OF_HUM, BANDS):
        summed += powers[band]
    return summed


@helper
def _next_level(level: float, powers: Singles) -> float:
    gap = math.log10(_whole(powers)) - level
    # What is far louder than all before it sets the level at once.
    return level + max(gap - 1, gap * (_LEVEL_ATTACK if gap > 0 else _LEVEL_RELEASE))


@helper
def _scaled(bels: Any, limit: float) -> Any:
    return smaller(larger(bels, -limit), limit) / 2


@helper
def _contrast(bels: Singles, row: int, k: int, other: Any, least: float) -> Any:
    """Of two views of one sound, which differ little."""
    return 3 * _scaled(larger(load(bels, (row, k)), least) - other, 2.0)


@helper
def _hold(bands: Singles, row: int, k: int, bels: Any, release: float) -> Any:
    held = larger(bels, load(bands, (row, k)) - release)
    store(bands, (row, k), held)
    return held


@helper
def _coherence(powers: Singles, row: int, k: int) -> Any:
    squared = load(powers, (row, k)) / (load(powers, (row + 1, k)) + LEAST_POWER**2)
    return 4 * smaller(root(squared), 1) - 2


@helper
def _describe(
    bands: Singles,
    bels: Singles,
    powers: Singles,
    k: int,
    mic_level: float,
    far_level: float,
    live: bool,
    out: Singles,
) -> None:
    """All but the last feature of the bands from `k`."""
    mic_least, far_least = mic_level - _RANGE, far_level - _RANGE
    error = larger(load(bels, (ERROR_POWER, k)), mic_least)
    path = larger(load(bels, (PATH_POWER, k)), mic_least)
    far = larger(load(bels, (FAR_POWER, k)), far_least)
    undelayed = larger(load(bels, (NOW_POWER, k)), far_least)
    mic = larger(load(bels, (MIC_POWER, k)), mic_least)
    mean, floor = load(bands, (_MEAN, k)), load(bands, (_FLOOR, k))
    rise = error - mean
    if live:
        # Far under the call's level, it is a mean from before the call began.
        floor += _FLOOR_CREEP + _FLOOR_PULL * (mean - floor)
        floor = if_less(mean, mic_least - 1, error, floor)
        mean = if_less(mean, mic_least - 1, error, mean + _MEAN_SMOOTHING * rise)
        floor = smaller(floor, mean)
        store(bands, (_MEAN, k), mean)
        store(bands, (_FLOOR, k), floor)
    audible = _hold(bands, _FAR_PEAK, k, far, _PEAK_RELEASE) - _AUDIBLE
    say = if_less(audible, far, 1.0 if live else 0.0, 0)
    share = load(bands, (_PATH_SHARE, k))
    excess = error - _hold(bands, _PATH_TAIL, k, path, _ECHO_RELEASE) - share
    share += say * if_less(0, excess, _SHARE_RISE, _SHARE_FALL) * excess
    store(bands, (_PATH_SHARE, k), share)
    mic_middle, far_middle = mic_level - _RANGE / 2, far_level - _RANGE / 2
    features = (
        _scaled(error - mic_middle, _RANGE),
        2 * _scaled(mic - error, 4.0),
        _scaled(path - error, 4.0),
        _scaled(load(bels, (UNCERTAINTY, k)) - error + 1, 3.0),
        _scaled(far - far_middle, _RANGE),
        _scaled(undelayed - far_middle, _RANGE),
        _coherence(powers, ECHO_COHERENCE, k),
        _coherence(powers, OWN_COHERENCE, k),
        _scaled(error - floor - 1, 4.0),
        2 * _scaled(rise, 3.0),
        _scaled(excess, 4.0),
        2 * _scaled(error - larger(load(bels, (_PREDICTED, k)), mic_least), 3.0),
        _contrast(bels, LAST_POWER, k, error, mic_least),
        _contrast(bels, AHEAD_POWER, k, mic, mic_least),
        _contrast(bels, ERROR_HALVES, k, error, mic_least) + 1,
        _contrast(bels, ERROR_HALVES + 1, k, error, mic_least) + 1,
        _contrast(bels, PATH_HALVES, k, path, mic_least) + 1,
        _contrast(bels, PATH_HALVES + 1, k, path, mic_least) + 1,
    )
    for i in range(len(features)):
        store(out, i * BANDS + k, features[i])
