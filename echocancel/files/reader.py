"""Audio files in any common encoding, read in blocks as float64."""

import os
import shutil
import stat
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np
import soundfile

from echocancel import limits
from echocancel.errors import EchoCancelError
from echocancel.files import headerless, mp3, wav
from echocancel.files.headerless import RawFormat
from echocancel.numerics.arrays import Floats

StrPath = str | os.PathLike[str]

_BLOCK_FRAMES = 1 << 14
_UNKNOWN_FRAMES = 1 << 62
_MAGIC = (
    *(b"RIFF", b"RIFX", b"RF64", b"riff", b"FORM", b".snd", b"caff", b"NIST"),
    *(b"fLaC", b"OggS", b"ID3"),
)
_FOREIGN_MAGIC = {
    (4, b"ftyp"): "an MP4 or M4A file",
    (0, b"\x1a\x45\xdf\xa3"): "a WebM or Matroska file",
    (0, b"\x30\x26\xb2\x75"): "a Windows Media file",
    (0, b"#!AMR"): "an AMR file",
    (8, b"AVI "): "an AVI file",
}
_RAW_HINT = "give --raw-rate and --raw-encoding"


class _Sequential(soundfile.SoundFile):
    def seekable(self) -> bool:
        # soundfile would seek after every read, which garbles MP3 and fails in a FLAC
        # file of unknown length.
        return False


class AudioReader:
    """One file, from start to end. `raw` describes it if it has no header.

    `channel` picks one channel, counted from 1. `frames` is the header's word, which
    a lossy format may miss slightly.
    """

    def __init__(
        self, path: StrPath, raw: RawFormat | None = None, channel: int | None = None
    ) -> None:
        self.path = Path(path)
        self.is_cut_off = False
        self._position = 0
        self._columns = slice(channel - 1, channel) if channel else slice(None)
        self._resources = ExitStack()
        with self._resources:
            self._sound = self._open(raw)
            self.rate: int = self._sound.samplerate
            self.channels: int = self._sound.channels
            self.frames: int = self._sound.frames
            self.format: str = self._sound.format
            self.subtype: str = self._sound.subtype
            self.endian: str = self._sound.endian
            if channel:
                if channel > self.channels:
                    raise self._error(
                        f"it has no channel {channel}, only {self.channels}"
                    )
                self.channels = 1
            self._check_limits()
            if self.frames > _UNKNOWN_FRAMES:
                while len(AudioReader.read(self, _BLOCK_FRAMES)):
                    pass
                self.frames, self._position = self._position, 0
                self._sound = self._open(raw)
            if not self.frames:
                raise self._error("it holds no audio")
            self._resources = self._resources.pop_all()

    def read(self, frames: int) -> Floats:
        """The next (frames, channels) samples; fewer at the end of the file."""
        try:
            block = self._sound.read(frames, always_2d=True)
        except soundfile.LibsndfileError as error:
            raise self._error(
                f"it is damaged or cut off after {self._position / self.rate:.1f} s "
                f"({describe(error)})"
            ) from None
        self._position += len(block)
        if (
            len(block) < frames
            and self._position + self.rate < self.frames < _UNKNOWN_FRAMES
        ):
            self.is_cut_off = True
        return block[:, self._columns]

    def close(self) -> None:
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _error(self, cause: object) -> EchoCancelError:
        return EchoCancelError(f"cannot read {self.path}: {cause}")

    def _check_limits(self) -> None:
        if not limits.MIN_RATE_HZ <= self.rate <= limits.MAX_RATE_HZ:
            raise self._error(
                f"its rate of {self.rate} Hz is outside "
                f"{limits.MIN_RATE_HZ} to {limits.MAX_RATE_HZ} Hz"
            )
        if self.channels > limits.MAX_CHANNELS:
            raise self._error(
                f"it has {self.channels} channels; the limit is {limits.MAX_CHANNELS}"
            )

    def _open(self, raw: RawFormat | None) -> Any:
        try:
            mode = self.path.stat().st_mode
            if not stat.S_ISREG(mode):
                kind = "a folder" if stat.S_ISDIR(mode) else "a pipe or a device"
                raise EchoCancelError(f"it is {kind}, not a file")
            return self._choose_decoder(
                self._resources.enter_context(self.path.open("rb")), raw
            )
        except OSError as error:
            raise self._error(error.strerror or error) from None
        except EchoCancelError as error:
            raise self._error(error) from None

    def _choose_decoder(self, file: BinaryIO, raw: RawFormat | None) -> Any:
        head, suffix = file.read(12), self.path.suffix.lower()
        if not head:
            raise EchoCancelError("it is empty")
        for (at, magic), kind in _FOREIGN_MAGIC.items():
            if head.startswith(magic, at):
                raise EchoCancelError(f"it is {kind}; convert it to WAV or FLAC first")
        # Bare samples can pass for an MP3 frame, so libsndfile must not guess.
        has_header = head.startswith(_MAGIC) or suffix == ".mp3"
        if not has_header and raw:
            subtype, endian = headerless.ENCODINGS[raw.encoding]
            return self._libsndfile(
                self.path, raw.rate, raw.channels, subtype, endian, "RAW"
            )
        if not has_header and suffix in headerless.SUFFIXES:
            raise EchoCancelError(f"it has no header; {_RAW_HINT}")
        source, runs_on = self.path, False
        if layout := wav.read_layout(file):
            self.is_cut_off = layout.is_cut_off
            runs_on = layout.size_bytes > layout.stated_bytes
            if layout.is_plain and (runs_on or layout.is_padded):
                return wav.PlainSamples(file, layout)
        if runs_on or suffix == ".raw":  # soundfile trusts that name over the header
            source = self._copy(file)
            if layout and runs_on:
                wav.write_true_size(source, layout)
        try:
            sound = self._libsndfile(source)
            is_mp3 = (sound.format, sound.subtype) == ("MP3", "MPEG_LAYER_III")
            if is_mp3 and (mend := mp3.missing_tag(file, sound.samplerate)):
                return self._libsndfile(self._copy(file, *mend))
            return sound
        except soundfile.LibsndfileError as error:
            if layout and layout.is_plain:
                return wav.PlainSamples(file, layout)
            if has_header:
                raise EchoCancelError(f"it is damaged ({describe(error)})") from None
            raise EchoCancelError(
                f"it is no known kind of audio; if it is headerless, {_RAW_HINT}"
            ) from None

    def _copy(self, file: BinaryIO, start: int = 0, prefix: bytes = b"") -> Path:
        folder = self._resources.enter_context(tempfile.TemporaryDirectory())
        file.seek(start)
        with (path := Path(folder, "copy")).open("wb") as copy:
            copy.write(prefix)
            shutil.copyfileobj(file, copy)
        return path

    def _libsndfile(self, path: Path, *layout: object) -> Any:
        sound = _Sequential(native_name(path), "r", *layout)
        return self._resources.enter_context(sound)


def native_name(path: Path) -> str | bytes:
    """A name that soundfile can open, even if it is not valid UTF-8, or is `-`."""
    return str(path.absolute()) if os.name == "nt" else os.fsencode(path.absolute())


def describe(error: soundfile.LibsndfileError) -> str:
    return str(error.error_string).removeprefix("Error : ").rstrip(".")


class Track:
    """A file as an endless signal at any rate: silence follows its end.

    It starts `lead_frames` late, or that many frames into the file if negative. It is
    mixed down, but `keep_stereo` leaves two channels as (frames, 2).
    """

    def __init__(
        self,
        reader: AudioReader,
        rate: int,
        lead_frames: int = 0,
        *,
        keep_stereo: bool = False,
    ) -> None:
        self._reader = reader
        self.channels = 2 if keep_stereo and reader.channels == 2 else 1
        self._ready = np.zeros((max(lead_frames, 0), 2)[: self.channels])
        self._to_skip = max(-lead_frames, 0)
        self._is_read = False
        self._resampler = None
        if rate != reader.rate:
            import soxr

            self._resampler = soxr.ResampleStream(
                reader.rate, rate, self.channels, "float64"
            )

    @property
    def ended(self) -> bool:
        return self._is_read and not len(self._ready)

    def read(self, frames: int) -> Floats:
        """Exactly `frames` frames."""
        return padded(self.read_some(frames), frames)

    def read_some(self, frames: int) -> Floats:
        """As `read`, but stops at the end of the file."""
        pieces, count = [self._ready], len(self._ready)
        while count < frames and not self._is_read:
            piece = self._decode()
            pieces.append(piece[self._to_skip :])
            self._to_skip = max(self._to_skip - len(piece), 0)
            count += len(pieces[-1])
        ready = np.concatenate(pieces) if len(pieces) > 1 else self._ready
        block, self._ready = ready[:frames], ready[frames:]
        return block

    def _decode(self) -> Floats:
        block = self._reader.read(_BLOCK_FRAMES)
        self._is_read = len(block) < _BLOCK_FRAMES
        if self.channels == 1:
            with np.errstate(invalid="ignore", over="ignore"):
                block = block.mean(axis=1)
        if self._resampler is None:
            return block
        # One NaN would spread over the resampler's whole window.
        block = np.where(np.isfinite(block), block, 0.0)
        return self._resampler.resample_chunk(block, last=self._is_read)


def padded(block: Floats, frames: int) -> Floats:
    if len(block) == frames:
        return block
    return np.concatenate([block, np.zeros((frames - len(block), *block.shape[1:]))])


def read_mono(path: StrPath, rate: int | None = None) -> tuple[Floats, int]:
    """A whole file, mixed down, and its rate, which is `rate` if that is given."""
    with AudioReader(path) as reader:
        rate = rate or reader.rate
        return Track(reader, rate).read_some(_UNKNOWN_FRAMES), rate
