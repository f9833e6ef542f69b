"""The network and its loss in JAX; echocancel/room/suppressor/network.py is its twin.

Arrays are [step, call, ...].
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from echocancel.room.suppressor.features import BAND_FEATURES, BANDS
from echocancel.room.suppressor.network import HINTS, SHAPES, UNITS

Parameters = dict[str, Any]
Weights = dict[str, Array]

_NOISE_YIELDS = 10.0  # noise is kept only where the echo is this far under it
_LOUDNESS_POWER = 0.2
_BLUNDER_WEIGHT = 3.0
# Echo is heard down to here: under the talker, the noise and the call's own level.
_MASKED_BY_TALK, _MASKED_BY_NOISE, _FAINTEST_ECHO = 0.1, 0.5, 1e-4
_LEAK_WEIGHT = 0.0025
_ALONE_RATIO = 100.0  # by which an echo that is alone exceeds the near end
_LOUDEST_BLURT = 2.0  # times the call's power: more would make the gradient erratic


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
    return {
        "dense": layer(SHAPES["dense"]),
        "gates": gates,
        "hints": layer(SHAPES["hints"], 0.3),
        "band_hidden": layer(SHAPES["band_hidden"]),
        "band_out": jnp.asarray(rng.normal(0, 0.3, SHAPES["band_out"]), jnp.float32),
    }


def packed(parameters: Parameters) -> Weights:
    """In the layout of the product's file."""
    gates = jnp.stack([jnp.vstack(layer) for layer in parameters["gates"]])
    layers = ("dense", "hints", "band_hidden")
    return {name: jnp.vstack(parameters[name]) for name in layers} | {
        "gates": gates.reshape(SHAPES["gates"]),
        "band_out": parameters["band_out"],
    }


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


def forward(w: Weights, features: Array, states: Array) -> tuple[Array, Array]:
    """The square roots of the gains, and both GRUs' states after the last step."""
    first = gru(
        _dense(jnp.tanh(_dense(features, w["dense"])), w["gates"][0, 0]),
        w["gates"][0, 1],
        states[0],
    )
    second = gru(_dense(first, w["gates"][1, 0]), w["gates"][1, 1], states[1])
    hints = _dense(jnp.concatenate((first, second), axis=2), w["hints"])
    own = jnp.concatenate(
        (features[..., : BAND_FEATURES * BANDS], hints[..., BANDS:]), axis=2
    )
    own = own.reshape(-1, BAND_FEATURES + HINTS - 1, BANDS).swapaxes(0, 1)
    matrix, bias = w["band_hidden"][:-1].T, w["band_hidden"][-1, :, None]
    hidden = jax.nn.relu(matrix @ own.reshape(len(own), -1) + bias)
    logits = hints[..., :BANDS] + (w["band_out"] @ hidden).reshape(*hints.shape[:2], -1)
    return jax.nn.sigmoid(logits), jnp.stack((first[-1], second[-1]))


def loss(rooted_gains: Array, log_powers: Array, blurt_weight: float) -> Array:
    """How far the gains are from ideal, and how much echo could still be heard.

    A blurt is loud echo with no talker beside it. It is rare, and spoils a call.
    """
    error, near, noise, echo = jnp.exp(log_powers).transpose(2, 0, 1, 3)
    wanted = near + noise * noise / (noise + _NOISE_YIELDS * echo)
    miss = (rooted_gains - jnp.sqrt(jnp.sqrt(jnp.minimum(wanted / error, 1)))) ** 2
    loudness = jnp.exp(_LOUDNESS_POWER * log_powers[:, :, 0])
    distance = (loudness * (miss + _BLUNDER_WEIGHT * miss**2)).mean()
    masker = (_MASKED_BY_TALK * near + _MASKED_BY_NOISE * noise).sum(axis=2)
    left = (rooted_gains**4 * echo).sum(axis=2)
    leak = jnp.log1p(left / (masker + _FAINTEST_ECHO)) ** 2
    alone = echo.sum(axis=2) / (echo + _ALONE_RATIO * (near + noise)).sum(axis=2)
    blurt = alone * left / (1 + left / _LOUDEST_BLURT)
    return distance + _LEAK_WEIGHT * leak.mean() + blurt_weight * blurt.mean()
