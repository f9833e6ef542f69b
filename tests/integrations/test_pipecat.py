"""pipecat's real websocket transport, with a simulated room at the other end."""

import asyncio

import numpy as np
import pytest
import soundfile
from simulated_room import floats, pcm, require, run

from echocancel import EchoCancelError, erle_db
from echocancel.evaluation.scenes import room_path, single_talk
from echocancel.integrations.call import Call

require("pipecat")

from phone_call import RATE, Caller, SkippingLoop, call
from pipecat.audio.dtmf.types import KeypadEntry
from pipecat.audio.dtmf.utils import load_dtmf_audio
from pipecat.audio.filters.base_audio_filter import BaseAudioFilter
from pipecat.audio.mixers.soundfile_mixer import SoundfileMixer
from pipecat.frames import frames
from pipecat.processors.frame_processor import FrameDirection

from echocancel.integrations.pipecat import EchoFilter


@pytest.fixture
def skipping(monkeypatch):
    async def compile_in_real_time():
        for options in {}, {"suppress": False}:
            (ours := Call(options)).prepare(RATE)
            await ours.ready()
        await load_dtmf_audio(KeypadEntry.FIVE, sample_rate=RATE)

    run(compile_in_real_time())
    with asyncio.Runner(loop_factory=lambda: SkippingLoop(monkeypatch)) as runner:
        yield runner.run


def removed_db(room, start_s, stop_s):
    span = room.span(start_s, stop_s)
    assert room.echo[span].std() > 0.003
    return erle_db(mic=room.echo[span], out=room.cleaned[0][span])


@pytest.mark.parametrize("rates", [(8000, 8000), (16000, 24000)], ids=str)
def test_an_interrupted_agent_does_not_hear_itself(skipping, rates):
    echo = EchoFilter()
    skipping(call(Caller(buffers_ms=(100, 140)), echo, rates)).check()
    assert echo.stats.echo == "found"
    assert echo.stats.overflow_samples == 0


def test_one_process_serves_several_calls(skipping):
    async def calls():
        return await asyncio.gather(*(call(Caller(), EchoFilter()) for _ in "ab"))

    for room in skipping(calls()):
        room.check()


@pytest.mark.parametrize(
    "network",
    [
        {"buffers_ms": (60, 160)},
        {"buffers_ms": (140, 40)},
        {"leaves_out_silence": True},
        {"stalls_s": [(3, 4.5), (7.3, 7.9)]},
    ],
    ids=["a later reply", "an earlier reply", "nothing sent in silence", "stalls"],
)
def test_the_filter_alone_stays_in_step(skipping, network):
    room = skipping(call(Caller(**network), EchoFilter(suppress=False)))
    assert removed_db(room, 3, 5) > 20
    assert removed_db(room, 7.5, 8.3) > 15
    assert removed_db(room, 8.3, 11.5) > 20


def test_a_mic_that_is_resampled_in_bursts_keeps_the_learned_path(skipping):
    """Each burst can drain the queue early in a reply, which moves the delay again."""
    echo = EchoFilter(suppress=False)
    room = skipping(call(Caller(buffers_ms=(100, 140)), echo, (16000, 24000)))
    assert removed_db(room, 8.3, 11.5) > 12


def test_the_adapter_moves_no_delay_of_its_own(skipping):
    echo, caller, delays_ms = EchoFilter(), Caller(), []

    async def note():
        delays_ms.append(echo.stats.delay_ms)

    caller.asides = {450: note, 1100: note}
    skipping(call(caller, echo))
    assert delays_ms[0] == pytest.approx(delays_ms[1], abs=0.5)


def test_the_transports_own_dtmf_is_cancelled(skipping):
    caller, tone = Caller(), frames.OutputDTMFFrame(button=KeypadEntry.FIVE)
    caller.asides = {750: lambda: caller.push_frame(tone)}
    room = skipping(call(caller, EchoFilter(suppress=False)))
    assert removed_db(room, 7.8, 8.1) > 15


def test_a_mixers_background_is_cancelled(skipping, tmp_path):
    hiss = np.random.default_rng(0).normal(0, 0.05, 15 * RATE)
    soundfile.write(path := tmp_path / "hiss.wav", hiss, RATE)
    mixer = SoundfileMixer(sound_files={"hiss": str(path)}, default_sound="hiss")
    room = skipping(call(Caller(), EchoFilter(suppress=False), audio_out_mixer=mixer))
    assert removed_db(room, 7.1, 7.6) > 20  # between the replies


class Halver(BaseAudioFilter):
    def __init__(self):
        self.told = []

    async def start(self, sample_rate):
        self.told.append(sample_rate)

    async def stop(self):
        self.told.append("stop")

    async def process_frame(self, frame):
        self.told.append(frame.enable)

    async def filter(self, audio):
        return pcm(floats(audio)[:, 0] / 2)


def test_a_disabled_filter_stays_in_step_and_the_next_one_is_told_all(skipping):
    caller, halver = Caller(), Halver()
    caller.asides = {
        100: lambda: caller.input.queue_frame(frames.FilterEnableFrame(False)),
        230: lambda: caller.input.queue_frame(frames.FilterEnableFrame(True)),
    }
    room = skipping(call(caller, EchoFilter(then=halver)))
    room.cleaned[0] *= 2
    off, mic = room.span(1.1, 2.2), room.echo + room.near
    np.testing.assert_allclose(room.cleaned[0][off], mic[off], rtol=0.04, atol=4e-4)
    room.check()
    assert halver.told == [RATE, False, True, "stop"]


@pytest.mark.parametrize(("suppress", "least_db"), [(False, 20), (True, 30)])
def test_a_tap_with_no_transport_before_it_notes_the_stereo_that_passes(
    suppress, least_db
):
    scene, echo = single_talk(16000, room_path(16000), 4), EchoFilter(suppress=suppress)

    async def clean():
        tap = echo.tap()
        await echo.start(16000)
        await echo.ready()
        for frame in (
            frames.InputAudioRawFrame(bytes(4), 16000, 2),
            frames.OutputAudioRawFrame(pcm(scene.far, 2), 16000, 2),
        ):
            await tap.process_frame(frame, FrameDirection.DOWNSTREAM)
        return floats(await echo.filter(pcm(scene.mic, 2)), 2)

    for out in asyncio.run(clean()).T:
        assert erle_db(mic=scene.mic[-16000:], out=out[-16000:]) > least_db


def test_a_filter_without_its_tap_says_so():
    with pytest.raises(EchoCancelError, match=r"tap\(\) in the pipeline"):
        run(EchoFilter().start(16000))


def test_only_a_filter_can_follow():
    with pytest.raises(EchoCancelError, match="then must be a pipecat BaseAudioFilter"):
        EchoFilter(then=Halver)
