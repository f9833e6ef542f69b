"""An endless simulated call, made one episode at a time from sounds held in memory."""

import numpy as np
from numpy.typing import NDArray

from echocancel.evaluation import samples
from echocancel.evaluation.paths import g168_path

Audio = NDArray[np.float64]
ORDEALS = (
    "double talk",
    "silence",
    "muted mic",
    "far tones",
    "near tones",
    "modem",
    "far music",
    "near music",
    "clipping",
    "knocks",
    "path change",
    "delay change",
)
_LOOP_S = 16
_LONGEST_S = 60
_NOISE_RMS = 1e-4
_MAX_DELAY_S = 0.9


class Call:
    def __init__(self, mode: str, rate: int, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self._mode, self._rate = mode, rate
        self._far_speech = samples.far_speech(rate)
        self._near_speech = samples.near_speech(rate)
        self._knocks = samples.knocks(rate)
        self._room = samples.room_response(rate)[: rate * 3 // 20]
        self._noise = _NOISE_RMS * self.rng.standard_normal(_LOOP_S * rate)
        self._music = self._compose()
        self._path, self._delay = self._new_path(), self._new_delay()
        self._played = np.zeros(2 * rate)
        self._pending: list[str] = []
        self._rounds = 0

    def episode(self, calm_s: int) -> tuple[str, Audio, Audio, Audio]:
        """The next ordeal, then `calm_s` of speech: its name, far end, echo and mic."""
        rng, rate = self.rng, self._rate
        if not self._pending:
            self._pending = rng.permutation(ORDEALS).tolist()
            self._rounds += 1
        ordeal = self._pending.pop()
        # The first round is the longest, so that it shows the peak of memory.
        seconds = _LONGEST_S if self._rounds == 1 else rng.integers(2, _LONGEST_S)
        length = 0 if ordeal.endswith("change") else int(seconds) * rate
        far = self._excerpt(self._far_speech, length + calm_s * rate)
        near = self._excerpt(self._noise, len(far))
        self._apply(ordeal, far[:length], near[:length])
        echo = self._echo(far)
        mic = (echo + near).clip(-1, 1)
        if ordeal == "muted mic":
            mic[:length] = 0
        return ordeal, far, echo, mic

    def _apply(self, ordeal: str, far: Audio, near: Audio) -> None:
        length = len(far)
        match ordeal:
            case "double talk":
                near += self._excerpt(self._near_speech, length)
            case "silence":
                far[:] = 0
                near *= self.rng.integers(2)
            case "far tones":
                far[:] = self._tones(length)
            case "near tones":
                near += self._tones(length)
            case "modem":
                reversal = self._sine(2100, self._rate * 45 // 100)
                far[:] = np.resize(np.append(reversal, -reversal), length)
                # A quiet line releases the tone disabler.
                far[-3 * self._rate // 2 :] = 0
            case "far music":
                far[:] = self._excerpt(self._music, length)
            case "near music":
                near += self._excerpt(self._music, length)
            case "clipping":
                far[:] = (30 * far).clip(-1, 1)
                near += self.rng.choice([0, 30]) * self._excerpt(
                    self._near_speech, length
                )
            case "knocks":
                for start in self.rng.integers(0, length, 3 * length // self._rate):
                    knock = self._knocks[start % len(self._knocks)][: length - start]
                    near[start : start + len(knock)] += 0.7 * knock
            case "path change":
                self._path = self._new_path()
            case "delay change":
                self._delay = self._new_delay()

    def _echo(self, far: Audio) -> Audio:
        """Overlap-save convolution, a few path lengths at a time."""
        played = np.append(self._played, far)
        self._played = played[len(far) :].copy()
        overlap = len(self._path) - 1
        size = 4 << overlap.bit_length()
        first = len(self._played) - self._delay - overlap
        padded = np.pad(played[first:], (0, size))
        frames = np.lib.stride_tricks.sliding_window_view(padded, size)[
            :: size - overlap
        ]
        spectra = np.fft.rfft(frames) * np.fft.rfft(self._path, size)
        return np.fft.irfft(spectra)[:, overlap:].ravel()[: len(far)]

    def _new_path(self) -> Audio:
        gain = 10 ** (self.rng.uniform(-15, -3) / 20)
        if self._mode == "line":
            return gain * g168_path(int(self.rng.integers(2, 10)))
        # Another seat in the room: the same decay, with other reflections.
        return gain * self._room * self.rng.choice([-1, 1], len(self._room))

    def _new_delay(self) -> int:
        return int(self.rng.uniform(0.002, _MAX_DELAY_S) * self._rate)

    def _excerpt(self, loop: Audio, length: int) -> Audio:
        return np.resize(np.roll(loop, self.rng.integers(len(loop))), length)

    def _sine(self, hz: float, length: int) -> Audio:
        return 0.1 * np.sin(2 * np.pi * hz / self._rate * np.arange(length))

    def _tones(self, length: int) -> Audio:
        """One or two steady tones, clear of the tone disabler's."""
        pitches_hz = self.rng.integers(100, 2000, self.rng.integers(1, 3))
        return np.resize(sum(self._sine(hz, self._rate) for hz in pitches_hz), length)

    def _compose(self) -> Audio:
        """Plucked three-note chords, two a second."""
        length = self._rate // 2
        decay = np.exp(-3 * np.arange(length) / length)
        chords = np.zeros((2 * _LOOP_S, length))
        for chord in chords:
            root = self.rng.integers(-18, 6)
            for hz in 440 * 2 ** ((root + np.array([0, 4, 7])) / 12):
                chord += sum(self._sine(k * hz, length) / k for k in range(1, 5))
        return (chords * decay).ravel()
