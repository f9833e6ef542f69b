"""Line mode's non-linear processor: swaps residual echo for comfort noise.

The residual is predicted as a learned share, the leak, of the echo's power. Output
that is well above this prediction passes untouched, as far as `talker` believes in it.
Other output is faded into the background's imitation, the further the more it would
stand out. Levels are judged above 200 Hz.

Decisions are made every sample, from the past alone; learning is done every frame.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from echocancel.limits import LINE_RATE_HZ, MAX_TAPS
from echocancel.line.suppressor import bands, comfort, talker
from echocancel.line.suppressor.bands import TICK
from echocancel.line.suppressor.comfort import FRAME, TINY
from echocancel.line.tone_disabler import NONE
from echocancel.numerics.arrays import Floats
from echocancel.numerics.compile.jit import inlined, kernel

_SMOOTHING = 1 / 16  # a sample: powers follow within 2 ms
_NOISE_MARGIN = 4.0  # how far such a short average of noise strays
_FRAME_NOISE_MARGIN = 1.5  # and a frame's
# A talker's last level fades by 150 dB a second, and holds the gate open for as long as
# it would mask the residual. So a word keeps its ending, and a faint blip lets none by.
_TALK_DECAY = 10 ** (-15 / LINE_RATE_HZ)
_HYSTERESIS = 2.0
_TAIL_SHARE = 0.25  # of the residual, from wrong taps where the path has none

_MIN_LEAK, _MAX_LEAK = 10**-4.5, 10**-1.5  # more would take too much of a proven talker
_G711_LEAK = 10**-3.5
# Steps a frame. The first two balance where an eighth of the frames exceed the leak.
_LEAK_UP, _LEAK_DOWN, _LEAK_CREEP = 0.35, -0.05, 0.02
_RINGING = 1e-3  # of the echo's mean power, may linger after the far end stops
_TALK_FRAMES = 50  # how long certain near-end talk stops the leak from rising

_FAINT_ECHO_SHARE = 1e-4  # of its mean power: less proves no talker, even in a pause
_CODEC_STEP_POWER = 1e-7  # a residual this faint is any codec's smallest step
# On a rough line, this share of the echo that may linger can pass for background.
_LINGERING_SHARE = 0.3

_STATE = np.dtype(
    [
        ("margin", "f8"),  # power over the predicted residual that opens the gate
        ("position", "i8"),
        ("frames", "i8"),
        # Short averages.
        ("out_power", "f8"),
        ("echo_power", "f8"),
        ("talk_power", "f8"),
        ("open", "?"),
        # Sums over the frame so far.
        ("far_sum", "f8"),
        ("echo_sum", "f8"),  # of what was removed: nothing, if the guard stepped in
        ("exposure_sum", "f8"),
        # The far end within the filter's reach, and how much of it returns.
        ("span_frames", "i8"),
        ("far_sums", "f8", MAX_TAPS // FRAME + 1),
        ("far_span", "f8"),
        ("far_average", "f8"),
        ("echo_average", "f8"),
        ("tail_gain", "f8"),
        ("leak", "f8"),
        ("talk_frames", "i8"),
        ("background", comfort.BACKGROUND),
        ("talker", talker.TALKER),
    ],
    align=True,
)


class Signals(NamedTuple):
    """Each starts at the same instant."""

    far: Floats  # after the bulk delay
    early_far: Floats  # just ahead of its echo
    mic: Floats
    echo: Floats  # the filter's estimate
    linear: Floats
    tones: NDArray[np.uint8]


def new_suppressor(strength: float, taps: int) -> NDArray[np.void]:
    """More `strength`, from 0 to 1, removes more echo and more of a faint talker."""
    state = np.zeros(1, _STATE)
    state["margin"] = 10 ** ((4 + 12 * strength) / 10)
    state["span_frames"] = -(-taps // FRAME)
    state["leak"] = 10 * _G711_LEAK
    talker.start(state["talker"], strength)
    return state


@kernel
def suppress(
    state: Any, signals: Signals, path_gain: float, settled: bool, out: Floats
) -> None:
    """Fill `out`. With a `path_gain` of 0 no echo is known, and no talker doubted."""
    s, done = state[0], 0
    far, early_far, mic, echo, linear, tones = signals
    while done < len(out):
        stop = min(done + TICK - s.position % TICK, len(out))
        for n in range(done, stop):
            s.echo_sum += (mic[n] - linear[n]) ** 2
            sample = _gate(s, far[n], echo[n], linear[n], path_gain > 0)
            out[n] = sample if tones[n] == NONE else linear[n]
        part = slice(done, stop)
        bands.add_samples(s.talker.bands, linear[part], echo[part], early_far[part])
        if s.position % TICK == 0:
            noise = _NOISE_MARGIN * s.background.noise
            talker.end_tick(
                s.talker,
                comfort.high_band(s.background, s.position),
                s.out_power - noise,
                s.talk_power if s.open else 0.0,
                noise + _FAINT_ECHO_SHARE * s.echo_average,
                path_gain,
                settled,
            )
        if s.position == FRAME:
            _end_frame(s, tones[stop - 1] == NONE, path_gain > 0)
        done = stop


@inlined
def _gate(s: Any, far: float, echo: float, sample: float, heard: bool) -> float:
    low, high = comfort.split(s.background, sample, s.position)
    s.position += 1
    s.out_power += _SMOOTHING * (high * high + TINY**2 - s.out_power)
    s.echo_power += _SMOOTHING * (echo * echo + TINY**2 - s.echo_power)
    s.far_sum += far * far
    reach = s.far_span + s.far_sum
    exposure = s.echo_power + s.tail_gain * reach if reach else 0.0
    s.exposure_sum += exposure

    noise, ceiling = s.background.noise, s.margin * s.leak * exposure
    excess = s.out_power - _NOISE_MARGIN * noise
    s.talk_power = _TALK_DECAY * s.talk_power + TINY**2
    if excess > ceiling:
        s.talk_power = max(s.talk_power, s.out_power)
    s.open = _HYSTERESIS * s.talk_power > ceiling
    credible = talker.credible_power(s.talker, excess, s.echo_power)
    if s.open:
        ringing = s.talker.roughness * s.talker.bands.lingering_echo
        exposed = heard and (reach > 0 or ringing > noise + TINY)
        if not exposed or s.talk_power <= credible + _NOISE_MARGIN * noise:
            return sample
        ceiling = max(ceiling, s.margin * s.talk_power)
    if ceiling <= noise + TINY:
        return sample
    gain = noise / ceiling
    hum, hiss = comfort.imitate(s.background, low)
    return hum + gain * (sample - hum) + math.sqrt(1 - gain * gain) * hiss


@inlined
def _end_frame(s: Any, learning: bool, heard: bool) -> None:
    echo, rough = s.echo_sum / FRAME, s.talker.roughness * heard
    lingering = _LINGERING_SHARE * s.talker.bands.lingering_echo
    if s.background.noise == 0:  # any estimate is better than none
        lingering = 0.0
    residual = _G711_LEAK * echo + rough * (echo + lingering)
    power = comfort.end_frame(s.background, residual, learning)
    if learning:
        _learn_leak(s, power, s.exposure_sum / FRAME)
        noise = _FRAME_NOISE_MARGIN * s.background.noise + _CODEC_STEP_POWER
        talker.learn_line(s.talker, power, noise, echo)

    s.far_sums[s.frames % s.span_frames] = s.far_sum
    s.far_span = 0.0
    for frame in range(s.span_frames):
        s.far_span += s.far_sums[frame]
    s.far_average += 0.02 * (s.far_span + TINY - s.far_average)
    s.echo_average += 0.02 * (s.echo_sum / FRAME + TINY**2 - s.echo_average)
    s.tail_gain = _TAIL_SHARE * min(s.echo_average / s.far_average, 1 / FRAME)
    s.far_sum = s.echo_sum = s.exposure_sum = 0.0
    s.position = 0
    s.frames += 1


@inlined
def _learn_leak(s: Any, power: float, exposure: float) -> None:
    """Follow an upper quantile of the residual's share, while the far end is alone."""
    residual, noise = s.leak * exposure, s.background.noise
    excess = power - _FRAME_NOISE_MARGIN * noise
    s.talk_frames -= 1
    step = 0.0
    worst_residual = 3 * _MAX_LEAK * exposure + _RINGING * s.echo_average + TINY
    if power > _NOISE_MARGIN * noise + worst_residual:
        s.talk_frames = _TALK_FRAMES
    elif excess < residual * (0.25 if s.talk_frames > 0 else 1.0):
        step = _LEAK_DOWN if residual > 0.1 * noise + TINY else 0.0
    elif s.talk_frames <= 0 and residual > 0.01 * noise + TINY:
        # With the gate open this is a quiet talker, or a line that has got worse.
        step = _LEAK_CREEP if s.open else _LEAK_UP
    # Faint frames say little: their residual is mostly a codec's smallest step.
    weight = exposure / (exposure + s.echo_average + TINY)
    s.leak = min(max(s.leak * (1 + weight * step), _MIN_LEAK), _MAX_LEAK)
