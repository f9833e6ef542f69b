"""Reads the far end ahead of the callback, in a thread of its own."""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import chain, cycle

import numpy as np

from echocancel.evaluation.samples import far_speech
from echocancel.files.formats.reader import AudioReader, Track
from echocancel.live.blocks import Samples, make_playable, silence

_AHEAD_S = 2.0
_REFILL_S = 0.2
_TAIL_S = 1.0  # of silence after the end, for the last echo to arrive


class Player:
    """Plays `reader`, or else the bundled speech, which alone can repeat.

    Two `channels` need a stereo `reader`.
    """

    def __init__(
        self,
        reader: AudioReader | None,
        rate: int,
        frames: int,
        repeat: bool,
        channels: int = 1,
    ) -> None:
        self._silence = silence(frames, channels)
        if reader:
            sound = _file(Track(reader, rate, keep_stereo=channels == 2), frames)
        else:
            sound = _speech(rate, frames, repeat)
        self._blocks = chain(sound, [self._silence] * round(_TAIL_S * rate / frames))
        self._ready: deque[Samples] = deque()
        self._ahead_blocks = _AHEAD_S * rate / frames
        self._is_read = False
        self._refill()

    @property
    def ended(self) -> bool:
        return self._is_read and not self._ready

    def pull(self, frames: int, now_s: float) -> Samples:
        return self._ready.popleft() if self._ready else self._silence

    def run(self, sleep_or_end: Callable[[float], bool]) -> None:
        while not self._is_read and not sleep_or_end(_REFILL_S):
            self._refill()

    def close(self) -> None:
        """Free the file's resampler: soxr complains if a hung stream holds it."""
        self._blocks = chain()

    def _refill(self) -> None:
        for block in self._blocks:
            self._ready.append(block)
            if len(self._ready) >= self._ahead_blocks:
                return
        self._is_read = True


def _file(track: Track, frames: int) -> Iterator[Samples]:
    while not track.ended:
        yield make_playable(track.read(frames))


def _speech(rate: int, frames: int, repeat: bool) -> Iterator[Samples]:
    speech = make_playable(far_speech(rate))
    blocks = np.pad(speech, (0, -len(speech) % frames)).reshape(-1, frames)
    return cycle(blocks) if repeat else iter(blocks)
