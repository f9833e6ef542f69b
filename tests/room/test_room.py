"""Room mode, on recorded speech in a measured room."""

from dataclasses import replace

import numpy as np
import pytest

from echocancel import EchoCanceller, cancel, erle_db, nmsd_db
from echocancel.evaluation import samples
from echocancel.evaluation.scenes import room_path, single_talk

RATE = 16000


def run(call, suppress=False, **options):
    canceller = EchoCanceller(call.rate, "room", suppress, **options)
    lag = canceller.latency_samples
    far, mic = np.pad(call.far, (0, lag)), np.pad(call.mic, (0, lag))
    return canceller.process(far=far, mic=mic)[lag:], canceller


def dry_call(rate=RATE, seconds=10, delay_ms=40, size=1):
    """The room cut to the filter's length, so that the filter sets the limit."""
    return single_talk(rate, dry_path(rate, delay_ms, size), seconds)


def dry_path(rate, delay_ms, size=1):
    return room_path(rate, delay_ms, size)[: rate * (delay_ms + 180) // 1000]


def erle_over(call, out, start_s, stop_s=None):
    span = call.span(start_s, stop_s)
    return erle_db(mic=call.mic[span], out=out[span])


@pytest.mark.parametrize("rate", [8000, 16000, 24000, 44100, 96000])
def test_converges_at_any_rate(rate):
    call = dry_call(rate, 5)
    assert call.attenuation_db(run(call)[0], 3) > 35


@pytest.mark.parametrize("delay_ms", [0, 300])
def test_echo_path_is_the_room_over_the_whole_band(delay_ms):
    path = np.zeros(48 * (delay_ms + 40))
    path[48 * delay_ms + np.array([1, 700, 1500])] = 0.5, -0.2, 0.1
    far = np.random.default_rng(0).normal(0, 0.1, 3 * 48000)
    call = replace(dry_call(48000, 3), far=far).with_path(0, path)
    out, canceller = run(call)
    assert call.attenuation_db(out, 2) > 28
    assert nmsd_db(estimate=canceller.echo_path, true_path=path) < -28


def test_a_longer_tail_cancels_a_later_reflection():
    path = np.zeros(RATE // 2)
    path[[400, 6000]] = 0.5, 0.1
    call = single_talk(RATE, path, 6)
    assert call.attenuation_db(run(call)[0], 4) < 25
    assert call.attenuation_db(run(call, tail_ms=400)[0], 4) > 30


@pytest.mark.parametrize("event", ["with_knocks", "with_talk"])
def test_near_end_sound_does_not_disturb_the_filter(event):
    call = getattr(dry_call(), event)(4)
    out, canceller = run(call)
    assert call.attenuation_db(out, 4) > 27
    assert canceller.stats.path_changes == 0
    assert canceller.stats.rejected_impulses > 0


def test_a_path_change_is_counted_and_learned():
    call = dry_call().with_path(5, dry_path(RATE, 40, size=1.2))
    out, canceller = run(call)
    assert call.attenuation_db(out, 7.5) > 30
    assert canceller.stats.path_changes == 1


@pytest.mark.parametrize(
    ("ppm", "delay_ms"), [(-300, 40), (300, 400), (0, 40), (-200, 5)]
)
def test_clock_drift_is_corrected_and_reported(ppm, delay_ms):
    call = dry_call(delay_ms=delay_ms).with_drift(ppm)
    out, canceller = run(call)
    assert canceller.stats.drift_ppm == pytest.approx(ppm, abs=5)
    assert call.attenuation_db(out, 6) > 33


@pytest.mark.parametrize(
    ("far_gain", "mic_gain"), [(1e-2, 1e-2), (0.05, 1), (3e4, 3e4)]
)
def test_level_does_not_matter(far_gain, mic_gain):
    call = dry_call(seconds=6)
    out = cancel(
        far=far_gain * call.far, mic=mic_gain * call.mic, rate=RATE, suppress=False
    )
    assert call.attenuation_db(out / mic_gain, 4) > 33


def distorting_call():
    call = dry_call()
    played = replace(call, far=np.tanh(8 * call.far) / 8).with_path(0, call.paths[0])
    return replace(played, far=call.far)


def test_the_suppressor_removes_a_distorting_speaker():
    call = distorting_call()
    linear, suppressed = (run(call, suppress)[0] for suppress in (False, True))
    assert erle_over(call, suppressed, 4) > erle_over(call, linear, 4) + 12


@pytest.mark.parametrize("delay_ms", [40, 450])
def test_the_suppressor_covers_the_first_second(delay_ms):
    call = dry_call(seconds=2, delay_ms=delay_ms)
    assert erle_over(call, run(call, suppress=True)[0], 0, 1.5) > 25


def test_the_suppressor_covers_a_delay_jump():
    call = dry_call(seconds=8).with_path(6, dry_path(RATE, 52))
    assert erle_over(call, run(call, suppress=True)[0], 6.1) > 25


def test_the_talker_survives_half_a_minute_of_double_talk():
    call = dry_call(seconds=34).with_talk(4)
    out, end = run(call, suppress=True)[0], call.span(26)
    assert erle_db(mic=call.near[end], out=(out - call.near)[end]) > 22


def test_strength_trades_the_talker_against_the_echo():
    call = distorting_call().with_talk(7)
    outs = [run(call, True, strength=strength)[0] for strength in (0, 1)]
    assert erle_over(call, outs[1], 2, 7) > erle_over(call, outs[0], 2, 7) + 1
    assert call.attenuation_db(outs[0], 7) > call.attenuation_db(outs[1], 7) + 1


def test_comfort_noise_takes_the_place_of_the_background():
    call = dry_call()
    call = replace(call, near=10 * call.near)
    out = run(call, suppress=True)[0]
    for part in np.split(np.arange(4 * RATE, 10 * RATE), 12):
        assert -1 < erle_db(mic=call.near[part], out=out[part]) < 6


@pytest.mark.parametrize(("far_gain", "from_s"), [(1, 1.5), (1e-3, 0)])
def test_a_mic_without_echo_is_left_alone(far_gain, from_s):
    far, talk = (
        samples.far_speech(RATE)[: 8 * RATE],
        samples.near_speech(RATE)[: 8 * RATE],
    )
    out = cancel(far=far_gain * far, mic=talk, rate=RATE)
    start = int(from_s * RATE)
    assert erle_db(mic=talk[start:], out=(out - talk)[start:]) > 40
    assert abs(erle_db(mic=talk, out=out)) < 1
