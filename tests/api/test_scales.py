"""Floats that were left on the integer scale, as `int16.astype(float)` gives them."""

import numpy as np
import pytest

from echocancel import EchoCanceller, cancel, erle_db
from echocancel.evaluation import samples
from echocancel.evaluation.scenes import line_path, room_path, single_talk

pytestmark = pytest.mark.parametrize("rate", [8000, 16000], ids=["line", "room"])
SCALES = [(2**15, 1), (1, 2**15), (2**15, 2**15)]


def short_call(rate):
    return single_talk(rate, line_path() if rate == 8000 else room_path(rate), 4)


@pytest.mark.parametrize("whole_numbers", [False, True])
def test_the_echo_goes_as_on_any_scale_and_the_talker_stays(rate, whole_numbers):
    call = short_call(rate).with_talk(3)
    usual = cancel(far=call.far, mic=call.mic, rate=rate)
    alone, talk = call.span(2, 3), call.span(3, 4)
    for scales in SCALES:
        far, mic = (
            np.rint(side * scale) if whole_numbers and scale > 1 else side * scale
            for side, scale in zip((call.far, call.mic), scales, strict=True)
        )
        out = cancel(far=far, mic=mic, rate=rate) / scales[1]
        assert erle_db(mic=usual[alone], out=out[alone]) > -3
        assert erle_db(mic=usual[talk], out=(out - usual)[talk]) > 15


@pytest.mark.parametrize("scales", SCALES)
def test_blocks_and_the_queue_give_the_same_output_and_the_path_fits(rate, scales):
    call, whole, cut = short_call(rate), EchoCanceller(rate), EchoCanceller(rate)
    far, mic = call.far * scales[0], call.mic * scales[1]
    cut.playback(far)
    edges = np.random.default_rng(0).integers(0, 300, 200).cumsum()
    out = np.concatenate([cut.capture(block) for block in np.split(mic, edges)])
    np.testing.assert_array_equal(out, whole.process(far=far, mic=mic))
    echo = np.convolve(far[-rate:], whole.echo_path)[rate // 2 : rate]
    assert erle_db(mic=mic[-rate // 2 :], out=mic[-rate // 2 :] - echo) > 15


def test_a_quiet_side_keeps_the_scale_that_its_peaks_showed(rate):
    call = short_call(rate)
    gain = 40 / call.mic.std()  # about -58 dBFS
    out = cancel(far=call.far, mic=call.mic * gain, rate=rate) / gain
    usual = cancel(far=call.far, mic=call.mic * gain / 2**15, rate=rate) * 2**15 / gain
    assert erle_db(mic=usual[rate:], out=out[rate:]) > -3


@pytest.mark.parametrize("gain", [10, 100, 200, 400, 1000])
def test_any_other_scale_that_both_sides_share_still_works(rate, gain):
    call = short_call(rate)
    out = cancel(far=gain * call.far, mic=gain * call.mic, rate=rate) / gain
    assert call.attenuation_db(out, 1.5, 4) > 25


def test_the_mic_loses_nothing_when_its_scale_shows(rate):
    mic = samples.near_speech(rate)[:rate] * 2**15
    assert erle_db(mic=mic, out=cancel(far=0 * mic, mic=mic, rate=rate) - mic) > 100


@pytest.mark.parametrize(("burst_s", "from_s"), [(0.01, 2.7), (0.2, 3.5)])
def test_a_burst_of_garbage_does_not_change_the_scale_for_good(rate, burst_s, from_s):
    call = short_call(rate)
    mic, burst = call.mic, call.span(2, 2 + burst_s)
    mic[burst] = np.random.default_rng(0).normal(0, 3000, len(mic[burst]))
    assert call.attenuation_db(cancel(far=call.far, mic=mic, rate=rate), from_s, 4) > 20
