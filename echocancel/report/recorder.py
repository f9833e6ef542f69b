"""Keeps what a report shows of the audio, in memory that does not grow with it."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from echocancel.files.process import Block
from echocancel.files.timeline import SILENT_POWER, STEPS_A_SECOND
from echocancel.numerics.arrays import Floats

EXCERPT_S = 40
_MAX_COLUMNS = 900
_WINDOW_S = 0.032
_ROWS = 128


class Recorder:
    """Spectrograms of far, mic and output, and an excerpt of the last two."""

    def __init__(self) -> None:
        self.excerpt: list[Floats] = []  # blocks of (frames, 2)
        self.excerpt_start_s = 0.0
        self._far_has_played = False
        self._frames = 0

    @property
    def spectrograms_db(self) -> Floats:
        """(3, frequencies, times); a full-scale sine reads about 0 dB."""
        used = self._counts > 0
        power = self._power[used] / self._counts[used, None, None]
        if not used.any():  # shorter than one window
            power = self._power[:1]
        return 10 * np.log10(power.transpose(1, 2, 0) + 1e-20)

    def add(self, block: Block) -> None:
        if not block.start:
            self._allocate(block)
        signals = np.stack([block.far, block.mic[:, 0], block.out[:, 0]])
        self._add_spectra(signals)
        self._add_to_excerpt(block, signals[1:].T.copy())

    def _allocate(self, block: Block) -> None:
        size = 1 << round(math.log2(_WINDOW_S * block.rate))
        window = np.hanning(size)
        self._window, self._hop = 2 * window / window.sum(), size // 2
        self._total_frames = max(block.total_frames // self._hop, 1)
        columns = min(self._total_frames, _MAX_COLUMNS)
        self._power = np.zeros((columns, 3, _ROWS))
        self._counts = np.zeros(columns)
        self._pending = np.zeros((3, 0))

    def _add_spectra(self, signals: Floats) -> None:
        signals = self._pending = np.hstack([self._pending, signals])
        if signals.shape[1] < len(self._window):
            return
        frames = sliding_window_view(signals, len(self._window), 1)[:, :: self._hop]
        count, columns = frames.shape[1], len(self._counts)
        power = abs(np.fft.rfft(frames * self._window)[..., :-1]) ** 2
        for frame in power.reshape(3, count, _ROWS, -1).mean(axis=3).swapaxes(0, 1):
            column = min(self._frames * columns // self._total_frames, columns - 1)
            self._power[column] += frame
            self._counts[column] += 1
            self._frames += 1
        self._pending = signals[:, count * self._hop :]

    def _add_to_excerpt(self, block: Block, before_after: Floats) -> None:
        """A long recording's excerpt starts where the far end first plays."""
        is_long = block.total_frames > EXCERPT_S * block.rate
        if (
            is_long
            and not self._far_has_played
            and block.far.var() > 100 * SILENT_POWER
        ):
            self._far_has_played = True
            self.excerpt, self.excerpt_start_s = [], block.start / block.rate
        if len(self.excerpt) < EXCERPT_S * STEPS_A_SECOND:
            self.excerpt.append(before_after)
