"""Chooses among the lags at which a far end that repeats itself matches its echo.

Within a search of several seconds, a looped prompt or a bar of music matches as well
a repeat earlier or later as at the true lag. What sets the true lag apart is its
record: whenever the far end made a sound, the mic answered at that lag.
"""

import numpy as np
from numpy.typing import NDArray

from echocancel.numerics.arrays import Singles

_RIVAL_SHARE = 0.7  # of the highest peak; repeats differ by how the frames cut them
_FORGETTING = 0.995  # a hop that is searched: 13 s, which outlasts a prompt's pauses
_LEAST_SOUND = 2.0  # hops of it; fewer make no record
_NEARNESS = 0.25  # what the part that holds the echo already has over a distant one
_NEAR_PARTS = 16  # a second: half of that is left at this distance


class Repeats:
    """Keeps a record for each part of the lags. The parts are a hop apart."""

    def __init__(self, early_parts: int, late_parts: int) -> None:
        """Part `early_parts` is around lag 0."""
        self._zero = early_parts
        self._heard, self._sounded, self._answered = np.zeros(
            (3, early_parts + 1 + late_parts)
        )

    def add_hop(self, far_activity: float, searched: bool) -> None:
        heard, zero = self._heard, self._zero
        heard[zero + 1 :] = heard[zero:-1]
        heard[: zero + 1] = far_activity
        if searched:
            self._sounded += heard

    def add_search(self, heights: Singles) -> None:
        """Take each part's highest peak, of the last two hops or so."""
        self._answered += heights
        self._answered *= _FORGETTING**2
        self._sounded *= _FORGETTING**2

    def rivals(self, heights: Singles, held_part: int) -> NDArray[np.intp]:
        """The parts with about the highest peak, the likeliest first.

        Between equal records, the one nearest to `held_part` is likelier.
        """
        parts = np.flatnonzero(heights >= _RIVAL_SHARE * heights.max())
        if len(parts) == 1:
            return parts
        records = self._answered[parts] / (self._sounded[parts] + _LEAST_SOUND)
        nearness = _NEARNESS / (1 + abs(parts - held_part) / _NEAR_PARTS)
        return parts[np.argsort(-records * (1 + nearness), kind="stable")]
