"""Mono audio as bytes, to and from int16 arrays."""

import io
from functools import cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from echocancel.audio_blocks.arrays import Audio, check_audio
from echocancel.errors import EchoCancelError, check_choice
from echocancel.limits import LINE_RATE_HZ

Bytes = bytes | bytearray | memoryview
Block = Bytes | ArrayLike

_G711_SUBTYPES = {"mulaw": "ULAW", "alaw": "ALAW"}


def is_bytes(block: object) -> bool:
    """A memoryview of wider items is an array, of the type that it states."""
    if isinstance(block, memoryview):
        return block.itemsize == 1
    return isinstance(block, (bytes, bytearray))


class Encoding:
    def __init__(self, name: str) -> None:
        check_choice("encoding", name, ("s16le", *_G711_SUBTYPES))
        self._g711 = _g711_tables(name) if name in _G711_SUBTYPES else None
        self.sample_bytes = 1 if self._g711 else 2

    def to_array(self, name: str, block: Block) -> Audio:
        """Decode `block` if it is bytes; else check that it is an array of audio."""
        if type(block) is np.ndarray or not is_bytes(block):
            return check_audio(name, block)
        data = bytes(block)  # type: ignore[arg-type]
        if len(data) % self.sample_bytes:
            raise EchoCancelError(
                f"{name} must hold whole s16le samples of 2 bytes, not {len(data)} "
                "bytes; for G.711, set encoding to 'mulaw' or 'alaw'"
            )
        if self._g711:
            return self._g711[0].take(np.frombuffer(data, np.uint8))
        return np.frombuffer(data, "<i2")

    def like(self, mic: Block, out: Audio) -> Audio | bytes:
        """`out`, encoded if `mic` is bytes."""
        if type(mic) is np.ndarray or not is_bytes(mic):
            return out
        if not self._g711:
            return out.tobytes()
        values, codes = self._g711
        given = np.frombuffer(bytes(mic), np.uint8)  # type: ignore[arg-type]
        # μ-law has two codes for zero, and an untouched sample keeps its own.
        return np.where(values.take(given) == out, given, codes.take(out)).tobytes()


@cache
def _g711_tables(name: str) -> tuple[NDArray[np.int16], NDArray[np.uint8]]:
    """The value of each code, and the code of each value, negative ones at the end."""
    import soundfile

    raw = {"samplerate": LINE_RATE_HZ, "format": "RAW", "subtype": _G711_SUBTYPES[name]}
    every_code = io.BytesIO(bytes(range(256)))
    values = soundfile.read(every_code, dtype="int16", channels=1, **raw)[0]
    every_value = np.arange(2**16, dtype=np.uint16).view(np.int16)
    coded = io.BytesIO()
    # Some releases of libsndfile give -32768 the wrong sign.
    soundfile.write(coded, np.maximum(every_value, 1 - 2**15), **raw)
    return values, np.frombuffer(coded.getvalue(), np.uint8)
