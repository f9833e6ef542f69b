"""Tells whether the echo outlasts the filter, as in a hall or from a second speaker.

A talker, noise and distortion leave a large error too. Only late echo matches the far
end at the same lags time after time, so the error's correlation with the far end, past
the filter's last tap, is compared with its own earlier values.
"""

import math

import numpy as np

from echocancel.numerics.arrays import Singles
from echocancel.numerics.compile.jit import pinned
from echocancel.numerics.compile.lanes import aligned_zeros, load_pair, root, store_pair
from echocancel.room.filter import rls
from echocancel.room.filter.adaptation import ERROR, planar
from echocancel.room.filter.state import TINY_POWER
from echocancel.room.filterbank import MID

_GROUPS = 1, 2  # 500 to 1500 Hz, which the smallest speaker plays
_STRIDE_FRAMES = 2  # overlapping frames mostly repeat each other
_LAGS = 80  # 640 ms
_PERIODS_A_LOOK = 3
_KEEP = 0.85  # a look: about 2.5 s of far-end talk
# The mean cosine between a correlation and those before it.
_LONG_AGREEMENT, _SHORT_AGREEMENT = 0.06, 0.025
_FAINT = 1e-7  # under the rounding of 16 bits
_DEEP_DB = 20.0  # what a filter this deep leaves is not worth a warning


class LongEcho:
    def __init__(self, taps: int) -> None:
        self.found = False
        ring = len(_GROUPS), taps // _STRIDE_FRAMES + 1 + _LAGS, rls.ROW
        self._far = aligned_zeros(ring, np.float32)
        self._new, self._past = aligned_zeros(
            (2, len(_GROUPS), _LAGS, rls.ROW), np.float32
        )
        self._frames = self._periods = 0
        self._depth_db = self._agreement = 0.0

    def add(self, spectra: Singles, results: Singles) -> None:
        """Take the frames that the filter took, and its results."""
        _correlate(spectra, results, self._frames, self._far, self._new)
        self._frames += len(results)

    def end_period(self, far_talked: bool, depth_db: float) -> None:
        self._periods += far_talked
        self._depth_db += far_talked * depth_db / _PERIODS_A_LOOK
        if self._periods < _PERIODS_A_LOOK:
            return
        new, past, cosine = self._new.ravel(), self._past.ravel(), 0.0
        if self._depth_db < _DEEP_DB:
            new /= math.sqrt(new @ new) + TINY_POWER
            cosine = float(new @ past) / (math.sqrt(past @ past) + TINY_POWER)
            past[:] = _KEEP * past + new
        self._agreement += (1 - _KEEP) * (cosine - self._agreement)
        self.found = self._agreement > (
            _SHORT_AGREEMENT if self.found else _LONG_AGREEMENT
        )
        self._periods, self._depth_db, new[:] = 0, 0.0, 0


@pinned
def _correlate(
    spectra: Singles, results: Singles, done: int, rings: Singles, sums: Singles
) -> None:
    """Of phases alone, so that a knock has no more say than any other frame."""
    length = rings.shape[1]
    for frame in range(-done % _STRIDE_FRAMES, len(results), _STRIDE_FRAMES):
        now = (done + frame) // _STRIDE_FRAMES % length
        for index in range(len(_GROUPS)):
            ring, own = rings[index], sums[index]
            far = planar(spectra[frame, MID], 0, _GROUPS[index])
            error = planar(results[frame], ERROR, _GROUPS[index])
            far_size = root(rls.power(far)) + _FAINT
            error_size = root(rls.power(error)) + _FAINT
            store_pair(ring, now, (far[0] / far_size, far[1] / far_size))
            error = error[0] / error_size, error[1] / error_size
            for lag in range(_LAGS):
                then = now - (length - _LAGS + lag)
                far = load_pair(ring, then + length * (then < 0))
                store_pair(own, lag, rls.add_inner(load_pair(own, lag), far, error))
