"""The demo's two calls, run through the canceller and through plain RLS."""

from dataclasses import dataclass

import numpy as np

from echocancel.canceller import EchoCanceller, cancel
from echocancel.evaluation.scenes import Call, line_path, room_path, single_talk
from echocancel.limits import DEFAULT_TAPS, LINE_RATE_HZ
from echocancel.measures import nmsd_db
from echocancel.numerics.arrays import Floats
from echocancel.paper.identification import identify

SECONDS = 20
KNOCKS_S, DOUBLE_TALK_S, PATH_CHANGE_S, MUTE_S = (4, 7), (8, 11), 12, (16, 18)
PARTS = {
    "far end alone": (2, KNOCKS_S[0]),
    "knocks": KNOCKS_S,
    "double talk": DOUBLE_TALK_S,
    "2 s after a path change": (PATH_CHANGE_S + 2, MUTE_S[0]),
    "just after a mute": (MUTE_S[1], SECONDS),
}
STEP_MS = 100
_ROOM_RATE_HZ = 16_000


@dataclass(frozen=True, eq=False)
class Track:
    """What one linear filter made of a call."""

    out: Floats
    nmsd_db: Floats  # at the end of each step
    path: Floats  # at the end of the call


@dataclass(frozen=True, eq=False)
class Scene:
    name: str
    call: Call
    after: Floats  # with the suppressor, as a user would run it
    ours: Track
    rls: Track | None


def line_scene() -> Scene:
    call = _eventful(LINE_RATE_HZ, line_path(2), line_path(5, delay_ms=11))
    after = cancel(far=call.far, mic=call.mic, rate=call.rate)
    return Scene("line", call, after, _ours(call), _plain_rls(call))


def room_scene() -> Scene:
    """Without plain RLS, which would take minutes over a room's thousands of taps."""
    rate = _ROOM_RATE_HZ
    call = _eventful(rate, room_path(rate), room_path(rate, delay_ms=42, size=1.1))
    after = cancel(far=call.far, mic=call.mic, rate=call.rate)
    return Scene("room", call, after, _ours(call), None)


def _eventful(rate: int, first_path: Floats, second_path: Floats) -> Call:
    call = single_talk(rate, first_path, SECONDS).with_path(PATH_CHANGE_S, second_path)
    return call.with_knocks(*KNOCKS_S).with_talk(*DOUBLE_TALK_S).with_mute(*MUTE_S)


def _ours(call: Call) -> Track:
    canceller = EchoCanceller(call.rate, suppress=False)
    step, mic, blocks, nmsd = call.rate * STEP_MS // 1000, call.mic, [], []
    true_path = call.paths[0]
    for start in range(0, len(mic), step):
        span, true_path = slice(start, start + step), call.paths.get(start, true_path)
        blocks.append(canceller.process(far=call.far[span], mic=mic[span]))
        nmsd.append(nmsd_db(estimate=canceller.echo_path, true_path=true_path))
    path, silence = canceller.echo_path, np.zeros(canceller.latency_samples)
    blocks.append(canceller.process(far=silence, mic=silence))
    return Track(np.concatenate(blocks)[len(silence) :], np.array(nmsd), path)


def _plain_rls(call: Call) -> Track:
    # The paper's λ and δ are for noise of unit power; these suit speech.
    fit = identify(
        call.far,
        call.mic,
        DEFAULT_TAPS,
        "rls",
        true_path=call.paths,
        forgetting=0.9997,
        delta=1e-3,
    )
    assert fit.nmsd_db is not None
    step = call.rate * STEP_MS // 1000
    return Track(fit.error, fit.nmsd_db[step - 1 :: step], fit.weights)
