"""Compiles or loads the kernels beside a running event loop."""

import logging
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache

from echocancel.canceller import EchoCanceller
from echocancel.limits import MIN_RATE_HZ


@cache
def warm_up(rate: int, mode: str) -> Future[None]:
    """Start in a thread, once for all the calls of a process."""
    thread = ThreadPoolExecutor(1, "echocancel-warm-up")
    future = thread.submit(_compile, rate, mode)
    thread.shutdown(wait=False)
    return future


def _compile(rate: int, mode: str) -> None:
    other_rate = MIN_RATE_HZ * (2 if rate == MIN_RATE_HZ else 1)
    try:
        EchoCanceller(rate, mode, far_rate=other_rate)
    except Exception:
        logging.getLogger("echocancel").exception("the mic passes with its echo")
        raise
