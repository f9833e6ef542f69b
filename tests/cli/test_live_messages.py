"""What the live meter and its summary say, with no sound card."""

from dataclasses import fields

import pytest

from echocancel import Stats
from echocancel.cli import _build_parser, live, meter
from echocancel.live.status import LiveStatus


@pytest.fixture
def said(capsys):
    def said(stats, *flags, mode="room", **figures):
        args = _build_parser().parse_args(["live", *flags])
        known = {"mode": mode, "stats": stats, "erle_counts_noise": args.denoise}
        status = LiveStatus(
            **{field.name: 0 for field in fields(LiveStatus)} | known | figures
        )
        live.summarise(status, args, args.block_ms)
        return meter._plain_line(status), "".join(capsys.readouterr())

    return said


def test_the_meter_shows_whether_the_near_end_talks(said):
    assert "speech  87%" in said(Stats("found", speech_probability=0.87))[0]


def test_they_say_when_removed_noise_counts(said):
    assert all("removed noise" in text for text in said(Stats("found"), "--denoise"))
    assert not any("noise" in text for text in said(Stats("found")))


@pytest.mark.parametrize(
    ("mode", "flag"), [("line", "--mode room"), ("room", "--tail-ms")]
)
def test_a_long_echo_names_the_modes_remedy(said, mode, flag):
    assert all(flag in text for text in said(Stats("found", long_echo=True), mode=mode))


def test_no_echo_names_max_delay_ms_while_that_can_help(said):
    assert "--max-delay-ms" in said(Stats("none"))[1]
    assert "--max-delay-ms" not in said(Stats("none"), "--max-delay-ms", "5000")[1]


def test_the_meter_does_not_look_healthy_while_the_talker_is_lost(said):
    assert "the talker is lost" in said(Stats("found"), warnings=("a fault",))[0]
    assert "lost" not in said(Stats("found"))[0]


def test_the_summary_counts_the_devices_latency(said):
    summary = said(Stats("found"), latency_ms=19, buffer_ms=70, device_ms=45)[1]
    assert "89.0 ms added, and 45 ms by devices" in summary
