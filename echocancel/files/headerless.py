"""What has to be said about a file that has no header."""

from dataclasses import dataclass

# The command line's names, to libsndfile's subtype and byte order.
ENCODINGS = {
    "s16le": ("PCM_16", "LITTLE"),
    "s16be": ("PCM_16", "BIG"),
    "s24le": ("PCM_24", "LITTLE"),
    "s32le": ("PCM_32", "LITTLE"),
    "f32le": ("FLOAT", "LITTLE"),
    "u8": ("PCM_U8", "FILE"),
    "mulaw": ("ULAW", "FILE"),
    "alaw": ("ALAW", "FILE"),
}
SUFFIXES = frozenset(
    {".raw", ".pcm", ".sln", ".sln16", ".s16", ".sw", ".g711"}
    | {".ul", ".ulaw", ".mulaw", ".pcmu", ".al", ".alaw", ".pcma"}
)


@dataclass(frozen=True)
class RawFormat:
    rate: int
    encoding: str
    channels: int = 1
