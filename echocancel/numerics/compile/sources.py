"""The source that a module's kernels can use: its own, and all that it imports."""

import hashlib
import re
import sys
import time
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).absolute().parents[2]
_ARCHIVE = next(filter(Path.is_file, PACKAGE.parents), None)
BUNDLE = Path(sys.executable) if getattr(sys, "frozen", False) else _ARCHIVE
"""The one file that holds the package, in a frozen program or a zip archive."""
_IMPORTED_S = time.time()
# Parsing would cost a warm start ten times as much. No import here is relative.
_IMPORT = re.compile(
    r"^[ \t]*(?:from[ \t]+([\w.]+)[ \t]+)?import[ \t]+(\([^)]*\)|.*)", re.MULTILINE
)


def fingerprint(module: str) -> str | None:
    """A hash of that source. None if it is gone, or may not be what Python runs."""
    digests: dict[Path, bytes] = {}
    try:
        pending = [BUNDLE] if BUNDLE else [*_find(module)]
        while pending:
            path = pending.pop()
            if path in digests:
                continue
            stat = path.stat()
            changes_s = stat.st_mtime, stat.st_ctime
            if any(_IMPORTED_S < each <= time.time() for each in changes_s):
                return None  # edited or upgraded under this process
            digests[path], imported = _read(path, changes_s)
            pending += imported
    except OSError:
        return None
    return hashlib.sha256(b"".join(digests.values())).hexdigest() if digests else None


@cache
def _find(module: str) -> list[Path]:
    """The package's file for a dotted name, if there is one."""
    parent, _, name = module.rpartition(".")
    if parent:
        folders = [path.parent for path in _find(parent) if path.stem == "__init__"]
    else:
        folders = [PACKAGE.parent] if name == PACKAGE.name else []
    places = f"{name}/__init__.py", f"{name}.py"
    paths = (folder / place for folder in folders for place in places)
    return [path for path in paths if path.is_file()]


@cache
def _read(path: Path, _changes_s: tuple[float, float]) -> tuple[bytes, list[Path]]:
    """A file's hash, and the package's files that it imports."""
    data = path.read_bytes()
    source = data.decode(errors="replace") if path.suffix == ".py" else ""
    modules: list[str] = []
    for parent, listed in _IMPORT.findall(re.sub("#.*", "", source)):
        names = re.findall(r"[\w.]+", listed)
        modules += [parent, *(f"{parent}.{n}" for n in names)] if parent else names
    imported = [found for module in modules for found in _find(module)]
    return hashlib.sha256(data).digest(), imported
