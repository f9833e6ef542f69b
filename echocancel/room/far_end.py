"""A far end of one or two channels, as its mid and side signals."""

import numpy as np

from echocancel.numerics.arrays import Floats
from echocancel.stages.history import History
from echocancel.stages.meter import variance

# A fainter side is dither or rounding, and its echo is not worth a second path.
_LEAST_SIDE_SHARE = 1e-5  # of the mid's peak power
_LEAST_SIDE_POWER = 1e-9  # 16-bit dither
_PEAK_DECAY = 0.98  # a period
_NO_SIDE = np.zeros(0)


class FarEnd:
    """It counts as mono until its channels have plainly differed."""

    def __init__(self, mid: History, keep_samples: int, period_samples: int) -> None:
        self._mid, self._keep, self._period = mid, keep_samples, period_samples
        self._side: History | None = None
        self._mid_peak = 0.0
        self.stereo = False

    def append(self, far: Floats) -> None:
        """Take (frames,) or (2, frames)."""
        if far.ndim == 2:
            self._side = self._side or History(self._keep, 2 * self._period)
            self._side.append((far[0] - far[1]) / 2)
            far = (far[0] + far[1]) / 2
        elif self._side:
            self._side.append(np.zeros(len(far)))
        self._mid.append(far)

    def until(self, ago_samples: int) -> tuple[Floats, Floats]:
        """All that is held of mid and side; in mono the side is empty."""
        mid, side = self._mid, self._side
        return (
            mid.before(mid.end - ago_samples),
            side.before(side.end - ago_samples) if side and self.stereo else _NO_SIDE,
        )

    def period(self, late_samples: int = 0) -> Floats:
        """One signal for both channels, in which opposite ones do not cancel."""
        mid = self._mid.latest(self._period, late_samples)
        if self._side and self.stereo:
            return mid + self._side.latest(self._period, late_samples) / 2
        return mid

    def end_period(self) -> None:
        if not self.stereo:
            mid_power = variance(self._mid.latest(self._period))
            self._mid_peak = max(mid_power, min(_PEAK_DECAY * self._mid_peak, 0.1))
            floor = max(_LEAST_SIDE_SHARE * self._mid_peak, _LEAST_SIDE_POWER)
            side = self._side
            self.stereo = bool(side and variance(side.latest(self._period)) > floor)
