"""The audio tracks of a container, decoded by PyAV onto the file's own timeline."""

import io
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from echocancel.errors import EchoCancelError
from echocancel.files.formats.channels import AudioTrack, Channels, list_tracks
from echocancel.files.formats.containers import caf_priming, is_whole_aac_frame
from echocancel.files.formats.parts import Part
from echocancel.numerics.arrays import Floats

_JITTER_S = 0.05  # of a live recorder's timestamps; more is a gap in the audio
_LATEST_START_S = 60  # a file that starts later is a piece of a longer stream
_LONGEST_GAP_S = 3600  # more is a damaged timestamp
_MOST_UNDECODED_S = 0.25  # a few packets, as at the place where a file is cut off
_MOST_PADDING = 4096  # frames, with which a codec fills its last packet
_SILENCE_FRAMES = 1 << 14
_SUBTYPES = {"u8": "PCM_U8", "s16": "PCM_16", "s32": "PCM_24", "flt": "FLOAT"}


class _Source(NamedTuple):
    path: Path
    part: Part
    demuxer: str
    changed_ns: int


class _Stream(NamedTuple):
    track: AudioTrack
    rate: int
    subtype: str
    origin_s: float = 0.0
    """The timestamp at which the file starts."""
    frames: int = 0
    is_cut_off: bool = False


class ContainerSound:
    """Reads like a `SoundFile` with all the tracks' channels side by side.

    Only the tracks of the `chosen` channels are decoded; the rest are silent.
    """

    endian = "FILE"

    def __init__(
        self,
        path: Path,
        part: Part,
        demuxer: str,
        chosen: Channels | None,
        stack: ExitStack,
    ) -> None:
        source = _Source(path.absolute(), part, demuxer, path.stat().st_mtime_ns)
        streams = _survey(source)
        self.tracks = [stream.track for stream in streams]
        if not chosen and len(streams) > 1:
            raise EchoCancelError(f"it has {list_tracks(self.tracks)}")
        numbers = [
            n
            for n, track in enumerate(self.tracks)
            if {*track.channels} & {*(chosen or ())}
        ] or [0]
        used = [streams[number] for number in numbers]
        if not all(stream.rate for stream in used):
            raise EchoCancelError("its audio is in a codec that PyAV cannot decode")
        if len({stream.rate for stream in used}) > 1:
            raise EchoCancelError(f"channels {chosen} differ in their sample rates")
        self.format = demuxer.upper()
        self.samplerate, self.subtype = used[0].rate, used[0].subtype
        self.channels = sum(len(track.channels) for track in self.tracks)
        self.frames = max(stream.frames for stream in used)
        self.is_cut_off = any(stream.is_cut_off for stream in used)
        self._decoders = [
            _TrackDecoder(stack.enter_context(_opened(source)), n, streams[n], demuxer)
            for n in numbers
        ]

    @property
    def gaps_s(self) -> float:
        """Of the audio so far: what the file lacked, and silence stands for."""
        return max(decoder.gap_frames for decoder in self._decoders) / self.samplerate

    def read(self, frames: int, always_2d: bool = True) -> Floats:
        with _naming_errors():
            blocks = [decoder.read(frames) for decoder in self._decoders]
        whole = np.zeros((max(map(len, blocks)), self.channels))
        for decoder, block in zip(self._decoders, blocks, strict=True):
            whole[: len(block), np.subtract(decoder.stream.track.channels, 1)] = block
        return whole


class _TrackDecoder:
    def __init__(
        self, container: Any, number: int, stream: _Stream, demuxer: str
    ) -> None:
        self.stream, self.gap_frames = stream, 0
        self._width = len(stream.track.channels)
        self._held = np.zeros((0, self._width))
        self._undecoded_s = 0.0
        # Only MP4 counts its last packet's frames exactly.
        self._pieces = self._placed(self._decoded(container, number), demuxer == "mov")

    def read(self, frames: int) -> Floats:
        pieces, held = [self._held], len(self._held)
        while held < frames and (piece := next(self._pieces, None)) is not None:
            pieces.append(piece)
            held += len(piece)
        block, self._held = np.split(np.concatenate(pieces), [frames])
        return block

    def _decoded(self, container: Any, number: int) -> Iterator[Any]:
        av, track = _import_av(), container.streams.audio[number]
        to_doubles = av.AudioResampler("dbl")
        for packet in container.demux(track):
            try:
                frames = packet.decode()
            except av.FFmpegError:
                self._undecoded_s += float((packet.duration or 0) * track.time_base)
                if self._undecoded_s > _MOST_UNDECODED_S:
                    raise EchoCancelError(
                        "it is damaged: some of its audio cannot be decoded"
                    ) from None
                continue
            for frame in frames:
                layout = frame.sample_rate, frame.layout.nb_channels
                if layout != (self.stream.rate, self._width):
                    raise EchoCancelError(
                        "its rate or its channels change on the way; convert it to "
                        "WAV or FLAC first"
                    )
                for doubles in to_doubles.resample(frame):
                    yield frame, doubles.to_ndarray().reshape(-1, self._width)

    def _placed(self, decoded: Iterator[Any], is_exact: bool) -> Iterator[Floats]:
        """Each piece at its time. A time that steps back loses no audio."""
        rate, position = self.stream.rate, 0
        for frame, samples in decoded:
            due = position
            if frame.pts is not None:
                due = round((frame.time - self.stream.origin_s) * rate)
            if not position:
                due = due if abs(due) > rate * frame.time_base else 0  # mere rounding
                samples = samples[max(-due, 0) :]  # the codec's priming
            elif due < position + _JITTER_S * rate:
                due = position
            elif due > position + _LONGEST_GAP_S * rate:
                raise EchoCancelError(
                    f"its times are damaged after {position // rate} s"
                )
            else:
                self.gap_frames += due - position
            for at in range(position, due, _SILENCE_FRAMES):
                yield np.zeros((min(due - at, _SILENCE_FRAMES), self._width))
            position = max(position, due)
            excess = position + len(samples) - self.stream.frames
            if is_exact and 0 < excess < min(len(samples), _MOST_PADDING):
                samples = samples[:-excess]
            position += len(samples)
            yield samples


@lru_cache(maxsize=8)  # a run opens each file several times
def _survey(source: _Source) -> list[_Stream]:
    """One pass over the packets, since a live recorder's header gives no length."""
    with _opened(source) as container, _naming_errors():
        if not (tracks := container.streams.audio):
            raise EchoCancelError("it holds no audio")
        origin_s = (container.start_time or 0) / 1e6
        origin_s *= origin_s > _LATEST_START_S
        firsts: dict[int, int] = {}
        lasts: dict[int, Any] = {}
        for packet in container.demux(*tracks):
            if packet.size and packet.pts is not None:
                firsts.setdefault(packet.stream.index, packet.pts)
                lasts[packet.stream.index] = packet
        if source.demuxer == "caf" and firsts.get(0) == 0:  # FFmpeg left the priming in
            with source.path.open("rb") as file:
                origin_s = float(caf_priming(file, source.part) * tracks[0].time_base)
        streams, numbers = [], count(1)
        for track in tracks:
            stream = _describe(track, numbers)
            if (last := lasts.get(track.index)) is not None:
                stop_s = float((last.pts + (last.duration or 0)) * track.time_base)
                is_short = source.demuxer == "aac" and not is_whole_aac_frame(
                    bytes(last)
                )
                stream = stream._replace(
                    origin_s=origin_s,
                    frames=round(max(stop_s - origin_s, 0) * stream.rate),
                    is_cut_off=last.is_corrupt or is_short,
                )
            streams.append(stream)
        return streams


def _describe(track: Any, numbers: Iterator[int]) -> _Stream:
    """From the header. Its channels take the next `numbers`."""
    if not (decoder := track.codec_context) or not decoder.format:
        return _Stream(AudioTrack(Channels([next(numbers)]), "unknown codec"), 0, "")
    channels = Channels(next(numbers) for _ in range(decoder.layout.nb_channels))
    title = track.metadata.get("title") or track.metadata.get("name")
    about = f"{title!r}, " * bool(title) + f"{decoder.codec.name}, {decoder.rate} Hz"
    subtype = "LOSSY"
    if decoder.codec.lossless:
        subtype = _SUBTYPES.get(decoder.format.packed.name, "DOUBLE")
    return _Stream(AudioTrack(channels, about), decoder.rate, subtype)


@contextmanager
def _opened(source: _Source) -> Iterator[Any]:
    """FFmpeg gets the bytes but no name, and may open nothing by itself."""
    av = _import_av()
    with source.path.open("rb", buffering=0) as file:
        with _naming_errors(source.part.is_cut_off):
            container = av.open(
                _PartFile(file, source.part),
                "r",
                format=source.demuxer,
                container_options={"protocol_whitelist": "none"},
                metadata_errors="replace",
            )
        with container:
            for stream in container.streams:
                # PyAV 17 cannot skip the video, and so is only slower.
                if stream.type != "audio" and hasattr(av.stream, "Discard"):
                    stream.discard = av.stream.Discard.all
            yield container


class _PartFile(io.RawIOBase):
    def __init__(self, file: BinaryIO, part: Part) -> None:
        self._file, self._start, self._size = file, part.start, part.stop - part.start
        self._at = 0

    def read(self, size: int = -1, /) -> bytes:
        if (left := self._size - self._at) <= 0:
            return b""
        self._file.seek(self._start + self._at)
        data = self._file.read(left if size < 0 else min(size, left))
        self._at += len(data)
        return data

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        self._at = max(offset + (0, self._at, self._size)[whence], 0)
        return self._at

    def seekable(self) -> bool:
        return True

    def readable(self) -> bool:
        return True


@contextmanager
def _naming_errors(lacks_index: bool = False) -> Iterator[None]:
    try:
        yield
    except _import_av().FFmpegError as error:
        if lacks_index:
            raise EchoCancelError(
                "it is cut off before its index, which a recorder writes last, so none "
                "of it can be decoded"
            ) from None
        raise EchoCancelError(f"it is damaged ({error.strerror})") from None


def _import_av() -> Any:
    try:
        import av
    except ImportError:
        raise EchoCancelError(
            'its format needs PyAV: pip install "echocancel[av]", or pip install av'
        ) from None
    return av
