"""The simulated telephone line of the G.168-style tests, and its signals."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from echocancel import EchoCanceller
from echocancel.evaluation.css import band_pass, composite_source, rms_of
from echocancel.evaluation.g711 import a_law, mu_law
from echocancel.evaluation.paths import g168_path

Audio = NDArray[np.float64]
RATE = 8000
CSS_PERIOD_S = 0.7
MODELS = range(2, 10)
CODINGS = {
    "linear": lambda signal: signal.clip(-1, 1),
    "mu-law": mu_law,
    "a-law": a_law,
}
_SPAN = 256  # samples, that every path and its delay fit in


@dataclass(frozen=True)
class Case:
    model: int
    level_dbm0: float
    loss_db: float
    coding: str

    @property
    def f_dbm0(self) -> float:
        """G.168's limit on the linear residual, at this far-end level."""
        return 25 / 30 * self.level_dbm0 - 30

    def __str__(self) -> str:
        return (
            f"--paths {self.model} --levels {self.level_dbm0:g} "
            f"--losses {self.loss_db:g} --codings {self.coding}"
        )


class Line:
    """A new canceller, on a hybrid behind a codec."""

    def __init__(self, case: Case, *, suppress: bool) -> None:
        self.case = case
        self.canceller = EchoCanceller(RATE, mode="line", suppress=suppress)
        self.mic = np.zeros(0)
        """What the canceller was given in the last `send`."""
        self._played = np.zeros(_SPAN - 1)
        self._css_samples = 0
        self._connect(case.model)

    def change_path(self) -> None:
        self._connect(MODELS[(MODELS.index(self.case.model) + 3) % len(MODELS)])

    def open_path(self) -> None:
        self._path = np.zeros(_SPAN)

    def send(self, far: Audio, near: Audio | float = 0.0) -> Audio:
        """Play `far` while the near end sends `near`; return the canceller's output."""
        code = CODINGS[self.case.coding]
        far = code(far)
        played = np.concatenate([self._played, far])
        self._played = played[1 - _SPAN :]
        self.mic = code(np.convolve(played, self._path, "valid") + near)
        return self.canceller.process(far=far, mic=self.mic)

    def talk(self, seconds: float, near: Audio | float = 0.0) -> Audio:
        """`send` the composite source signal, from where it last stopped."""
        start = self._css_samples
        self._css_samples += samples(seconds)
        far = composite_source(self._css_samples, self.case.level_dbm0)
        return self.send(far[start:], near)

    def _connect(self, model: int) -> None:
        path = g168_path(model) * 10 ** (-self.case.loss_db / 20)
        delay = 8 + 12 * MODELS.index(model)
        self._path = np.pad(path, (delay, _SPAN - delay - len(path)))


def samples(seconds: float) -> int:
    return round(seconds * RATE)


def silence(seconds: float) -> Audio:
    return np.zeros(samples(seconds))


def noise(seconds: float, level_dbm0: float, seed: int) -> Audio:
    """Gaussian noise, flat over the telephone band."""
    white = np.random.default_rng(seed).standard_normal(samples(seconds) + 100)
    signal = band_pass(white)
    return signal * rms_of(level_dbm0) / signal.std()


def tones(seconds: float, level_dbm0: float, *frequencies_hz: float) -> Audio:
    """Equal sines, together at `level_dbm0`."""
    phases = 2 * np.pi / RATE * np.outer(frequencies_hz, np.arange(samples(seconds)))
    return rms_of(level_dbm0) * np.sqrt(2 / len(phases)) * np.sin(phases).sum(axis=0)


def answer_tone(seconds: float, level_dbm0: float, hz: float, period_s: float) -> Audio:
    """A modem's tone, which reverses its phase every `period_s`."""
    tone = tones(seconds, level_dbm0, hz)
    return tone * (-1) ** (np.arange(len(tone)) // samples(period_s))


def near_talk(seconds: float, level_dbm0: float) -> Audio:
    return composite_source(samples(seconds), level_dbm0, double_talk=True)
