"""A choice of a file's channels."""

from collections.abc import Sequence
from typing import NamedTuple


class Channels(tuple[int, ...]):
    """Counted from 1, and on through a file's tracks. Prints as it is typed: 3,4."""

    def __str__(self) -> str:
        return ",".join(map(str, self))


class AudioTrack(NamedTuple):
    channels: Channels
    about: str


def list_tracks(tracks: Sequence[AudioTrack]) -> str:
    """The rest of a sentence that says what a file has, and how to choose from it."""
    listed = "".join(
        f"\n  track {number} ({about}): channel{'s' * (len(channels) > 1)} {channels}"
        for number, (channels, about) in enumerate(tracks, 1)
    )
    return (
        f"{len(tracks)} audio tracks; choose the sides with --far-channel and "
        f"--mic-channel:{listed}"
    )
