"""Band-limited interpolation, with a constant delay and no regard to block edges.

soxr hands its output over in bursts of tens of milliseconds, which a chain with a
fixed, short latency cannot absorb.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from echocancel.numerics import linalg
from echocancel.numerics.arrays import Floats
from echocancel.numerics.compile.jit import kernel
from echocancel.stages.history import History

_PHASES = 128
_KAISER_BETA = 7.0  # 70 dB
# In samples and cycles a sample of the slower side: 3.45 kHz passes at 8 kHz.
_REACH = 32
_CUTOFF = 0.465


@lru_cache(maxsize=8)
def sinc_table(reach: int, cutoff: float) -> Floats:
    """Low-pass taps for 2·reach samples, a row for each step between the middle two."""
    phases = max(8, math.ceil(2 * cutoff * _PHASES))
    time = np.arange(1 - reach, reach + 1) - np.linspace(0, 1, phases + 1)[:, None]
    window = np.i0(_KAISER_BETA * np.sqrt(1 - (time / reach) ** 2))
    table = np.sinc(2 * cutoff * time) * window
    return table / table.sum(axis=1, keepdims=True)


def interpolate(
    history: History, table: Floats, whole: NDArray[np.int64], fraction: Floats
) -> Floats:
    """The signal at the rising times `whole + fraction`, in samples."""
    out = np.empty(len(whole))
    if len(whole):
        width = table.shape[1]
        count = int(whole[-1] - whole[0]) + width
        samples = history.read(int(whole[0]) + 1 - width // 2, count)
        _interpolate(samples, table, whole, fraction, out)
    return out


@kernel
def _interpolate(
    samples: Floats,
    table: Floats,
    whole: NDArray[np.int64],
    fraction: Floats,
    out: Floats,
) -> None:
    for n in range(len(out)):
        around = samples[whole[n] - whole[0] :]
        phase = fraction[n] * (len(table) - 1)
        row = min(int(phase), len(table) - 2)
        out[n] = linalg.dot(table[row], around)
        if phase > row:
            out[n] += (phase - row) * (linalg.dot(table[row + 1], around) - out[n])


class Resampler:
    """Output sample k is the input at time k / rate_out, given once it is known."""

    def __init__(
        self, rate_in: int, rate_out: int, max_block_samples: int, reach: int = _REACH
    ) -> None:
        self._rate_in, self._rate_out = rate_in, rate_out
        stretch = max(1.0, rate_in / rate_out)
        self.reach_samples = math.ceil(reach * stretch)
        self._table = sinc_table(self.reach_samples, _CUTOFF / stretch)
        self._history = History(4 * self.reach_samples, max_block_samples)
        self._given = 0

    def process(self, block: Floats) -> Floats:
        self._history.append(block)
        known = max(0, self._history.end - self.reach_samples)
        due = -(-known * self._rate_out // self._rate_in)
        times = np.arange(self._given, due) * self._rate_in
        whole, rest = np.divmod(times, self._rate_out)
        self._given = due
        return interpolate(self._history, self._table, whole, rest / self._rate_out)
