"""Runs the network, and applies its gains as far as there may be an echo."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from echocancel.numerics.arrays import Singles
from echocancel.numerics.compile.jit import inlined, pinned
from echocancel.numerics.compile.lanes import (
    SINGLES,
    aligned_zeros,
    if_less,
    larger,
    load,
    splat,
    store,
    total,
)
from echocancel.room.filter.adaptation import ERROR, planar
from echocancel.room.filter.rls import power
from echocancel.room.filterbank import MAX_FRAMES, MIC, NOW, SIDE, Block
from echocancel.room.suppressor import network
from echocancel.room.suppressor.bands import BANDS, BINS, EDGES, STEP_FRAMES
from echocancel.room.suppressor.comfort import (
    NOISE,
    NOISE_OFFSETS,
    blend,
    follow,
    new_background,
)
from echocancel.room.suppressor.features import Features
from echocancel.stages.chain import Settings

_HARSHNESS = -2.5, 3.5  # at a strength of 0 and of 1; training covers -1 to 1
_HEADROOM = 1.05  # a sigmoid never quite reaches 1
# For echo, this keeps powers clear of subnormal numbers. Noise goes down by 22 dB at
# most: a steady trace sounds better than one that comes and goes with each word.
_LEAST_GAINS = 1e-5, 0.08
_ECHO_FREE_GAIN = 0.7  # from the network: a bin may then teach the background
_TOP_BANDS = 3  # their least gain serves above 8 kHz

# All that follows is for a frame of 4 ms.
_SILENT_FAR_POWER = 1e-11
_FAINT_FAR_POWER = 1e-6  # its echo must be found before anything is suppressed
_ECHO_FRAMES = 400  # the longest delay and tail: after that, silence has no echo
_SURE_SHARE = 0.25  # of what tops the noise: until an echo is found, less must stay
_SURE_FRAMES = 20
_FADE_STEP = 0.05
# Behind a filter that leaves next to nothing, an error in mid-sentence is the talker's.
_EXACT_SHARE, _TALK_SHARE = 1e-3, 0.3  # of the mic: in the error, and in what is kept
_EXACT_FRAME_WORTH, _EXACT_FRAMES = 5, 500  # a deep filter is trusted for 2 s
_SENTENCE_FRAMES = 50  # longer than an echo passes for a word
_SENTENCE_GAIN = 0.5

_GAIN, _NOISE_GAIN, _ECHO_FREE = range(3)
_SCALARS = np.dtype(
    [
        ("denoise", "i8"),
        ("seed", "i8"),
        ("frames", "i8"),
        ("far_frames", "i8"),  # for which the far end may still echo
        ("sure_frames", "i8"),
        ("exact_frames", "i8"),
        ("talk_frames", "i8"),
        ("depth", "f8"),  # from 0, the mic as it is, to 1
    ]
)


class _State(NamedTuple):
    scalars: NDArray[Any]
    bins: Singles
    background: Singles
    noise: Singles


class Suppressor:
    def __init__(
        self, width: int, settings: Settings, weights: network.Weights | None = None
    ) -> None:
        """Training tries its own `weights`."""
        self._features = Features()
        self._network = network.Network(
            weights or network.read_weights(network.WEIGHTS_FILE),
            float(np.interp(settings.strength, (0, 1), _HARSHNESS)),
        )
        bins = aligned_zeros((_ECHO_FREE + 1, max(width, BINS)), np.float32)
        self._state = _State(np.zeros(1, _SCALARS), bins, new_background(width), NOISE)
        self._state.scalars["denoise"] = settings.denoise
        self._out = aligned_zeros((MAX_FRAMES, 2, width), np.float32)

    def process(
        self, block: Block, results: Singles, heard: bool, echo_free: bool
    ) -> Singles:
        """The output's spectra, which last until the next call.

        An echo has been `heard`, or the call is known to be `echo_free`, or neither.
        """
        out, rows = self._out[: len(results)], self._features.rows
        first = self._features.extract(block, results, heard)
        self._network.run(rows, first, len(out))
        gains = self._network.gains
        _apply(self._state, block, results, gains, first, heard, echo_free, out)
        return out


@pinned
def _apply(
    state: _State,
    block: Block,
    results: Singles,
    gains: Singles,
    first: int,
    heard: bool,
    echo_free: bool,
    out: Singles,
) -> None:
    now, bins = state.scalars[0], state.bins
    for frame in range(len(out)):
        if (frame - first) % STEP_FRAMES == 0:
            _spread(gains[frame], bins)
        spectra, live = block.spectra[frame], not block.silent[frame]
        now["frames"] += live
        now["seed"] = seed = now["seed"] * 6364136223846793005 + 1442695040888963407
        offsets = (seed >> 48) % NOISE_OFFSETS, (seed >> 32) % NOISE_OFFSETS
        trusted = now["exact_frames"] > _EXACT_FRAMES
        least = _SENTENCE_GAIN * (trusted and now["talk_frames"] > _SENTENCE_FRAMES)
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
            used, scale = larger(gain, least), zero
            if not now["denoise"]:
                used, scale = blend(state.background, k, noise_power, used)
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
        exact = total(left) < _EXACT_SHARE * total(mic)
        count = now["exact_frames"] + (_EXACT_FRAME_WORTH if exact else -1)
        now["exact_frames"] = min(max(count, 0), 2 * _EXACT_FRAMES)
        count = now["talk_frames"] + (
            1 if kept_power > _TALK_SHARE * total(mic) else -1
        )
        now["talk_frames"] = min(max(count, 0), 3 * _SENTENCE_FRAMES)
        sure = kept_power < _SURE_SHARE * total(mic - 2 * background)
        depth = _next_depth(now, total(far), heard, sure and not echo_free)
        for plane in range(2 * (depth < 1)):
            clean, untouched = out[frame, plane], spectra[MIC, plane]
            for k in range(len(clean)):
                clean[k] = untouched[k] + depth * (clean[k] - untouched[k])
        for plane in range(2 * now["denoise"]):
            for k in range(out.shape[2]):
                out[frame, plane, k] *= bins[_NOISE_GAIN, k]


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
def _spread(gains: Singles, bins: Singles) -> None:
    """From bands to bins. The band past the last takes all that is above 8 kHz.

    The gain for noise is cubed: what the network leaves when unsure is still heard.
    """
    for row in range(len(gains)):
        top = np.float32(1)
        for band in range(BANDS + 1):
            raw = gains[row, band] if band < BANDS else top
            top = min(top, raw) if band >= BANDS - _TOP_BANDS else top
            gain = _HEADROOM * (raw * raw * raw if row == _NOISE_GAIN else raw)
            gain = max(min(gain, 1.0), _LEAST_GAINS[row])
            stop = EDGES[band + 1] if band < BANDS else bins.shape[1]
            for k in range(EDGES[band], stop):
                bins[row, k] = gain
    for k in range(0, bins.shape[1], SINGLES):
        free = if_less(_ECHO_FREE_GAIN, load(bins, (_GAIN, k)), 1, 0)
        store(bins, (_ECHO_FREE, k), free)
