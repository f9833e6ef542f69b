"""A resampler whose ratio can move while it runs. soxr has one only from 1.1 on."""

import math

import numpy as np

from echocancel.live.blocks import Samples, silence
from echocancel.stages.history import History
from echocancel.stages.resample import interpolate, sinc_table

# In samples and cycles a sample of the slower side: 20 kHz passes at 44.1 kHz.
_REACH = 64
_CUTOFF = 0.482


class Varispeed:
    """Takes up to a second at a time. At one rate and no stretch, it only delays."""

    def __init__(self, rate_in: int, rate_out: int, channels: int) -> None:
        self._ratio = rate_in / rate_out
        widening = max(1.0, self._ratio)
        self._reach = math.ceil(_REACH * widening)
        self.lag_s = self._reach / rate_in
        cutoff = 0.5 if rate_in == rate_out else _CUTOFF / widening
        self._table = sinc_table(self._reach, cutoff)
        self._histories = [History(4 * self._reach, rate_in) for _ in range(channels)]
        self._next = -float(self._reach)  # the next output's time, from the input's end
        self.process(silence(self._reach, channels), 0.0)  # compiles, before a callback

    def process(self, block: Samples, stretch: float) -> Samples:
        """Consume `block`, faster than nominal by the share `stretch`."""
        step, start = self._ratio * (1 + stretch), self._histories[0].end
        last = len(block) - self._reach - 1  # the latest time with all its neighbours
        count = max(0, math.floor((last - self._next) / step) + 1)
        times = self._next + step * np.arange(count)
        self._next += step * count - len(block)
        floors = np.floor(times)
        whole, fraction = start + floors.astype(np.int64), times - floors
        out = silence(count, len(self._histories))
        for history, given, taken in zip(
            self._histories, np.atleast_2d(block.T), np.atleast_2d(out.T), strict=True
        ):
            history.append(given)
            taken[:] = interpolate(history, self._table, whole, fraction)
        return out
