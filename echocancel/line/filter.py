"""JO-S-RRLS for speech on a line: Yu et al., arXiv 2204.08990, solved by blocks.

The output is computed sample by sample. Learning happens each 16 ms frame, and the
normal equations are solved often while the filter knows little, seldom after that.
docs/line-mode.md lists each departure from the paper, with its reason.

When the path seems to change, the filter is reopened on trial. A held vowel or a muted
mic can pass for a change; the old weights then soon do better, and come back.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from echocancel.limits import DEFAULT_TAPS
from echocancel.line import normal_equations as normal
from echocancel.line.normal_equations import BLOCK, BLOCKS, FRAME, NormalEquations
from echocancel.line.shadow import Shadow, add_harm, new_shadow, shadow_wins
from echocancel.line.solver import new_workspace, solve
from echocancel.line.weighting import new_memory, notch, settle, weigh_block
from echocancel.numerics import linalg
from echocancel.numerics.arrays import Floats
from echocancel.numerics.compile.jit import helper, inlined
from echocancel.numerics.compile.lanes import aligned_zeros
from echocancel.numerics.linalg import CORRELATE_STEP

_FRAME_FORGETTING = 1 - 1e-5 * FRAME  # λ = 0.99999 a sample
_SILENT_POWER = 1e-20
# No sample is trusted beyond this far-end-to-noise ratio, which bounds R's condition.
_NOISE_FLOOR = 1e-8
_FAR_PEAK_DECAY = 0.98
# An error this far under the echo is no path change, and no impulse worth counting.
_CHANGE_SHARE = 1e-3
_IMPULSE_SHARE = 0.03
_IMPULSE_RISE = 100.0

# Frames that could teach this little, beside the usual one, are passed over.
_FAINT_FAR_SHARE = 1e-4
_IDLE_NEWS = 1e-2 * (1 - _FRAME_FORGETTING)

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
_SAMPLES_KEPT_ON_REOPENING = 16
_YOUNG_FRAMES = 80
# Sums over frames, of how the reopened filter does beside the old weights.
_REGRET_TO_RESTORE_DB = 12.0
_GAIN_TO_COUNT_DB = 100.0
_TRIAL_FRAMES = 250
# A path with this share of the old one's energy is a mute, whose trial does not end.
_MUTED_SHARE = 0.01
_BLIND_FRAMES = 16  # until then, the echo itself looks like impulses

# Solve again when the data has grown by an eighth, or the information by a fifth.
_AGE_PER_SOLVE = 8
_NEWS_PER_SOLVE = 0.2
_MAX_FRAMES_UNSOLVED = 32
_LENGTH_PER_REST = 2  # a long filter learns a frame between solves for each 512 taps
_SURPRISE = 0.55  # a young filter also solves when q falls this far under its best
_BEST_Q_DECAY = 0.97

_SOLVE, _REOPEN, _RESTORE, _RESUME = range(1, 5)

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


class LineFilter:
    """A time-domain echo filter at 8 kHz, with no latency.

    A kernel runs `subtract_echo` and `learn` on its `state`. The rare and costly steps
    are taken from here. A long filter spreads each over a few frames, and learns
    nothing from those.
    """

    def __init__(self, taps: int) -> None:
        self.taps = taps = math.ceil(taps / CORRELATE_STEP) * CORRELATE_STEP
        self.state = FilterState(
            scalars=np.zeros(1, _SCALARS),
            weights=aligned_zeros((taps,)),
            old_weights=np.zeros(taps),
            filtered_far=np.zeros(taps - 1 + FRAME),
            far_memory=new_memory(),
            mic_memory=new_memory(),
            echo=np.zeros(FRAME),
            error=np.zeros(FRAME),
            q=np.zeros(BLOCKS),
            eq=normal.new_equations(taps),
            shadow=new_shadow(taps),
        )
        self._now = self.state.scalars[0]
        self._now["forgetting"], self._now["length"] = 1.0, max(taps / DEFAULT_TAPS, 1)
        self._work: Iterator[None] = iter(())
        self._correlation = normal.Correlation(self.state.eq)
        self._workspace = new_workspace(taps)

    @property
    def weights(self) -> Floats:
        return self.state.weights[::-1].copy()

    @property
    def impulses(self) -> int:
        return int(self._now["impulses"])

    @property
    def path_changes(self) -> int:
        return int(self._now["path_changes"])

    @property
    def young(self) -> bool:
        """For a second or so of far-end sound, after a start or a change."""
        return bool(self._now["frames_open"] <= _YOUNG_FRAMES)

    def restart(self) -> None:
        """Learn afresh, from a far end with another delay."""
        state, now = self.state, self._now
        if not self.young:
            now["moved_energy"] = now["energy"]
        elif now["trial_frames"] > 0:
            now["moved_energy"] = now["old_energy"]
        self._correlation.clear()
        self._reopen(0.0)
        now["trial_frames"] = now["busy"] = 0
        for array in (state.weights, state.filtered_far, *state.shadow):
            array.fill(0)

    def take_step(self, step: int) -> None:
        """Do what `learn` found to be due, or as much as a frame has time for."""
        if step == _RESTORE:
            self._end_trial()
            return
        if step != _RESUME:
            self._work = self._solve() if step == _SOLVE else self._start_trial()
        self._now["busy"] = next(self._work, True) is None

    def _solve(self) -> Iterator[None]:
        state, now, correlation = self.state, self._now, self._correlation
        yield from correlation.gather(now["forgetting"])
        now["forgetting"], now["news"], now["frames_unsolved"] = 1.0, 0.0, 0
        r = correlation.upper
        if not solve(state.weights, state.eq, r, state.shadow, self._workspace):
            correlation.clear()

    def _start_trial(self) -> Iterator[None]:
        state, now = self.state, self._now
        kept = _SAMPLES_KEPT_ON_REOPENING * now["information"] / FRAME
        muted = now["trial_frames"] and now["energy"] < _MUTED_SHARE * now["old_energy"]
        if now["frames_open"] > _YOUNG_FRAMES and not muted:
            yield from self._correlation.set_aside()
            state.old_weights[:], now["old_energy"] = state.weights, now["energy"]
            now["trial_frames"], now["regret_db"], now["gain_db"] = _TRIAL_FRAMES, 0, 0
        self._reopen(kept / max(state.eq.scalars[0]["information"], kept))

    def _end_trial(self) -> None:
        state, now = self.state, self._now
        self._correlation.take_back()
        state.weights[:] = state.old_weights
        # The evidence so far was against the weights that have just gone.
        now["trial_frames"] = now["shadow_wins"] = now["harm_db"] = 0
        now["frames_open"] = _TRIAL_FRAMES
        for array in state.shadow:
            array.fill(0)

    def _reopen(self, forgetting: float) -> None:
        now = self._now
        self._correlation.forget(forgetting)
        now["frames_open"] = now["shadow_wins"] = now["harm_db"] = 0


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
    return state.scalars[0]["frames_open"] > _BLIND_FRAMES


@inlined
def learn(state: FilterState, far: Floats, mic: Floats, adapt: bool) -> int:
    """Take a whole frame. Returns the step that is now due, or 0."""
    now = state.scalars[0]
    far_power, q = _weigh_frame(state, far, mic)
    audible = far_power > max(_FAINT_FAR_SHARE * now["far_peak"], _SILENT_POWER)
    now["information"] = FRAME * q * far_power
    now["energy"] = linalg.dot(state.weights, state.weights)
    now["moved_energy"] *= now["frames_open"] <= _YOUNG_FRAMES
    now["frames_unlearned"] += 1
    if now["busy"]:
        return _RESUME if adapt else 0
    return _learn(state, q) if adapt and audible and q > 0 else 0


@inlined
def _weigh_frame(state: FilterState, new: Floats, mic: Floats) -> tuple[float, float]:
    """Fill `error` and `q`. Returns the far end's power, and the mean of q."""
    now, far = state.scalars[0], state.filtered_far
    if now["far_peak"] == 0:  # the first frame
        settle(state.mic_memory, mic[0])
    old = len(far) - FRAME
    linalg.copy(far[:old], far[FRAME:])
    for n in range(FRAME):
        far[old + n] = notch(state.far_memory, new[n])
    far_power = linalg.dot(far, far) / len(far)
    now["far_peak"] = max(
        far_power, min(_FAR_PEAK_DECAY * now["far_peak"], 1.0), _SILENT_POWER
    )
    floor = _NOISE_FLOOR * now["far_peak"]
    linalg.correlate(state.echo, state.weights, far)
    loud = _IMPULSE_SHARE * linalg.dot(state.echo, state.echo) / FRAME
    mean_q = 0.0
    for block in range(BLOCKS):
        at = block * BLOCK
        echo, error = state.echo[at:], state.error[at:]
        impulse = max(loud, _IMPULSE_RISE * now["noise_power"])
        q, now["noise_power"], outlier = weigh_block(
            state.mic_memory, mic[at:], echo, error, now["noise_power"], floor
        )
        state.q[block] = q
        mean_q += state.q[block] / BLOCKS
        now["impulses"] += outlier > impulse and now["frames_open"] > _BLIND_FRAMES
    return far_power, mean_q


@inlined
def _learn(state: FilterState, q: float) -> int:
    now, far, error, eq = state.scalars[0], state.filtered_far, state.error, state.eq
    echo, information = state.echo, eq.scalars[0]["information"]
    echo_energy, error_energy = linalg.dot(echo, echo), linalg.dot(error, error)
    large = error_energy > _CHANGE_SHARE * echo_energy
    stepped = _volume_stepped(now, linalg.dot(echo, error), echo_energy, error_energy)
    won = large and shadow_wins(state.shadow, far, error)
    now["shadow_wins"] = now["shadow_wins"] + 1 if won else 0
    grown = now["frames_open"] > _YOUNG_FRAMES
    now["harm_db"] = add_harm(now["harm_db"], echo, error) if large and grown else 0.0
    if now["trial_frames"] > 0 and _regrets(now, state.old_weights, far, echo, error):
        return _RESTORE
    # With no echo so far, there is nothing to lose by reopening.
    empty = grown and now["energy"] * information < _EMPTY_TAP * len(state.weights)
    outdone = now["shadow_wins"] >= (1 if empty else _WINS_TO_REOPEN)
    ready = now["frames_open"] >= _FRAMES_TO_FILL * (now["length"] - 1)
    if (ready and (outdone or stepped)) or now["harm_db"] > _HARM_TO_REOPEN_DB:
        return _REOPEN

    now["frames_open"] += 1
    news = now["information"] / max(information, now["information"])
    if large and news < _IDLE_NEWS:
        return 0
    normal.add_frame(eq, far, error, state.q, now["frames_unlearned"] == 1)
    # In noise, forget no more than is learned: double talk then costs nothing.
    now["forgetting"] *= max(_FRAME_FORGETTING, 1 - news if large else 0.0)
    now["news"] += news
    now["frames_unsolved"] += 1
    now["frames_unlearned"] = 0
    now["best_q"] = max(q, _BEST_Q_DECAY * now["best_q"])

    patience = min(now["frames_open"] // _AGE_PER_SOLVE, _MAX_FRAMES_UNSOLVED)
    stale = now["frames_unsolved"] >= patience or now["news"] > _NEWS_PER_SOLVE
    surprised = now["frames_open"] < _YOUNG_FRAMES and q < _SURPRISE * now["best_q"]
    rested = now["frames_unsolved"] >= now["length"] // _LENGTH_PER_REST
    return (
        _SOLVE if (rested and (won or stale or surprised)) or normal.is_full(eq) else 0
    )


@inlined
def _volume_stepped(
    now: np.void, product: float, echo_energy: float, error_energy: float
) -> bool:
    last, settled = now["volume_step"], now["frames_open"] > _BLIND_FRAMES
    alike = product * product > _STEP_LIKENESS * echo_energy * error_energy
    sizable = _SMALLEST_STEP * echo_energy < error_energy < _LARGEST_STEP * echo_energy
    possible = alike and settled and sizable
    now["volume_step"] = step = product / echo_energy if possible else 0.0
    return abs(step - last) < _STEP_TOLERANCE * abs(step)


@helper
def _regrets(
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
    now["trial_frames"] -= now["energy"] >= _MUTED_SHARE * now["old_energy"]
    now["regret_db"] = max(now["regret_db"] + regret_db, 0.0)
    if now["gain_db"] < _GAIN_TO_COUNT_DB:
        now["gain_db"] -= regret_db
        now["path_changes"] += now["gain_db"] >= _GAIN_TO_COUNT_DB
    return now["regret_db"] > _REGRET_TO_RESTORE_DB * now["length"]
