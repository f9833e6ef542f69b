"""What the line filter learns from each frame, and which costly step is then due."""

from echocancel.line.filter import normal_equations as normal
from echocancel.line.filter import path_change
from echocancel.line.filter.normal_equations import BLOCK, BLOCKS, FRAME
from echocancel.line.filter.state import BLIND_FRAMES, YOUNG_FRAMES, FilterState
from echocancel.line.filter.weighting import notch, settle, weigh_block
from echocancel.numerics import linalg
from echocancel.numerics.arrays import Floats
from echocancel.numerics.compile.jit import inlined

SOLVE, REOPEN, RESTORE, RESUME = range(1, 5)

_FRAME_FORGETTING = 1 - 1e-5 * FRAME  # λ = 0.99999 a sample
_SILENT_POWER = 1e-20
# No sample is trusted beyond this far-end-to-noise ratio, which bounds R's condition.
_NOISE_FLOOR = 1e-8
_FAR_PEAK_DECAY = 0.98
_IMPULSE_SHARE = 0.03  # of the echo: a fainter impulse is not worth counting
_IMPULSE_RISE = 100.0

# Frames that could teach this little, beside the usual one, are passed over.
_FAINT_FAR_SHARE = 1e-4
_IDLE_NEWS = 1e-2 * (1 - _FRAME_FORGETTING)

# Solve again when the data has grown by an eighth, or the information by a fifth.
_AGE_PER_SOLVE = 8
_NEWS_PER_SOLVE = 0.2
_MAX_FRAMES_UNSOLVED = 32
_LENGTH_PER_REST = 2  # a long filter learns a frame between solves for each 512 taps
_SURPRISE = 0.55  # a young filter also solves when q falls this far under its best
_BEST_Q_DECAY = 0.97


@inlined
def learn(state: FilterState, far: Floats, mic: Floats, adapt: bool) -> int:
    """Take a whole frame. Returns the step that is now due, or 0."""
    now = state.scalars[0]
    far_power, q = _weigh_frame(state, far, mic)
    audible = far_power > max(_FAINT_FAR_SHARE * now["far_peak"], _SILENT_POWER)
    now["information"] = FRAME * q * far_power
    now["energy"] = linalg.dot(state.weights, state.weights)
    now["moved_energy"] *= now["frames_open"] <= YOUNG_FRAMES
    now["frames_unlearned"] += 1
    if now["busy"]:
        return RESUME if adapt else 0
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
        now["impulses"] += outlier > impulse and now["frames_open"] > BLIND_FRAMES
    return far_power, mean_q


@inlined
def _learn(state: FilterState, q: float) -> int:
    now, far, error = state.scalars[0], state.filtered_far, state.error
    large = path_change.gather_evidence(state)
    on_trial = now["trial_frames"] > 0
    if on_trial and path_change.regrets(now, state.old_weights, far, state.echo, error):
        return RESTORE
    if path_change.has_changed(state):
        return REOPEN
    now["frames_open"] += 1
    known = state.eq.scalars[0]["information"]
    news = now["information"] / max(known, now["information"])
    if large and news < _IDLE_NEWS:
        return 0
    normal.add_frame(state.eq, far, error, state.q, now["frames_unlearned"] == 1)
    # In noise, forget no more than is learned: double talk then costs nothing.
    now["forgetting"] *= max(_FRAME_FORGETTING, 1 - news if large else 0.0)
    now["news"] += news
    now["frames_unsolved"] += 1
    now["frames_unlearned"] = 0
    now["best_q"] = max(q, _BEST_Q_DECAY * now["best_q"])
    return SOLVE if _is_solve_due(state, q) else 0


@inlined
def _is_solve_due(state: FilterState, q: float) -> bool:
    now = state.scalars[0]
    patience = min(now["frames_open"] // _AGE_PER_SOLVE, _MAX_FRAMES_UNSOLVED)
    stale = now["frames_unsolved"] >= patience or now["news"] > _NEWS_PER_SOLVE
    surprised = now["frames_open"] < YOUNG_FRAMES and q < _SURPRISE * now["best_q"]
    rested = now["frames_unsolved"] >= now["length"] // _LENGTH_PER_REST
    wanted = now["shadow_wins"] > 0 or stale or surprised
    return (rested and wanted) or normal.is_full(state.eq)
