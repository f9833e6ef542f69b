"""Decides whether a loud error is a talker, or echo that the filter has missed.

It keeps the level at which a talker was last proven, and doubts any error that is far
louder. So a false proof lets through only as much as it was loud. There are four:

- the error leaps far above all the echo that there may be;
- it does so in one band, for some milliseconds;
- it is a DTMF digit;
- on a clean line, it outlasts a lost packet, or a path change if it is as loud as one.
"""

from typing import Any

import numpy as np

from echocancel.limits import LINE_RATE_HZ
from echocancel.line.suppressor import bands, dtmf
from echocancel.line.suppressor.bands import TICK, tick_decay
from echocancel.line.suppressor.comfort import TINY
from echocancel.numerics.arrays import Floats
from echocancel.numerics.compile.jit import helper, inlined

_SYLLABLE_RISE = 60.0  # how much louder than at the last proof a talker may get
# A rough line has residual echo to let through, so it forgets its talker sooner.
_CLEAN_MEMORY, _ROUGH_MEMORY = tick_decay(9), tick_decay(24)
_FORGOTTEN_TICKS = 2 * LINE_RATE_HZ // TICK  # without a new proof

_LEAP = 10.0
_ECHO_PEAK_DECAY = 10 ** (-52 / LINE_RATE_HZ)  # 520 dB a second: bridges a pitch period
# Shares of the bands' bound: for a new path's echo, and for a repeated packet's.
_UNHEARD_SHARE, _REPEATED_SHARE = 0.3, 0.04
_BAND_MEMORY = 0.8  # a tick
_BAND_EXCESS_TO_PROVE = 2.0  # three ticks at the least, which outlasts a click
_BAND_SHARE = 1 / 30  # the least of a talker's power that the proving bands hold
_DIGIT_TICKS = 2

# An error proves itself in 400 ms at the echo's level, or 40 ms if 10 dB under it.
_LOUD_TICKS, _FEWEST_TICKS = 200, 4
_LASTING_RISE = 75.0  # over what the line leaves at its best
_LASTING_SHARE = 0.03  # of its own peak: below that, a burst has ended
_LASTING_MEMORY = 0.95  # a tick, between bursts

# The least leak is the residual's share of the echo in the best twentieth of frames.
_LEAST_LEAK_UP, _LEAST_LEAK_UP_IN_TALK, _LEAST_LEAK_DOWN = 0.006, 0.002, -0.12
_CLEANEST, _FIRST_GUESS = 10**-4.5, 10**-1.5
# G.711 stays under the first; a speech codec or a room stays over the second.
_CLEAN_LEAK, _ROUGH_LEAK = 10**-3.2, 10**-2.5
# The noise hides what a faint echo leaves, so a far louder one is judged afresh.
_KNOWN_ECHO_RANGE = 10.0
_KNOWN_ECHO_DECAY = 0.9998  # a frame: 5 dB a minute

TALKER = np.dtype(
    [
        ("band_margin", "f8"),
        ("doubt", "f8"),  # from 0 to 1: the share of _LEAP that a clean line asks for
        ("level", "f8"),
        ("faded_level", "f8"),  # as the last tick left it: any more is a new proof
        ("unproven_ticks", "i8"),
        ("echo_peak", "f8"),
        ("band_excess", "f8"),
        ("digit_ticks", "i8"),
        ("lasting", "f8"),  # from 0 to 1, which is proof
        ("least_leak", "f8"),
        ("known_echo", "f8"),  # the power at which that was learned
        ("roughness", "f8"),  # from 0 for a hybrid, to 1 for a codec or a room
        ("bands", bands.BANDS),
    ],
    align=True,
)


def start(talker: Any, strength: float) -> None:
    talker["band_margin"] = 10 ** ((4.5 + 6 * strength) / 10)
    talker["doubt"] = min(2 * strength, 1.0) ** 2
    talker["least_leak"], talker["roughness"] = _FIRST_GUESS, 1.0
    talker["bands"]["coefficients"] = bands.band_pass_coefficients()


@inlined
def credible_power(talker: Any, excess: float, echo_power: float) -> float:
    """Take a sample's error power, less noise. Returns the most a talker may have."""
    peak = max(echo_power, _ECHO_PEAK_DECAY * talker.echo_peak + TINY**2)
    talker.echo_peak, bound = peak, talker.bands
    late = max(talker.roughness, _REPEATED_SHARE)
    missed = _UNHEARD_SHARE * bound.echo + late * bound.lingering_echo
    if excess > _LEAP * max(talker.doubt, talker.roughness) * (peak + missed):
        talker.level = max(talker.level, excess)
    return _SYLLABLE_RISE * talker.level


@helper
def end_tick(
    talker: Any,
    error: Floats,
    excess: float,
    peak: float,
    noise: float,
    path_gain: float,
    settled: bool,
) -> None:
    """`error` ends with this tick. `peak` is its held power, or 0 if it is residual."""
    rough = talker.roughness
    memory = _CLEAN_MEMORY + rough * (_ROUGH_MEMORY - _CLEAN_MEMORY)
    # What was proven while the filter knew nothing was most likely echo.
    renewed = talker.level > talker.faded_level
    talker.unproven_ticks = 0 if renewed else talker.unproven_ticks + 1
    kept = settled and talker.unproven_ticks < _FORGOTTEN_TICKS
    talker.faded_level = level = memory * talker.level if kept else 0.0

    over, by = bands.end_tick(talker.bands, path_gain, rough, talker.band_margin, noise)
    talker.band_excess = _BAND_MEMORY * talker.band_excess + min(by, 1.0) + TINY
    if talker.band_excess > _BAND_EXCESS_TO_PROVE:
        level = max(level, over, min(peak, over / _BAND_SHARE))

    keyed = peak > level and dtmf.is_digit(error[-TICK - dtmf.PAST_SAMPLES :])
    talker.digit_ticks = talker.digit_ticks + 1 if keyed else 0

    usual = _LASTING_RISE * talker.least_leak * talker.echo_peak
    if settled and peak > 0 and excess > max(usual, _LASTING_SHARE * peak):
        step = max(talker.echo_peak / peak, 1.0) / _LOUD_TICKS
        talker.lasting = min(talker.lasting + min(step, 1 / _FEWEST_TICKS), 1.0)
    else:
        talker.lasting = _LASTING_MEMORY * talker.lasting + TINY
    proven = talker.lasting == 1 or talker.digit_ticks >= _DIGIT_TICKS
    talker.level = max(level, peak) if proven else level


@inlined
def learn_line(talker: Any, power: float, noise: float, echo: float) -> None:
    """Follow a low quantile of the residual's share, which a talker hardly moves."""
    talker.known_echo = _KNOWN_ECHO_DECAY * talker.known_echo + TINY**2
    if echo > _KNOWN_ECHO_RANGE * talker.known_echo:
        talker.least_leak = max(talker.least_leak, noise / talker.known_echo)
        talker.known_echo = echo
    step = _LEAST_LEAK_UP_IN_TALK if talker.level > power else _LEAST_LEAK_UP
    if power < talker.least_leak * echo + noise:
        step, talker.known_echo = _LEAST_LEAK_DOWN, max(talker.known_echo, echo)
    step *= echo / (echo + talker.known_echo / _KNOWN_ECHO_RANGE)
    least = min(max(talker.least_leak * (1 + step), _CLEANEST), _FIRST_GUESS)
    if power < _CLEAN_LEAK * echo:  # no rough line has one such frame
        least = min(least, power / echo)
    rough = (least - _CLEAN_LEAK) / (_ROUGH_LEAK - _CLEAN_LEAK)
    talker.least_leak, talker.roughness = least, min(max(rough, 0.0), 1.0)
