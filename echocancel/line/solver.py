"""The line filter's new weights: eq. 3 under a sparse prior, then eq. 10b and 14."""

from echocancel.line import normal_equations as normal
from echocancel.line.normal_equations import NormalEquations
from echocancel.line.shadow import Shadow
from echocancel.numerics import linalg
from echocancel.numerics.arrays import Floats
from echocancel.numerics.jit import helper, kernel, pinned
from echocancel.paper.penalties import log_gradient

_INITIAL_VARIANCE = 0.01  # P₀
_ENVELOPE_SMOOTHING = 0.25
_IDLE_TAP_VARIANCE = 2.0  # times the least variance that the data allows a tap
_SHRINKAGE = 1e-3  # μ, as in the paper's G.168 case


@helper
def _set_prior(precision: Floats, weights: Floats, information: float) -> None:
    """Expect each tap to be about as large as its neighbours are now."""
    idle = 1 / (1 / _INITIAL_VARIANCE + information / _IDLE_TAP_VARIANCE)
    before = after = 0.0
    for i in range(len(weights)):
        before += _ENVELOPE_SMOOTHING * (weights[i] * weights[i] - before)
        precision[i] = before
    for i in range(len(weights) - 1, -1, -1):
        after += _ENVELOPE_SMOOTHING * (weights[i] * weights[i] - after)
        precision[i] = 1 / (idle + precision[i] + after)


@pinned
@kernel
def solve(
    weights: Floats, eq: NormalEquations, shadow: Shadow, scratch: Floats
) -> None:
    precision, step, pull = scratch[0], scratch[1], scratch[2]
    _set_prior(precision, weights, eq.first_row[0])
    normal.assemble(eq, precision)
    if not linalg.factor(eq.upper):
        normal.forget(eq, 0.0)
        return
    for i in range(len(weights)):
        step[i] = eq.residual[i] - precision[i] * weights[i]
    linalg.solve(eq.upper, step)  # eq. 10a: ψ - w

    for i in range(len(weights)):
        pull[i] = log_gradient(weights[i] + step[i], _SHRINKAGE)
    linalg.solve(eq.upper, pull)
    rho = linalg.dot(step, pull) / linalg.dot(pull, pull)  # eq. 14
    if rho > 0:
        linalg.add_scaled(step, -rho, pull)  # eq. 10b

    for i in range(len(weights)):
        weights[i] += step[i]
        eq.residual[i] = precision[i] * weights[i]
        shadow.weights[i] -= step[i]
        shadow.tested[i] -= step[i]
