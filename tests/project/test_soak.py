"""The soak script passes a sound canceller, and notices each kind of failure."""

from itertools import count

import numpy as np
import pytest
import soak
from endurance import call as soak_call

from echocancel import EchoCanceller


@pytest.fixture(autouse=True)
def short_ordeals(monkeypatch):
    monkeypatch.setattr(soak_call, "_LONGEST_S", 3)


def test_line_mode_survives_every_ordeal(capsys):
    assert soak.main(["--mode", "line", "--hours", "0.04"]) == 0
    printed = capsys.readouterr().out
    assert all(ordeal in printed for ordeal in soak_call.ORDEALS)


@pytest.mark.parametrize(
    ("fault", "message"),
    [(np.nan, "not finite"), (2, "6.0 dB over the mic"), (1, "only 0.0 dB down")],
)
def test_a_broken_canceller_fails(monkeypatch, capsys, fault, message):
    monkeypatch.setattr(EchoCanceller, "process", lambda _, far, mic: fault * mic)
    assert soak.main(["--mode", "line", "--hours", "0.001"]) == 1
    assert message in capsys.readouterr().out


def test_growing_memory_fails(monkeypatch):
    monkeypatch.setattr(EchoCanceller, "process", lambda _, far, mic: mic)
    monkeypatch.setattr(soak, "memory_mb", count(100, 5).__next__)
    assert "memory grew" in soak.soak("line", 0.06, 0)[-1]
