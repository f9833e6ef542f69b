"""A short-time Fourier transform, four times oversampled, and its inverse."""

import math
from typing import cast

import numpy as np

from echocancel.numerics.arrays import Floats, Singles, Spectra
from echocancel.numerics.jit import kernel
from echocancel.room.state import DISTORTIONS, HOP_MS, distort
from echocancel.stages.history import History

OVERLAP = 4
# Puts nearly all of the window's energy within the band that a hop can sample. The rest
# is aliasing, which no filter within one band can cancel.
_KAISER_BETA = 5.8


class Filterbank:
    def __init__(self, rate: int) -> None:
        self.hop = round(rate * HOP_MS / 1000)
        self.size = OVERLAP * self.hop
        self.bands = self.size // 2 + 1
        self.radians = 2 * np.pi * np.arange(self.bands) / self.size
        """Of each band's centre, a sample."""
        window = np.kaiser(self.size, _KAISER_BETA)
        overlapped = (window**2).reshape(OVERLAP, -1).sum(axis=0)
        # Scaled so that a sound has the same spectrum at any rate.
        self._analysis = window / window.sum()
        self._forward_window = self._analysis * self.size
        self.synthesis = window * window.sum() / np.tile(overlapped, OVERLAP)

    def analyse(
        self, far: Floats, mic: Floats, late_samples: Floats
    ) -> tuple[Spectra, Spectra]:
        """Spectra of both signals' last frames, one for each delay of the far end.

        The far end's are [signal, frame, band], for each output of `distort`.
        """
        cut = np.empty((DISTORTIONS + 2, len(late_samples), self.size), np.float32)
        _cut(far, mic, self._forward_window, late_samples, cut)
        # With its default norm, NumPy converts to double precision and back.
        spectra = cast(Spectra, np.fft.rfft(cut, norm="forward"))
        _turn(spectra[:-1], late_samples)
        return spectra[:-1], spectra[-1]

    def impulse_response(self, weights: Spectra, lag_samples: float) -> Floats:
        """The time-domain filter that `weights` [tap, band] amount to, from lag 0."""
        whole = round(lag_samples)
        turn = np.exp(-1j * (lag_samples - whole) * self.radians)
        # Each tap is a circular filter, seen through the overlap of the two windows.
        circular = np.tile(np.fft.irfft(weights * turn, self.size), 2)[:, 1:]
        overlap = np.correlate(self.synthesis, self._analysis, "full") / self.hop
        path = np.zeros(len(weights) * self.hop + 2 * self.size)
        for tap, response in enumerate(circular * overlap):
            path[tap * self.hop :][: len(response)] += response
        start = whole + 1 - self.size
        return np.pad(path, (start, 0)) if start > 0 else path[-start:]


@kernel
def _cut(
    far: Floats, mic: Floats, window: Floats, late_samples: Floats, out: Singles
) -> None:
    """Window the frames, delaying the far end's by whole samples."""
    size = len(window)
    for frame in range(len(late_samples)):
        back = size + (len(late_samples) - 1 - frame) * (size // OVERLAP)
        far_frame = far[len(far) - back - round(late_samples[frame]) :]
        mic_frame = mic[len(mic) - back :]
        plain, even, odd, heard = (
            out[0, frame],
            out[1, frame],
            out[2, frame],
            out[3, frame],
        )
        for n in range(size):
            x, y, z = distort(far_frame[n])
            plain[n], even[n], odd[n] = x * window[n], y * window[n], z * window[n]
            heard[n] = mic_frame[n] * window[n]


@kernel
def _turn(spectra: Spectra, late_samples: Floats) -> None:
    """Delay each frame by the fraction of a sample that `_cut` left."""
    signals, frames, bands = spectra.shape
    for frame in range(frames):
        angle = (
            math.pi * (round(late_samples[frame]) - late_samples[frame]) / (bands - 1)
        )
        step, turn = complex(math.cos(angle), math.sin(angle)), 1 + 0j
        for band in range(bands):
            for signal in range(signals):
                spectra[signal, frame, band] *= turn
            turn *= step


class Synthesis:
    """Overlap-add. Each spectrum completes one more hop of `signal`."""

    def __init__(self, bank: Filterbank, max_block_samples: int) -> None:
        self._bank = bank
        self._unfinished = np.zeros(bank.size)
        self.signal = History(bank.size, max_block_samples + bank.hop)

    def add(self, spectra: Spectra) -> None:
        frames = cast(Singles, np.fft.irfft(spectra))
        finished = np.empty(len(frames) * self._bank.hop)
        _overlap_add(frames, self._bank.synthesis, self._unfinished, finished)
        self.signal.append(finished)


@kernel
def _overlap_add(frames: Singles, window: Floats, sums: Floats, out: Floats) -> None:
    size, hop = len(window), len(window) // OVERLAP
    for index in range(len(frames)):
        frame, finished = frames[index], out[index * hop :]
        for n in range(hop):
            finished[n] = sums[n] + frame[n] * window[n]
        for n in range(hop, size):
            sums[n - hop] = sums[n] + frame[n] * window[n]
