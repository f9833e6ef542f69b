import numpy as np
import pytest
import soxr
from recordings import RATE, call, save

from echocancel.evaluation import samples
from echocancel.files.alignment import find_alignment
from echocancel.files.reader import AudioReader, Track


@pytest.fixture
def align(tmp_path):
    def align(far, mic):
        with (
            AudioReader(save(tmp_path / "far.wav", far)) as far_file,
            AudioReader(save(tmp_path / "mic.wav", mic)) as mic_file,
        ):
            return find_alignment(Track(far_file, RATE), Track(mic_file, RATE))

    return align


def delayed(signal, seconds):
    return np.pad(signal, (round(seconds * RATE), 0))[: len(signal)]


@pytest.mark.parametrize("delay_ms", [0, 400, 1000])
def test_a_lag_within_reach_is_left_alone(align, delay_ms):
    assert align(*call(6, delay_ms)) == (None, None)


@pytest.mark.parametrize("period_s", [0.064, 0.4, 3, 7])
def test_a_loop_is_left_alone(align, period_s):
    far = np.resize(call(8)[0][RATE:][: round(period_s * RATE)], 30 * RATE)
    assert align(far, 0.3 * delayed(far, 0.2)) == (None, None)


@pytest.mark.parametrize("lag_s", [-7.5, 8.5, 7.5, -3])
def test_a_far_end_played_twice_gives_the_lag_that_explains_both(align, lag_s):
    speech = np.tile(call(8)[0], 2)
    far, mic = (np.pad(speech, (round(max(s, 0) * RATE), 0)) for s in (-lag_s, lag_s))
    assert align(far, 0.3 * mic) == (lag_s, None)


def test_a_call_that_echoes_both_ways_is_left_alone(align):
    far, near = call(8)[0], samples.near_speech(RATE)[: 8 * RATE]
    far = delayed(far, 5)
    near = np.where(np.arange(len(near)) < 5 * RATE, near, 0)
    sides = far + 0.1 * delayed(near, 0.018), near + 0.3 * delayed(far, 0.003)
    assert align(*sides).stray_lag_s is None


def test_unrelated_sounds_have_no_lag(align):
    assert align(samples.far_speech(RATE), samples.near_speech(RATE)) == (None, None)
    click = np.zeros(5 * RATE)
    click[100] = 0.5
    assert align(click, delayed(click, 3)) == (None, None)


@pytest.mark.parametrize("ppm", [-300, 0, 300])
def test_a_room_with_double_talk_and_drift(align, ppm):
    far = samples.far_speech(RATE)
    echo = 0.3 * np.convolve(far, samples.room_response(RATE))
    echo = soxr.resample(echo, RATE, RATE * (1 + ppm * 1e-6))[7 * RATE :]
    mic = echo + np.resize(samples.near_speech(RATE), len(echo))
    assert align(far, mic).stray_lag_s == pytest.approx(-7, abs=0.01)


def test_the_scan_waits_for_the_far_end(align):
    far = np.pad(call(6)[0], (40 * RATE, 4 * RATE))
    assert align(far, 0.3 * delayed(far, 3)).stray_lag_s == 3
