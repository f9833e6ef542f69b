import _thread
import csv
import os
import signal
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from threading import Timer

import numpy as np
import pytest
import soundfile
from recordings import RATE, call, refusal, run, save

from echocancel import EchoCancelError, cancel, process_folder
from echocancel.cli.workers import WorkerPool

GOOD = {
    "a": ("a/far.wav", "a/mic.wav", "a/out.wav"),
    "b": ("b_lpb.wav", "b_mic.flac", "b_out.flac"),
    "deep/Café 1": (
        "deep/café 1_Far.WAV",
        "deep/Café 1_MIC.WAV",
        "deep/Café 1_out.WAV",
    ),
}


@pytest.fixture
def calls(tmp_path):
    for far, mic, _ in GOOD.values():
        save(tmp_path / "calls" / far, call(3)[0])
        save(tmp_path / "calls" / mic, call(3)[1])
    for clutter in ("notes_mic.txt", "._b_mic.wav", ".trash/mic.wav", "dynamic.wav"):
        save(tmp_path / "calls" / clutter, np.zeros(9), format="WAV")
    return tmp_path / "calls"


def statuses(results):
    return [result.status for result in results]


def summary(folder):
    with (folder / "summary.csv").open(encoding="utf-8-sig", newline="") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def assert_outputs(calls, out):
    for far, mic, cleaned in GOOD.values():
        paths = calls / far, calls / mic, out / cleaned
        far, mic, cleaned = (soundfile.read(path, dtype="int16")[0] for path in paths)
        assert np.array_equal(cleaned, cancel(far=far, mic=mic, rate=RATE))


def test_bad_pairs_are_reported_and_the_rest_go_on(calls, tmp_path, capsys):
    for name in (
        "bad_far.wav",
        "lone_mic.wav",
        "two_far.wav",
        "two_lpb.wav",
        "two_mic.wav",
    ):
        save(calls / name, call(3)[0])
    (calls / "bad_mic.wav").write_text("not audio")
    assert run("batch", calls, "-o", tmp_path / "out", "--jobs", 2) == 1
    out, err = capsys.readouterr()
    assert out.startswith("3 done, 0 skipped, 3 failed")
    assert_outputs(calls, tmp_path / "out")
    rows = summary(tmp_path / "out")
    for name, cause in {
        "bad": "no known",
        "lone": "no far",
        "two": "which two",
    }.items():
        assert cause in rows.pop(name)["message"]
        assert f"error: {name}: " in err
    assert list(rows) == list(GOOD)
    assert all(float(row["median_erle_db"]) > 30 for row in rows.values())


def test_files_in_no_pair_are_named(calls, tmp_path, capsys):
    (calls / "a/mic.mp4").write_text("what mic.wav was made of")
    assert run("batch", calls, "-o", tmp_path / "out", "--jobs", 1) == 0
    out, err = capsys.readouterr()
    assert out.startswith("3 done, 0 skipped, 0 failed")
    assert "left alone: dynamic.wav, a/mic.mp4. " in err
    assert "NAME_mic.wav" in err
    save(tmp_path / "other/call1.wav", np.zeros(9))
    assert "call1.wav" in refusal(capsys, "batch", tmp_path / "other", "-o", calls)


def test_a_rerun_does_only_what_changed(calls):
    out = calls / "cleaned"
    first = process_folder(calls, out)
    written_ns = (out / "a/out.wav").stat().st_mtime_ns
    again = process_folder(str(calls), str(out), mode="auto")
    assert statuses(again) == ["skipped"] * 3
    assert [row.erle_db for row in again] == [row.erle_db for row in first]
    (out / "b_out.flac").unlink()
    os.utime(calls / GOOD["deep/Café 1"][0], (1, 1))
    assert statuses(process_folder(calls, out)) == ["skipped", "done", "done"]
    assert (out / "a/out.wav").stat().st_mtime_ns == written_ns
    assert statuses(process_folder(calls, out, suppress=False)) == ["done"] * 3


def test_an_interrupted_run_keeps_what_it_finished(calls, tmp_path):
    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        process_folder(calls, tmp_path / "out", on_result=interrupt)
    with (tmp_path / "out/summary.csv").open("a") as file:
        file.write("b,done,1")  # as if killed in the middle of a row
    results = process_folder(calls, tmp_path / "out")
    assert sorted(statuses(results)) == ["done", "done", "skipped"]


def test_names_cannot_act_as_formulas(tmp_path):
    names = ["=1+1", "+a", "-a", "@a", " =a", "a;=b", 'a,"=b']
    for name in names:
        save(tmp_path / "in" / f"{name}_far.wav", np.zeros(99))
        save(tmp_path / "in" / f"{name}_mic.wav", np.zeros(99))
    process_folder(tmp_path / "in", tmp_path / "out")
    results = process_folder(tmp_path / "in", tmp_path / "out")
    assert {(row.name, row.status) for row in results} == {
        (n, "skipped") for n in names
    }
    rows = summary(tmp_path / "out")
    assert "'=1+1" in rows
    cells = [
        part for row in rows.values() for v in row.values() for part in v.split(";")
    ]
    assert not [cell for cell in cells if cell.strip().startswith(tuple("=+-@"))]


def test_a_broken_executor_fails_its_pairs(calls, tmp_path):
    class Broken(ThreadPoolExecutor):
        def submit(self, *_):
            raise BrokenExecutor

    results = process_folder(calls, tmp_path / "out", executor=Broken())
    assert statuses(results) == ["failed"] * 3
    assert "run the batch again" in results[0].message


def test_a_crashed_worker_costs_one_task():
    with WorkerPool(1) as pool:
        crash, after = pool.submit(os._exit, 1), pool.submit(abs, -2)
        assert isinstance(crash.exception(), BrokenExecutor)
        assert after.result() == 2


def test_ctrl_c_ends_the_wait_without_waking_it(calls, tmp_path):
    """As on Windows, where it only sets a flag; so does `interrupt_main`."""

    class Stuck(ThreadPoolExecutor):
        def submit(self, *_):
            futures.append(Future())
            if len(futures) == len(GOOD):
                Timer(0.1, _thread.interrupt_main).start()
                rescue.start()
            return futures[-1]

    futures, rescue = [], Timer(20, lambda: futures[0].set_result({}))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        process_folder(calls, tmp_path / "out", executor=Stuck())
    signal.signal(signal.SIGINT, previous)
    rescue.cancel()
    assert all(future.cancelled() for future in futures)


def test_a_slip_is_followed_and_listed(calls, tmp_path):
    far, mic = call()
    save(calls / "a/far.wav", far)
    save(calls / "a/mic.wav", np.delete(mic, slice(3 * RATE, 4 * RATE)))
    for _ in range(2):
        row = process_folder(calls, tmp_path / "out")[0]
        assert row.slips == summary(tmp_path / "out")["a"]["slips"]
        assert row.slips == "at 3.0 s by -1.000 s"
        assert row.erle_db > 25


def test_mistakes_are_refused_before_any_work(calls, tmp_path, capsys):
    out = tmp_path / "out"
    assert "not a folder" in refusal(capsys, "batch", tmp_path / "none", "-o", out)
    assert "folder of its own" in refusal(capsys, "batch", calls, "-o", calls)
    (tmp_path / "empty").mkdir()
    assert "NAME_mic.wav" in refusal(capsys, "batch", tmp_path / "empty", "-o", out)
    for options in ({"taps": 1}, {"tap": 64}, {"raw_rate": 1, "raw_encoding": "alaw"}):
        with pytest.raises(EchoCancelError, match=r"must be|not an option"):
            process_folder(calls, out, **options)
    assert not out.exists()
    out.mkdir()
    (out / "summary.csv").write_text("my,own\n")
    assert "not from a batch" in refusal(capsys, "batch", calls, "-o", out)
    assert (out / "summary.csv").read_text() == "my,own\n"


def test_on_a_dask_cluster(calls, tmp_path):
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    loopback = "127.0.0.1:0"
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=loopback,
            local_directory=tmp_path / "dask",
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        executor = client.get_executor()
        results = process_folder(calls, tmp_path / "out", executor=executor)
        assert statuses(results) == ["done"] * 3
        (tmp_path / "out/a/out.wav").unlink()
        results = process_folder(calls, tmp_path / "out", executor=executor)
    assert statuses(results) == ["done", "skipped", "skipped"]
    assert_outputs(calls, tmp_path / "out")
