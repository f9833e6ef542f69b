import os
import struct

import numpy as np
import pytest
import soundfile
import soxr
from recordings import RATE, call, save

from echocancel import EchoCancelError
from echocancel.files.formats.headerless import ENCODINGS, RawFormat
from echocancel.files.formats.reader import AudioReader, Track

ID3 = b"ID3\3\0\0\0\0\1\0"  # a tag's head; 128 bytes follow


@pytest.fixture
def speech():
    return call(2)[0]


def read(path, raw=None):
    with AudioReader(path, raw) as reader:
        blocks = list(iter(lambda: reader.read(777).tolist(), []))
    return np.concatenate(blocks).squeeze()


def make_wav(path, data, *, tag=1, width=2, bits=16, channels=1, rate=RATE, valid=None):
    frame = width * channels
    fmt = struct.pack(
        "<HHIIHH", 0xFFFE if valid else tag, channels, rate, rate * frame, frame, bits
    )
    if valid:
        guid_tail = bytes.fromhex("00001000800000aa00389b71")
        fmt += struct.pack("<HHII", 22, valid, 0, tag) + guid_tail
    body = b"WAVEfmt " + struct.pack("<I", len(fmt)) + fmt
    body += b"data" + struct.pack("<I", len(data)) + data
    path.write_bytes(b"RIFF" + struct.pack("<I", len(body)) + body)
    return path


def without_length_tag(mp3):
    return mp3[mp3.index(mp3[:2], mp3.index(b"LAME") + 36) :]


def set_sizes(path, riff_bytes, data_bytes):
    content = bytearray(path.read_bytes())
    struct.pack_into("<I", content, 4, riff_bytes)
    struct.pack_into("<I", content, content.index(b"data") + 4, data_bytes)
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("container", "subtype", "endian"),
    [
        *[
            ("WAV", subtype, "FILE")
            for subtype in ("PCM_U8", "PCM_24", "FLOAT", "ULAW", "GSM610", "IMA_ADPCM")
        ],
        ("WAV", "PCM_16", "BIG"),
        ("WAVEX", "ALAW", "FILE"),
        ("RF64", "PCM_32", "FILE"),
        ("FLAC", "PCM_16", "FILE"),
        ("AIFF", "PCM_16", "FILE"),
        ("OGG", "VORBIS", "FILE"),
        ("MP3", "MPEG_LAYER_III", "FILE"),
    ],
)
def test_blocks_equal_one_whole_read(tmp_path, speech, container, subtype, endian):
    path = save(
        tmp_path / "a", speech, subtype=subtype, format=container, endian=endian
    )
    assert read(path) == pytest.approx(soundfile.read(path)[0], abs=1e-6)


@pytest.mark.parametrize("name", ["Ünï códe.WAV", "-", "header.raw", "really.mp3"])
def test_content_counts_and_not_the_name(tmp_path, speech, name, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(tmp_path / name, speech, subtype="DOUBLE", format="WAV")
    assert np.array_equal(read(name, RawFormat(16000, "alaw")), speech)


@pytest.mark.parametrize("header", [{"bits": 24}, {"bits": 32, "valid": 24}])
@pytest.mark.parametrize("padding", ["low", "high zeros", "high sign"])
def test_24_bits_in_4_bytes(tmp_path, header, padding):
    values = np.array([0] * 300_000 + [-97, 12345, 2**23 - 1, -(2**23)], "<i4")
    stored = {"low": values << 8, "high zeros": values & 0xFFFFFF, "high sign": values}
    path = make_wav(tmp_path / "a.wav", stored[padding].tobytes(), width=4, **header)
    with AudioReader(path) as reader:
        assert np.array_equal(reader.read(10**6)[:, 0] * 2**23, values)
        assert reader.subtype == "PCM_24"


@pytest.mark.parametrize(("width", "bits"), [(5, 36), (8, 64)])
def test_integers_over_32_bits(tmp_path, width, bits):
    quarters = [-4, -1, 0, 3]
    data = b"".join(
        (value << (8 * width - 3)).to_bytes(width, "little", signed=True)
        for value in quarters
    )
    path = make_wav(tmp_path / "a.wav", data, width=width, bits=bits)
    assert list(4 * read(path)) == quarters


@pytest.mark.parametrize("subtype", ["PCM_16", "FLOAT", "ULAW", "IMA_ADPCM"])
@pytest.mark.parametrize(
    "sizes", [(0, 0), (36, 0), (1036, 1024), (0x7FFFF024, 0x7FFFF000), (2**32 - 1,) * 2]
)
def test_sizes_never_filled_in(tmp_path, speech, subtype, sizes):
    path = save(tmp_path / "a.wav", speech, subtype=subtype)
    expected = read(path)
    set_sizes(path, *sizes)
    assert np.array_equal(read(path), expected)


@pytest.mark.parametrize(
    "tail", [b"LIST\4\0\0\0INFO", b"ID3\3" + bytes(60), b"TAG" * 9]
)
def test_what_follows_the_audio_is_not_audio(tmp_path, speech, tail):
    path = save(tmp_path / "a.wav", speech)
    path.write_bytes(path.read_bytes() + tail)
    assert len(read(path)) == len(speech)


def test_cut_off_wav_gives_what_is_there(tmp_path, speech):
    path = save(tmp_path / "a.wav", speech)
    expected = read(path)
    path.write_bytes(path.read_bytes()[:-2001])
    assert np.array_equal(read(path), expected[:-1001])
    with AudioReader(path) as reader:
        assert reader.is_cut_off


def test_streamed_flac_has_its_length_counted(tmp_path, speech):
    path = save(tmp_path / "a.flac", speech)
    expected, content = read(path), bytearray(path.read_bytes())
    content[22:26] = bytes(4)
    path.write_bytes(content)
    assert np.array_equal(read(path), expected)
    with AudioReader(path) as reader:
        assert reader.frames == len(speech)


@pytest.mark.parametrize(
    ("rate", "channels"), [(8000, 1), (22050, 2), (44100, 1), (48000, 2)]
)
def test_streamed_mp3_is_read_to_its_end(tmp_path, rate, channels):
    # Noise, then silence: the bit rate starts high, and falls.
    audio = np.zeros((5 * rate, channels))
    audio[:rate] = np.random.default_rng(0).normal(0, 0.2, (rate, channels))
    content = save(path := tmp_path / "a.mp3", audio, rate).read_bytes()
    path.write_bytes(ID3 + bytes(128) + without_length_tag(content))
    assert len(audio) <= len(read(path)) < len(audio) + 3 * 1152


@pytest.mark.parametrize("name", ["a.mp3", "a.ogg", "a.aiff", "a.au", "a.w64"])
def test_a_cut_off_file_is_noticed(tmp_path, name):
    path = save(tmp_path / name, call()[0])
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with AudioReader(path) as reader:
        reader.read(10**6)
        assert reader.is_cut_off


@pytest.mark.parametrize(
    ("container", "subtype", "between"),
    [
        ("OGG", "VORBIS", b""),
        ("OGG", "OPUS", b""),
        ("MP3", "MPEG_LAYER_III", b""),
        # A picture in a tag can hold what looks like audio.
        ("MP3", "MPEG_LAYER_III", b"TAG" + bytes(125) + ID3 + b"\xff\xfb\x90d" * 32),
        ("FLAC", "PCM_16", b""),
        ("WAV", "PCM_24", b""),
        ("WAV", "PCM_16", ID3 + bytes(128)),
        ("AIFF", "PCM_16", b""),
        ("AU", "ULAW", b""),
    ],
    ids=lambda value: len(value) if isinstance(value, bytes) else value,
)
def test_joined_files_are_read_whole(tmp_path, speech, container, subtype, between):
    paths = [
        save(tmp_path / str(len(part)), part, subtype=subtype, format=container)
        for part in np.split(speech, [4001, 9000])
    ]
    (joined := tmp_path / "all").write_bytes(
        between.join(p.read_bytes() for p in paths)
    )
    assert np.array_equal(read(joined), np.concatenate([read(path) for path in paths]))
    with AudioReader(joined) as reader:
        assert (reader.frames, reader.is_cut_off) == (len(speech), False)


def test_joined_files_must_be_alike(tmp_path, speech):
    one, other = (save(tmp_path / f"{r}.ogg", speech, r) for r in (8000, 16000))
    one.write_bytes(one.read_bytes() + other.read_bytes())
    with pytest.raises(EchoCancelError, match=r"joins .* 8000 Hz .* 16000 Hz"):
        read(one)


def test_variable_rate_mp3_inside_wav(tmp_path):
    audio = np.pad(np.random.default_rng(0).normal(0, 0.2, RATE), (0, 4 * RATE))
    content = without_length_tag(save(tmp_path / "a.mp3", audio).read_bytes())
    path = make_wav(tmp_path / "a.wav", content, tag=0x55)
    assert len(audio) <= len(read(path)) < len(audio) + 3 * 1152


def test_audio_past_a_stale_length_is_read_or_refused(tmp_path):
    audio = call()[0]
    wav, flac, au = (
        save(tmp_path / f"a.{end}", audio) for end in ("wav", "flac", "au")
    )
    set_sizes(wav, wav.stat().st_size - 8, 1000)
    for path, at in ((flac, 22), (au, 8)):
        content = bytearray(path.read_bytes())
        struct.pack_into(">I", content, at, RATE)
        path.write_bytes(content)
    assert len(read(wav)) == len(read(flac)) == len(audio)
    with pytest.raises(EchoCancelError, match=r"after 0\.5 s, but the file goes on"):
        read(au)


def test_a_hole_in_an_ogg_file_is_refused(tmp_path):
    content = save(path := tmp_path / "a.ogg", call(12)[0]).read_bytes()
    middle = len(content) // 2
    path.write_bytes(content[:middle] + content[middle + 100 :])
    with pytest.raises(EchoCancelError, match=r"of its 12\.0 s cannot be decoded"):
        read(path)


def test_big_endian_24_bits_as_sox_writes_them(tmp_path, speech):
    path = save(tmp_path / "a.wav", speech, subtype="PCM_24", endian="BIG")
    expected, data = read(path), path.read_bytes().partition(b"data")[2]
    fmt = struct.pack(">HHIIHHHHIH", 0xFFFE, 1, RATE, 3 * RATE, 3, 24, 22, 24, 4, 1)
    fmt += bytes.fromhex("000000001000800000aa00389b71")
    body = b"WAVEfmt " + struct.pack(">I", len(fmt)) + fmt + b"data" + data
    path.write_bytes(b"RIFX" + struct.pack(">I", len(body)) + body)
    assert np.array_equal(read(path), expected)


def test_cut_off_flac_is_refused(tmp_path, speech):
    path = save(tmp_path / "a.flac", speech)
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(EchoCancelError, match="damaged or cut off after"):
        read(path)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_headerless(tmp_path, speech, encoding):
    subtype, endian = ENCODINGS[encoding]
    stereo = np.column_stack([speech, -speech])
    path = save(
        tmp_path / "a.pcm", stereo, subtype=subtype, endian=endian, format="RAW"
    )
    assert read(path, RawFormat(RATE, encoding, 2)) == pytest.approx(stereo, abs=0.02)


def test_bare_samples_are_not_taken_for_mp3(tmp_path):
    path = tmp_path / "a.bin"
    path.write_bytes(b"\xff\xfb\x90\x64" * 1000)
    assert len(read(path, RawFormat(RATE, "mulaw"))) == 4000


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.wav", b"", "it is empty"),
        ("a.wav", b"RIFF\0\0\0\0WAVEfmt \x10\0", "header is cut off"),
        ("a.wav", b"RIFF\0\0", "header is cut off"),
        ("a.wav", b"not audio at all", "no known kind of audio"),
        ("a.ul", bytes(99), "no header; give --raw-rate and --raw-encoding"),
        ("a.wav", b"\0\0\0 ftypM4A ", "cut off before its index"),
        ("a.oga", b"OggS" + bytes(24) + b"\x7fFLAC", "FLAC inside Ogg"),
        ("a.flac", b"fLaC" + bytes(9), "it is damaged"),
        ("a.wav", {"tag": 0x22}, "TrueSpeech"),
        ("a.wav", {"tag": 0x181C}, "Voxware"),
        ("a.wav", {"tag": 0x1234}, "WAV codec 0x1234"),
        ("a.wav", {"rate": 1234}, "1234 Hz is outside 8000 to 192000"),
        ("a.wav", {"channels": 9}, "9 channels; the limit is 8"),
        ("a.wav", {"channels": 0}, "says 0 channels"),
        ("a.wav", {"data": b""}, "holds no audio"),
    ],
)
def test_refusal_names_the_cause(tmp_path, name, content, cause):
    path = tmp_path / name
    if isinstance(content, dict):
        make_wav(path, **{"data": bytes(360)} | content)
    else:
        path.write_bytes(content)
    with pytest.raises(EchoCancelError, match=f"cannot read .*{name}: .*{cause}"):
        read(path)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_refused_without_waiting(tmp_path):
    os.mkfifo(tmp_path / "pipe.wav")
    with pytest.raises(EchoCancelError, match="a pipe"):
        read(tmp_path / "pipe.wav")


@pytest.mark.parametrize("lead", [0, 500, -20_000])
def test_track_converts_shifts_and_pads(tmp_path, speech, lead):
    path = save(tmp_path / "a.wav", np.outer(speech, [1.5, 0.5]), subtype="DOUBLE")
    whole = soxr.resample(speech, RATE, 22050)
    expected = np.pad(whole, (max(lead, 0), 70_000))[max(-lead, 0) :][:50_000]
    with AudioReader(path) as reader:
        track = Track(reader, 22050, lead)
        signal = np.concatenate([track.read(5000) for _ in range(10)])
    assert track.ended
    assert abs(signal - expected).max() < 1e-5
