"""The line filter's adaptation path: DC and hum out, clicks out, robust weights on.

A high-pass filter would smear a one-sample click over many milliseconds, so a click is
cut out before it enters the filter's memory: the mic sample is replaced by the value
that would have given no error.
"""

import math

import numpy as np

from echocancel.filters.criteria import power_weight, track_noise_power
from echocancel.filters.linalg import Floats
from echocancel.filters.normal_equations import BLOCK
from echocancel.jit import helper
from echocancel.limits import LINE_RATE_HZ

_CUTOFF_HZ = 100
_CLICK_POWER_RATIO = 20.0
# More outliers than this in a block are the start of a sound, not clicks.
_MAX_CLICKS = 3

HIGH_PASS = np.dtype([("a1", float), ("a2", float), ("b1", float), ("b2", float)])


def _feedback(quality: float) -> tuple[float, float]:
    angle = 2 * math.pi * _CUTOFF_HZ / LINE_RATE_HZ
    damping = math.sin(angle) / (2 * quality)
    return -2 * math.cos(angle) / (1 + damping), (1 - damping) / (1 + damping)


# A fourth-order Butterworth in two sections, scaled so that an input sample reaches
# the output with a gain of exactly one.
_A1, _A2 = _feedback(0.5 / math.cos(math.pi / 8))
_B1, _B2 = _feedback(0.5 / math.cos(3 * math.pi / 8))
_DENORMAL_GUARD = 1e-30


@helper
def high_pass(memory: np.void, sample: float) -> float:
    middle = sample + memory["a1"]
    out = middle + memory["b1"]
    memory["a1"] = memory["a2"] - 2 * sample - _A1 * middle
    memory["a2"] = sample - _A2 * middle + _DENORMAL_GUARD
    memory["b1"] = memory["b2"] - 2 * middle - _B1 * out
    memory["b2"] = middle - _B2 * out + _DENORMAL_GUARD
    return out


@helper
def weigh_block(
    memory: np.void,
    mic: Floats,
    echo: Floats,
    error: Floats,
    noise_power: float,
    floor: float,
) -> tuple[float, float, float]:
    """Fill `error` with high-passed `mic` minus `echo`, for one block.

    Returns the block's weight q, the new noise power and the largest outlier's power.
    """
    saved = memory["a1"], memory["a2"], memory["b1"], memory["b2"]
    outlier, varies = 0.0, False
    for click_ratio in (_CLICK_POWER_RATIO, math.inf):
        memory["a1"], memory["a2"], memory["b1"], memory["b2"] = saved
        noise, clicks, inverse_q = noise_power, 0, 0.0
        for n in range(BLOCK):
            noise = max(noise, floor)
            sample = mic[n]
            varies |= sample != mic[0]
            e = sample + memory["a1"] + memory["b1"] - echo[n]
            if e * e > click_ratio * noise:
                outlier = max(outlier, e * e)
                clicks, sample, e = clicks + 1, sample - e, 0.0
            high_pass(memory, sample)
            error[n] = e
            inverse_q += 1 / power_weight(e * e, noise)
            noise = track_noise_power(e * e, noise)
        if clicks <= _MAX_CLICKS:
            break
    # A flat mic is muted, missing or clipped: no proof that there is no echo.
    return BLOCK / inverse_q if varies else 0.0, noise, outlier
