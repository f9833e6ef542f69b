"""How much the mic's spectrum looks like the far end's, at each lag up to a second.

It needs no phase, so it tells an echo from a talker within a syllable of a change in
delay, and behind devices that leave the filter nothing to learn.
"""

import math
from typing import NamedTuple

import numpy as np

from echocancel.numerics.arrays import Singles
from echocancel.numerics.compile.jit import helper
from echocancel.numerics.compile.lanes import (
    SINGLES,
    aligned_zeros,
    load,
    splat,
    store,
    total,
)

LAGS = 128  # steps
MIC_SIDE, FAR_SIDE = range(2)
SCORES = 4

# These are for a step.
_MEAN_SMOOTHING = 0.01  # the usual spectrum holds the devices' colour, and is taken out
_QUICK_SMOOTHING, _SLOW_SMOOTHING = 0.12, 0.012
_LOUDNESS_IGNORED = 0.7  # any two voices are loud together; their shapes differ
_FLAT_BELS = 0.3  # a spectrum that strays less from the usual one has little say


class Likeness(NamedTuple):
    bels: Singles  # [side, band]: the input
    means: Singles
    shapes: Singles  # scratch
    far_bels: Singles  # rings, [step, band]
    far_shapes: Singles
    scores: Singles  # [quick or slow, lag]


def new_likeness(bands: int) -> Likeness:
    bels, means, shapes = aligned_zeros((3, 2, bands), np.float32)
    far_bels, far_shapes = aligned_zeros((2, LAGS, bands), np.float32)
    scores = np.zeros((2, LAGS), np.float32)
    return Likeness(bels, means, shapes, far_bels, far_shapes, scores)


@helper
def _shape(bels: Singles, mean: Singles, smoothing: float, out: Singles) -> None:
    loudness = power = 0.0
    for band in range(len(bels)):
        mean[band] += smoothing * (bels[band] - mean[band])
        loudness += _LOUDNESS_IGNORED * (bels[band] - mean[band]) / len(bels)
    for band in range(len(bels)):
        out[band] = bels[band] - mean[band] - loudness + 1e-9  # never subnormal
        power += out[band] * out[band] + _FLAT_BELS * _FLAT_BELS
    scale = 1 / math.sqrt(power)
    for band in range(len(bels)):
        out[band] *= scale


@helper
def compare(state: Likeness, step: int, out: Singles) -> int:
    """Put SCORES numbers in `out`. Returns the row of `far_bels` at the best lag."""
    smoothing, now = max(_MEAN_SMOOTHING, 1 / step), step % LAGS
    for side in range(2):
        _shape(state.bels[side], state.means[side], smoothing, state.shapes[side])
    mic, quick, slow = state.shapes[MIC_SIDE], state.scores[0], state.scores[1]
    for k in range(0, len(mic), SINGLES):
        store(state.far_bels, (now, k), load(state.bels, (FAR_SIDE, k)))
        store(state.far_shapes, (now, k), load(state.shapes, (FAR_SIDE, k)))
    best = usual = 0
    for lag in range(LAGS):
        products, then = splat(np.float32(1e-12)), (now - lag) % LAGS
        for k in range(0, len(mic), SINGLES):
            products += load(mic, k) * load(state.far_shapes, (then, k))
        score = total(products)
        quick[lag] += _QUICK_SMOOTHING * (score - quick[lag])
        slow[lag] += _SLOW_SMOOTHING * (score - slow[lag])
        best = lag if quick[lag] > quick[best] else best
        usual = lag if slow[lag] > slow[usual] else usual
    out[0], out[1] = 4 * quick[best] - 2, 4 * quick[usual] - 1
    out[2], out[3] = 5 * slow[usual] - 1.5, 5 * slow[best] - 1
    return (now - best) % LAGS
