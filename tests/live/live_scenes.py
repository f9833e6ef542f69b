"""What happens around echocancel on the virtual card. `test_live_card.py` judges it.

    scripts/virtual-card python tests/live/live_scenes.py SCENE VARIANT

Each scene leaves its evidence in the current folder. Scenes count time in samples,
because the card's clock slows down on a busy machine.
"""

import asyncio
import json
import os
import pty
import re
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import asdict
from itertools import islice
from pathlib import Path
from queue import SimpleQueue

import numpy as np
import soundfile
import soxr

from echocancel.evaluation.samples import far_speech, near_speech
from echocancel.live import portaudio

RATE = int(os.environ.get("VIRTUAL_CARD_RATE", 48000))
BLOCK = RATE // 100
TALK_S = (5, 7)  # when the near end talks
JUMP_S = (4, 9)  # when the round trip grows, and when it shrinks
STALL_S = 4
DEVICES = ("--mic", "microphone", "--speaker", "speaker")
COMMAND = (sys.executable, "-m", "echocancel")


def near_end():
    """Narrow enough for line mode to carry all of it."""
    speech = soxr.resample(soxr.resample(near_speech(8000), 8000, 6400), 6400, RATE)
    return speech[: (TALK_S[1] - TALK_S[0]) * RATE]


class Live:
    """`echocancel live`, recording into the current folder."""

    def __init__(self, *flags, record="."):
        self._mic = Path(record, "mic.wav")
        command = [*COMMAND, "live", "--json", "--record", record, *flags]
        with Path("stdout").open("w") as out, Path("stderr").open("w") as err:
            self.process = subprocess.Popen(command, stdout=out, stderr=err)

    def wait_for(self, seconds):
        while not self._mic.exists() or self._mic.stat().st_size < 4 * RATE * seconds:
            assert self.process.poll() is None, Path("stderr").read_text()
            time.sleep(0.02)
        return self

    def finish(self, stop=None):
        if stop:
            self.process.send_signal(stop)
        start_s = time.monotonic()
        status = self.process.wait()
        return {"status": status, "took_s": time.monotonic() - start_s}


@contextmanager
def running(*streams):
    """As sounddevice's own `with`, whose way of closing can crash libjack."""
    for stream in streams:
        stream.start()
    try:
        yield
    finally:
        for stream in streams:
            portaudio.close(stream, "JACK")


def duplex(source, sink, callback):
    import sounddevice

    devices = (source, sink)
    return running(sounddevice.Stream(RATE, BLOCK, devices, 1, callback=callback))


def exchange(seconds, source=None, **signals):
    """Play each signal into the device of its name, in step, and record `source`."""
    import sounddevice

    heard, streams, done = [], [], threading.Event()
    started = threading.Event()
    position = 0

    def lead(block, *_):
        nonlocal position
        heard.append(block[:, 0].copy())
        position += BLOCK * started.is_set()
        if position >= seconds * RATE:
            done.set()

    def player(sound):
        blocks = iter(np.pad(sound, (0, -len(sound) % BLOCK)).reshape(-1, BLOCK, 1))

        def play(out, *_):
            out[:] = next(blocks, 0) if position else 0

        return play

    options = {"blocksize": BLOCK, "channels": 1, "samplerate": RATE}
    streams.append(sounddevice.InputStream(device=source, callback=lead, **options))
    for name, sound in signals.items():
        streams.append(
            sounddevice.OutputStream(device=name, callback=player(sound), **options)
        )
    with running(*streams):
        started.set()
        done.wait()
    return np.concatenate(heard)


def talker():
    return np.pad(near_end(), (TALK_S[0] * RATE, 0))


def try_it(mode, *flags):
    soundfile.write("song.flac", far_speech(22050)[: 7 * 22050, None] * [1, 0.5], 22050)
    live = Live(*DEVICES, "--play", "song.flac", "--mode", mode, *flags).wait_for(0.01)
    exchange(TALK_S[1], near_end=talker())
    return live.finish()


def no_duplex(mode):
    return try_it(mode, "--no-duplex")


def stereo_song():
    """A talker on each side, who overlap."""
    sides = far_speech(RATE)[: 6 * RATE], np.resize(near_speech(RATE), 6 * RATE)
    return np.column_stack(sides).astype("f4")


def stereo(mode):
    """The left speaker feeds the mic. The right one takes a detour to it."""
    right = []

    def detour(played, onward, *_):
        right.append(played.copy())
        onward[:] = -played / 2

    soundfile.write("song.wav", stereo_song(), RATE, "FLOAT")
    with duplex("far_record", "near_end", detour):
        devices = ("--mic", "microphone", "--speaker", "loopback")
        flags = ("--play", "song.wav", "--mode", mode, "--linear")
        result = Live(*devices, *flags).finish()
    soundfile.write("right.wav", np.concatenate(right), RATE, "FLOAT")
    return result


def call(mode, monitor=False):
    routes = ("--far-in", "far_record", "--clean-out", "clean_play")
    live = Live(*DEVICES[: 2 if monitor else 4], *routes, "--mode", mode).wait_for(0.01)
    far = far_speech(RATE)
    outputs = {"far_play": far, "near_end": talker()} | {"speaker": far * monitor}
    sent = exchange(TALK_S[1] + 0.5, "clean_record", **outputs)
    soundfile.write("sent.wav", sent, RATE, "FLOAT")
    return live.finish(signal.SIGINT)


def monitor(mode):
    return call(mode, monitor=True)


def agent(mode):
    """The application owns the streams, and speaks in bursts with a pause between."""
    from echocancel import EchoCanceller

    canceller = EchoCanceller(RATE, mode)
    far, near = far_speech(RATE), talker()
    to_speak, heard, to_say = [], SimpleQueue(), iter(near.reshape(-1, BLOCK))

    def sound_card(mic, speaker, *_):
        speaker[:, 0] = (to_speak.pop(0) if to_speak else 0) + next(to_say, 0)
        heard.put(mic[:, 0].copy())

    def speak(part):
        canceller.playback(part)
        to_speak.extend(part.reshape(-1, BLOCK))

    # At each time: what to say. The first is over before the second comes.
    bursts = {0.2: far[:RATE], 1.5: far[RATE : 3 * RATE], 2.5: far[3 * RATE : 8 * RATE]}
    rng, mic, out, waiting = np.random.default_rng(0), [], [], np.zeros(0, "f4")
    with duplex("microphone", "speaker", sound_card):
        while (seconds := sum(map(len, mic)) / RATE) < TALK_S[1] + 0.5:
            if bursts and min(bursts) <= seconds:
                threading.Thread(target=speak, args=[bursts.pop(min(bursts))]).start()
            size = rng.integers(1, 3 * BLOCK)
            while len(waiting) < size:
                waiting = np.append(waiting, heard.get())
            mic.append(waiting[:size])
            out.append(canceller.capture(mic[-1]))
            waiting = waiting[size:]
    aligned = np.concatenate(out)[canceller.latency_samples :]
    soundfile.write("mic.wav", np.concatenate(mic)[: len(aligned)], RATE, "FLOAT")
    soundfile.write("out.wav", aligned, RATE, "FLOAT")
    return asdict(canceller.stats)


def conversation(_):
    """The user talks over a reply, which is then interrupted."""
    from echocancel import Conversation

    rates = {"rate": 16000, "far_rate": 24000}
    with Conversation(
        mic="microphone", speaker="speaker", record=".", **rates
    ) as audio:
        audio.play((far_speech(24000) * 32767).astype("<i2").tobytes())
        exchange(TALK_S[1], near_end=talker())  # and nobody reads meanwhile
        played_s = audio.interrupt()
        heard = list(islice(audio, round(100 * played_s) + 30))
    soundfile.write(
        "heard.wav", soxr.resample(np.concatenate(heard), 16000, RATE), RATE
    )
    return {"played_s": played_s}


def conversation_when_server_gets(name):
    from echocancel import Conversation, EchoCancelError

    async def listen():
        async with Conversation(mic="microphone", speaker="speaker") as audio:
            async for block in audio:
                blocks.append(block)
                if len(blocks) == 50:
                    os.kill(int(os.environ["VIRTUAL_CARD_PID"]), signal.Signals[name])

    blocks = []
    try:
        asyncio.run(listen())
    except EchoCancelError as error:
        return {"error": str(error), "blocks": len(blocks)}


def barge_in_sample(_):
    sample = Path(__file__).parents[2] / "samples" / "barge_in.py"
    command = [sys.executable, sample, *DEVICES]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        next(line for line in process.stdout if "Talk over me" in line)
        exchange(4.5, near_end=np.pad(near_end(), (3 * RATE, 0)))
        return {"said": process.stdout.read(), "status": process.wait()}


def far_end_is_the_mic(_):
    live = Live(*DEVICES[:2], "--far-in", "far_record").wait_for(0.01)
    voice = near_speech(RATE)
    exchange(4, near_end=voice, far_play=voice)
    return live.finish(signal.SIGINT)


def by_a_detour(echo_of, *flags):
    """Run with a speaker whose echo is `echo_of` the blocks played so far."""
    blocks = []

    def detour(played, onward, *_):
        blocks.append(played.copy())
        onward[:] = echo_of(blocks)

    with duplex("far_record", "speaker", detour):
        return Live("--mic", "microphone", "--speaker", "far_play", *flags).finish()


def jumps(mode):
    """The round trip changes its length twice."""

    def echo_of(blocks):
        first = next((n for n, block in enumerate(blocks) if block.any()), len(blocks))
        lag = (1, 35, 8)[np.searchsorted(JUMP_S, (len(blocks) - first) / 100)]
        return blocks[-min(lag, len(blocks))] / 2

    seconds = str(JUMP_S[1] + 5)
    return by_a_detour(echo_of, "--mode", mode, "--linear", "--seconds", seconds)


def long_echo(mode):
    """A second reflection comes 80 ms after the first."""

    def echo_of(blocks):
        return blocks[-1] / 2 + blocks[-min(9, len(blocks))] / 4

    return by_a_detour(echo_of, "--mode", mode, "--seconds", "7")


def stall(mode):
    live = Live(*DEVICES, "--mode", mode, "--linear", "--seconds", str(STALL_S + 5))
    live.wait_for(STALL_S - 0.3).process.send_signal(signal.SIGSTOP)
    time.sleep(2.5)  # the server gives up on a callback after 2 s
    live.process.send_signal(signal.SIGCONT)
    return live.finish()


def interrupted(name):
    return Live(*DEVICES).wait_for(1).finish(signal.Signals[name])


def server_gets(name):
    soundfile.write("song.wav", far_speech(16000), 16000)
    live = Live(*DEVICES, "--play", "song.wav", "--clean-out", "clean_play").wait_for(1)
    os.kill(int(os.environ["VIRTUAL_CARD_PID"]), signal.Signals[name])
    return live.finish()


def interrupted_after_server_gets(name):
    live = Live(*DEVICES).wait_for(1)
    os.kill(int(os.environ["VIRTUAL_CARD_PID"]), signal.Signals[name])
    time.sleep(0.2)
    return live.finish(signal.SIGINT)


def frozen_from_the_start(_):
    os.kill(int(os.environ["VIRTUAL_CARD_PID"]), signal.SIGSTOP)
    return Live(*DEVICES).finish()


def full_disk(_):
    Path("disk").mkdir()
    size_bytes = 3 * 4 * RATE * 2  # two seconds
    mount = ["mount", "-t", "tmpfs", "-o", f"size={size_bytes}", "tmpfs", "disk"]
    subprocess.run(mount, check=True)  # in the card's own mount namespace
    result = Live(*DEVICES, record="disk").wait_for(1.7).finish()
    for path in Path("disk").iterdir():
        Path(path.name).write_bytes(path.read_bytes())
    return result


def callback_raises(_):
    from echocancel import EchoCancelError, LiveSession

    times_s = []

    def on_clean(_):
        times_s.append(time.monotonic())
        if len(times_s) > 110:
            raise KeyError("oops")

    try:
        with LiveSession(mic="microphone", record=".", on_clean=on_clean) as session:
            session.wait()
    except EchoCancelError as error:
        Path("stderr").write_text(f"{error}; caused by {error.__cause__!r}")
    return {"status": 1, "took_s": time.monotonic() - times_s[-1]}


def defaults_on_a_terminal(_):
    ours, theirs = pty.openpty()
    command, shown = [*COMMAND, "live", "--seconds", "1", "--record", "."], b""
    with Path("stdout").open("w") as out:
        env = os.environ | {"TERM": "xterm", "PYTHONUTF8": "1"}
        process = subprocess.Popen(command, stdout=out, stderr=theirs, env=env)
    os.close(theirs)
    with suppress(OSError):  # how a terminal ends
        while data := os.read(ours, 4096):
            shown += data
    Path("stderr").write_bytes(shown)
    return {"status": process.wait()}


def mistakes(_):
    """Each runs in this process; a traceback would fail the scene."""
    from contextlib import redirect_stderr, redirect_stdout
    from io import StringIO

    from echocancel.cli import main

    Path("mic.wav").write_text("an earlier recording")
    results = {}
    for line in (
        "devices",
        "devices --json",
        "live --record . --mic nonesuch",
        "live --record . --speaker play",
        "live --record . --mic microphone --far-in 4",
        "live --record . --play missing.wav",
        "live --record . --play mic.wav",
        "live --record mic.wav",
    ):
        with redirect_stdout(StringIO()) as text, redirect_stderr(text):
            results[line] = (main(line.split()), text.getvalue())
    return results


def manual(_):
    docs, example = Path(__file__).parents[2] / "docs", r"(?s)```python\n(.*?)```"
    live, agents = (
        re.findall(example, (docs / name).read_text("utf-8"))
        for name in ("live.md", "agents.md")
    )
    blocks = live + [block for block in agents if "import Conversation" in block]
    blocks.append((docs.parent / "samples" / "own_streams.py").read_text("utf-8"))
    namespace = {}
    for block in blocks:
        exec(block, namespace)
    return {"blocks": len(blocks)}


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's & ignores it
    scene, variant = sys.argv[1:]
    Path("result.json").write_text(json.dumps(globals()[scene](variant)))
