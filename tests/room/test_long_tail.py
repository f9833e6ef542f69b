"""Echo that outlasts the room filter."""

from dataclasses import replace

import numpy as np
import pytest
from room_calls import RATE, dry_call, dry_path, erle_over, run


def two_speakers():
    first, second = dry_path(RATE, 40), 0.7 * dry_path(RATE, 290, 1.2)
    return np.pad(first, (0, len(second) - len(first))) + second


def hall():
    time_s = np.arange(int(1.5 * RATE)) / RATE
    path = np.random.default_rng(0).normal(0, 0.006, len(time_s)) * 1e-3 ** (
        time_s / 1.5
    )
    path[0] = 0.3
    return np.pad(path, (RATE // 25, 0))


@pytest.mark.parametrize("path", [two_speakers, hall])
def test_a_long_echo_is_reported_and_suppressed(path):
    call = dry_call().with_path(0, path())
    out, canceller = run(call, suppress=True)
    assert canceller.stats.long_echo
    assert erle_over(call, out, 4) > 25


def test_a_longer_tail_ends_the_report():
    call = dry_call().with_path(0, two_speakers())
    assert not run(call, tail_ms=500)[1].stats.long_echo


def test_talk_noise_and_distortion_are_no_long_echo():
    call = dry_call()
    played = replace(call, far=np.tanh(30 * call.far) / 30).with_path(0, call.paths[0])
    call = replace(played, far=call.far, near=100 * call.near).with_talk(0)
    assert not run(call)[1].stats.long_echo
