"""Line mode whole, behind what a network does to a call."""

import io
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import soundfile
from telephony.line import RATE, samples, tones

from echocancel import EchoCanceller, cancel, erle_db
from echocancel.evaluation.scenes import line_path, room_path, single_talk

HYBRID, ROOM = line_path(3, 120), room_path(RATE, 120)


def gsm(signal):
    coded = io.BytesIO()
    soundfile.write(coded, signal, RATE, "GSM610", format="WAV")
    coded.seek(0)
    return soundfile.read(coded)[0][: len(signal)]


def lossy(signal):
    """Every 37th packet is replaced by a fainter copy of the one before."""
    packets = signal.reshape(-1, samples(0.02)).copy()
    packets[1::37] = 0.7 * packets[:-1:37]
    return packets.ravel()


def through(network, call):
    """The call, once both its directions have crossed the network."""
    heard = replace(call, far=network(call.far)).with_path(0, call.paths[0])
    return replace(call, echo=network(heard.mic) - call.near)


def output(call):
    return cancel(far=call.far, mic=call.mic, rate=RATE)


def removed_db(call, start_s, stop_s=None):
    span = call.span(start_s, stop_s)
    return erle_db(mic=call.mic[span], out=output(call)[span])


NETWORKS = [(gsm, HYBRID), (lossy, HYBRID), (gsm, ROOM)]


@pytest.mark.parametrize(("network", "path"), NETWORKS)
@pytest.mark.parametrize("seed", range(2))
def test_echo_is_removed_and_the_background_stays(network, path, seed):
    call = through(network, single_talk(RATE, path, seed=seed))
    background = network(call.near)[4 * RATE :]
    assert removed_db(call, 4) > 33
    assert output(call)[4 * RATE :].std() > 0.7 * background.std()


@pytest.mark.parametrize(("network", "path"), NETWORKS)
def test_a_talker_gets_through_and_the_echo_goes_afterwards(network, path):
    call = through(network, single_talk(RATE, path, 14).with_talk(4, 9))
    span = call.span(4, 9)
    out, talk = output(call)[span], call.near[span]
    linear = cancel(far=call.far, mic=call.mic, rate=RATE, suppress=False)[span]
    assert out @ talk > 0.9 * linear @ talk
    assert removed_db(call, 11.5) > 30


@pytest.mark.parametrize("change_s", [4, 4.5, 7.5, 10.5])
def test_a_new_hybrid_is_not_taken_for_a_talker(change_s):
    call = single_talk(RATE, line_path(7), change_s + 2)
    assert removed_db(call.with_path(change_s, line_path(2, 7)), change_s) > 30


@pytest.mark.parametrize("pop_ms", [4, 8])
def test_a_plosive_through_a_new_hybrid_is_not_taken_for_a_talker(pop_ms):
    call = single_talk(RATE, line_path(2, 120), 6.5)
    far, pop = call.far.copy(), call.span(5.2, 5.2 + pop_ms / 1000)
    far[call.span(4.7, 5.25)] = 0
    far[pop] = np.random.default_rng(0).normal(0, 0.1, len(far[pop]))
    call = replace(call, far=far).with_path(0, call.paths[0])
    assert removed_db(call.with_path(5, line_path(5, 116)), 5) > 30


@pytest.mark.parametrize("move_s", [4, 5, 7.5])
def test_the_echo_is_still_expected_after_the_window_moves(move_s):
    call, canceller = single_talk(RATE, HYBRID, move_s + 1), EchoCanceller(RATE)
    before, after = call.span(0, move_s), call.span(move_s)
    canceller.process(far=call.far[before], mic=call.mic[before])
    canceller._chains[0]._filter.restart()
    out = canceller.process(far=call.far[after], mic=call.mic[after])
    assert erle_db(mic=call.mic[after], out=out) > 35


@pytest.mark.parametrize("level_dbm0", [-15, -25, -35])
def test_a_digit_pressed_during_a_prompt_loses_at_most_10_ms(level_dbm0):
    call = single_talk(RATE, HYBRID, 24)
    near = call.near.copy()
    spans = [call.span(start_s, start_s + 0.07) for start_s in range(3, 24, 4)]
    keys = product((697, 941), (1209, 1336, 1633))
    for span, key in zip(spans, keys, strict=True):
        near[span] += tones(0.07, level_dbm0, *key)
    call = replace(call, near=near)
    out = output(call)
    for span in spans:
        assert call.attenuation_db(out, span.start / RATE + 0.01, span.stop / RATE) > 20


def test_a_filter_that_is_frozen_young_lets_a_talker_through():
    call = (
        single_talk(RATE, line_path(5), 8).with_path(3, line_path(5) / 2).with_talk(4)
    )
    outs = []
    for suppress in (True, False):
        canceller, start = EchoCanceller(RATE, suppress=suppress), samples(3.2)
        canceller.process(far=call.far[:start], mic=call.mic[:start])
        canceller.frozen = True
        outs.append(canceller.process(far=call.far[start:], mic=call.mic[start:]))
    assert erle_db(mic=outs[1], out=outs[0] - outs[1]) > 20
