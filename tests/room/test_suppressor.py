"""Room mode's suppressor, with the weights that ship."""

from dataclasses import replace

import numpy as np
import pytest
from room_calls import RATE, distorting_call, dry_call, dry_path, erle_over, run

from echocancel import cancel, erle_db
from echocancel.evaluation import samples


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


def test_a_talker_who_is_under_the_noise_is_not_swapped_for_comfort_noise():
    call = dry_call()
    talk = call.with_talk(4).near - call.near
    talk *= 1e-3 / talk[call.span(4)].std()
    noise, echo = 3e-3 * call.near / call.near.std(), 6e-3 * call.echo / call.echo.std()
    out = run(replace(call, near=noise + talk, echo=echo), suppress=True)[0]
    assert out @ talk > 0.5 * talk @ talk
    assert out @ noise > 0.8 * noise @ noise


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


EVENTS = {
    "unmuted": lambda call: call.with_mute(2, 4),
    "ducking ends": lambda call: call.with_volume(0.02, 2, 4),
    "volume up": lambda call: call.with_volume(0.4, 0, 4),
    "volume down": lambda call: call.with_volume(2.5, 0, 4),
    "moved": lambda call: call.with_path(4, dry_path(RATE, 41, 1.2)),
    "delay jump": lambda call: call.with_path(4, dry_path(RATE, 113)),
    "jitter": lambda call: call.with_jitter(8),
}


@pytest.mark.parametrize("event", EVENTS)
def test_no_echo_gets_through_an_event(event):
    call = EVENTS[event](dry_call(seconds=6))
    assert erle_over(call, run(call, suppress=True)[0], 4) > 30


def test_no_echo_gets_through_after_a_mute_so_long_that_it_was_given_up():
    call = dry_call(seconds=20).with_mute(2, 18)
    assert erle_over(call, run(call, suppress=True)[0], 18) > 30


@pytest.mark.parametrize(
    ("rate", "tail_ms", "gain"),
    [
        (8000, 200, 1),
        (44100, 40, 1),
        (192000, 200, 1),
        (RATE, 500, 3e-3),
        (RATE, 200, 3e4),
    ],
)
def test_rate_tail_and_level_do_not_matter(rate, tail_ms, gain):
    call = dry_call(rate, 5).with_talk(3.5)
    far, mic = gain * call.far, gain * call.mic
    out = cancel(far=far, mic=mic, rate=rate, mode="room", tail_ms=tail_ms) / gain
    assert erle_over(call, out, 1, 3.5) > 33
    assert abs(erle_db(mic=call.near[call.span(3.5)], out=out[call.span(3.5)])) < 1.5


def test_music_from_a_distorting_speaker_is_cancelled():
    time_s, rng = np.arange(6 * RATE) / RATE, np.random.default_rng(0)
    notes_hz = (
        110 * 2 ** (rng.integers(24, size=(3, 24)) / 12)[:, (4 * time_s).astype(int)]
    )
    chords = sum(np.sin(2 * np.pi * k * notes_hz * time_s) / k for k in range(1, 12))
    far = 0.04 * chords.sum(axis=0) * np.exp(-8 * (time_s % 0.25))
    call = replace(dry_call(seconds=6), far=np.tanh(8 * far) / 8)
    call = replace(call.with_path(0, call.paths[0]), far=far)
    assert erle_over(call, run(call, suppress=True)[0], 2) > 30


def test_knocks_at_the_near_end_are_kept():
    call = dry_call(seconds=7).with_knocks(3)
    out, span = run(call, suppress=True)[0], call.span(3)
    assert erle_db(mic=call.near[span], out=(out - call.near)[span]) > 12


def test_comfort_noise_has_the_colour_of_the_background():
    call = distorting_call()
    rumble = np.convolve(call.near, 0.9 ** np.arange(60), "same")
    call = replace(call, near=3 * rumble)
    span = call.span(4)
    heard, true = (
        np.add.reduceat(abs(np.fft.rfft(x[span])) ** 2, 6 * 250 * 2 ** np.arange(5))
        for x in (run(call, suppress=True)[0], call.near)
    )
    np.testing.assert_allclose(10 * np.log10(heard / true), -2, atol=3)


def test_the_talker_is_untouched_once_the_far_end_has_fallen_silent():
    call = dry_call(seconds=7)
    far = call.far * (np.arange(len(call.far)) < 3 * RATE)
    call = replace(call, far=far).with_path(0, call.paths[0]).with_talk(3)
    span = call.span(5)
    np.testing.assert_allclose(
        run(call, suppress=True)[0][span], call.mic[span], atol=1e-6
    )
