"""`echocancel devices`: list the sound devices."""

import argparse
import json
from dataclasses import asdict
from typing import Any


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "devices",
        help="list the sound devices",
        description="List the sound devices. `echocancel live` takes a device's "
        "number, its name, or words of its name.",
    )
    parser.add_argument("--json", action="store_true", help="print the list as JSON")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from echocancel.live.devices import list_devices

    devices = list_devices()
    if args.json:
        print(json.dumps([asdict(device) for device in devices], indent=2))
        return 0
    rows: list[tuple[str, ...]] = [
        ("#", "name", "in", "out", "rate", "host API", "default")
    ]
    for device in devices:
        roles = ["mic"] * device.default_input + ["speaker"] * device.default_output
        facts = (device.index, device.name, device.inputs, device.outputs, device.rate)
        rows.append((*map(str, facts), device.host_api, ", ".join(roles)))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = zip(row, "><>>><<", widths, strict=True)
        print(
            "  ".join(f"{text:{side}{width}}" for text, side, width in cells).rstrip()
        )
    return 0
