"""Checks for arguments that are plain sequences of numbers, not blocks of audio."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from echocancel.errors import EchoCancelError


def as_numbers(name: str, value: ArrayLike) -> NDArray[Any]:
    """Return `value` as an array, if it holds real numbers."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise EchoCancelError(f"{name} must have rows of equal length") from None
    if array.dtype.kind not in "iuf":
        raise EchoCancelError(f"{name} must hold real numbers, not {array.dtype.name}")
    return array


def as_vector(name: str, value: ArrayLike) -> NDArray[np.float64]:
    """Return a float64 copy of `value`, if it is one-dimensional and finite."""
    array = as_numbers(name, value)
    if array.ndim != 1:
        raise EchoCancelError(
            f"{name} must be one-dimensional, not of shape {array.shape}"
        )
    if not (finite := np.isfinite(array)).all():
        at = finite.argmin()
        raise EchoCancelError(f"{name} must be finite, but {name}[{at}] is {array[at]}")
    return array.astype(float)
