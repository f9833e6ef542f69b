"""Line mode's decisions: where the filter's window lies, and what the call is like."""

from typing import Any

import numpy as np
import soxr

from echocancel.chain import Settings
from echocancel.limits import LINE_RATE_HZ
from echocancel.line import late_echo, tone_disabler
from echocancel.line.signal_path import FILTER_STEP_DUE, ONSET_MATCHED, SignalPath
from echocancel.numerics.arrays import Floats
from echocancel.stages.long_echo import LongEcho
from echocancel.stats import ToneState

_TONES: dict[int, ToneState] = {
    tone_disabler.NONE: "none",
    tone_disabler.PLAIN: "plain",
    tone_disabler.REVERSING: "reversing",
}
# Where the strongest echo is put in the filter, and may stray to, as shares of the
# taps. G.168's paths start up to 35 taps before their peak and end 110 after it.
_EARLIEST, _HOME, _LATEST = 1 / 8, 1 / 4, 5 / 8
# Moving the window costs all that was learned, so it takes a good reason.
_SLACK_SAMPLES = 8
_DEEP_DB = 30.0
# A look for a long echo is costly, so a proven filter's takes one period in so many.
_CALM_PERIODS = 4
_EARLIER_ECHO_SHARE = 0.3  # of the path's energy, which no move may drop
# How long before its peak an echo may start: a codec smears it over its 20 ms frame.
_ONSET_SAMPLES = 200


class LineChain(SignalPath):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._long_echo = LongEcho(_DEEP_DB)
        self._speech_probability = self.suppressor["talker"]["speech_probability"]
        self._moves = self._talked_periods = 0
        self._placed_lag: int | None = None
        self._watching = self._delay.wants_onsets
        self._place_window()

    @property
    def _own_stats(self) -> dict[str, Any]:
        return {
            "rejected_impulses": self.filter.impulses,
            "tone": self._tone,
            "long_echo": self._long_echo.found,
            "speech_probability": self._speech_probability.item(),
        }

    @property
    def echo_path(self) -> Floats:
        path, rate = (
            np.pad(self.filter.path, (self._offset_samples, 0)),
            self._settings.rate,
        )
        if rate == LINE_RATE_HZ:
            return path
        return soxr.resample(path, LINE_RATE_HZ, rate) * LINE_RATE_HZ / rate

    @property
    def _tone(self) -> ToneState:
        return _TONES[self._disabler["state"].item()]

    def resume(self, past: Floats) -> None:
        self.process(past, np.zeros(len(past)), False)

    def _decide(self, due: int, adapt: bool) -> None:
        if due == FILTER_STEP_DUE:
            self.filter.take_rare_step()
        elif due != ONSET_MATCHED:
            self._end_period(adapt)
        elif adapt and not (self._bypassed or self._guard.is_convinced):
            self._follow_onset()

    def _follow_onset(self) -> None:
        self._delay.weigh_onset(self._onset)
        before = self._offset_samples
        if self._delay.lag_ms is not None:
            self._place_window()
        elif self._placed_lag is not None:
            self._placed_lag, self._early_samples = None, 0
            self._move_window(0)
        # So few samples can match by chance, and the filter would then fit the caller.
        if self._offset_samples != before:
            self._guard.beware()

    def _end_period(self, adapt: bool) -> None:
        if self._far_talked and self._heard:
            self._watch_for_long_echo()
        self._bypassed = self._tone == "reversing"
        self._delay.decide(self._cancelling, adapt and not self._heard, None)
        deep = self._far_talked and self._meter.linear_erle_db > _DEEP_DB
        self._proven = (self._proven or deep) and not self.filter.is_young
        if adapt and not self._bypassed:
            self._place_window()
        self._take_stock(self.filter.path_changes + self._moves)
        self.suppressor["searching"] = not (self._heard or self._no_echo)
        self._watching = self._delay.wants_onsets and not self._heard
        self._guard.wary &= self._watching

    def _watch_for_long_echo(self) -> None:
        self._talked_periods += 1
        is_calm = self._proven and not self._long_echo.found
        if not is_calm or self._talked_periods % _CALM_PERIODS == 0:
            signals = self._far, self._error, self._offset_samples, self.filter.taps
            depth_db = self._meter.linear_erle_db
            self._long_echo.add_period(depth_db, lambda: late_echo.correlate(*signals))

    def _place_window(self) -> None:
        if (lag_ms := self._delay.lag_ms) is None or lag_ms < 0:
            return
        lag, taps = round(lag_ms * LINE_RATE_HZ / 1000), self.filter.taps
        tap = lag - self._offset_samples
        # Under a loud talker the search can err. A real jump would upset the filter.
        if self._proven and not 0 <= tap < taps:
            return
        self._early_samples = max(lag - _ONSET_SAMPLES, 0)
        before = self._placed_lag
        if before is not None and abs(lag - before) <= _SLACK_SAMPLES:
            return
        self._placed_lag = lag
        deep = self._meter.linear_erle_db > _DEEP_DB and 0 <= tap < taps
        if deep or min(lag, _EARLIEST * taps) <= tap <= _LATEST * taps:
            return
        # An echo that is already in view may have earlier parts: move it less.
        in_view = _HOME * taps < tap < taps and self._delay.by_hand_ms is None
        home = (_HOME + _LATEST) / 2 if in_view else _HOME
        powers = self.filter.path**2
        dropped = powers[: max(tap - int(home * taps), 0)].sum()
        if in_view and dropped > _EARLIER_ECHO_SHARE * powers.sum():
            self._placed_lag = before  # that echo may be stale: look again
            return
        self._moves += before is not None and self._heard  # a guess was no path
        self._move_window(min(max(lag - int(home * taps), 0), self._longest_samples))

    def _move_window(self, offset_samples: int) -> None:
        if offset_samples != self._offset_samples:
            self._offset_samples = offset_samples
            self._start_over()
