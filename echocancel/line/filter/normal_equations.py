"""The paper's eq. 3 and 4 for a tapped delay line, without a cost of taps² a sample.

Each input vector is the last one shifted by a sample, so R[i+1, j+1] differs from
R[i, j] only by a term for each edge: an instant at which the weight q changes. New
frames are noted as their share of R's first row and their edges, and `gather` adds
them to R in one pass.

Vectors run from the oldest sample to the newest, so taps are in reverse order.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from echocancel.numerics import linalg
from echocancel.numerics.arrays import Floats
from echocancel.numerics.compile.jit import inlined, pinned
from echocancel.numerics.compile.lanes import DOUBLES, aligned_zeros, load, splat, store
from echocancel.numerics.linalg import PANEL_ROWS, ROW_PADDING

BLOCK = 32
FRAME = 4 * BLOCK
BLOCKS = FRAME // BLOCK
# A q within this ratio of the last is no edge. That costs under 0.2 dB.
_SAME_WEIGHT_RATIO = 1.5
_PART_TAPS = 1200  # `gather` does as much at once as a filter this long has: 1 ms
_PAUSING_TAPS = 1024  # above this, even one part leaves its frame no time for a solve
_EDGE_CELLS = 20_480  # edges times taps, which bounds the time that `gather` takes
_FEWEST_EDGES = 4 * (BLOCKS + 1)

_SCALARS = np.dtype(
    [
        ("information", float),  # R[0, 0], with the frames not yet gathered
        ("edges", np.int64),
        ("held_q", float),  # at the last edge, if the next frame starts there; else 0
    ],
    align=True,
)


class NormalEquations(NamedTuple):
    """All but R itself, which is large and seldom needed."""

    scalars: NDArray[Any]
    residual: Floats  # z - R·w
    first_row: Floats  # of what is not yet in R
    edges: Floats  # input vectors, moved one place up
    steps: Floats  # of q, at each edge
    weighted: Floats  # scratch


def new_equations(taps: int) -> NormalEquations:
    edges = max(_EDGE_CELLS // taps, _FEWEST_EDGES)
    return NormalEquations(
        scalars=np.zeros(1, _SCALARS),
        residual=aligned_zeros((taps,)),
        first_row=aligned_zeros((taps,)),
        edges=aligned_zeros((edges, taps + ROW_PADDING)),
        steps=np.zeros(edges),
        weighted=np.zeros(FRAME),
    )


class Correlation:
    """R, and room for one earlier R that is set aside. Neither is ever copied."""

    def __init__(self, eq: NormalEquations) -> None:
        self._eq = eq
        taps, width = len(eq.residual), eq.edges.shape[1]
        self.upper, self._spare = aligned_zeros((2, taps, width))
        """R's upper triangle, as of the last `gather`."""
        for matrix in (self.upper, self._spare):
            matrix.fill(0)  # or the first pass would wait for the memory
        self._source, self._scale = self.upper, 1.0
        self._kept = eq.scalars.copy(), eq.residual.copy()
        self._panel = aligned_zeros((PANEL_ROWS, width))
        self._left = aligned_zeros((len(eq.steps), PANEL_ROWS))
        # Rows that cut the triangle into equal areas.
        left = np.linspace(1, 0, math.ceil((taps / _PART_TAPS) ** 2) + 1)
        panels = np.rint((1 - np.sqrt(left)) * taps / PANEL_ROWS).astype(int)
        self._parts = list(pairwise((PANEL_ROWS * panels).tolist()))

    def gather(self, forgetting: float) -> Iterator[None]:
        """Add the new frames to R, then scale the equations by `forgetting`.

        It pauses after each part of a long R. No frame may be added until it ends.
        """
        matrices = self.upper, self._source, self._panel, self._left
        for start, stop in self._parts:
            _gather(self._eq, *matrices, self._scale, forgetting, start, stop)
            if len(self.upper) > _PAUSING_TAPS:
                yield
        self._source, self._scale = self.upper, 1.0

    def forget(self, factor: float) -> None:
        """Scale the equations. R follows at the next `gather`."""
        eq = self._eq
        self._scale *= factor
        eq.scalars["information"] *= factor
        eq.scalars["held_q"] *= factor
        for array in (eq.residual, eq.first_row, eq.steps):
            array *= factor

    def clear(self) -> None:
        """Forget all, even half-way through a `gather`."""
        self.forget(0.0)
        self._eq.scalars["edges"] = 0

    def set_aside(self) -> Iterator[None]:
        """Keep the equations as they are now, for `take_back`."""
        yield from self.gather(1.0)
        self.upper, self._spare = self._spare, self.upper
        self._kept = self._eq.scalars.copy(), self._eq.residual.copy()

    def take_back(self) -> None:
        self.upper, self._spare = self._spare, self.upper
        self._source, self._scale = self.upper, 1.0
        self._eq.scalars[:], self._eq.residual[:] = self._kept
        self._eq.first_row.fill(0)


@inlined
def is_full(eq: NormalEquations) -> bool:
    """Whether another frame has to wait for a `gather`."""
    return eq.scalars[0]["edges"] + BLOCKS >= len(eq.steps)


@inlined
def add_frame(
    eq: NormalEquations, far: Floats, error: Floats, q: Floats, adjoins: bool
) -> None:
    """Add FRAME samples, whose input vectors start at far[0], far[1] and so on.

    `adjoins` says that they follow straight on from the last frame. `q` is rounded.
    """
    now = eq.scalars[0]
    held = now["held_q"] if adjoins else 0.0
    now["edges"] -= held > 0  # the last frame's closing edge
    for block in range(BLOCKS + 1):
        new = q[block] if block < BLOCKS else 0.0
        if held > _SAME_WEIGHT_RATIO * new or new > _SAME_WEIGHT_RATIO * held:
            linalg.copy(
                eq.edges[now["edges"]][1 : len(eq.residual)], far[block * BLOCK :]
            )
            eq.steps[now["edges"]], held = new - held, new
            now["edges"] += 1
        if block < BLOCKS:
            q[block] = now["held_q"] = held

    for n in range(FRAME):
        eq.weighted[n] = q[n // BLOCK] * error[n]
    linalg.add_correlation(eq.residual, eq.weighted, far)
    for n in range(FRAME):
        eq.weighted[n] = q[n // BLOCK] * far[n]
    linalg.add_correlation(eq.first_row, eq.weighted, far)
    now["information"] += linalg.dot(eq.weighted, far)


@pinned
def _gather(
    eq: NormalEquations,
    upper: Floats,
    source: Floats,
    panel: Floats,
    left: Floats,
    scale: float,
    forgetting: float,
    start: int,
    stop: int,
) -> None:
    """upper = forgetting·(scale·source + the new frames), in some of its rows."""
    now, taps = eq.scalars[0], len(upper)
    old, new, row = splat(forgetting * scale), splat(forgetting), eq.first_row
    for top in range(start, stop, PANEL_ROWS):
        for k in range(now["edges"]):
            store(left, k, splat(eq.steps[k]) * load(eq.edges, (k, top)))
        for i in range(PANEL_ROWS):
            for j in range(top, taps, DOUBLES):
                store(panel, (i, j), splat(0.0))
        linalg.subtract_products(panel, 0, left, eq.edges, now["edges"], top, taps)
        # The first row slides down the diagonal, and takes up each row's differences.
        for i in range(top, top + PANEL_ROWS):
            for j in range(i, taps, DOUBLES):
                added = load(row, j - i) + load(panel, (i - top, j))
                store(row, j - i, added)
                store(upper, (i, j), old * load(source, (i, j)) + new * added)
    if stop < taps:
        return
    for i in range(taps):
        row[i] = 0.0
        eq.residual[i] *= forgetting
    now["information"] *= forgetting
    now["edges"], now["held_q"] = 0, 0.0
