import contextlib
import io
import re

import pytest
import soundfile
from matplotlib.image import imread

from echocancel import erle_db
from echocancel.cli import main
from echocancel.evaluation.demo import DOUBLE_TALK_S, PARTS


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The default folder, and what the command printed."""
    home = tmp_path_factory.mktemp("demo")
    with contextlib.chdir(home), contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(["demo"]) == 0
    return home / "echocancel-demo", printed.getvalue()


@pytest.mark.parametrize("scene", ["line", "room"])
def test_the_echo_goes_and_the_near_end_stays(demo, scene):
    (far, rate), (before, _), (after, _) = (
        soundfile.read(demo[0] / f"{scene}-{role}.wav")
        for role in ("far", "before", "after")
    )
    assert len(far) == len(before) == len(after)
    alone, both = (
        slice(start * rate, stop * rate)
        for start, stop in (PARTS["far end alone"], DOUBLE_TALK_S)
    )
    assert erle_db(mic=before[alone], out=after[alone]) > 35
    assert 0 < erle_db(mic=before[both], out=after[both]) < 4


def test_the_table_shows_plain_rls_failing_where_echocancel_holds(demo):
    for part in ("knocks", "double talk"):
        ours, rls = re.search(rf"line: {part} +(\S+) +(\S+)", demo[1]).groups()
        assert float(ours) > 50
        assert float(rls) < 10
        assert float(re.search(rf"room: {part} +(\S+)", demo[1])[1]) > 30


def test_the_room_is_cancelled_as_soon_as_the_mute_ends(demo):
    assert float(re.search(r"room: just after a mute +(\S+)", demo[1])[1]) > 20


def test_the_figure_is_drawn(demo):
    assert imread(demo[0] / "demo.png")[..., :3].std() > 0.1


def test_a_file_in_place_of_the_folder_is_refused_and_kept(tmp_path, capsys):
    (file := tmp_path / "notes").write_text("mine")
    assert main(["demo", "--out", str(file)]) == 1
    assert "--out must be a folder" in capsys.readouterr().err
    assert file.read_text() == "mine"
