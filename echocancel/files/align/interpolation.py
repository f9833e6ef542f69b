"""A signal's values between its samples."""

from collections.abc import Callable

import numpy as np

from echocancel.files.formats.levels import present
from echocancel.numerics.arrays import Floats
from echocancel.stages.history import History
from echocancel.stages.resample import interpolate, sinc_table

_REACH = 32
_WHOLE = 1e-4  # of a sample; what rounding leaves of a whole offset


def sample_at(read: Callable[[int, int], Floats], times: Floats) -> Floats:
    """The signal that `read(start, count)` gives, at times about a sample apart."""
    whole = np.floor(times + _WHOLE).astype(np.int64)
    fraction = np.maximum(times - whole, 0)
    first, count = int(whole[0]), int(whole[-1] - whole[0]) + 1
    samples = read(first - _REACH, count + 2 * _REACH)
    whole += _REACH - first
    if fraction.max() < _WHOLE:
        return samples[whole]

    def between(channel: Floats) -> Floats:
        history = History(0, len(channel))
        history.append(channel)
        return interpolate(history, sinc_table(_REACH, 0.5), whole, fraction)

    return np.apply_along_axis(between, 0, present(samples))
