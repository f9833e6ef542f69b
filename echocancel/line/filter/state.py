"""What the line filter holds, and its work on each sample."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from echocancel.limits import DEFAULT_TAPS
from echocancel.line.filter.normal_equations import (
    BLOCKS,
    FRAME,
    NormalEquations,
    new_equations,
)
from echocancel.line.filter.shadow import Shadow, new_shadow
from echocancel.line.filter.weighting import new_memory
from echocancel.numerics import linalg
from echocancel.numerics.arrays import Floats
from echocancel.numerics.compile.jit import inlined
from echocancel.numerics.compile.lanes import aligned_zeros
from echocancel.numerics.linalg import CORRELATE_STEP

# Ages, in frames of far-end sound since a start or a change of the path.
BLIND_FRAMES = 16  # until then, the echo itself looks like impulses
YOUNG_FRAMES = 80  # until then, the weights are not worth keeping

_SCALARS = np.dtype(
    [
        ("length", float),  # over the default length, and at least 1
        ("busy", np.bool_),  # with a step that takes several frames
        ("far_peak", float),
        ("noise_power", float),
        ("best_q", float),
        ("forgetting", float),  # λ, gathered since the last solve
        ("news", float),
        ("frames_open", np.int64),
        ("frames_unsolved", np.int64),
        ("frames_unlearned", np.int64),
        ("shadow_wins", np.int64),
        ("harm_db", float),
        ("volume_step", float),  # the error over the echo, if they were alike; else 0
        ("stepped", np.bool_),  # that ratio was the same a frame before
        ("trial_frames", np.int64),
        ("regret_db", float),
        ("gain_db", float),
        ("energy", float),  # of the weights
        ("old_energy", float),
        ("moved_energy", float),  # of the weights before the window last moved
        ("information", float),  # of the last frame
        ("impulses", np.int64),
        ("path_changes", np.int64),
    ],
    align=True,
)


class FilterState(NamedTuple):
    scalars: NDArray[Any]
    weights: Floats  # oldest tap first
    old_weights: Floats
    filtered_far: Floats  # taps - 1 old samples, then a frame
    far_memory: Floats
    mic_memory: Floats
    echo: Floats
    error: Floats
    q: Floats
    eq: NormalEquations
    shadow: Shadow


def new_state(taps: int) -> FilterState:
    scalars = np.zeros(1, _SCALARS)
    scalars["forgetting"], scalars["length"] = 1.0, max(taps / DEFAULT_TAPS, 1)
    return FilterState(
        scalars=scalars,
        weights=aligned_zeros((taps,)),
        old_weights=np.zeros(taps),
        filtered_far=np.zeros(taps - 1 + FRAME),
        far_memory=new_memory(),
        mic_memory=new_memory(),
        echo=np.zeros(FRAME),
        error=np.zeros(FRAME),
        q=np.zeros(BLOCKS),
        eq=new_equations(taps),
        shadow=new_shadow(taps),
    )


@inlined
def subtract_echo(state: FilterState, far: Floats, mic: Floats, out: Floats) -> None:
    """Fill `out`, up to a frame; `state.echo` gets what was taken from `mic`.

    `far` starts taps - 1 samples before `mic`, and has CORRELATE_STEP more after it.
    """
    count = len(out)
    echo = state.echo[: count + -count % CORRELATE_STEP]
    linalg.correlate(echo, state.weights, far)
    for n in range(count):
        out[n] = mic[n] - echo[n]


@inlined
def path_gain(state: FilterState) -> float:
    """The echo's power over a white far end's; after a change, the greater one."""
    now = state.scalars[0]
    old_energy = now["old_energy"] if now["trial_frames"] > 0 else 0.0
    return max(now["energy"], old_energy, now["moved_energy"])


@inlined
def is_settled(state: FilterState) -> bool:
    """False just after a start or a change, while the error is still mostly echo."""
    return state.scalars[0]["frames_open"] > BLIND_FRAMES
