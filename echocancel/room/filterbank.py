"""A short-time Fourier transform, four times oversampled, and its inverse."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from echocancel.limits import HOP_MS
from echocancel.numerics.arrays import Floats, Singles
from echocancel.numerics.compile.helpers import helper
from echocancel.numerics.compile.lanes import SINGLES, load, splat, store
from echocancel.numerics.compile.state import State
from echocancel.numerics.fft import Fourier, smooth_size

OVERLAP = 4
MAX_FRAMES = 32  # in one call
# A subband echo starts before the true one, so the mic waits for a little more far end.
LOOKAHEAD_MS = 3
# A frame's spectra. AHEAD is the newest of the mic, which has not waited. NOW is the
# far end with little or no delay. EVEN and ODD are what a speaker adds to MID in
# harmonics. SIDE is there in stereo only.
MIC, AHEAD, NOW, EVEN, ODD, MID, SIDE = range(7)
# Puts nearly all of the window's energy within the band that a hop can sample. The rest
# is aliasing, which no filter within one band can cancel.
_KAISER_BETA = 5.8
_AHEAD_EDGES = 3 / 8, 7 / 8, 1  # of a frame: its window's start, peak and end
_SILENT_PART = 16  # of a frame, 1 ms: faint sound has shorter runs of zeros


@lru_cache(maxsize=8)
def _windows(size: int) -> tuple[Floats, Floats, Floats]:
    """To analyse, to synthesise, and for AHEAD. Spectra are alike at any rate."""
    window = np.kaiser(size, _KAISER_BETA)
    overlapped = (window**2).reshape(OVERLAP, -1).sum(axis=0)
    analysis = window / window.sum()
    ahead = np.sin(np.interp(np.arange(size) / size, _AHEAD_EDGES, (0, np.pi / 2, 0)))
    ahead = ahead**2 * np.linalg.norm(analysis) / np.linalg.norm(ahead**2)
    return analysis, window * window.mean() / np.tile(overlapped, OVERLAP), ahead


class Filterbank(State):
    """For kernels. Spectra are planar, as in `numerics.fft`."""

    hop: int
    size: int
    lookahead_samples: int
    radians: Singles  # of each band's centre, a sample; 0 in the spare lanes
    late_samples: Floats  # the far end's delay in each frame, for the caller to fill
    silent: NDArray[np.bool_]  # the mic's frame starts or ends in digital silence
    clean: Singles  # the frames to synthesise, for the caller to fill
    _fourier: Fourier
    window: Floats
    _synthesis: Floats
    _ahead_window: Floats
    _signals: int  # in each frame
    _frames: Singles
    _spectra: Singles
    _unfinished: Floats

    def __init__(self, rate: int) -> None:
        self.hop = smooth_size(round(rate * HOP_MS / 1000))
        self.size = OVERLAP * self.hop
        self.lookahead_samples = rate * LOOKAHEAD_MS // 1000
        self._fourier = Fourier(self.size)
        self.bands, self.width = self._fourier.bins, self._fourier.width
        self.radians = np.zeros(self.width, np.float32)
        self.radians[: self.bands] = 2 * np.pi * np.arange(self.bands) / self.size
        self.window, self._synthesis, self._ahead_window = _windows(self.size)
        self._frames = np.zeros((MAX_FRAMES * (SIDE + 1), self.size), np.float32)
        self._spectra = self._fourier.new_spectra(len(self._frames))
        for buffer in (self._frames, self._spectra):
            buffer.fill(0)  # or its pages would fault in when a replay first needs them
        self.late_samples = np.zeros(MAX_FRAMES)
        self.silent = np.zeros(MAX_FRAMES, np.bool_)
        self.clean = self._fourier.new_spectra(MAX_FRAMES)
        self._unfinished = np.zeros(self.size)

    def analyse(
        self, mic: Floats, mid: Floats, side: Floats, count: int, now_late_samples: int
    ) -> None:
        """The signals' last `count` frames. For a mono far end, `side` is empty."""
        self._signals = SIDE + (len(side) > 0)
        for frame in range(count):
            back = self.size + (count - 1 - frame) * self.hop
            late = back + round(self.late_samples[frame])
            rows, window = self._frames[frame * self._signals :], self.window
            waited = mic[len(mic) - back - self.lookahead_samples :]
            self.silent[frame] = _is_silent(waited, self.size)
            _cut(waited, window, rows[MIC])
            _cut(mic[len(mic) - back :], self._ahead_window, rows[AHEAD])
            _cut(mid[len(mid) - back - now_late_samples :], window, rows[NOW])
            _cut_distorted(mid[len(mid) - late :], window, rows)
            if len(side):
                _cut(side[len(side) - late :], window, rows[SIDE])
        self._fourier.forward(self._frames, self._spectra, count * self._signals)
        for frame in range(count):
            late_samples = self.late_samples[frame]
            _turn(self.frame(frame), round(late_samples) - late_samples, self.radians)

    def frame(self, index: int) -> Singles:
        """[signal], as last analysed."""
        return self._spectra[index * self._signals : (index + 1) * self._signals]

    def synthesise(self, out: Floats, count: int) -> None:
        """Overlap-add. Each of `count` clean frames completes one more hop of `out`."""
        self._fourier.inverse(self.clean, self._frames, count)
        sums, window, hop = self._unfinished, self._synthesis, self.hop
        for index in range(count):
            frame, finished = self._frames[index], out[index * hop :]
            for n in range(hop):
                finished[n] = sums[n] + frame[n] * window[n]
            later, rest, shape = sums[hop:], frame[hop:], window[hop:]
            for n in range(len(shape)):
                sums[n] = later[n] + rest[n] * shape[n]

    def impulse_response(
        self, weights: NDArray[np.complex64], lag_samples: float
    ) -> Floats:
        """The time-domain filter that `weights` [tap, band] amount to, from lag 0."""
        whole = round(lag_samples)
        turn = np.exp(-1j * (lag_samples - whole) * self.radians[: self.bands])
        # Each tap is a circular filter, seen through the overlap of the two windows.
        circular = np.tile(np.fft.irfft(weights * turn, self.size), 2)[:, 1:]
        overlap = OVERLAP * np.correlate(self._synthesis, self.window, "full")
        path = np.zeros(len(weights) * self.hop + 2 * self.size)
        for tap, response in enumerate(circular * overlap):
            path[tap * self.hop :][: len(response)] += response
        start = whole + 1 - self.size
        return np.pad(path, (start, 0)) if start > 0 else path[-start:]


@helper
def _is_silent(samples: Floats, size: int) -> bool:
    start = end = 0.0
    for n in range(size // _SILENT_PART):
        start, end = start + abs(samples[n]), end + abs(samples[size - 1 - n])
    return start == 0 or end == 0


@helper
def _cut(samples: Floats, window: Floats, out: Singles) -> None:
    for n in range(len(window)):
        out[n] = window[n] * samples[n]


@helper
def _cut_distorted(samples: Floats, window: Floats, rows: Singles) -> None:
    even, odd, mid = rows[EVEN], rows[ODD], rows[MID]
    for n in range(len(window)):
        x = samples[n]
        even[n], mid[n] = window[n] * abs(x), window[n] * x
        odd[n] = window[n] * (4 * x * min(abs(x), 1.0))


@helper
def _turn(spectra: Singles, fraction: float, radians: Singles) -> None:
    """Delay a frame's far end by the fraction of a sample that the cut left."""
    for band in range(0, len(radians), SINGLES):
        # Taylor's series, which are good to 1e-6 as far as π/2.
        x = fraction * load(radians, band)
        cos = sin = splat(np.float32(1))
        for n in range(10, 0, -2):
            cos = 1 - x * x * (1 / (n * (n - 1))) * cos
            sin = 1 - x * x * (1 / (n * (n + 1))) * sin
        sin *= x
        for signal in range(EVEN, len(spectra)):
            real, imag = (
                load(spectra, (signal, 0, band)),
                load(spectra, (signal, 1, band)),
            )
            store(spectra, (signal, 0, band), real * cos - imag * sin)
            store(spectra, (signal, 1, band), real * sin + imag * cos)
