"""A user's room, which runs on simulated time, and the script that agents follow."""

import asyncio
import os
from importlib import import_module

import numpy as np
import pytest
import soxr

from echocancel import erle_db
from echocancel.evaluation.samples import far_speech, near_speech
from echocancel.evaluation.scenes import room_path

TICKS_A_SECOND = 100
SECONDS = 12
TALK_S = 5.0, 7.0


def require(framework):
    """Skip without it, except where CI has installed it."""
    if os.environ.get("REQUIRE_FRAMEWORKS"):
        return import_module(framework)
    return pytest.importorskip(framework)


def run(coroutine):
    asyncio.run(asyncio.wait_for(coroutine, 300))


def pcm(signal, channels=1):
    return np.repeat(np.rint(signal * 32767), channels).astype("<i2").tobytes()


def floats(data, channels=1):
    return np.frombuffer(data, "<i2").reshape(-1, channels) / 32768


async def settle():
    """Let the framework's tasks take their turns, before time moves on."""
    for _ in range(12):
        await asyncio.sleep(0)


class Room:
    """Its speaker and mic work in ticks of 10 ms, whatever the frames' sizes."""

    def __init__(self, rate, far_rate):
        self.rate, self.far_rate = rate, far_rate
        self.queued, self.paused, self.ticks = np.zeros(0), False, 0
        self.ticked = asyncio.Condition()
        self.cleaned = []
        # The echo comes 120 ms late, which leaves soxr's bursts 100 ms to arrive.
        self._path = room_path(rate, 20)
        self._resampler = soxr.ResampleStream(far_rate, rate, 1, "float64")
        self._resampled = 0
        self.echo = np.zeros((SECONDS + 1) * rate)
        self.near = np.random.default_rng(0).normal(0, 1e-4, len(self.echo))
        talk = self.span(*TALK_S)
        self.near[talk] += 0.6 * near_speech(rate)[: talk.stop - talk.start]

    def span(self, start_s, stop_s):
        return slice(round(start_s * self.rate), round(stop_s * self.rate))

    def play(self, data, channels):
        self.queued = np.append(self.queued, floats(data, channels).mean(axis=1))

    def flush(self):
        self.queued = np.zeros(0)

    async def drained_to(self, seconds):
        async with self.ticked:
            await self.ticked.wait_for(
                lambda: len(self.queued) <= seconds * self.far_rate
            )

    async def tick(self):
        """Play 10 ms, and return the mic's."""
        await settle()
        played = np.zeros(self.far_rate // TICKS_A_SECOND)
        if not self.paused:
            count = min(len(played), len(self.queued))
            played[:count], self.queued = np.split(self.queued, [count])
        sound, at = self._resampler.resample_chunk(played), self._resampled
        self._resampled += len(sound)
        if sound.any():
            size = 1 << (len(sound) + len(self._path)).bit_length()
            spectrum = np.fft.rfft(sound, size) * np.fft.rfft(self._path, size)
            echo = self.echo[at + self.rate // 10 :][:size]
            echo += np.fft.irfft(spectrum)[: len(echo)]
        now = self.span(self.ticks / TICKS_A_SECOND, (self.ticks + 1) / TICKS_A_SECOND)
        self.ticks += 1
        async with self.ticked:
            self.ticked.notify_all()
        await settle()
        return self.echo[now] + self.near[now]

    async def converse(self, agent, frame_ms):
        """The agent speaks, is interrupted by the user, and speaks again.

        Each reply is ready at another point between two of the mic's frames.
        """
        first, second = np.split(far_speech(22050)[: 14 * 22050], [10 * 22050])
        script = {
            33: lambda: agent.say(first, 22050),
            550: agent.interrupt,
            750: lambda: agent.say(second, 22050),
        } | getattr(agent, "asides", {})
        frame = []
        while self.ticks < SECONDS * TICKS_A_SECOND:
            if self.ticks in script:
                await script[self.ticks]()
            frame.append(await self.tick())
            if len(frame) * 10 == frame_ms:
                self.cleaned.append(await agent.hear(np.concatenate(frame)))
                frame = []

    def check(self, onset_s=0):
        """30 dB of echo are gone from both replies, and the user gets through.

        The first `onset_s` of the user's speech are not judged.
        """
        out = np.concatenate(self.cleaned)
        quiet = self.span(6.2, 7)
        lags = range(self.rate // 50 + 1)
        lag = max(lags, key=lambda lag: out[lag:][quiet] @ self.near[quiet])
        out, mic = out[lag:], self.echo + self.near
        replies = self.span(2.5, 5), self.span(7.5, 9), self.span(9, 11.5)
        removed_db = [erle_db(mic=mic[span], out=out[span]) for span in replies]
        talk = self.span(TALK_S[0] + onset_s, TALK_S[1])
        voice_db = erle_db(mic=self.near[talk], out=out[talk] - self.near[talk])
        assert self.echo[self.span(8, 11)].std() > 0.01, "the second reply is missing"
        assert self.echo[self.span(6.2, 7.5)].std() < 1e-4, "the first was not cut off"
        assert min(removed_db) > 30, removed_db
        assert voice_db > 15, voice_db
