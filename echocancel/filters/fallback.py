"""What the line filter knew before it was reopened, in case that was a mistake.

A steady near-end tone or vowel can pass for echo as long as a far-end harmonic stays
on its pitch. The old weights then soon do better than the new ones, and come back.
"""

import math

import numpy as np

from echocancel.filters import linalg
from echocancel.filters.linalg import Floats
from echocancel.filters.normal_equations import NormalEquations
from echocancel.jit import helper


class Fallback:
    def __init__(self, weights: Floats, eq: NormalEquations) -> None:
        self._weights = weights.copy()
        self._first_row, self._residual = eq.first_row.copy(), eq.residual.copy()
        self._differences = eq.differences[_upper_triangle(eq)]

    def restore(self, weights: Floats, eq: NormalEquations) -> None:
        weights[:] = self._weights
        eq.first_row[:], eq.residual[:] = self._first_row, self._residual
        eq.differences[_upper_triangle(eq)] = self._differences


def _upper_triangle(eq: NormalEquations) -> np.ndarray:
    rows, columns = eq.differences.shape
    return ~np.tri(rows, columns, -1, bool)


@helper
def regret_db(old_weights: Floats, far: Floats, echo: Floats, error: Floats) -> float:
    """How much louder `error` is than the old weights would have left it.

    `echo` is the estimate that gave `error`, and is overwritten.
    """
    for n in range(len(echo)):
        echo[n] = -echo[n] - error[n]
    linalg.add_correlation(echo, old_weights, far)
    tiny = 1e-30
    return 10 * math.log10(
        (linalg.dot(error, error) + tiny) / (linalg.dot(echo, echo) + tiny)
    )
