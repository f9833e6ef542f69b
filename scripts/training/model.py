"""The network in JAX; echocancel/room/suppressor/network.py is its twin.

Arrays are [step, call, ...].
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from echocancel.room.suppressor.bands import BANDS
from echocancel.room.suppressor.features import CALL_FEATURES
from echocancel.room.suppressor.network import HEADROOM, LEAST_NOISE_ROOT
from echocancel.room.suppressor.weights import (
    CALL_MEMORY,
    ECHO,
    GROUP_BANDS,
    GROUP_FEATURES,
    GROUPS,
    HARSHNESS,
    HEARD,
    HINTS,
    MEMORY,
    NOISE,
    SHAPES,
    SHOWN,
)

# Each matrix apart from its bias, as the optimiser treats them differently.
Parameters = dict[str, Any]
Weights = dict[str, Array]
Memories = tuple[Array, Array]  # each call's own, and its groups'

_FIRST_SCALES = {"encode": 1.4, "decode": 1.4, "hints": 0.5, "logits": 0.3}


class Outputs(NamedTuple):
    rooted_echo: Array  # the square root of the gain
    rooted_noise: Array
    speech_logit: Array


def new_parameters(seed: int) -> Parameters:
    rng, parameters = np.random.default_rng(seed), {}
    for name, (rows, outputs) in SHAPES.items():
        scale = _FIRST_SCALES.get(name, 1) / (rows - 1) ** 0.5
        matrix, bias = rng.normal(0, scale, (rows - 1, outputs)), np.zeros(outputs)
        if name.endswith("_new"):  # some units start with a memory of half a second
            bias[outputs // 3 : -outputs // 3] = np.linspace(-2, 4, outputs // 3)
        parameters[name] = [matrix, bias]
    parameters["places"] = [np.zeros(np.prod(SHAPES["places"]))]
    parameters["logits"][1][HARSHNESS * GROUP_BANDS :][:GROUP_BANDS] = 0.5
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.float32), parameters)


def packed(parameters: Parameters) -> Weights:
    """In the layout of the product's file."""
    return {
        name: jnp.vstack(parameters[name]).reshape(shape)
        for name, shape in SHAPES.items()
    }


def new_memories(calls: int) -> Memories:
    return jnp.zeros((calls, CALL_MEMORY)), jnp.zeros((calls, GROUPS * MEMORY))


def _dense(inputs: Array, matrix: Array) -> Array:
    return inputs @ matrix[:-1] + matrix[-1]


def _gru_scan(below: Array, matrix: Array, state: Array) -> tuple[Array, tuple]:
    units = state.shape[1]

    def step(old: Array, inputs: Array) -> tuple[Array, tuple]:
        past = _dense(old, matrix)
        gates = jax.nn.sigmoid(inputs[:, : 2 * units] + past[:, : 2 * units])
        reset, keep, recalled = gates[:, :units], gates[:, units:], past[:, 2 * units :]
        new = jnp.tanh(inputs[:, 2 * units :] + reset * recalled)
        out = new + keep * (old - new)
        return out, (out, reset, keep, new, recalled)

    outs, *kept = jax.lax.scan(step, state, below)[1]
    return outs, (matrix, jnp.concatenate((state[None], outs[:-1])), *kept)


def _gru_gradient(kept: tuple, slopes: Array) -> tuple[Array, Array, Array]:
    """By hand, to sum the matrix's gradient in one product instead of one a step."""
    matrix, olds, *gates = kept
    back, units = matrix[:-1].T, len(matrix) - 1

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
    rows = by_past.reshape(-1, 3 * units)
    by_matrix = jnp.vstack((olds.reshape(-1, units).T @ rows, rows.sum(axis=0)))
    return (
        jnp.concatenate((by_past[..., : 2 * units], by_new), axis=2),
        by_matrix,
        by_state,
    )


@jax.custom_vjp
def gru(below: Array, matrix: Array, state: Array) -> Array:
    return _gru_scan(below, matrix, state)[0]


gru.defvjp(_gru_scan, _gru_gradient)


def _remember(
    inputs: Array, new: Array, old: Array, memory: Array
) -> tuple[Array, Array]:
    """A GRU on `inputs` with their steps flattened in, and its last memory."""
    first = memory.reshape(-1, len(old) - 1)
    outs = gru(_dense(inputs, new).reshape(-1, len(first), new.shape[1]), old, first)
    return outs.reshape(len(inputs), -1), outs[-1].reshape(memory.shape)


def _shown(units: Array) -> list[Array]:
    """What each group sees of the one below it, and of the one above."""
    groups = units.reshape(-1, GROUPS, units.shape[1])
    below = jnp.pad(groups[:, :-1, :SHOWN], ((0, 0), (1, 0), (0, 0)))
    above = jnp.pad(groups[:, 1:, SHOWN : 2 * SHOWN], ((0, 0), (0, 1), (0, 0)))
    return [below.reshape(-1, SHOWN), above.reshape(-1, SHOWN)]


def forward(
    w: Weights, features: Array, memories: Memories, harshness: Array
) -> tuple[Outputs, Memories]:
    """Each call has its own `harshness`. A row below is a step's call, or its group."""
    shape, features = features.shape[:2], features.reshape(-1, features.shape[2])
    code = _dense(features[:, :-CALL_FEATURES].reshape(-1, GROUP_FEATURES), w["encode"])
    code = jax.nn.relu(code.reshape(len(features), -1) + w["places"].ravel())
    code = code.reshape(GROUPS * len(features), -1)

    heard = code[:, -HEARD:].reshape(len(features), -1), features[:, -CALL_FEATURES:]
    gathered = jnp.tanh(_dense(jnp.hstack(heard), w["gather"]))
    call, last_call = _remember(gathered, w["call_new"], w["call_old"], memories[0])
    hints = _dense(call, w["hints"])

    news = code, *_shown(code), hints[:, : GROUPS * HINTS].reshape(-1, HINTS)
    own, last = _remember(jnp.hstack(news), w["group_new"], w["group_old"], memories[1])
    hidden = jax.nn.relu(_dense(jnp.hstack((own, *_shown(own), code)), w["decode"]))
    logits = _dense(hidden, w["logits"]).reshape(*shape, GROUPS, -1, GROUP_BANDS)
    echo, slope, noise = (
        logits[:, :, :, i].reshape(*shape, BANDS) for i in (ECHO, HARSHNESS, NOISE)
    )

    def rooted(logit: Array, least: float) -> Array:
        return jnp.minimum(least + (HEADROOM - least) * jax.nn.sigmoid(logit), 1)

    return Outputs(
        rooted(echo - harshness[:, None] * abs(slope), 0),
        rooted(noise, LEAST_NOISE_ROOT),
        hints[:, GROUPS * HINTS].reshape(shape),
    ), (last_call, last)
