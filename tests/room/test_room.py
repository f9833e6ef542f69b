"""Room mode's filter, on recorded speech in a measured room."""

from dataclasses import replace

import numpy as np
import pytest
from room_calls import RATE, dry_call, dry_path, run

from echocancel import cancel, nmsd_db
from echocancel.evaluation.scenes import single_talk


@pytest.mark.parametrize("rate", [8000, 16000, 24000, 44100, 96000])
def test_converges_at_any_rate(rate):
    call = dry_call(rate, 5)
    assert call.attenuation_db(run(call)[0], 3) > 35


@pytest.mark.parametrize("delay_ms", [0, 300])
def test_echo_path_is_the_room_over_the_whole_band(delay_ms):
    path = np.zeros(48 * (delay_ms + 40))
    path[48 * delay_ms + np.array([1, 700, 1500])] = 0.5, -0.2, 0.1
    far = np.random.default_rng(0).normal(0, 0.1, 3 * 48000)
    call = replace(dry_call(48000, 3), far=far).with_path(0, path)
    out, canceller = run(call)
    assert call.attenuation_db(out, 2) > 28
    assert nmsd_db(estimate=canceller.echo_path, true_path=path) < -28


def test_a_longer_tail_cancels_a_later_reflection():
    path = np.zeros(RATE // 2)
    path[[400, 6000]] = 0.5, 0.1
    call = single_talk(RATE, path, 6)
    assert call.attenuation_db(run(call)[0], 4) < 25
    assert call.attenuation_db(run(call, tail_ms=400)[0], 4) > 30


@pytest.mark.parametrize("event", ["with_knocks", "with_talk"])
def test_near_end_sound_does_not_disturb_the_filter(event):
    call = getattr(dry_call(), event)(4)
    out, canceller = run(call)
    assert call.attenuation_db(out, 4) > 27
    assert canceller.stats.path_changes == 0
    assert canceller.stats.rejected_impulses > 0


def test_a_path_change_is_counted_and_learned():
    call = dry_call().with_path(5, dry_path(RATE, 40, size=1.2))
    out, canceller = run(call)
    assert call.attenuation_db(out, 7.5) > 30
    assert canceller.stats.path_changes == 1


@pytest.mark.parametrize(
    ("ppm", "delay_ms"), [(-300, 40), (300, 400), (0, 40), (-200, 5)]
)
def test_clock_drift_is_corrected_and_reported(ppm, delay_ms):
    call = dry_call(delay_ms=delay_ms).with_drift(ppm)
    out, canceller = run(call)
    assert canceller.stats.drift_ppm == pytest.approx(ppm, abs=5)
    assert call.attenuation_db(out, 6) > 33


@pytest.mark.parametrize(
    ("far_gain", "mic_gain"), [(1e-2, 1e-2), (0.05, 1), (3e4, 3e4)]
)
def test_level_does_not_matter(far_gain, mic_gain):
    call = dry_call(seconds=6)
    out = cancel(
        far=far_gain * call.far, mic=mic_gain * call.mic, rate=RATE, suppress=False
    )
    assert call.attenuation_db(out / mic_gain, 4) > 33
