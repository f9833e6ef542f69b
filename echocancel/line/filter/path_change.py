"""Decides when the echo path has changed, and when that was a false alarm.

When the path seems to change, the filter is reopened: it forgets its data, and learns
afresh. That is a trial. A held vowel or a muted mic can pass for a change; the old
weights then soon do better, and come back.
"""

import math

import numpy as np

from echocancel.line.filter.normal_equations import FRAME
from echocancel.line.filter.shadow import add_harm, shadow_wins
from echocancel.line.filter.state import BLIND_FRAMES, YOUNG_FRAMES, FilterState
from echocancel.numerics import linalg
from echocancel.numerics.arrays import Floats
from echocancel.numerics.compile.jit import helper, inlined

_CHANGE_SHARE = 1e-3  # an error this far under the echo is no path change
_WINS_TO_REOPEN = 5
_EMPTY_TAP = 10.0  # times its own variance: taps no larger than this hold only noise
# A longer filter errs while it is young, as if the path had changed.
_FRAMES_TO_FILL = 16  # for each further default length
# An error this alike to the echo, by the same factor in two frames, is a volume step.
_STEP_LIKENESS = 0.9
_STEP_TOLERANCE = 0.1
# In power. Under a tone any faint error is alike, and so is any faint estimate.
_SMALLEST_STEP, _LARGEST_STEP = 4e-4, 100.0
_HARM_TO_REOPEN_DB = 20.0
# Sums over frames, of how the reopened filter does beside the old weights.
_REGRET_TO_RESTORE_DB = 12.0
_GAIN_TO_COUNT_DB = 100.0
# A path with this share of the old one's energy is a mute, whose trial does not end.
MUTED_SHARE = 0.01


@inlined
def gather_evidence(state: FilterState) -> bool:
    """Take a frame. Returns whether its error is large enough to be a change."""
    now, echo, error = state.scalars[0], state.echo, state.error
    echo_energy, error_energy = linalg.dot(echo, echo), linalg.dot(error, error)
    large = error_energy > _CHANGE_SHARE * echo_energy
    product = linalg.dot(echo, error)
    now["stepped"] = _volume_stepped(now, product, echo_energy, error_energy)
    won = large and shadow_wins(state.shadow, state.filtered_far, error)
    now["shadow_wins"] = now["shadow_wins"] + 1 if won else 0
    grown = now["frames_open"] > YOUNG_FRAMES
    now["harm_db"] = add_harm(now["harm_db"], echo, error) if large and grown else 0.0
    return large


@inlined
def has_changed(state: FilterState) -> bool:
    now, information = state.scalars[0], state.eq.scalars[0]["information"]
    # With no echo so far, there is nothing to lose by reopening.
    grown = now["frames_open"] > YOUNG_FRAMES
    empty = grown and now["energy"] * information < _EMPTY_TAP * len(state.weights)
    outdone = now["shadow_wins"] >= (1 if empty else _WINS_TO_REOPEN)
    ready = now["frames_open"] >= _FRAMES_TO_FILL * (now["length"] - 1)
    harmful = now["harm_db"] > _HARM_TO_REOPEN_DB
    return (ready and (outdone or now["stepped"])) or harmful


@inlined
def _volume_stepped(
    now: np.void, product: float, echo_energy: float, error_energy: float
) -> bool:
    last, settled = now["volume_step"], now["frames_open"] > BLIND_FRAMES
    alike = product * product > _STEP_LIKENESS * echo_energy * error_energy
    sizable = _SMALLEST_STEP * echo_energy < error_energy < _LARGEST_STEP * echo_energy
    possible = alike and settled and sizable
    now["volume_step"] = step = product / echo_energy if possible else 0.0
    return abs(step - last) < _STEP_TOLERANCE * abs(step)


@helper
def regrets(
    now: np.void, old_weights: Floats, far: Floats, echo: Floats, error: Floats
) -> bool:
    """Score one frame of a trial. True if the old weights should come back.

    `echo` is the estimate that gave `error`, and is overwritten.
    """
    for n in range(FRAME):
        echo[n] = -echo[n] - error[n]
    linalg.add_correlation(echo, old_weights, far)
    regret_db = 10 * math.log10(
        (linalg.dot(error, error) + 1e-30) / (linalg.dot(echo, echo) + 1e-30)
    )
    now["trial_frames"] -= now["energy"] >= MUTED_SHARE * now["old_energy"]
    now["regret_db"] = max(now["regret_db"] + regret_db, 0.0)
    if now["gain_db"] < _GAIN_TO_COUNT_DB:
        now["gain_db"] -= regret_db
        now["path_changes"] += now["gain_db"] >= _GAIN_TO_COUNT_DB
    return now["regret_db"] > _REGRET_TO_RESTORE_DB * now["length"]
