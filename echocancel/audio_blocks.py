"""The array contract: what callers may pass in, and what they get back."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from echocancel.errors import EchoCancelError
from echocancel.limits import MAX_CHANNELS
from echocancel.numerics.arrays import Floats
from echocancel.numerics.jit import kernel

Audio = NDArray[Any]

_FULL_SCALE = {np.int16: 2.0**15, np.int32: 2.0**31, np.float32: 1.0, np.float64: 1.0}
# 120 dB over full scale: not sound, and its powers would overflow the filters.
_LARGEST_SAMPLE = 1e6


def check_audio(name: str, block: ArrayLike) -> Audio:
    """Return `block` as an array of (frames,) or (frames, channels)."""
    try:
        audio = np.asarray(block)
    except ValueError as error:
        raise EchoCancelError(f"{name} must be an array of samples: {error}") from None
    if audio.dtype.type not in _FULL_SCALE:
        given = audio.dtype if audio.ndim else type(block).__name__
        raise EchoCancelError(
            f"{name} must be an array of int16, int32, float32 or float64, not {given}"
        )
    if audio.ndim != 1 and not (audio.ndim == 2 and 0 < audio.shape[1] <= MAX_CHANNELS):
        raise EchoCancelError(
            f"{name} must have the shape (frames,) or (frames, channels) with 1 to "
            f"{MAX_CHANNELS} channels, not {audio.shape}"
        )
    return audio


def to_floats(channel: Audio) -> tuple[Floats, int]:
    """A float64 copy at full scale 1, missing samples made zero, and their count."""
    samples = channel.astype(np.float64)
    if channel.dtype.kind == "i":
        samples /= _FULL_SCALE[channel.dtype.type]
        return samples, 0
    return samples, _silence_missing(samples)


def to_mono(audio: Audio) -> tuple[Floats, int]:
    """Like `to_floats`, with the channels mixed down."""
    if audio.ndim == 1:
        return to_floats(audio)
    channels, missing = zip(*map(to_floats, audio.T), strict=True)
    return sum(channels[1:], channels[0]) / len(channels), sum(missing)


def from_floats(samples: Floats, dtype: np.dtype[Any]) -> Audio:
    """Convert to `dtype`; integers are rounded and saturate."""
    if dtype.kind == "i":
        scale = _FULL_SCALE[dtype.type]
        samples = np.minimum(np.maximum(np.rint(samples * scale), -scale), scale - 1)
    return samples.astype(dtype, copy=False)


@kernel
def _silence_missing(samples: Floats) -> int:
    missing = 0
    for n in range(len(samples)):
        if not abs(samples[n]) <= _LARGEST_SAMPLE:
            samples[n] = 0.0
            missing += 1
    return missing
