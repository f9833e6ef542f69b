"""Robustness criteria: the weight q = φ'(e)/e that a sample gets (eq. 9)."""

from echocancel.jit import helper

_OUTLIER_POWER_RATIO = 25.0
_NOISE_MEMORY = 0.9


@helper
def power_weight(error_power: float, noise_power: float) -> float:
    """A robust q that is also the inverse local noise power, which must be positive.

    Near-end talk then weighs itself out, with no double-talk detector.
    """
    if error_power > _OUTLIER_POWER_RATIO * noise_power:
        return 1 / error_power
    return 1 / (noise_power + error_power / 4)


@helper
def track_noise_power(error_power: float, noise_power: float) -> float:
    """The next noise power. It cannot rise from zero, so callers keep a floor on it."""
    clipped = min(error_power, _OUTLIER_POWER_RATIO * noise_power)
    return _NOISE_MEMORY * noise_power + (1 - _NOISE_MEMORY) * clipped
