"""Line mode at 8 kHz: bulk delay, time-domain filter, guard, NLP and tone disabler."""

from dataclasses import replace

import numpy as np

from echocancel.limits import MAX_DELAY_MS
from echocancel.line import tone
from echocancel.line.filter import LineFilter
from echocancel.line.nlp import NonlinearProcessor
from echocancel.line.overhang import SPAN_SAMPLES, OverhangDetector
from echocancel.numerics.arrays import Floats
from echocancel.stages.chain import PERIOD_MS, Chain, Settings
from echocancel.stages.meter import variance
from echocancel.stats import Stats, ToneState

_TONES: dict[int, ToneState] = {
    tone.NONE: "none",
    tone.PLAIN: "plain",
    tone.REVERSING: "reversing",
}
# Where the strongest echo is put in the filter, and may stray to, as shares of the
# taps. G.168's paths start up to 35 taps before their peak and end 110 after it.
_EARLIEST, _HOME, _LATEST = 1 / 8, 1 / 4, 5 / 8
# Moving the window costs all that was learned, so it takes a good reason.
_SLACK_SAMPLES = 8
_DEEP_DB = 30.0


class LineChain(Chain):
    def __init__(self, settings: Settings) -> None:
        self._filter = LineFilter(settings.taps)
        super().__init__(settings, settings.rate * PERIOD_MS // 1000, SPAN_SAMPLES)
        self._overhang = OverhangDetector(self._filter.taps)
        self._disabler = tone.ToneDisabler()
        self._nlp = NonlinearProcessor(settings.strength, self._filter.taps)
        self._linear = np.zeros(self._period_samples)
        self._bypassed = False
        self._offset_samples = self._moves = 0
        self._placed_lag: int | None = None
        self._place_window()

    @property
    def stats(self) -> Stats:
        return replace(
            self._shared_stats,
            rejected_impulses=self._filter.impulses,
            tone=_TONES[self._disabler.state],
            long_echo=self._overhang.long_echo,
        )

    @property
    def echo_path(self) -> Floats:
        return np.pad(self._filter.weights, (self._offset_samples, 0))

    def _cancel(self, mic: Floats, at: int, adapt: bool) -> None:
        count = len(mic)
        part = slice(at, at + count)
        far = self._far.latest(count, self._offset_samples)
        self._filter.process(far, mic, self._linear[part], adapt and not self._bypassed)
        linear = self._linear[part].copy()
        self._guard.process(mic, linear, self._no_echo)
        tones = self._disabler.process(self._far.latest(count), mic)
        if self._settings.suppress:
            out = self._nlp.process(far, mic, linear, tones)
        else:
            out = np.where(tones == tone.REVERSING, mic, linear)
        self._mic[part], self._out[part] = mic, out

    def _end_period(self, adapt: bool) -> None:
        count = self._period_samples
        aligned = self._far.latest(count, self._offset_samples)
        linear_share = variance(self._linear) / variance(self._mic)
        talked = self._meter.update(aligned, self._mic, self._out, linear_share)
        if talked and self._heard:
            depth_db = self._meter.linear_erle_db
            self._overhang.update(
                self._far, self._offset_samples, self._linear, depth_db
            )
        self._tracker.update(self._far.latest(count), self._mic, self._meter.cancelling)
        self._bypassed = self._disabler.state == tone.REVERSING
        if adapt and not self._bypassed:
            self._place_window()
        self._take_stock(self._filter.path_changes + self._moves)

    def _place_window(self) -> None:
        if (lag_ms := self._lag_ms) is None or lag_ms < 0:
            return
        lag, taps = round(lag_ms * self._settings.rate / 1000), self._filter.taps
        tap = lag - self._offset_samples
        before = self._placed_lag
        if before is not None and abs(lag - before) <= _SLACK_SAMPLES:
            return
        self._placed_lag = lag
        deep = self._meter.linear_erle_db > _DEEP_DB and 0 <= tap < taps
        if deep or min(lag, _EARLIEST * taps) <= tap <= _LATEST * taps:
            return
        self._moves += before is not None
        # An echo that is already in view may have earlier parts: move it less.
        in_view = _HOME * taps < tap < taps and self._settings.delay_ms is None
        home = (_HOME + _LATEST) / 2 if in_view else _HOME
        longest = self._settings.rate * MAX_DELAY_MS // 1000
        self._offset_samples = min(max(lag - int(home * taps), 0), longest)
        self._overhang.restart()
        self._filter.restart(self._far.latest(taps - 1, self._offset_samples))
