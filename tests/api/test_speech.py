"""`stats.speech_probability`."""

from dataclasses import replace

import numpy as np
import pytest

from echocancel import EchoCanceller
from echocancel.evaluation.scenes import line_path, room_path, single_talk

STEPS_A_SECOND = 50


@pytest.fixture(params=["line", "room"])
def call(request):
    if request.param == "line":
        return single_talk(8000, line_path(delay_ms=90), seconds=9)
    return single_talk(16000, room_path(16000), seconds=9)


def said(call, **options):
    canceller, chances = EchoCanceller(call.rate, **options), []
    assert canceller.stats.speech_probability < 0.5
    steps = len(call.far) * STEPS_A_SECOND // call.rate
    for far, mic in np.split(np.array([call.far, call.mic]), steps, axis=1):
        canceller.process(far=far, mic=mic)
        chances.append(canceller.stats.speech_probability)
    assert 0 <= min(chances) <= max(chances) <= 1
    return np.reshape(chances, (-1, STEPS_A_SECOND)) > 0.5


@pytest.mark.parametrize("suppress", [True, False])
@pytest.mark.parametrize("gain", [1, 0.15])
def test_a_talker_is_noticed_over_the_echo_until_they_stop(call, gain, suppress):
    talk = gain * (call.with_talk(4, 7).near - call.near)
    seconds = said(replace(call, near=call.near + talk), suppress=suppress)
    assert not seconds[:4].any()
    begins = np.argmax(abs(talk) > talk[call.span(4, 7)].std()) / call.rate
    assert np.argmax(seconds) / STEPS_A_SECOND < begins + 0.25
    assert seconds[4:7].mean() > 0.7
    assert not seconds.ravel()[int(7.5 * STEPS_A_SECOND) :].any()


def test_a_talker_is_noticed_while_the_far_end_is_silent(call):
    call = replace(call, far=0 * call.far, echo=0 * call.echo).with_talk(3)
    seconds = said(call)
    assert not seconds[:3].any()
    assert seconds[3:].mean() > 0.7


def test_noise_and_clicks_are_not_speech(call):
    assert not said(replace(call, near=50 * call.near))[1:].any()
    assert said(call.with_clicks(3)).mean() < 0.02


def test_an_echo_that_changes_is_not_speech(call):
    assert said(call.with_volume(2, 4).with_mute(6, 7)).mean() < 0.02
