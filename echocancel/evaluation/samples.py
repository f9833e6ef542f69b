"""The bundled recordings, as float64 mono at any rate. See samples/CREDITS.md."""

from pathlib import Path

import numpy as np
import soundfile
import soxr
from numpy.typing import NDArray

from echocancel.errors import EchoCancelError, check_integer
from echocancel.limits import MAX_RATE_HZ, MIN_RATE_HZ

_PACKAGE = Path(__file__).resolve().parent.parent
_KNOCKS = ("snap", "door", "snap2", "impact")


def far_speech(rate: int) -> NDArray[np.float64]:
    """24 s of English at -23 dBFS, up to 8 kHz wide."""
    return _load("far_speech", rate)[0]


def near_speech(rate: int) -> NDArray[np.float64]:
    """17 s of Russian at -23 dBFS, up to 8 kHz wide."""
    return _load("near_speech", rate)[0]


def knocks(rate: int) -> list[NDArray[np.float64]]:
    """Two snaps, a door and a thud: each at most 0.5 s long, with a peak of 1."""
    sounds = (_load(f"knock_{name}", rate)[0] for name in _KNOCKS)
    return [sound / abs(sound).max() for sound in sounds]


def room_response(rate: int) -> NDArray[np.float64]:
    """0.3 s of a living room's impulse response; its mean gain below 8 kHz is 0 dB."""
    response, own_rate = _load("living_room", rate)
    # More taps must each weigh less, or the room would get louder with the rate.
    return response * (own_rate / rate)


def _load(name: str, rate: int) -> tuple[NDArray[np.float64], int]:
    rate = check_integer("rate", rate, MIN_RATE_HZ, MAX_RATE_HZ)
    # A wheel holds the folder inside the package, a checkout beside it.
    for home in (_PACKAGE, _PACKAGE.parent):
        if (path := home / "samples" / f"{name}.flac").is_file():
            sound, own_rate = soundfile.read(path)
            if rate != own_rate:
                sound = soxr.resample(sound, own_rate, rate)
            return sound, own_rate
    raise EchoCancelError(f"samples/{name}.flac is missing: reinstall echocancel")
