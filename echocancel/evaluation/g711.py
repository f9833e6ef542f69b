"""What a telephone network's G.711 coding does to a signal."""

import io
from functools import cache

import numpy as np
import soundfile
from numpy.typing import NDArray

from echocancel.limits import LINE_RATE_HZ

_FULL_SCALE = 32768


def mu_law(signal: NDArray[np.float64]) -> NDArray[np.float64]:
    """`signal` after μ-law coding and decoding. It saturates at full scale."""
    return _round_trip(signal, "ULAW")


def a_law(signal: NDArray[np.float64]) -> NDArray[np.float64]:
    """`signal` after A-law coding and decoding, which has no code for zero."""
    return _round_trip(signal, "ALAW")


def _round_trip(signal: NDArray[np.float64], subtype: str) -> NDArray[np.float64]:
    steps = np.rint(signal * _FULL_SCALE).clip(1 - _FULL_SCALE, _FULL_SCALE - 1)
    return _decoded(subtype)[steps.astype(np.intp) + _FULL_SCALE]


@cache
def _decoded(subtype: str) -> NDArray[np.float64]:
    every_value = np.arange(-_FULL_SCALE, _FULL_SCALE, dtype=np.int16)
    coded = io.BytesIO()
    soundfile.write(coded, every_value, LINE_RATE_HZ, subtype, format="AU")
    coded.seek(0)
    return soundfile.read(coded)[0]
