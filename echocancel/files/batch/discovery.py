"""Finds the far/mic pairs in a folder and in the folders under it."""

import os
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from echocancel.files.formats import headerless

_NAME = re.compile(r"(?:(.*)_)?(far|lpb|mic)", re.IGNORECASE | re.DOTALL)
_AUDIO_SUFFIXES = headerless.SUFFIXES | {
    *(".wav", ".wave", ".w64", ".rf64", ".flac", ".ogg", ".oga", ".opus", ".mp3"),
    *(".aiff", ".aif", ".aifc", ".au", ".caf", ".sph", ".m4a", ".webm", ".amr", ".wma"),
}


@dataclass(frozen=True)
class Found:
    """The files that share a name. Paths are relative to the folder searched."""

    name: str
    far: list[Path]
    mic: list[Path]
    error: str = ""

    @property
    def out(self) -> Path:
        """The mic's name, with `out` for `mic`."""
        mic = self.mic[0]
        return mic.with_name(mic.stem[:-3] + "out" + mic.suffix)


def find_pairs(folder: Path, skip: Path) -> list[Found]:
    """All pairs, broken ones too, but for hidden files and the folder `skip`."""
    groups: dict[tuple[Path, str], list[Path]] = defaultdict(list)
    unreadable: list[OSError] = []
    seen = {skip.resolve()}
    for parent, folders, files in os.walk(
        folder, onerror=unreadable.append, followlinks=True
    ):
        if (real := Path(parent).resolve()) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        for name in sorted(files):
            path = Path(parent, name).relative_to(folder)
            is_audio = path.suffix.lower() in _AUDIO_SUFFIXES and not name.startswith(
                "."
            )
            if is_audio and (match := _NAME.fullmatch(path.stem)):
                groups[path.parent, (match[1] or "").lower()].append(path)
    found = [_to_pair(paths) for paths in groups.values()]
    for error in unreadable:
        name = Path(error.filename).relative_to(folder).as_posix()
        found.append(Found(name, [], [], f"cannot list this folder: {error.strerror}"))
    return sorted(found, key=lambda pair: pair.name)


def _to_pair(paths: list[Path]) -> Found:
    mic = [path for path in paths if path.stem.lower().endswith("mic")]
    far = [path for path in paths if path not in mic]
    first, error = (mic or far)[0], ""
    if not far or not mic:
        error = f"{first.name} has no {'far' if mic else 'mic'} file beside it"
    elif len(paths) > 2:
        names = ", ".join(path.name for path in paths)
        error = f"cannot tell which two of {names} make the pair; keep one of each side"
    return Found((first.parent / first.stem[:-4]).as_posix(), far, mic, error)
