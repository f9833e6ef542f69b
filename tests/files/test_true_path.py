import numpy as np
import pytest
import soxr
from recordings import RATE, echo_path, save

from echocancel import EchoCancelError, nmsd_db
from echocancel.files.true_path import read_true_path


@pytest.mark.parametrize(
    "content",
    [
        b"0\n0.5\n-2.5e-1\n",
        b"\xef\xbb\xbftap\r\n0,\r\n\r\n 0.5 \r\n-0.25\r\n",
        b'# a hybrid\n"0"; "0.5"; "-0.25"',
        b"0,0.5,-0.25,,\n,,,,\n",
        "0\n0.5\n-0.25".encode("utf-16-le"),
        b"[0, 0.5, -0.25]",
        "0\t.5\t−0.25".encode("utf-16"),
    ],
)
def test_text(tmp_path, content):
    (tmp_path / "path.TXT").write_bytes(content)
    assert list(read_true_path(tmp_path / "path.TXT", RATE)) == [0, 0.5, -0.25]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("0,5\n0,25\n", "line 1 has 2 values"),
        ("0,5; 0,25", "line 1 has decimal commas"),
        ("0.5\n0.2x\n", "line 2 has '0.2x'"),
        ("0.1,0.4,,-0.2\n", "line 1 has an empty cell in column 3"),
        ("taps\n;0.4;0.2", "line 2 has an empty cell in column 1"),
        ("0.1\t\t0.2", "line 1 has an empty cell in column 2"),
        ("0.1,\n,\n0.2,\n", "line 2 has an empty cell"),
        ("nan\n0.5\n", "must be finite"),
        ("0\n0\n", "not all zero"),
        ("tap\n", "no numbers"),
        ("tap\nn/a\n0.5\n", "line 2 has 'n/a'"),
        ("0.5\n#DIV/0!\n0.5\n", "line 2 has '#DIV/0!'"),
        ('0.5\n""\n0.5\n', "line 2 has '.empty.'"),
    ],
)
def test_ambiguous_text_is_refused(tmp_path, content, cause):
    (tmp_path / "path.csv").write_text(content)
    with pytest.raises(EchoCancelError, match=cause):
        read_true_path(tmp_path / "path.csv", RATE)


@pytest.mark.parametrize("array", [np.ones((2, 2)), np.array([None]), np.array([1j])])
def test_other_arrays_are_refused(tmp_path, array):
    np.save(tmp_path / "path.npy", array)
    with pytest.raises(EchoCancelError, match="numbers"):
        read_true_path(tmp_path / "path.npy", RATE)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b"(3,)", b"(3, "),
        (b"'<f8'", b"'<,8'"),
        (b"(3,)", b"(9,)"),
        (b"'shape'", b"1234567"),
    ],
)
def test_a_damaged_array_is_refused(tmp_path, old, new):
    np.save(path := tmp_path / "path.npy", np.ones(3))
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(EchoCancelError, match="header is damaged"):
        read_true_path(path, RATE)


def test_audio_at_another_rate_keeps_its_gain(tmp_path):
    wide = soxr.resample(echo_path(), RATE, 6 * RATE) / 6
    taps = read_true_path(save(tmp_path / "path.wav", wide, 6 * RATE, "FLOAT"), RATE)
    assert nmsd_db(estimate=taps, true_path=echo_path()) < -30
