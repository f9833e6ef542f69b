"""Runs the network, and applies its gains as far as there may be an echo.

scripts/training/loss.py judges the network by what comes out of these same steps.
"""

import warnings

import numpy as np

from echocancel.chain import Settings
from echocancel.errors import EchoCancelError
from echocancel.numerics.arrays import Singles
from echocancel.numerics.compile.lanes import (
    SINGLES,
    aligned_zeros,
    load,
    splat,
    store,
    total,
)
from echocancel.numerics.compile.memory import copy
from echocancel.numerics.compile.state import State
from echocancel.room.filter.adaptation import planar
from echocancel.room.filter.rls import power
from echocancel.room.filter.state import ERROR
from echocancel.room.filterbank import MIC, NOW, SIDE
from echocancel.room.suppressor.bands import BANDS, BINS, EDGES
from echocancel.room.suppressor.comfort import Comfort
from echocancel.room.suppressor.features import Features
from echocancel.room.suppressor.network import Network
from echocancel.room.suppressor.weights import WEIGHTS_FILE, Weights, read_weights

_LEAST_GAIN = 1e-5  # keeps powers clear of subnormal numbers
# These are for a frame of 4 ms.
_SILENT_FAR_POWER = 1e-11
_FAINT_FAR_POWER = 1e-6  # its echo must be found before anything is suppressed
_ECHO_FRAMES = 400  # the longest delay and tail: after that, silence has no echo
_FADE_STEP = 0.05


class Suppressor(State):
    """Without `suppress` it puts out the filter's error, and only hears speech."""

    features: Features
    network: Network
    depth: float  # of the gain for echo: from 0, the mic as it is, to 1
    _comfort: Comfort
    _gains: Singles  # [for echo or for noise, bin]
    _suppress: bool
    _denoise: bool
    _far_frames: int  # for which the far end may still echo

    def __init__(self, width: int, settings: Settings, weights: Weights | None) -> None:
        self._suppress, self._denoise = settings.suppress, settings.denoise
        self.features, self._comfort = Features(), Comfort(width)
        weights = weights or _shipped_weights(settings.suppress)
        self.network = Network(weights, settings.strength)
        self._gains = aligned_zeros((2, max(width, BINS)), np.float32)

    def process(
        self,
        spectra: Singles,
        results: Singles,
        live: bool,
        heard: bool,
        echo_free: bool,
        out: Singles,
    ) -> None:
        """In a kernel: fill `out` with one frame's spectrum.

        An echo has been `heard`, or the call is known to be `echo_free`, or neither.
        """
        if self.features.add(spectra, results, live, heard):
            self.network.step(self.features.row)
            self._spread_gains()
        copy(out, results[ERROR:])
        if not self._suppress:
            return
        self._follow_far_end(spectra, heard, echo_free)
        if not self._denoise:
            self._comfort.apply(self._gains[0], live, out)
        for plane in range(2):
            for k in range(0, out.shape[1], SINGLES):
                clean, mic = load(out, (plane, k)), load(spectra[MIC], (plane, k))
                if self._denoise:
                    clean *= load(self._gains, (0, k))
                clean = self.depth * clean + (1 - self.depth) * mic
                if self._denoise:
                    clean *= load(self._gains, (1, k))
                store(out, (plane, k), clean)

    def _spread_gains(self) -> None:
        """From bands to bins. The last band takes all that is above 8 kHz too."""
        for row in range(2):
            bands, bins = self.network.gains[row], self._gains[row]
            for band in range(BANDS):
                stop = EDGES[band + 1] if band < BANDS - 1 else len(bins)
                for k in range(EDGES[band], stop):
                    bins[k] = max(bands[band], _LEAST_GAIN)

    def _follow_far_end(self, spectra: Singles, heard: bool, echo_free: bool) -> None:
        """Act at once where there may be an echo, and else fade to the mic."""
        far = splat(np.float32(0))
        for group in range(spectra.shape[2] // SINGLES):
            far += power(planar(spectra[NOW], 0, group))
            if len(spectra) > SIDE:
                far += power(planar(spectra[SIDE], 0, group))
        self._far_frames -= 1
        if total(far) > (_SILENT_FAR_POWER if heard else _FAINT_FAR_POWER):
            self._far_frames = _ECHO_FRAMES
        may_echo = self._far_frames > 0 and not echo_free
        self.depth = 1.0 if may_echo else max(self.depth - _FADE_STEP, 0.0)


def _shipped_weights(needed: bool) -> Weights:
    try:
        return read_weights(WEIGHTS_FILE)
    except EchoCancelError as error:
        if needed:
            raise EchoCancelError(f"{error}, or turn the suppressor off") from None
        warnings.warn(f"speech_probability stays at 0.5, since {error}", stacklevel=1)
        return Weights()
