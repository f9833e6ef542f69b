"""`Stats.long_echo`: echo that the taps do not reach."""

from dataclasses import replace

import numpy as np
import pytest

from echocancel import EchoCanceller
from echocancel.evaluation.scenes import line_path, room_path, single_talk

RATE = 8000


def two_hybrids():
    first, second = line_path(5), line_path(2, 80)
    return np.pad(first, (0, len(second) - len(first))) + 0.5 * second


def flags(call, **options):
    """`long_echo` at the end of each second."""
    canceller, seen = EchoCanceller(RATE, **options), []
    for far, mic in zip(*np.reshape([call.far, call.mic], (2, -1, RATE)), strict=True):
        canceller.process(far=far, mic=mic)
        seen.append(canceller.stats.long_echo)
    return seen


@pytest.mark.parametrize("path", [room_path(RATE), two_hybrids()])
def test_a_long_echo_is_reported_until_it_ends(path):
    seen = flags(single_talk(RATE, path, 20).with_path(9, line_path(5, 40)))
    assert all(seen[5:9])
    assert not seen[-1]


def test_enough_taps_end_the_warning():
    assert not any(flags(single_talk(RATE, two_hybrids(), 6), taps=1024))


def test_talk_noise_and_distortion_are_no_long_echo():
    call = single_talk(RATE, line_path(5, 100))
    noise = np.random.default_rng(0).normal(0, call.echo.std(), len(call.far))
    assert not any(flags(call.with_talk(0)))
    assert not any(flags(replace(call, near=noise)))
    assert not any(flags(replace(call, echo=0.03 * np.tanh(call.echo / 0.03))))
