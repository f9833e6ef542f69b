"""Tells when the far end is a steady tone, which the filter must not go on learning.

A tone leaks into distant bands, and its echo there has another gain than theirs. Given
seconds, the filter would fit that and unlearn the path.
"""

import numpy as np

from echocancel.numerics.arrays import Singles

_STEADY_COSINE = 0.995  # of two periods' spectra
_STEADY_PERIODS = 4  # longer than a vowel
_LEARNED_DB = 25.0


class SteadyTone:
    def __init__(self) -> None:
        self.learned = False
        """Whether the far end holds still, and its echo is gone."""
        self._shape: Singles | None = None
        self._periods = 0

    @property
    def steady(self) -> bool:
        return self._periods >= _STEADY_PERIODS

    def update(self, far_powers: Singles, depth_db: float) -> None:
        """Take each band's power at the end of a period, and the filter's depth."""
        shape = far_powers / (far_powers.max() + 1e-30)
        shape /= np.sqrt(shape @ shape) + 1e-30
        steady = self._shape is not None and shape @ self._shape > _STEADY_COSINE
        self._shape, self._periods = shape, self._periods + 1 if steady else 0
        self.learned = self.steady and depth_db > _LEARNED_DB
