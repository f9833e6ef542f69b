"""What the suppressor leaves of quiet, brief and unusual sounds at the near end."""

from dataclasses import replace

import numpy as np
import pytest
from room_calls import RATE, distorting_call, dry_call, dry_path, erle_over, run

from echocancel import erle_db
from echocancel.evaluation import samples
from echocancel.evaluation.g711 import mu_law
from echocancel.evaluation.scenes import line_path, single_talk


def kept(sound, out):
    return out @ sound / (sound @ sound)


@pytest.mark.parametrize("db", [-10, -20])
def test_a_quiet_talker_is_clearer_than_behind_the_filter(db):
    call = distorting_call()
    talk, span = call.with_talk(5).near - call.near, call.span(5)
    talk *= call.echo[span].std() / talk[span].std() * 10 ** (db / 20)
    call = replace(call, near=call.near + talk)
    linear, suppressed = (
        erle_db(mic=talk[span], out=(run(call, suppress)[0] - talk)[span])
        for suppress in (False, True)
    )
    assert suppressed > linear


@pytest.mark.parametrize("start_s", np.arange(4.9, 5.3, 0.07).round(2))
def test_a_talker_keeps_their_start_and_each_syllable_behind_a_deep_filter(start_s):
    call = single_talk(RATE, np.eye(400)[-1], seconds=8)
    talk, span = call.with_talk(start_s).near - call.near, call.span(start_s)
    out = run(replace(call, near=call.near + talk), suppress=True)[0]
    starts = np.arange(span.start + RATE // 2, len(talk), RATE // 50)
    pieces = zip(np.split(talk, starts)[1:], np.split(out, starts)[1:], strict=True)
    loud = [kept(said, left) for said, left in pieces if said.std() > talk[span].std()]
    assert min(loud) > 0.5
    first = call.span(start_s, start_s + 2)
    assert erle_db(mic=talk[first], out=(out - talk)[first]) > 20


@pytest.mark.parametrize("db", [0, -15])
def test_single_words_keep_their_level(db):
    call, speech = dry_call(), samples.near_speech(RATE)
    pieces = speech[: 12 * RATE].reshape(-1, 2 * RATE // 5)
    loud = pieces[pieces.std(axis=1) > speech.std()]
    words, spans = (
        np.zeros(len(call.far)),
        [call.span(s, s + 0.4) for s in range(3, 10)],
    )
    for span, word in zip(spans, loud, strict=False):
        words[span] = word / word.std() * np.hanning(len(word)) ** 0.25
    words *= call.echo.std() * 10 ** (db / 20)
    out = run(replace(call, near=call.near + words), suppress=True)[0]
    assert min(kept(words[span], out[span]) for span in spans) > 0.5


def test_every_telephone_digit_passes():
    call = single_talk(8000, line_path(delay_ms=60), seconds=12)
    digits, spans = np.zeros(len(call.far)), []
    for key in range(16):
        hz = (697, 770, 852, 941)[key // 4], (1209, 1336, 1477, 1633)[key % 4]
        spans.append(call.span(3 + key / 2, 3.05 + key / 2))
        phases = 2 * np.pi * np.outer(hz, np.arange(400)) / 8000
        digits[spans[-1]] = 0.03 * np.sin(phases).sum(axis=0)
    near = mu_law(call.mic + digits) - call.echo
    out = run(replace(call, near=near), suppress=True)[0]
    assert min(kept(digits[span], out[span]) for span in spans) > 0.7


@pytest.mark.parametrize("denoise", [False, True])
@pytest.mark.parametrize("hz", [130, 260])
def test_a_singer_in_unison_stays_as_behind_the_filter(hz, denoise):
    time_s = np.arange(12 * RATE) / RATE

    def sung(hz, vibrato_hz, late_s):
        steps = np.array([0, 2, 5, 9, 7])[((time_s - late_s) / 0.6).astype(int) % 5]
        vibrato = 1 + 0.015 * np.sin(2 * np.pi * vibrato_hz * time_s)
        phase = 2 * np.pi * np.cumsum(hz * 2 ** (steps / 12) * vibrato) / RATE
        return 0.04 * sum(np.sin(k * phase) / k for k in range(1, 14))

    call = dry_call(seconds=12)
    call = replace(call, far=sung(hz, 4.8, 0)).with_path(0, call.paths[0])
    singer = sung(1.004 * hz, 5.9, 0.1) * (time_s > 7)
    singer *= call.echo.std() / singer[call.span(7)].std()
    call, span = replace(call, near=call.near + singer), call.span(8)
    linear, out = run(call)[0], run(call, True, denoise=denoise)[0]
    assert kept(singer[span], out[span]) > 0.85 * kept(singer[span], linear[span])
    assert erle_over(call, out, 4, 7) > 30


@pytest.mark.parametrize("late_ms", [4, 300])
def test_a_talker_whom_the_far_track_holds_too_is_kept(late_ms):
    call = dry_call(seconds=12, delay_ms=late_ms)
    hosting = np.arange(len(call.far)) // (3 * RATE) % 2
    host, guest = call.with_talk(0).near * hosting, call.far * (1 - hosting)
    bleed, returned = (
        replace(call, far=x).with_path(0, dry_path(RATE, late_ms, size)).echo
        for x, size in ((guest, 1), (host, 1.2))
    )
    call = replace(call, far=guest + returned, echo=bleed, near=host + call.near)
    out, span = run(call, suppress=True)[0], call.span(9.4)
    assert kept(host[span], out[span]) > 0.85
    assert erle_over(call, out, 6.4, 9) > 30
