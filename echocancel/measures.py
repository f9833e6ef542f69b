"""How much echo went, and how near a learned path is to the true one."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from echocancel.errors import EchoCancelError, check_integer, check_number
from echocancel.limits import MAX_RATE_HZ, MIN_RATE_HZ
from echocancel.numerics.decibels import ratio_db
from echocancel.numerics.sequence_checks import as_numbers, as_vector


def erle_db(*, mic: ArrayLike, out: ArrayLike) -> float:
    """Echo return loss enhancement: the power of `mic` over that of `out`, in dB.

    Near-end sound is in both, so this measures cancellation only where the far end
    talks alone. Samples missing from `mic` (NaN or infinite) are left out.
    """
    before, after = _frame_powers(mic, out)
    return float(ratio_db(before.sum(), after.sum()))


def erle_curve_db(
    *, mic: ArrayLike, out: ArrayLike, rate: int, window_ms: float = 250
) -> NDArray[np.float64]:
    """`erle_db` for each window in turn; the last window may be shorter."""
    rate = check_integer("rate", rate, MIN_RATE_HZ, MAX_RATE_HZ)
    window = round(check_number("window_ms", window_ms, 1, 60_000) * rate / 1000)
    before, after = _frame_powers(mic, out)
    starts = np.arange(0, len(before), window)
    return ratio_db(np.add.reduceat(before, starts), np.add.reduceat(after, starts))


def nmsd_db(*, estimate: ArrayLike, true_path: ArrayLike) -> float:
    """Normalised squared deviation of `estimate` from `true_path`, in dB.

    Both start at lag 0; the shorter is padded with zeros.
    """
    learned, true = as_vector("estimate", estimate), as_vector("true_path", true_path)
    if not true.any():
        raise EchoCancelError("true_path must have a tap that is not zero")
    deviation = np.zeros(max(len(learned), len(true)))
    deviation[: len(learned)] = learned
    deviation[: len(true)] -= true
    return float(ratio_db(np.sum(deviation**2), np.sum(true**2)))


def _frame_powers(
    mic: ArrayLike, out: ArrayLike
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    before, after = _full_scale("mic", mic), _full_scale("out", out)
    if before.ndim not in (1, 2) or before.shape != after.shape:
        raise EchoCancelError(
            "mic and out must have one shape, (frames,) or (frames, channels), "
            f"not {before.shape} and {after.shape}"
        )
    present = np.isfinite(before)
    before, after = np.where(present, before, 0) ** 2, np.where(present, after, 0) ** 2
    if not np.isfinite(after).all():
        raise EchoCancelError("out must be finite, but holds NaN or infinity")
    if before.ndim == 2:
        return before.sum(axis=1), after.sum(axis=1)
    return before, after


def _full_scale(name: str, audio: ArrayLike) -> NDArray[np.float64]:
    array = as_numbers(name, audio)
    is_pcm = array.dtype.kind == "i" and array.itemsize in (2, 4)
    return array.astype(float) / (2.0 ** (8 * array.itemsize - 1) if is_pcm else 1)
