"""The weights that ship fit the code, and others are refused."""

import hashlib
import json

import numpy as np
import pytest
from room_calls import RATE, distorting_call

from echocancel import EchoCancelError, EchoCanceller
from echocancel.chain import Settings
from echocancel.room.chain import RoomChain
from echocancel.room.suppressor import features, gains
from echocancel.room.suppressor.weights import WEIGHTS_FILE


def save_changed(path, name, change):
    with np.load(WEIGHTS_FILE) as file:
        np.savez(path, **dict(file) | {name: change(file[name])})


DAMAGE = {
    "missing": lambda data, path: None,
    "empty": lambda data, path: path.write_bytes(b""),
    "cut short": lambda data, path: path.write_bytes(data[:100000]),
    "a flipped bit": lambda data, path: path.write_bytes(
        data[:9000] + bytes([data[9000] ^ 1]) + data[9001:]
    ),
    "text": lambda data, path: path.write_text("version 1"),
    "another network": lambda data, path: np.savez(path, dense=np.zeros((3, 3))),
    "another shape": lambda data, path: save_changed(path, "encode", np.transpose),
    "not finite": lambda data, path: save_changed(path, "hints", lambda x: x * np.nan),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_bad_weights_are_named_and_the_filter_still_works(
    damage, tmp_path, monkeypatch
):
    DAMAGE[damage](WEIGHTS_FILE.read_bytes(), path := tmp_path / "weights.npz")
    monkeypatch.setattr(gains, "WEIGHTS_FILE", path)
    fault = "missing" if damage == "missing" else "damaged"
    with pytest.raises(EchoCancelError, match=f"weights.*are {fault}.*reinstall"):
        EchoCanceller(RATE)
    with pytest.warns(UserWarning, match=f"speech_probability.*are {fault}"):
        assert EchoCanceller(RATE, suppress=False).mode == "room"


def test_weights_for_other_features_are_refused(tmp_path, monkeypatch):
    save_changed(path := tmp_path / "w.npz", "features_version", lambda v: v + 1)
    monkeypatch.setattr(gains, "WEIGHTS_FILE", path)
    with pytest.raises(EchoCancelError, match=r"version \d+ of the features, not"):
        EchoCanceller(RATE)


def test_the_recipe_is_that_of_the_weights():
    recipe = json.loads(WEIGHTS_FILE.with_suffix(".json").read_text())
    checksum = hashlib.sha256(WEIGHTS_FILE.read_bytes()).hexdigest()
    assert recipe["weights_sha256"] == checksum
    assert recipe["features_version"] == features.VERSION


# The mean of each feature over one call, by features.VERSION.
MEANS = {
    2: """
    -0.19 0.51 -0.03 0.22 -0.15 -0.16 -0.74 -0.37 0.30 0.05 0.16 -0.34 -0.12 -0.01
    0.12 0.12 0.20 0.19 0.15 -0.01 0.40 0.18 0.00 -0.19 0.95 0.73 0.90 0.58 0.18
    0.48 0.03 0.10 1.03 0.85 1.16 -0.57 0.14 -0.20 -0.02
    """
}


def test_the_features_are_those_of_their_version():
    """If they have changed, raise the version and train again."""
    settings = Settings(RATE, True, 0.5, 256, 200, None)
    call, chain, rows = distorting_call().with_talk(3), RoomChain(settings), []
    for at in range(0, 5 * RATE, 128):
        chain.process(call.far[at : at + 128], call.mic[at : at + 128], True)
        rows.append(chain.suppressor.features.row.copy())
    bands, whole = np.split(np.mean(rows, axis=0), [-features.CALL_FEATURES])
    means = np.r_[bands.reshape(features.BAND_FEATURES, -1).mean(axis=1), whole]
    expected = np.array(MEANS[features.VERSION].split(), float)
    np.testing.assert_allclose(means, expected, atol=0.02)
