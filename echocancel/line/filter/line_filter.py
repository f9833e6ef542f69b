"""JO-S-RRLS for speech on a line: Yu et al., arXiv 2204.08990, solved by blocks.

The output is computed sample by sample. Learning happens each 16 ms frame, and the
normal equations are solved often while the filter knows little, seldom after that.
docs/line-mode.md lists each departure from the paper, with its reason.
"""

import math
from collections.abc import Iterator

from echocancel.line.filter.learning import RESTORE, RESUME, SOLVE
from echocancel.line.filter.normal_equations import FRAME, Correlation
from echocancel.line.filter.path_change import MUTED_SHARE
from echocancel.line.filter.solver import new_workspace, solve
from echocancel.line.filter.state import YOUNG_FRAMES, new_state
from echocancel.numerics.arrays import Floats
from echocancel.numerics.linalg import CORRELATE_STEP

_SAMPLES_KEPT_ON_REOPENING = 16
_TRIAL_FRAMES = 250  # 4 s, in which the old weights may come back


class LineFilter:
    """A time-domain echo filter at 8 kHz, with no latency.

    A kernel runs `subtract_echo` and `learn` on its `state`. The rare and costly steps
    are taken from here. A long filter spreads each over a few frames, and learns
    nothing from those.
    """

    def __init__(self, taps: int) -> None:
        self.taps = taps = math.ceil(taps / CORRELATE_STEP) * CORRELATE_STEP
        self.state = new_state(taps)
        self._now = self.state.scalars[0]
        self._work: Iterator[None] = iter(())
        self._correlation = Correlation(self.state.eq)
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
        return bool(self._now["frames_open"] <= YOUNG_FRAMES)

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
        if step == RESTORE:
            self._end_trial()
            return
        if step != RESUME:
            self._work = self._solve() if step == SOLVE else self._start_trial()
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
        muted = now["trial_frames"] and now["energy"] < MUTED_SHARE * now["old_energy"]
        if now["frames_open"] > YOUNG_FRAMES and not muted:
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
