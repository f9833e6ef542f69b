"""A run's results in words, and the likely causes of poor cancellation."""

from collections.abc import Iterator

import numpy as np

from echocancel import limits
from echocancel.files.process import Outcome
from echocancel.files.timeline import STEPS_A_SECOND, Timeline
from echocancel.files.warnings import list_slips

_GOOD_ERLE_DB = 20.0
_SHORT_S = 3.0
_STEPS_TO_JUDGE = 4
_CUT_TAIL_SHARE = 0.003
_BUSY_CHANGES_A_MINUTE = 6


def summarise(
    outcome: Outcome, nmsd_db: float | None, most_slips: int = 8
) -> dict[str, str]:
    stats, timeline, pair = outcome.stats, outcome.timeline, outcome.pair
    rows = {
        "Audio": f"{outcome.seconds:.1f} s, {outcome.rate} Hz, "
        f"{_count(outcome.channels, 'channel')}, {outcome.mode} mode"
    }
    if pair.far_channel and pair.mic_channel:
        rows["Sides"] = (
            f"far end on channel {pair.far_channel}, mic on {pair.mic_channel}"
        )
    if offset_s := outcome.alignment.offset_s:
        way = "later" if offset_s > 0 else "earlier"
        rows["Offset"] = (
            f"far end moved {abs(offset_s):.3f} s {way}, to line the files up"
        )
    if slips := outcome.alignment.slips:
        rows["Slips"] = f"{len(slips)}, followed: {list_slips(slips, most_slips)}"
    rows["ERLE"] = f"{timeline.erle_db:.1f} dB overall"
    if (median_db := timeline.median_erle_db) is not None:
        rows["ERLE"] += f", {median_db:.1f} dB median while the far end plays"
    if outcome.options.denoise:
        rows["ERLE"] += " (removed noise counts too)"
    if nmsd_db is not None:
        rows["NMSD"] = f"{nmsd_db:.1f} dB at the end"
    rows["Delay"] = (
        "no echo found" if stats.delay_ms is None else f"{stats.delay_ms:.1f} ms"
    )
    if stats.echo == "far_late" and not outcome.alignment.has_bleed:
        rows["Delay"] += " (the mic leads the far end)"
    if abs(outcome.drift_ppm) >= 1:
        rows["Drift"] = f"{outcome.drift_ppm:+.0f} ppm, corrected"
    rows["Speech"] = f"the near end talks {timeline.speech_share:.0%} of the time"
    rows["Events"] = (
        f"{_count(stats.rejected_impulses, 'impulse')} rejected, "
        f"{_count(stats.path_changes, 'path change')}"
    )
    return rows


def diagnose(outcome: Outcome) -> tuple[str, list[str]]:
    """A verdict, and if it is poor, the causes that the run gives evidence of."""
    timeline = outcome.timeline
    median_db = timeline.median_erle_db
    if outcome.options.denoise and timeline.found_echo:
        return "With --denoise, the ERLE counts removed noise as well as echo.", [
            "To judge the echo alone, run without it.",
            *_short(outcome),
            *_causes(outcome),
        ]
    if median_db and median_db >= _GOOD_ERLE_DB and not outcome.options.denoise:
        if outcome.warnings:
            return "The level dropped well, but check the warnings.", []
        return "The echo was cancelled well.", []
    if median_db is None or not timeline.found_echo:
        return "No echo was cancelled.", list(_short(outcome))
    causes = [*_short(outcome), *_causes(outcome)]
    best_db = np.nanpercentile(timeline.erle_curve_db, 85)
    if _is_down_to_near_end(timeline):
        return "The near end's own sound limits the ERLE.", [
            "While the far end plays, the output is about as loud as the mic is in its "
            "pauses. So what is left is mostly near-end talk or noise, which is meant "
            "to stay. Listen for echo under it.",
            *causes,
        ]
    if best_db >= _GOOD_ERLE_DB:
        return "The level dropped well only part of the time.", [
            f"ERLE reaches {best_db:.0f} dB at times. If the near end talks in the "
            "dips, nothing is wrong: that voice is kept, and lowers the figure.",
            *causes,
        ]
    return "Cancellation was poor, unless the near end talks throughout.", [
        *causes,
        "Near-end talk and noise are meant to stay. If you still hear echo, look for a "
        "speaker that distorts, or for gain control, noise reduction or a lossy codec "
        "before the recording.",
    ]


def _is_down_to_near_end(timeline: Timeline) -> bool:
    rows, is_due = timeline.rows, np.isfinite(timeline.erle_curve_db)
    is_pause = ~is_due & ~np.roll(is_due, 1)  # a room rings on into the next step
    if is_pause.sum() < _STEPS_TO_JUDGE:
        return False
    return bool(rows["out"][is_due].mean() < 2 * np.median(rows["mic"][is_pause]))


def _short(outcome: Outcome) -> Iterator[str]:
    steps = np.isfinite(outcome.timeline.erle_curve_db).sum()
    if 0 < (seconds := steps / STEPS_A_SECOND) < _SHORT_S:
        yield f"The far end plays for only {seconds:.1f} s: too little to learn from."


def _causes(outcome: Outcome) -> Iterator[str]:
    is_line = outcome.mode == "line"
    if (offset_s := outcome.alignment.offset_s) > 0.2 * outcome.seconds:
        yield (
            f"The far recording lacks the first {offset_s:.1f} s, so the echo "
            "in them stays."
        )
    energy = np.trim_zeros(outcome.echo_path) ** 2
    if (
        not (is_line or outcome.timeline.has_long_echo)  # or a warning says so
        and energy[-len(energy) // 8 :].sum() > _CUT_TAIL_SHARE * energy.sum()
    ):
        yield (
            "The echo seems to outlast the filter. "
            f"Raise --tail-ms (to {limits.MAX_TAIL_MS})."
        )
    if is_line and not outcome.timeline.has_long_echo:  # or a warning says so
        yield "Line mode is for telephone echo. Use --mode room for a loudspeaker."
    changes = outcome.stats.path_changes
    if changes > max(2, _BUSY_CHANGES_A_MINUTE * outcome.seconds / 60):
        yield (
            f"The echo path changed {changes} times, and had to be learned again: a "
            "device moved, or audio was dropped."
        )


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
