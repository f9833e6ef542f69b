"""The network in JAX; echocancel/room/suppressor/network.py is its twin.

Arrays are [step, call, ...].
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from echocancel.room.suppressor.bands import BANDS
from echocancel.room.suppressor.features import BAND_FEATURES
from echocancel.room.suppressor.network import ECHO, HARSHNESS, NOISE, SHAPES, UNITS

Parameters = dict[str, Any]
Weights = dict[str, Array]

_MATRICES = "dense", "hints", "band_hidden", "band_out"


def new_parameters(seed: int) -> Parameters:
    """Each matrix apart from its bias, as the optimiser treats them differently."""
    rng = np.random.default_rng(seed)

    def layer(shape: tuple[int, ...], scale: float = 1) -> list[Array]:
        inputs, outputs = shape[-2] - 1, shape[-1]
        matrix = rng.normal(0, scale * inputs**-0.5, (inputs, outputs))
        return [jnp.asarray(matrix, jnp.float32), jnp.zeros(outputs)]

    gates = [layer(SHAPES["gates"]) for _ in range(4)]
    for below in gates[::2]:  # some units start with a memory of half a second
        below[1] = below[1].at[UNITS : 2 * UNITS].set(jnp.linspace(-1, 4, UNITS))
    band_out = layer(SHAPES["band_out"], 0.5)
    band_out[1] = band_out[1].at[HARSHNESS].set(1).at[NOISE].set(1)
    return {
        "dense": layer(SHAPES["dense"]),
        "gates": gates,
        "hints": layer(SHAPES["hints"], 0.3),
        "band_hidden": layer(SHAPES["band_hidden"]),
        "band_out": band_out,
    }


def packed(parameters: Parameters) -> Weights:
    """In the layout of the product's file."""
    gates = jnp.stack([jnp.vstack(layer) for layer in parameters["gates"]])
    matrices = {name: jnp.vstack(parameters[name]) for name in _MATRICES}
    return matrices | {"gates": gates.reshape(SHAPES["gates"])}


def _dense(inputs: Array, matrix: Array) -> Array:
    return inputs @ matrix[:-1] + matrix[-1]


def _gru_scan(below: Array, matrix: Array, state: Array) -> tuple[Array, tuple]:
    def step(old: Array, inputs: Array) -> tuple[Array, tuple]:
        past = _dense(old, matrix)
        gates = jax.nn.sigmoid(inputs[:, : 2 * UNITS] + past[:, : 2 * UNITS])
        reset, keep, recalled = gates[:, :UNITS], gates[:, UNITS:], past[:, 2 * UNITS :]
        new = jnp.tanh(inputs[:, 2 * UNITS :] + reset * recalled)
        out = new + keep * (old - new)
        return out, (out, reset, keep, new, recalled)

    outs, *kept = jax.lax.scan(step, state, below)[1]
    return outs, (matrix, jnp.concatenate((state[None], outs[:-1])), *kept)


def _gru_gradient(kept: tuple, slopes: Array) -> tuple[Array, Array, Array]:
    """By hand, to sum the matrix's gradient in one product instead of one a step."""
    matrix, olds, *gates = kept
    back = matrix[:-1].T

    def step(later: Array, values: tuple) -> tuple[Array, tuple]:
        slope, old, reset, keep, new, recalled = values
        slope += later
        by_new = slope * (1 - keep) * (1 - new * new)
        by_reset = by_new * recalled * reset * (1 - reset)
        by_keep = slope * (old - new) * keep * (1 - keep)
        by_past = jnp.concatenate((by_reset, by_keep, by_new * reset), axis=1)
        return slope * keep + by_past @ back, (by_past, by_new)

    by_state, (by_past, by_new) = jax.lax.scan(
        step, jnp.zeros_like(olds[0]), (slopes, olds, *gates), reverse=True
    )
    rows = by_past.reshape(-1, 3 * UNITS)
    by_matrix = jnp.vstack((olds.reshape(-1, UNITS).T @ rows, rows.sum(axis=0)))
    return (
        jnp.concatenate((by_past[..., : 2 * UNITS], by_new), axis=2),
        by_matrix,
        by_state,
    )


@jax.custom_vjp
def gru(below: Array, matrix: Array, state: Array) -> Array:
    return _gru_scan(below, matrix, state)[0]


gru.defvjp(_gru_scan, _gru_gradient)


def forward(
    w: Weights, features: Array, states: Array, harshness: Array
) -> tuple[Array, Array, Array]:
    """The square roots of the gains for echo and for noise, and the GRUs' last states.

    Each call has its own `harshness`.
    """
    first = gru(
        _dense(jnp.tanh(_dense(features, w["dense"])), w["gates"][0, 0]),
        w["gates"][0, 1],
        states[0],
    )
    second = gru(_dense(first, w["gates"][1, 0]), w["gates"][1, 1], states[1])
    hints = _dense(jnp.concatenate((first, second), axis=2), w["hints"])
    shape = *hints.shape[:2], BANDS

    def by_unit(rows: Array) -> Array:
        return (
            rows.reshape(shape[0] * shape[1], -1, BANDS)
            .swapaxes(0, 1)
            .reshape(-1, np.prod(shape))
        )

    matrix, out = w["band_hidden"].T, w["band_out"].T
    hidden = matrix[:, :BAND_FEATURES] @ by_unit(features[..., : BAND_FEATURES * BANDS])
    hidden += matrix[:, BAND_FEATURES:-1] @ by_unit(hints) + matrix[:, -1:]
    logits = (out[:, :-1] @ jax.nn.relu(hidden) + out[:, -1:]).reshape(-1, *shape)
    echo = (
        logits[ECHO] + hints[..., :BANDS] - harshness[:, None] * abs(logits[HARSHNESS])
    )
    noise = logits[NOISE] + hints[..., BANDS : 2 * BANDS]
    return (
        jax.nn.sigmoid(echo),
        jax.nn.sigmoid(noise),
        jnp.stack((first[-1], second[-1])),
    )
