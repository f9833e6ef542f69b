"""Room mode's residual echo suppressor, with comfort noise.

Each band's residual is predicted as a learned mix of a few powers that echo causes.
Output well above that, across many bands, is the near end, and gets a gentle Wiener
gain. All else is pushed under the noise. While the near end surely talks the mix is
learned in its pauses only, or it would learn the talker as echo.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from echocancel.numerics.arrays import Singles, Spectra
from echocancel.numerics.jit import helper, inlined, kernel
from echocancel.room.state import TINY_POWER

# The causes of a residual: the echo in this band, in all bands (distortion spreads it),
# and of a while ago (the tail past the filter). Their shares at first, and at worst.
_OWN, _SPREAD, _TAIL = range(3)
_FIRST_SHARES = (0.03, 0.003, 0.003)
_WORST_SHARES = (0.25, 0.04, 0.25)
_MIN_SHARE, _MAX_SHARE = 1e-6, 4.0
_RELEASE = 0.85  # all rates are for a frame of 4 ms
_TAIL_SMOOTHING = 0.03
_LEARNING_RATE = 0.015
_REVIVAL = 0.02  # lets a share that has shrunk to nothing grow again
_SURPRISE_ALONE, _SURPRISE_IN_TALK = 10.0, 3.0  # the most that one frame can say
_LEARNING_IN_DOUBT = 0.2  # what seems talk, but never surely, may be a new residual

_SPEECH_BANDS = 2, 128  # 125 Hz to 8 kHz
_ERROR_SMOOTHING = 0.3
_TALK_EVIDENCE = 0.25, 0.6  # from no near end to a sure one, in nepers over the margin
_SURE_EVIDENCE = 0.3
_SURE_FRAMES = 750
_TALK_DECAY, _SURE_TALK_DECAY = 0.97, 0.99
_SPEECH_MEMORY = 0.8

_NOISE_SMOOTHING = 0.08
_NOISE_OVER_FLOOR = 2.0
_FLOOR_CREEP, _FLOOR_CLIMB = 1.002, 1.01
_FRAMES_TO_CLIMB = 400
_START_FRAMES = 25
_NOISE_UNDER_ECHO = 0.1  # a guess, for a call that starts with echo
_COMFORT_SHARE = 0.5  # fresh noise at full level is heard as a louder one

# A call's first echo comes before the filter knows of it, so the far end itself stands
# in for the residual. The caution is brief, since with a headset it hits the talker.
_FAR_ONSET_POWER = 1e-6
_OPENING_FRAMES = 280
_OPENING_GAIN = 2.0
_OPENING_HOLD = 0.99
_CAUTION_DECAY = 0.97
_FADE_STEP = 0.05

# A talker adds as much to the mic as to the error. An error that is louder than the mic
# across the bands comes from a changed path, and is as loud as the echo.
_HARM_SMOOTHING = 0.5
_HARM_TO_DISTRUST = 0.2
_DISTRUST_DECAY = 0.94

_BAND = np.dtype(
    [
        ("causes", "f8", 3),
        ("shares", "f8", 3),
        ("unlearned", "f8"),  # the residual that the filter itself expects
        ("far_power", "f8"),
        ("residual", "f8"),
        ("error_power", "f8"),
        ("speech_power", "f8"),
        ("mean_power", "f8"),
        ("floor", "f8"),
        ("frames_over_floor", "i8"),
    ]
)
_SCALARS = np.dtype(
    [
        ("margin", "f8"),
        ("gentle", "f8"),  # factors on the residual, with and without the near end
        ("harsh", "f8"),
        ("seed", "i8"),
        ("frames", "i8"),
        ("far_frames", "i8"),
        ("caution", "f8"),
        ("harm", "f8"),
        ("distrust", "f8"),
        ("depth", "f8"),
        ("talk", "f8"),
        ("sure_frames", "i8"),
    ]
)


class Suppressor:
    def __init__(self, bands: int, strength: float) -> None:
        self._bands = np.zeros(bands, _BAND)
        self._bands["shares"] = _FIRST_SHARES
        self._scalars = np.zeros(1, _SCALARS)
        scale = 10 ** (2 * strength - 1)
        self._scalars["margin"] = 4 * math.sqrt(scale)
        self._scalars["gentle"] = 2 * scale
        self._scalars["harsh"] = 50 * scale
        self._scalars["caution"] = self._scalars["depth"] = 1

    def process(
        self, far: Spectra, mic: Spectra, error: Spectra, doubt: Singles, heard: bool
    ) -> Spectra:
        """Suppress what is left in `error`. Until echo is `heard`, return the mic."""
        out = np.empty_like(mic)
        _run(self._scalars, self._bands, far, mic, error, doubt, heard, out)
        return out


@kernel
def _run(
    scalars: NDArray[Any],
    bands: NDArray[Any],
    far: Spectra,
    mic: Spectra,
    error: Spectra,
    doubt: Singles,
    heard: bool,
    out: Spectra,
) -> None:
    now = scalars[0]
    for frame in range(len(mic)):
        far_power = echo_power = 0.0
        low, high = _SPEECH_BANDS[0], min(_SPEECH_BANDS[1], len(bands))
        for k in range(low, high):
            far_power += power(far[frame, k])
            echo_power += power(mic[frame, k] - error[frame, k]) / high
        now["frames"] += mic[frame, low] != 0
        _follow_opening(now, far_power, heard)
        _follow_harm(now, bands[low:high], mic[frame][low:], error[frame][low:])
        hold = _RELEASE if heard else _OPENING_HOLD
        for k in range(len(bands)):
            band, left = bands[k], power(error[frame, k])
            far_now = power(far[frame, k]) + _FIRST_SHARES[_OWN] * far_power / high
            band["far_power"] = max(far_now + TINY_POWER**2, hold * band["far_power"])
            echo = power(mic[frame, k] - error[frame, k])
            _predict(band, echo, echo_power, doubt[frame, k], now)
            band["error_power"] += _ERROR_SMOOTHING * (
                left + TINY_POWER - band["error_power"]
            )
            if mic[frame, k] != 0:
                _follow_noise(band, left, now["frames"])
        _detect_talk(now, bands[low:high])

        factor = now["harsh"] * (now["gentle"] / now["harsh"]) ** now["talk"]
        rate, surprise = (1 - now["talk"]) ** 2, _SURPRISE_IN_TALK
        if now["sure_frames"] <= 0:
            rate, surprise = max(rate, _LEARNING_IN_DOUBT), _SURPRISE_ALONE
        for k in range(len(bands)):
            band, left = bands[k], power(error[frame, k])
            noise = _NOISE_OVER_FLOOR * band["floor"] + TINY_POWER
            if mic[frame, k] == 0:
                out[frame, k] = 0
                continue
            _learn(band, left, noise, _LEARNING_RATE * rate, surprise)
            gain = _gain(band, left, noise, factor)
            # Overlap-add keeps a quarter of unrelated frames' power.
            fill = math.sqrt(4 * _COMFORT_SHARE * noise * (1 - gain * gain))
            clean = gain * error[frame, k] + fill * _white_noise(now)
            out[frame, k] = mic[frame, k] + now["depth"] * (clean - mic[frame, k])


@helper
def power(value: complex) -> float:
    real, imag = np.float64(value.real), np.float64(value.imag)
    return real * real + imag * imag


@helper
def _white_noise(now: np.void) -> complex:
    """Of unit power, from the high bits of a linear congruential generator."""
    now["seed"] = seed = now["seed"] * 6364136223846793005 + 1442695040888963407
    scale = math.sqrt(6) / 2**16
    return complex(scale * (seed >> 48), scale * ((seed << 16) >> 48))


@helper
def _follow_opening(now: np.void, far_power: float, heard: bool) -> None:
    if now["far_frames"] == 0 and far_power > _FAR_ONSET_POWER:
        now["caution"] = 1 - now["talk"]  # a talker who was there first is no echo
    now["far_frames"] += now["far_frames"] > 0 or far_power > _FAR_ONSET_POWER
    opening = 0 < now["far_frames"] < _OPENING_FRAMES
    if heard or not opening:
        now["caution"] = _CAUTION_DECAY * now["caution"] + TINY_POWER
    step = _FADE_STEP if heard or opening else -_FADE_STEP
    now["depth"] = min(max(now["depth"] + step, 0.0), 1.0)
    if now["far_frames"] == 1:
        now["depth"] = 1.0


@helper
def _follow_harm(
    now: np.void, bands: NDArray[Any], mic: Spectra, error: Spectra
) -> None:
    harm, weights = 0.0, 8.0  # a few bands may not decide alone
    for k in range(len(bands)):
        heard, left, echo = power(mic[k]), power(error[k]), power(mic[k] - error[k])
        weight = echo / (echo + 0.3 * left + 10 * bands[k]["floor"] + TINY_POWER)
        harm += weight * (left - heard) / (left + heard + TINY_POWER)
        weights += weight
    now["harm"] += _HARM_SMOOTHING * (harm / weights + TINY_POWER - now["harm"])
    now["distrust"] = _DISTRUST_DECAY * now["distrust"] + TINY_POWER
    if now["harm"] > _HARM_TO_DISTRUST:
        now["distrust"] = 1.0
        now["talk"] = 0.0


@helper
def _predict(
    band: np.void, echo: float, spread: float, doubt: float, now: np.void
) -> None:
    causes, tiny = band["causes"], TINY_POWER**2
    causes[_OWN] = max(echo + tiny, _RELEASE * causes[_OWN])
    causes[_SPREAD] = max(spread + tiny, _RELEASE * causes[_SPREAD])
    causes[_TAIL] += _TAIL_SMOOTHING * (echo + tiny - causes[_TAIL])
    band["unlearned"] = max(doubt + tiny, _RELEASE * band["unlearned"])
    opening = now["caution"] * _OPENING_GAIN * band["far_power"]
    changed = now["distrust"] * (causes[_OWN] + causes[_TAIL])
    band["residual"] = band["unlearned"] + opening + changed
    for i in range(len(_FIRST_SHARES)):
        band["residual"] += band["shares"][i] * causes[i]


@helper
def _follow_noise(band: np.void, error_power: float, frames: int) -> None:
    """The least recent power; it rises only where echo cannot be the reason."""
    smoothing = max(_NOISE_SMOOTHING, 1 / max(frames, 1))
    band["mean_power"] += smoothing * (error_power + TINY_POWER - band["mean_power"])
    is_echo = 4 * band["residual"] > band["mean_power"]
    if frames < _START_FRAMES or band["floor"] == 0:
        band["floor"] = band["mean_power"] * (_NOISE_UNDER_ECHO if is_echo else 1.0)
        band["frames_over_floor"] = _FRAMES_TO_CLIMB
    elif band["mean_power"] < band["floor"]:
        band["floor"], band["frames_over_floor"] = band["mean_power"], 0
    elif not is_echo:
        band["frames_over_floor"] += 1
        climb = band["frames_over_floor"] > _FRAMES_TO_CLIMB
        band["floor"] *= _FLOOR_CLIMB if climb else _FLOOR_CREEP


@inlined
def _detect_talk(now: np.void, bands: NDArray[Any]) -> None:
    evidence = sure = weights = 0.0
    for k in range(len(bands)):
        band, weight = bands[k], 1 / (k + 10)  # about as the ear weighs them
        weights += weight
        expected = band["residual"] + _NOISE_OVER_FLOOR * band["floor"] + TINY_POWER
        excess = band["error_power"] / (now["margin"] * expected)
        if excess > 1:
            evidence += weight * min(math.log(excess), 2.0)
            worst = expected
            for i in range(len(_WORST_SHARES)):
                worst += _WORST_SHARES[i] * band["causes"][i]
            sure += weight * math.log(min(max(excess * expected / worst, 1.0), 7.4))
    low, high = _TALK_EVIDENCE
    talk = min((evidence / weights - low) / (high - low), 1.0)
    surely = sure > _SURE_EVIDENCE * weights
    now["sure_frames"] = _SURE_FRAMES if surely else now["sure_frames"] - 1
    decay = _SURE_TALK_DECAY if now["sure_frames"] > 0 else _TALK_DECAY
    now["talk"] = max(talk, decay * now["talk"] + TINY_POWER)


@helper
def _learn(
    band: np.void, error_power: float, noise: float, rate: float, surprise: float
) -> None:
    """One step up the likelihood of the error's power, in the log of each share."""
    expected, shares = band["residual"] + noise, band["shares"]
    step = rate * (min(error_power / expected, surprise) - 1) / expected
    for i in range(len(_FIRST_SHARES)):
        part = shares[i] * band["causes"][i] + _REVIVAL * band["residual"]
        shares[i] = min(max(shares[i] * (1 + step * part), _MIN_SHARE), _MAX_SHARE)


@helper
def _gain(band: np.void, error_power: float, noise: float, factor: float) -> float:
    """A decision-directed Wiener gain that keeps both speech and noise."""
    residual = factor * band["residual"]
    news = max(error_power - residual - noise, 0.0)
    kept = noise + _SPEECH_MEMORY * band["speech_power"] + (1 - _SPEECH_MEMORY) * news
    gain = kept / (kept + residual)
    band["speech_power"] = gain * gain * max(error_power - noise, 0.0)
    return gain
