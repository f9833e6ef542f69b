"""How far two recorders' clocks drift apart, from the matches of the echo."""

from typing import NamedTuple

import numpy as np

from echocancel.files.align.follower import MAX_DRIFT, Match
from echocancel.files.align.scan import RATE_HZ
from echocancel.numerics.arrays import Floats

_MIN_DRIFT = 2e-6  # a line filter follows this much without loss
_MIN_DRIFTED_SAMPLES = 0.5
_MIN_DEVIATIONS = 10.0  # generous, as neighbouring matches share their errors
_JUMP_SAMPLES = 1.0
_PIECE_MATCHES = 120  # clocks wander with the temperature, so each minute has a rate
_PRIOR_SPREAD = (3.0 * RATE_HZ) ** 2  # a piece with less takes the overall rate


class Drift(NamedTuple):
    """The lag that drift has added by each time, in seconds; linear in between."""

    times_s: Floats = np.zeros(1)
    lags_s: Floats = np.zeros(1)

    @property
    def ppm(self) -> float:
        return float(1e6 * self.lags_s[-1] / (self.times_s[-1] or 1))

    def at(self, frames: Floats, rate: int = RATE_HZ) -> Floats:
        """The lag in frames."""
        return rate * np.interp(frames / rate, self.times_s, self.lags_s)


def measure_drift(matches: list[Match], frames: int) -> Drift:
    """None at all, unless it is steady. Jumps in the lag do not count."""
    times, lags = np.array([(seen.time, seen.lag) for seen in matches]).T
    spans, changes = np.diff(times), np.diff(lags)
    if not (is_smooth := abs(changes) < MAX_DRIFT * spans).any():
        return Drift()
    usual = np.median(changes[is_smooth] / spans[is_smooth])
    stretches = np.cumsum(np.append(0, abs(changes - usual * spans) > _JUMP_SAMPLES))
    pieces = np.arange(len(times)) // _PIECE_MATCHES
    groups = stretches + pieces
    counts = np.maximum(np.bincount(groups), 1)
    x, y = (v - (np.bincount(groups, v) / counts)[groups] for v in (times, lags))
    if (freedom := np.count_nonzero(x) // 2 - 1) < 1:
        return Drift()
    overall = x @ y / (x @ x)
    deviation = np.sqrt(np.sum((y - overall * x) ** 2) / (2 * freedom) / (x @ x))
    least = (
        _MIN_DRIFT,
        _MIN_DRIFTED_SAMPLES / np.ptp(times),
        _MIN_DEVIATIONS * deviation,
    )
    if abs(overall) < max(least):
        return Drift()
    rates = np.bincount(pieces, x * y) + _PRIOR_SPREAD * overall
    rates /= np.bincount(pieces, x * x) + _PRIOR_SPREAD
    edges = np.array([0, *times[_PIECE_MATCHES::_PIECE_MATCHES], frames]) / RATE_HZ
    return Drift(edges, np.append(0, np.cumsum(rates * np.diff(edges))))
