"""Runs the network, and applies its gains as far as there may be an echo."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from echocancel.numerics.arrays import Singles
from echocancel.numerics.compile.jit import inlined, pinned
from echocancel.numerics.compile.lanes import (
    SINGLES,
    aligned_zeros,
    load,
    splat,
    store,
    total,
)
from echocancel.room.filter.adaptation import ERROR, planar
from echocancel.room.filter.rls import power
from echocancel.room.filterbank import MAX_FRAMES, MIC, NOW, SIDE, Block
from echocancel.room.suppressor import network
from echocancel.room.suppressor.comfort import (
    NOISE,
    NOISE_OFFSETS,
    blend,
    follow,
    new_background,
)
from echocancel.room.suppressor.features import (
    BANDS,
    BINS,
    EDGES,
    STEP_FRAMES,
    Features,
)

# The power to which the gains are raised, at a strength of 0 and of 1. While nobody
# talks, what the network is unsure of is more likely echo.
_POWERS_IN_TALK, _POWERS_ALONE = (0.4, 3.0), (0.4, 15.0)
_HEADROOM = 1.1  # a sigmoid never quite reaches 1
_LEAST_GAIN = 1e-5  # keeps powers clear of subnormal numbers
_ECHO_FREE_GAIN = 0.7  # from the network: a bin may then teach the background
_TOP_BANDS = 3  # their least gain serves above 8 kHz

# All that follows is for a frame of 4 ms.
_TALK_SHARE = 0.15  # of the error, that a talker's frame keeps
_TALK_RISE = 0.1
_TALK_FALL = 0.004  # bridges the pauses between words

_SILENT_FAR_POWER = 1e-11
_FAINT_FAR_POWER = 1e-6  # its echo must be found before anything is suppressed
_ECHO_FRAMES = 400  # the longest delay and tail: after that, silence has no echo
_SURE_SHARE = 0.5  # of what tops the noise: until an echo is found, less must stay
_SURE_FRAMES = 20
_FADE_STEP = 0.05

_GAIN, _ECHO_FREE = range(2)
_SCALARS = np.dtype(
    [
        ("power_in_talk", "f8"),
        ("power_alone", "f8"),
        ("seed", "i8"),
        ("frames", "i8"),
        ("far_frames", "i8"),  # for which the far end may still echo
        ("sure_frames", "i8"),
        ("talk", "f8"),  # from 0 to 1: whether the near end has lately got through
        ("depth", "f8"),  # from 0, the mic as it is, to 1
    ]
)


class _State(NamedTuple):
    scalars: NDArray[Any]
    bins: Singles
    background: Singles
    noise: Singles


class Suppressor:
    def __init__(self, width: int, strength: float) -> None:
        self._features = Features()
        self._network = network.Network(network.read_weights(network.WEIGHTS_FILE))
        bins = aligned_zeros((2, max(width, BINS)), np.float32)
        self._state = _State(np.zeros(1, _SCALARS), bins, new_background(width), NOISE)
        weakest, strongest = _POWERS_IN_TALK
        self._state.scalars["power_in_talk"] = (
            weakest * (strongest / weakest) ** strength
        )
        self._state.scalars["power_alone"] = np.interp(strength, (0, 1), _POWERS_ALONE)
        self._out = aligned_zeros((MAX_FRAMES, 2, width), np.float32)

    def process(self, block: Block, results: Singles, heard: bool) -> Singles:
        """The output's spectra, which last until the next call."""
        out, rows = self._out[: len(results)], self._features.rows
        first = self._features.extract(block, results, heard)
        self._network.run(rows, first, len(out))
        _apply(self._state, block, results, self._network.gains, first, heard, out)
        return out


@pinned
def _apply(
    state: _State,
    block: Block,
    results: Singles,
    gains: Singles,
    first: int,
    heard: bool,
    out: Singles,
) -> None:
    now, bins = state.scalars[0], state.bins
    for frame in range(len(out)):
        if (frame - first) % STEP_FRAMES == 0:
            alone = now["power_alone"]
            exponent = alone + now["talk"] * (now["power_in_talk"] - alone)
            _spread(gains[frame], exponent, bins)
        spectra, live = block.spectra[frame], not block.silent[frame]
        now["frames"] += live
        now["seed"] = seed = now["seed"] * 6364136223846793005 + 1442695040888963407
        offsets = (seed >> 48) % NOISE_OFFSETS, (seed >> 32) % NOISE_OFFSETS
        far = mic = left = kept = background = zero = splat(np.float32(0))
        for group in range(out.shape[2] // SINGLES):
            k, error = group * SINGLES, planar(results[frame], ERROR, group)
            gain, free, noise_power = (
                load(bins, (_GAIN, k)),
                load(bins, (_ECHO_FREE, k)),
                zero,
            )
            if live:
                noise_power = follow(
                    state.background, k, power(error), free, now["frames"]
                )
            used, scale = blend(state.background, k, noise_power, gain)
            for plane in range(2):
                noise = scale * load(state.noise, offsets[plane] + k)
                store(out, (frame, plane, k), used * error[plane] + noise)
            far += power(planar(spectra[NOW], 0, group))
            if len(spectra) > SIDE:
                far += power(planar(spectra[SIDE], 0, group))
            mic += power(planar(spectra[MIC], 0, group))
            left += power(error)
            kept += gain * gain * power(error)
            background += noise_power

        kept_power = max(total(kept - background), 0.0)
        step = _TALK_RISE if kept_power > _TALK_SHARE * total(left) else -_TALK_FALL
        now["talk"] = min(max(now["talk"] + step, 0.0), 1.0)
        sure = kept_power < _SURE_SHARE * total(mic - 2 * background)
        depth = _next_depth(now, total(far), heard, sure)
        for plane in range(2 * (depth < 1)):
            clean, untouched = out[frame, plane], spectra[MIC, plane]
            for k in range(len(clean)):
                clean[k] = untouched[k] + depth * (clean[k] - untouched[k])


@inlined
def _next_depth(now: np.void, far_power: float, heard: bool, sure: bool) -> float:
    """Act at once where there may be an echo, and else fade to the mic."""
    now["far_frames"] -= 1
    if far_power > (_SILENT_FAR_POWER if heard else _FAINT_FAR_POWER):
        now["far_frames"] = _ECHO_FRAMES
    now["sure_frames"] = _SURE_FRAMES if heard or sure else now["sure_frames"] - 1
    wanted = now["far_frames"] > 0 and now["sure_frames"] > 0
    now["depth"] = 1.0 if wanted else max(now["depth"] - _FADE_STEP, 0.0)
    return now["depth"]


@inlined
def _spread(gains: Singles, exponent: float, bins: Singles) -> None:
    """From bands to bins. The band past the last takes all that is above 8 kHz."""
    top = 1.0
    for band in range(BANDS + 1):
        raw = gains[band] if band < BANDS else top
        top = min(top, raw) if band >= BANDS - _TOP_BANDS else top
        gain = max(min(_HEADROOM * raw, 1.0) ** exponent, _LEAST_GAIN)
        for k in range(EDGES[band], EDGES[band + 1] if band < BANDS else bins.shape[1]):
            bins[_GAIN, k], bins[_ECHO_FREE, k] = gain, raw > _ECHO_FREE_GAIN
