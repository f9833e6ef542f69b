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
