"""Predicts the power that the filter leaves in each band, when nobody talks.

It is a weighted sum of powers: of the echo estimate, of the noise, and of the far end
at each lag up to a second. The weights learn a device's distortion, a long hall or a
second speaker. They need no phase, so they work where the filter cannot.
"""

import numpy as np

from echocancel.numerics.arrays import Singles
from echocancel.numerics.compile.helpers import helper
from echocancel.numerics.compile.lanes import (
    SINGLES,
    aligned_zeros,
    if_less,
    larger,
    load,
    root,
    smaller,
    splat,
    store,
)
from echocancel.numerics.compile.state import State

# Rows of `causes` that the caller fills. The far end's lags follow them.
NOISE, ESTIMATE, UNCERTAINTY, WHOLE_ESTIMATE, _TAIL, _FIRST_LAG = range(6)
_FIRST_WEIGHTS = 3.0, 0.03, 1.0, 1e-4, 0.01, 1e-3
_LAGS, _STEPS_A_LAG = 32, 4
_RING_STEPS = _LAGS * _STEPS_A_LAG

# These are for a step.
_FAR_SMOOTHING = 0.35  # fills the gaps between lags
_TAIL_SMOOTHING = 0.08  # as a room with a reverberation time of 0.6 s
_LEARNING_RATE = 0.05
_RISE_SHARE = 0.4  # a talker only ever adds, so weights rise slower than they fall
_WEIGHT_RANGE = 1e-6, 1e3  # from under it, a weight would never come back
_LEAST_POWER = 1e-16


class Residual(State):
    causes: Singles  # [cause, band]
    weights: Singles
    far: Singles  # a ring, [step, band]

    def __init__(self, bands: int) -> None:
        rows = aligned_zeros((2, _FIRST_LAG + _LAGS, bands), np.float32)
        self.causes, self.weights = rows
        self.weights[:] = _FIRST_WEIGHTS[_FIRST_LAG]
        self.weights[:_FIRST_LAG] = np.array(_FIRST_WEIGHTS)[:_FIRST_LAG, None]
        self.far = aligned_zeros((_RING_STEPS, bands), np.float32)


@helper
def predict(
    state: Residual, step: int, far: Singles, error: Singles, pace: float, out: Singles
) -> None:
    """Put the expected `error` in `out`, and learn from it at `pace`, usually 1."""
    causes, weights, ring = state.causes, state.weights, state.far
    for k in range(0, len(out), SINGLES):
        last = load(ring, ((step - 1) % _RING_STEPS, k))
        smoothed = last + _FAR_SMOOTHING * (load(far, k) - last)
        store(ring, (step % _RING_STEPS, k), smoothed)
        for lag in range(_LAGS):
            then = (step - 1 - lag * _STEPS_A_LAG) % _RING_STEPS
            store(causes, (_FIRST_LAG + lag, k), load(ring, (then, k)))
        tail = load(causes, (_TAIL, k))
        tail += _TAIL_SMOOTHING * (load(causes, (ESTIMATE, k)) - tail)
        store(causes, (_TAIL, k), tail)

        expected = splat(np.float32(_LEAST_POWER))
        for i in range(len(causes)):
            expected += load(weights, (i, k)) * load(causes, (i, k))
        store(out, k, expected)

        # Each weight moves by a factor, the more the larger its share of the sum is.
        miss = (load(error, k) - expected) / (load(error, k) + expected)
        move = pace * _LEARNING_RATE * if_less(0, miss, _RISE_SHARE * miss, miss)
        move = move / root(expected)
        for i in range(NOISE + 1, len(causes)):  # the noise's would learn the talker
            weight = load(weights, (i, k))
            weight += weight * move * root(weight * load(causes, (i, k)))
            weight = smaller(larger(weight, _WEIGHT_RANGE[0]), _WEIGHT_RANGE[1])
            store(weights, (i, k), weight)
