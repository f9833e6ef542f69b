"""What the network sees, every second frame. Training takes its inputs from here too.

Powers are in bels, and relative to the error or to their own side's running level, so
that the level of a call hardly matters. Any change here needs new weights.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from echocancel.numerics.arrays import Singles
from echocancel.numerics.compile.jit import helper, pinned
from echocancel.numerics.compile.lanes import (
    SINGLES,
    aligned_zeros,
    if_less,
    larger,
    load,
    smaller,
    store,
)
from echocancel.room.filter.adaptation import (
    ERROR,
    EXPECTED,
    PATH,
    STATUS,
    STATUSES,
    planar,
)
from echocancel.room.filter.rls import power
from echocancel.room.filter.state import TINY_POWER
from echocancel.room.filterbank import MAX_FRAMES, MIC, MID, NOW, SIDE, Block
from echocancel.room.suppressor.likeness import (
    FAR_SIDE,
    MIC_SIDE,
    SCORES,
    Likeness,
    compare,
    new_likeness,
)

STEP_FRAMES = 2
# Bins of 62.5 Hz: one a band to 1 kHz, then ever wider bands to 8 kHz.
EDGES = np.r_[:16, np.rint(np.geomspace(16, 128, 25))].astype(np.int64)
BINS, BANDS = int(EDGES[-1]), len(EDGES) - 1
BAND_FEATURES = 12
# [feature, band], then those of the call.
FEATURES = BAND_FEATURES * BANDS + STATUSES + 3 + SCORES

# Rows of the bins' sums, over a step and, from _CROSS on, over about 50 ms.
_ERROR, _MIC, _PATH, _DOUBT, _FAR, _NOW = range(6)
_CROSS, _SLOW_ERROR, _SLOW_PATH = 6, 8, 9
_COHERENCE_SMOOTHING = 0.08  # a frame
_LEAST_POWER = 1e-16
_BANDS_OF_HUM = 2

# All that follows is for a step, and in bels.
_LEVEL_ATTACK, _LEVEL_RELEASE = 0.15, 0.001
_RANGE = 8.0  # under its side's level, where a power stops mattering
_ECHO_RELEASE = 0.08  # as a room with a reverberation time of 0.6 s
_COMPARED_RANGE = 5.5  # fainter bands hold noise, which the two sides do not share
_COMPARED_RELEASE = 0.25  # a room smears what the far end plays
_HELD_RELEASE = 0.02  # the far end lingers for as long as its echo may take
_FLOOR_SMOOTHING, _FLOOR_CLIMB = 0.15, 0.003
# A talker only ever adds to the error, so its usual share falls faster than it rises.
_SHARE_RISE, _SHARE_FALL = 0.004, 0.016
_AUDIBLE = 2.0  # under its peak, where a band still teaches those shares
_PEAK_RELEASE = 0.002

# Rows of what is kept for each band.
_MEAN, _FLOOR, _HELD, _FAR_TAIL, _FAR_PEAK, _PATH_TAIL, _FAR_SHARE, _PATH_SHARE = range(
    8
)
_SCALARS = np.dtype([("frames", "i8"), ("mic_level", "f8"), ("far_level", "f8")])


class _State(NamedTuple):
    scalars: NDArray[Any]
    bands: Singles
    bins: Singles
    bels: Singles  # [row, band]
    likeness: Likeness


class Features:
    def __init__(self) -> None:
        self._state = _State(
            np.zeros(1, _SCALARS),
            np.zeros((_PATH_SHARE + 1, BANDS), np.float32),
            aligned_zeros((_SLOW_PATH + 1, BINS), np.float32),
            np.zeros((_CROSS + 1, BANDS), np.float32),
            new_likeness(BANDS),
        )
        self._state.likeness.bels[:] = math.log10(_LEAST_POWER)
        self._state.bands[:_FAR_SHARE] = math.log10(_LEAST_POWER) - 2 * _RANGE
        self._state.scalars[0] = 0, *[math.log10(_LEAST_POWER)] * 2
        self.rows = aligned_zeros((MAX_FRAMES, FEATURES), np.float32)
        """Of the last block's frames; only those that end a step are filled."""

    def extract(self, block: Block, results: Singles, heard: bool) -> int:
        """Returns the first frame that ends a step."""
        return _extract(self._state, block, results, heard, self.rows)


@pinned
def _extract(
    state: _State, block: Block, results: Singles, heard: bool, out: Singles
) -> int:
    now, bels, likeness = state.scalars[0], state.bels, state.likeness
    first = STEP_FRAMES - 1 - now["frames"] % STEP_FRAMES
    for frame in range(len(results)):
        _add_frame(state.bins, block.spectra[frame], results[frame])
        now["frames"] += 1
        if now["frames"] % STEP_FRAMES:
            continue
        mic_power, far_power = _sum_bands(state.bins, bels)
        now["mic_level"] = mic_level = _next_level(now["mic_level"], mic_power)
        now["far_level"] = far_level = _next_level(now["far_level"], far_power)
        row, live = out[frame], not block.silent[frame]
        for k in range(0, BANDS, SINGLES):
            _describe(state.bands, bels, k, mic_level, far_level, live, row)
            mic = larger(load(bels, (_MIC, k)), mic_level - _COMPARED_RANGE)
            far = larger(load(bels, (_NOW, k)), far_level - _COMPARED_RANGE)
            store(likeness.bels, (MIC_SIDE, k), mic)
            _hold(likeness.bels, FAR_SIDE, k, far, _COMPARED_RELEASE)
        call = row[BAND_FEATURES * BANDS :]
        alike = compare(likeness, now["frames"] // STEP_FRAMES, call[STATUSES + 3 :])
        for k in range(0, BANDS, SINGLES):
            far = load(likeness.far_bels, (alike, k)) - far_level + _RANGE / 2
            store(row, (BAND_FEATURES - 1) * BANDS + k, _scaled(far, _RANGE / 2))
        for i in range(STATUSES):
            call[i] = results[frame, STATUS, i]
        call[STATUSES] = heard
        call[STATUSES + 1] = min(max(mic_level / 2 + 2, -1.0), 1.0)
        call[STATUSES + 2] = min(max(far_level / 2 + 2, -1.0), 1.0)
    return first


@helper
def _add_frame(bins: Singles, spectra: Singles, results: Singles) -> None:
    for group in range(min(BINS, results.shape[1]) // SINGLES):
        k = group * SINGLES
        error, path = planar(results, ERROR, group), planar(results, PATH, group)
        far_power = power(planar(spectra[MID], 0, group))
        if len(spectra) > SIDE:
            far_power += power(planar(spectra[SIDE], 0, group))
        fast = (
            power(error),
            power(planar(spectra[MIC], 0, group)),
            power(path),
            load(results, (EXPECTED, k)),
            far_power,
            power(planar(spectra[NOW], 0, group)),
        )
        for row in range(_CROSS):
            store(bins, (row, k), load(bins, (row, k)) + fast[row])
        slow = (
            error[0] * path[0] + error[1] * path[1],
            error[1] * path[0] - error[0] * path[1],
            fast[_ERROR],
            fast[_PATH],
        )
        for i in range(len(slow)):
            old = load(bins, (_CROSS + i, k))
            step = _COHERENCE_SMOOTHING * (slow[i] + TINY_POWER - old)
            store(bins, (_CROSS + i, k), old + step)


@helper
def _sum_bands(bins: Singles, bels: Singles) -> tuple[float, float]:
    """Fill `bels`, and clear the step. Returns the mic's and the far end's power."""
    mic_power = far_power = _LEAST_POWER
    for band in range(BANDS):
        low, high = EDGES[band], EDGES[band + 1]
        for row in range(_CROSS):
            summed = _LEAST_POWER
            for k in range(low, high):
                summed += bins[row, k]
                bins[row, k] = 0
            bels[row, band] = math.log10(np.float32(summed))
            mic_power += summed * (row == _MIC and band >= _BANDS_OF_HUM)
            far_power += summed * (row == _NOW and band >= _BANDS_OF_HUM)
        common = each = 0.0
        for k in range(low, high):
            real, imag = np.float64(bins[_CROSS, k]), np.float64(bins[_CROSS + 1, k])
            common += real * real + imag * imag
            each += np.float64(bins[_SLOW_ERROR, k]) * bins[_SLOW_PATH, k]
        bels[_CROSS, band] = math.sqrt(common / (each + _LEAST_POWER * _LEAST_POWER))
    return mic_power, far_power


@helper
def _next_level(level: float, power: float) -> float:
    gap = math.log10(power) - level
    # What is far louder than all before it sets the level at once.
    return level + max(gap - 1, gap * (_LEVEL_ATTACK if gap > 0 else _LEVEL_RELEASE))


@helper
def _scaled(bels: Any, limit: float) -> Any:
    return smaller(larger(bels, -limit), limit) / 2


@helper
def _hold(bands: Singles, row: int, k: int, bels: Any, release: float) -> Any:
    held = larger(bels, load(bands, (row, k)) - release)
    store(bands, (row, k), held)
    return held


@helper
def _excess(bands: Singles, row: int, k: int, bels: Any, say: Any) -> Any:
    """How far `bels` exceed their usual value, which follows them where `say` is 1."""
    excess = bels - load(bands, (row, k))
    step = say * if_less(0, excess, _SHARE_RISE, _SHARE_FALL)
    store(bands, (row, k), load(bands, (row, k)) + step * excess)
    return excess


@helper
def _describe(
    bands: Singles,
    bels: Singles,
    k: int,
    mic_level: float,
    far_level: float,
    live: bool,
    out: Singles,
) -> None:
    """All but the last feature of the bands from `k`."""
    mic_least, far_least = mic_level - _RANGE, far_level - _RANGE
    error = larger(load(bels, (_ERROR, k)), mic_least)
    path = larger(load(bels, (_PATH, k)), mic_least)
    far = larger(load(bels, (_FAR, k)), far_least)
    undelayed = larger(load(bels, (_NOW, k)), far_least)
    mean, floor = load(bands, (_MEAN, k)), load(bands, (_FLOOR, k))
    if live:
        mean += _FLOOR_SMOOTHING * (error - mean)
        floor = smaller(floor + _FLOOR_CLIMB, mean)
        # Far under the call's level, it is a floor from before the call began.
        store(bands, (_MEAN, k), if_less(floor, mic_least - 1, error, mean))
        floor = if_less(floor, mic_least - 1, error, floor)
        store(bands, (_FLOOR, k), floor)
    audible = _hold(bands, _FAR_PEAK, k, far, _PEAK_RELEASE) - _AUDIBLE
    say = if_less(audible, far, 1.0 if live else 0.0, 0)
    far_tail = _hold(bands, _FAR_TAIL, k, far, _ECHO_RELEASE)
    path_tail = _hold(bands, _PATH_TAIL, k, path, _ECHO_RELEASE)
    mic_middle, far_middle = mic_level - _RANGE / 2, far_level - _RANGE / 2
    features = (
        _scaled(error - mic_middle, _RANGE),
        2 * _scaled(larger(load(bels, (_MIC, k)), mic_least) - error, 4.0),
        _scaled(path - error, 4.0),
        _scaled(load(bels, (_DOUBT, k)) - error + 1, 3.0),
        _scaled(far - far_middle, _RANGE),
        _scaled(undelayed - far_middle, _RANGE),
        _scaled(_hold(bands, _HELD, k, undelayed, _HELD_RELEASE) - far_middle, _RANGE),
        4 * smaller(load(bels, (_CROSS, k)), 1) - 2,
        _scaled(error - floor - 1, 4.0),
        _scaled(_excess(bands, _FAR_SHARE, k, error - far_tail, say), 4.0),
        _scaled(_excess(bands, _PATH_SHARE, k, error - path_tail, say), 4.0),
    )
    for i in range(len(features)):
        store(out, i * BANDS + k, features[i])
