"""What the adapters share: one call's canceller, driven from an event loop."""

import asyncio
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

import numpy as np

from echocancel import limits
from echocancel.audio_blocks.arrays import Audio
from echocancel.audio_blocks.encodings import Bytes
from echocancel.canceller import EchoCanceller, check_settings, echo_is_lost
from echocancel.far_queue import FarQueue
from echocancel.integrations.warm_up import warm_up
from echocancel.numerics.arrays import Floats
from echocancel.stats import Stats

_MIC_WAIT_S = 0.12  # over two of LiveKit's frames: after that, the mic has stopped


def to_frames(data: Bytes, channels: int) -> Audio:
    """A framework's interleaved 16-bit samples, as (frames, channels)."""
    return np.frombuffer(data, "<i2").reshape(-1, channels)


def to_far(data: Bytes, channels: int) -> Floats:
    """The same as a speaker's queue holds them: floats, (frames,) or (2, frames)."""
    far = to_frames(data, channels).T / 2**15
    return far if channels == 2 else far.mean(axis=0)


class Call:
    """Learns both sides' formats from their audio, and never waits for a compile.

    The mic passes untouched until the kernels are ready and the agent has spoken. The
    speaker's queue is kept here, so that it is in step whenever cancelling starts.
    """

    def __init__(self, options: dict[str, Any]) -> None:
        self._options = options
        # The mic's rate is not known yet: try one that the options allow.
        for_line = options.get("taps") is not None
        check_settings(limits.LINE_RATE_HZ * (1 if for_line else 2), **options)
        self._rate = self._far_rate = self._channels = self._remainder = 0
        self._kernels: Future[None] | None = None
        self._speaker: FarQueue | None = None
        self._canceller: EchoCanceller | None = None
        self._silent = True
        self._mic_frame: asyncio.Event | None = None  # while the mic runs

    @property
    def stats(self) -> Stats:
        if not self._canceller or not self._speaker:
            return Stats()
        return replace(
            self._canceller.stats,
            overflow_samples=self._speaker.overflow_samples,
            starved_samples=self._speaker.starved_samples,
        )

    def prepare(self, rate: int) -> None:
        """Start to compile or load what a mic at `rate` needs."""
        mode, settings = check_settings(rate, **self._options)
        self._kernels = warm_up(settings.rate, mode)
        self._rate, self._canceller = rate, None

    async def ready(self) -> None:
        """Wait for what `prepare` started."""
        if self._kernels:
            # Other calls wait for the same kernels, even if this one hangs up.
            await asyncio.shield(asyncio.wrap_future(self._kernels))

    async def in_step(self) -> None:
        """If the speaker is silent, wait for the mic's next frame.

        Queued sound is taken to start with a mic frame. A reply that started anywhere
        else would have an echo delay of its own, and leak until that is found.
        """
        if self._silent and self._mic_frame:
            self._mic_frame.clear()
            try:
                async with asyncio.timeout(_MIC_WAIT_S):
                    await self._mic_frame.wait()
            except TimeoutError:
                self._mic_frame = None

    def play(self, far: Floats, rate: int) -> None:
        """Queue `far`, as `to_far` or `stop` gave it."""
        if not self._speaker or rate != self._far_rate:
            self._speaker, self._far_rate, self._canceller = FarQueue(rate), rate, None
        self._speaker.push(far)
        self._silent = False

    def stop(self) -> list[Floats]:
        """Take back what has not been played."""
        self._silent = True
        return self._speaker.flush() if self._speaker else []

    def clean(self, mic: Audio, rate: int) -> Audio:
        """`mic`, of (frames, channels), without the echo."""
        if rate != self._rate:
            self.prepare(rate)
        if mic.shape[1] != self._channels:
            self._channels, self._canceller = mic.shape[1], None
        self._mic_frame = self._mic_frame or asyncio.Event()
        self._mic_frame.set()
        if not self._speaker:
            return mic
        due = self._remainder + len(mic) * self._far_rate
        frames, self._remainder = divmod(due, rate)
        starved_samples = self._speaker.starved_samples
        far = self._speaker.pull(frames, lambda: echo_is_lost(self.stats))
        self._silent |= self._speaker.starved_samples > starved_samples
        if not self._canceller:
            kernels = self._kernels
            if not kernels or not kernels.done() or kernels.exception():
                return mic
            self._canceller = EchoCanceller(
                rate, far_rate=self._far_rate, **self._options
            )
            self._remainder = len(mic) * self._far_rate % rate
        self._canceller.playback(far.T)
        return self._canceller.capture(mic)
