"""The parts of live mode that need no sound card."""

import ctypes
import os
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

from echocancel import EchoCancelError, LiveSession
from echocancel.files.formats.reader import AudioReader
from echocancel.live import devices, portaudio, recorder
from echocancel.live.devices import Device, Port, choose_format
from echocancel.live.player import Player
from echocancel.live.status import Gauges
from echocancel.live.streams import Stream, close_all
from echocancel.live.wiring import can_share_a_stream

MIC = Device(0, "Microphone (USB)", "MME", 1, 0, 44100, True, False)
SPEAKERS = Device(2, "Speakers (USB)", "MME", 0, 2, 44100, False, True)
# What release 0.1.0 recorded for the samples 0.5, -0.25 and 0.125 at 48 kHz.
FORMER_RECORDING = bytes.fromhex(
    "5249464662000000574156454a554e4b1c00000062000000000000000c00000000000000"
    "030000000000000000000000666d7420120000000300010080bb000000ee020004002000"
    "0000666163740400000003000000646174610c0000000000003f000080be0000003e"
)


def test_a_device_opens_in_a_format_that_it_accepts(monkeypatch):
    def check(index, channels, dtype, samplerate):
        if (index, channels, samplerate) != (0, 2, 16000):
            raise LookupError("Invalid sample rate")

    card = SimpleNamespace(check_input_settings=check, PortAudioError=LookupError)
    monkeypatch.setattr(portaudio, "load", lambda: card)
    port = choose_format(MIC, "input", wish_hz=8000)
    assert (port.rate, port.channels) == (16000, 2)
    with pytest.raises(EchoCancelError, match=r"no input format \(Invalid sample rate"):
        choose_format(replace(MIC, index=1), "input")


@pytest.mark.parametrize(
    ("name", "host_api", "rate", "shares"),
    [
        ("HDA Intel (hw:0,0)", "ALSA", 48000, True),
        ("HDA Intel (hw:0,0)", "ALSA", 44100, False),
        ("pulse", "ALSA", 48000, False),
        ("system", "JACK", 48000, False),
    ],
)
def test_duplex_is_used_only_where_it_works(name, host_api, rate, shares):
    mic = Device(0, "USB (hw:1,0)", "ALSA", 1, 0, 48000, True, False)
    speaker = Device(1, name, host_api, 0, 2, rate, False, True)
    ports = Port(mic, "input", 48000, 1), Port(speaker, "output", rate, 2)
    assert can_share_a_stream(*ports) == shares


def test_a_stream_may_pause_while_it_starts_but_not_later():
    stream = Stream([Port(SPEAKERS, "output", 48000, 1)], lambda *_: None)
    for blocks, patience_s in ((3, 4), (100, 1)):
        for _ in range(blocks):
            stream._callback(np.zeros((480, 1)), 480, None, 0)
        stream.check(0.05)
        stream.check(patience_s)
    with pytest.raises(EchoCancelError, match="no audio from device 2 'Speakers"):
        stream.check(1)


@pytest.mark.parametrize(("reported_s", "lag_s"), [(0.04, 0.04), (0, 0), (1e5, 0)])
def test_a_devices_own_lag_is_taken_only_if_it_can_be_true(reported_s, lag_s):
    stream = Stream([Port(SPEAKERS, "output", 48000, 1)], lambda *_: None)
    times = SimpleNamespace(currentTime=7, outputBufferDacTime=7 + reported_s)
    stream._callback(np.zeros((480, 1)), 480, times, 0)
    assert stream.lag_s == pytest.approx(lag_s)


@pytest.mark.parametrize(
    ("host_api", "expected"),
    [("JACK Audio Connection Kit", ["abort", "wait", "close"]), ("ALSA", ["close"])],
)
def test_jack_settles_before_each_stream_loses_its_ports(
    monkeypatch, host_api, expected
):
    def sleep(seconds):
        steps.append("wait" if seconds > 1024 / 44100 else "less than a cycle")

    steps = []
    native = SimpleNamespace(
        abort=lambda: steps.append("abort"), close=lambda: steps.append("close")
    )
    card = SimpleNamespace(OutputStream=lambda **_: native)
    monkeypatch.setattr(portaudio, "load", lambda: card)
    monkeypatch.setattr(portaudio, "time", SimpleNamespace(sleep=sleep))
    port = Port(replace(SPEAKERS, host_api=host_api), "output", 48000, 1)
    streams = [Stream([port], lambda *_: None) for _ in range(2)]
    for stream in streams:
        stream.open(480)
    close_all(streams)
    assert steps == 2 * expected


def test_no_device_at_all(monkeypatch):
    card = SimpleNamespace(
        query_devices=list,
        query_hostapis=list,
        default=SimpleNamespace(device=(-1, -1)),
    )
    monkeypatch.setattr(portaudio, "load", lambda: card)
    with pytest.raises(
        EchoCancelError, match=r"no sound device was found\. Connect one"
    ):
        devices.list_devices()


@pytest.mark.parametrize(
    ("command", "status"), [("devices", 1), ("live", 1), ("live --help", 0)]
)
def test_without_portaudio(tmp_path, command, status):
    (tmp_path / "sounddevice.py").write_text("raise OSError('library not found')")
    done = subprocess.run(
        [sys.executable, "-m", "echocancel", *command.split()],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == status
    assert len(done.stderr.splitlines()) == status
    assert ("apt install libportaudio2" in done.stderr) == bool(status)


@pytest.mark.parametrize("platform", ["linux", "win32"])
def test_a_sound_system_that_does_not_answer(monkeypatch, platform):
    monkeypatch.setattr(portaudio, "_OPEN_DEADLINE_S", 0.01)
    monkeypatch.setattr(sys, "platform", platform)
    answer = threading.Event()
    with pytest.raises(EchoCancelError, match="restart the sound server"):
        portaudio.call(answer.wait)
    monkeypatch.setattr(portaudio, "_OPEN_DEADLINE_S", 60)
    assert portaudio.call(lambda: "it is back") == "it is back"
    answer.set()


def test_on_windows_a_stream_lives_in_one_thread_that_set_up_com(monkeypatch):
    threads = {}

    def step(name, result=None):
        return lambda *_, **__: (
            threads.update({name: threading.current_thread()}) or result
        )

    native = SimpleNamespace(start=step("start"), close=step("close"))
    card = SimpleNamespace(OutputStream=step("open", native))
    libraries = SimpleNamespace(ole32=SimpleNamespace(CoInitialize=step("com")))
    monkeypatch.setattr(portaudio, "load", lambda: card)
    monkeypatch.setattr(ctypes, "windll", libraries, raising=False)
    monkeypatch.setattr(sys, "platform", "win32")
    portaudio._com_thread.cache_clear()
    stream = Stream([Port(SPEAKERS, "output", 48000, 1)], lambda *_: None)
    stream.open(480)
    stream.start()
    closing = threading.Thread(target=close_all, args=[[stream]])  # as the watcher does
    closing.start()
    closing.join()
    assert list(threads) == ["com", "open", "start", "close"]
    assert len(set(threads.values())) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"play": "a.wav", "far_in": 1}, "either play or far_in"),
        ({"seconds": 0}, "seconds must be a number from"),
        ({"seconds": float("nan")}, "seconds must be a number from"),
        ({"block_ms": 1000}, "block_ms must be a number from 2 to 100"),
        ({"on_clean": []}, "on_clean must be a function"),
        ({"play": np.zeros(8)}, "play must be a path"),
        ({"record": True}, "record must be a path"),
        ({"play": __file__}, "headerless, convert it to WAV$"),
    ],
)
def test_wrong_arguments_are_refused_before_any_device_is_touched(options, message):
    with pytest.raises(EchoCancelError, match=message):
        LiveSession(**options)


@pytest.mark.parametrize(
    ("channels", "start"), [(1, [0.5, 1, 0]), (2, [[0.25, 0.75], [1, 1], [0, 0]])]
)
def test_a_file_is_played_as_a_card_can_play_it(tmp_path, channels, start):
    sound = [[0.25, 0.75], [3, 3], [np.nan, 0]]
    soundfile.write(tmp_path / "a.wav", sound, 8000, "FLOAT")
    with AudioReader(tmp_path / "a.wav") as reader:
        player = Player(reader, 8000, 80, repeat=False, channels=channels)
    blocks = []
    while not player.ended:
        blocks.append(player.pull(80, 0.0))
    played = np.concatenate(blocks)
    assert played[:3].tolist() == start
    assert len(played) == 80 + 8000
    assert not played[3:].any()


def test_a_mono_recording_is_as_the_first_release_wrote_it(tmp_path):
    samples = np.array([0.5, -0.25, 0.125], "f4")
    recording = recorder.Recorder(tmp_path, 48000, 0)
    recording.add(samples, samples, samples)
    recording.run(lambda _: True)
    for name in recorder.NAMES:
        assert (tmp_path / name).read_bytes() == FORMER_RECORDING
        with AudioReader(tmp_path / name) as reader:
            assert reader.read(9)[:, 0].tolist() == samples.tolist()


def test_recordings_are_aligned_and_equally_long(tmp_path):
    signal = np.arange(400, dtype="f4")
    recording = recorder.Recorder(tmp_path / "new", 8000, latency_samples=100)
    for block in signal.reshape(-1, 80):
        recording.add(-block, block, block - 100)
    recording.run(lambda _: True)
    far, mic, out = (soundfile.read(tmp_path / "new" / n)[0] for n in recorder.NAMES)
    assert (-far).tolist() == mic.tolist() == out.tolist() == list(range(300))


def test_a_disk_that_falls_behind_does_not_fill_the_memory(tmp_path):
    recording, second = recorder.Recorder(tmp_path, 8000, 0), np.zeros(8000, "f4")
    with pytest.raises(EchoCancelError, match="cannot keep up"):
        for _ in range(60):
            recording.add(second, second, second)
    recording.run(lambda _: True)
    assert soundfile.info(tmp_path / "out.wav").duration == 31


@pytest.mark.skipif(sys.platform != "linux", reason="needs sparse files")
@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize(("samples", "kind"), [(6, "WAV"), (2**30 + 6, "RF64")])
def test_a_recording_is_valid_before_it_is_closed(tmp_path, samples, kind, channels):
    wav = recorder.FloatWav(tmp_path / "a.wav", 48000, channels)
    frames, end = samples // channels, np.array([[0.5, 1], [-0.25, 0]])[:, :channels]
    wav.frames = frames
    wav.append(end)
    with soundfile.SoundFile(tmp_path / "a.wav") as file:
        assert (file.format, file.frames) == (kind, frames + 2)
        file.seek(frames)
        assert file.read(always_2d=True).tolist() == end.tolist()
    wav.close(0)


def test_gauges():
    gauges, block = Gauges(0.01), np.full(480, 0.1, "f4")
    for number in range(1000):
        gauges.add_audio(0 * block, block, block / 100)
        gauges.add_time(0.001 if number % 50 else 0.004)
    gauges.add_audio(np.c_[block, block], np.nan * block, block)
    assert gauges.levels_dbfs == pytest.approx([-120, -20, -60], abs=0.01)
    assert gauges.erle_db == pytest.approx(40, abs=0.01)
    assert gauges.callback_p99_ms == pytest.approx(4, abs=0.03)
    assert gauges.cpu_load == pytest.approx(0.1, abs=0.01)
