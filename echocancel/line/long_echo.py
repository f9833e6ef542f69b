"""Tells whether the echo reaches past the filter's taps.

A talker, noise and a codec leave a large error too. Only echo leaves one that matches
the far end at the same lags time after time, so each whitened correlation of the two is
compared with those before it, at the lags that the filter does not cover.
"""

import numpy as np

from echocancel.numerics.arrays import Floats
from echocancel.stages.history import History

SPAN_SAMPLES = 4096  # of the far end, for a period of the error: 384 ms of lags
_LEAD_SAMPLES = 512  # of those lags come before the filter's first tap
_EDGE_SAMPLES = 32  # an error within the taps smears this far past them
_PERIODS_A_LOOK = 3  # a look costs as much as the rest of its period
_CALM_PERIODS_A_LOOK = 12
_WHITENING_FLOOR = 0.05  # of the mean magnitude: emptier bins hold only leakage
_KEEP = 0.85  # a look: about 2.5 s of far-end talk
# The mean cosine between a correlation and those before it.
_LONG_AGREEMENT, _SHORT_AGREEMENT = 0.07, 0.03
_DEEP_DB = 30.0  # what a filter this deep leaves is not worth a warning
_TINY = 1e-30


class LongEchoDetector:
    def __init__(self, taps: int) -> None:
        self.long_echo = False
        self._taps = taps
        self._periods = 0
        self.restart()

    def restart(self) -> None:
        """The filter's window has moved, and all lags with it."""
        self._past = np.zeros(SPAN_SAMPLES)
        self._agreement = 0.0

    def update(
        self,
        far: History,
        offset_samples: int,
        error: Floats,
        depth_db: float,
        proven: bool,
    ) -> None:
        """Take a period in which the far end talked, and the filter's depth in it.

        A filter is `proven` if it has been deep with the weights it has now.
        """
        self._periods += 1
        calm = proven and not self.long_echo
        if self._periods % (_CALM_PERIODS_A_LOOK if calm else _PERIODS_A_LOOK):
            return
        cosine = 0.0
        if depth_db < _DEEP_DB:
            lead = min(_LEAD_SAMPLES, offset_samples)
            new = _correlate(far.latest(SPAN_SAMPLES, offset_samples - lead), error)
            new[max(lead - _EDGE_SAMPLES, 0) : lead + self._taps + _EDGE_SAMPLES] = 0
            new /= np.linalg.norm(new) + _TINY
            cosine = float(new @ self._past / (np.linalg.norm(self._past) + _TINY))
            self._past = _KEEP * self._past + new
        self._agreement += (1 - _KEEP) * (cosine - self._agreement)
        needed = _SHORT_AGREEMENT if self.long_echo else _LONG_AGREEMENT
        self.long_echo = self._agreement > needed


def _correlate(far: Floats, error: Floats) -> Floats:
    """Whitened, by lag; the two signals end together."""
    both = np.zeros((2, len(far)), np.float32)
    both[0], both[1, -len(error) :] = far, error - error.mean()
    spectra = np.fft.rfft(both)
    magnitudes = abs(spectra)
    floors = _WHITENING_FLOOR * magnitudes.mean(axis=1, keepdims=True) + _TINY
    spectra /= magnitudes + floors
    lags = np.fft.irfft(spectra[1] * spectra[0].conj()).astype(float)
    lags[-len(error) :] = 0  # these wrap around
    return lags
