"""Complex RLS (eq. 5, 6, 10) for a group of eight bands at once, one band a lane.

A complex value is a row of 16 floats: the real parts, then the imaginary ones. P is
Hermitian, and is kept as its lower triangle, row after row.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from echocancel.numerics.arrays import Singles
from echocancel.numerics.jit import helper
from echocancel.numerics.lanes import SINGLES, load, splat, store

Complex = tuple[Any, Any]

BANDS = SINGLES
ROW = 2 * BANDS


def position(row: NDArray[np.int64], column: NDArray[np.int64]) -> NDArray[np.int64]:
    """Where P's triangle holds these elements."""
    return row * (row + 1) // 2 + column


@helper
def get(rows: Singles, i: int) -> Complex:
    return load(rows, (i, 0)), load(rows, (i, BANDS))


@helper
def put(rows: Singles, i: int, value: Complex) -> None:
    store(rows, (i, 0), value[0])
    store(rows, (i, BANDS), value[1])


@helper
def add_product(total: Complex, a: Complex, b: Complex) -> Complex:
    """total + a·b"""
    return total[0] + a[0] * b[0] - a[1] * b[1], total[1] + a[0] * b[1] + a[1] * b[0]


@helper
def add_inner(total: Complex, a: Complex, b: Complex) -> Complex:
    """total + conj(a)·b"""
    return total[0] + a[0] * b[0] + a[1] * b[1], total[1] + a[0] * b[1] - a[1] * b[0]


@helper
def inner(a: Singles, b: Singles) -> Complex:
    """aᴴ·b, over the length of `a`."""
    zero = splat(np.float32(0))
    total = zero, zero
    for i in range(len(a)):
        total = add_inner(total, get(a, i), get(b, i))
    return total


@helper
def add_scaled(out: Singles, scale: Complex, values: Singles) -> None:
    for i in range(len(out)):
        put(out, i, add_product(get(out, i), scale, get(values, i)))


@helper
def sweep(p: Singles, pending: Singles, x: Singles, out: Singles) -> Any:
    """P -= pending·pendingᴴ, then out = P·x, in one pass over P.

    Returns Σ Pᵢᵢ·|xᵢ|², the scale of the rounding error in xᴴ·P·x.
    """
    zero = splat(np.float32(0))
    at, spread = 0, zero
    for i in range(len(x)):
        own, x_i = get(pending, i), get(x, i)
        minus = zero - own[0], zero - own[1]
        # Two sums, so that no multiply-add waits for the one before it.
        by_real = by_imag = zero, zero
        for j in range(i):
            element = add_inner(get(p, at + j), get(pending, j), minus)
            put(p, at + j, element)
            real, imag = get(x, j)
            by_real = by_real[0] + element[0] * real, by_real[1] + element[1] * real
            by_imag = by_imag[0] + element[0] * imag, by_imag[1] + element[1] * imag
            put(out, j, add_inner(get(out, j), element, x_i))
        at += i + 1
        total = by_real[0] - by_imag[1], by_real[1] + by_imag[0]
        variance = load(p, at - 1) - own[0] * own[0] - own[1] * own[1]
        store(p, at - 1, variance)
        put(out, i, (total[0] + variance * x_i[0], total[1] + variance * x_i[1]))
        spread += variance * (x_i[0] * x_i[0] + x_i[1] * x_i[1])
    return spread
