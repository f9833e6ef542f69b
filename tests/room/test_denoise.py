"""`denoise=True`."""

from dataclasses import replace

import numpy as np
import pytest
from room_calls import RATE, dry_call, erle_over, run

from echocancel import EchoCanceller, cancel, erle_db
from echocancel.evaluation import samples


def noisy_call(rate=RATE):
    """A talker from 4 s, and a rumbling noise 10 dB under them throughout."""
    call = dry_call(rate, seconds=7)
    talk = call.with_talk(4).near - call.near
    noise = np.convolve(call.near, 0.8 ** np.arange(30), "same")
    noise *= 0.3 * talk[call.span(4)].std() / noise.std()
    return replace(call, near=talk + noise), talk, noise


@pytest.mark.parametrize("rate", [8000, RATE, 48000])
@pytest.mark.parametrize("far_end", ["silent", "in a headset", "echoing"])
def test_the_noise_goes_and_the_talker_stays(rate, far_end):
    call, talk, noise = noisy_call(rate)
    mic = call.near + call.echo * (far_end == "echoing")
    out = cancel(far=call.far * (far_end != "silent"), mic=mic, rate=rate, denoise=True)
    pause, span = call.span(2, 4), call.span(4)
    assert erle_db(mic=noise[pause], out=out[pause]) > 15
    assert (out - talk)[span].std() < 0.9 * noise.std()


def test_a_talker_in_a_quiet_place_is_left_nearly_as_they_are():
    talk = samples.near_speech(RATE)[: 6 * RATE]
    out = cancel(far=0 * talk, mic=talk, rate=RATE, denoise=True)
    assert erle_db(mic=talk, out=out - talk) > 20


@pytest.mark.parametrize("hz", [[520], [1000], [3100], [4000], [770, 1336]], ids=str)
def test_alarms_beeps_and_digits_stay(hz):
    time_s = np.arange(6 * RATE) / RATE
    tone = 0.03 * np.sin(2 * np.pi * np.outer(hz, time_s)).sum(axis=0)
    beeps = tone * (time_s % 1 > (0.5 if len(hz) == 1 else 0.92))
    mic = beeps + np.random.default_rng(0).normal(0, 2e-3, len(beeps))
    out = cancel(far=0 * mic, mic=mic, rate=RATE, denoise=True)
    assert out @ beeps > 0.8 * beeps @ beeps


def test_a_clean_voice_keeps_its_treble():
    talk = samples.near_speech(RATE)[: 8 * RATE]
    out = cancel(far=0 * talk, mic=talk, rate=RATE, denoise=True)
    said, left = (np.fft.rfft(x)[len(x) // 4 :] for x in (talk, out))
    assert np.linalg.norm(left) > 0.87 * np.linalg.norm(said)


def test_no_comfort_noise_is_added():
    call = dry_call(seconds=6)
    plain, denoised = (run(call, True, denoise=on)[0] for on in (False, True))
    assert erle_over(call, denoised, 3) > erle_over(call, plain, 3) + 10


def test_latency_and_block_edges_change_nothing():
    call = noisy_call()[0]
    whole, pieces = (EchoCanceller(RATE, denoise=True) for _ in range(2))
    assert whole.latency_samples == EchoCanceller(RATE).latency_samples
    cuts = np.sort(np.random.default_rng(0).integers(len(call.far), size=300))
    blocks = zip(np.split(call.far, cuts), np.split(call.mic, cuts), strict=True)
    np.testing.assert_array_equal(
        np.concatenate([pieces.process(far=far, mic=mic) for far, mic in blocks]),
        whole.process(far=call.far, mic=call.mic),
    )
