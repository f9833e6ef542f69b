"""A short-time Fourier transform, four times oversampled, and its inverse."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from echocancel.numerics.arrays import Floats, Singles
from echocancel.numerics.compile.jit import pinned
from echocancel.numerics.compile.lanes import SINGLES, load, splat, store
from echocancel.numerics.fft import Fourier, smooth_size

HOP_MS = 4
OVERLAP = 4
MAX_FRAMES = 32  # in one call
# A frame's spectra. NOW is the far end with little or no delay. EVEN and ODD are what
# a speaker adds to MID in harmonics. SIDE is there in stereo only.
MIC, NOW, EVEN, ODD, MID, SIDE = range(6)
# Puts nearly all of the window's energy within the band that a hop can sample. The rest
# is aliasing, which no filter within one band can cancel.
_KAISER_BETA = 5.8
_SILENT_PART = 16  # of a frame, 1 ms: faint sound has shorter runs of zeros


class Block(NamedTuple):
    spectra: Singles  # [frame, signal]
    silent: NDArray[np.bool_]  # the mic's frame starts or ends in digital silence


class Filterbank:
    """Spectra are planar, as in `numerics.fft`, and last until the next call."""

    def __init__(self, rate: int) -> None:
        self.hop = smooth_size(round(rate * HOP_MS / 1000))
        self.size = OVERLAP * self.hop
        self._fourier = Fourier(self.size)
        self.bands, self.width = self._fourier.bins, self._fourier.width
        self.radians = 2 * np.pi * np.arange(self.bands) / self.size
        """Of each band's centre, a sample."""
        self._lane_radians = np.resize(self.radians, self.width).astype(np.float32)
        window = np.kaiser(self.size, _KAISER_BETA)
        overlapped = (window**2).reshape(OVERLAP, -1).sum(axis=0)
        # Scaled so that a sound has the same spectrum at any rate.
        self._analysis = window / window.sum()
        self._synthesis = window * window.mean() / np.tile(overlapped, OVERLAP)
        self._frames = np.zeros((MAX_FRAMES * (SIDE + 1), self.size), np.float32)
        self._spectra = self._fourier.new_spectra(len(self._frames))
        for buffer in (self._frames, self._spectra):
            buffer.fill(0)  # or its pages would fault in when a replay first needs them
        self._silent = np.zeros(MAX_FRAMES, np.bool_)
        self._unfinished = np.zeros(self.size)

    def analyse(
        self,
        mic: Floats,
        mid: Floats,
        side: Floats,
        late_samples: Floats,
        now_late_samples: int = 0,
    ) -> Block:
        """The signals' last frames, one for each far-end delay.

        For a mono far end, `side` is empty.
        """
        signals = SIDE + (len(side) > 0)
        rows = len(late_samples) * signals
        _cut(
            mic,
            mid,
            side,
            self._analysis,
            late_samples,
            now_late_samples,
            self._frames,
            self._silent,
        )
        self._fourier.forward(self._frames, self._spectra, rows)
        spectra = self._spectra[:rows].reshape(-1, signals, 2, self.width)
        _turn(spectra, late_samples, self._lane_radians)
        return Block(spectra, self._silent)

    def synthesise(self, spectra: Singles, out: Floats) -> None:
        """Overlap-add. Each spectrum completes one more hop of `out`."""
        self._fourier.inverse(spectra, self._frames, len(spectra))
        _overlap_add(self._frames, self._synthesis, self._unfinished, out)

    def impulse_response(
        self, weights: NDArray[np.complex64], lag_samples: float
    ) -> Floats:
        """The time-domain filter that `weights` [tap, band] amount to, from lag 0."""
        whole = round(lag_samples)
        turn = np.exp(-1j * (lag_samples - whole) * self.radians)
        # Each tap is a circular filter, seen through the overlap of the two windows.
        circular = np.tile(np.fft.irfft(weights * turn, self.size), 2)[:, 1:]
        overlap = OVERLAP * np.correlate(self._synthesis, self._analysis, "full")
        path = np.zeros(len(weights) * self.hop + 2 * self.size)
        for tap, response in enumerate(circular * overlap):
            path[tap * self.hop :][: len(response)] += response
        start = whole + 1 - self.size
        return np.pad(path, (start, 0)) if start > 0 else path[-start:]


@pinned
def _cut(
    mic: Floats,
    mid: Floats,
    side: Floats,
    window: Floats,
    late_samples: Floats,
    now_late_samples: int,
    out: Singles,
    silent: NDArray[np.bool_],
) -> None:
    """Window the frames, delaying the far end's by whole samples."""
    size, signals = len(window), SIDE + (len(side) > 0)
    for frame in range(len(late_samples)):
        back = size + (len(late_samples) - 1 - frame) * (size // OVERLAP)
        late = back + round(late_samples[frame])
        heard, start, end = mic[len(mic) - back :], 0.0, 0.0
        for n in range(size // _SILENT_PART):
            start, end = start + abs(heard[n]), end + abs(heard[size - 1 - n])
        silent[frame] = start == 0 or end == 0
        for signal in range(signals):
            source = mic if signal == MIC else side if signal == SIDE else mid
            ago = late if signal > NOW else back + (signal == NOW) * now_late_samples
            samples = source[len(source) - ago :]
            row = out[frame * signals + signal]
            for n in range(size):
                x = samples[n]
                x = abs(x) if signal == EVEN else x
                row[n] = window[n] * (4 * x * min(abs(x), 1.0) if signal == ODD else x)


@pinned
def _turn(spectra: Singles, late_samples: Floats, radians: Singles) -> None:
    """Delay each frame by the fraction of a sample that `_cut` left."""
    for frame in range(len(spectra)):
        fraction = round(late_samples[frame]) - late_samples[frame]
        for band in range(0, len(radians), SINGLES):
            # Taylor's series, which are good to 1e-6 as far as π/2.
            x = fraction * load(radians, band)
            cos = sin = splat(np.float32(1))
            for n in range(10, 0, -2):
                cos = 1 - x * x * (1 / (n * (n - 1))) * cos
                sin = 1 - x * x * (1 / (n * (n + 1))) * sin
            sin *= x
            for signal in range(EVEN, spectra.shape[1]):
                real = load(spectra, (frame, signal, 0, band))
                imag = load(spectra, (frame, signal, 1, band))
                store(spectra, (frame, signal, 0, band), real * cos - imag * sin)
                store(spectra, (frame, signal, 1, band), real * sin + imag * cos)


@pinned
def _overlap_add(frames: Singles, window: Floats, sums: Floats, out: Floats) -> None:
    size, hop = len(window), len(window) // OVERLAP
    for index in range(len(out) // hop):
        frame, finished = frames[index], out[index * hop :]
        for n in range(hop):
            finished[n] = sums[n] + frame[n] * window[n]
        later, rest, shape = sums[hop:], frame[hop:], window[hop:]
        for n in range(size - hop):
            sums[n] = later[n] + rest[n] * shape[n]
