"""Run G.168-style tests on line mode; exit 1 if a confirmed limit is missed.

Each row shows the case that came closest to its limit, or went furthest past it.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from itertools import product, starmap

from g168_line import CODINGS, MODELS, Case
from g168_procedures import TESTS, Reading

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
    args = parser.parse_args(argv)
    grid = product(args.paths, args.levels, args.losses, args.codings)
    cases = list(starmap(Case, grid))

    print(_ROW.format("test", "measure", "value", "limit ", "", "verdict", "case"))
    misses = 0
    for test in args.tests:
        for results in measure(test, cases):
            for row in [[result] for result in results] if args.each else [results]:
                print(describe(test, row), flush=True)
            misses += sum(not r.met and r.source != "unconfirmed" for _, r in results)
    print(f"\n{_LEGEND}\n{len(cases)} cases, {misses} readings past a confirmed limit")
    return int(misses > 0)


if __name__ == "__main__":
    raise SystemExit(main())
