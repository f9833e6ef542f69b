"""The room filter after what users and devices do in mid-call."""

from dataclasses import replace

import numpy as np
import pytest

from echocancel import EchoCanceller, cancel, erle_db
from echocancel.evaluation import samples
from echocancel.evaluation.scenes import room_path, single_talk

RATE, EVENT_S = 16000, 5
PATH = room_path(RATE, 150)


def linear(call, start_s=0):
    part = call.span(start_s)
    return cancel(far=call.far[part], mic=call.mic[part], rate=RATE, suppress=False)


def echo_of(far, path):
    return replace(single_talk(RATE, path, len(far) / RATE), far=far).with_path(0, path)


EVENTS = {
    "unmuted": lambda call: call.with_mute(2, EVENT_S),
    "muted from the start": lambda call: call.with_mute(0, EVENT_S),
    "muted while converging": lambda call: call.with_mute(0.8, EVENT_S),
    "speaker on": lambda call: call.with_volume(0, 0, EVENT_S),
    "ducked": lambda call: call.with_volume(0.02, 2, EVENT_S),
    "ducked for a talker": lambda c: c.with_volume(0.02, 2, EVENT_S).with_talk(
        2, EVENT_S
    ),
    "8 dB down": lambda call: call.with_volume(2.5, 0, EVENT_S),
    "30 dB down": lambda call: call.with_volume(30, 0, EVENT_S),
    "30 dB up": lambda call: call.with_volume(0.03, 0, EVENT_S),
    "later": lambda call: call.with_path(EVENT_S, room_path(RATE, 350)),
    "earlier": lambda call: call.with_path(EVENT_S, room_path(RATE, 90)),
    "10 ms later": lambda call: call.with_path(EVENT_S, room_path(RATE, 160)),
    "moved while muted": lambda c: c.with_path(3, room_path(RATE, 151, 1.2)).with_mute(
        2, EVENT_S
    ),
    "another, faint speaker": lambda c: c.with_path(
        EVENT_S, 0.1 * room_path(RATE, 150, 1.2)
    ),
}


@pytest.mark.parametrize("event", EVENTS)
def test_no_history_leaves_the_filter_slower_than_a_fresh_one(event):
    call = EVENTS[event](single_talk(RATE, PATH, EVENT_S + 3))
    late = call.span(EVENT_S + 0.5)
    used, fresh = (
        erle_db(mic=call.mic[late], out=out[-len(call.mic[late]) :])
        for out in (linear(call), linear(call, EVENT_S))
    )
    assert used > max(min(fresh, 30), 15)  # past 30 dB, the room sets the limit


def test_the_path_outlasts_a_mute_of_half_a_minute():
    call = single_talk(RATE, PATH, 34).with_mute(3, 33)
    assert call.attenuation_db(linear(call), 33.1) > 15


@pytest.mark.parametrize("tones_hz", [(267, 811), (513, 950), (1382,)])
def test_the_path_and_its_delay_outlast_a_steady_tone(tones_hz):
    far, time_s = (
        np.resize(samples.far_speech(RATE), 29 * RATE),
        np.arange(20, step=1 / RATE),
    )
    far[8 * RATE : 28 * RATE] = sum(
        0.1 * np.sin(2 * np.pi * hz * time_s) for hz in tones_hz
    )
    call = echo_of(far, room_path(RATE, 490)[: RATE * 65 // 100])
    canceller, outs, delays_ms = EchoCanceller(RATE, suppress=False), [], []
    for part in (call.span(s, s + 1) for s in range(29)):
        outs.append(canceller.process(far=far[part], mic=call.mic[part]))
        delays_ms.append(canceller.stats.delay_ms)
    np.testing.assert_allclose(delays_ms[2:], 490, atol=10)
    assert erle_db(mic=call.mic[-RATE // 2 :], out=outs[-1][-RATE // 2 :]) > 25


def test_an_echo_that_jitters_is_found():
    call = single_talk(RATE, PATH, 5).with_jitter(8).with_talk(0)
    canceller = EchoCanceller(RATE, suppress=False)
    canceller.process(far=call.far, mic=call.mic)
    assert canceller.stats.echo == "found"
    assert 150 <= canceller.stats.delay_ms <= 159


@pytest.mark.parametrize("scene", ["two talkers", "changing sides", "opposite", "late"])
def test_each_of_two_speakers_is_cancelled(scene):
    one, other = (
        samples.far_speech(RATE)[: 8 * RATE],
        samples.near_speech(RATE)[: 8 * RATE],
    )
    time_s = np.arange(len(one)) / RATE
    pan = np.where(time_s // 1.5 % 2, 0.2, 1)
    left, right = {
        "two talkers": (one + 0.2 * other, 0.2 * one + other),
        "changing sides": (pan * one, (1.2 - pan) * one),
        "opposite": (one, -one),
        "late": (one, np.where(time_s < 3, one, other)),
    }[scene]
    mono = echo_of(one, PATH)
    mic = echo_of(left, PATH).mic + echo_of(right, room_path(RATE, 151, 1.1)).echo
    out = cancel(far=np.c_[left, right], mic=mic, rate=RATE, suppress=False)
    late = mono.span(5)
    mono_db = erle_db(mic=mono.mic[late], out=linear(mono)[late])
    assert erle_db(mic=mic[late], out=out[late]) > mono_db - 6


def test_block_edges_do_not_matter_while_the_filter_starts_over():
    call = single_talk(RATE, PATH, 4).with_path(2, room_path(RATE, 300))
    far = np.c_[call.far, call.far * (np.arange(len(call.far)) < 3 * RATE)]
    whole, cut = EchoCanceller(RATE), EchoCanceller(RATE)
    edges = np.sort(np.random.default_rng(0).integers(0, len(far), 400))
    pieces = zip(np.split(far, edges), np.split(call.mic, edges), strict=True)
    np.testing.assert_array_equal(
        np.concatenate([cut.process(far=f, mic=m) for f, m in pieces]),
        whole.process(far=far, mic=call.mic),
    )
