"""Flags that several commands share."""

import argparse
from collections.abc import Callable
from typing import Any

from echocancel import limits
from echocancel.files.formats.headerless import ENCODINGS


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
    group.add_argument(
        "--mode",
        choices=limits.MODES,
        default="auto",
        help="line for telephone echo, room for a loudspeaker's "
        "(default: auto, which is line at 8 kHz and room above)",
    )
    group.add_argument(
        "--linear", action="store_true", help="turn the residual echo suppressor off"
    )
    group.add_argument(
        "--taps",
        type=ranged(int, limits.MIN_TAPS, limits.MAX_TAPS),
        metavar="N",
        help=f"line mode's filter length at 8 kHz (default: {limits.DEFAULT_TAPS})",
    )
    group.add_argument(
        "--tail-ms",
        type=ranged(float, limits.MIN_TAIL_MS, limits.MAX_TAIL_MS),
        metavar="MS",
        help=f"room mode's filter length (default: {limits.DEFAULT_TAIL_MS})",
    )
    group.add_argument(
        "--delay-ms",
        type=ranged(float, 0, limits.DEFAULT_MAX_DELAY_MS),
        metavar="MS",
        help="fix the echo's bulk delay (default: find and follow it)",
    )
    group.add_argument(
        "--strength",
        type=ranged(float, 0, 1),
        default=limits.DEFAULT_STRENGTH,
        metavar="S",
        help="of the suppressor: 0 spares the near-end talker most, 1 removes most "
        "echo (default: %(default)s)",
    )


def canceller_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords for `EchoCanceller`."""
    names = ("mode", "taps", "tail_ms", "delay_ms", "strength")
    return {"suppress": not args.linear} | {name: getattr(args, name) for name in names}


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
