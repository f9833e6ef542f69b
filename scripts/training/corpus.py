"""The audio that calls are made of, from Debian's packages and folders, at 16 kHz."""

import re
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import soxr

from echocancel import EchoCancelError
from echocancel.evaluation import samples
from echocancel.numerics.arrays import Singles

RATE = 16_000
_VOICE_PACKAGES = {
    "asterisk-core-sounds-it-g722": ".g722",
    "asterisk-core-sounds-ru-g722": ".g722",
    "festvox-ru": ".wav",
}
_SOUND_PACKAGE = "sonic-pi-samples"
PACKAGES = *_VOICE_PACKAGES, _SOUND_PACKAGE, "ffmpeg"
_MOST_S = 1800  # of one source
# The last is the project's own near-end sample, which its tests and benchmarks use.
_NOT_FOR_TRAINING = re.compile("beep|tone|monkeys|silence|demo-congrats")
# By a file's name. Neither is noise: whoever is there wants the far end to hear them.
_MUSIC = re.compile("^(loop|guit|ambi|bass)_")
_ALARMS = re.compile("alarm|siren|horn|crying|beep|blip|phone")
_SUFFIXES = (".wav", ".flac", ".ogg", ".opus", ".mp3")


class Corpus(NamedTuple):
    voices: list[Singles]
    music: list[Singles]
    sounds: list[Singles]  # knocks, drums and other short ones
    alarms: list[Singles]
    noises: list[Singles]  # recorded; many calls make up their own


class Source(NamedTuple):
    """One voice or sound."""

    name: str
    kind: str  # a field of Corpus
    paths: list[Path]


def packaged() -> Iterator[Source]:
    for package, suffix in _VOICE_PACKAGES.items():
        paths = _files(package, suffix)
        spoken = [path for path in paths if not _NOT_FOR_TRAINING.search(str(path))]
        yield Source(package, "voices", spoken)
    for path in _files(_SOUND_PACKAGE, ".flac"):
        kind = "music" if _MUSIC.search(path.name) else _kind(path, "sounds")
        yield Source(f"{_SOUND_PACKAGE}/{path.name}", kind, [path])


def in_folder(folder: Path, kind: str) -> list[Source]:
    """Each file in `folder` is one voice or noise, and so is each folder below it."""
    homes: dict[Path, list[Path]] = {}
    for path in sorted(folder.rglob("*")):
        if path.suffix.lower() in _SUFFIXES:
            home = path if path.parent == folder else path.parent
            homes.setdefault(home, []).append(path)
    if not homes:
        raise EchoCancelError(f"{folder} holds no {', '.join(_SUFFIXES)} files")
    return [
        Source(home.relative_to(folder.parent).as_posix(), _kind(home, kind), paths)
        for home, paths in homes.items()
    ]


def load(sources: list[Source]) -> tuple[Corpus, Corpus]:
    """Seven in eight of each kind for training, and the rest for validation.

    The project's own samples stand in for a kind that either side lacks. They are
    enough to try the pipeline, and too few to train on.
    """
    far, near = samples.far_speech(RATE), samples.near_speech(RATE)
    spares = Corpus([far, near], [far], samples.knocks(RATE), [], [])
    known, held_out = [], []
    for kind, spare in spares._asdict().items():
        clips = [_joined(source) for source in sources if source.kind == kind]
        spare = [clip.astype(np.float32) for clip in spare]
        known.append([clip for i, clip in enumerate(clips) if i % 8 < 7] or spare)
        held_out.append(clips[7::8] or spare)
    return Corpus(*known), Corpus(*held_out)


def _kind(path: Path, usual: str) -> str:
    return "alarms" if usual != "voices" and _ALARMS.search(path.name) else usual


def _files(package: str, suffix: str) -> list[Path]:
    listing = _run("dpkg", "-L", package).decode().splitlines()
    return [Path(name) for name in sorted(listing) if name.endswith(suffix)]


def _run(*command: str, given: bytes = b"") -> bytes:
    try:
        return subprocess.run(
            command, input=given, capture_output=True, check=True
        ).stdout
    except (OSError, subprocess.CalledProcessError):
        raise EchoCancelError(
            f"`{' '.join(command[:3])}` failed; training needs Debian or Ubuntu with "
            f"`apt install {' '.join(PACKAGES)}`"
        ) from None


def _read(path: Path) -> Singles:
    try:
        sound, rate = soundfile.read(path, dtype="float32", always_2d=True)
    except soundfile.SoundFileError as error:
        raise EchoCancelError(f"cannot read {path}: {error}") from None
    return soxr.resample(np.nan_to_num(sound[:, 0]), rate, RATE)


def _joined(source: Source) -> Singles:
    if source.paths[0].suffix == ".g722":
        coded = b"".join(map(Path.read_bytes, source.paths))
        pcm = _run("ffmpeg", "-f", "g722", "-i", "-", "-f", "f32le", "-", given=coded)
        return np.frombuffer(pcm, np.float32)
    clips, samples_left = [], _MOST_S * RATE
    for path in source.paths:
        clip = _read(path)
        clips.append(clip / (clip.std() + 1e-9) if len(clip) else clip)
        if (samples_left := samples_left - len(clip)) <= 0:
            break
    if not (joined := np.concatenate(clips)).any():
        raise EchoCancelError(f"the audio in {source.name} is silent")
    return joined
