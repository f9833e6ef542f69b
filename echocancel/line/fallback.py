"""What the line filter knew before it was reopened, in case that was a mistake.

A steady near-end tone or vowel can pass for echo as long as a far-end harmonic stays
on its pitch. The old weights then soon do better than the new ones, and come back.
"""

import math

import numpy as np
from numpy.typing import NDArray

from echocancel.line.normal_equations import NormalEquations
from echocancel.numerics import linalg
from echocancel.numerics.arrays import Floats
from echocancel.numerics.jit import helper


class Fallback:
    """Only the newest one of a filter is valid: it borrows room in `eq.upper`."""

    def __init__(self, weights: Floats, eq: NormalEquations) -> None:
        self._weights = weights.copy()
        self._first_row, self._residual = eq.first_row.copy(), eq.residual.copy()
        used, spare = _halves(eq)
        eq.upper[spare] = eq.differences[used]

    def restore(self, weights: Floats, eq: NormalEquations) -> None:
        weights[:] = self._weights
        eq.first_row[:], eq.residual[:] = self._first_row, self._residual
        used, spare = _halves(eq)
        eq.differences[used] = eq.upper[spare]


def _halves(eq: NormalEquations) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """A matrix's upper triangle, and as many cells that the kernels never touch."""
    taps, width = eq.upper.shape
    row, column = np.arange(taps)[:, None], np.arange(width)
    into_tile, padding = row % linalg.TILE_COLUMNS, column >= taps
    spare = (column < row - into_tile) | (padding & (column <= taps + into_tile))
    return (column >= row) & ~padding, spare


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
