"""Writes far.wav, mic.wav and out.wav, away from the callback."""

import struct
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np

from echocancel.errors import EchoCancelError
from echocancel.live.blocks import Samples

NAMES = ("far.wav", "mic.wav", "out.wav")

_WRITE_EVERY_S = 0.2
_MAX_BACKLOG_S = 30
_SAMPLE_BYTES = 4
_HEADER = struct.Struct("<4sI4s 4sIQQQI 4sIHHIIHHH 4sII 4sI")
_MAX_RIFF_BYTES = 0xFFFFFFFF


class FloatWav:
    """A float32 WAV file that is valid after every write; RF64 past 4 GiB.

    soundfile completes the header only on closing, and hides why a write failed.
    """

    def __init__(self, path: Path, rate: int, channels: int = 1) -> None:
        self._file, self._rate = path.open("wb", buffering=0), rate
        self._channels, self._frame_bytes = channels, channels * _SAMPLE_BYTES
        self.frames = 0

    def append(self, samples: Samples) -> None:
        self._write(self._end, samples.astype("<f4").tobytes())
        self.frames += len(samples)
        self._write(0, self._header())

    def close(self, frames: int) -> None:
        """Keep the first `frames`."""
        with self._file:
            self.frames = frames
            self._file.truncate(self._end)
            self._write(0, self._header())

    @property
    def _end(self) -> int:
        return _HEADER.size + self.frames * self._frame_bytes

    def _write(self, position: int, data: bytes) -> None:
        self._file.seek(position)
        while data:
            data = data[self._file.write(data) :]

    def _header(self) -> bytes:
        sizes = (self._end - 8, self.frames * self._frame_bytes, self.frames)
        is_long = sizes[0] > _MAX_RIFF_BYTES
        riff_bytes, data_bytes, frames = [_MAX_RIFF_BYTES] * 3 if is_long else sizes
        layout = self._channels, self._rate, self._rate * self._frame_bytes
        return _HEADER.pack(
            *(b"RF64" if is_long else b"RIFF", riff_bytes, b"WAVE"),
            *(b"ds64" if is_long else b"JUNK", 28, *sizes, 0),
            *(b"fmt ", 18, 3, *layout, self._frame_bytes, 32, 0),
            *(b"fact", 4, frames),
            *(b"data", data_bytes),
        )


class Recorder:
    """The three files end up equally long, with `out` moved back by the latency."""

    def __init__(
        self, folder: Path, rate: int, latency_samples: int, far_channels: int = 1
    ) -> None:
        self._folder, self._rate, self._to_skip = folder, rate, latency_samples
        self._waiting: deque[tuple[Samples, Samples, Samples]] = deque()
        self._files: list[FloatWav] = []
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for name, channels in zip(NAMES, (far_channels, 1, 1), strict=True):
                self._files.append(FloatWav(folder / name, rate, channels))
                self._files[-1].append(np.zeros(0, np.float32))
        except OSError as error:
            with suppress(OSError):
                self._close()
            is_file = isinstance(error, FileExistsError)
            cause = "it is not a folder" if is_file else error.strerror
            raise EchoCancelError(f"cannot record to {folder}: {cause}") from None

    def add(self, far: Samples, mic: Samples, out: Samples) -> None:
        """Called by the callback. The arrays must not change afterwards."""
        if len(self._waiting) * len(mic) > _MAX_BACKLOG_S * self._rate:
            raise EchoCancelError(
                f"cannot record to {self._folder}: the disk cannot keep up"
            )
        self._waiting.append((far, mic, out))

    def run(self, sleep_or_end: Callable[[float], bool]) -> None:
        try:
            try:
                while not sleep_or_end(_WRITE_EVERY_S):
                    self._write_waiting()
                self._write_waiting()
            finally:
                self._close()
        except OSError as error:
            raise EchoCancelError(
                f"cannot record to {self._folder}: {error.strerror}; "
                f"the first {self._frames / self._rate:.1f} s are saved"
            ) from None

    @property
    def _frames(self) -> int:
        return min((file.frames for file in self._files), default=0)

    def _write_waiting(self) -> None:
        if blocks := [self._waiting.popleft() for _ in range(len(self._waiting))]:
            far, mic, out = map(np.concatenate, zip(*blocks, strict=True))
            aligned = (far, mic, out[self._to_skip :])
            self._to_skip = max(0, self._to_skip - len(out))
            for file, samples in zip(self._files, aligned, strict=True):
                file.append(samples)

    def _close(self) -> None:
        with ExitStack() as closing:
            for file in self._files:
                closing.callback(file.close, self._frames)
