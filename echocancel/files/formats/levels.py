"""Notices silence and clipping in a file as it is read."""

import numpy as np

from echocancel.files.formats.reader import LOSSY, AudioReader
from echocancel.numerics.arrays import Floats

_LARGEST_SAMPLE = 1e6  # past it the canceller counts a sample as missing
_SILENT_SWING = 2e-3  # a peak of -60 dBFS
_NEAR_PEAK = 0.99
_CLIPPED_SHARE = 2e-4
_MIN_CLIPPED_SAMPLES = 10
# These round a flat top off, but leave it near full scale.
_LOSSY = (*LOSSY, "GSM610", "IMA_ADPCM", "MS_ADPCM")


def present(block: Floats) -> Floats:
    """`block` with its missing samples, such as NaN, made zero."""
    return np.where(abs(block) <= _LARGEST_SAMPLE, block, 0.0)


class MeteredReader(AudioReader):
    missing_samples = 0
    _samples = _flat_samples = 0
    _lowest, _highest, _peak = np.inf, -np.inf, 0.0

    @property
    def is_silent(self) -> bool:
        return self._highest - self._lowest < _SILENT_SWING

    @property
    def clipped_share(self) -> float:
        """Of the samples; zero if there are too few to matter."""
        enough = max(_CLIPPED_SHARE * self._samples, _MIN_CLIPPED_SAMPLES)
        is_clipped = self._flat_samples >= enough and not self.is_silent
        return self._flat_samples / self._samples if is_clipped else 0.0

    def read(self, frames: int) -> Floats:
        block = super().read(frames)
        if len(block):
            self._measure(present(block))
            self.missing_samples += int(np.sum(~(abs(block) <= _LARGEST_SAMPLE)))
        return block

    def _measure(self, block: Floats) -> None:
        self._samples += block.size
        self._lowest = min(self._lowest, block.min())
        self._highest = max(self._highest, block.max())
        if self.subtype in _LOSSY:
            self._flat_samples += int(np.sum(abs(block) > _NEAR_PEAK))
            return
        # Clipping leaves equal samples in a row at the peak, whatever gain came after.
        if _NEAR_PEAK * (peak := max(self._highest, -self._lowest)) > self._peak:
            self._peak, self._flat_samples = peak, 0
        is_flat = (block[1:] == block[:-1]) & (abs(block[1:]) > _NEAR_PEAK * self._peak)
        self._flat_samples += int(is_flat.sum())
