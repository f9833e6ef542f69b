"""A far end that resumes may have a delay of its own, and the path is kept."""

from functools import cache

import numpy as np
import pytest

from echocancel import erle_db
from echocancel.chain import Settings
from echocancel.evaluation.samples import far_speech, near_speech
from echocancel.evaluation.scenes import Call, room_path
from echocancel.room.chain import RoomChain

DELAY_MS, REPLY_S, END_S = 250, 4, 6


@cache
def two_replies(rate, move_ms, moved_at_s=REPLY_S):
    far = far_speech(rate)[: END_S * rate].copy()
    far[3 * rate : REPLY_S * rate] = 0
    noise = np.random.default_rng(0).normal(0, 1e-4, len(far))
    call = Call(rate, far, 0 * far, noise, {}).with_path(0, room_path(rate, DELAY_MS))
    turn = np.exp(-2j * np.pi * np.fft.rfftfreq(2 * len(far), 1000 / rate) * move_ms)
    moved = np.fft.irfft(np.fft.rfft(call.echo, 2 * len(far)) * turn)[: len(far)]
    at = round(moved_at_s * rate)
    return far, np.r_[call.echo[:at], moved[at:]], noise


def cancel(
    rate, far, mic, resume=True, block=None, adapt=True, suppress=False, at_s=REPLY_S
):
    chain = RoomChain(Settings(rate, suppress, 0.5, 256, 200, None))
    at, block = round(at_s * rate), block or len(far)
    outs = [chain.process(far[:at], mic[:at], True)]
    if resume:
        chain.resume(np.zeros(0))
    outs += [
        chain.process(far[i : i + block], mic[i : i + block], adapt)
        for i in range(at, len(far), block)
    ]
    return np.pad(np.concatenate(outs), (0, rate))[chain.latency_samples :], chain


def span(rate, start_s, length_s):
    return slice(round(start_s * rate), round((start_s + length_s) * rate))


@pytest.mark.parametrize(
    ("rate", "move_ms"), [(8000, -120), (8000, 20.04), (16000, 150), (44100, -3.3)]
)
def test_a_reply_with_a_delay_of_its_own_is_cancelled_from_its_start(rate, move_ms):
    far, echo, noise = two_replies(rate, move_ms)
    out, chain = cancel(rate, far, echo + noise)
    start = span(rate, REPLY_S + (DELAY_MS + move_ms + 50) / 1000, 0.4)
    assert erle_db(mic=echo[start], out=out[start]) > 20
    assert chain.stats().delay_ms == pytest.approx(DELAY_MS + move_ms, abs=3)
    assert chain.stats().path_changes == 0


def test_a_move_within_a_reply_is_followed_however_the_blocks_are_cut():
    far, echo, noise = two_replies(8000, 60, moved_at_s=5.2)
    out, _ = cancel(8000, far, echo + noise)
    after = span(8000, 5.35, 0.4)
    assert erle_db(mic=echo[after], out=out[after]) > 20
    np.testing.assert_array_equal(cancel(8000, far, echo + noise, block=77)[0], out)


def test_a_move_is_found_under_a_talker():
    far, echo, noise = two_replies(8000, -40)
    near = noise.copy()
    near[32000:] += near_speech(8000)[:16000] * echo.std() / near_speech(8000).std()
    out, _ = cancel(8000, far, echo + near)
    soon = span(8000, 4.5, 0.5)
    assert erle_db(mic=echo[soon], out=out[soon] - near[soon]) > 15


def test_a_talker_at_a_replys_start_moves_nothing():
    far, echo, noise = two_replies(8000, 0)
    mic = echo + noise
    mic[32000:] += near_speech(8000)[:16000]
    expected, _ = cancel(8000, far, mic, resume=False)
    np.testing.assert_array_equal(cancel(8000, far, mic)[0], expected)


def test_the_echo_of_a_break_in_mid_word_does_not_pass_for_a_talker():
    far, echo, noise = two_replies(8000, 5, moved_at_s=4.82 + DELAY_MS / 1000)
    out, _ = cancel(8000, far, echo + noise, suppress=True, at_s=4.82)
    moving = span(8000, 5.02, 0.3)
    assert erle_db(mic=echo[moving], out=out[moving]) > 28


@pytest.mark.parametrize("start_s", [4.15, 4.3, 4.45, 4.6])
def test_a_talker_who_starts_after_a_break_is_kept_as_without_it(start_s):
    far, echo, noise = two_replies(8000, 0)
    mic, talk = echo + noise, span(8000, start_s, 0.9)
    voice = near_speech(8000)[:7200] * echo.std() / near_speech(8000).std()
    mic[talk] += voice
    outs = (cancel(8000, far, mic, each, suppress=True)[0] for each in (True, False))
    kept_db, usual_db = (erle_db(mic=voice, out=out[talk] - voice) for out in outs)
    assert kept_db > usual_db - 0.5


def test_a_frozen_filter_keeps_its_delay():
    far, echo, noise = two_replies(8000, -120)
    expected, _ = cancel(8000, far, echo + noise, resume=False, adapt=False)
    np.testing.assert_array_equal(
        cancel(8000, far, echo + noise, adapt=False)[0], expected
    )
