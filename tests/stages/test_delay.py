"""The bulk delay, which both modes find in the same way."""

from dataclasses import replace

import numpy as np
import pytest

from echocancel import EchoCanceller, cancel, erle_db
from echocancel.evaluation import samples
from echocancel.evaluation.scenes import single_talk

pytestmark = pytest.mark.parametrize("rate", [8000, 16000], ids=["line", "room"])


def pure_delay(rate, delay_ms):
    return np.append(np.zeros(round(rate * delay_ms / 1000)), 0.4)


def run(rate, far, mic, **options):
    canceller = EchoCanceller(rate, suppress=False, **options)
    out = canceller.process(far=far, mic=mic)
    return canceller.stats, erle_db(mic=mic[-rate:], out=out[-rate:])


@pytest.mark.parametrize("delay_ms", [0, 27, 333, 1000])
def test_is_found(rate, delay_ms):
    call = single_talk(rate, pure_delay(rate, delay_ms), 5)
    stats, erle = run(rate, call.far, call.mic)
    assert (stats.echo, stats.path_changes) == ("found", 0)
    assert stats.delay_ms == pytest.approx(delay_ms, abs=0.2)
    assert erle > 30


@pytest.mark.parametrize("new_ms", [30, 192, 205, 850])
def test_is_followed_within_three_seconds(rate, new_ms):
    call = single_talk(rate, pure_delay(rate, 200), 7)
    call = call.with_path(4, pure_delay(rate, new_ms))
    stats, erle = run(rate, call.far, call.mic)
    assert stats.delay_ms == pytest.approx(new_ms, abs=0.2)
    assert stats.path_changes == 1
    assert erle > 30


def test_is_found_through_talk_knocks_and_clicks(rate):
    call = single_talk(rate, pure_delay(rate, 250), 4)
    call = call.with_talk(0).with_knocks(0).with_clicks(0)
    assert run(rate, call.far, call.mic)[0].delay_ms == pytest.approx(250, abs=0.2)


def test_can_be_fixed_by_hand(rate):
    call = single_talk(rate, pure_delay(rate, 600), 4)
    stats, erle = run(rate, call.far, call.mic, delay_ms=600)
    assert (stats.delay_ms, erle > 30) == (600, True)
    stats, erle = run(rate, call.far, call.mic, delay_ms=100)
    assert (stats.delay_ms, erle < 6) == (100, True)


def test_says_when_there_is_no_echo(rate):
    far, talk = (
        samples.far_speech(rate)[: 8 * rate],
        samples.near_speech(rate)[: 8 * rate],
    )
    canceller = EchoCanceller(rate, suppress=False)
    out = np.roll(canceller.process(far=far, mic=talk), -canceller.latency_samples)
    assert (canceller.stats.echo, canceller.stats.delay_ms) == ("none", None)
    np.testing.assert_array_equal(out[6 * rate : 7 * rate], talk[6 * rate : 7 * rate])


def test_keeps_searching_while_the_far_end_is_silent(rate):
    talk = samples.near_speech(rate)[: 6 * rate]
    assert run(rate, 0 * talk, talk)[0].echo == "searching"


def test_says_when_the_far_end_comes_after_its_echo(rate):
    call = single_talk(rate, pure_delay(rate, 120), 4)
    stats, erle = run(rate, call.mic, call.far)
    assert stats.echo == "far_late"
    assert stats.delay_ms == pytest.approx(-120, abs=0.2)
    assert abs(erle) < 3


def test_an_echo_in_the_other_direction_does_not_stop_cancellation(rate):
    call = single_talk(rate, pure_delay(rate, 60), 11)
    turn = call.span(4, 9)
    far, near = call.far.copy(), call.near.copy()
    near[turn] += samples.near_speech(rate)[: 5 * rate]
    far[turn] = 0.3 * np.roll(near, rate // 10)[turn]
    call = replace(call, far=far, near=near).with_path(0, call.paths[0])
    out = cancel(far=call.far, mic=call.mic, rate=rate, suppress=False)
    assert call.attenuation_db(out, 9, 9.5) > 15


def late_call(rate, far, delay_ms):
    noise = np.random.default_rng(0).normal(0, 1e-4, len(far))
    return 0.4 * np.pad(far, (round(rate * delay_ms / 1000), 0))[: len(far)] + noise


def looped_prompt(rate, seconds):
    return np.resize(samples.far_speech(rate)[rate : round(2.3 * rate)], seconds * rate)


@pytest.mark.parametrize(("old_ms", "new_ms"), [(5000, 4100), (1800, 2000), (90, 3000)])
def test_a_late_echo_is_found_and_followed(rate, old_ms, new_ms):
    far, canceller = samples.far_speech(rate), EchoCanceller(rate, max_delay_ms=5000)
    for delay_ms, start_s, stop_s in (old_ms, 0, 8), (new_ms, 8, 12):
        part = slice(start_s * rate, stop_s * rate)
        mic = late_call(rate, far, delay_ms)[part]
        out = canceller.process(far=far[part], mic=mic)
        assert canceller.stats.delay_ms == pytest.approx(delay_ms, abs=0.2)
        assert erle_db(mic=mic[-rate:], out=out[-rate:]) > 30


def test_the_search_ends_at_max_delay_ms_unless_a_later_delay_is_set(rate):
    far = samples.far_speech(rate)[: 8 * rate]
    assert run(rate, far, late_call(rate, far, 600), max_delay_ms=300)[0].echo == "none"
    assert run(rate, far, late_call(rate, far, 2500))[0].echo == "none"
    stats, erle = run(rate, far, late_call(rate, far, 2500), delay_ms=2500)
    assert (stats.echo, erle > 30) == ("found", True)


def test_a_late_echo_is_waited_for(rate):
    far = samples.far_speech(rate)[: 5 * rate]
    assert run(rate, far, 0 * far, max_delay_ms=5000)[0].echo == "searching"


@pytest.mark.parametrize("delay_ms", [160, 2464, 4300])
def test_a_looped_prompt_is_matched_at_its_true_lag(rate, delay_ms):
    far = looped_prompt(rate, 10)
    mic = late_call(rate, far, delay_ms)
    mic[7 * rate :] += samples.near_speech(rate)[: 3 * rate]
    stats = run(rate, far, mic, max_delay_ms=5000)[0]
    assert stats.delay_ms == pytest.approx(delay_ms, abs=0.2)


def test_a_song_joined_midway_is_not_matched_by_its_drums(rate):
    hit = np.random.default_rng(0).normal(0, 0.1, rate) * np.geomspace(1, 1e-3, rate)
    far = np.resize(hit, 14 * rate) + samples.far_speech(rate)[: 14 * rate]
    mic = late_call(rate, far, 3300)
    stats, erle = run(rate, far[4 * rate :], mic[4 * rate :], max_delay_ms=5000)
    assert (stats.delay_ms, erle > 30) == (pytest.approx(3300, abs=0.2), True)


def test_a_long_search_finds_no_echo_of_a_looped_prompt_in_a_talker(rate):
    talk = samples.near_speech(rate)[: 12 * rate]
    stats = run(rate, looped_prompt(rate, 12), talk, max_delay_ms=5000)[0]
    assert (stats.echo, stats.path_changes) == ("none", 0)
