"""The paper's eq. 3 and 4 for a tapped delay line, without a cost of taps² a sample.

Each input vector is the last one shifted by a sample, so R[i+1, j+1] differs from
R[i, j] only by a term for each instant at which the weight q changes. With q held over
a block, R is kept as its first row and those differences: one outer product a block.

Vectors run from the oldest sample to the newest, so taps are in reverse order.
"""

from typing import NamedTuple

import numpy as np

from echocancel.numerics import linalg
from echocancel.numerics.arrays import Floats
from echocancel.numerics.jit import helper
from echocancel.numerics.lanes import aligned_zeros

BLOCK = 32
FRAME = 4 * BLOCK
BLOCKS = FRAME // BLOCK
# Rows a power of two apart would all fall in the same few cache sets.
_ROW_PADDING = linalg.TILE_COLUMNS
# Above the rounding error of R, so that a pure tone leaves it positive definite.
_RELATIVE_LOADING = 1e-11


class NormalEquations(NamedTuple):
    first_row: Floats
    differences: Floats  # R[i+1, j+1] - R[i, j]
    residual: Floats  # z - R·w
    upper: Floats  # scratch: R's upper triangle, then its Cholesky factor
    edges: Floats  # scratch: the input vectors at which q changes
    scaled_edges: Floats
    weighted: Floats


def new_equations(taps: int) -> NormalEquations:
    return NormalEquations(
        first_row=aligned_zeros((taps,)),
        differences=aligned_zeros((taps, taps + _ROW_PADDING)),
        residual=aligned_zeros((taps,)),
        upper=aligned_zeros((taps, taps + _ROW_PADDING)),
        edges=aligned_zeros((BLOCKS + 1, taps)),
        scaled_edges=aligned_zeros((BLOCKS + 1, taps)),
        weighted=np.zeros(FRAME),
    )


@helper
def add_frame(eq: NormalEquations, far: Floats, error: Floats, q: Floats) -> None:
    """Add FRAME samples, whose input vectors start at far[0], far[1] and so on."""
    taps = len(eq.first_row)
    for n in range(FRAME):
        eq.weighted[n] = q[n // BLOCK] * error[n]
    linalg.add_correlation(eq.residual, eq.weighted, far)
    for n in range(FRAME):
        eq.weighted[n] = q[n // BLOCK] * far[n]
    linalg.add_correlation(eq.first_row, eq.weighted, far)

    for block in range(BLOCKS + 1):
        step = (q[block] if block < BLOCKS else 0.0) - (q[block - 1] if block else 0.0)
        vector, edge = far[block * BLOCK :], eq.edges[block]
        scaled = eq.scaled_edges[block]
        for i in range(taps - 1):
            edge[i], scaled[i] = vector[i], step * vector[i]
    for row in range(0, taps, linalg.PANEL_ROWS):
        linalg.subtract_products(
            eq.differences, row, eq.scaled_edges, eq.edges, len(eq.edges)
        )


@helper
def forget(eq: NormalEquations, factor: float) -> None:
    """Scale all that has been added by the forgetting factor."""
    for i in range(len(eq.first_row)):
        eq.first_row[i] *= factor
        eq.residual[i] *= factor
        row = eq.differences[i][i:]
        for j in range(len(row)):
            row[j] *= factor


@helper
def assemble(eq: NormalEquations, precision: Floats) -> None:
    """Put R + diag(precision) in `upper`."""
    taps = len(eq.first_row)
    row = eq.upper[0]
    for j in range(taps):
        row[j] = eq.first_row[j]
    largest = row[0]
    for i in range(1, taps):
        above, change = eq.upper[i - 1][i - 1 :], eq.differences[i - 1][i - 1 :]
        row = eq.upper[i][i:taps]
        for j in range(len(row)):
            row[j] = above[j] + change[j]
        largest = max(largest, row[0])
    for i in range(taps):
        eq.upper[i, i] += precision[i] + _RELATIVE_LOADING * largest
