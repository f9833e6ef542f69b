"""The network's forward pass; scripts/training/model.py is its twin.

Groups of four bands share one small network, in which each has its own memory and sees
its neighbours. One more memory hears them all: it follows the call, and tells speech.
"""

from itertools import accumulate
from typing import Any

import numpy as np

from echocancel.numerics.arrays import Integers, Singles
from echocancel.numerics.compile.helpers import helper
from echocancel.numerics.compile.lanes import (
    SINGLES,
    aligned_zeros,
    larger,
    load,
    load_wide,
    smaller,
    store,
    store_wide,
)
from echocancel.numerics.compile.memory import copy
from echocancel.numerics.compile.state import State
from echocancel.room.suppressor.bands import BANDS
from echocancel.room.suppressor.features import CALL_FEATURES
from echocancel.room.suppressor.weights import (
    BY_GROUP,
    CALL_MEMORY,
    CODE,
    ECHO,
    GROUP_BANDS,
    GROUP_FEATURES,
    GROUPS,
    HARSHNESS,
    HEARD,
    HINTS,
    MEMORY,
    NOISE,
    SHOWN,
    TILE,
    Weights,
)

# The network learns a gain's square root, as loudness grows about so.
HEADROOM = 1.025  # a sigmoid never quite reaches 1
# Noise goes down by 22 dB at most: a steady trace sounds better than one that comes and
# goes with each word.
LEAST_NOISE_ROOT = 0.08**0.5
MOST_HARSHNESS = 3.0  # at a strength of 1; at 0 it is as far under zero
_TANH_LIMIT = 6.29  # where the fraction below reaches 1


def _ends(*widths: int) -> list[int]:
    """Of parts that lie one after the other, each on whole tiles."""
    return list(accumulate(width + -width % TILE for width in widths))


# Columns of a group's row, after its features. Each layer's inputs lie side by side.
_MEMORY, _CODE, _HINTS, _HIDDEN, _LOGITS, _GATES, _WIDTH = _ends(
    GROUP_FEATURES, MEMORY + 2 * SHOWN, CODE + 2 * SHOWN, HINTS, CODE, TILE, 6 * MEMORY
)
# And of the call's row, after what it hears.
_GATHERED, _CALL_MEMORY, _CALL_HINTS, _SPEECH, _CALL_GATES, _CALL_WIDTH = _ends(
    GROUPS * HEARD + CALL_FEATURES,
    *(CALL_MEMORY, CALL_MEMORY, GROUPS * HINTS, TILE, 6 * CALL_MEMORY),
)


class Network(State):
    gains: Singles  # [for echo or for noise, band], from 0 to 1
    speech_probability: float
    _weights: Weights
    _harshness: float
    _order: Integers
    _groups: Singles
    _call: Singles

    def __init__(self, weights: Weights, strength: float) -> None:
        self._weights, self._order = weights, BY_GROUP
        self._harshness = MOST_HARSHNESS * (2 * strength - 1)
        self._groups = aligned_zeros((GROUPS, _WIDTH), np.float32)
        self._call = aligned_zeros((1, _CALL_WIDTH), np.float32)
        self.gains = aligned_zeros((2, BANDS), np.float32)

    def step(self, features: Singles) -> None:
        """In a kernel. Fills `gains` and `speech_probability`."""
        w, groups, order = self._weights, self._groups, self._order
        for group in range(GROUPS):
            for i in range(GROUP_FEATURES):
                groups[group, i] = features[order[group * GROUP_FEATURES + i]]
        _dense(groups, 0, w.encode, _CODE, -np.inf)
        for group in range(GROUPS):
            for i in range(0, CODE, SINGLES):
                unit = load(groups, (group, _CODE + i)) + load(w.places, (group, i))
                store(groups, (group, _CODE + i), larger(unit, 0))
        self._follow_call(features[len(features) - CALL_FEATURES :])
        _show_to_neighbours(groups, _CODE, CODE)
        _gru(groups, _CODE, w.group_new, _MEMORY, w.group_old, _GATES)
        _show_to_neighbours(groups, _MEMORY, MEMORY)
        _dense(groups, _MEMORY, w.decode, _HIDDEN, 0.0)
        _dense(groups, _HIDDEN, w.logits, _LOGITS, -np.inf)
        self._set_gains()

    def _follow_call(self, features: Singles) -> None:
        w, groups, call, row = self._weights, self._groups, self._call, self._call[0]
        for group in range(GROUPS):
            copy(row[group * HEARD :][:HEARD], groups[group][_CODE + CODE - HEARD :])
        copy(row[GROUPS * HEARD :][:CALL_FEATURES], features)
        _dense(call, 0, w.gather, _GATHERED, -np.inf)
        for i in range(_GATHERED, _CALL_MEMORY, SINGLES):
            store(row, i, _tanh(load(row, i)))
        _gru(call, _GATHERED, w.call_new, _CALL_MEMORY, w.call_old, _CALL_GATES)
        _dense(call, _CALL_MEMORY, w.hints, _CALL_HINTS, -np.inf)
        for group in range(GROUPS):
            copy(groups[group][_HINTS:_HIDDEN], row[_CALL_HINTS + group * HINTS :])
        self.speech_probability = 1 / (1 + np.exp(-row[_SPEECH]))

    def _set_gains(self) -> None:
        gains = self.gains
        for band in range(BANDS):
            logits = self._groups[band // GROUP_BANDS][_LOGITS + band % GROUP_BANDS :]
            harsher = self._harshness * abs(logits[HARSHNESS * GROUP_BANDS])
            gains[0, band] = logits[ECHO * GROUP_BANDS] - harsher
            gains[1, band] = logits[NOISE * GROUP_BANDS]
        for row, least in enumerate((0.0, LEAST_NOISE_ROOT)):
            for k in range(0, BANDS, SINGLES):
                share = _sigmoid(load(gains, (row, k)))
                rooted = smaller(least + (HEADROOM - least) * share, 1)
                store(gains, (row, k), rooted * rooted)


@helper
def _dense(
    rows: Singles, source: int, matrix: Singles, target: int, least: float
) -> None:
    """In each row, from the columns at `source` to those at `target`.

    It fills four tiles at a time, since each sum has to wait for its last term.
    """
    inputs, tiles = len(matrix) - 1, matrix.shape[1] // TILE
    for first in range(0, len(rows) * tiles, 4):
        (w, p), (x, q) = _tile(rows, first, tiles), _tile(rows, first + 1, tiles)
        (y, r), (z, s) = _tile(rows, first + 2, tiles), _tile(rows, first + 3, tiles)
        bias = matrix[inputs]
        a, b = load_wide(bias, p), load_wide(bias, q)
        c, d = load_wide(bias, r), load_wide(bias, s)
        for i in range(inputs):
            at, weights = np.uint64(source + i), matrix[i]
            a, b = a + w[at] * load_wide(weights, p), b + x[at] * load_wide(weights, q)
            c, d = c + y[at] * load_wide(weights, r), d + z[at] * load_wide(weights, s)
        for row, tile, sums in ((w, p, a), (x, q, b), (y, r, c), (z, s, d)):
            store_wide(row, target // TILE + tile, larger(sums, least))


@helper
def _tile(rows: Singles, index: int, tiles: int) -> tuple[Singles, int]:
    """Its row, and its place in that. Past the end, the last comes again."""
    return rows[index % len(rows)], min(index // len(rows), tiles - 1)


@helper
def _gru(
    rows: Singles, source: int, new: Singles, own: int, old: Singles, scratch: int
) -> None:
    """Update the memory in the columns at `own`."""
    units = len(old) - 1
    _dense(rows, source, new, scratch, -np.inf)
    _dense(rows, own, old, scratch + 3 * units, -np.inf)
    for index in range(len(rows)):
        row = rows[index]
        memory, below, past = row[own:], row[scratch:], row[scratch + 3 * units :]
        for i in range(0, units, SINGLES):
            j, k = i + units, i + 2 * units
            reset = _sigmoid(load(below, i) + load(past, i))
            keep = _sigmoid(load(below, j) + load(past, j))
            fresh = _tanh(load(below, k) + reset * load(past, k))
            store(memory, i, fresh + keep * (load(memory, i) - fresh))


@helper
def _show_to_neighbours(groups: Singles, first: int, units: int) -> None:
    """After each group's units go some of those below it, and some of those above."""
    for low in range(GROUPS - 1):
        store(groups, (low + 1, first + units), load(groups, (low, first)))
        above = load(groups, (low + 1, first + SHOWN))
        store(groups, (low, first + units + SHOWN), above)


@helper
def _tanh(x: Any) -> Any:
    """Lambert's continued fraction, good to 1e-5: a long memory adds its errors up."""
    x = smaller(larger(x, -_TANH_LIMIT), _TANH_LIMIT)
    s = x * x
    odd = 34459425 + s * (4729725 + s * (135135 + s * (990 + s)))
    return x * odd / (34459425 + s * (16216200 + s * (945945 + s * (13860 + s * 45))))


@helper
def _sigmoid(x: Any) -> Any:
    return 0.5 + 0.5 * _tanh(0.5 * x)
