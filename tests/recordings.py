"""Small recordings for the tests of files, and a way to run the command on them."""

import json
from functools import cache

import numpy as np
import soundfile

from echocancel.cli import main
from echocancel.evaluation import samples
from echocancel.evaluation.paths import g168_path

RATE = 8000


def echo_path(delay_ms=5):
    return np.pad(0.3 * g168_path(2), (delay_ms * RATE // 1000, 0))


def delayed(signal, seconds):
    return np.pad(signal, (round(seconds * RATE), 0))[: len(signal)]


@cache
def call(seconds=6, delay_ms=5):
    """Far-end speech, and a mic with its echo over faint noise."""
    far = np.resize(samples.far_speech(RATE), round(seconds * RATE))
    noise = np.random.default_rng(0).normal(0, 5e-5, len(far))
    return far, np.convolve(far, echo_path(delay_ms))[: len(far)] + noise


def save(path, audio, rate=RATE, subtype=None, **layout):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        soundfile.write(file, audio, rate, subtype, **layout)
    return path


def save_pair(folder, far, mic, rate=RATE, subtype=None):
    """Returns the arguments of `process` for them."""
    far = save(folder / "far.wav", far, rate, subtype)
    mic = save(folder / "mic.wav", mic, rate, subtype)
    return ["--far", far, "--mic", mic, "-o", folder / "out.wav"]


def run(*arguments):
    return main([str(argument) for argument in arguments])


def process(capsys, *arguments):
    """The results of a run that must succeed."""
    status = run("process", "--json", *arguments)
    out, err = capsys.readouterr()
    assert status == 0, err
    return json.loads(out)


def refusal(capsys, *arguments):
    """The one message of a run that must fail."""
    status = run(*arguments)
    out, err = capsys.readouterr()
    (message,) = (line for line in err.splitlines() if "compiling" not in line)
    assert (status, out) == (1, "")
    return message
