"""The canceller's options: each one's name, range and default, for every way in."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self

from echocancel import limits
from echocancel.errors import EchoCancelError, check_choice, check_integer, check_number

_DRIFT_MS = 500  # over an hour of two clocks that are 100 ppm apart


class Range(NamedTuple):
    kind: type[int | float]
    low: int
    high: int

    def check(self, name: str, value: object) -> float:
        check = check_integer if self.kind is int else check_number
        return check(name, value, self.low, self.high)


class Choice(NamedTuple):
    choices: tuple[str, ...]

    def check(self, name: str, value: object) -> str:
        return check_choice(name, value, self.choices)


class Switch:
    def check(self, name: str, value: object) -> bool:
        if type(value).__name__ in ("bool", "bool_"):  # NumPy's too, but unimported
            return bool(value)
        raise EchoCancelError(f"{name} must be True or False, not {value!r}")


def _option(default: object, allowed: Range | Choice | Switch, does: str) -> Any:
    return field(default=default, metadata={"allowed": allowed, "does": does})


@dataclass(frozen=True, kw_only=True)
class Options:
    """Checked as far as can be without a rate. Equal settings compare equal."""

    mode: str = _option(
        "auto",
        Choice(limits.MODES),
        "line for telephone echo, room for a loudspeaker's; auto is line at 8 kHz and "
        "room above",
    )
    suppress: bool = _option(True, Switch(), "the residual echo suppressor")
    taps: int | None = _option(
        None,
        Range(int, limits.MIN_TAPS, limits.MAX_TAPS),
        f"line mode's filter length at 8 kHz (default: {limits.DEFAULT_TAPS})",
    )
    tail_ms: float | None = _option(
        None,
        Range(float, limits.MIN_TAIL_MS, limits.MAX_TAIL_MS),
        f"room mode's filter length (default: {limits.DEFAULT_TAIL_MS})",
    )
    delay_ms: float | None = _option(
        None,
        Range(float, 0, limits.MAX_DELAY_MS),
        "fix the echo's bulk delay (default: find and follow it)",
    )
    max_delay_ms: float = _option(
        limits.DEFAULT_MAX_DELAY_MS,
        Range(float, 0, limits.MAX_DELAY_MS),
        f"the latest echo to look for; up to {limits.MAX_DELAY_MS} for a network "
        "speaker or a television",
    )
    strength: float = _option(
        limits.DEFAULT_STRENGTH,
        Range(float, 0, 1),
        "of the suppressor: 0 spares the near-end talker most, 1 removes most echo",
    )
    denoise: bool = _option(
        False, Switch(), "remove the near end's noise too; this takes room mode"
    )

    def __post_init__(self) -> None:
        for option in fields(self):
            name, value = option.name, getattr(self, option.name)
            if value is not None or option.default is not None:
                checked = option.metadata["allowed"].check(name, value)
                object.__setattr__(self, name, checked)
        if self.denoise and not self.suppress:
            raise EchoCancelError(
                "denoise is the suppressor's work, so it cannot go with "
                "suppress=False (--linear)"
            )
        if self.denoise and self.mode == "line":
            raise EchoCancelError("denoise is for room mode, not for line mode")
        self.mode_at(self.fitting_rate)

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> Self:
        """From a caller's `**options`, which may hold a wrong name."""
        for name in keywords:
            if name not in NAMES:
                raise EchoCancelError(
                    f"{name} is not an option here; those are {', '.join(NAMES)}"
                )
        return cls(**keywords)

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> Self:
        """From a function's arguments or the flags, which hold them all, and more."""
        return cls(**{name: values[name] for name in NAMES})

    @property
    def keywords(self) -> dict[str, Any]:
        """Those that differ from their defaults, as `EchoCanceller` takes them."""
        values = vars(self).items()
        return {name: it for name, it in values if it != getattr(DEFAULTS, name)}

    @property
    def latest_echo_ms(self) -> float:
        """How far an echo is followed: past a later `delay_ms` too, as it drifts."""
        if self.delay_ms is None or self.delay_ms <= self.max_delay_ms:
            return self.max_delay_ms
        return min(self.delay_ms + _DRIFT_MS, limits.MAX_DELAY_MS)

    @property
    def fitting_rate(self) -> int:
        """A rate at which they are valid, for use before the real one is known."""
        return limits.LINE_RATE_HZ * (2 if self.taps is None else 1)

    def mode_at(self, rate: int) -> str:
        """The mode in use at `rate`, "line" or "room", which the options must suit."""
        mode = self.mode
        if mode == "auto":
            is_line = rate == limits.LINE_RATE_HZ and not self.denoise
            mode = "line" if is_line else "room"
        if mode == "room" and self.taps is not None:
            raise EchoCancelError(
                "taps is for line mode; in room mode set tail_ms instead"
            )
        if mode == "line" and self.tail_ms is not None:
            raise EchoCancelError(
                "tail_ms is for room mode; in line mode set taps instead"
            )
        return mode


NAMES = tuple(option.name for option in fields(Options))
DEFAULTS = Options()


def check_rate(name: str, rate: object) -> int:
    return check_integer(name, rate, limits.MIN_RATE_HZ, limits.MAX_RATE_HZ)


def late_echo_advice(options: Options, name: str = "--max-delay-ms") -> str:
    """A sentence to end a message that no echo was found, with its leading space."""
    if options.latest_echo_ms >= limits.MAX_DELAY_MS:
        return ""
    return (
        f" If the echo comes more than {options.latest_echo_ms:g} ms late, as a "
        f"network speaker's does, raise {name} (up to {limits.MAX_DELAY_MS})."
    )


def long_echo_advice(mode: str) -> str:
    """What to tell a user of the command line when `Stats.long_echo` is set."""
    remedy = (
        f"raise --tail-ms (up to {limits.MAX_TAIL_MS})"
        if mode == "room"
        else f"use --mode room for a loudspeaker, or up to {limits.MAX_TAPS} --taps"
    )
    return f"the echo is longer than {mode} mode's filter; {remedy}"
