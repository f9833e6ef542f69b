"""Runs the network, and applies its gains as far as there may be an echo.

scripts/training/loss.py judges the network by what comes out of these same steps.
"""

import math
import warnings

import numpy as np

from echocancel.chain import Settings
from echocancel.errors import EchoCancelError
from echocancel.numerics.arrays import Singles
from echocancel.numerics.compile.helpers import helper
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
from echocancel.room.filter.state import ERROR, PATH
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
_SURE_SHARE = 0.25  # of the mic: until an echo is heard, gains that keep more are moot
SURE_FRAMES = 20
_EXPLAINED_SHARE = 0.4  # of the mic: a talker who fills the error leaves the echo less
_FADE_STEP = 0.05


class Suppressor(State):
    """Without `suppress` it puts out the filter's error, and only hears speech."""

    features: Features
    network: Network
    sure_power: float  # the gain for echo is applied once it leaves less than this
    _comfort: Comfort
    _gains: Singles  # [for echo or for noise, bin]
    _suppress: bool
    _denoise: bool
    _far_frames: int  # for which the far end may still echo
    _sure_frames: int
    _depth: float  # of the gain for echo: from 0, the mic as it is, to 1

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
        moving: bool,
        out: Singles,
    ) -> None:
        """In a kernel: fill `out` with one frame's spectrum.

        An echo has been `heard`, or the call is known to be `echo_free`, or neither.
        While its delay may be `moving`, the gain for echo does not rise: the network
        knows of no break in the far end, and would hear a talker's start.
        """
        if self.features.add(spectra, results, live, heard):
            self.network.step(self.features.row)
            self._spread_gains(moving and _echo_explains_mic(spectra, results))
        copy(out, results[ERROR:])
        if not self._suppress:
            return
        self.sure_power = self._sure_power(spectra, heard, echo_free)
        if self._denoise:
            _scale(out, self._gains[0])
        else:
            self._comfort.apply(self._gains[0], live, out)
        sure = _whole_power(out) < self.sure_power
        self._sure_frames = SURE_FRAMES if sure else self._sure_frames - 1
        self._depth = 1.0 if self._sure_frames > 0 else max(self._depth - _FADE_STEP, 0)
        for plane in range(2 * (self._depth < 1)):
            for k in range(0, out.shape[1], SINGLES):
                clean, mic = load(out, (plane, k)), load(spectra[MIC], (plane, k))
                store(out, (plane, k), mic + self._depth * (clean - mic))
        if self._denoise:
            _scale(out, self._gains[1])

    def _spread_gains(self, moving: bool) -> None:
        """From bands to bins. The last band takes all that is above 8 kHz too."""
        for row in range(2):
            bands, bins = self.network.gains[row], self._gains[row]
            for band in range(BANDS):
                stop = EDGES[band + 1] if band < BANDS - 1 else len(bins)
                most = bins[EDGES[band]] if moving and row == 0 else 1
                for k in range(EDGES[band], stop):
                    bins[k] = max(min(bands[band], most), _LEAST_GAIN)

    def _sure_power(self, spectra: Singles, heard: bool, echo_free: bool) -> float:
        """A talker with a headset must never be touched, and a first echo must be."""
        far_power = _whole_power(spectra[NOW])
        if len(spectra) > SIDE:
            far_power += _whole_power(spectra[SIDE])
        self._far_frames -= 1
        if far_power > (_SILENT_FAR_POWER if heard else _FAINT_FAR_POWER):
            self._far_frames = _ECHO_FRAMES
        if echo_free or self._far_frames <= 0:
            return 0.0
        return math.inf if heard else _SURE_SHARE * _whole_power(spectra[MIC])


@helper
def _whole_power(spectrum: Singles) -> float:
    summed = splat(np.float32(0))
    for group in range(spectrum.shape[1] // SINGLES):
        summed += power(planar(spectrum, 0, group))
    return total(summed)


@helper
def _echo_explains_mic(spectra: Singles, results: Singles) -> bool:
    return _whole_power(results[PATH:]) > _EXPLAINED_SHARE * _whole_power(spectra[MIC])


@helper
def _scale(spectrum: Singles, gains: Singles) -> None:
    for plane in range(2):
        for k in range(0, spectrum.shape[1], SINGLES):
            store(spectrum, (plane, k), load(gains, k) * load(spectrum, (plane, k)))


def _shipped_weights(needed: bool) -> Weights:
    try:
        return read_weights(WEIGHTS_FILE)
    except EchoCancelError as error:
        if needed:
            raise EchoCancelError(f"{error}, or turn the suppressor off") from None
        warnings.warn(f"speech_probability stays at 0.5, since {error}", stacklevel=1)
        return Weights()
