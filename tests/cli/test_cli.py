import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from recordings import call, refusal, run, save_pair

from echocancel.cli import progress

COMMAND = [sys.executable, "-m", "echocancel"]


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return {line.rpartition("|")[2].strip() for line in lines.splitlines()}


def test_help_imports_nothing_heavy():
    modules = imported_by("--help")
    assert "argparse" in modules
    assert not modules & {"numba", "numpy", "rich", "soundfile", "sounddevice"}


def test_process_imports_only_what_it_needs(tmp_path):
    modules = imported_by("process", *save_pair(tmp_path, *call(1)))
    assert "numba" in modules
    assert not modules & {"matplotlib", "rich", "sounddevice", "distributed"}


@pytest.mark.parametrize(
    "command", ["demo", "process", "batch", "devices", "live", "warm-up"]
)
def test_each_command_has_help(capsys, command):
    with pytest.raises(SystemExit, match="0"):
        run(command, "--help")
    assert f"usage: echocancel {command}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flag", "value", "limit"),
    [("--taps", "4096", "32 to 2048"), ("--strength", "nan", "0 to 1")],
)
def test_a_wrong_number_names_its_flag_and_range(capsys, flag, value, limit):
    with pytest.raises(SystemExit, match="2"):
        run("process", "--mic", "a.wav", "-o", "b.wav", flag, value)
    message = capsys.readouterr().err.splitlines()[-1]
    assert flag in message
    assert limit in message


def test_a_name_cannot_drive_the_terminal(capsys):
    message = refusal(capsys, "process", "--mic", "\x1b[2Ja.wav", "-o", "b.wav")
    assert message.startswith(r"echocancel: error: cannot read \x1b[2Ja.wav: ")


def test_progress_is_plain_lines_off_a_terminal(monkeypatch, capsys):
    seconds = iter(range(13))
    monkeypatch.setattr(progress, "monotonic", lambda: next(seconds))
    with progress.Progress("work") as shown:
        for done in range(13):
            shown.update(done, 20)
    assert capsys.readouterr().err.split("echocancel: work: ")[1:] == [
        "10%\n",
        "35%\n",
        "60%\n",
    ]


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("command", "stop"), [("process", signal.SIGTERM), ("batch", signal.SIGINT)]
)
def test_a_signal_leaves_no_unfinished_file(tmp_path, command, stop):
    # Long enough to be caught at work.
    files = save_pair(tmp_path / "in", *np.tile(call(), 30))[:4]
    out = tmp_path / "out"
    arguments = {
        "process": [*files, "-o", out / "a.wav"],
        "batch": [tmp_path / "in", "-o", out],
    }
    with subprocess.Popen(
        [*COMMAND, command, *arguments[command]],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        while child.poll() is None and not has_long_draft(out):
            time.sleep(0.02)
        os.killpg(child.pid, stop)
        errors = child.communicate(timeout=60)[1]
    assert errors.endswith("echocancel: interrupted\n")
    assert "Traceback" not in errors
    assert child.returncode == 128 + stop
    assert {path.name for path in out.iterdir()} <= {"summary.csv"}


def has_long_draft(folder):
    try:
        return any(path.stat().st_size > 4000 for path in folder.glob(".*"))
    except FileNotFoundError:
        return False
