"""The loudest error that echo alone could leave, in each of eight bands.

The bound does not trust the filter. It holds when a packet is lost, a codec garbles the
echo or the path changes, since none of those brings sound that the far end lacks.
"""

from typing import Any

import numpy as np

from echocancel.limits import LINE_RATE_HZ
from echocancel.numerics.arrays import Floats
from echocancel.numerics.compile.jit import helper, inlined
from echocancel.numerics.compile.lanes import (
    SINGLES,
    if_less,
    larger,
    load,
    smaller,
    store,
    total,
)

TICK = 16  # samples between two looks at the bands
_EDGES_HZ = np.array([200, 400, 650, 950, 1350, 1850, 2450, 3100, 3800])
_OVERLAP = 1.5  # a filter that is applied twice is this much narrower
_SMOOTHING = 0.4  # a tick: powers follow within 4 ms
_FAR_WEIGHT = 4.0  # in a band, a path may pass this much more than its mean gain
# A speech codec keeps the level of high bands but not their waveform, so the filter
# learns too little gain there. This much more of it is assumed on a rough line.
_UNLEARNED = np.array([0, 0, 0, 0, 1, 3, 3, 3], np.float32)
_SPILL = 0.02  # of all bands into each, by a codec's noise or a packet's edges
# The far end is seen this much ahead, so a plosive has passed when its echo comes.
_LEAD_TICKS = 10
_ERROR, _ECHO, _FAR = range(3)
_TINY = 1e-15  # keeps single precision away from its slow subnormal numbers
_HUGE = 1e30  # and from infinity, which would never decay


def tick_decay(db_per_s: float) -> float:
    """What is left of a power after a tick."""
    return 10 ** (-db_per_s / 10 * TICK / LINE_RATE_HZ)


_HOLD = tick_decay(350)  # a lost packet is replaced by the one before it
_RING = tick_decay(80)  # a room whose reverberation time is 0.75 s

BANDS = np.dtype(
    [
        ("coefficients", "f4", (3, SINGLES)),
        ("memory", "f4", (3, 4, SINGLES)),
        ("sums", "f4", (3, SINGLES)),  # over this tick
        ("powers", "f4", (3, SINGLES)),
        ("held", "f4", SINGLES),
        ("ringing", "f4", SINGLES),
        # The possible echo, over all bands: lately, now, and with what lingers.
        ("echoes", "f8", _LEAD_TICKS),  # newest first
        ("echo", "f8"),
        ("lingering_echo", "f8"),
    ],
    align=True,
)


def band_pass_coefficients() -> Floats:
    """g, a and b of g·(1 - 1/z²) / (1 - a/z - b/z²), which each band applies twice."""
    edges = 2 * np.pi * _EDGES_HZ / LINE_RATE_HZ
    width = np.tan(_OVERLAP * np.diff(edges) / 2)
    gain, centres = width / (1 + width), (edges[:-1] + edges[1:]) / 2
    return np.array([gain, 2 * np.cos(centres) / (1 + width), 2 * gain - 1])


@inlined
def add_samples(bands: Any, error: Floats, echo: Floats, far: Floats) -> None:
    """Take up to a tick; `far` comes a little ahead of the echo's estimate."""
    for signal, samples in enumerate((error, echo, far)):
        memory, table = bands.memory[signal], bands.coefficients
        g, a, b = load(table, 0), load(table, 1), load(table, 2)
        u1, u2 = load(memory, 0), load(memory, 1)
        v1, v2 = load(memory, 2), load(memory, 3)
        summed = load(bands.sums, signal)
        for n in range(len(error)):
            u = g * (samples[n] + _TINY) + b * u2 + a * u1
            v = g * (u - u2) + _TINY + b * v2 + a * v1
            out = v - v2 + _TINY
            summed += out * out
            u1, u2, v1, v2 = u, u1, v, v1
        for i, lanes in enumerate((u1, u2, v1, v2)):
            store(memory, i, lanes)
        store(bands.sums, signal, summed)


@helper
def end_tick(
    bands: Any, path_gain: float, roughness: float, margin: float, noise: float
) -> tuple[float, float]:
    """Returns the error's power in the bands that are over the bound, and how far.

    Each of those bands adds from 0 to 1 to the second figure.
    """
    powers = bands.powers
    for signal in range(3):
        summed, power = smaller(load(bands.sums, signal), _HUGE), load(powers, signal)
        store(powers, signal, power + _SMOOTHING * (summed / TICK - power))
        store(bands.sums, signal, 0 * summed)
    gain = _FAR_WEIGHT * path_gain * (1 + roughness * load(_UNLEARNED, 0))
    echo = smaller(load(powers, _ECHO) + gain * load(powers, _FAR), _HUGE)
    ringing = larger(echo, _RING * load(bands.ringing, 0))
    held = larger(larger(echo, _HOLD * load(bands.held, 0)), roughness * ringing)
    store(bands.ringing, 0, ringing)
    store(bands.held, 0, held)
    for age in range(_LEAD_TICKS - 1, 0, -1):
        bands.echoes[age] = bands.echoes[age - 1]
    bands.echoes[0], bands.lingering_echo = total(echo), total(held)
    bands.echo = max(bands.echoes[0], bands.echoes[_LEAD_TICKS - 1])

    error = load(powers, _ERROR)
    bound = margin * held + (_SPILL * bands.lingering_echo + noise)
    over = if_less(bound, error, error, 0.0)
    return float(total(over)), float(total(larger(1 - bound / error, 0.0)))
