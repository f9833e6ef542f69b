"""The suppressor's bands, and what the frames of a step add up to in each."""

from typing import Any

import numpy as np

from echocancel.numerics.arrays import Singles
from echocancel.numerics.compile.helpers import helper, inlined
from echocancel.numerics.compile.lanes import (
    SINGLES,
    aligned_zeros,
    load,
    smaller,
    store,
)
from echocancel.numerics.compile.memory import clear
from echocancel.numerics.compile.state import State
from echocancel.room.filter.adaptation import planar
from echocancel.room.filter.rls import Complex, power
from echocancel.room.filter.state import ERROR, EXPECTED, PATH
from echocancel.room.filterbank import AHEAD, MIC, MID, NOW, OVERLAP, SIDE

STEP_FRAMES = 2
# Bins of 62.5 Hz. Each is a band up to 3 kHz, as far as a voice's harmonics stay apart.
EDGES = np.r_[:48, 48:58:2, 58, 61, 64, 68, 72, 77, 82, 88, 95, 103, 112, 128]
BINS, BANDS = int(EDGES[-1]), len(EDGES) - 1
LEAST_POWER = 1e-16

# Rows of the sums. Powers over the step come first.
ERROR_POWER, MIC_POWER, PATH_POWER, UNCERTAINTY, FAR_POWER, NOW_POWER = range(6)
# Of the step's last frame alone: the error, AHEAD, and the error and the echo estimate
# in the lower and the upper half of each bin.
LAST_POWER, AHEAD_POWER, ERROR_HALVES, PATH_HALVES = 6, 7, 8, 10
# Pairs whose ratio is a squared coherence: of the error with the echo estimate, and
# with its own last step, which only a pitch or a tone has.
ECHO_COHERENCE, OWN_COHERENCE, SUMS = 12, 14, 16
_COHERENCE_SMOOTHING = 0.08  # a frame: 50 ms
_OWN_SMOOTHING = 0.15  # a frame: a pitch holds still for less long
_FAINTEST_POWER, _LOUDEST_POWER = 1e-18, 1e15  # their squares fit in single precision

# A resonator on a bin's frames hears as a window twice as long would, with no latency.
_RESONANCE = 0.7  # a frame: 28 Hz wide
_HALVES = np.arange(BINS) + np.array([[-0.25], [0.25]])
_TURNS = _RESONANCE * np.exp(2j * np.pi * _HALVES / OVERLAP)


class Sums(State):
    bins: Singles  # [row, bin]
    slow: Singles  # [coherence, its product's two planes and its two powers, bin]
    last_errors: Singles  # [frame of the step, plane, bin]
    halves: Singles  # [error or estimate, half, plane, bin]
    turns: Singles  # [half, plane, bin]
    bands: Singles  # [row, band], of the last whole step

    def __init__(self) -> None:
        self.bins = aligned_zeros((SUMS, BINS), np.float32)
        self.slow = aligned_zeros((2, 4, BINS), np.float32)
        self.last_errors = aligned_zeros((STEP_FRAMES, 2, BINS), np.float32)
        self.halves = aligned_zeros((2, 2, 2, BINS), np.float32)
        self.turns = np.stack((_TURNS.real, _TURNS.imag), axis=1).astype(np.float32)
        self.bands = aligned_zeros((SUMS, BANDS), np.float32)


@helper
def add_frame(sums: Sums, phase: int, spectra: Singles, results: Singles) -> None:
    """`phase` is the frame's place in its step."""
    bins, last = sums.bins, sums.last_errors[phase]
    for group in range(min(BINS, results.shape[1]) // SINGLES):
        k = group * SINGLES
        error, path = planar(results, ERROR, group), planar(results, PATH, group)
        far_power = power(planar(spectra[MID], 0, group))
        if len(spectra) > SIDE:
            far_power += power(planar(spectra[SIDE], 0, group))
        powers = (
            power(error),
            power(planar(spectra[MIC], 0, group)),
            power(path),
            load(results, (EXPECTED, k)),
            far_power,
            power(planar(spectra[NOW], 0, group)),
        )
        for row in range(LAST_POWER):
            store(bins, (row, k), load(bins, (row, k)) + powers[row])
        store(bins, (LAST_POWER, k), STEP_FRAMES * powers[ERROR_POWER])
        ahead_power = power(planar(spectra[AHEAD], 0, group))
        store(bins, (AHEAD_POWER, k), STEP_FRAMES * ahead_power)
        for side, new in enumerate((error, path)):
            for half in range(2):
                rung = _resonate(sums.halves[side, half], sums.turns[half], group, new)
                store(bins, (ERROR_HALVES + 2 * side + half, k), STEP_FRAMES * rung)
        for pair in range(2):
            other = planar(last, 0, group) if pair else path
            smoothing = _OWN_SMOOTHING if pair else _COHERENCE_SMOOTHING
            news = (
                error[0] * other[0] + error[1] * other[1],
                error[1] * other[0] - error[0] * other[1],
                powers[ERROR_POWER],
                power(other),
            )
            for i in range(len(news)):
                old = load(sums.slow, (pair, i, k))
                change = smoothing * (news[i] + _FAINTEST_POWER - old)
                store(sums.slow, (pair, i, k), old + change)
        for plane in range(2):
            store(last, (plane, k), error[plane])


@inlined
def _resonate(ringing: Singles, turns: Singles, group: int, new: Complex) -> Any:
    """Returns the power."""
    old, turn = planar(ringing, 0, group), planar(turns, 0, group)
    real = old[0] * turn[0] - old[1] * turn[1] + (1 - _RESONANCE) * new[0]
    imag = old[0] * turn[1] + old[1] * turn[0] + (1 - _RESONANCE) * new[1]
    real += _FAINTEST_POWER**0.5
    store(ringing, (0, group * SINGLES), real)
    store(ringing, (1, group * SINGLES), imag)
    return power((real, imag))


@helper
def end_step(sums: Sums) -> None:
    """Fill `sums.bands`, and start the next step."""
    bins, slow = sums.bins, sums.slow
    for pair in range(2):
        row = ECHO_COHERENCE + 2 * pair
        for k in range(0, BINS, SINGLES):
            product = load(slow, (pair, 0, k)), load(slow, (pair, 1, k))
            each = load(slow, (pair, 2, k)) * load(slow, (pair, 3, k))
            store(bins, (row, k), smaller(power(product), _LOUDEST_POWER**2))
            store(bins, (row + 1, k), smaller(each, _LOUDEST_POWER**2))
    for row in range(SUMS):
        least = np.float32(LEAST_POWER if row < ECHO_COHERENCE else 0)
        for band in range(BANDS):
            summed = least
            for k in range(EDGES[band], EDGES[band + 1]):
                summed += bins[row, k]
            sums.bands[row, band] = summed
    clear(bins)
