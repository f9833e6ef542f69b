"""Where the two sides of a call are, and how they line up."""

from dataclasses import dataclass, replace
from pathlib import Path

from echocancel.errors import EchoCancelError
from echocancel.files.align.follower import OnProgress
from echocancel.files.align.plan import Alignment, echo_direction, find_alignment
from echocancel.files.align.scan import scanned
from echocancel.files.formats.headerless import RawFormat
from echocancel.files.formats.reader import AudioReader
from echocancel.options import DEFAULTS, Options


@dataclass(frozen=True)
class Pair:
    """Two files, or one twice. Channels count from 1; None means all."""

    far: Path
    mic: Path
    raw: RawFormat | None = None
    far_channel: int | None = None
    mic_channel: int | None = None


def assign_channels(pair: Pair, options: Options) -> Pair:
    """If both sides are in one file, settle which channel is which."""
    with AudioReader(pair.mic, pair.raw) as call, AudioReader(pair.far, pair.raw):
        channels = call.channels if pair.far.samefile(pair.mic) else 1
    far, mic = pair.far_channel, pair.mic_channel
    if channels == 1 or (far and mic):
        return pair
    if channels > 2:
        raise EchoCancelError(
            f"{pair.mic} has {channels} channels; name the two sides with "
            "--far-channel and --mic-channel"
        )
    if mic:
        return replace(pair, far_channel=1 if mic == 2 else 2)
    far = far or _find_far_channel(pair, options)
    return replace(pair, far_channel=far, mic_channel=1 if far == 2 else 2)


def _find_far_channel(pair: Pair, options: Options) -> int:
    with (
        AudioReader(pair.mic, pair.raw, 1) as left,
        AudioReader(pair.mic, pair.raw, 2) as right,
        scanned(left) as first,
        scanned(right) as second,
    ):
        direction = echo_direction(first, second, options)
    if not direction:
        raise EchoCancelError(
            f"cannot tell which channel of {pair.mic} is the far end: they are "
            "identical, or the echo goes both ways or neither; give --far-channel 1 "
            "(left) or 2 (right), or the far end's own file with --far"
        )
    return 1 if direction > 0 else 2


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
