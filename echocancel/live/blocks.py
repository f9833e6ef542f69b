"""Audio between the callbacks: float32, (frames,) if mono and (frames, 2) if stereo."""

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.float32]


def silence(frames: int, channels: int) -> Samples:
    return np.zeros((frames, 2)[:channels], np.float32)


def make_playable(block: NDArray[np.floating]) -> Samples:
    """The samples that a sound card would really play: finite, clipped, float32."""
    return np.where(np.isfinite(block), block, 0).clip(-1, 1).astype(np.float32)
