"""A batch's table of results, which also tells a rerun what is finished."""

import codecs
import csv
import io
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import astuple, dataclass, fields
from pathlib import Path
from typing import Any, Literal

from echocancel.errors import EchoCancelError
from echocancel.files.writer import whole_file

# A spreadsheet runs a cell that starts so, and may start cells after ";" or a tab.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"']*[=+\-@\uff1d\uff0b\uff0d\uff20])")
_ESCAPE = re.compile(r"(^|[;\t\r\n])'(?=[\s\"']*[=+\-@\uff1d\uff0b\uff0d\uff20])")


@dataclass(frozen=True)
class PairResult:
    """One row of `summary.csv`. The figures are those of `process --json`."""

    name: str
    status: Literal["done", "skipped", "failed"]
    erle_db: float | None = None
    median_erle_db: float | None = None
    delay_ms: float | None = None
    offset_s: float | None = None
    seconds: float | None = None
    mode: str = ""
    message: str = ""
    """The error, or the warnings."""
    far: str = ""
    mic: str = ""
    out: str = ""
    fingerprint: str = ""
    """Changes with the settings, and with the inputs' names, sizes and times."""


_COLUMNS = [field.name for field in fields(PairResult)]
_NUMERIC = {field.name for field in fields(PairResult) if field.default is None}


def read_results(path: Path) -> list[PairResult]:
    """The rows that can be understood; a pair without one is simply done again."""
    if not path.exists():
        return []
    results = []
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        rows = csv.DictReader(file)
        try:
            if "fingerprint" not in ",".join(rows.fieldnames or ["fingerprint"]):
                raise EchoCancelError(
                    f"{path} is not from a batch; move it, or choose another folder"
                )
            for row in rows:
                with suppress(KeyError, TypeError, ValueError):
                    results.append(
                        PairResult(
                            **{name: _parse(name, row[name]) for name in _COLUMNS}
                        )
                    )
        except csv.Error:
            pass
    return results


def write_results(path: Path, results: Iterable[PairResult]) -> None:
    with whole_file(path) as draft:
        # Without the mark, Excel reads accents in the local code page.
        draft.write_bytes(codecs.BOM_UTF8 + _lines([_COLUMNS, *map(astuple, results)]))


def append_result(path: Path, result: PairResult) -> None:
    with path.open("ab") as file:
        file.write(_lines([astuple(result)]))


def _lines(rows: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(
        [_FORMULA.sub(r"\1'", cell) if isinstance(cell, str) else cell for cell in row]
        for row in rows
    )
    return text.getvalue().encode(errors="backslashreplace")


def _parse(column: str, cell: str) -> Any:
    if column in _NUMERIC:
        return float(cell) if cell != "" else None
    return _ESCAPE.sub(r"\1", cell)
