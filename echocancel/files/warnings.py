"""What a user must know about a run that ended well."""

from collections.abc import Iterator, Sequence

from echocancel import limits
from echocancel.files.align.plan import Alignment, Slip
from echocancel.files.formats.levels import MeteredReader
from echocancel.files.timeline import Timeline

_WORKING_ERLE_DB = 6.0
_MOST_LISTED = 8


def of_file(side: str, file: MeteredReader) -> Iterator[str]:
    name = f"the {side} ({file.path.name})"
    if file.is_cut_off:
        yield (
            f"{name} is cut off, or shorter than its header says; "
            "what is there was used"
        )
    if file.missing_samples:
        yield f"{name} has {file.missing_samples} NaN or infinite samples"
    if file.is_silent:
        yield f"{name} is silent, or nearly so: there is no echo to remove"
    if share := file.clipped_share:
        yield (
            f"{name} is clipped in {share:.2%} of its samples, which can leave echo "
            "behind; record it at a lower level"
        )


def of_pair(timeline: Timeline, found: Alignment, is_fixed: bool) -> Iterator[str]:
    """`is_fixed`: the delay was set by hand, so what was found was not applied."""
    if timeline.sides_are_identical:
        yield "far and mic are identical: was the same recording given twice?"
        return
    if found.lead_s and not is_fixed:
        yield (
            "far and mic may be swapped: the mic has each sound "
            f"{1000 * found.lead_s:.1f} ms before the far end. If so, exchange them; "
            "if the far recording was just started first, ignore this"
        )
    elif not timeline.found_echo and (timeline.median_erle_db or 0) < _WORKING_ERLE_DB:
        yield (
            "no echo of the far end was found in the mic: the call used a headset, "
            "or the files do not belong together"
        )
    if found.slips and is_fixed:
        yield (
            f"the tracks slip ({list_slips(found.slips)}); leave out --delay-ms to "
            "have that followed"
        )
    if found.lost_s:
        spans = [f"from {start:.1f} to {stop:.1f} s" for start, stop in found.lost_s]
        yield (
            f"the echo is lost while the far end plays, {_listed(spans)}. "
            "Unless the mic was muted, on a headset or drowned by a talker, the far "
            "track is not what was played, and the echo there stays"
        )
    if timeline.has_long_echo:
        yield (
            "the echo is longer than line mode's filter, so much of it stays. Use "
            f"--mode room for a loudspeaker, or up to {limits.MAX_TAPS} --taps"
        )


def list_slips(slips: Sequence[Slip], most: int = _MOST_LISTED) -> str:
    return _listed([f"at {s.at_s:.1f} s by {s.by_s:+.3f} s" for s in slips], most)


def _listed(items: list[str], most: int = _MOST_LISTED) -> str:
    rest = [f"and {len(items) - most} more"] if len(items) > most else []
    return ", ".join(items[:most] + rest)
