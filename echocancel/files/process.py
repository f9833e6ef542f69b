"""Runs a pair of files through the canceller, a quarter second at a time."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from echocancel.canceller import EchoCanceller
from echocancel.files.levels import MeteredReader, present
from echocancel.files.pair import Pair, assign_channels, line_up
from echocancel.files.reader import AudioReader, Track
from echocancel.files.timeline import STEPS_A_SECOND, Timeline
from echocancel.files.writer import check_target, write_like
from echocancel.numerics.arrays import Floats
from echocancel.stats import Stats

_WORKING_ERLE_DB = 6.0


class Block(NamedTuple):
    """A quarter second, aligned; `mic` and `out` are (frames, channels)."""

    far: Floats
    mic: Floats
    out: Floats
    rate: int
    start: int
    total_frames: int


@dataclass(frozen=True)
class Outcome:
    pair: Pair
    out: Path
    rate: int
    channels: int
    seconds: float
    mode: str
    offset_s: float  # by which the far end was delayed
    stats: Stats
    echo_path: Floats
    timeline: Timeline
    warnings: list[str]

    def figures(self) -> dict[str, Any]:
        """What `--json` and a batch's summary give."""
        stats, timeline = self.stats, self.timeline
        figures = {
            "rate": self.rate,
            "channels": self.channels,
            "seconds": self.seconds,
            "mode": self.mode,
            "erle_db": timeline.erle_db,
            "median_erle_db": timeline.median_erle_db,
            "echo": stats.echo,
            "delay_ms": stats.delay_ms,
            "offset_s": self.offset_s,
            "drift_ppm": stats.drift_ppm,
            "rejected_impulses": stats.rejected_impulses,
            "path_changes": stats.path_changes,
        }
        return {
            k: round(v, 3) if isinstance(v, float) else v for k, v in figures.items()
        }


def process_pair(
    pair: Pair,
    out: Path,
    options: Mapping[str, Any],
    on_block: Callable[[Block], object] = lambda _: None,
) -> Outcome:
    """Write the mic without its echo to `out`. `options` are `EchoCanceller`'s."""
    check_target(out, [pair.far, pair.mic])
    pair = assign_channels(pair)
    timeline = Timeline()
    with (
        MeteredReader(pair.far, pair.raw, pair.far_channel) as far,
        MeteredReader(pair.mic, pair.raw, pair.mic_channel) as mic,
        write_like(mic, out) as writer,
    ):
        canceller = EchoCanceller(mic.rate, **options)
        is_fixed = options.get("delay_ms") is not None
        offset_s, lead_s = (0.0, None) if is_fixed else line_up(pair)
        track = Track(far, mic.rate, round(offset_s * mic.rate))
        for far_block, mic_block, cleaned in _cancel_blocks(canceller, track, mic):
            start = writer.frames
            signals = present(far_block), present(mic_block), writer.write(cleaned)
            timeline.add(*signals, canceller.stats)
            on_block(Block(*signals, mic.rate, start, mic.frames))
    return Outcome(
        pair=pair,
        out=out,
        rate=mic.rate,
        channels=mic.channels,
        seconds=writer.frames / mic.rate,
        mode=canceller.mode,
        offset_s=offset_s,
        stats=canceller.stats,
        echo_path=canceller.echo_path,
        timeline=timeline,
        warnings=[
            *_file_warnings("far end", far),
            *_file_warnings("mic", mic),
            *(
                []
                if far.is_silent or mic.is_silent
                else _pair_warnings(timeline, lead_s)
            ),
        ],
    )


def _cancel_blocks(
    canceller: EchoCanceller, far: Track, mic: AudioReader
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Far, mic and output, with the latency removed just as `cancel` removes it."""
    step, lag = mic.rate // STEPS_A_SECOND, canceller.latency_samples
    # Read `lag` ahead, so that each output block matches a whole step of input.
    mic_ahead = mic.read(lag)
    far_ahead = far.read(len(mic_ahead))
    canceller.process(far=_padded(far_ahead, lag), mic=_padded(mic_ahead, lag))
    while len(mic_new := mic.read(step)) or len(mic_ahead):
        far_new = far.read(len(mic_new))
        count = min(step, len(mic_ahead) + len(mic_new))
        out = canceller.process(
            far=_padded(far_new, count), mic=_padded(mic_new, count)
        )
        far_block, far_ahead = np.split(np.concatenate([far_ahead, far_new]), [count])
        mic_block, mic_ahead = np.split(np.concatenate([mic_ahead, mic_new]), [count])
        yield far_block, mic_block, out


def _padded(block: Floats, frames: int) -> Floats:
    return np.concatenate([block, np.zeros((frames - len(block), *block.shape[1:]))])


def _file_warnings(side: str, file: MeteredReader) -> Iterator[str]:
    name = f"the {side} ({file.path.name})"
    if file.is_cut_off:
        yield f"{name} is shorter than its header says; what is there was used"
    if file.missing_samples:
        yield f"{name} has {file.missing_samples} NaN or infinite samples"
    if file.is_silent:
        yield f"{name} is silent, or nearly so: there is no echo to remove"
    if share := file.clipped_share:
        yield (
            f"{name} is clipped in {share:.2%} of its samples, which can leave echo "
            "behind; record it at a lower level"
        )


def _pair_warnings(timeline: Timeline, lead_s: float | None) -> Iterator[str]:
    if timeline.sides_are_identical:
        yield "far and mic are identical: was the same recording given twice?"
    elif lead_s:
        yield (
            f"far and mic may be swapped: the mic has each sound {1000 * lead_s:.1f} "
            "ms before the far end. If so, exchange them; if the far recording "
            "was just started first, ignore this"
        )
    elif not timeline.found_echo and (timeline.median_erle_db or 0) < _WORKING_ERLE_DB:
        yield (
            "no echo of the far end was found in the mic: the call used a headset, "
            "or the files do not belong together"
        )
