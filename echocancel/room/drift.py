"""Follows the echo's delay between whole samples, as two clocks drift apart."""

import numpy as np

from echocancel.numerics.arrays import Floats
from echocancel.room.filter.subband_filter import Timing

_MAX_DRIFT = 400e-6
_EXPECTED_DRIFT = 150e-6
_WANDER = 2e-6  # a period
_MOVEMENT_NOISE = 30e-6  # what a moving room adds to a period's reading
_OUTLIER_SIGMAS = 3.0
_EXPECTED_SLIP_S = 20e-6


class DriftTracker:
    """A phase-locked loop on the far end's delay, with a Kalman gain on its rate."""

    def __init__(
        self, rate: int, hop: int, period_frames: int, max_samples: int
    ) -> None:
        self._frame_ends = hop * np.arange(1.0, period_frames + 1)
        self._period = hop * period_frames
        self.max_samples = float(max_samples)
        self._slip_variance = (_EXPECTED_SLIP_S * rate) ** 2
        self._variance = _EXPECTED_DRIFT**2
        self.drift = 0.0
        """The growth of the far end's delay, in samples a sample."""
        self.offset_samples = 0.0
        """That delay at the start of this period."""
        self.offsets: Floats = np.zeros(period_frames)
        """And at the end of each of its frames."""

    def end_period(self, timing: Timing | None) -> None:
        """Move on by a period, and learn from `timing` if there is one."""
        applied = float(self.offsets[-1]) - self.offset_samples
        self.shift(applied + (self._learn(applied, timing) if timing else 0.0))

    def shift(self, samples: float) -> None:
        self.offset_samples = min(
            max(self.offset_samples + samples, 0), self.max_samples
        )
        moving = self.offset_samples + self.drift * self._frame_ends
        self.offsets = np.minimum(np.maximum(moving, 0), self.max_samples)

    def _learn(self, applied: float, timing: Timing) -> float:
        """Correct the drift, and return the correction to the delay."""
        # The echo moved with the offset, with the filter's taps, and past both.
        moved = applied + timing.movement * len(self.offsets) + timing.slip
        surprise = moved / self._period - self.drift
        self._variance = min(self._variance + _WANDER**2, _EXPECTED_DRIFT**2)
        noise = timing.variance / self._period**2 + _MOVEMENT_NOISE**2
        noise *= max(1, surprise**2 / (_OUTLIER_SIGMAS**2 * (noise + self._variance)))
        gain = self._variance / (self._variance + noise)
        self.drift = min(max(self.drift + gain * surprise, -_MAX_DRIFT), _MAX_DRIFT)
        self._variance *= 1 - gain / 2  # readings overlap, so each says half as much
        trust = self._slip_variance / (self._slip_variance + timing.variance)
        return trust * timing.slip
