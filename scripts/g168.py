"""Run G.168-style tests on line mode; exit 1 if a confirmed limit is missed.

Each row shows the case that came closest to its limit, or went furthest past it.
"""

import argparse
import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import product, starmap
from pathlib import Path

from telephony.line import CODINGS, MODELS, Case
from telephony.procedures import TESTS, Reading

_ROW = "{:9}{:45}{:>8}{:>9}  {:8}{:14}{}"
_MARKS = {"stated": " ", "unconfirmed": "?", "own": "*"}
_LEGEND = (
    "? an unconfirmed limit, which does not affect the exit status\n"
    "* this project's own limit"
)
Results = list[tuple[Case, Reading]]


def measure(test: str, cases: list[Case]) -> Iterator[Results]:
    """For each thing that the test measures, its readings in all the cases."""
    rows: dict[str, Results] = defaultdict(list)
    for case in cases:
        for reading in TESTS[test](case):
            rows[reading.what].append((case, reading))
    yield from rows.values()


def describe(test: str, results: Results) -> str:
    case, worst = max(
        results, key=lambda r: (not r[1].met, r[1].value - (r[1].limit or 0))
    )
    misses = sum(not reading.met for _, reading in results)
    verdict = f"MISS {misses}/{len(results)}" if misses else "met"
    if worst.limit is None:
        limit, verdict = "", "reported"
    else:
        limit = f"{worst.limit:.1f}{_MARKS[worst.source]}"
    value = f"{worst.value:.1f}"
    return _ROW.format(test, worst.what, value, limit, worst.unit, verdict, case)


def update_page(page: Path, table: list[str]) -> None:
    """Replace the page's text block with the table."""
    block = "\n".join(["```text", *table, "```"])
    text = page.read_text(encoding="utf-8")
    page.write_text(re.sub("(?s)```text.*?```", block, text), encoding="utf-8")


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, kind, default, choices, text in (
        ("--tests", str, TESTS, TESTS, "which tests to run"),
        ("--paths", int, MODELS, MODELS, "Annex D echo paths"),
        ("--levels", float, (-30, 0), None, "far-end levels in dBm0"),
        ("--losses", float, (6, 30), None, "echo return losses in dB"),
        ("--codings", str, CODINGS, CODINGS, "the line's coding"),
    ):
        text += f" (default: {' '.join(map(str, default))})"
        parser.add_argument(
            flag, nargs="+", type=kind, default=default, choices=choices, help=text
        )
    parser.add_argument("--each", action="store_true", help="print every reading")
    parser.add_argument("--page", type=Path, help="put the table in this docs page")
    args = parser.parse_args(argv)
    if args.page and not args.page.is_file():
        parser.error(f"--page: there is no file {args.page}")
    grid = product(args.paths, args.levels, args.losses, args.codings)
    cases = list(starmap(Case, grid))

    table = [_ROW.format("test", "measure", "value", "limit ", "", "verdict", "case")]
    print(table[0])
    misses = 0
    for test in args.tests:
        for results in measure(test, cases):
            for row in [[result] for result in results] if args.each else [results]:
                table.append(describe(test, row))
                print(table[-1], flush=True)
            misses += sum(not r.met and r.source != "unconfirmed" for _, r in results)
    print(f"\n{_LEGEND}\n{len(cases)} cases, {misses} readings past a confirmed limit")
    if args.page:
        update_page(args.page, table)
    return int(misses > 0)


if __name__ == "__main__":
    raise SystemExit(main())
