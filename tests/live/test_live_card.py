"""Real PortAudio streams: each scene of `live_scenes.py` gets its own virtual card."""

import json
import os
import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import live_scenes
import numpy as np
import pytest
import soundfile
from live_scenes import JUMP_S, RATE, STALL_S, TALK_S

from echocancel import EchoCanceller, cancel, erle_db
from echocancel.cli import main

ROOT = Path(__file__).parents[2]
CARD = ROOT / "scripts" / "virtual-card"
MODES = ("line", "room")
SCENES_AT_ONCE = 3  # they mostly wait for the card
SCENE_DEADLINE_S = 240


class Run:
    """One finished scene."""

    def __init__(self, folder, scene, variant):
        self.folder, self.variant = folder, variant
        command = [CARD, sys.executable, live_scenes.__file__, scene, variant]
        path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
        with (folder / "log").open("w") as log:
            process = subprocess.Popen(
                command,
                cwd=folder,
                env=os.environ | {"PYTHONPATH": path, "PYTHONFAULTHANDLER": "1"},
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        try:
            assert process.wait(SCENE_DEADLINE_S) == 0, self.text("log")
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        self.result = json.loads(self.text("result.json"))

    def text(self, name):
        return (self.folder / name).read_text("utf-8")

    def audio(self, name):
        samples, rate = soundfile.read(self.folder / f"{name}.wav")
        assert rate == RATE
        return samples

    @property
    def summary(self):
        return json.loads(self.text("stdout"))


def why_no_card():
    if sys.platform != "linux":
        return "it needs Linux"
    probe = [CARD, sys.executable, "-c", "import sounddevice"]
    done = subprocess.run(probe, capture_output=True, text=True, timeout=60)
    return done.returncode and (done.stderr.strip().splitlines() or ["it failed"])[-1]


@pytest.fixture(scope="module")
def runs(request, tmp_path_factory):
    """Starts the scenes of all the selected tests, so that they overlap."""
    if reason := why_no_card():
        refuse = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        refuse(f"no virtual sound card (Debian: jackd2, libportaudio2): {reason}")
    for mode in MODES:  # compile once, and not in every scene
        EchoCanceller(RATE, mode)
    items = [item for item in request.session.items if item.path == request.path]
    with ThreadPoolExecutor(SCENES_AT_ONCE) as pool:
        yield {
            key: pool.submit(Run, tmp_path_factory.mktemp("-".join(key)), *key)
            for key in dict.fromkeys(item.callspec.params["run"] for item in items)
        }
        pool.shutdown(cancel_futures=True)


@pytest.fixture
def run(request, runs):
    return runs[request.param].result()


def scenes(*names, variants=MODES):
    keys = [(name, variant) for name in names for variant in variants]
    return pytest.mark.parametrize("run", keys, indirect=True, ids="-".join)


def find(part, whole):
    """Where `part` starts in `whole`."""
    size = len(part) + len(whole)
    spectrum = np.fft.rfft(whole, size) * np.fft.rfft(part, size).conj()
    return int(np.fft.irfft(spectrum, size).argmax())


def check_conversation(mic, out):
    """The echo is gone before the near end talks, and the talker is kept."""
    near = live_scenes.near_end()
    mic_at, out_at = find(near, mic), find(near, out)
    assert abs(mic_at / RATE - TALK_S[0]) < 1.5
    mic_before, out_before = mic[mic_at - RATE : mic_at], out[out_at - RATE : out_at]
    assert mic_before.std() > 0.01
    assert erle_db(mic=mic_before, out=out_before) > 30
    kept = out[out_at : out_at + len(near)]
    near = near[: len(kept)]
    assert len(kept) > RATE
    assert erle_db(mic=near, out=kept - near) > 20


def check_recovery(run, event_s):
    mic, out = run.audio("mic"), run.audio("out")
    for start_s, length_s in ((event_s - 1.5, 1), (event_s + 3, 1.5)):
        part = slice(round(start_s * RATE), round((start_s + length_s) * RATE))
        assert erle_db(mic=mic[part], out=out[part]) > 30, start_s


def check_ending(run, status, message):
    assert run.result["status"] == status
    assert run.result["took_s"] < 3
    assert message in run.text("stderr").splitlines()[-1]
    assert "Traceback" not in run.text("stderr")
    far, mic, out = map(run.audio, ("far", "mic", "out"))
    assert len(far) == len(mic) == len(out) > 0.9 * RATE
    assert far.std() > 0.01


@scenes("try_it", "no_duplex", "call", "monitor", "agent")
def test_the_echo_goes_and_the_talker_stays(run):
    check_conversation(run.audio("mic"), run.audio("out"))


@scenes("call", "monitor")
def test_the_call_application_gets_the_cleaned_mic(run):
    check_conversation(run.audio("mic"), run.audio("sent"))


@scenes("try_it", "no_duplex", "call", "monitor")
def test_the_filter_alone_has_a_steady_reference(run):
    far, mic = run.audio("far"), run.audio("mic")
    check_conversation(
        mic, cancel(far=far, mic=mic, rate=RATE, mode=run.variant, suppress=False)
    )


@scenes("try_it", "monitor")
def test_a_replay_gives_the_same_output(run):
    far, mic, replay = (str(run.folder / f"{n}.wav") for n in ("far", "mic", "replay"))
    flags = ["--far", far, "--mic", mic, "-o", replay, "--mode", run.variant]
    assert main(["process", *flags]) == 0
    end = -RATE // 20  # where the replay runs out of input
    assert abs(run.audio("replay") - run.audio("out"))[:end].max() < 1e-6


@scenes("try_it")
def test_a_played_file_ends_the_run_with_a_summary(run):
    summary = run.summary
    assert run.result["status"] == 0
    assert (
        summary["seconds"] == len(run.audio("out")) / RATE == pytest.approx(8, abs=0.5)
    )
    assert (summary["mode"], summary["rate"]) == (run.variant, RATE)
    assert 0 < summary["latency_ms"] <= 20
    assert summary["callback_p99_ms"] > 0
    assert summary["stats"]["delay_ms"] == pytest.approx(20, abs=11)
    line = (
        r"^ +[\d.]+ s  far .* mic .* out .* ERLE .* delay \d+ ms  CPU .*%  xruns \d+$"
    )
    assert re.search(line, run.text("stderr"), re.MULTILINE)
    assert "\x1b" not in run.text("stderr")
    assert "--mode room" not in run.text("stderr")


@scenes("stereo", variants=["room"])
def test_a_stereo_file_is_played_and_recorded_as_it_is(run):
    song, right = live_scenes.stereo_song(), run.audio("right")
    assert np.array_equal(run.audio("far")[: len(song)], song)
    assert np.array_equal(right[find(song[:, 1], right) :][: len(song)], song[:, 1])
    assert run.audio("mic").shape == run.audio("out").shape == (len(run.audio("far")),)
    assert "--speaker is 1 'loopback' (JACK" in run.text("stderr")


@scenes("stereo", variants=["room"])
def test_both_speakers_are_cancelled(run):
    mic, out = (run.audio(name)[4 * RATE : 6 * RATE] for name in ("mic", "out"))
    assert erle_db(mic=mic, out=out) > 20


@scenes("agent")
def test_an_agents_pauses_show_as_starvation(run):
    assert 0.2 * RATE < run.result["starved_samples"] < RATE
    assert run.result["overflow_samples"] == 0


@scenes("conversation", variants=["auto"])
def test_a_conversation_hears_the_user_and_says_how_much_was_played(run):
    check_conversation(run.audio("mic"), run.audio("heard"))
    sounds = np.flatnonzero(run.audio("far"))
    assert run.result["played_s"] == pytest.approx(np.ptp(sounds) / RATE, abs=0.02)
    assert run.result["played_s"] < TALK_S[1] + 2


@scenes("conversation_when_server_gets", variants=["SIGKILL"])
def test_a_dead_server_ends_a_conversation(run):
    assert "the sound server died or froze" in run.result["error"]
    assert run.result["blocks"] >= 50


@scenes("barge_in_sample", variants=["auto"])
def test_the_sample_stops_for_the_user_and_not_for_its_echo(run):
    assert run.result["status"] == 0
    assert 3 < float(re.search(r"cut in after ([\d.]+) s", run.result["said"])[1]) < 6


@scenes("far_end_is_the_mic", variants=["auto"])
def test_a_far_end_that_is_the_mic_is_named_once(run):
    (warning,) = run.summary["warnings"]
    assert "the very same sound as the mic" in warning
    assert run.text("stderr").count(warning) == 1


@scenes("call")
def test_an_echo_of_what_we_play_is_not_taken_for_the_mic(run):
    assert "the very same sound" not in run.text("stderr")


@scenes("jumps")
@pytest.mark.parametrize("jump_s", JUMP_S)
def test_a_jump_in_the_round_trip_is_followed(run, jump_s):
    check_recovery(run, jump_s)
    assert len(run.audio("out")) == (JUMP_S[1] + 5) * RATE


@scenes("long_echo", variants=["line"])
def test_an_echo_too_long_for_line_mode_is_named(run):
    *meter, warning = run.text("stderr").splitlines()
    assert meter[-1].endswith("try --mode room")
    assert "longer than line mode's filter" in warning
    assert "--mode room" in warning


@scenes("stall")
def test_a_stall_is_survived(run):
    assert run.result["status"] == 0
    assert run.summary["xruns"] > 0
    check_recovery(run, STALL_S)


@scenes("interrupted", variants=["SIGINT", "SIGTERM"])
def test_a_signal_ends_it(run):
    check_ending(run, 128 + signal.Signals[run.variant], "interrupted")
    assert run.summary["seconds"] > 0.9


@scenes("server_gets", variants=["SIGKILL", "SIGSTOP"])
def test_a_dead_or_frozen_server_ends_it(run):
    check_ending(run, 1, "the sound server died or froze")


@scenes("interrupted_after_server_gets", variants=["SIGKILL", "SIGSTOP"])
def test_ctrl_c_does_not_need_the_server(run):
    check_ending(run, 130, "interrupted")


@scenes("frozen_from_the_start", variants=["auto"])
def test_a_server_that_never_answers_is_named(run):
    assert run.result["status"] == 1
    assert run.text("stderr").endswith("does not answer; restart the sound server\n")


@scenes("full_disk", variants=["auto"])
def test_a_full_disk_ends_it(run):
    check_ending(run, 1, "cannot record to disk: No space left on device")


@scenes("callback_raises", variants=["auto"])
def test_an_exception_in_the_callback_ends_it(run):
    check_ending(run, 1, "callback failed: KeyError: 'oops'; caused by KeyError")


@scenes("defaults_on_a_terminal", variants=["auto"])
def test_no_flags_play_the_bundled_speech_and_draw_a_meter(run):
    assert run.result["status"] == 0
    assert run.audio("far").std() > 0.01
    assert not run.audio("mic").any()  # the card's default device is silent
    assert "the mic gives only zeros" in run.text("stderr")
    assert re.search(r"far █+·+ +-\d+ dBFS", run.text("stderr"))
    assert run.text("stdout").startswith("ran       1.0 s, room mode at 48000 Hz")


@scenes("mistakes", variants=["auto"])
def test_devices_are_listed(run):
    status, table = run.result["devices"]
    assert status == 0
    assert re.search(r"0 +system +2 +2 +48000 +JACK.* mic, speaker", table)
    assert json.loads(run.result["devices --json"][1])[4]["name"] == "microphone"


@scenes("mistakes", variants=["auto"])
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (". --mic nonesuch", "no device matches 'nonesuch'; `echocancel devices`"),
        (
            ". --speaker play",
            "matches several devices; give its number:\n  5 'far_play'",
        ),
        (". --mic microphone --far-in 4", "the mic and the far-end input are both"),
        (". --play missing.wav", "missing.wav: No such file"),
        (". --play mic.wav", "recording would replace mic.wav"),
        ("mic.wav", "it is not a folder"),
    ],
)
def test_a_mistake_is_named_and_costs_no_recording(run, flags, message):
    status, text = run.result[f"live --record {flags}"]
    assert status == 1
    assert message in text
    assert run.text("mic.wav") == "an earlier recording"


@scenes("manual", variants=["auto"])
def test_the_manuals_examples_run(run):
    assert run.result["blocks"] == 3
