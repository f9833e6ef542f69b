"""JO-S-RRLS for speech on a line: Yu et al., arXiv 2204.08990, solved by blocks.

The output is computed sample by sample. Learning happens each 16 ms frame, and the
normal equations are solved often while the filter knows little, seldom after that.
docs/algorithm.md lists each departure from the paper, with its reason.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from echocancel.line import normal_equations as normal
from echocancel.line.fallback import Fallback, regret_db
from echocancel.line.normal_equations import BLOCK, BLOCKS, FRAME, NormalEquations
from echocancel.line.shadow import Shadow, add_harm, new_shadow, shadow_wins
from echocancel.line.solver import solve
from echocancel.line.weighting import new_memory, notch, settle, weigh_block
from echocancel.numerics import linalg
from echocancel.numerics.arrays import Floats
from echocancel.numerics.jit import helper, inlined, kernel, pinned
from echocancel.numerics.lanes import aligned_zeros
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
_HARM_TO_REOPEN_DB = 20.0
_SAMPLES_KEPT_ON_REOPENING = 16
_YOUNG_FRAMES = 80
# Sums over frames, of how the reopened filter does beside its fallback.
_REGRET_TO_RESTORE_DB = 12.0
_GAIN_TO_COUNT_DB = 100.0
_TRIAL_FRAMES = 250
_BLIND_FRAMES = 16  # until then, the echo itself looks like impulses

# Solve again when the data has grown by a sixteenth, or the information by a fifth.
_AGE_PER_SOLVE = 16
_NEWS_PER_SOLVE = 0.2
_MAX_FRAMES_UNSOLVED = 16
_TAPS_SOLVED_IN_A_FRAME = 512  # a solve costs taps³, so longer filters wait
_SURPRISE = 0.55  # a young filter also solves when q falls this far under its best
_BEST_Q_DECAY = 0.97

_SOLVE, _REOPEN, _RESTORE = range(1, 4)

_SCALARS = np.dtype(
    [
        ("filled", np.int64),
        ("far_peak", float),
        ("noise_power", float),
        ("best_q", float),
        ("forgetting", float),  # λ, gathered since the last solve
        ("news", float),
        ("frames_open", np.int64),
        ("frames_unsolved", np.int64),
        ("shadow_wins", np.int64),
        ("harm_db", float),
        ("trial_frames", np.int64),
        ("regret_db", float),
        ("gain_db", float),
        ("information", float),  # of the last frame
        ("impulses", np.int64),
        ("path_changes", np.int64),
    ],
    align=True,
)


class _State(NamedTuple):
    scalars: NDArray[Any]
    weights: Floats  # oldest tap first
    old_weights: Floats
    far: Floats  # taps - 1 old samples, then this frame
    filtered_far: Floats
    far_memory: Floats
    mic_memory: Floats
    mic: Floats
    echo: Floats
    error: Floats
    q: Floats


class LineFilter:
    """A time-domain echo filter at 8 kHz, with no latency."""

    def __init__(self, taps: int) -> None:
        self.taps = taps = math.ceil(taps / CORRELATE_STEP) * CORRELATE_STEP
        self._state = _State(
            scalars=np.zeros(1, _SCALARS),
            weights=aligned_zeros((taps,)),
            old_weights=np.zeros(taps),
            far=np.zeros(taps + FRAME + CORRELATE_STEP),
            filtered_far=np.zeros(taps - 1 + FRAME),
            far_memory=new_memory(),
            mic_memory=new_memory(),
            mic=np.zeros(FRAME),
            echo=np.zeros(FRAME),
            error=np.zeros(FRAME),
            q=np.zeros(BLOCKS),
        )
        self._state.scalars["forgetting"] = 1.0
        self._equations = normal.new_equations(taps)
        self._shadow = new_shadow(taps)
        self._scratch = np.zeros((3, taps))
        self._fallback: Fallback | None = None

    @property
    def weights(self) -> Floats:
        return self._state.weights[::-1].copy()

    @property
    def impulses(self) -> int:
        return int(self._state.scalars["impulses"][0])

    @property
    def path_changes(self) -> int:
        return int(self._state.scalars["path_changes"][0])

    def restart(self, far: Floats) -> None:
        """Learn afresh, from a far end whose last taps - 1 samples were `far`."""
        state, now = self._state, self._state.scalars[0]
        self._reopen(0.0)
        now["filled"] = now["trial_frames"] = 0
        for array in (state.weights, state.filtered_far, *self._shadow):
            array.fill(0)
        state.far[: len(far)] = far

    def process(self, far: Floats, mic: Floats, out: Floats, adapt: bool) -> None:
        """Fill `out` with `mic` less the echo of `far`."""
        state, eq, shadow, done = self._state, self._equations, self._shadow, 0
        while done < len(mic):
            done, due = _run(state, eq, shadow, far, mic, out, done, adapt)
            if due == _SOLVE:
                solve(state.weights, eq, shadow, self._scratch)
            elif due == _REOPEN:
                self._start_trial()
            elif due == _RESTORE:
                self._end_trial()

    def _start_trial(self) -> None:
        state, eq, now = self._state, self._equations, self._state.scalars[0]
        if now["frames_open"] > _YOUNG_FRAMES:
            self._fallback = Fallback(state.weights, eq)
            state.old_weights[:] = state.weights
            now["trial_frames"], now["regret_db"], now["gain_db"] = _TRIAL_FRAMES, 0, 0
        kept = _SAMPLES_KEPT_ON_REOPENING * now["information"] / FRAME
        self._reopen(kept / max(eq.first_row[0], kept))

    def _end_trial(self) -> None:
        assert self._fallback is not None
        self._fallback.restore(self._state.weights, self._equations)
        now = self._state.scalars[0]
        now["trial_frames"], now["shadow_wins"], now["frames_open"] = (
            0,
            0,
            _TRIAL_FRAMES,
        )
        for array in self._shadow:
            array.fill(0)

    def _reopen(self, forgetting: float) -> None:
        eq, now = self._equations, self._state.scalars[0]
        for array in (eq.first_row, eq.differences, eq.residual):
            array *= forgetting
        now["frames_open"] = now["shadow_wins"] = now["harm_db"] = 0


@pinned
@kernel
def _run(
    state: _State,
    eq: NormalEquations,
    shadow: Shadow,
    far: Floats,
    mic: Floats,
    out: Floats,
    done: int,
    adapt: bool,
) -> tuple[int, int]:
    """Go on from sample `done`, until a rare step is due. Returns where, and which."""
    now, old = state.scalars[0], len(state.weights) - 1
    while done < len(mic):
        count = min(FRAME - now["filled"], len(mic) - done)
        _subtract_echo(state, far[done : done + count], mic[done:], out[done:])
        done += count
        if now["filled"] == FRAME:
            far_power, q = _weigh_frame(state)
            audible = far_power > max(_FAINT_FAR_SHARE * now["far_peak"], _SILENT_POWER)
            learning = adapt and audible and q > 0
            now["information"] = FRAME * q * far_power
            due = _learn(state, eq, shadow, q) if learning else 0
            for n in range(old):
                state.far[n] = state.far[n + FRAME]
                state.filtered_far[n] = state.filtered_far[n + FRAME]
            now["filled"] = 0
            if due:
                return done, due
    return done, 0


@inlined
def _subtract_echo(state: _State, far: Floats, mic: Floats, out: Floats) -> None:
    at, count = state.scalars[0]["filled"], len(far)
    new_far, new_mic = state.far[len(state.weights) - 1 + at :], state.mic[at:]
    for n in range(count):
        new_far[n], new_mic[n] = far[n], mic[n]
    echo = state.echo[: count + -count % CORRELATE_STEP]
    echo[:] = 0.0
    linalg.add_correlation(echo, state.weights, state.far[at:])
    for n in range(count):
        out[n] = mic[n] - echo[n]
    state.scalars[0]["filled"] += count


@inlined
def _weigh_frame(state: _State) -> tuple[float, float]:
    """Fill `error` and `q`. Returns the far end's power, and the mean of q."""
    now, far = state.scalars[0], state.filtered_far
    if now["far_peak"] == 0:  # the first frame
        settle(state.mic_memory, state.mic[0])
    for n in range(len(far) - FRAME, len(far)):
        far[n] = notch(state.far_memory, state.far[n])
    far_power = linalg.dot(far, far) / len(far)
    now["far_peak"] = max(
        far_power, min(_FAR_PEAK_DECAY * now["far_peak"], 1.0), _SILENT_POWER
    )
    floor = _NOISE_FLOOR * now["far_peak"]
    state.echo[:] = 0.0
    linalg.add_correlation(state.echo, state.weights, far)
    loud = _IMPULSE_SHARE * linalg.dot(state.echo, state.echo) / FRAME
    mean_q = 0.0
    for block in range(BLOCKS):
        at = block * BLOCK
        mic, echo, error = state.mic[at : at + BLOCK], state.echo[at:], state.error[at:]
        impulse = max(loud, _IMPULSE_RISE * now["noise_power"])
        q, now["noise_power"], outlier = weigh_block(
            state.mic_memory, mic, echo, error, now["noise_power"], floor
        )
        state.q[block] = q
        mean_q += state.q[block] / BLOCKS
        now["impulses"] += outlier > impulse and now["frames_open"] > _BLIND_FRAMES
    return far_power, mean_q


@inlined
def _learn(state: _State, eq: NormalEquations, shadow: Shadow, q: float) -> int:
    """Add the frame to the equations. Returns the step that is now due, or 0."""
    now, far, error = state.scalars[0], state.filtered_far, state.error
    echo_energy = linalg.dot(state.echo, state.echo)
    large = linalg.dot(error, error) > _CHANGE_SHARE * echo_energy
    won = large and shadow_wins(shadow, far, error)
    now["shadow_wins"] = now["shadow_wins"] + 1 if won else 0
    suspect = large and now["frames_open"] > _YOUNG_FRAMES
    now["harm_db"] = add_harm(now["harm_db"], state.echo, error) if suspect else 0.0
    on_trial = now["trial_frames"] > 0
    if on_trial and _regrets(now, regret_db(state.old_weights, far, state.echo, error)):
        return _RESTORE
    if now["shadow_wins"] >= _WINS_TO_REOPEN or now["harm_db"] > _HARM_TO_REOPEN_DB:
        return _REOPEN

    news = now["information"] / max(eq.first_row[0], now["information"])
    if large and news < _IDLE_NEWS:
        return 0
    normal.add_frame(eq, far, error, state.q)
    # In noise, forget no more than is learned: double talk then costs nothing.
    now["forgetting"] *= max(_FRAME_FORGETTING, 1 - news if large else 0.0)
    now["news"] += news
    now["frames_open"] += 1
    now["frames_unsolved"] += 1
    now["best_q"] = max(q, _BEST_Q_DECAY * now["best_q"])

    patience = min(now["frames_open"] // _AGE_PER_SOLVE, _MAX_FRAMES_UNSOLVED)
    stale = now["frames_unsolved"] >= patience or now["news"] > _NEWS_PER_SOLVE
    surprised = now["frames_open"] < _YOUNG_FRAMES and q < _SURPRISE * now["best_q"]
    rested = (
        now["frames_unsolved"] >= (len(state.weights) / _TAPS_SOLVED_IN_A_FRAME) ** 3
    )
    if not (rested and (won or stale or surprised)):
        return 0
    normal.forget(eq, now["forgetting"])
    now["forgetting"], now["news"], now["frames_unsolved"] = 1.0, 0.0, 0
    return _SOLVE


@helper
def _regrets(now: np.void, frame_regret_db: float) -> bool:
    """Score one frame of a trial. True if the old weights should come back."""
    now["trial_frames"] -= 1
    now["regret_db"] = max(now["regret_db"] + frame_regret_db, 0.0)
    if now["gain_db"] < _GAIN_TO_COUNT_DB:
        now["gain_db"] -= frame_regret_db
        now["path_changes"] += now["gain_db"] >= _GAIN_TO_COUNT_DB
    return now["regret_db"] > _REGRET_TO_RESTORE_DB
