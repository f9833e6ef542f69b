"""Power ratios in dB."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

# Keeps the figure for digital silence finite, so that it can be plotted and stored.
_LIMIT_DB = 200.0


def ratio_db(power: ArrayLike, reference: ArrayLike) -> NDArray[np.float64]:
    """A power ratio in dB, within ±200; two silences are 0 dB apart."""
    tiny = np.finfo(float).tiny
    ratio = np.log10(np.maximum(power, tiny)) - np.log10(np.maximum(reference, tiny))
    return np.clip(10 * ratio, -_LIMIT_DB, _LIMIT_DB)
