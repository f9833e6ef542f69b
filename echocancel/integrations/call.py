"""What the adapters share: one call's canceller, driven from an event loop."""

import asyncio
import time
from concurrent.futures import Future
from typing import Any

import numpy as np

from echocancel.audio_blocks.arrays import Audio
from echocancel.audio_blocks.encodings import Bytes
from echocancel.canceller import EchoCanceller
from echocancel.far_queue import FarQueue
from echocancel.integrations.warm_up import warm_up
from echocancel.numerics.arrays import Floats
from echocancel.options import Options, check_rate
from echocancel.stats import Stats

USUAL_RATE_HZ = 24_000  # of an agent's voice, in both frameworks
_MIC_WAIT_S = 0.12  # over two of LiveKit's frames: after that, the mic has stopped


def to_frames(data: Bytes, channels: int) -> Audio:
    """A framework's interleaved 16-bit samples, as (frames, channels)."""
    return np.frombuffer(data, "<i2").reshape(-1, channels)


def to_far(data: Bytes, channels: int) -> Floats:
    """The same as a speaker's queue holds them: floats, (frames,) or (2, frames)."""
    far = to_frames(data, channels).T / 2**15
    return far[0] if channels == 1 else far if channels == 2 else far.mean(axis=0)


class Call:
    """Learns both sides' formats from their audio, and never waits for a compile.

    The mic passes untouched until the kernels are ready, and without `denoise` until
    the agent has spoken. The speaker's queue is made here, so that it is in step
    whenever cancelling starts.
    """

    def __init__(self, options: dict[str, Any]) -> None:
        if options.get("mode", "auto") == "auto":
            # An agent cannot know its caller's device, whatever the rate.
            mode = "room" if options.get("taps") is None else "line"
            options = options | {"mode": mode}
        self._options = Options.of(options)
        self._rate = self._far_rate = self._channels = self._remainder = 0
        self._kernels: Future[None] | None = None
        self._canceller: EchoCanceller | None = None
        self.expect_far(USUAL_RATE_HZ)
        self._has_spoken, self._silent = False, True
        self._mic_frame: asyncio.Event | None = None  # while the mic runs
        self._mic_at_s = 0.0

    @property
    def stats(self) -> Stats:
        return self._canceller.stats if self._canceller else Stats()

    def prepare(self, rate: int) -> None:
        """Start to compile or load what a mic at `rate` needs."""
        self._kernels = warm_up(check_rate("rate", rate), self._options)
        self._rate, self._canceller = rate, None

    def expect_far(self, rate: int) -> None:
        """Say what rate the agent plays at. Another one starts the canceller anew."""
        if rate != self._far_rate:
            self._speaker = FarQueue(rate, self._options.latest_echo_ms)
            self._far_rate, self._canceller = rate, None

    async def ready(self) -> None:
        """Wait for what `prepare` started."""
        if self._kernels:
            # Other calls wait for the same kernels, even if this one hangs up.
            await asyncio.shield(asyncio.wrap_future(self._kernels))

    async def in_step(self) -> None:
        """If the speaker is silent, wait for the mic's next frame.

        Queued sound is taken to start with a mic frame. A reply that started anywhere
        else would have an echo delay of its own, even on a steady network.
        """
        if self._silent and self._mic_frame:
            self._mic_frame.clear()
            wait_s = self._mic_at_s + _MIC_WAIT_S - time.monotonic()
            try:
                async with asyncio.timeout(wait_s):
                    await self._mic_frame.wait()
            except TimeoutError:
                self._mic_frame = None

    def play(self, far: Floats, rate: int) -> None:
        """Queue `far`, as `to_far` or `stop` gave it."""
        self.expect_far(rate)
        mixes = far.ndim == 2 and self._options.mode == "line"
        self._speaker.push(far.mean(axis=0) if mixes else far)
        self._has_spoken, self._silent = True, False

    def stop(self) -> list[Floats]:
        """Take back what has not been played."""
        self._silent = True
        return self._speaker.flush()

    def clean(self, mic: Audio, rate: int) -> Audio:
        """`mic`, of (frames, channels), without the echo."""
        if rate != self._rate:
            self.prepare(rate)
        if mic.shape[1] != self._channels:
            self._channels, self._canceller = mic.shape[1], None
        self._mic_frame = self._mic_frame or asyncio.Event()
        self._mic_frame.set()
        self._mic_at_s = time.monotonic()
        self._canceller = self._canceller or self._start_cancelling()
        starved_samples = self._speaker.starved_samples
        if self._canceller:
            mic = self._canceller.capture(mic)
        else:
            due = self._remainder + len(mic) * self._far_rate
            frames, self._remainder = divmod(due, rate)
            self._speaker.pull(frames)
        self._silent |= self._speaker.starved_samples > starved_samples
        return mic

    def _start_cancelling(self) -> EchoCanceller | None:
        kernels, options = self._kernels, self._options
        compiled = kernels and kernels.done() and not kernels.exception()
        if not compiled or not (self._has_spoken or options.denoise):
            return None
        canceller = EchoCanceller(
            self._rate, far_rate=self._far_rate, **options.keywords
        )
        canceller._play_from(self._speaker)
        self._speaker.starved_samples = 0  # the wait for the first reply is no pause
        return canceller
