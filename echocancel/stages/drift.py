"""Follows the echo's delay between whole samples, as two clocks drift apart."""

import numpy as np

from echocancel.filters.linalg import Floats
from echocancel.filters.room import Timing

_MAX_DRIFT = 400e-6
_EXPECTED_DRIFT = 150e-6
_WANDER = 2e-6  # a period
_MOVEMENT_NOISE = 30e-6  # what a moving room adds to a period's reading
_OUTLIER_SIGMAS = 3.0
_EXPECTED_SLIP_S = 20e-6


class DriftTracker:
    """A phase-locked loop on the far end's delay, with a Kalman gain on its rate."""

    def __init__(self, rate: int, period_samples: int, max_samples: int) -> None:
        self._period, self._max_samples = period_samples, max_samples
        self._slip_variance = (_EXPECTED_SLIP_S * rate) ** 2
        self._variance = _EXPECTED_DRIFT**2
        self.offset_samples = 0.0
        """The far end's delay at the start of this period."""
        self.drift = 0.0
        """Its growth, in samples a sample."""

    def offsets(self, since_start: Floats) -> Floats:
        """The far end's delay, this many samples into the period."""
        moved = self.offset_samples + self.drift * since_start
        return np.minimum(np.maximum(moved, 0), self._max_samples)

    def end_period(self, timing: Timing | None, frames: int) -> None:
        """Move on by a period of `frames`, and learn from `timing` if there is one."""
        start = self.offset_samples
        self.offset_samples = float(self.offsets(np.array(self._period)))
        if timing is None:
            return
        # The echo moved with the offset, with the filter's taps, and past both.
        moved = self.offset_samples - start + timing.movement * frames + timing.slip
        surprise = moved / self._period - self.drift
        self._variance = min(self._variance + _WANDER**2, _EXPECTED_DRIFT**2)
        noise = timing.variance / self._period**2 + _MOVEMENT_NOISE**2
        noise *= max(1, surprise**2 / (_OUTLIER_SIGMAS**2 * (noise + self._variance)))
        gain = self._variance / (self._variance + noise)
        self.drift = min(max(self.drift + gain * surprise, -_MAX_DRIFT), _MAX_DRIFT)
        self._variance *= 1 - gain / 2  # readings overlap, so each says half as much
        trust = self._slip_variance / (self._slip_variance + timing.variance)
        self.shift(trust * timing.slip)

    def shift(self, samples: float) -> None:
        self.offset_samples = min(
            max(self.offset_samples + samples, 0), self._max_samples
        )
