"""The training pipeline on the bundled samples, and the kernel against its twin."""

import hashlib
import json
import os

import numpy as np
import pytest
import soundfile

if not os.environ.get("REQUIRE_TRAINING"):
    pytest.importorskip("optax", reason="needs the train extra")

import jax
import train
from training import corpus, examples, fit, loss, model

from echocancel import EchoCancelError
from echocancel.numerics.compile.jit import pinned
from echocancel.room.suppressor import features, network, weights
from echocancel.room.suppressor.bands import BANDS

BUNDLED = corpus.load([])[0]


def test_the_kernel_gives_the_gains_of_the_training_code():
    rows = examples.make(BUNDLED, (0,)).features
    with np.load(weights.WEIGHTS_FILE) as file:
        stored = {name: array.astype(np.float32) for name, array in file.items()}
    harshness = np.array([0.4 * network.MOST_HARSHNESS])
    twin = model.forward(stored, rows[:, None], model.new_memories(1), harshness)[0]
    kernel, gains, chances = network.Network(weights.Weights(stored), 0.7), [], []
    step = pinned(network.Network.step)
    for row in rows.take(np.argsort(weights.BY_GROUP), axis=1):
        step(kernel, row)
        gains.append(kernel.gains.copy())
        chances.append(kernel.speech_probability)
    rooted = np.hstack(twin[:2])
    assert rooted.std(axis=(0, 2)).min() > 0.1
    np.testing.assert_allclose(gains, rooted**2, atol=3e-3)
    assert np.ptp(chances) > 0.5
    expected = jax.nn.sigmoid(twin.speech_logit[:, 0])
    np.testing.assert_allclose(chances, expected, atol=3e-3)


def test_taking_a_quiet_talker_costs_more_than_leaving_as_much_echo():
    syllables = 1 + 0.9 * np.sin(np.arange(50) / 4).reshape(-1, 1, 1, 1)

    def cost(part, gain):
        powers = np.full((50, 1, len(examples.POWERS), BANDS), 1e-12)
        powers[:, :, [0, examples.POWERS.index(part)]] = syllables * 1e-3 / BANDS
        talk = np.full((50, 1), np.log(powers[:, :, 1].sum(axis=2).mean()))
        codes = (np.log(powers) - examples.LEAST_LOG_POWER) / examples.LOG_POWER_STEP
        ones = np.ones((50, 1))
        batch = examples.Example(None, codes, talk, ones, ones > 0)
        gains = np.full((50, 1, BANDS), gain)
        outputs = model.Outputs(gains, gains, 20 * ones)
        return np.dot(loss.costs(outputs, batch, *np.zeros((2, 1))), loss.WEIGHTS)

    assert cost("near", 0.0) > 2 * cost("echo", 1.0) > 0.1
    assert cost("near", 1.0) + cost("echo", 0.0) < 0.01


def test_the_gradient_by_hand_is_the_automatic_one():
    rng, units = np.random.default_rng(0), weights.CALL_MEMORY
    shapes = (5, 2, 3 * units), (units + 1, 3 * units), (2, units)
    inputs = [rng.normal(0, 0.3, shape).astype(np.float32) for shape in shapes]
    by_hand, automatic = (
        jax.grad(lambda x, gru=gru: (gru(*x) ** 2).sum())(inputs)
        for gru in (model.gru, model.gru.fun)
    )
    for found, expected in zip(by_hand, automatic, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4)


def test_training_learns_and_resumes_to_the_same_weights(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(fit, "_UPDATES_A_CHECK", 6)
    monkeypatch.setattr(fit, "_PART_CALLS", 2)
    (speech := tmp_path / "speech").mkdir()
    soundfile.write(speech / "me.wav", BUNDLED.voices[0][:40000] / 2, 22050)

    def run(name):
        train.main(
            [
                *("--samples-only", "--calls=3", "--updates=12", "--workers=1"),
                *(f"--speech={speech}", f"--noise={speech}"),
                *(f"--work={tmp_path / name}", f"--out={tmp_path / name}.npz"),
            ]
        )
        with np.load(tmp_path / f"{name}.npz") as file:
            return list(file.values())

    whole = run("whole")
    printed = capsys.readouterr().out
    assert "of single words kept" in printed
    lines = [line for line in printed.splitlines() if "of 12" in line]
    first, last = (float(line.split()[6]) for line in lines)
    assert last < first
    recipe = json.loads((tmp_path / "whole.json").read_text())
    assert recipe["command"] == (
        "python scripts/train.py --samples-only --speech speech --noise speech "
        "--calls 3 --updates 12 --seed 0"
    )
    checksum = hashlib.sha256(2 * (speech / "me.wav").read_bytes()).hexdigest()
    assert recipe["audio_sha256"] == {"speech": checksum}
    assert recipe["features_version"] == features.VERSION

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="goes on"):
        patch.setattr(fit, "print", interrupt, raising=False)
        run("resumed")
    for found, expected in zip(run("resumed"), whole, strict=True):
        np.testing.assert_array_equal(found, expected)
    assert "6 of 12" not in capsys.readouterr().out


def test_each_file_and_each_folder_is_a_voice_and_some_are_held_out(tmp_path):
    (tmp_path / "z").mkdir()
    for index, name in enumerate([*"abcdefgh", "z/1", "z/2"], 1):
        soundfile.write(tmp_path / f"{name}.wav", np.hanning(100 * index), corpus.RATE)
    sources = corpus.in_folder(tmp_path, "voices")
    known, held_out = (each.voices for each in corpus.load(sources))
    assert [len(voice) for voice in known] == [*range(100, 800, 100), 1900]
    assert [len(voice) for voice in held_out] == [800]


def test_a_folder_without_speech_is_refused(tmp_path):
    with pytest.raises(EchoCancelError, match=r"holds no \.wav"):
        corpus.in_folder(tmp_path, "voices")
    (tmp_path / "notes.wav").write_text("not audio")
    with pytest.raises(EchoCancelError, match=r"cannot read .*notes\.wav"):
        corpus.load(corpus.in_folder(tmp_path, "voices"))
