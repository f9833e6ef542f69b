"""Where the two sides of a call are, and how they line up."""

from dataclasses import dataclass, replace
from pathlib import Path

from echocancel.errors import EchoCancelError
from echocancel.files.align.follower import OnProgress
from echocancel.files.align.plan import Alignment, echo_direction, find_alignment
from echocancel.files.align.scan import scanned
from echocancel.files.formats.channels import Channels, list_tracks
from echocancel.files.formats.headerless import RawFormat
from echocancel.files.formats.reader import AudioReader
from echocancel.options import DEFAULTS, Options, late_echo_advice


@dataclass(frozen=True)
class Pair:
    """Two files, or one twice. Without a choice of channels, all are used."""

    far: Path
    mic: Path
    raw: RawFormat | None = None
    far_channel: Channels | None = None
    mic_channel: Channels | None = None


def assign_channels(pair: Pair, options: Options) -> Pair:
    """If both sides are in one file, settle which channel, or which track, is which."""
    far, mic = pair.far_channel, pair.mic_channel
    if (far and mic) or not _is_one_file(pair):
        return pair
    with AudioReader(pair.mic, pair.raw, far or mic or Channels([1])) as call:
        sides = [track.channels for track in call.tracks]
        has = list_tracks(call.tracks)
        if len(sides) < 2:
            sides = [Channels([n + 1]) for n in range(call.file_channels)]
            has = (
                f"{len(sides)} channels; name the two sides with --far-channel and "
                "--mic-channel"
            )
    if len(sides) == 1:
        return pair
    free = [side for side in sides if not {*side} & {*(far or mic or ())}]
    if len(free) != (1 if far or mic else 2):
        raise EchoCancelError(f"{pair.mic} has {has}")
    if far or mic:
        return replace(pair, far_channel=far or free[0], mic_channel=mic or free[0])
    if not (direction := _direction(pair, *free, options=options)):
        raise EchoCancelError(
            f"cannot tell which side of {pair.mic} is the far end: they are identical, "
            f"or the echo goes both ways or neither. Give --far-channel {free[0]} (the "
            f"first) or {free[1]} (the second), or the far end's own file with --far."
            + late_echo_advice(options)
        )
    far, mic = free[::direction]
    return replace(pair, far_channel=far, mic_channel=mic)


def _is_one_file(pair: Pair) -> bool:
    try:
        return pair.far == pair.mic or pair.far.samefile(pair.mic)
    except OSError:  # opening them will say why
        return False


def _direction(pair: Pair, *sides: Channels, options: Options) -> int:
    with (
        AudioReader(pair.mic, pair.raw, sides[0]) as left,
        AudioReader(pair.mic, pair.raw, sides[1]) as right,
        scanned(left) as first,
        scanned(right) as second,
    ):
        return echo_direction(first, second, options)


def line_up(
    pair: Pair, options: Options = DEFAULTS, on_progress: OnProgress = lambda *_: None
) -> Alignment:
    with (
        AudioReader(pair.far, pair.raw, pair.far_channel) as far_file,
        AudioReader(pair.mic, pair.raw, pair.mic_channel) as mic_file,
        scanned(far_file) as far,
        scanned(mic_file) as mic,
    ):
        return find_alignment(far, mic, mic_file.rate, options, on_progress)
