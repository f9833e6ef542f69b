"""What a run depends on. It names the work to resume, and lies beside the weights."""

import hashlib
import json
import shlex
from argparse import Namespace
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import echocancel
from echocancel.room.suppressor import features
from training.corpus import Source

_LIBRARIES = "jax", "optax", "numpy", "scipy", "numba", "soxr", "soundfile"
_FITTING = "fit", "loss", "model"  # a change to these leaves the calls as they are


class Recipe(NamedTuple):
    command: str
    seed: int
    audio_sha256: dict[str, str]  # of each package's or folder's audio files, in order
    libraries: dict[str, str]
    features_version: int

    @property
    def calls_name(self) -> str:
        """Work is only resumed if it came from the same audio, seed and code."""
        package = Path(echocancel.__file__).parent
        folders = package / "room", package / "stages", Path(__file__).parent
        code = [path for folder in folders for path in sorted(folder.rglob("*.py"))]
        making = [path for path in code if path.stem not in _FITTING]
        return _sha256(making, f"{self.seed}{self.audio_sha256}")[:12]

    @property
    def fit_name(self) -> str:
        code = (Path(__file__).with_stem(name) for name in _FITTING)
        return _sha256(code, self.command)[:12]

    def write(self, weights: Mapping[str, Any], path: Path) -> None:
        """The weights go to `path`, and the recipe to a .json file of the same name."""
        arrays = {name: np.asarray(w, np.float16) for name, w in weights.items()}
        with (partial := path.with_suffix(".partial")).open("wb") as file:
            np.savez(file, features_version=self.features_version, **arrays)
        partial.replace(path)
        record = self._asdict() | {"weights_sha256": _sha256([path])}
        path.with_suffix(".json").write_text(json.dumps(record, indent=2) + "\n")


def of_run(args: Namespace, sources: list[Source]) -> Recipe:
    """Folders go by their last name, as their places do not matter."""
    words = ["python", "scripts/train.py", *["--samples-only"] * args.samples_only]
    for flag in ("speech", "noise"):
        if folders := getattr(args, flag):
            words += [f"--{flag}", *(folder.resolve().name for folder in folders)]
    for flag in ("calls", "updates", "seed"):
        words += [f"--{flag}", str(getattr(args, flag))]
    audio: dict[str, list[Path]] = {}
    for source in sources:
        audio.setdefault(source.name.partition("/")[0], []).extend(source.paths)
    return Recipe(
        shlex.join(words),
        args.seed,
        {name: _sha256(paths) for name, paths in audio.items()},
        {name: version(name) for name in _LIBRARIES},
        features.VERSION,
    )


def _sha256(paths: Iterable[Path], start: str = "") -> str:
    digest = hashlib.sha256(start.encode())
    for path in paths:
        digest.update(path.read_bytes())
    return digest.hexdigest()
