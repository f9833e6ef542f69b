"""Line mode's work on a block, all in its kernel. `chain` takes the decisions."""

import math

import numpy as np
from numpy.typing import NDArray

from echocancel.chain import (
    DONE,
    PERIOD_ENDED,
    PERIOD_MS,
    PERIODS_OF_ROOM,
    Chain,
    Settings,
)
from echocancel.delay.onset import LOOK, Onset
from echocancel.limits import LINE_RATE_HZ
from echocancel.line import tone_disabler
from echocancel.line.converter import Converter
from echocancel.line.filter.line_filter import LineFilter
from echocancel.line.filter.normal_equations import FRAME
from echocancel.line.late_echo import SPAN_SAMPLES
from echocancel.line.suppressor import gate
from echocancel.numerics.arrays import Floats, Records
from echocancel.numerics.compile.jit import pinned
from echocancel.numerics.compile.memory import copy
from echocancel.stages.history import History
from echocancel.stages.meter import variance

FILTER_STEP_DUE, ONSET_MATCHED = PERIOD_ENDED + 1, PERIOD_ENDED + 2
_PERIOD = LINE_RATE_HZ * PERIOD_MS // 1000
_FRAMES_RELEARNED = 3  # when the window moves: an onset, and the quiet before it


class SignalPath(Chain):
    filter: LineFilter
    suppressor: Records
    _disabler: Records
    _converter: Converter
    _onset: Onset
    _far: History
    _mic: History
    # This period's signals.
    _filled: int
    _error: Floats  # the filter's own
    _out: Floats
    # Scratch, for a frame.
    _tones: NDArray[np.uint8]
    _linear: Floats  # the error, once guarded

    # What the decisions ask for.
    _suppress: bool
    _bypassed: bool
    _offset_samples: int  # the lag of the filter's first tap
    _early_samples: int  # a lag just short of the strongest echo's
    _proven: bool  # the filter has been deep, and not been reopened since
    _watching: bool  # for the echo's onset
    _in_frame: int  # samples of the filter's next frame
    _frames_due: int  # the latest ones, which the filter has yet to take

    _far_talked: bool  # in the last period
    _onset_matched: bool

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings, LINE_RATE_HZ, _run)
        self._converter = Converter(settings.rate)
        self.latency_samples = self._converter.latency_samples
        self._longest_samples = longest = int(
            LINE_RATE_HZ * settings.max_delay_ms // 1000
        )
        self._far = History(longest + _PERIOD + SPAN_SAMPLES, PERIODS_OF_ROOM * _PERIOD)
        self._mic = History(SPAN_SAMPLES, PERIODS_OF_ROOM * _PERIOD)
        self._error, self._out = np.zeros((2, _PERIOD))
        self._onset = Onset(longest)
        self._tones, self._linear = np.zeros(FRAME, np.uint8), np.zeros(FRAME)
        self.filter, self._suppress = LineFilter(settings.taps), settings.suppress
        self._disabler = tone_disabler.new_disabler()
        self.suppressor = gate.new_suppressor(
            settings.strength, self.filter.taps, longest / LINE_RATE_HZ
        )

    def _start_over(self) -> None:
        """The filter fills its taps from the past, and learns the latest frames."""
        self.filter.restart()
        self._in_frame = 0
        self._frames_due = math.ceil(self.filter.taps / FRAME) + _FRAMES_RELEARNED

    def _advance(self, far: Floats, mic: Floats, out: Floats, adapt: bool) -> int:
        if not self.latency_samples:
            self._done, due = self._go_on(far, mic, out, self._done, adapt)
            return due
        piece = self._converter
        while True:
            narrow = piece.mic[: piece.count]
            piece.done, due = self._go_on(
                piece.far, narrow, piece.out, piece.done, adapt
            )
            if due != DONE:
                return due
            self._done += piece.put_out(out[self._done :])
            if self._done == len(mic):
                return DONE
            piece.take(far[self._done :], mic[self._done :])

    def _go_on(
        self, far: Floats, mic: Floats, out: Floats, done: int, adapt: bool
    ) -> tuple[int, int]:
        """At 8 kHz, from sample `done`. Returns how far it came, and why it stopped."""
        while True:
            if self._onset_matched:
                self._onset_matched = False
                return done, ONSET_MATCHED
            while self._frames_due:
                if self._teach_frame(adapt and not self._bypassed):
                    return done, FILTER_STEP_DUE
            if self._filled == _PERIOD:
                self._measure_period()
                return done, PERIOD_ENDED
            if done == len(mic):
                return done, DONE
            at, step = self._filled, LOOK if self._watching else FRAME
            count = min(step - self._in_frame % step, _PERIOD - at, len(mic) - done)
            self._filled, self._in_frame = at + count, (self._in_frame + count) % FRAME
            self._far.append(far[done : done + count])
            self._mic.append(mic[done : done + count])
            self._cancel(slice(at, at + count), adapt)
            copy(out[done : done + count], self._out[at:])
            done += count
            self._frames_due = self._in_frame == 0
            if self._watching and self._in_frame % LOOK == 0:
                self._onset_matched = self._onset.look(self._far, self._mic)

    def _teach_frame(self, adapt: bool) -> bool:
        """Give the filter the oldest that is due. Returns whether it needs Python."""
        self._frames_due = later = self._frames_due - 1
        far = self._far.latest(FRAME, self._offset_samples + later * FRAME)
        mic = self._mic.latest(FRAME, later * FRAME)
        adapt &= later < _FRAMES_RELEARNED
        return self.filter.take_frame(far, mic, adapt, later > 0)

    def _cancel(self, part: slice, adapt: bool) -> None:
        """Fill a part of the period's signals, whose far end has just been added."""
        error, out = self._error[part], self._out[part]
        count, far, line_filter = len(out), self._far, self.filter
        mic = self._mic.latest(count, 0)
        linear, tones, newest = (
            self._linear[:count],
            self._tones[:count],
            far.latest(count, 0),
        )
        in_view = far.latest(line_filter.taps - 1 + count, self._offset_samples)
        line_filter.subtract_echo(in_view, mic, error)
        copy(linear, error)
        self._guard.mend(mic, linear, self._no_echo)
        tone_disabler.listen(self._disabler, newest, mic, tones)
        late = far.latest(count, self._offset_samples)
        early = far.latest(count, self._early_samples)
        signals = gate.Signals(
            late, early, newest, line_filter.echo, error, linear, tones
        )
        gain = line_filter.path_gain if self._heard else 0.0
        settled = line_filter.is_settled or not adapt
        gate.suppress(self.suppressor, signals, gain, settled, out)
        if not self._suppress:  # it has only listened for speech
            copy(out, linear)
        for n in range(count):
            if tones[n] == tone_disabler.REVERSING:
                out[n] = mic[n]

    def _measure_period(self) -> None:
        mic = self._mic.latest(_PERIOD, 0)
        mic_power, self._filled = variance(mic), 0
        self._far_talked = self._meter.add_powers(
            variance(self._far.latest(_PERIOD, self._offset_samples)),
            mic_power,
            variance(self._out),
            variance(self._error) / mic_power,
        )
        self._delay.listen(self._far.latest(_PERIOD, 0), mic, self._cancelling)

    @property
    def _cancelling(self) -> bool:
        return self._meter.cancelling or self._proven


@pinned
def _run(
    path: SignalPath,
    far: Floats,
    mic: Floats,
    out: Floats,
    adapt: bool,
    far_scale: float,
    mic_scale: float,
) -> int:
    return path.take(far, mic, out, adapt, far_scale, mic_scale)
