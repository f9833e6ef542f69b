"""Sparsity penalties: one entry of the subgradient ∇f."""

from echocancel.jit import helper


@helper
def log_gradient(weight: float, shrinkage: float) -> float:
    """For f = Σ ln(1 + |w|/μ), where μ is `shrinkage`."""
    return _sign(weight) / (shrinkage + abs(weight))


@helper
def _sign(weight: float) -> float:
    return (weight > 0) * 1.0 - (weight < 0) * 1.0
