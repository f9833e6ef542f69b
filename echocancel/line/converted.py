"""Line mode at rates other than 8 kHz: convert down, cancel, convert back."""

import math
from dataclasses import replace

import numpy as np
import soxr

from echocancel.limits import LINE_RATE_HZ
from echocancel.line.chain import LineChain
from echocancel.numerics.arrays import Floats
from echocancel.stages.chain import Settings
from echocancel.stages.history import History
from echocancel.stages.resample import Resampler
from echocancel.stats import Stats

_PIECE_SAMPLES = 1024


class ConvertedLineChain:
    def __init__(self, settings: Settings) -> None:
        self._rate = rate = settings.rate
        self._line = LineChain(replace(settings, rate=LINE_RATE_HZ))
        piece = _PIECE_SAMPLES
        self._far_down = Resampler(rate, LINE_RATE_HZ, piece)
        self._mic_down = Resampler(rate, LINE_RATE_HZ, piece)
        self._up = Resampler(LINE_RATE_HZ, rate, 2 * piece)
        self.latency_samples = self._mic_down.reach_samples + math.ceil(
            self._up.reach_samples * rate / LINE_RATE_HZ
        )
        self._out = History(self.latency_samples, 2 * piece)
        self._next_sample = -self.latency_samples

    @property
    def stats(self) -> Stats:
        return self._line.stats

    @property
    def echo_path(self) -> Floats:
        path = soxr.resample(self._line.echo_path, LINE_RATE_HZ, self._rate)
        return path * LINE_RATE_HZ / self._rate

    def process(self, far: Floats, mic: Floats, adapt: bool) -> Floats:
        out = np.empty(len(mic))
        for start in range(0, len(mic), _PIECE_SAMPLES):
            part = slice(start, start + _PIECE_SAMPLES)
            narrow = self._line.process(
                self._far_down.process(far[part]),
                self._mic_down.process(mic[part]),
                adapt,
            )
            self._out.append(self._up.process(narrow))
            out[part] = self._out.read(self._next_sample, len(out[part]))
            self._next_sample += len(out[part])
        return out
