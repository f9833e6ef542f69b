"""The array contract and the arguments of EchoCanceller and cancel."""

import argparse
import copy
import inspect
import pickle
import subprocess
import sys

import numpy as np
import pytest

from echocancel import EchoCancelError, EchoCanceller, Stats, cancel, erle_db
from echocancel.cli.options import add_canceller_options, canceller_options
from echocancel.evaluation import samples
from echocancel.evaluation.scenes import line_path, room_path, single_talk
from echocancel.options import Options

BOTH_MODES = pytest.mark.parametrize("rate", [8000, 16000], ids=["line", "room"])


def short_call(rate, seconds=3):
    return single_talk(rate, line_path() if rate == 8000 else room_path(rate), seconds)


def test_auto_is_line_at_8_khz_and_room_above():
    assert EchoCanceller(8000).mode == "line"
    assert EchoCanceller(8001).mode == "room"
    assert EchoCanceller(8000, denoise=np.True_).mode == "room"


def test_the_signatures_and_the_flags_take_every_option_with_its_default():
    for door in EchoCanceller, cancel:
        parameters = inspect.signature(door).parameters
        defaults = {name: each.default for name, each in parameters.items()}
        assert Options.among(defaults) == Options()
    add_canceller_options(parser := argparse.ArgumentParser())
    assert canceller_options(parser.parse_args([])) == {}
    flags = parser.parse_args(["--denoise", "--max-delay-ms", "5000"])
    assert canceller_options(flags) == {"denoise": True, "max_delay_ms": 5000}


@pytest.mark.parametrize("rate", [8000, 11025, 16000, 24000, 44100, 48000, 192000])
def test_room_mode_passes_the_mic_within_20_ms_when_the_far_end_is_silent(rate):
    mic = np.random.default_rng(0).normal(0.02, 0.1, rate // 2)
    assert EchoCanceller(rate, "room").latency_samples <= rate * 0.02
    for suppress in (False, True):
        out = cancel(far=0 * mic, mic=mic, rate=rate, mode="room", suppress=suppress)
        assert erle_db(mic=mic, out=out - mic) > 100


@pytest.mark.parametrize("dtype", ["int16", "int32", "float32", "float64", ">i2"])
def test_line_mode_passes_the_mic_exactly_when_the_far_end_is_silent(dtype):
    scale = np.iinfo(dtype).max if np.dtype(dtype).kind == "i" else 1
    mic = ((samples.near_speech(8000)[:16000] + 0.02) * scale).astype(dtype)
    canceller = EchoCanceller(8000)
    out = canceller.process(far=np.zeros(len(mic), np.float32), mic=mic)
    assert canceller.latency_samples == 0
    assert out.dtype == mic.dtype
    np.testing.assert_array_equal(out, mic)


@pytest.mark.parametrize("rate", [11025, 16000, 44100])
def test_line_mode_at_other_rates_is_aligned_and_band_limited(rate):
    time = np.arange(rate) / rate
    low, high = (0.2 * np.sin(2 * np.pi * hz * time) for hz in (3100, 4700))
    out = cancel(far=0 * time, mic=low + high, rate=rate, mode="line")
    middle = slice(rate // 10, -rate // 10)
    assert erle_db(mic=low[middle], out=(out - low)[middle]) > 60


@BOTH_MODES
def test_cancel_is_process_without_the_latency(rate):
    call, canceller = short_call(rate), EchoCanceller(rate)
    late = canceller.process(far=call.far, mic=call.mic)[canceller.latency_samples :]
    out = cancel(far=call.far, mic=call.mic, rate=rate)
    assert len(out) == len(call.mic)
    np.testing.assert_allclose(out[: len(late)], late, atol=1e-9)


@pytest.mark.parametrize("far_frames", [0, 50, 200])
def test_cancel_fits_the_far_end_to_the_mic(far_frames):
    assert cancel(far=np.ones(far_frames), mic=np.ones(100), rate=16000).shape == (100,)


@BOTH_MODES
def test_inputs_are_left_alone_and_may_be_read_only_views(rate):
    both = np.random.default_rng(0).normal(0, 0.1, (4000, 2))
    both[7] = np.nan
    before = both.copy()
    both.flags.writeable = False
    out = EchoCanceller(rate).process(far=both[:, 0], mic=both[:, 1])
    assert not np.shares_memory(out, both)
    np.testing.assert_array_equal(both, before)


@pytest.mark.parametrize("dtype", [np.int16, np.int32])
def test_integers_saturate(dtype):
    top = np.iinfo(dtype).max
    far = np.random.default_rng(0).uniform(-0.1, 0.1, 8001)
    mic = (far * top).astype(dtype)
    far[-1], mic[-1] = -0.1, top  # the echo estimate now pushes past full scale
    assert cancel(far=far, mic=mic, rate=8000, suppress=False)[-1] == top


@BOTH_MODES
def test_missing_audio_is_counted_and_keeps_the_path(rate):
    call = short_call(rate, 6)
    far, mic = call.far.copy(), call.mic
    far[3 * rate : 3 * rate + 100] = np.inf
    mic[4 * rate : 4 * rate + rate // 2] = np.nan
    canceller = EchoCanceller(rate, suppress=False)
    out = np.roll(canceller.process(far=far, mic=mic), -canceller.latency_samples)
    assert np.isfinite(out).all()
    assert not out[4 * rate + 10 : 4 * rate + rate // 2].any()
    assert canceller.stats.missing_samples == 100 + rate // 2
    assert canceller.stats.path_changes == 0
    assert call.attenuation_db(out, 4.6, 5.9) > (60 if rate == 8000 else 25)


@BOTH_MODES
def test_reset_gives_a_new_canceller(rate):
    call, canceller = short_call(rate), EchoCanceller(rate)
    first = canceller.process(far=call.far, mic=call.mic)
    canceller.playback(np.full(100, np.nan))
    canceller.reset()
    assert canceller.stats == Stats()
    assert not canceller.echo_path.any()
    np.testing.assert_array_equal(canceller.process(far=call.far, mic=call.mic), first)


@BOTH_MODES
def test_playback_then_capture_equals_process(rate):
    call, canceller = short_call(rate), EchoCanceller(rate)
    canceller.playback(call.far)
    expected = EchoCanceller(rate).process(far=call.far, mic=call.mic)
    np.testing.assert_array_equal(canceller.capture(call.mic), expected)


@BOTH_MODES
def test_each_mic_channel_is_cancelled_as_if_alone(rate):
    call = short_call(rate)
    mic = np.stack([call.mic, -0.5 * np.roll(call.mic, 9)], axis=1)
    out = cancel(far=np.stack([call.far, call.far], axis=1), mic=mic, rate=rate)
    for channel, alone in zip(out.T, mic.T, strict=True):
        np.testing.assert_array_equal(
            channel, cancel(far=call.far, mic=alone, rate=rate)
        )


@BOTH_MODES
def test_a_frozen_canceller_holds_its_path(rate):
    call, canceller = short_call(rate), EchoCanceller(rate)
    canceller.process(far=call.far, mic=call.mic)
    canceller.frozen = True
    path = canceller.echo_path
    canceller.process(far=call.far, mic=np.roll(call.mic, rate // 10))
    np.testing.assert_allclose(canceller.echo_path, path, atol=0.01 * abs(path).max())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rate": 7999}, "rate .* 8000 to 192000"),
        ({"rate": 10**12}, "rate .* 8000 to 192000"),
        ({"rate": "16000"}, "rate .* whole number"),
        ({"mode": "hall"}, "mode .* 'auto', 'line', 'room'"),
        ({"suppress": "no"}, "suppress .* True or False"),
        ({"taps": 2049}, "taps .* 32 to 2048"),
        ({"taps": True}, "taps .* 32 to 2048"),
        ({"mode": "room", "tail_ms": 501}, "tail_ms .* 40 to 500"),
        ({"mode": "room", "taps": 256}, "taps is for line mode"),
        ({"tail_ms": 100}, "tail_ms is for room mode"),
        ({"delay_ms": 5001}, "delay_ms .* 0 to 5000"),
        ({"delay_ms": float("nan")}, "delay_ms .* 0 to 5000"),
        ({"max_delay_ms": 5001}, "max_delay_ms .* 0 to 5000"),
        ({"max_delay_ms": None}, "max_delay_ms .* 0 to 5000"),
        ({"denoise": 1}, "denoise .* True or False"),
        ({"denoise": True, "mode": "line"}, "denoise is for room mode"),
        ({"denoise": True, "suppress": False}, "denoise .* suppress=False"),
        ({"denoise": True, "taps": 256}, "taps is for line mode"),
        ({"strength": -0.1}, "strength .* 0 to 1"),
        ({"far_rate": 7999}, "far_rate .* 8000 to 192000"),
        ({"encoding": "ulaw"}, "encoding .* 's16le', 'mulaw', 'alaw'"),
    ],
)
def test_a_wrong_argument_is_named_with_its_range(arguments, message):
    with pytest.raises(EchoCancelError, match=message):
        EchoCanceller(**{"rate": 8000} | arguments)


@pytest.mark.parametrize(
    ("mic", "message"),
    [
        (np.zeros(81), "equally long, not 80 and 81"),
        (np.zeros(80, np.uint8), "mic .* int16, int32, float32 or float64, not uint8"),
        (np.zeros((80, 9)), r"mic .* 1 to 8 channels, not \(80, 9\)"),
        (np.zeros((80, 2)), "mic must keep its 1 channel"),
        (bytes(159), "mic must hold whole s16le samples .* not 159 bytes"),
        (None, "mic .* not NoneType"),
        ([[0.0], [0.0, 0.0]], "mic must be an array"),
    ],
)
def test_a_wrong_block_is_refused_and_changes_nothing(mic, message):
    block = np.random.default_rng(0).normal(0, 0.1, 80)
    upset, calm = EchoCanceller(8000), EchoCanceller(8000)
    for _ in range(5):
        outs = [each.process(far=block, mic=block) for each in (upset, calm)]
        np.testing.assert_array_equal(*outs)
        with pytest.raises(ValueError, match=message):
            upset.process(far=block, mic=mic)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, pickle.dumps])
def test_a_canceller_refuses_to_be_copied(duplicate):
    with pytest.raises(EchoCancelError, match="cannot be copied or pickled"):
        duplicate(EchoCanceller(8000))


def test_far_and_mic_cannot_be_swapped_by_position():
    with pytest.raises(TypeError):
        EchoCanceller(8000).process(np.zeros(8), np.zeros(8))


def test_nothing_compiles_after_the_canceller_is_made():
    script = """
import numpy as np
from numba.core.registry import CPUDispatcher
import gc, echocancel
from echocancel.evaluation.scenes import room_path, single_talk

def signatures():
    kernels = [k for k in gc.get_objects() if isinstance(k, CPUDispatcher)]
    return sum(len(k.signatures) for k in kernels)

for rate, mode in [(8000, "line"), (48000, "line"), (44100, "room")]:
    call = single_talk(rate, room_path(rate, 300), 2)
    canceller = echocancel.EchoCanceller(rate, mode, far_rate=2 * rate)
    before = signatures()
    for at in range(0, 2 * rate, rate // 200):
        block = slice(at, at + rate // 200)
        far = call.far[block].repeat(2).astype("float32")
        canceller.playback(far if at < rate else np.c_[far, far / 2])
        canceller.capture((call.echo[block] * 32767).astype("int16").tobytes())
    assert canceller.stats.echo == "found"
    assert signatures() == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)
