"""A real pipecat pipeline, whose transport is a simulated room."""

import asyncio
from contextlib import asynccontextmanager

import numpy as np
import pytest
from simulated_room import Room, floats, pcm, require, run

from echocancel import EchoCancelError

require("pipecat")

from pipecat.frames import frames
from pipecat.pipeline.pipeline import Pipeline
from pipecat.pipeline.worker import PipelineParams, PipelineWorker
from pipecat.processors.frame_processor import FrameProcessor
from pipecat.transports.base_input import BaseInputTransport
from pipecat.transports.base_output import BaseOutputTransport
from pipecat.transports.base_transport import TransportParams
from pipecat.workers.runner import WorkerRunner

from echocancel.integrations.pipecat import EchoFilter


class Mic(BaseInputTransport):
    async def start(self, frame):
        await super().start(frame)
        await self.set_transport_ready(frame)


class Speaker(BaseOutputTransport):
    def __init__(self, params, room):
        super().__init__(params)
        self.room, self.started = room, asyncio.Event()

    async def start(self, frame):
        await super().start(frame)
        await self.set_transport_ready(frame)
        self.started.set()

    async def process_frame(self, frame, direction):
        await super().process_frame(frame, direction)
        if isinstance(frame, frames.InterruptionFrame):
            self.room.flush()

    async def write_audio_frame(self, frame):
        self.room.play(frame.audio, frame.num_channels)
        await self.room.drained_to(self.room.ahead_s)
        return True


class Agent(FrameProcessor):
    def __init__(self, mic, channels):
        super().__init__()
        self.mic, self.channels, self.heard = mic, channels, asyncio.Queue()

    async def process_frame(self, frame, direction):
        await super().process_frame(frame, direction)
        if isinstance(frame, frames.InputAudioRawFrame):
            self.heard.put_nowait(floats(frame.audio, self.channels)[:, -1])
        await self.push_frame(frame, direction)

    async def say(self, speech, rate):
        if self.channels > 1:  # pipecat's resampler takes only mono
            speech, rate = np.repeat(speech, 2), 2 * rate
        audio = pcm(speech, self.channels)
        await self.push_frame(frames.TTSAudioRawFrame(audio, rate, self.channels))
        await self.push_frame(frames.TTSStoppedFrame())

    async def interrupt(self):
        await self.broadcast_interruption()

    async def hear(self, mic):
        audio, rate = pcm(mic, self.channels), self.mic.sample_rate
        await self.mic.push_audio_frame(
            frames.InputAudioRawFrame(audio, rate, self.channels)
        )
        return await self.heard.get()


@asynccontextmanager
async def running_agent(echo, room, channels=1):
    params = TransportParams(
        audio_in_enabled=True,
        audio_out_enabled=True,
        audio_in_channels=channels,
        audio_out_channels=channels,
        audio_out_sample_rate=room.far_rate,
        audio_in_filter=echo,
    )
    mic, speaker = Mic(params), Speaker(params, room)
    agent = Agent(mic, channels)
    worker = PipelineWorker(
        Pipeline([mic, agent, speaker, echo.tap()]),
        params=PipelineParams(audio_in_sample_rate=room.rate),
        enable_rtvi=False,
    )
    runner = WorkerRunner(handle_sigint=False)
    await runner.add_workers(worker)
    running = asyncio.create_task(runner.run())
    try:
        await speaker.started.wait()
        await echo.ready()
        yield agent
    finally:
        await worker.cancel()
        await running


async def call(rate, far_rate, channels, ahead_s):
    room, echo = Room(rate, far_rate, ahead_s), EchoFilter()
    async with running_agent(echo, room, channels) as agent:
        await room.converse(agent, 20)
    room.check()
    assert echo.stats.echo == "found"
    assert echo.stats.overflow_samples == 0


@pytest.mark.parametrize(
    "setup",
    [(16000, 24000, 1, 0), (16000, 44100, 2, 0.04)],
    ids=["defaults", "stereo"],
)
def test_an_interrupted_agent_does_not_hear_itself(setup):
    run(call(*setup))


def test_one_process_serves_several_calls():
    async def calls():
        await asyncio.gather(call(8000, 8000, 1, 0.5), call(8000, 24000, 1, 0.04))

    run(calls())


def test_a_disabled_filter_passes_the_mic_and_stays_in_step():
    async def switched():
        room, echo = Room(16000, 24000), EchoFilter()
        async with running_agent(echo, room) as agent:
            agent.asides = {
                100: lambda: agent.mic.queue_frame(frames.FilterEnableFrame(False)),
                230: lambda: agent.mic.queue_frame(frames.FilterEnableFrame(True)),
            }
            await room.converse(agent, 20)
        off, out = room.span(1.1, 2.2), np.concatenate(room.cleaned)
        np.testing.assert_allclose(out[off], (room.echo + room.near)[off], atol=1e-4)
        room.check()

    run(switched())


def test_a_filter_without_its_tap_says_so():
    with pytest.raises(EchoCancelError, match=r"tap\(\) in the pipeline"):
        run(EchoFilter().start(16000))
