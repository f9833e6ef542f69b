"""What a canceller reports about itself."""

from dataclasses import dataclass
from typing import Literal

EchoState = Literal["searching", "found", "none", "far_late"]
ToneState = Literal["none", "plain", "reversing"]


@dataclass(frozen=True)
class Stats:
    """A snapshot of a canceller. Counts run from its creation or last reset."""

    echo: EchoState = "searching"
    """`searching`: too little far-end sound so far. `found`: the echo is located.
    `none`: the far end plays, and the mic does not hear it. `far_late`: the far
    end comes after its echo, which cannot be cancelled."""

    delay_ms: float | None = None
    """Lag of the strongest echo behind the far end; negative with `far_late`."""

    erle_db: float = 0.0
    """Mic power over output power, in about the last second of far-end sound."""

    drift_ppm: float = 0.0
    """Room mode: how fast the echo's delay grows, in microseconds a second."""

    rejected_impulses: int = 0
    """Clicks, knocks and other sudden sounds that adaptation ignored."""

    path_changes: int = 0
    """Times that the echo path or its delay changed, and was learned again."""

    missing_samples: int = 0
    """NaN or infinite input samples, which count as missing audio."""

    overflow_samples: int = 0
    """Far-end samples dropped because `playback` ran too far ahead of `capture`."""

    starved_samples: int = 0
    """Samples for which `capture` had no far end, and assumed silence."""

    tone: ToneState = "none"
    """Line mode: a `plain` 2100 Hz tone has turned the suppressor off, or a
    `reversing` one has bypassed the canceller."""

    long_echo: bool = False
    """The echo plainly outlasts the filter, which so leaves much of it. In room mode,
    raise `tail_ms`. In line mode, raise `taps`, or use room mode for a loudspeaker."""

    speech_probability: float = 0.0
    """From 0 to 1: that the near end is talking in the latest audio that was put out.
    Echo, noise and music are not speech."""
