"""What phones, browsers and screen recorders write."""

import socket
import sys
from fractions import Fraction
from typing import NamedTuple

import av
import numpy as np
import pytest
import soundfile
import soxr
from recordings import RATE, call, process, refusal, run

from echocancel import EchoCancelError, process_folder
from echocancel.files.formats.channels import Channels
from echocancel.files.formats.reader import AudioReader

FULL_RATE = 48000
SPEECH = soxr.resample(call(3)[0], RATE, FULL_RATE)[:-77]
INDEX_FIRST = {"movflags": "faststart"}
FRAGMENTS = {"movflags": "empty_moov+delay_moov", "frag_duration": "200000"}
LIVE = {"live": "1"}


class Sound(NamedTuple):
    samples: np.ndarray
    rate: int = FULL_RATE
    start_s: float = 0
    gap_s: float = 0  # after its first second


def record(path, codec, *sounds, video=False, **options):
    with av.open(str(path), "w", options=options) as file:
        if video:
            screen = file.add_stream("mpeg4", 1, width=16, height=16)
        tracks = [
            file.add_stream(
                codec, s.rate, layout=("mono", "stereo")[s.samples.ndim - 1]
            )
            for s in sounds
        ]
        if video:
            file.mux(screen.encode(av.VideoFrame(16, 16, "yuv420p")) + screen.encode())
        for track, (samples, rate, start_s, gap_s) in zip(tracks, sounds, strict=True):
            packed = samples.reshape(1, -1).astype("f4")
            frame = av.AudioFrame.from_ndarray(packed, "flt", track.layout.name)
            frame.rate, frame.time_base = rate, Fraction(1, rate)
            frame.pts = round(start_s * rate)
            for packet in track.encode(frame) + track.encode():
                if packet.pts * packet.time_base >= 1:
                    packet.pts = packet.dts = packet.pts + int(gap_s / packet.time_base)
                file.mux(packet)
    return path


def read(path, channels=None):
    with AudioReader(path, channels=channels) as reader:
        blocks = [reader.read(10_000)]
        while len(blocks[-1]):
            blocks.append(reader.read(10_000))
        return np.concatenate(blocks)[:, 0], reader


def lag_of(copy, source=SPEECH):
    size = 1 << 19
    cross = np.fft.rfft(copy, size) * np.fft.rfft(source, size).conj()
    return int(np.fft.irfft(cross).argmax())


@pytest.mark.parametrize(
    ("name", "codec", "options"),
    [
        ("a.m4a", "aac", {}),
        ("a.m4a", "alac", {}),
        ("a.mp4", "aac", FRAGMENTS),
        ("a.webm", "libopus", LIVE),
        ("a.mkv", "flac", {}),
        ("a.caf", "alac", {}),
    ],
)
def test_the_recording_starts_at_its_first_sample(tmp_path, name, codec, options):
    samples, reader = read(record(tmp_path / name, codec, Sound(SPEECH), **options))
    assert (lag_of(samples), len(samples)) == (0, len(SPEECH))
    assert np.std(samples - SPEECH) < 0.2 * np.std(SPEECH)
    assert not (reader.is_cut_off or reader.gaps_s)


def test_the_priming_that_a_caf_file_states(tmp_path):
    path = record(tmp_path / "a.caf", "alac", Sound(np.pad(SPEECH, (2112, 0))))
    data = bytearray(path.read_bytes())
    at = data.rindex(b"pakt") + 28
    data[at : at + 4] = (2112).to_bytes(4)
    path.write_bytes(data)
    assert lag_of(read(path)[0]) == 0


@pytest.mark.parametrize("name", ["a.mkv", "a.mp4"])
def test_a_track_that_starts_late(tmp_path, name):
    sounds = Sound(SPEECH), Sound(SPEECH, start_s=0.5)
    path = record(tmp_path / name, "aac", *sounds, video=True)
    first, second = (lag_of(read(path, Channels([n]))[0]) for n in (1, 2))
    assert (second - first) / FULL_RATE == pytest.approx(0.5, abs=0.001)


def test_a_gap_keeps_its_length(tmp_path):
    path = record(tmp_path / "a.webm", "libopus", Sound(SPEECH, gap_s=2))
    samples, reader = read(path)
    assert reader.gaps_s == pytest.approx(2, abs=0.002)
    assert len(samples) == len(SPEECH) + round(reader.gaps_s * FULL_RATE)


@pytest.mark.parametrize(
    ("name", "codec", "options"),
    [
        ("a.m4a", "aac", INDEX_FIRST),
        ("a.mp4", "aac", FRAGMENTS),
        ("a.aac", "aac", {}),
        ("a.webm", "libopus", LIVE),
        ("a.mkv", "flac", {}),
    ],
)
def test_files_that_are_cut_off_or_joined(tmp_path, name, codec, options):
    path = record(tmp_path / name, codec, Sound(SPEECH), **options)
    data, whole = path.read_bytes(), read(path)[0]
    path.write_bytes(data[: len(data) * 2 // 3])
    samples, reader = read(path)
    assert reader.is_cut_off
    assert len(samples) > len(whole) / 2
    assert np.array_equal(samples[:FULL_RATE], whole[:FULL_RATE])
    path.write_bytes(2 * data)
    samples, reader = read(path)
    assert (len(samples), reader.is_cut_off) == (2 * len(whole), False)


@pytest.mark.parametrize("name", ["a.m4a", "a.caf"])
def test_a_file_that_lost_its_index_says_so(tmp_path, name):
    path = record(tmp_path / name, "alac", Sound(SPEECH))
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(EchoCancelError, match="cut off before its index"):
        read(path)


def test_damage_is_refused(tmp_path):
    path = record(tmp_path / "a.m4a", "aac", Sound(SPEECH))
    data = bytearray(path.read_bytes())
    data[5000:15000] = b"\x55" * 10000
    path.write_bytes(data)
    with pytest.raises(EchoCancelError, match="damaged"):
        read(path)


@pytest.mark.parametrize("name", ["list.m3u8", "list.m4a", "list.aac"])
@pytest.mark.parametrize(
    "text",
    [
        "#EXTM3U\n#EXT-X-TARGETDURATION:3\n#EXTINF:3,\n{url}\n#EXT-X-ENDLIST\n",
        "#EXTM3U\n#EXT-X-TARGETDURATION:3\n#EXTINF:3,\nreal.aac\n#EXT-X-ENDLIST\n",
        "ffconcat version 1.0\nfile real.aac\n",
    ],
)
def test_a_playlist_is_not_followed(tmp_path, name, text):
    record(tmp_path / "real.aac", "aac", Sound(SPEECH[:9000]))
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        url = f"http://127.0.0.1:{server.getsockname()[1]}/real.aac"
        (tmp_path / name).write_text(text.format(url=url))
        with pytest.raises(EchoCancelError, match="playlist"):
            read(tmp_path / name)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_a_reference_to_another_file_is_not_followed(tmp_path):
    real = record(tmp_path / "real.mov", "aac", Sound(SPEECH))
    data = bytearray(real.read_bytes())
    # The track's data reference, "this file", becomes an alias of real.mov.
    alias = bytearray(150) + b"\0\2\0\x0a/real.mov\0\xff\xff\0\0"
    alias[130:134] = b"\0\1\0\1"  # the same folder
    at = data.rindex(b"dref") + 12
    data[at : at + 12] = (12 + len(alias)).to_bytes(4) + b"alis" + bytes(4) + alias
    for box in (b"moov", b"trak", b"mdia", b"minf", b"dinf", b"dref"):
        at = data.index(box, data.rindex(b"moov")) - 4
        data[at : at + 4] = (int.from_bytes(data[at : at + 4]) + len(alias)).to_bytes(4)
    (path := tmp_path / "reference.mov").write_bytes(data)
    with av.open(str(path), options={"enable_drefs": "1"}) as willing:
        assert any(packet.size for packet in willing.demux())
    with pytest.raises(EchoCancelError, match="holds no audio"):
        read(path)


def test_without_pyav_the_error_gives_the_command(tmp_path, monkeypatch):
    path = record(tmp_path / "a.m4a", "aac", Sound(SPEECH[:9000]))
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(EchoCancelError, match="pip install av"):
        read(path)
    soundfile.write(tmp_path / "a.caf", SPEECH, FULL_RATE, "ALAC_16")
    assert len(read(tmp_path / "a.caf")[0]) == len(SPEECH)


def sides():
    far, mic = call(4, delay_ms=50)
    far = soxr.resample(far, RATE, 16000)
    return Sound(np.column_stack([far, far]), 16000), Sound(mic, RATE)


@pytest.mark.parametrize("order", [1, -1])
def test_a_screen_recording_needs_only_mic(tmp_path, capsys, order):
    path = record(tmp_path / "screen.mkv", "flac", *sides()[::order], video=True)
    results = process(capsys, "--mic", path, "-o", tmp_path / "out.wav")
    assert (results["rate"], results["channels"], results["seconds"]) == (RATE, 1, 4)
    assert results["median_erle_db"] > 25
    assert not results["warnings"]


def test_more_tracks_are_listed_to_choose_from(tmp_path, capsys):
    path = record(tmp_path / "screen.mkv", "flac", Sound(SPEECH), *sides())
    arguments = ["--mic", path, "-o", tmp_path / "out.wav"]
    assert run("process", *arguments) == 1
    assert "track 2 (flac, 16000 Hz): channels 2,3" in capsys.readouterr().err
    flags = ["--far-channel", "2,3", "--mic-channel", 4]
    assert process(capsys, *arguments, *flags)["median_erle_db"] > 25
    flags[1] = "1,2"
    assert "sample rates" in refusal(capsys, "process", *arguments, *flags)


def test_a_batch_writes_flac_for_what_it_cannot_write(tmp_path, capsys):
    (tmp_path / "in").mkdir()
    far = record(tmp_path / "in/a_far.mkv", "flac", sides()[0])
    mic = record(tmp_path / "in/a_mic.m4a", "alac", sides()[1])
    (row,) = process_folder(tmp_path / "in", tmp_path / "out")
    assert (row.status, row.out) == ("done", "a_out.flac")
    assert soundfile.info(tmp_path / "out/a_out.flac").frames == 4 * RATE
    arguments = ["--far", far, "--mic", mic, "-o", tmp_path / "out.m4a"]
    assert refusal(capsys, "process", *arguments).endswith(".mp3 or .aiff")
