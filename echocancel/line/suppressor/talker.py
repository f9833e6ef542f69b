"""On an unreliable line, a talker is a sound that the line's fault cannot make.

Such a sound is louder in some band than the possible echo, or longer than a packet
where the only fault is to lose them. What it proves is a level, which fades. So a
false proof lets through only as much as it was loud.
"""

from typing import Any

import numpy as np

from echocancel.limits import LINE_RATE_HZ
from echocancel.line.suppressor.bands import TICK, tick_decay
from echocancel.line.suppressor.comfort import TINY
from echocancel.numerics.compile.helpers import inlined

_SYLLABLE_RISE = 60.0  # in power: how much louder than its proof a talker may get
_LEAP = 10.0  # in power, over the possible echo: passes before the bands can tell
_LEVEL_DECAY = tick_decay(20)
_FORGOTTEN_TICKS = 2 * LINE_RATE_HZ // TICK  # without a new proof
_MEMORY = 0.8  # of the evidence, a tick
_PROOF = 2.0  # three ticks at the least, which outlasts a click
_LOSSY_EVIDENCE = 0.6  # a tick, at most: five then outlast a packet's ringing edge
_PACKET_TICKS = 25  # 50 ms: two packets, and the path that smears them
_SPEECH_RISE, _SPEECH_FALL = 0.12, 0.05  # a frame: longer than a click, and a consonant

TALKER = np.dtype(
    [
        ("level", "f8"),
        ("unproven_ticks", "i8"),
        ("evidence", "f8"),
        ("sounding_ticks", "f8"),
        ("speech_probability", "f8"),
    ],
    align=True,
)


@inlined
def is_credible(talker: Any, power: float, possible_echo: float) -> bool:
    return power <= _SYLLABLE_RISE * talker.level or power > _LEAP * possible_echo


@inlined
def is_proven(talker: Any) -> bool:
    return bool(talker.evidence > _PROOF)


@inlined
def end_tick(
    talker: Any, power: float, over_by: float, sounding: bool, lossy: bool
) -> None:
    """Take the error's power, and what `bands.excess` gives."""
    ticks = talker.sounding_ticks
    talker.sounding_ticks = ticks + 1 if sounding else _MEMORY * ticks + TINY
    evidence = min(over_by, _LOSSY_EVIDENCE if lossy else 1.0)
    if sounding and ticks > _PACKET_TICKS:
        evidence = 1.0
    talker.evidence = _MEMORY * talker.evidence + evidence + TINY
    talker.unproven_ticks += 1
    talker.level *= _LEVEL_DECAY * (talker.unproven_ticks < _FORGOTTEN_TICKS)
    if is_proven(talker):
        talker.level, talker.unproven_ticks = max(talker.level, power), 0


@inlined
def end_frame(talker: Any, talks: bool) -> None:
    gap = talks + TINY - talker.speech_probability
    talker.speech_probability += gap * (_SPEECH_RISE if talks else _SPEECH_FALL)
