import numpy as np
import pytest

from echocancel import EchoCancelError
from echocancel.evaluation.scenes import line_path, room_path, single_talk


@pytest.fixture(scope="module")
def call():
    return single_talk(8000, line_path(), seconds=3)


def test_the_echo_follows_each_path_in_turn(call):
    changed = call.with_path(2, line_path(4)).with_path(1, line_path(7, delay_ms=20))
    assert list(changed.paths) == [0, 8000]
    for start, stop in ((0, 8000), (8000, 24000)):
        expected = np.convolve(call.far, changed.paths[start])[start:stop]
        np.testing.assert_allclose(changed.echo[start:stop], expected, atol=1e-12)


@pytest.mark.parametrize("event", ["with_talk", "with_knocks", "with_clicks"])
def test_near_end_events_stay_in_their_span_and_leave_the_echo(call, event):
    eventful = getattr(call, event)(1, 2)
    added = eventful.mic - call.mic
    assert not added[:8000].any()
    assert not added[16000:].any()
    assert added[8000:16000].std() > 0.01
    np.testing.assert_array_equal(eventful.echo, call.echo)


def test_attenuation_counts_leftover_echo_and_near_end_damage(call):
    both = call.with_talk(0)
    assert both.attenuation_db(both.near + both.echo / 100, 1, 2) == pytest.approx(40)
    assert both.attenuation_db(0 * both.mic, 1) < 0


def test_drift_makes_the_echo_later_and_later(call):
    drifted = call.with_drift(400).echo
    match = np.correlate(drifted[19_000:21_020], call.echo[19_000:21_000])
    assert match.argmax() == 400e-6 * 20_000


@pytest.mark.parametrize("size", [0.9, 1, 1.3])
def test_a_room_has_its_delay_and_a_realistic_loss(size):
    path = room_path(16_000, delay_ms=100, size=size)
    assert 100 <= abs(path).argmax() / 16 < 105
    room = single_talk(16_000, path)
    assert 3 < 20 * np.log10(room.far.std() / room.echo.std()) < 15


def test_times_outside_the_call_are_refused(call):
    with pytest.raises(EchoCancelError, match="stop_s must be a number from 1 to 3"):
        call.with_talk(1, 4)
