"""A quick part of scripts/g168.py, and the signals that it is built on."""

import g168
import numpy as np
import pytest
from telephony.line import Case, tones
from telephony.procedures import TESTS, Reading

from echocancel.evaluation.css import composite_source, mean_dbm0, peak_dbm0, rms_of
from echocancel.evaluation.g711 import a_law, mu_law

CASES = [Case(2, 0, 6, "a-law"), Case(5, -30, 6, "mu-law"), Case(7, 0, 30, "linear")]
TWO_MINUTE_TESTS = ("4", "7")


@pytest.mark.parametrize(
    "test", [test for test in TESTS if test not in TWO_MINUTE_TESTS]
)
def test_limits_are_met(test):
    results = [result for row in g168.measure(test, CASES) for result in row]
    assert len(results) >= len(CASES)
    assert [(str(case), reading) for case, reading in results if not reading.met] == []


@pytest.mark.parametrize(
    ("source", "limit", "status"),
    [("stated", "-65.0 ", 1), ("unconfirmed", "-65.0?", 0)],
)
def test_a_miss_shows_its_case_and_sets_the_status(
    monkeypatch, capsys, source, limit, status
):
    def failing(case):
        yield Reading("level", -60 if case.model == 3 else -70, -65, source=source)

    monkeypatch.setitem(TESTS, "2A", failing)
    assert g168.main(["--tests", "2A"]) == status
    row = capsys.readouterr().out.splitlines()[1]
    assert all(text in row for text in ("-60.0", limit, "MISS 12/96", "--paths 3"))


def test_the_meter_reads_a_full_scale_sine_and_ignores_hum():
    sine = np.sin(2 * np.pi * np.arange(8000) / 8)
    assert mean_dbm0(sine) == pytest.approx(3.14, abs=0.02)
    assert peak_dbm0(np.pad(sine[:800], 4000)) == pytest.approx(3.14, abs=0.05)
    assert mean_dbm0(1 + tones(1, 0, 50)) < -50


@pytest.mark.parametrize(
    ("double_talk", "active_ms", "burst_ms"),
    [(False, 248.62, 350), (True, 272.69, 400)],
)
def test_the_composite_source_has_its_timing_and_level(
    double_talk, active_ms, burst_ms
):
    first, second = np.split(
        composite_source(16 * burst_ms, -10, double_talk=double_talk), 2
    )
    active = np.trim_zeros(first, "b")
    assert len(active) == pytest.approx(8 * active_ms, abs=1)
    assert active.std() == pytest.approx(rms_of(-10), rel=0.01)
    assert np.array_equal(second, -first)


@pytest.mark.parametrize(
    ("code", "values", "idle", "largest"),
    [(mu_law, 255, 0, 32124), (a_law, 256, 8, 32256)],
)
def test_g711_has_its_known_values_and_noise(code, values, idle, largest):
    assert len(set(code(np.linspace(-2, 2, 200_001)))) == values
    assert list(code(np.array([0.0, 9, -9])) * 32768) == [idle, largest, -largest]
    tone = tones(1, -10, 1013)
    assert 35 < mean_dbm0(tone) - mean_dbm0(code(tone) - tone) < 42


def test_a_loud_talker_does_not_make_the_repeating_signal_seem_late():
    assert all(reading.met for reading in TESTS["3B"](Case(3, -30, 6, "mu-law")))


def test_the_table_replaces_the_one_in_a_page(monkeypatch, tmp_path):
    monkeypatch.setitem(TESTS, "2A", lambda case: [Reading("level", -70, -65)])
    page = tmp_path / "page.md"
    page.write_text("before\n```text\nstale\n```\nafter\n")
    g168.main(["--tests", "2A", "--page", str(page)])
    lines = page.read_text().splitlines()
    assert lines[:2] + lines[4:] == ["before", "```text", "```", "after"]
    assert "-70.0" in lines[3]


def test_a_faint_error_under_tones_is_no_volume_step():
    assert all(reading.met for reading in TESTS["6"](Case(8, 0, 6, "linear")))


def test_a_loud_talker_does_not_move_a_deep_filter():
    assert all(reading.value < -60 for reading in TESTS["3B"](Case(3, 0, 30, "linear")))
