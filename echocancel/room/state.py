"""The room filter's state, shared by its per-frame and its periodic steps."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from echocancel.numerics.arrays import Singles
from echocancel.numerics.jit import helper
from echocancel.numerics.lanes import aligned_zeros
from echocancel.room.subband_rls import BANDS, ROW

HOP_MS = 4
REVIEW_FRAMES = 8
# A band's regressors: a few frames of each distorted far end, then the far end itself.
DISTORTIONS = 2
DISTORTION_TAPS = 6
FIRST_TAP = DISTORTIONS * DISTORTION_TAPS
TINY_POWER = 1e-20

_BAND = np.dtype(
    [
        ("doubt", "f4"),  # xᴴ·P·x
        ("noise_power", "f4"),
        ("usual_echo_power", "f4"),
        ("far_power", "f4"),
        ("far_peak", "f4"),
        # Sums weighted by q, since the last review.
        ("agreement", "f4"),  # of the error with the trend's output
        ("trend_energy", "f4"),
        ("error_energy", "f4"),
        ("echo_energy", "f4"),
        # Phase of the error, and of the trend's output, against the echo estimate.
        ("error_phase", "f4"),
        ("trend_phase", "f4"),
        ("phase_weight", "f4"),
    ]
)
_SCALARS = np.dtype(
    [
        ("frames", "i8"),
        ("error_sum", "f8"),
        ("mic_sum", "f8"),
        ("hurried_reviews", "f8"),
        ("calm_reviews", "f8"),
        ("alarm", "f8"),
        ("path_changes", "i8"),
        ("background_power", "f8"),
        ("in_impulse", "i8"),
        ("impulses", "i8"),
    ]
)


class RoomState(NamedTuple):
    """Vectors are indexed [group, tap], and hold the rows of `subband_rls`."""

    scalars: NDArray[Any]
    bands: NDArray[Any]
    sizes: NDArray[np.int64]  # regressors of each group
    strides: NDArray[np.int64]  # frames between its updates
    starts: NDArray[np.int64]  # of each group's triangle in p
    energies: NDArray[np.float64]  # of each group's far end
    p: Singles
    x: Singles
    w: Singles  # the echo estimate is wᴴ·x
    pending: Singles  # the update that P has yet to get
    trend: Singles  # where w has been heading, the last moments left out
    scratch: Singles


def new_state(sizes: NDArray[np.int64], strides: NDArray[np.int64]) -> RoomState:
    starts = np.concatenate(([0], np.cumsum(sizes * (sizes + 1) // 2)))
    x, w, pending, trend = aligned_zeros((4, len(sizes), sizes.max(), ROW), np.float32)
    return RoomState(
        scalars=np.zeros(1, _SCALARS),
        bands=np.zeros(len(sizes) * BANDS, _BAND),
        sizes=sizes,
        strides=strides,
        starts=starts,
        energies=np.zeros(len(sizes)),
        p=aligned_zeros((starts[-1], ROW), np.float32),
        x=x,
        w=w,
        pending=pending,
        trend=trend,
        scratch=aligned_zeros((2, sizes.max(), ROW), np.float32),
    )


@helper
def distort(sample: float) -> tuple[float, float, float]:
    """A far-end sample, then what a speaker adds to it in even and odd harmonics."""
    return sample, abs(sample), 4 * sample * min(abs(sample), 1.0)


@helper
def power(value: complex) -> float:
    """In double precision, where a faint sound's power is no slow subnormal number."""
    real, imag = np.float64(value.real), np.float64(value.imag)
    return real * real + imag * imag
