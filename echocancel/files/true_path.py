"""A known echo path, from an audio file, a NumPy file or a list of numbers."""

import re
from pathlib import Path

import numpy as np

from echocancel.errors import EchoCancelError
from echocancel.files.formats.channels import Channels
from echocancel.files.formats.reader import AudioReader, Track
from echocancel.files.formats.text import decode
from echocancel.measures import nmsd_db
from echocancel.numerics.arrays import Floats

_TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".dat")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A).*")  # but not a spreadsheet's error
_CELL = re.compile(r"[^\s,;\"'\[\]\x1a]+")
_EMPTY_IN_ROW = re.compile(r"(^[\[ ]*[,;]|^\t(?=\S+\t)|[,;]\s*[,;]|\t *\t)(?=.*\d)")
_EMPTY_IN_COLUMN = re.compile(r"^[,; ]*[,;][,; ]*$")
_MAX_SECONDS = 30
_MAX_TEXT_BYTES = 1 << 26


def read_true_path(path: Path, rate: int) -> Floats:
    """The taps at `rate`, from lag 0. Numbers are taken to be at that rate already."""
    suffix = path.suffix.lower()
    if suffix != ".npy" and suffix not in _TEXT_SUFFIXES:
        taps = _from_audio(path, rate)
    else:
        try:
            taps = _from_numpy(path) if suffix == ".npy" else _from_text(path)
        except EchoCancelError as error:
            raise EchoCancelError(f"cannot read {path}: {error}") from None
    if not len(taps):
        raise EchoCancelError(f"{path} holds no numbers")
    if not np.isfinite(taps).all() or not taps.any():
        raise EchoCancelError(
            f"{path} is no echo path: it must be finite, and not all zero"
        )
    return taps


def path_nmsd_db(learned: Floats, true_path: Floats, was_shifted: bool) -> float:
    """Files that were started apart share no lag 0, so their paths are lined up."""
    if was_shifted:
        size = len(learned) + len(true_path)
        cross = np.fft.rfft(learned, size) * np.fft.rfft(true_path[::-1], size)
        lag = int(np.fft.irfft(cross, size).argmax()) - (len(true_path) - 1)
        learned = np.pad(learned, (max(-lag, 0), 0))
        true_path = np.pad(true_path, (max(lag, 0), 0))
    return nmsd_db(estimate=learned, true_path=true_path)


def _from_audio(path: Path, rate: int) -> Floats:
    with AudioReader(path, channels=Channels([1])) as reader:
        if reader.frames > _MAX_SECONDS * reader.rate:
            raise EchoCancelError(
                f"{path} is no echo path: it is over {_MAX_SECONDS} s long"
            )
        # A path's taps scale with the sampling interval, where a signal's do not.
        return Track(reader, rate).read_some(_MAX_SECONDS * rate) * reader.rate / rate


def _from_numpy(path: Path) -> Floats:
    try:
        taps = np.atleast_1d(np.squeeze(np.lib.format.open_memmap(path, "r")))
    except OSError:
        raise
    except Exception:  # NumPy parses the header as Python, with all of its errors
        raise EchoCancelError(
            "it is not a NumPy array of numbers, or its header is damaged"
        ) from None
    if taps.ndim != 1 or taps.dtype.kind not in "fiu":
        raise EchoCancelError(
            f"it must be one row of real numbers, not {taps.shape} {taps.dtype}"
        )
    return np.array(taps, float)


def _from_text(path: Path) -> Floats:
    rows, lines = [], {}
    for number, line in enumerate(_decode(path).splitlines(), 1):
        line = _COMMENT.sub("", line).replace("−", "-").replace('""', "(empty)")
        if re.search(r"\d,\d", line) and re.search(r";|\d\s+[-+\d]", line):
            raise EchoCancelError(f"line {number} has decimal commas; use points")
        lines[number] = line
        if cells := _CELL.findall(line):
            rows.append((number, cells))
    if rows and rows[0][1][0][0].isalpha() and not _is_number(rows[0][1][0]):
        del rows[0]  # a heading
    for number in range(rows[0][0], rows[-1][0] + 1) if rows else ():
        empty = _EMPTY_IN_ROW if len(rows) == 1 else _EMPTY_IN_COLUMN
        if gap := empty.search(line := lines[number]):
            raise EchoCancelError(
                f"line {number} has an empty cell in column "
                f"{len(_CELL.findall(line[: gap.start()])) + 1}; write 0 there, or "
                "delete it"
            )
    for number, cells in rows:
        if wrong := [cell for cell in cells if not _is_number(cell)]:
            raise EchoCancelError(
                f"line {number} has {wrong[0][:20]!r}, which is no number"
            )
        if len(cells) > 1 and len(rows) > 1:
            raise EchoCancelError(
                f"line {number} has {len(cells)} values; give the taps as one column "
                "or one row, with a point for decimals"
            )
    return np.array([float(cell) for _, cells in rows for cell in cells])


def _is_number(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True


def _decode(path: Path) -> str:
    if path.stat().st_size > _MAX_TEXT_BYTES:
        raise EchoCancelError("it is too large for an echo path")
    return decode(path.read_bytes())
