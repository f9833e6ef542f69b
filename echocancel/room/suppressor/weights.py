"""The network's shape, and its weights. weights.json says how those were made."""

import zipfile
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from echocancel.errors import EchoCancelError
from echocancel.numerics.arrays import Singles
from echocancel.numerics.compile.lanes import aligned_zeros
from echocancel.numerics.compile.state import State
from echocancel.room.suppressor import features
from echocancel.room.suppressor.bands import BANDS
from echocancel.room.suppressor.features import BAND_FEATURES, CALL_FEATURES

WEIGHTS_FILE = Path(__file__).with_name("weights.npz")

GROUP_BANDS = 4
GROUPS = BANDS // GROUP_BANDS
GROUP_FEATURES = GROUP_BANDS * BAND_FEATURES
# Units. Each group has a code and a memory, and shows some of both to each neighbour.
CODE, MEMORY, SHOWN = 48, 32, 8
# The call's memory hears the end of each group's code, and answers each with hints.
CALL_MEMORY, HEARD, HINTS = 96, 16, 16
# A band's logits: its gain, by how much harshness lowers that, and `denoise`'s gain.
ECHO, HARSHNESS, NOISE = range(3)
TILE = 16  # outputs are computed so many at a time

# Each matrix is [input, output], with the bias as one more input. A GRU's outputs are
# its reset, its update and its candidate.
SHAPES = {
    "encode": (GROUP_FEATURES + 1, CODE),
    "places": (GROUPS, CODE),  # each group's own bias
    "gather": (GROUPS * HEARD + CALL_FEATURES + 1, CALL_MEMORY),
    "call_new": (CALL_MEMORY + 1, 3 * CALL_MEMORY),
    "call_old": (CALL_MEMORY + 1, 3 * CALL_MEMORY),
    "hints": (CALL_MEMORY + 1, GROUPS * HINTS + TILE),  # and then speech's logit
    "group_new": (CODE + 2 * SHOWN + HINTS + 1, 3 * MEMORY),
    "group_old": (MEMORY + 1, 3 * MEMORY),
    "decode": (MEMORY + 2 * SHOWN + CODE + 1, CODE),
    "logits": (CODE + 1, TILE),
}
# The features in the network's order: [group, feature, band], then the call's.
BY_GROUP = np.arange(features.FEATURES)
BY_GROUP[:-CALL_FEATURES] = (
    BY_GROUP[:-CALL_FEATURES].reshape(BAND_FEATURES, GROUPS, -1).swapaxes(0, 1).ravel()
)


class Weights(State):
    encode: Singles
    places: Singles
    gather: Singles
    call_new: Singles
    call_old: Singles
    hints: Singles
    group_new: Singles
    group_old: Singles
    decode: Singles
    logits: Singles

    def __init__(self, stored: Mapping[str, Any] | None = None) -> None:
        """With none `stored` they are all zero."""
        for name, shape in SHAPES.items():
            array = np.zeros(shape) if stored is None else stored[name]
            if array.shape != shape or not np.isfinite(array).all():
                raise ValueError(f"{name} is not a finite array of shape {shape}")
            setattr(self, name, aligned_zeros(shape, np.float32))
            getattr(self, name)[:] = array


@cache
def read_weights(path: Path) -> Weights:
    """Cancellers share the result, and never write to it."""
    try:
        with np.load(path, allow_pickle=False) as file:
            if (version := int(file["features_version"])) == features.VERSION:
                return Weights(file)
        fault = f"for version {version} of the features, not {features.VERSION}"
    except (
        OSError,
        EOFError,
        KeyError,
        TypeError,
        ValueError,
        NotImplementedError,
        RuntimeError,
        zipfile.BadZipFile,
    ) as error:
        fault = f"{'damaged' if path.exists() else 'missing'} ({error})"
    raise EchoCancelError(
        f"the suppressor's weights, {path}, are {fault}: reinstall echocancel"
    )
