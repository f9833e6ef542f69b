"""Line mode's non-linear processor: swaps residual echo for comfort noise.

The residual is predicted as a learned share, the leak, of the echo's power. Output
that is well above this prediction passes untouched; on an unreliable line, only as far
as `talker` believes in it. Other output is faded into the background's imitation, the
further the more it would stand out. Levels are judged above 200 Hz.

Decisions are made every sample, from the past alone; learning is done every frame.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from echocancel.limits import LINE_RATE_HZ
from echocancel.line.suppressor import bands, comfort, faults, repeats, talker
from echocancel.line.suppressor.bands import TICK
from echocancel.line.suppressor.comfort import FRAME, TINY
from echocancel.line.tone_disabler import NONE
from echocancel.numerics.arrays import Floats
from echocancel.numerics.compile.helpers import helper, inlined

_SMOOTHING = 1 / 16  # a sample: powers follow within 2 ms
_NOISE_MARGIN = 4.0  # how far such a short average of noise strays
_FRAME_NOISE_MARGIN = 1.5  # and a frame's
# A talker's last level fades by 80 dB a second, and holds the gate open for as long as
# it would mask the residual. So a word keeps its ending, and a faint blip lets none by.
_TALK_DECAY = 10 ** (-8 / LINE_RATE_HZ)
_HYSTERESIS = 2.0
_TAIL_SHARE = 0.25  # of the residual, from wrong taps where the path has none

_MIN_LEAK = 10**-4.5
_MAX_LEAK = faults.CLEAN_LEAK  # a line that leaks more is unreliable
_G711_LEAK = 10**-3.5
_LEAK_UP, _LEAK_DOWN = 0.35, -0.05  # a frame: an eighth of them then exceed the leak
_AVERAGING = 0.02  # a frame: the echo's mean power follows within 0.5 s

_FAINT_ECHO_SHARE = 1e-4  # of its mean power: less proves no talker, even in a pause
_ECHO_LIKENESS = 0.25  # an error that is more like the echo proves no talker
_SOUNDING_SHARE = 0.03  # of its own peak: below that, a sound has ended
_CODEC_STEP_POWER = 1e-7  # a residual this faint is any codec's smallest step
# Until the filter works, this share of the possible echo can pass for background.
_LINGERING_SHARE = 0.3
_SPEECH_OVER_FLOOR = 10.0  # in power: a steady noise or tone stays under this
_CLICK_CREST = 20.0  # in power: a sample this far over its frame is not a voice's
_FAR_PEAK_DECAY = bands.tick_decay(15)  # slow enough for an echo of unknown delay

_STATE = np.dtype(
    [
        ("margin", "f8"),  # power over the predicted residual that opens the gate
        ("band_margin", "f8"),  # over the possible echo, that proves a talker
        ("position", "i8"),
        # Short averages.
        ("out_power", "f8"),
        ("echo_power", "f8"),
        ("talk_power", "f8"),
        ("open", "?"),
        # The far end within the filter's reach.
        ("taps", "i8"),
        ("far_power", "f8"),
        ("silent_samples", "i8"),
        ("far_peak", "f8"),
        ("searching", "?"),  # for an echo, which may be as loud as that peak
        # Sums over the frame so far.
        ("echo_sum", "f8"),  # of what was removed: nothing, if the guard stepped in
        ("exposure_sum", "f8"),
        ("peak_power", "f8"),
        ("echo_average", "f8"),
        ("leak", "f8"),
        ("background", comfort.BACKGROUND),
        ("bands", bands.BANDS),
        ("faults", faults.FAULTS),
        ("repeats", repeats.REPEATS),
        ("talker", talker.TALKER),
    ],
    align=True,
)


class Signals(NamedTuple):
    """Each starts at the same instant."""

    far: Floats  # after the bulk delay
    early_far: Floats  # just ahead of its echo
    newest_far: Floats  # ahead of an echo of any delay
    echo: Floats  # the filter's estimate
    error: Floats  # the mic, less that
    linear: Floats  # the error, or the mic where the guard stepped in
    tones: NDArray[np.uint8]


def new_suppressor(strength: float, taps: int, max_delay_s: float) -> NDArray[np.void]:
    """More `strength`, from 0 to 1, removes more echo and more of a faint talker."""
    state = np.zeros(1, _STATE)
    state["margin"] = 10 ** ((3 + 8 * strength) / 10)
    state["taps"], state["leak"] = taps, 2 * _G711_LEAK
    state["searching"] = True
    state["band_margin"] = 10 ** ((3 + 6 * strength) / 10)
    bands.start(state["bands"], max_delay_s)
    faults.start(state["faults"], max_delay_s)
    return state


@helper
def suppress(
    state: Any, signals: Signals, path_gain: float, settled: bool, out: Floats
) -> None:
    """Fill `out`. With a `path_gain` of 0 no echo is known, and all talk passes."""
    s, done = state[0], 0
    far, early_far, newest_far, echo, error, linear, tones = signals
    faults.follow_filter(s.faults, settled)
    while done < len(out):
        stop = min(done + TICK - s.position % TICK, len(out))
        part, at = slice(done, stop), s.position % TICK
        ahead = newest_far if s.faults.search_frames > 0 else early_far
        bands.add_samples(s.bands, at, error[part], echo[part], ahead[part])
        for n in range(done, stop):
            s.echo_sum += (echo[n] + error[n] - linear[n]) ** 2
            repeats.add_sample(s.repeats, echo[n] + error[n], s.position)
            sample = _gate(s, far[n], echo[n], linear[n], path_gain)
            out[n] = sample if tones[n] == NONE else linear[n]
        if s.position % TICK == 0:
            _end_tick(s, path_gain)
        if s.position == FRAME:
            _end_frame(s, tones[stop - 1] == NONE, path_gain > 0)
        done = stop


@inlined
def _gate(s: Any, far: float, echo: float, sample: float, path_gain: float) -> float:
    low, high = comfort.split(s.background, sample, s.position)
    s.position += 1
    s.peak_power = max(s.peak_power, high * high)
    s.out_power += _SMOOTHING * (high * high + TINY**2 - s.out_power)
    s.echo_power += _SMOOTHING * (echo * echo + TINY**2 - s.echo_power)
    s.far_power += (far * far + TINY**2 - s.far_power) * 2 / s.taps
    s.silent_samples = 0 if far else s.silent_samples + 1
    exposure = s.echo_power + _TAIL_SHARE * path_gain * s.far_power
    exposure *= s.silent_samples < s.taps
    s.exposure_sum += exposure

    noise, ceiling = s.background.noise, s.margin * s.leak * exposure
    excess = s.out_power - _NOISE_MARGIN * noise
    s.talk_power = _TALK_DECAY * s.talk_power + TINY**2
    if excess > ceiling:
        s.talk_power = max(s.talk_power, s.out_power)
    s.open = _HYSTERESIS * s.talk_power > ceiling
    if s.open:
        if not (path_gain and s.faults.frames):
            return sample
        talk, possible = s.talk_power - _NOISE_MARGIN * noise, s.bands.lingering_echo
        if talker.is_credible(s.talker, talk, s.echo_power + possible):
            return sample
        ceiling = max(ceiling, s.margin * s.talk_power)
    if ceiling <= noise + TINY:
        return sample
    gain = noise / ceiling
    hum, hiss = comfort.imitate(s.background, low)
    return hum + gain * (sample - hum) + math.sqrt(1 - gain * gain) * hiss


@inlined
def _end_tick(s: Any, path_gain: float) -> None:
    faults.end_tick(s.faults, bands.end_tick(s.bands))
    s.far_peak = max(_FAR_PEAK_DECAY * s.far_peak + TINY**2, min(s.far_power, 1.0))
    lossy = faults.only_loses_packets(s.faults)
    bands.bound_echo(s.bands, path_gain, lossy, s.faults.search_frames > 0)
    noise, peak = _NOISE_MARGIN * s.background.noise, s.open * s.talk_power
    faint = noise + _FAINT_ECHO_SHARE * s.echo_average
    over_by = bands.excess(s.bands, s.band_margin, faint)
    unlike = abs(s.faults.likeness) < _ECHO_LIKENESS
    sounding = lossy and s.open and s.out_power - noise > _SOUNDING_SHARE * peak
    talker.end_tick(s.talker, peak, unlike * over_by, unlike and sounding, lossy)
    # What was proven as the filter failed was echo.
    if s.faults.just_failed:
        s.talker.level, s.faults.just_failed = 0.0, False


@inlined
def _end_frame(s: Any, learning: bool, heard: bool) -> None:
    echo = s.echo_sum / FRAME
    residual = _G711_LEAK * echo
    if heard and not s.faults.working:
        known = s.background.noise > 0  # any estimate is better than none
        residual += echo + known * _LINGERING_SHARE * s.bands.lingering_echo
    power = comfort.end_frame(s.background, residual, learning)
    if repeats.end_frame(s.repeats):
        faults.lose_packet(s.faults)
    if learning:
        _learn_leak(s, power, s.exposure_sum / FRAME)
        noise = _FRAME_NOISE_MARGIN * s.background.noise + _CODEC_STEP_POWER
        talk = talker.is_proven(s.talker)
        faults.end_frame(s.faults, power, noise, echo, heard * s.bands.echo, talk)
    talker.end_frame(s.talker, learning and _talks(s, power))
    s.echo_average += _AVERAGING * (min(echo, 1.0) + TINY**2 - s.echo_average)
    s.echo_sum = s.exposure_sum = s.peak_power = 0.0
    s.position = 0


@inlined
def _talks(s: Any, power: float) -> bool:
    """Whether a frame holds more than background, and more than echo could leave."""
    floor = min(s.background.floor, s.background.old_floor)
    least = _SPEECH_OVER_FLOOR * floor + _CODEC_STEP_POWER + s.searching * s.far_peak
    if power < max(least, s.peak_power / _CLICK_CREST):
        return False
    reliable = s.faults.working and not s.faults.frames
    over_leak = power > s.margin * _MAX_LEAK * s.exposure_sum / FRAME
    return talker.is_proven(s.talker) or (reliable and over_leak)


@inlined
def _learn_leak(s: Any, power: float, exposure: float) -> None:
    """Follow an upper quantile of the residual's share, while nobody talks."""
    residual, noise = s.leak * exposure, s.background.noise
    excess, step = power - _FRAME_NOISE_MARGIN * noise, 0.0
    if excess < residual:
        step = _LEAK_DOWN if residual > 0.1 * noise + TINY else 0.0
    elif not s.open or excess < _G711_LEAK * exposure:
        step = _LEAK_UP if residual > 0.01 * noise + TINY else 0.0
    # Faint frames say little: their residual is mostly a codec's smallest step.
    weight = exposure / (exposure + s.echo_average + TINY)
    s.leak = min(max(s.leak * (1 + weight * step), _MIN_LEAK), _MAX_LEAK)
