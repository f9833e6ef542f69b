"""Flags that several commands share."""

import argparse
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

from echocancel import limits
from echocancel.files.formats.headerless import ENCODINGS
from echocancel.options import Choice, Options, Switch


def ranged(kind: type[int | float], low: float, high: float) -> Callable[[str], float]:
    """An argparse type for numbers from `low` to `high`."""

    def parse(text: str) -> float:
        try:
            if low <= (value := kind(text)) <= high:
                return value
        except ValueError:
            pass
        noun = "whole number" if kind is int else "number"
        raise argparse.ArgumentTypeError(
            f"must be a {noun} from {low:g} to {high:g}, not {text!r}"
        )

    return parse


def add_canceller_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("canceller")
    for option in fields(Options):
        allowed, does = option.metadata["allowed"], option.metadata["does"]
        flag = f"--{option.name.replace('_', '-')}"
        add = partial(group.add_argument, dest=option.name, default=option.default)
        if option.name == "suppress":
            add("--linear", action="store_false", help=f"turn {does} off")
        elif isinstance(allowed, Switch):
            add(flag, action="store_true", help=does)
        else:
            does += "" if option.default is None else " (default: %(default)s)"
            if isinstance(allowed, Choice):
                add(flag, choices=allowed.choices, help=does)
            else:
                unit = "MS" if flag.endswith("-ms") else "N"
                add(flag, type=ranged(*allowed), metavar=unit, help=does)


def canceller_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords for `EchoCanceller`."""
    return Options.among(vars(args)).keywords


def add_raw_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("files without a header")
    group.add_argument(
        "--raw-rate",
        type=ranged(int, limits.MIN_RATE_HZ, limits.MAX_RATE_HZ),
        metavar="HZ",
        help="their sample rate",
    )
    group.add_argument(
        "--raw-encoding", choices=ENCODINGS, metavar="NAME", help=", ".join(ENCODINGS)
    )
    group.add_argument(
        "--raw-channels",
        type=ranged(int, 1, limits.MAX_CHANNELS),
        metavar="N",
        help="their interleaved channels (default: 1)",
    )
