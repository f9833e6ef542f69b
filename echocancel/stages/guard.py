"""The divergence guard: falls back to the mic while the output would be louder."""

import numpy as np
from numpy.typing import NDArray

from echocancel.numerics.arrays import Floats
from echocancel.numerics.compile.jit import helper, kernel

# A talker and an echo in opposite phase make the mic quieter than a perfect output,
# briefly. So the shorter the average, the larger the excess that it takes as proof.
_WATCHES = (  # average (ms), power ratio, high-passed
    (1.0, 100.0, True),
    (8.0, 12.0, True),
    (60.0, 2.0, True),
    (250.0, 1.2, True),
    (60.0, 2.0, False),
)
_RELEASE_WATCH = 1
_RELEASE_RATIO = 0.5
_CALM_WATCH = 2
_SLOW_WATCH = 3
# Engaging on a faint error in a pause would let the next word's first echo through.
_FAINT_SHARE = 1e-3
_FADE_MS = 1.0
_ZEROS_WHEN_MUTED = 4
_HIGH_PASS_HZ = 200.0
_TINY_POWER = 1e-30

_WATCH = np.dtype(
    [
        ("smoothing", float),
        ("limit", float),
        ("high_passed", np.bool_),
        ("mic_power", float),
        ("out_power", float),
    ],
    align=True,
)
_GUARD = np.dtype(
    [
        ("watches", _WATCH, len(_WATCHES)),
        ("fade_step", float),
        ("low_smoothing", float),
        ("mic_low", float),
        ("out_low", float),
        ("mic_share", float),
        ("zeros", np.int64),
        ("engaged", np.bool_),
    ],
    align=True,
)


class Guard:
    def __init__(self, rate: int) -> None:
        self.state = np.zeros(1, _GUARD)
        self.state["fade_step"] = 1000 / (_FADE_MS * rate)
        self.state["low_smoothing"] = 1 - np.exp(-2 * np.pi * _HIGH_PASS_HZ / rate)
        self.state["watches"] = [
            (1000 / (average_ms * rate), limit, high_passed, 0, 0)
            for average_ms, limit, high_passed in _WATCHES
        ]

    def process(self, mic: Floats, out: Floats, bypass: bool) -> None:
        """Mend `out` in place. `bypass` fades to the mic however `out` is doing."""
        mend(self.state, mic, out, bypass)


@kernel
def mend(state: NDArray[np.void], mic: Floats, out: Floats, bypass: bool) -> None:
    """`Guard.process`, which another kernel can call too."""
    guard = state[0]
    watches = guard["watches"]
    for n in range(len(out)):
        guard["zeros"] = guard["zeros"] + 1 if mic[n] == 0 else 0
        if guard["zeros"] >= _ZEROS_WHEN_MUTED:
            out[n] = 0.0
        mic_high = mic[n] - guard["mic_low"] + _TINY_POWER
        out_high = out[n] - guard["out_low"] + _TINY_POWER
        guard["mic_low"] += guard["low_smoothing"] * mic_high
        guard["out_low"] += guard["low_smoothing"] * out_high
        louder, faint = False, _FAINT_SHARE * watches[_SLOW_WATCH]["mic_power"]
        for i in range(len(_WATCHES)):
            watch = watches[i]
            d, e = (mic_high, out_high) if watch["high_passed"] else (mic[n], out[n])
            smoothing = watch["smoothing"]
            watch["mic_power"] += smoothing * (d * d + _TINY_POWER - watch["mic_power"])
            watch["out_power"] += smoothing * (e * e + _TINY_POWER - watch["out_power"])
            louder |= watch["out_power"] > watch["limit"] * watch["mic_power"] + faint

        helps = _helps(watches[_RELEASE_WATCH], _RELEASE_RATIO) or (
            not louder and _helps(watches[_CALM_WATCH], 1.0)
        )
        if helps if guard["engaged"] else louder:
            guard["engaged"] = not guard["engaged"]
            # Switching back takes fresh evidence.
            for i in range(len(_WATCHES)):
                watch = watches[i]
                if (watch["out_power"] < watch["mic_power"]) == guard["engaged"]:
                    watch["out_power"] = watch["mic_power"]

        step = guard["fade_step"] if guard["engaged"] or bypass else -guard["fade_step"]
        guard["mic_share"] = min(max(guard["mic_share"] + step, 0.0), 1.0)
        if guard["mic_share"] > 0:
            out[n] = mic[n] + (1 - guard["mic_share"]) * (out[n] - mic[n])


@helper
def _helps(watch: np.void, ratio: float) -> bool:
    return watch["out_power"] < ratio * watch["mic_power"]
