"""The audio that calls are made of, from Debian's packages and folders, at 16 kHz."""

import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import soxr

from echocancel import EchoCancelError
from echocancel.evaluation import samples
from echocancel.numerics.arrays import Singles

RATE = 16_000
PACKAGES = (
    *("asterisk-core-sounds-it-g722", "asterisk-core-sounds-ru-g722", "festvox-ru"),
    *("flite", "sonic-pi-samples", "pocketsphinx-testdata", "ffmpeg"),
)
_MOST_S = 900  # of one voice
# The last is the project's own near-end sample, which its tests and benchmarks use.
_NOT_FOR_TRAINING = re.compile("beep|tone|monkeys|silence|demo-congrats")
_TEXT = Path("/usr/share/common-licenses/CC0-1.0")  # any English will do
_MUSIC = ("loop", "guit", "ambi", "bass")
_SUFFIXES = (".wav", ".flac", ".ogg", ".opus", ".mp3")


class Corpus(NamedTuple):
    voices: list[Singles]
    music: list[Singles]
    sounds: list[Singles]  # knocks, drums and other short ones
    rooms: list[Singles]  # measured; most calls make up their own
    noises: list[Singles]  # recorded; the same goes for these


def packaged(cache: Path) -> tuple[Corpus, Corpus]:
    """The training and the validation corpus, which share no voice and no room."""
    makers = {
        "it": lambda: _prompts("it"),
        "ru": lambda: _prompts("ru"),
        "nsh": lambda: _joined(_files("festvox-ru", ".wav")),
        "sphinx": lambda: _joined(_files("pocketsphinx-testdata", ".wav")),
    } | {v: lambda v=v: _synthesised(v) for v in ("kal16", "awb", "slt", "rms")}
    cache.mkdir(parents=True, exist_ok=True)
    for name, make in makers.items():
        if not (path := cache / f"{name}.npy").exists():
            np.save(cache / "partial.npy", make())
            (cache / "partial.npy").replace(path)
    voice = {name: np.load(cache / f"{name}.npy") for name in makers}
    clips = {path: _read(path) for path in _files("sonic-pi-samples", ".flac")}
    music = [clip for path, clip in clips.items() if path.name.startswith(_MUSIC)]
    sounds = [c for path, c in clips.items() if not path.name.startswith(_MUSIC)]
    voices = [voice[name] for name in ("it", "ru", "nsh", "kal16", "awb", "slt")]
    rooms = [samples.room_response(RATE).astype(np.float32)]
    (music, other_music), (sounds, other_sounds) = split(music), split(sounds)
    return (
        Corpus(voices, music, sounds, [], []),
        Corpus([voice["sphinx"], voice["rms"]], other_music, other_sounds, rooms, []),
    )


def bundled() -> Corpus:
    """The project's own samples: enough to try the pipeline, too few to train on."""
    far, near = (
        speech(RATE).astype(np.float32)
        for speech in (samples.far_speech, samples.near_speech)
    )
    knocks = [knock.astype(np.float32) for knock in samples.knocks(RATE)]
    return Corpus([far, near], [far], knocks, [], [])


def split(clips: list[Singles]) -> tuple[list[Singles], list[Singles]]:
    """Seven in eight for training, and the rest for validation."""
    return [clip for index, clip in enumerate(clips) if index % 8 < 7], clips[7::8]


def own_sources(folder: Path) -> list[Singles]:
    """Each file in `folder` is one voice or noise, and so is each folder below it."""
    sources: dict[Path, list[Path]] = {}
    for path in sorted(folder.rglob("*")):
        if path.suffix.lower() in _SUFFIXES:
            home = path if path.parent == folder else path.parent
            sources.setdefault(home, []).append(path)
    if not sources:
        raise EchoCancelError(f"{folder} holds no {', '.join(_SUFFIXES)} files")
    clips = [_joined(paths) for paths in sources.values()]
    for home, clip in zip(sources, clips, strict=True):
        if not clip.any():
            raise EchoCancelError(f"the audio in {home} is silent")
    return clips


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


def _joined(paths: list[Path]) -> Singles:
    clips, samples_left = [], _MOST_S * RATE
    for path in paths:
        clip = _read(path)
        clips.append(clip / (clip.std() + 1e-9) if len(clip) else clip)
        if (samples_left := samples_left - len(clip)) <= 0:
            break
    return np.concatenate(clips)


def _prompts(language: str) -> Singles:
    paths = _files(f"asterisk-core-sounds-{language}-g722", ".g722")
    coded = b"".join(
        p.read_bytes() for p in paths if not _NOT_FOR_TRAINING.search(str(p))
    )
    pcm = _run("ffmpeg", "-f", "g722", "-i", "-", "-f", "f32le", "-", given=coded)
    return np.frombuffer(pcm, np.float32)


def _synthesised(voice: str) -> Singles:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "speech.wav"
        _run("flite", "-voice", voice, "-t", _TEXT.read_text()[:3000], "-o", str(path))
        return _read(path)
