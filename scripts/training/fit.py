"""Trains on a second of each call at a time, and validates as it goes."""

from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from echocancel.room.suppressor.network import MOST_HARSHNESS
from training import cores, loss, model
from training.examples import LEAST_LOG_POWER, LOG_POWER_STEP, POWERS, Example

_PARTS, _PART_CALLS = 2, 12  # of a batch: each part has its own process
_CHUNK_STEPS = 125
_DENOISE_SHARES = 0.2, 0.6  # of the seconds with an echo: the quiet, and the noisy
_NOISY_POWER = 3e-3  # over the mic's
_LEARNING_RATE = 3e-3
_WEIGHT_DECAY = 0.05
_WARM_UPDATES = 100
_EARLY_SHARE = 0.7  # of the run; the learning rate falls through the rest
_UPDATES_A_CHECK = 500


class _Batch(NamedTuple):
    chunks: Example  # [step, call, ...]
    harshness: Array
    denoise: Array
    goes_on: Array  # from the chunk before


class _Progress(NamedTuple):
    updates: Any
    parameters: model.Parameters
    optimiser: optax.OptState
    memories: list[model.Memories]  # carry on from one second of a call to the next


def fit(
    training: list[Example],
    validation: list[Example],
    updates: int,
    seed: int,
    checkpoint: Path,
) -> model.Weights:
    """Goes on from `checkpoint` if it exists."""
    early_updates = round(_EARLY_SHARE * updates)
    knots = 0, min(_WARM_UPDATES, early_updates), early_updates, updates
    # Muon whitens each matrix's update, and gets as far as Adam in fewer of them.
    optimiser = optax.chain(
        optax.clip_by_global_norm(0.2),
        optax.contrib.muon(1.0, weight_decay=_WEIGHT_DECAY, consistent_rms=0.2),
    )

    @jax.jit
    def learn(parameters: Any, state: Any, parts: list, rate: float) -> tuple:
        slopes = jax.tree.map(lambda *each: sum(each) / len(each), *parts)
        changes, state = optimiser.update(slopes, state, parameters)
        return jax.tree.map(lambda p, c: p + rate * c, parameters, changes), state

    parameters = model.new_parameters(seed)
    memories = [model.new_memories(_PART_CALLS)] * _PARTS
    now, losses = _Progress(0, parameters, optimiser.init(parameters), memories), []
    if checkpoint.exists():
        with np.load(checkpoint) as file:
            done, *arrays = file.values()
        now = jax.tree.unflatten(jax.tree.structure(now), [int(done), *arrays])
    with cores.workers(_PARTS) as workers:
        batches = _batches(training, now.updates, seed)
        while now.updates < updates:
            weights = (
                loss.EARLY_WEIGHTS if now.updates < early_updates else loss.WEIGHTS
            )
            parameters = jax.device_get(now.parameters)
            jobs = [
                worker.submit(_study, parameters, batch, memory, np.array(weights))
                for worker, batch, memory in zip(
                    workers, batches, now.memories, strict=True
                )
            ]
            batches = _batches(training, now.updates + 1, seed)
            parts = (job.result() for job in jobs)
            slopes, costs, memories = map(list, zip(*parts, strict=True))
            rate = _LEARNING_RATE * np.interp(now.updates, knots, (0, 1, 1, 0))
            learned = learn(now.parameters, now.optimiser, slopes, rate)
            now = _Progress(now.updates + 1, *learned, memories)
            losses.append(np.mean(costs))
            if now.updates % _UPDATES_A_CHECK == 0 or now.updates == updates:
                _take_stock(now, updates, np.mean(losses), validation, checkpoint)
                losses.clear()
    return model.packed(now.parameters)


def _take_stock(
    now: _Progress, updates: int, cost: float, validation: list[Example], path: Path
) -> None:
    np.savez(unfinished := path.with_suffix(".partial.npz"), *jax.tree.leaves(now))
    unfinished.replace(path)
    costs = np.mean(list(_validate(now.parameters, validation)), axis=0) * loss.WEIGHTS
    parts = ", ".join(map("{} {:.5f}".format, loss.Costs._fields, costs))
    print(
        f"{now.updates} of {updates}: loss {cost:.5f}, "
        f"validation {costs.sum():.5f} ({parts})",
        flush=True,
    )


@lru_cache(maxsize=4 * _PARTS * _PART_CALLS)
def _chances(*seed: int) -> np.ndarray:
    return np.random.default_rng(seed).random(3)


def _batches(examples: list[Example], update: int, seed: int) -> list[_Batch]:
    return [_batch(examples, update, (seed, part)) for part in range(_PARTS)]


def _batch(examples: list[Example], update: int, seed: tuple[int, int]) -> _Batch:
    """Each row plays random calls through, each with its own `strength` and `denoise`.

    Half of the strengths are near the default.
    """
    rows = seed[1] * _PART_CALLS + np.arange(_PART_CALLS)
    turns, chunks = np.divmod(update + rows, _chunks(examples))
    calls, strengths, modes = np.transpose(
        [_chances(*seed, row, turn) for row, turn in enumerate(turns)]
    )
    picks = [examples[int(call * len(examples))] for call in calls]
    return _stack(picks, chunks, MOST_HARSHNESS * (2 * strengths - 1) ** 3, modes)


def _chunks(examples: list[Example]) -> int:
    return len(examples[0].speaking) // _CHUNK_STEPS


def _stack(
    examples: list[Example], chunks: np.ndarray, harshness: Any, modes: np.ndarray
) -> _Batch:
    """One chunk from each. A call with little echo has only `denoise` to teach."""
    parts = [
        [array[chunk * _CHUNK_STEPS :][:_CHUNK_STEPS] for array in example]
        for example, chunk in zip(examples, chunks, strict=True)
    ]
    stacked = Example(*(np.stack(arrays, 1) for arrays in zip(*parts, strict=True)))
    alone = [not each.sure_power.any() for each in examples]
    noise_codes = stacked.power_codes[:: _CHUNK_STEPS // 5, :, POWERS.index("noise")]
    noises = np.exp(LEAST_LOG_POWER + LOG_POWER_STEP * noise_codes).sum(axis=2)
    noisy = noises.mean(axis=0) > _NOISY_POWER
    denoise = (modes < np.take(_DENOISE_SHARES, noisy)) | alone
    return _Batch(stacked, *np.array([harshness, denoise, chunks > 0], np.float32))


@jax.jit
def _costs(
    parameters: model.Parameters, batch: _Batch, memories: model.Memories
) -> tuple[Array, model.Memories]:
    memories = tuple(memory * batch.goes_on[:, None] for memory in memories)
    weights, features = model.packed(parameters), batch.chunks.features
    outputs, memories = model.forward(weights, features, memories, batch.harshness)
    costs = loss.costs(outputs, batch.chunks, batch.harshness, batch.denoise)
    return jnp.stack(costs), memories


@jax.jit
def _slopes(
    parameters: model.Parameters, batch: _Batch, memories: Any, term_weights: Array
) -> tuple[model.Parameters, Array, model.Memories]:
    def total(each: model.Parameters) -> tuple[Array, model.Memories]:
        costs, later = _costs(each, batch, memories)
        return costs @ term_weights, later

    (cost, later), slopes = jax.value_and_grad(total, has_aux=True)(parameters)
    return slopes, cost, later


def _study(*args: Any) -> tuple:
    """`_slopes`, for another process."""
    return jax.device_get(_slopes(*args))


def _validate(parameters: model.Parameters, examples: list[Example]) -> Iterator[Array]:
    """The costs of each second, at the default strength."""
    calls, memories = len(examples), model.new_memories(len(examples))
    for chunk in range(_chunks(examples)):
        modes = np.linspace(0, 1, calls)
        batch = _stack(examples, np.full(calls, chunk), np.zeros(calls), modes)
        costs, memories = _costs(parameters, batch, memories)
        yield np.asarray(costs)
