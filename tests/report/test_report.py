import base64
import io
import re
from html.parser import HTMLParser

import numpy as np
import pytest
import soundfile
from recordings import RATE, call, process, save_pair

from echocancel import erle_db
from echocancel.evaluation import samples

LONG_PATH = np.append(0.2, np.random.default_rng(0).normal(0, 0.01, 600))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.text, self.tags, self.sources = "", set(), {"img": [], "audio": []}
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if source := dict(attributes).get("src"):
            assert source.startswith("data:")
            self.sources[tag].append(base64.b64decode(source.partition(",")[2]))

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def report(tmp_path, capsys):
    def report(far, mic, *flags, mic_name="mic.wav"):
        path, pair = tmp_path / "report.html", save_pair(tmp_path, far, mic)
        pair[3] = pair[3].rename(tmp_path / mic_name)
        process(capsys, *pair, "--report", path, *flags)
        return Page(path)

    return report


def test_players_hold_before_and_after_and_names_stay_text(report, tmp_path):
    far, mic = call()
    name = "<img src=x onerror=alert(1)> $é$ &amp; <script>.wav"
    page = report(far, mic, mic_name=name)
    assert page.text.count(name) == 3
    assert not page.tags & {"script", "link", "a"}
    assert len(page.sources["img"]) == 3
    (before, rate), (after, _) = map(
        soundfile.read, map(io.BytesIO, page.sources["audio"])
    )
    assert len(before) == 6 * rate
    assert before.std() == pytest.approx(mic.std(), rel=0.1)
    assert erle_db(mic=before[rate:], out=after[rate:]) > 30
    assert "cancelled well" in page.text


def test_it_says_how_much_of_the_time_the_near_end_talks(report):
    far, mic = call(10)
    assert "talks 0% of the time" in report(far, mic).text
    mic[5 * RATE :] += samples.near_speech(RATE)[: 5 * RATE]
    assert 35 < int(re.search(r"talks (\d+)%", report(far, mic).text)[1]) <= 50


def test_a_long_recording_gives_a_small_page(report, tmp_path):
    far, mic = (np.pad(side, (50 * RATE, 0)) for side in call(100))
    page = report(far, mic)
    assert "from 50 to 90 s" in page.text
    assert (tmp_path / "report.html").stat().st_size < 1.2e6


@pytest.mark.parametrize(
    ("make_mic", "diagnosis"),
    [
        (
            lambda far: np.convolve(far, samples.room_response(RATE)) / 3,
            "--mode room for",
        ),
        (
            lambda far: call(12)[1] + samples.near_speech(RATE)[: len(far)],
            "near end talks|mostly near-end talk",
        ),
        (
            lambda far: np.convolve(far, LONG_PATH),
            "longer than line mode's filter.*--mode room",
        ),
        (lambda far: samples.near_speech(RATE), "headset"),
        (lambda far: np.zeros(1), "is silent"),
    ],
)
def test_diagnosis(report, make_mic, diagnosis):
    far = call(12)[0]
    text = report(far, make_mic(far), "--linear").text
    assert re.search(diagnosis, text)
    assert "cancelled well" not in text


def test_each_slip_is_listed(report):
    far, mic = call()
    text = report(far, np.delete(mic, slice(3 * RATE, 4 * RATE))).text
    assert re.search(r"Slips.*at 3\.0 s by -1\.000 s", text)
    assert "cancelled well" in text


def test_removed_noise_is_not_passed_off_as_echo(report):
    far, mic = call()
    hiss = np.random.default_rng(0).normal(0, 0.01, len(far))
    for text in report(far, mic, "--denoise").text, report(far, hiss, "--denoise").text:
        assert "removed noise counts too" in text
        assert "cancelled well" not in text
    assert re.search("No echo was cancelled.*--max-delay-ms", text, re.DOTALL)
