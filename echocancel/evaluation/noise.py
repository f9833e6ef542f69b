"""The two impulsive noise models of Yu et al., arXiv 2204.08990, section IV."""

import sys

import numpy as np
from numpy.typing import NDArray

from echocancel.errors import EchoCancelError, check_integer, check_number

Seed = int | np.random.Generator | None


def contaminated_gaussian(
    length: int,
    *,
    variance: float,
    impulse_variance: float,
    probability: float,
    seed: Seed = None,
) -> NDArray[np.float64]:
    """Gaussian noise, plus a Gaussian impulse at each sample with `probability`."""
    length, rng = check_integer("length", length, 0, sys.maxsize), _generator(seed)
    variance = check_number("variance", variance, 0, 1e30)
    impulse_variance = check_number("impulse_variance", impulse_variance, 0, 1e30)
    struck = rng.random(length) < check_number("probability", probability, 0, 1)
    return rng.normal(0, np.sqrt(variance + struck * impulse_variance))


def alpha_stable(
    length: int, *, alpha: float, dispersion: float, seed: Seed = None
) -> NDArray[np.float64]:
    """Symmetric noise with the characteristic function exp(-dispersion·|t|^alpha).

    A smaller `alpha` gives stronger impulses; 2 is Gaussian, of variance 2·dispersion.
    """
    length, rng = check_integer("length", length, 0, sys.maxsize), _generator(seed)
    alpha = check_number("alpha", alpha, 0.1, 2)
    scale = check_number("dispersion", dispersion, 0, 1e12) ** (1 / alpha)
    # The method of Chambers, Mallows and Stuck.
    angle = rng.uniform(-np.pi / 2, np.pi / 2, length)
    spread = np.cos((1 - alpha) * angle) / rng.standard_exponential(length)
    body = np.sin(alpha * angle) / np.cos(angle) ** (1 / alpha)
    return scale * body * spread ** (1 / alpha - 1)


def _generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise EchoCancelError(
            f"seed must be a whole number from 0, or a NumPy Generator, not {seed!r}"
        ) from None
