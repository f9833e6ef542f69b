"""Recorded speech in a measured room, and room mode run on it."""

from dataclasses import replace

import numpy as np

from echocancel import EchoCanceller, erle_db
from echocancel.evaluation.scenes import room_path, single_talk

RATE = 16000


def run(call, suppress=False, **options):
    canceller = EchoCanceller(call.rate, "room", suppress, **options)
    lag = canceller.latency_samples
    far, mic = np.pad(call.far, (0, lag)), np.pad(call.mic, (0, lag))
    return canceller.process(far=far, mic=mic)[lag:], canceller


def dry_call(rate=RATE, seconds=10, delay_ms=40, size=1):
    """The room cut to the filter's length, so that the filter sets the limit."""
    return single_talk(rate, dry_path(rate, delay_ms, size), seconds)


def distorting_call():
    call = dry_call()
    played = replace(call, far=np.tanh(8 * call.far) / 8).with_path(0, call.paths[0])
    return replace(played, far=call.far)


def dry_path(rate, delay_ms, size=1):
    return room_path(rate, delay_ms, size)[: rate * (delay_ms + 180) // 1000]


def erle_over(call, out, start_s, stop_s=None):
    span = call.span(start_s, stop_s)
    return erle_db(mic=call.mic[span], out=out[span])
