"""A running ERLE, counted only while the far end makes sound."""

import math
from collections import deque

from echocancel.numerics import linalg
from echocancel.numerics.arrays import Floats
from echocancel.numerics.compile.jit import kernel

_UPDATES_AVERAGED = 8  # of 128 ms: one second
_PEAK_DECAY = 0.98
_ACTIVE_SHARE = 0.01
_TINY_POWER = 1e-20
_CANCELLING_DB = 13.0
_UPDATES_LATELY = 16
_HELPING_DB = 0.5


class ErleMeter:
    def __init__(self) -> None:
        self._far_peak = _TINY_POWER
        self._mic_powers = deque([_TINY_POWER], _UPDATES_AVERAGED)
        self._out_powers = self._mic_powers.copy()
        self._linear_erles_db = deque([0.0] * _UPDATES_LATELY, _UPDATES_LATELY)

    @property
    def linear_erle_db(self) -> float:
        """Of the filter alone, in the last update in which the far end talked."""
        return self._linear_erles_db[-1]

    @property
    def erle_db(self) -> float:
        return 10 * math.log10(sum(self._mic_powers) / sum(self._out_powers))

    @property
    def cancelling(self) -> bool:
        return self.linear_erle_db > _CANCELLING_DB

    @property
    def cancelled_lately(self) -> bool:
        """Deeply for a moment, or a little throughout: loud noise allows no more."""
        erles_db = self._linear_erles_db
        mean_db = sum(erles_db) / len(erles_db)
        return max(erles_db) > _CANCELLING_DB or mean_db > _HELPING_DB

    def add_powers(
        self, far_power: float, mic_power: float, out_power: float, linear_share: float
    ) -> bool:
        """Take a period's variances. Returns whether the far end talked.

        `linear_share` is the power of the filter's own error over the mic's.
        """
        # A peak past full scale is not remembered: it would hide all real sound.
        self._far_peak = max(far_power, min(_PEAK_DECAY * self._far_peak, 0.1), 1e-15)
        if far_power <= _ACTIVE_SHARE * self._far_peak:
            return False
        self._mic_powers.append(mic_power)
        self._out_powers.append(out_power)
        self._linear_erles_db.append(-10 * math.log10(linear_share))
        return True


@kernel
def variance(samples: Floats) -> float:
    summed = 0.0
    for n in range(len(samples)):
        summed += samples[n]
    mean = summed / len(samples)
    return max(linalg.dot(samples, samples) / len(samples) - mean * mean, _TINY_POWER)
