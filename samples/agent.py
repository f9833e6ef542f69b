"""A complete pipecat agent, and a caller for it. It needs no account.

    pip install ".[pipecat]"
    python samples/agent.py                # it stops when the caller cuts in
    python samples/agent.py --no-cancel    # its own echo stops it first

The agent answers on a local websocket, in the format of Twilio's media streams, and
reads aloud until it hears speech. The caller is simulated: a speakerphone in a living
room, who cuts into the second reply. Only the lines marked `# echo` are echocancel's.
"""

import argparse
import asyncio
import base64
import io
import json
import socket
import sys
import time

import numpy as np
import soundfile
from loguru import logger

# ruff: noqa: E402 (pipecat logs as it is imported)
logger.configure(handlers=[{"sink": sys.stderr, "level": "WARNING"}])

from pipecat.audio.vad.silero import SileroVADAnalyzer
from pipecat.frames import frames
from pipecat.pipeline.pipeline import Pipeline
from pipecat.pipeline.worker import PipelineParams, PipelineWorker
from pipecat.processors.audio.vad_processor import VADProcessor
from pipecat.processors.frame_processor import FrameProcessor
from pipecat.serializers.twilio import TwilioFrameSerializer
from pipecat.transports.websocket.server import (
    SingleClientWebsocketServerParams,
    SingleClientWebsocketServerTransport,
)
from pipecat.workers.runner import WorkerRunner
from websockets.asyncio.client import connect

from echocancel.evaluation.samples import far_speech, near_speech, room_response
from echocancel.integrations.pipecat import EchoFilter

RATE, PACKET = 8000, 160
MULAW = {"samplerate": RATE, "format": "RAW", "subtype": "ULAW"}
REPLIES_S = (0.5, 4.5), (5.5, 11.5)  # when the agent means to speak
CUT_IN_S, HANG_UP_S = 7.5, 10


class Reader(FrameProcessor):
    """Stands for recognition, a model and synthesis. It yields to any speech."""

    replying = speaking = False

    async def read_aloud(self):
        self.started_s = time.monotonic()
        for start_s, stop_s in REPLIES_S:
            await asyncio.sleep(self.started_s + start_s - time.monotonic())
            speech = far_speech(RATE)[int(start_s * RATE) : int(stop_s * RATE)]
            audio = (speech * 32767).astype("<i2").tobytes()
            self.replying = True
            await self.push_frame(frames.TTSAudioRawFrame(audio, RATE, 1))
            await self.push_frame(frames.TTSStoppedFrame())

    async def process_frame(self, frame, direction):
        await super().process_frame(frame, direction)
        await self.push_frame(frame, direction)
        if isinstance(frame, frames.BotStartedSpeakingFrame) and self.replying:
            # Once a reply: a last chunk can slip past an interruption.
            self.replying, self.speaking = False, True
            self.log("the agent speaks")
        elif isinstance(frame, frames.BotStoppedSpeakingFrame) and self.speaking:
            self.speaking = False
            self.log("the agent has finished")
        elif isinstance(frame, frames.VADUserStartedSpeakingFrame) and self.speaking:
            self.speaking = False
            self.log("the agent hears speech, and stops")
            await self.broadcast_interruption()

    def log(self, event):
        print(f"{time.monotonic() - self.started_s:4.1f} s  {event}", flush=True)


async def call_in(url, log):
    """Play what arrives through a room, and send the mic back every 20 ms."""
    room = np.pad(0.5 * room_response(RATE), (RATE // 10, 0))  # 100 ms of network
    buffer, air = np.zeros(0), np.zeros(len(room) + PACKET - 1)
    voice = np.pad(near_speech(RATE), (int(CUT_IN_S * RATE), 0))
    voice += np.random.default_rng(0).normal(0, 3e-4, len(voice))

    async def receive():
        nonlocal buffer
        async for text in phone:
            message = json.loads(text)
            if message["event"] == "clear":
                buffer = np.zeros(0)
            elif message["event"] == "media":
                coded = io.BytesIO(base64.b64decode(message["media"]["payload"]))
                wait = np.zeros(0 if len(buffer) else 3 * PACKET)  # against jitter
                sound = soundfile.read(coded, channels=1, **MULAW)[0]
                buffer = np.concatenate([buffer, wait, sound])

    async with connect(url, proxy=None) as phone:
        receiving, started_s = asyncio.create_task(receive()), time.monotonic()
        for at in range(0, HANG_UP_S * RATE, PACKET):
            await asyncio.sleep(started_s + at / RATE - time.monotonic())
            if at == CUT_IN_S * RATE:
                log("the caller cuts in")
            played, buffer = buffer[:PACKET], buffer[PACKET:]
            air += np.convolve(np.pad(played, (0, PACKET - len(played))), room)
            mic = air[:PACKET] + voice[at : at + PACKET]
            air = np.pad(air[PACKET:], (0, PACKET))
            soundfile.write(coded := io.BytesIO(), mic.clip(-1, 1), **MULAW)
            media = {"payload": base64.b64encode(coded.getvalue()).decode()}
            await phone.send(json.dumps({"event": "media", "media": media}))
        receiving.cancel()


async def main(cancel):
    with socket.create_server(("127.0.0.1", 0)) as unused:
        host, port = unused.getsockname()
    echo = EchoFilter()  # echo
    twilio = TwilioFrameSerializer.InputParams(auto_hang_up=False)
    params = SingleClientWebsocketServerParams(
        serializer=TwilioFrameSerializer("sample", params=twilio),
        audio_in_enabled=True,
        audio_out_enabled=True,
        audio_in_filter=echo if cancel else None,  # echo
    )
    transport = SingleClientWebsocketServerTransport(params, host=host, port=port)
    reader = Reader()
    processors = [
        transport.input(),
        VADProcessor(vad_analyzer=SileroVADAnalyzer()),
        reader,
        transport.output(),
        echo.tap(),  # echo
    ]
    worker = PipelineWorker(
        Pipeline(processors),
        params=PipelineParams(audio_in_sample_rate=RATE, audio_out_sample_rate=RATE),
        enable_rtvi=False,
    )
    listening = asyncio.Event()
    transport.add_event_handler("on_websocket_ready", lambda _: listening.set())

    async def converse():
        await listening.wait()
        print("Starting; the first run compiles, which takes about 20 s.", flush=True)
        await echo.ready()  # echo
        url = f"ws://{host}:{port}"
        await asyncio.gather(reader.read_aloud(), call_in(url, reader.log))
        await worker.cancel()

    runner = WorkerRunner(handle_sigint=False)
    await runner.add_workers(worker)
    await asyncio.gather(runner.run(), converse())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--no-cancel", action="store_true", help="leave the echo in")
    asyncio.run(main(cancel=not parser.parse_args().no_cancel))
