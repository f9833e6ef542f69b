"""What has to be said about a file that has no header."""

from dataclasses import dataclass

from echocancel import limits
from echocancel.errors import EchoCancelError, check_choice, check_integer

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


def raw_format(
    rate: int | None, encoding: str | None, channels: int | None
) -> RawFormat | None:
    """The checked format, or None if nothing was given."""
    if rate is None and encoding is None and channels is None:
        return None
    if rate is None or encoding is None:
        raise EchoCancelError(
            "a headerless file needs both --raw-rate and --raw-encoding"
        )
    return RawFormat(
        check_integer("raw_rate", rate, limits.MIN_RATE_HZ, limits.MAX_RATE_HZ),
        check_choice("raw_encoding", encoding, ENCODINGS),
        1
        if channels is None
        else check_integer("raw_channels", channels, 1, limits.MAX_CHANNELS),
    )
