"""Line mode's work on each sample, in one kernel: a block needs the GIL only once."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from echocancel.line import tone_disabler
from echocancel.line.filter.learning import learn
from echocancel.line.filter.normal_equations import FRAME
from echocancel.line.filter.state import (
    FilterState,
    is_settled,
    path_gain,
    subtract_echo,
)
from echocancel.line.suppressor import gate
from echocancel.numerics import linalg
from echocancel.numerics.arrays import Floats
from echocancel.numerics.compile.jit import inlined, pinned
from echocancel.stages.guard import mend
from echocancel.stages.meter import variance

SCALARS = np.dtype(
    [
        ("filled", np.int64),  # samples of this period
        # What the chain decides between two periods.
        ("offset_samples", np.int64),  # the bulk delay
        ("early_samples", np.int64),  # a lag just short of the strongest echo's
        ("suppress", np.bool_),
        ("bypassed", np.bool_),
        ("no_echo", np.bool_),
        ("heard", np.bool_),
        # Of the whole period: the aligned far end, the mic, `out` and `error`.
        ("variances", float, 4),
    ],
    align=True,
)


class Period(NamedTuple):
    scalars: NDArray[Any]
    mic: Floats
    error: Floats  # the filter's own
    out: Floats
    tones: NDArray[np.uint8]  # scratch, for a frame
    linear: Floats  # scratch: the error, once guarded
    filter: FilterState
    guard: NDArray[np.void]
    disabler: NDArray[np.void]
    suppressor: NDArray[np.void]


@pinned
def run(
    period: Period,
    history: Floats,
    far: Floats,
    mic: Floats,
    out: Floats,
    done: int,
    adapt: bool,
) -> tuple[int, int, bool]:
    """Go on from sample `done`, until the block or the period ends or a step is due.

    `history` is the far end, and ends with room for this period. Returns how far the
    block has come, the filter's step or 0, and whether the period has ended.
    """
    now, length, due = period.scalars[0], len(period.mic), 0
    start = len(history) - length
    aligned = history[start - now["offset_samples"] :]
    while done < len(mic) and not due and now["filled"] < length:
        at = now["filled"]
        count = min(FRAME - at % FRAME, len(mic) - done)
        linalg.copy(history[start + at : start + at + count], far[done:])
        linalg.copy(period.mic[at : at + count], mic[done:])
        _cancel(period, history, start + at, slice(at, at + count), adapt)
        linalg.copy(out[done : done + count], period.out[at:])
        done += count
        now["filled"] = stop = at + count
        if stop % FRAME == 0:
            frame = slice(stop - FRAME, stop)
            learning = adapt and not now["bypassed"]
            due = learn(period.filter, aligned[frame], period.mic[frame], learning)
    if now["filled"] < length:
        return done, due, False
    now["filled"] = 0
    for i, signal in enumerate((aligned, period.mic, period.out, period.error)):
        now["variances"][i] = variance(signal[:length])
    return done, due, True


@inlined
def _cancel(
    period: Period, history: Floats, newest: int, part: slice, adapt: bool
) -> None:
    """Fill a part of the period's signals, whose far end starts at history[newest]."""
    now, state = period.scalars[0], period.filter
    mic, error, out = period.mic[part], period.error[part], period.out[part]
    count = len(mic)
    linear, tones = period.linear[:count], period.tones[:count]
    aligned = newest - now["offset_samples"]
    subtract_echo(state, history[aligned + 1 - len(state.weights) :], mic, error)
    linalg.copy(linear, error)
    mend(period.guard, mic, linear, now["no_echo"])
    tone_disabler.listen(period.disabler, history[newest:], mic, tones)
    if now["suppress"]:
        late, early = history[aligned:], history[newest - now["early_samples"] :]
        signals = gate.Signals(
            late, early, history[newest:], state.echo, error, linear, tones
        )
        gain = path_gain(state) if now["heard"] else 0.0
        settled = is_settled(state) or not adapt
        gate.suppress(period.suppressor, signals, gain, settled, out)
    else:
        linalg.copy(out, linear)
    for n in range(count):
        if tones[n] == tone_disabler.REVERSING:
            out[n] = mic[n]
