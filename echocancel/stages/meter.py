"""A running ERLE, counted only while the far end makes sound."""

import math

from echocancel.filters import linalg
from echocancel.filters.linalg import Floats
from echocancel.jit import kernel

_FORGETTING = 0.88  # an update of 128 ms: one second
_PEAK_DECAY = 0.98
_ACTIVE_SHARE = 0.01
_TINY_POWER = 1e-20
_CANCELLING_RATIO = 10.0
_UPDATES_LATELY = 16


class ErleMeter:
    def __init__(self) -> None:
        self._far_peak = self._mic_power = self._out_power = _TINY_POWER
        self.cancelling = False
        """Whether the linear filter did well the last time that the far end talked."""
        self._updates_since_cancelling = _UPDATES_LATELY

    @property
    def cancelled_lately(self) -> bool:
        return self._updates_since_cancelling < _UPDATES_LATELY

    @property
    def erle_db(self) -> float:
        return 10 * math.log10(self._mic_power / self._out_power)

    def update(self, far: Floats, mic: Floats, linear: Floats, out: Floats) -> None:
        far_power = _variance(far)
        self._far_peak = max(far_power, _PEAK_DECAY * self._far_peak, _TINY_POWER)
        if far_power > _ACTIVE_SHARE * self._far_peak:
            mic_power = _variance(mic) + _TINY_POWER
            self._mic_power = _FORGETTING * self._mic_power + mic_power
            self._out_power = (
                _FORGETTING * self._out_power + _variance(out) + _TINY_POWER
            )
            self.cancelling = mic_power > _CANCELLING_RATIO * (
                _variance(linear) + _TINY_POWER
            )
            since = self._updates_since_cancelling + 1
            self._updates_since_cancelling = 0 if self.cancelling else since


@kernel
def _variance(samples: Floats) -> float:
    summed = 0.0
    for n in range(len(samples)):
        summed += samples[n]
    mean = summed / len(samples)
    return max(linalg.dot(samples, samples) / len(samples) - mean * mean, 0.0)
