"""Line mode at 8 kHz: bulk delay, filter, guard, suppressor, tone disabler."""

from dataclasses import replace

import numpy as np

from echocancel.line import sample_loop, tone_disabler
from echocancel.line.filter.line_filter import LineFilter
from echocancel.line.filter.normal_equations import FRAME
from echocancel.line.long_echo import SPAN_SAMPLES, LongEchoDetector
from echocancel.line.suppressor import gate
from echocancel.numerics.arrays import Floats
from echocancel.stages.chain import PERIOD_MS, Chain, Settings
from echocancel.stats import Stats, ToneState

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
_EARLIER_ECHO_SHARE = 0.3  # of the path's energy, which no move may drop
# How long before its peak an echo may start: a codec smears it over its 20 ms frame.
_ONSET_SAMPLES = 200


class LineChain(Chain):
    def __init__(self, settings: Settings) -> None:
        self._filter = LineFilter(settings.taps)
        super().__init__(settings, settings.rate * PERIOD_MS // 1000, SPAN_SAMPLES)
        self._detector = LongEchoDetector(self._filter.taps)
        self._period = sample_loop.Period(
            scalars=np.zeros(1, sample_loop.SCALARS),
            mic=np.zeros(self._period_samples),
            error=np.zeros(self._period_samples),
            out=np.zeros(self._period_samples),
            tones=np.zeros(FRAME, np.uint8),
            linear=np.zeros(FRAME),
            filter=self._filter.state,
            guard=self._guard.state,
            disabler=tone_disabler.new_disabler(),
            suppressor=gate.new_suppressor(
                settings.strength,
                self._filter.taps,
                settings.max_delay_samples / settings.rate,
            ),
        )
        self._now = self._period.scalars[0]
        self._now["suppress"] = settings.suppress
        self._offset_samples = self._moves = self._early_samples = 0
        self._proven = False  # the filter has been deep, and not been reopened since
        self._placed_lag: int | None = None
        self._place_window()
        self._start_period()

    @property
    def stats(self) -> Stats:
        return replace(
            self._shared_stats,
            rejected_impulses=self._filter.impulses,
            tone=_TONES[self._tone],
            long_echo=self._detector.long_echo,
        )

    @property
    def echo_path(self) -> Floats:
        return np.pad(self._filter.weights, (self._offset_samples, 0))

    @property
    def _tone(self) -> int:
        return int(self._period.disabler[0]["state"])

    def process(self, far: Floats, mic: Floats, adapt: bool) -> Floats:
        out, done = np.empty(len(mic)), 0
        while done < len(mic):
            done, step, ended = sample_loop.run(
                self._period, self._history, far, mic, out, done, adapt
            )
            if step:
                self._filter.take_step(step)
            if ended:
                self._end_period(adapt)
                self._start_period()
        return out

    def _start_period(self) -> None:
        self._history = self._far.extend(self._period_samples)
        now = self._now
        now["offset_samples"], now["early_samples"] = (
            self._offset_samples,
            self._early_samples,
        )
        now["no_echo"], now["heard"] = self._no_echo, self._heard

    def _end_period(self, adapt: bool) -> None:
        meter, now = self._meter, self._now
        far_power, mic_power, out_power, error_power = now["variances"].tolist()
        talked = meter.add_powers(
            far_power, mic_power, out_power, error_power / mic_power
        )
        if talked and self._heard:
            self._detector.update(
                self._far,
                self._offset_samples,
                self._period.error,
                meter.linear_erle_db,
                self._proven,
            )
        now["bypassed"] = bypassed = self._tone == tone_disabler.REVERSING
        far, guess = self._far.latest(self._period_samples), adapt and not self._heard
        cancelling = meter.cancelling or self._proven
        self._tracker.update(far, self._period.mic, cancelling, guess)
        deep = talked and meter.linear_erle_db > _DEEP_DB
        self._proven = (self._proven or deep) and not self._filter.young
        if adapt and not bypassed:
            self._place_window()
        self._take_stock(self._filter.path_changes + self._moves)

    def _place_window(self) -> None:
        if (lag_ms := self._lag_ms) is None or lag_ms < 0:
            return
        lag, taps = round(lag_ms * self._settings.rate / 1000), self._filter.taps
        tap = lag - self._offset_samples
        # Under a loud talker the tracker can err. A real jump would upset the filter.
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
        in_view = _HOME * taps < tap < taps and self._settings.delay_ms is None
        home = (_HOME + _LATEST) / 2 if in_view else _HOME
        powers = self._filter.weights**2
        dropped = powers[: max(tap - int(home * taps), 0)].sum()
        if in_view and dropped > _EARLIER_ECHO_SHARE * powers.sum():
            self._placed_lag = before  # that echo may be stale: look again
            return
        self._moves += before is not None and self._heard  # a guess was no path
        longest = self._settings.max_delay_samples
        self._offset_samples = min(max(lag - int(home * taps), 0), longest)
        self._filter.restart()
