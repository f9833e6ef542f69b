import csv
import io
import os
import re
from pathlib import Path

import pytest
from recordings import call, run, save

from echocancel import process_folder

# Written by release 0.1.0, for the files of `folder`.
FIRST_RELEASE = Path(__file__).with_name("summary_0.1.0.csv").read_bytes()


@pytest.fixture
def folder(tmp_path):
    far, mic = call(3)
    for name, heard in {"a": mic, "=café": 0 * mic}.items():
        for side, audio in {"far": far, "mic": heard}.items():
            os.utime(save(tmp_path / "in" / f"{name}_{side}.wav", audio), (1e9, 1e9))
        save(tmp_path / "out" / f"{name}_out.wav", heard)
    save(tmp_path / "in/lone_mic.wav", mic)
    return tmp_path


def rerun(folder, **options):
    return [
        row.status for row in process_folder(folder / "in", folder / "out", **options)
    ]


def table(content):
    return list(csv.DictReader(io.StringIO(content.decode("utf-8-sig"), newline="")))


def saved_again(delimiter, encoding, decimal=".", before="", **layout):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, **layout).writerows(
        [re.sub(r"^(\d+)\.", rf"\1{decimal}", cell) for cell in row]
        for row in csv.reader(FIRST_RELEASE.decode("utf-8-sig").splitlines())
    )
    return (before + text.getvalue()).encode(encoding)


@pytest.mark.parametrize(
    "content",
    [
        FIRST_RELEASE,
        saved_again(";", "cp1252", ","),
        saved_again(";", "utf-8-sig", before="sep=;\r\n"),
        saved_again("\t", "utf-16", ","),
        saved_again("\t", "utf-16-be", lineterminator="\r"),
        saved_again(",", "utf-8", ",", quoting=csv.QUOTE_ALL),
    ],
    ids=["untouched", "semicolons", "sep", "utf-16", "no mark", "quoted"],
)
def test_a_summary_resumes_with_all_its_content(folder, content):
    (folder / "out/summary.csv").write_bytes(content)
    assert rerun(folder) == ["skipped", "skipped", "failed"]
    assert table((folder / "out/summary.csv").read_bytes()) == [
        row | {"status": row["status"].replace("done", "skipped"), "slips": ""}
        for row in table(FIRST_RELEASE)
    ]


def lock(monkeypatch, can_read=True):
    """As Windows treats a summary that another program has open."""
    open_path, replace = Path.open, Path.replace

    def check(path):
        if Path(path).name == "summary.csv":
            raise PermissionError(13, "Permission denied", str(path))

    def locked_open(path, mode="r", *args, **kwargs):
        if not (can_read and mode.startswith("r")):
            check(path)
        return open_path(path, mode, *args, **kwargs)

    monkeypatch.setattr(Path, "open", locked_open)
    monkeypatch.setattr(
        Path, "replace", lambda old, new: check(new) or replace(old, new)
    )


@pytest.mark.parametrize("when", ["before", "unreadable", "halfway"])
def test_a_locked_summary_costs_no_results(folder, monkeypatch, when):
    (folder / "out/summary.csv").write_bytes(FIRST_RELEASE)
    with monkeypatch.context() as patch:
        if when != "halfway":
            lock(patch, can_read=when == "before")
        statuses = rerun(folder, strength=0.9, on_result=lambda *_: lock(patch))
    assert statuses == ["done", "done", "failed"]
    assert len(table((folder / "out/summary-new.csv").read_bytes())) == 3
    assert rerun(folder, strength=0.9) == ["skipped", "skipped", "failed"]
    assert [path.name for path in folder.glob("out/*.csv")] == ["summary.csv"]


def test_a_locked_summary_is_not_trusted_over_its_spare(folder, monkeypatch, capsys):
    (folder / "out/summary.csv").write_bytes(FIRST_RELEASE)
    lock(monkeypatch)
    run("batch", folder / "in", "-o", folder / "out")
    out, err = capsys.readouterr()
    assert "summary.csv is locked" in err
    assert out.endswith("summary-new.csv\n")
    rerun(folder, suppress=False)
    assert rerun(folder) == ["done", "done", "failed"]
