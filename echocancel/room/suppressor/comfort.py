"""The background noise of each bin, and noise to stand in for what a gain takes."""

from typing import Any

import numpy as np

from echocancel.numerics.arrays import Singles
from echocancel.numerics.compile.helpers import inlined
from echocancel.numerics.compile.lanes import (
    SINGLES,
    aligned_zeros,
    if_less,
    larger,
    load,
    root,
    smaller,
    splat,
    store,
)
from echocancel.numerics.compile.state import State
from echocancel.room.filter.adaptation import planar
from echocancel.room.filter.rls import power
from echocancel.room.filter.state import TINY_POWER

COMFORT_SHARE = 0.35  # fresh noise at full level is heard as a louder one

# These are for a frame of 4 ms.
_SMOOTHING = 0.08
_FLOOR_CREEP, _FLOOR_CLIMB = 0.002, 0.01
_FRAMES_TO_CLIMB = 400  # longer than a talker goes without a pause
_START_FRAMES = 25

_ECHO_FREE_GAIN = 0.7  # from the network: a bin may then teach the background
_NOISE_OVER_FLOOR = 2.0
_NEAR_FLOOR = 2.5  # as far as noise alone strays
_NOISE_UNDER_ECHO = 0.05  # a guess, for a bin that has never been free of echo

# Each frame reads its noise from two random places in one table.
_OFFSETS = 4096
_NOISE = np.random.default_rng(0).standard_normal(2 * _OFFSETS, np.float32)

_MEAN, _FLOOR, _FRAMES_OVER_FLOOR, _TRUST = range(4)


class Comfort(State):
    _bins: Singles
    _noise: Singles
    _seed: int
    _frames: int

    def __init__(self, width: int) -> None:
        self._bins, self._noise = aligned_zeros((_TRUST + 1, width), np.float32), _NOISE

    def apply(self, gains: Singles, live: bool, spectrum: Singles) -> None:
        """In a kernel: apply `gains` in place, and make up for the background.

        A bin that holds little but background is its own comfort noise. That hides its
        echo just as well, and keeps a talker who is as faint.
        """
        self._frames += live
        self._seed = seed = self._seed * 6364136223846793005 + 1442695040888963407
        offsets = (seed >> 48) % _OFFSETS, (seed >> 32) % _OFFSETS
        for group in range(spectrum.shape[1] // SINGLES):
            k, error = group * SINGLES, planar(spectrum, 0, group)
            gain, noise_power = load(gains, k), splat(np.float32(0))
            if live:
                free = if_less(_ECHO_FREE_GAIN, gain, 1, 0)
                noise_power = _follow(self._bins, k, power(error), free, self._frames)
            wanted = gain * gain + COMFORT_SHARE * (1 - gain * gain)
            plain = noise_power / (load(self._bins, (_MEAN, k)) + TINY_POWER)
            gain = larger(gain, root(wanted) * smaller(plain, 1))
            # Overlap-add keeps a quarter of the power, which two planes share.
            scale = root(2 * noise_power * larger(wanted - gain * gain, 0))
            for plane in range(2):
                noise = scale * load(self._noise, offsets[plane] + k)
                store(spectrum, (plane, k), gain * error[plane] + noise)


@inlined
def _follow(bins: Singles, k: int, error_power: Any, free: Any, frames: int) -> Any:
    """The noise power in the bins from `k`, where `free` is 1 for those without echo.

    It comes from the least recent power, which rises only where echo is not the reason.
    """
    mean, floor = load(bins, (_MEAN, k)), load(bins, (_FLOOR, k))
    over = load(bins, (_FRAMES_OVER_FLOOR, k))
    mean += max(_SMOOTHING, 1 / frames) * (error_power + TINY_POWER - mean)
    rise = if_less(over, _FRAMES_TO_CLIMB, _FLOOR_CREEP, _FLOOR_CLIMB)
    may_rise = if_less(mean, _NEAR_FLOOR * floor, 1, free)
    floor = smaller(floor + may_rise * rise * floor, mean)
    floor = mean if frames < _START_FRAMES else floor
    trust = smaller(load(bins, (_TRUST, k)) + free / _START_FRAMES, 1)
    store(bins, (_MEAN, k), mean)
    store(bins, (_FLOOR, k), floor)
    store(bins, (_FRAMES_OVER_FLOOR, k), if_less(floor, mean, over + free, 0))
    store(bins, (_TRUST, k), trust)
    return _NOISE_OVER_FLOOR * floor * larger(trust, _NOISE_UNDER_ECHO)
