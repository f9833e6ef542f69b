"""The network's forward pass and its weights; scripts/training/model.py is its twin.

A dense layer and two GRUs follow the call. They hand each band a few numbers. From
those and the band's own features, a small layer that all bands share sets its gain.
"""

import zipfile
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from echocancel.errors import EchoCancelError
from echocancel.numerics.arrays import Singles
from echocancel.numerics.compile.jit import helper, pinned
from echocancel.numerics.compile.lanes import (
    SINGLES,
    aligned_zeros,
    larger,
    load,
    smaller,
    store,
)
from echocancel.room.filterbank import MAX_FRAMES
from echocancel.room.suppressor.features import (
    BAND_FEATURES,
    BANDS,
    FEATURES,
    STEP_FRAMES,
)

WEIGHTS_FILE = Path(__file__).with_name("weights.npz")
UNITS = 96
HINTS = 4  # for each band; the first adds straight to its logit
BAND_UNITS = 12
_TILE = 4 * SINGLES
_TANH_LIMIT = 4.97  # where the fraction below reaches 1


class Weights(NamedTuple):
    """Each is [input, output], with the bias as one more input."""

    dense: Singles
    gates: Singles  # [layer, from below or from the past]: reset, update, candidate
    hints: Singles
    band_hidden: Singles
    band_out: Singles


SHAPES = {
    "dense": (FEATURES + 1, UNITS),
    "gates": (2, 2, UNITS + 1, 3 * UNITS),
    "hints": (2 * UNITS + 1, HINTS * BANDS),
    "band_hidden": (BAND_FEATURES + HINTS - 1 + 1, BAND_UNITS),
    "band_out": (BAND_UNITS,),
}


@cache
def read_weights(path: Path) -> Weights:
    """Cancellers share the result, and never write to it."""
    arrays = {}
    try:
        with np.load(path, allow_pickle=False) as file:
            for name, shape in SHAPES.items():
                stored = file[name]
                if stored.shape != shape or not np.isfinite(stored).all():
                    raise ValueError(f"{name} is not a finite array of shape {shape}")
                arrays[name] = aligned_zeros(shape, np.float32)
                arrays[name][:] = stored
    except (
        OSError,
        EOFError,
        KeyError,
        TypeError,
        ValueError,
        NotImplementedError,
        RuntimeError,
        zipfile.BadZipFile,
    ) as error:
        fault = "damaged" if path.exists() else "missing"
        raise EchoCancelError(
            f"the suppressor's weights, {path}, are {fault} ({error}): reinstall "
            "echocancel, or turn the suppressor off"
        ) from None
    return Weights(**arrays)


class Network:
    def __init__(self, weights: Weights) -> None:
        self._weights = weights
        # The dense layer's output and each GRU's, then two rows of scratch.
        self._units = aligned_zeros((3, 3 * UNITS), np.float32)
        self.gains = aligned_zeros((MAX_FRAMES, BANDS), np.float32)
        """From 0 to 1, in the rows of the features that they come from."""

    def run(self, features: Singles, first: int, stop: int) -> None:
        """Take a step for row `first`, and each STEP_FRAMES rows up to `stop`."""
        _run(self._weights, self._units, features, first, stop, self.gains)


@helper
def _multiply(inputs: Singles, matrix: Singles, out: Singles) -> None:
    bias = len(matrix) - 1
    for j in range(0, matrix.shape[1], _TILE):
        a, b = load(matrix, (bias, j)), load(matrix, (bias, j + SINGLES))
        c = load(matrix, (bias, j + 2 * SINGLES))
        d = load(matrix, (bias, j + 3 * SINGLES))
        for i in range(bias):
            a += inputs[i] * load(matrix, (i, j))
            b += inputs[i] * load(matrix, (i, j + SINGLES))
            c += inputs[i] * load(matrix, (i, j + 2 * SINGLES))
            d += inputs[i] * load(matrix, (i, j + 3 * SINGLES))
        for i, lanes in enumerate((a, b, c, d)):
            store(out, j + i * SINGLES, lanes)


@helper
def _tanh(x: Any) -> Any:
    """Lambert's continued fraction, good to 1e-4."""
    x = smaller(larger(x, -_TANH_LIMIT), _TANH_LIMIT)
    s = x * x
    odd = 135135 + s * (17325 + s * (378 + s))
    return x * odd / (135135 + s * (62370 + s * (3150 + s * 28)))


@pinned
def _run(
    w: Weights, units: Singles, features: Singles, first: int, stop: int, out: Singles
) -> None:
    layers, below, past = units[0], units[1], units[2]
    for frame in range(first, stop, STEP_FRAMES):
        row = features[frame]
        _multiply(row, w.dense, layers)
        for i in range(0, UNITS, SINGLES):
            store(layers, i, _tanh(load(layers, i)))
        for layer in range(2):
            own = layers[(layer + 1) * UNITS :]
            _multiply(layers[layer * UNITS :], w.gates[layer, 0], below)
            _multiply(own, w.gates[layer, 1], past)
            for i in range(0, UNITS, SINGLES):
                j, k = i + UNITS, i + 2 * UNITS
                reset = 0.5 + 0.5 * _tanh(0.5 * (load(below, i) + load(past, i)))
                keep = 0.5 + 0.5 * _tanh(0.5 * (load(below, j) + load(past, j)))
                new = _tanh(load(below, k) + reset * load(past, k))
                store(own, i, new + keep * (load(own, i) - new))

        hints, bias = below, len(w.band_hidden) - 1
        _multiply(layers[UNITS:], w.hints, hints)
        for band in range(0, BANDS, SINGLES):
            logit = load(hints, band)
            for unit in range(BAND_UNITS):
                summed = w.band_hidden[bias, unit] + w.band_hidden[0, unit] * load(
                    row, band
                )
                for i in range(1, BAND_FEATURES):
                    summed += w.band_hidden[i, unit] * load(row, i * BANDS + band)
                for i in range(1, HINTS):
                    hint = load(hints, i * BANDS + band)
                    summed += w.band_hidden[BAND_FEATURES + i - 1, unit] * hint
                logit += w.band_out[unit] * larger(summed, 0)
            # The network learns the gain's square root, as loudness grows about so.
            rooted = 0.5 + 0.5 * _tanh(0.5 * logit)
            store(out[frame], band, rooted * rooted)
