"""The vectorised kernels of both filters, held to the equations in plain NumPy."""

import numba
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from echocancel.line import normal_equations
from echocancel.line.normal_equations import BLOCK, BLOCKS, FRAME
from echocancel.numerics import linalg
from echocancel.room import subband_rls


@numba.njit
def add_and_solve(eq, far, error, q, forgetting, precision):
    normal_equations.forget(eq, forgetting)
    normal_equations.add_frame(eq, far, error, q)
    normal_equations.assemble(eq, precision)
    definite = linalg.factor(eq.upper)
    weights = eq.residual.copy()
    linalg.solve(eq.upper, weights)
    return definite, weights


def test_the_shift_structure_gives_the_solution_of_eq_3_and_4():
    rng, taps = np.random.default_rng(0), 96
    far = rng.standard_normal(taps - 1 + 5 * FRAME)
    eq = normal_equations.new_equations(taps)
    r, z = np.zeros((taps, taps)), np.zeros(taps)
    for start in range(0, 5 * FRAME, FRAME):
        window = far[start : start + taps - 1 + FRAME]
        d, q = rng.standard_normal(FRAME), 10 ** rng.uniform(-3, 3, BLOCKS)
        precision = rng.uniform(1, 100, taps)
        x = sliding_window_view(window, taps)
        weighted = x.T * q.repeat(BLOCK)
        r, z = 0.9 * r + weighted @ x, 0.9 * z + weighted @ d
        definite, weights = add_and_solve(eq, window, d, q, 0.9, precision)
        assert definite
        expected = np.linalg.solve(r + np.diag(precision), z)
        np.testing.assert_allclose(weights, expected, atol=1e-6)
    assert not add_and_solve(eq, window, d, q, 0.0, np.full(taps, -1e9))[0]


@numba.njit
def sweep(p, pending, x, out):
    subband_rls.sweep(p, np.zeros(len(x), np.int32), pending, x, out)


def test_the_fused_sweep_is_a_rank_one_update_and_a_product():
    rng, size = np.random.default_rng(0), 13

    def draw(*shape):
        return rng.standard_normal((*shape, 8)) + 1j * rng.standard_normal((*shape, 8))

    def rows(values):
        return np.concatenate((values.real, values.imag), axis=-1).astype(np.float32)

    half, pending, x = draw(size, size), draw(size), draw(size)
    p = np.einsum("ikb,jkb->ijb", half, half.conj())
    lower = np.tril_indices(size)
    triangle, out = rows(p[lower]), rows(draw(size))
    sweep(triangle, rows(pending), rows(x), out)
    p -= np.einsum("ib,jb->ijb", pending, pending.conj())
    np.testing.assert_allclose(triangle, rows(p[lower]), atol=1e-4)
    np.testing.assert_allclose(out, rows(np.einsum("ijb,jb->ib", p, x)), atol=1e-3)
