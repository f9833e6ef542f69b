"""Line mode's non-linear processor: swaps residual echo for comfort noise.

The residual is predicted as a learned share, the leak, of the echo's power. Output
that is well above this prediction is the near end, and passes untouched from its
first loud sample. Other output is faded into noise with the background's level and
colour, the further the more the residual would stand out. Levels are judged
above 200 Hz.

Decisions are made every sample, from the past alone; learning is done every frame.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from echocancel.limits import DEFAULT_STRENGTH, DEFAULT_TAPS, LINE_RATE_HZ, MAX_TAPS
from echocancel.line.tone import NONE, PLAIN
from echocancel.numerics.jit import helper, kernel

_FRAME = LINE_RATE_HZ // 100
_TINY = 1e-20  # keeps powers away from zero and from slow subnormal numbers

# A Butterworth state-variable filter, whose two bands' powers add up to the input's.
_SPLIT_GAIN = np.tan(np.pi * 200 / LINE_RATE_HZ)
_SPLIT_DAMPING = _SPLIT_GAIN + math.sqrt(2)
_SPLIT_SCALE = 1 / (1 + _SPLIT_GAIN * _SPLIT_DAMPING)

_SMOOTHING = 1 / 16  # a sample: powers follow within 2 ms
_NOISE_MARGIN = 4.0  # how far such a short average of noise strays
# A talker's last level fades by 150 dB a second, and holds the gate open for as long as
# it would mask the residual. So a word keeps its ending, and a faint blip lets none by.
_TALK_DECAY = 10 ** (-15 / LINE_RATE_HZ)
_HYSTERESIS = 2.0
_TAIL_SHARE = 0.25  # of the residual, from wrong taps where the path has none

_MIN_LEAK, _MAX_LEAK = 10**-4.5, 10**-1.5
_G711_LEAK = 10**-3.5
# Steps a frame. The first two balance where an eighth of the frames exceed the leak.
_LEAK_UP, _LEAK_DOWN, _LEAK_CREEP = 0.35, -0.05, 0.02
_RINGING = 1e-3  # of the echo's mean power, may linger after the far end stops
_TALK_FRAMES = 50  # how long certain near-end talk stops the leak from rising

_FLOOR_FRAMES = 75  # the floor is the least power in one to two such spans
_MAX_NOISE = 10**-3.3  # -27 dBm0: anything louder is a signal
_FAINT_NOISE = 1e-8  # -74 dBm0
_CALM_FRAMES = 3
_NOISE_FRAMES = 16
_ORDER = 6  # of the comfort noise's all-pole model

_STATE = np.dtype(
    [
        ("margin", "f8"),  # power over the predicted residual that opens the gate
        ("position", "i8"),
        ("split_band", "f8"),
        ("split_low", "f8"),
        ("high", "f8", _ORDER + _FRAME),  # this frame, after the end of the last
        # Short averages.
        ("out_power", "f8"),
        ("echo_power", "f8"),
        ("talk_power", "f8"),
        ("open", "?"),
        # Sums over the frame so far.
        ("far_sum", "f8"),
        ("echo_sum", "f8"),
        ("out_sum", "f8"),
        ("exposure_sum", "f8"),
        ("low_sum", "f8"),
        ("low_square_sum", "f8"),
        # The far end within the filter's reach, and how much of it returns.
        ("span_frames", "i8"),
        ("far_sums", "f8", MAX_TAPS // _FRAME + 1),
        ("far_span", "f8"),
        ("far_average", "f8"),
        ("echo_average", "f8"),
        ("tail_gain", "f8"),
        ("leak", "f8"),
        ("talk_frames", "i8"),
        # The background.
        ("frames", "i8"),
        ("last_power", "f8"),
        ("floor", "f8"),
        ("old_floor", "f8"),
        ("calm_frames", "i8"),
        ("noise_frames", "i8"),
        ("noise", "f8"),
        ("low_mean", "f8"),
        ("low_square", "f8"),
        ("low_swing", "f8"),
        ("correlation", "f8", _ORDER + 1),
        # Its imitation.
        ("seed", "i8"),
        ("drive", "f8"),
        ("predictor", "f8", _ORDER),
        ("comfort", "f8", _ORDER),
    ],
    align=True,
)


@helper
def _fit_comfort(s: Any) -> None:
    """Levinson's recursion, from the background's correlation to its model."""
    r, a = s.correlation, s.predictor
    error = 1.001 * r[0] + _TINY
    for m in range(_ORDER):
        k = r[m + 1]
        for i in range(m):
            k -= a[i] * r[m - i]
        k /= error
        if abs(k) > 0.99:  # a short frame's correlation need not be a valid one
            k = 0.0
        for i in range((m + 1) // 2):
            first, last = a[i], a[m - 1 - i]
            a[i], a[m - 1 - i] = first - k * last, last - k * first
        a[m] = k
        error *= 1 - k * k
    s.drive = math.sqrt(12 * error)  # a uniform number's variance is a twelfth


@helper
def _learn_background(s: Any) -> bool:
    """Average in this frame, if it is near the floor and echo cannot explain it."""
    power = s.out_sum / _FRAME + _TINY
    recent, s.last_power = 0.5 * (power + s.last_power), power
    if s.frames % _FLOOR_FRAMES == 0:
        s.old_floor, s.floor = s.floor, recent
    s.floor = min(s.floor, recent)
    floor = min(s.floor, s.old_floor)
    if s.noise > 6 * floor:  # the noise has dropped, or was echo
        s.noise_frames = 0
        s.noise = s.drive = s.low_swing = 0.0
    s.calm_frames = s.calm_frames + 1 if recent < min(4 * floor, _MAX_NOISE) else 0
    if s.calm_frames < _CALM_FRAMES or _G711_LEAK * s.echo_sum > 0.2 * s.out_sum:
        return False

    s.noise_frames += 1
    step = 1 / min(s.noise_frames, _NOISE_FRAMES)
    if floor > 2 * s.noise > 0:
        # The noise has risen, or this is a lull in long talk: climb by 2 dB at most.
        step = min(0.5, 0.6 * (s.noise + _FAINT_NOISE) / power)
    high, r = s.high, s.correlation
    for lag in range(_ORDER + 1):
        product = _TINY
        for n in range(_ORDER, _ORDER + s.position):  # a constant would be unrolled
            product += high[n] * high[n - lag]
        r[lag] += step * (product / _FRAME - r[lag])
    s.noise = r[0]
    s.low_mean += step * (s.low_sum / _FRAME - s.low_mean)
    s.low_square += step * (s.low_square_sum / _FRAME + _TINY - s.low_square)
    s.low_swing = 2 * math.sqrt(abs(s.low_square - s.low_mean * s.low_mean))
    return True


@helper
def _learn_leak(s: Any) -> None:
    """Follow an upper quantile of the residual's share, while the far end is alone."""
    power, exposure = s.out_sum / _FRAME, s.exposure_sum / _FRAME
    residual = s.leak * exposure
    excess = power - 1.5 * s.noise
    s.talk_frames -= 1
    step = 0.0
    worst_residual = 3 * _MAX_LEAK * exposure + _RINGING * s.echo_average + _TINY
    if power > _NOISE_MARGIN * s.noise + worst_residual:
        s.talk_frames = _TALK_FRAMES
    elif excess < residual * (0.25 if s.talk_frames > 0 else 1.0):
        step = _LEAK_DOWN if residual > 0.1 * s.noise + _TINY else 0.0
    elif s.talk_frames <= 0 and residual > 0.01 * s.noise + _TINY:
        # With the gate open this is a quiet talker, or a line that has got worse.
        step = _LEAK_CREEP if s.open else _LEAK_UP
    # Faint frames say little: their residual is mostly a codec's smallest step.
    step *= exposure / (exposure + s.echo_average + _TINY)
    s.leak = min(max(s.leak * (1 + step), _MIN_LEAK), _MAX_LEAK)


@helper
def _end_frame(s: Any) -> None:
    s.far_sums[s.frames % s.span_frames] = s.far_sum
    s.far_span = 0.0
    for frame in range(s.span_frames):
        s.far_span += s.far_sums[frame]
    s.far_average += 0.02 * (s.far_span + _TINY - s.far_average)
    s.echo_average += 0.02 * (s.echo_sum / _FRAME + _TINY**2 - s.echo_average)
    s.tail_gain = _TAIL_SHARE * min(s.echo_average / s.far_average, 1 / _FRAME)

    for n in range(_ORDER):
        s.high[n] = s.high[_FRAME + n]
    s.far_sum = s.echo_sum = s.out_sum = s.exposure_sum = 0.0
    s.low_sum = s.low_square_sum = 0.0
    s.position = 0
    s.frames += 1


@helper
def _background(s: Any, low: float) -> tuple[float, float]:
    """The next sample of the two bands that stand in for the output."""
    s.seed = (s.seed * 1664525 + 1013904223) & 0xFFFFFFFF
    noise = s.drive * (s.seed / 2**32 - 0.5) + _TINY
    past = s.comfort
    for i in range(_ORDER - 1, 0, -1):
        noise += s.predictor[i] * past[i]
        past[i] = past[i - 1]
    past[0] = noise = noise + s.predictor[0] * past[0]
    # DC and hum go on as they are: clipped to their usual swing, they hide no echo.
    return min(max(low, s.low_mean - s.low_swing), s.low_mean + s.low_swing), noise


@kernel
def _suppress(state: Any, far: Any, mic: Any, linear: Any, tone: Any, out: Any) -> None:
    s = state[0]
    for n in range(len(out)):
        sample = linear[n]
        high = (sample - _SPLIT_DAMPING * s.split_band - s.split_low) * _SPLIT_SCALE
        band = _SPLIT_GAIN * high + s.split_band
        low = _SPLIT_GAIN * band + s.split_low
        s.split_band = band + (_SPLIT_GAIN * high + _TINY)
        s.split_low = low + _SPLIT_GAIN * band
        s.high[_ORDER + s.position] = high

        echo = mic[n] - sample
        s.out_power += _SMOOTHING * (high * high + _TINY**2 - s.out_power)
        s.echo_power += _SMOOTHING * (echo * echo + _TINY**2 - s.echo_power)
        s.far_sum += far[n] * far[n]
        reach = s.far_span + s.far_sum
        exposure = s.echo_power + s.tail_gain * reach if reach else 0.0
        s.echo_sum += echo * echo
        s.out_sum += high * high
        s.exposure_sum += exposure
        s.low_sum += low
        s.low_square_sum += low * low

        ceiling = s.margin * s.leak * exposure
        s.talk_power = _TALK_DECAY * s.talk_power + _TINY**2
        if s.out_power > ceiling + _NOISE_MARGIN * s.noise:
            s.talk_power = max(s.talk_power, s.out_power)
        s.open = _HYSTERESIS * s.talk_power > ceiling

        if tone[n] != NONE:
            sample = sample if tone[n] == PLAIN else mic[n]
        elif not s.open and ceiling > s.noise + _TINY:
            gain = s.noise / ceiling
            hum, noise = _background(s, low)
            sample = hum + gain * (sample - hum) + math.sqrt(1 - gain * gain) * noise
        out[n] = sample

        s.position += 1
        if s.position == _FRAME:
            if tone[n] == NONE:
                if _learn_background(s):
                    _fit_comfort(s)
                _learn_leak(s)
            _end_frame(s)


class NonlinearProcessor:
    """Removes what a linear canceller of `taps` taps leaves, at 8 kHz.

    More `strength`, from 0 to 1, removes more echo and more of a faint talker.
    """

    def __init__(
        self, strength: float = DEFAULT_STRENGTH, taps: int = DEFAULT_TAPS
    ) -> None:
        self._state = np.zeros(1, _STATE)
        self._state["margin"] = 10 ** ((4 + 12 * strength) / 10)
        self._state["span_frames"] = -(-taps // _FRAME)
        self._state["leak"] = _G711_LEAK * 10
        self._state["floor"] = np.inf

    def process(
        self,
        far: NDArray[np.float64],
        mic: NDArray[np.float64],
        linear: NDArray[np.float64],
        tone: NDArray[np.uint8],
    ) -> NDArray[np.float64]:
        """The output for equally long blocks; `far` has had its bulk delay."""
        out = np.empty(len(mic))
        _suppress(self._state, far, mic, linear, tone, out)
        return out
