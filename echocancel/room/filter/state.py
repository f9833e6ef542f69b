"""The room filter's state, shared by its per-frame and its periodic steps."""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from echocancel.numerics.arrays import Singles
from echocancel.numerics.compile.lanes import aligned_zeros
from echocancel.room.filter.rls import BANDS, ROW

REVIEW_FRAMES = 8
HURRIED_REVIEWS = 40  # after a start or a path change
# A band's regressors: a few frames of two distorted far ends, then the far end itself,
# newest first. In stereo, mid and side take turns.
DISTORTION_TAPS = 6
FIRST_TAP = 2 * DISTORTION_TAPS
TINY_POWER = 1e-20
LOGGED_FRAMES = 160

# Overlapping frames mostly repeat each other, so the filter learns from a part of them.
# Air and walls soak up high frequencies first, and speech has little there. P's cost
# grows with the square of a block's length, and taps far apart have little in common.
_TIERS = (  # up to Hz, share of the tail, frames an update, regressors in a block of P
    (1_000, 1.0, 2, 54),
    (4_000, 1.0, 2, 18),
    (8_000, 1.0, 4, 14),
    (24_500, 0.5, 8, 14),
    (math.inf, 0.0, 8, 10),
)
_MIN_TAPS = 10

# What is kept for each band.
DOUBT = 0  # xᴴ·P·x
NOISE_POWER, USUAL_ECHO_POWER, FAR_POWER, FAR_PEAK = 1, 2, 3, 4
# Sums weighted by q, since the last review. The first is of error and trend.
AGREEMENT, TREND_ENERGY, ERROR_ENERGY, ECHO_ENERGY = 5, 6, 7, 8
# The phase of the error, and of the trend's output, against the echo estimate.
ERROR_PHASE, TREND_PHASE, PHASE_WEIGHT = 9, 10, 11

_SCALARS = np.dtype(
    [
        ("channels", "i8"),
        ("level", "f8"),  # the echo estimate is level·wᴴ·x
        ("usual_level", "f8"),  # at which the filter last worked
        ("learning_level", "f8"),  # that the regressors are taken to have
        ("level_score", "f8"),  # deviations by which the bands lately find it too low
        ("learned_frames", "i8"),
        ("hurried_reviews", "f8"),
        ("calm_reviews", "f8"),
        ("alarm", "f8"),
        ("path_changes", "i8"),
        # Of the frames that were put out.
        ("frames", "i8"),
        ("error_powers", "f8", LOGGED_FRAMES),  # a ring
        ("error_sum", "f8"),
        ("mic_sum", "f8"),
        ("background_power", "f8"),
        ("in_impulse", "i8"),
        ("impulses", "i8"),
    ]
)
_GROUP = np.dtype(
    [
        ("size", "i8"),  # regressors
        ("stride", "i8"),  # frames from one update to the next
        ("start", "i8"),  # of its triangles in p
        ("energy", "f8"),  # of its far end
        ("idle_reviews", "i8"),  # since its far end last had sound
        ("agility", "f8"),
        ("evidence", "f8"),
    ]
)


class RoomState(NamedTuple):
    """Vectors are indexed [group, regressor], and hold the rows of `rls`."""

    scalars: NDArray[Any]
    groups: NDArray[Any]
    bands: Singles  # [group, what is kept, band]
    firsts: NDArray[np.int32]  # the first regressor in each one's block of P
    p: Singles
    w: Singles
    pending: Singles  # the update that P has yet to get
    trend: Singles  # where w has been heading, the last moments left out
    scratch: Singles


def new_state(bands: int, band_hz: float, taps: int, channels: int) -> RoomState:
    groups = np.zeros(math.ceil(bands / BANDS), _GROUP)
    size = FIRST_TAP + channels * taps
    firsts = np.tile(np.arange(size, dtype=np.int32), (len(groups), 1))
    cells = np.zeros(len(groups), np.int64)
    tiers = np.searchsorted(
        [tier[0] for tier in _TIERS], np.arange(len(groups)) * BANDS * band_hz, "right"
    )
    for tier, (_, share, stride, block) in enumerate(_TIERS):
        own, own_taps = tiers == tier, max(round(taps * share), _MIN_TAPS)
        cuts = np.linspace(
            0, own_taps, math.ceil(channels * own_taps / block) + 1
        ).astype(int)
        edges = [0, *(FIRST_TAP + channels * cuts[1:])]
        groups["size"][own], groups["stride"][own] = edges[-1], stride
        for first, stop in pairwise(edges):
            firsts[own, first:stop] = first
            cells[own] += (stop - first) * (stop - first + 1) // 2
    groups["start"] = np.cumsum(cells) - cells
    w, pending, trend = aligned_zeros((3, len(groups), size, ROW), np.float32)
    scalars = np.zeros(1, _SCALARS)
    scalars["channels"] = channels
    scalars["level"] = scalars["usual_level"] = 1
    return RoomState(
        scalars=scalars,
        groups=groups,
        bands=aligned_zeros((len(groups), PHASE_WEIGHT + 1, BANDS), np.float32),
        firsts=firsts,
        p=aligned_zeros((cells.sum(), ROW), np.float32),
        w=w,
        pending=pending,
        trend=trend,
        scratch=aligned_zeros((2, size, ROW), np.float32),
    )
