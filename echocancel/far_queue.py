"""Holds the far end between `playback` and `capture`, in step with the speaker."""

import math
import threading
from collections import deque
from collections.abc import Callable
from copy import deepcopy
from time import monotonic

import numpy as np

from echocancel.numerics.arrays import Floats
from echocancel.stages.resample import Resampler

CAPACITY_S = 60
# A shorter head start is within a usual round trip, or is only the scheduler's doing.
_MIN_HEAD_START_S = 0.05
# After a shorter pause, the mic's own buffer is taken to have lost nothing.
_CAPTURE_PAUSE_S = 1.0
_BACKLOG_WINDOW_S = 1.0
_PIECE_SAMPLES = 4096  # the most that a resampler takes at once


class FarQueue:
    """A model of the speaker's queue: one thread pushes, another pulls.

    Audio is (frames,) or (2, frames), and may change from one to the other.

    The speaker plays what it is handed in order, and silence when it runs out. So
    does this queue, paced by the mic. A sample is pushed before it is played, and
    so is pulled no later than its echo, through any bursts and gaps. Three things
    would still make the far end late:

    - Overflow. What does not fit keeps its place in time, and is pulled as silence.
    - Playback while nothing captures. What the wall clock says was played is dropped.
    - A backlog that the speaker does not have, from lost mic audio or clock drift.
      It is dropped once it stands still while the echo cannot be found.
    """

    def __init__(self, rate: int) -> None:
        self._rate = rate
        self._capacity = CAPACITY_S * rate
        self._lock = threading.Lock()
        self._bursts: deque[Floats] = deque()
        self._backlog = 0
        self._window_frames = self._low = self._high = 0
        self.clear()

    def clear(self) -> None:
        """Forget what waits, and zero the counts."""
        self.flush()
        with self._lock:
            self.overflow_samples = self.starved_samples = 0
            self._pulled_at_s = -math.inf

    def flush(self) -> list[Floats]:
        """Give up what waits, as the speaker just did."""
        with self._lock:
            waiting = self._take(self._backlog)
            self._drained_at_s = -math.inf
            self._open_window()
        return waiting

    def push(self, far: Floats) -> None:
        """Queue what the speaker was just handed. The queue keeps `far` itself."""
        frames = far.shape[-1]
        if not frames:
            return
        with self._lock:
            now_s = monotonic()
            if self._backlog + frames > self._capacity:
                self._push_what_fits(far, now_s)
            else:
                self._bursts.append(far)
            self._backlog += frames
            self._drained_at_s = max(self._drained_at_s, now_s) + frames / self._rate

    def pull(self, frames: int, echo_lost: Callable[[], bool] = bool) -> Floats:
        """The far end for the next `frames` of mic, with silence where there is none.

        `echo_lost` tells whether the canceller finds no echo, or the far end late.
        """
        if not frames:
            return np.zeros(0)
        with self._lock:
            now_s = monotonic()
            self._drop_played(now_s, spare=frames)
            ready = min(frames, self._backlog)
            pieces = self._take(ready)
            self.starved_samples += frames - ready
            self._watch_backlog(frames, echo_lost)
            self._pulled_at_s = now_s
            self._drained_at_s = now_s + self._backlog / self._rate
        return _joined(pieces, frames)

    def _push_what_fits(self, far: Floats, now_s: float) -> None:
        self._drop_played(now_s, spare=0)
        fits = max(0, self._capacity - self._backlog)
        if fits:
            self._bursts.append(far[..., :fits].copy())
        if (lost := far.shape[-1] - fits) > 0:
            self.overflow_samples += lost
            # The silence takes no memory, and grows at the end of the queue.
            if not self._bursts[-1].flags.writeable:
                lost += len(self._bursts.pop())
            self._bursts.append(np.broadcast_to(0.0, lost))

    def _drop_played(self, now_s: float, spare: int) -> None:
        if now_s - self._pulled_at_s > _CAPTURE_PAUSE_S + spare / self._rate:
            unplayed = round(max(0.0, self._drained_at_s - now_s) * self._rate)
            played = self._backlog - unplayed - spare
            if played > _MIN_HEAD_START_S * self._rate:
                self._drop(played)

    def _watch_backlog(self, frames: int, echo_lost: Callable[[], bool]) -> None:
        self._window_frames += frames
        self._low = min(self._low, self._backlog)
        self._high = max(self._high, self._backlog)
        if self._window_frames >= _BACKLOG_WINDOW_S * self._rate:
            # A burst that is really being played drains by a whole window.
            stands = self._high - self._low < (self._window_frames - frames) / 4
            if stands and (echo_lost() or self._high + frames >= self._capacity):
                self._drop(min(self._low, self._backlog))
            self._open_window()

    def _open_window(self) -> None:
        self._window_frames = 0
        self._low = self._high = self._backlog

    def _drop(self, frames: int) -> None:
        self.overflow_samples += min(frames, self._capacity)  # the rest is counted
        self._take(frames)

    def _take(self, frames: int) -> list[Floats]:
        self._backlog -= frames
        pieces = []
        while frames:
            piece = self._bursts.popleft()
            if piece.shape[-1] > frames:
                self._bursts.appendleft(piece[..., frames:])
                piece = piece[..., :frames]
            pieces.append(piece)
            frames -= piece.shape[-1]
        return pieces


def _joined(pieces: list[Floats], frames: int) -> Floats:
    """`pieces` in a row, then silence. It has two channels if any of them has."""
    far, at = np.zeros(frames), 0
    for piece in pieces:
        if piece.ndim > far.ndim:
            far = np.stack([far, far])
        far[..., at : at + piece.shape[-1]] = piece
        at += piece.shape[-1]
    return far


class RateConverter:
    """Brings a queue's far end to the mic's rate, as it is pulled.

    The silence between bursts is converted with them, so no end is held back and no
    rounding adds up. What comes next may not be queued yet, so instead of looking
    ahead, the output lags by `lag_samples`.
    """

    def __init__(self, queue: FarQueue, far_rate: int, rate: int) -> None:
        self._queue, self._far_rate, self._rate = queue, far_rate, rate
        self._resamplers = [Resampler(far_rate, rate, _PIECE_SAMPLES)]  # a channel each
        reach_samples = self._resamplers[0].reach_samples + 1  # `pull` rounds down
        self.lag_samples = math.ceil(reach_samples * rate / far_rate)
        self._ready = [np.zeros(self.lag_samples)]
        self._given = self._taken = 0

    def pull(self, frames: int, echo_lost: Callable[[], bool] = bool) -> Floats:
        """Like `FarQueue.pull`."""
        self._given += frames
        due = self._given * self._far_rate // self._rate
        far, self._taken = self._queue.pull(due - self._taken, echo_lost), due
        if far.ndim > len(self._resamplers):  # until now, both channels were the same
            self._resamplers.append(deepcopy(self._resamplers[0]))
            self._ready.append(self._ready[0])
        if len(self._resamplers) == 1:
            return self._convert(0, far, frames)
        left, right = np.broadcast_to(far, (2, far.shape[-1]))
        return np.stack(
            [self._convert(0, left, frames), self._convert(1, right, frames)]
        )

    def _convert(self, channel: int, far: Floats, frames: int) -> Floats:
        pieces = [
            self._resamplers[channel].process(far[start : start + _PIECE_SAMPLES])
            for start in range(0, len(far), _PIECE_SAMPLES)
        ]
        ready = np.concatenate([self._ready[channel], *pieces])
        self._ready[channel] = ready[frames:].copy()
        return ready[:frames]
