"""Times two streams' callbacks, to find how fast one clock runs against the other."""

import math

_MAX_STEP_S = 0.004  # a larger one is lost audio, not drift
_MIN_SLIDE_S = 0.002
_MIN_SLIP_MARGINS = 0.25
_WINDOWS_TO_FOLLOW = 4
_MEMORY_S = 600.0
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
    steered by the queue's level, which jitters. It is exactly zero until timing and
    queue agree that the streams slip, which on one clock they never do. From then on
    it is the drift over minutes, with a gentle pull if that lets the level stray.
    """

    def __init__(self) -> None:
        self.source, self.sink = StreamClock(), StreamClock()
        self.stretch = 0.0
        self._lead_s = math.nan
        self._slide_s = self._watched_s = self._stray_s = 0.0
        self._windows_agreed = 0

    def update(self, window_s: float, excess_margins: float) -> None:
        """End a window, in which the queue's low point was this far over its margin."""
        lead_s = self.sink.take_offset_s() - self.source.take_offset_s()
        step_s, self._lead_s = lead_s - self._lead_s, lead_s
        if not abs(step_s) < _MAX_STEP_S:
            return
        self._slide_s += step_s
        self._watched_s += window_s
        if self._windows_agreed < _WINDOWS_TO_FOLLOW:
            slip = math.copysign(1, self._slide_s) * excess_margins
            agree = abs(self._slide_s) > _MIN_SLIDE_S and slip > _MIN_SLIP_MARGINS
            self._windows_agreed = self._windows_agreed + 1 if agree else 0
        else:
            if self.stretch:
                self._stray_s += step_s - self.stretch * window_s
            beyond_s = self._stray_s - min(
                max(self._stray_s, -_MIN_SLIDE_S), _MIN_SLIDE_S
            )
            self.stretch = self._slide_s / self._watched_s + beyond_s / _PULL_BACK_S
            self._slide_s *= 1 - window_s / _MEMORY_S
            self._watched_s *= 1 - window_s / _MEMORY_S
