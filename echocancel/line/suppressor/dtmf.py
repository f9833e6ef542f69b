"""Recognises a DTMF digit within milliseconds, so that none is taken for echo."""

import math

from echocancel.limits import LINE_RATE_HZ
from echocancel.numerics.arrays import Floats
from echocancel.numerics.compile.jit import helper

_LAG = 2  # samples, at which rows and columns lie furthest apart
PAST_SAMPLES = 4 * _LAG
_IMPURITY = 0.01  # takes a digit 27 dB over the noise
# 2·cos(ω·lag) at the ends of the two ranges of tones, with 5% to spare.
_FIRST_ROW, _LAST_ROW, _FIRST_COLUMN, _LAST_COLUMN = (
    2 * math.cos(2 * math.pi * hz * _LAG / LINE_RATE_HZ)
    for hz in (660, 990, 1150, 1715)
)


@helper
def is_digit(signal: Floats) -> bool:
    """Whether `signal` is the sum of a row's tone and a column's.

    Five evenly spaced samples of two sines obey x₀ + x₄ = a·(x₁ + x₃) + b·x₂, where
    a is the sum of their 2·cos(ω·lag), and -2 - b is the product.
    """
    oo = oi = om = ii = im = mm = 0.0
    for n in range(len(signal) - PAST_SAMPLES):
        outer, middle = signal[n] + signal[n + 4 * _LAG], signal[n + 2 * _LAG]
        inner = signal[n + _LAG] + signal[n + 3 * _LAG]
        oo, oi, om = oo + outer * outer, oi + outer * inner, om + outer * middle
        ii, im, mm = ii + inner * inner, im + inner * middle, mm + middle * middle
    determinant = ii * mm - im * im
    a, b = (oi * mm - om * im) / determinant, (om * ii - oi * im) / determinant
    gap = math.sqrt(max(a * a + 4 * (2 + b), 0.0))
    return (
        oo - a * oi - b * om < _IMPURITY * mm
        and _LAST_ROW < (a + gap) / 2 < _FIRST_ROW
        and _LAST_COLUMN < (a - gap) / 2 < _FIRST_COLUMN
    )
