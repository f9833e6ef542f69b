"""The one error type, and the argument checks that raise it."""

from collections.abc import Collection
from numbers import Integral, Real


class EchoCancelError(ValueError):
    """A wrong argument, file or device. The message names the cause."""


def check_number(name: str, value: object, low: float, high: float) -> float:
    """Return `value` if it is a number from `low` to `high`."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if is_number and low <= value <= high:  # type: ignore[operator]
        return float(value)  # type: ignore[arg-type]
    raise EchoCancelError(
        f"{name} must be a number from {low:g} to {high:g}, not {value!r}"
    )


def check_integer(name: str, value: object, low: int, high: int) -> int:
    """Return `value` if it is a whole number from `low` to `high`."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if is_whole and low <= (whole := int(value)) <= high:  # type: ignore[call-overload]
        return whole
    raise EchoCancelError(
        f"{name} must be a whole number from {low} to {high}, not {value!r}"
    )


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if isinstance(value, str) and value in choices:
        return value
    listed = ", ".join(map(repr, choices))
    raise EchoCancelError(f"{name} must be one of {listed}, not {value!r}")
