"""Room mode's decisions: where the filter's window lies, and when it starts over."""

import math
from typing import Any

from echocancel.chain import PERIOD_ENDED, Settings
from echocancel.delay.move_search import MoveSearch
from echocancel.numerics.arrays import Floats
from echocancel.room.filter.subband_filter import Lesson
from echocancel.room.signal_path import HOME_TAP, MOVE_SUSPECTED, SignalPath
from echocancel.room.suppressor.weights import Weights
from echocancel.stages.long_echo import LongEcho

_EARLIEST_TAP, _LATEST_TAP = 2, 8  # to which the strongest echo may stray
_PERIODS_TO_SETTLE = 2
_PERIODS_TO_CONFIRM = 4  # a guess at the delay
# Old frames replayed for each new one: as many as leave a block well within its time.
_SLOWEST_REPLAY, _FASTEST_REPLAY = 2, 12
_REPLAY_CELLS = 125_000  # a new frame, about 0.3 ms
_CELLS_A_SAMPLE = 6  # what a frame's transforms cost, in cells
# Shares of the mic's energy that the filter leaves over a period.
_LOST_SHARE = 0.75  # it is worth little
_USEFUL_SHARE = 0.5  # it has a path worth going back to
_DEEP_DB = 20.0
# The suppressor looks a second into the past. It is shown a later echo as a usual one.
_SEEN_DELAY_MS, _USUAL_DELAY_MS = 1000, 300


class RoomChain(SignalPath):
    """`process` takes the far end as (frames,) or (2, frames)."""

    def __init__(self, settings: Settings, weights: Weights | None = None) -> None:
        """The suppressor's `weights` are those that ship, unless they are given."""
        super().__init__(settings, weights)
        self._long_echo = LongEcho(_DEEP_DB)
        self._ever_heard = False
        self._peak_tap: int | None = None
        self._calm_since = 0  # periods
        self._keep_lesson(None)
        self._place_window()

    @property
    def _own_stats(self) -> dict[str, Any]:
        return {
            "drift_ppm": self._drift.drift * 1e6,
            "rejected_impulses": self.filter.impulses,
            "long_echo": self._long_echo.found and self._heard,
            "speech_probability": self.suppressor.network.speech_probability,
        }

    @property
    def echo_path(self) -> Floats:
        return self.bank.impulse_response(self.filter.weights, self._window_samples)

    @property
    def _window_samples(self) -> float:
        """The lag of the filter's first tap."""
        return self._drift.offset_samples - self.bank.lookahead_samples

    def resume(self, past: Floats) -> None:
        self._far_end.append_past(past)
        self._refill_due |= past.size > 0 and not self._behind
        if self._delay.by_hand_ms is None:
            self._moves.expect(round(self._drift.offset_samples / self.bank.hop))
            if self._heard and not self._lesson:
                self._keep_lesson(self.filter.lesson())

    def _decide(self, due: int, adapt: bool) -> None:
        if due == PERIOD_ENDED:
            self._end_period(adapt)
        elif due != MOVE_SUSPECTED:
            self._far_end.add_side()
        elif adapt and not self._behind:
            self._follow_move()

    def _end_period(self, adapt: bool) -> None:
        astray, sums = self.filter.astray, self._late_echo.sums
        failing = self._error_energy > _LOST_SHARE * self._mic_energy
        talked = self._far_talked and not self._tone.steady
        depth_db = -10 * math.log10(self._error_share)
        if talked and self._long_echo.add_period(depth_db, sums.ravel):
            sums.fill(0)
        may_guess = adapt and failing and (astray or not self._heard)
        window_ms = 1000 * self._window_samples / self._settings.rate
        self._delay.decide(self._meter.cancelling, may_guess, window_ms)
        settled = self._peak_tap is not None and self._calm_since >= _PERIODS_TO_SETTLE
        self._drift.end_period(learn=settled and adapt)
        self._calm_since += 1
        lost = self._path_is_lost(failing, astray)
        if adapt:
            self._repair(lost)
        self._take_stock(self.filter.path_changes)
        is_useful = self._heard and self._error_share < _USEFUL_SHARE
        if self._moves.step_frames and is_useful and not self.filter.astray:
            self._keep_lesson(self.filter.lesson())
        # An echo that was there may be back at any moment, as when a mute ends.
        self._ever_heard |= self._heard
        suspected = self._calm_since < _PERIODS_TO_CONFIRM
        self._bypassed = self._no_echo and not (self._ever_heard or suspected)

    def _path_is_lost(self, failing: bool, astray: bool) -> bool:
        failed = failing or (astray and self._error_share > _LOST_SHARE)
        lost = (self.filter.alarmed and failed) or (self._delay.guessed and astray)
        self.filter.alarmed = False
        return lost and self._calm_since > _PERIODS_TO_SETTLE and not self._behind

    def _repair(self, lost: bool) -> None:
        """Start over if the path is `lost`, the delay moved, or stereo began."""
        if self._sides_differ:
            self._far_end.stereo = True
            self.filter.add_side()
            self._keep_lesson(None)
        if lost:
            self.filter.count_change()
        if self._place_window() or self._sides_differ or lost:
            self._start_over()

    def _place_window(self) -> bool:
        """Put the strongest echo near its tap. True if anything had to change."""
        if (lag_ms := self._delay.lag_ms) is None or lag_ms < 0:
            return False
        hop, offset = self.bank.hop, self._drift.offset_samples
        tap = (lag_ms * self._settings.rate / 1000 - self._window_samples) / hop
        lag_frames = tap + offset / hop
        # A short delay keeps a frame in hand if it can, for drift to use up.
        wanted = max(lag_frames - HOME_TAP, min(lag_frames - 1, 1))
        frames = max(round(wanted - offset / hop), -int(offset // hop))
        stays = not frames or _EARLIEST_TAP <= tap <= _LATEST_TAP
        by_hand = self._delay.by_hand_ms is not None
        if self._peak_tap is not None and (stays or by_hand):
            return False
        if self._peak_tap is not None or tap >= self.filter.taps:
            self.filter.count_change()
        self._drift.shift(frames * hop)
        self.filter.shift(frames)
        self._keep_lesson(None)
        self._peak_tap = round(tap - frames)
        late_ms = (lag_ms > _SEEN_DELAY_MS) * (lag_ms - _USUAL_DELAY_MS)
        self._unseen_samples = int(late_ms * self._settings.rate / 1000)
        if by_hand:
            self.filter.reopen(self._peak_tap)
        return True

    def _start_over(self) -> None:
        """Learn as a fresh filter would have, had it been there when trouble began."""
        self.filter.reopen(self._peak_tap)
        self._unlearned, self._calm_since = self.filter.troubled_frames, 0
        self._behind = self._unlearned + self.filter.taps
        cells = self.filter.cells_a_frame + _CELLS_A_SAMPLE * self.bank.size
        speed = min(int(_REPLAY_CELLS / cells), _FASTEST_REPLAY)
        self._replay_speed = max(speed, _SLOWEST_REPLAY)

    def _keep_lesson(self, lesson: Lesson | None) -> None:
        self._lesson, self._moves.knows_path = lesson, lesson is not None
        self._search: MoveSearch | None = None  # with the lesson's path

    def _follow_move(self) -> None:
        """If the echo has moved and its path has not, go back to what was learned."""
        assert self._lesson
        bank, lesson, drift = self.bank, self._lesson, self._drift
        if not self._search:
            weights = self.filter.weights_of(lesson.w, lesson.level)
            # A tap's response starts up to a frame before the tap.
            self._search = MoveSearch(
                bank.impulse_response(weights, bank.size), bank.hop
            )
        lag, offset = self._window_samples, drift.offset_samples
        found = self._search.find(
            self._far_end.mid.until(0),
            self._mic.latest((self._moves.start_search() + 1) * bank.hop, 0),
            round(lag) - bank.size,
            range(math.ceil(-offset), math.floor(drift.max_samples - offset) + 1),
        )
        move = 0.0 if found is None else found + round(lag) - lag
        if self._delay.accepts_move(1000 * move / self._settings.rate):
            self.filter.go_back_to(lesson)
            self._moves.has_moved()
            drift.shift(move)
            self._error_energy = self._mic_energy = 0.0
            self._refill_due = True
