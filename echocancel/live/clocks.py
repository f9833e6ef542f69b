"""Times two streams' callbacks, to find how fast one clock runs against the other."""

import math
from collections import deque

import numpy as np

_HISTORY_WINDOWS = 1200
_SEGMENTS = 8
_MAX_STEP_S = 0.004  # in a window; a larger one is lost audio
_MAX_SEGMENT_ERROR_S = 0.001
_MIN_SLIDE_S = 0.002
_MIN_SLIP_MARGINS = 0.25
_MAX_STRAY_S = 0.005
_PULL_BACK_S = 30.0


class StreamClock:
    """A callback can be late but not early, so a window's earliest is the true one."""

    def __init__(self) -> None:
        self._audio_s, self._offset_s = 0.0, math.inf

    def tick(self, block_s: float, now_s: float) -> None:
        self._audio_s += block_s
        self._offset_s = min(self._offset_s, now_s - self._audio_s)

    def take_offset_s(self) -> float:
        offset_s, self._offset_s = self._offset_s, math.inf
        return offset_s


class ClockFollower:
    """Gives the `stretch` that keeps a queue from `source` to `sink` level.

    A ratio that keeps moving would be an echo path that keeps moving, so it is not
    steered by the queue's level, which jitters. It is exactly zero until the queue
    has slipped and the timing shows a steady slide; a sound server also moves its
    timing in steps, which are no drift. From then on it is the drift over minutes,
    with a gentle pull if that lets the level stray.
    """

    def __init__(self) -> None:
        self.source, self.sink = StreamClock(), StreamClock()
        self.stretch = 0.0
        self._lead_s = math.nan
        self._steps_s: deque[float] = deque(maxlen=_HISTORY_WINDOWS)
        self._follows = False
        self._stray_s = 0.0

    def update(self, window_s: float, excess_margins: float) -> None:
        """End a window, in which the queue's low point was this far over its margin."""
        lead_s = self.sink.take_offset_s() - self.source.take_offset_s()
        step_s, self._lead_s = lead_s - self._lead_s, lead_s
        if not abs(step_s) < _MAX_STEP_S:
            return
        self._steps_s.append(step_s)
        if not (length := len(self._steps_s) // _SEGMENTS):
            return
        recent_s = np.array(self._steps_s)[-length * _SEGMENTS :]
        slides_s = np.sort(recent_s.reshape(_SEGMENTS, length).sum(axis=1))
        usual_s = slides_s[_SEGMENTS // 2]
        errors_s = abs(slides_s - usual_s)
        if self._follows:
            self._stray_s += step_s - self.stretch * window_s
        else:
            self._follows = (
                abs(usual_s) * _SEGMENTS > _MIN_SLIDE_S
                and (errors_s < abs(usual_s) / 2).sum() >= _SEGMENTS - 1
                and math.copysign(1, usual_s) * excess_margins > _MIN_SLIP_MARGINS
            )
        if self._follows:
            slide_s = slides_s[errors_s < _MAX_SEGMENT_ERROR_S].mean()
            beyond_s = self._stray_s - np.clip(
                self._stray_s, -_MAX_STRAY_S, _MAX_STRAY_S
            )
            self.stretch = slide_s / (length * window_s) + beyond_s / _PULL_BACK_S
