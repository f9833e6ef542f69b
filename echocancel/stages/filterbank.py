"""A short-time Fourier transform, four times oversampled, and its inverse."""

import numpy as np
from numpy.typing import NDArray

from echocancel.filters.linalg import Floats
from echocancel.filters.room_state import HOP_MS, Spectra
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
        self.synthesis = window * window.sum() / np.tile(overlapped, OVERLAP)
        self._indices = np.arange(self.size)

    def cut(self, history: History, ends: NDArray[np.int64]) -> Floats:
        """The frames that end just before each of the rising sample numbers."""
        first = int(ends[0])
        samples = history.read(first - self.size, int(ends[-1]) - first + self.size)
        return samples[(ends - first)[:, None] + self._indices]

    def analyse(self, frames: Floats, late_samples: Floats | None = None) -> Spectra:
        """The frames' spectra, each delayed by its fraction of a sample if given."""
        spectra = np.fft.rfft(frames * self._analysis)
        if late_samples is not None:
            spectra *= np.exp(-1j * late_samples[:, None] * self.radians)
        return spectra.astype(np.complex64)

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


class Synthesis:
    """Overlap-add. Each spectrum completes one more hop of `signal`."""

    def __init__(self, bank: Filterbank, max_block_samples: int) -> None:
        self._bank = bank
        self._unfinished = np.zeros(bank.size - bank.hop)
        self.signal = History(max_block_samples + bank.hop)

    def add(self, spectra: Spectra) -> None:
        hop, size = self._bank.hop, self._bank.size
        frames = np.fft.irfft(spectra.astype(complex), size) * self._bank.synthesis
        summed = np.concatenate((self._unfinished, np.zeros(len(frames) * hop)))
        for index, frame in enumerate(frames):
            summed[index * hop : index * hop + size] += frame
        self.signal.append(summed[: len(frames) * hop])
        self._unfinished = summed[len(frames) * hop :]
