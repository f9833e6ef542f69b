"""Compiles or loads the kernels beside a running event loop."""

import gc
import logging
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache

from echocancel.canceller import EchoCanceller
from echocancel.limits import MIN_RATE_HZ

_NEVER = 2**31 - 1
_one_at_a_time = threading.Lock()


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
        with _one_at_a_time, _no_long_collections():
            EchoCanceller(rate, mode, far_rate=other_rate)
    except Exception:
        logging.getLogger("echocancel").exception("the mic passes with its echo")
        raise


@contextmanager
def _no_long_collections() -> Iterator[None]:
    """numba's many objects would set off full collections, which stop every thread.

    Each takes some 400 ms in a process that has imported a framework.
    """
    thresholds = gc.get_threshold()
    gc.set_threshold(thresholds[0], _NEVER, _NEVER)
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # else the application has its own plan
            # Moves the new objects to the oldest generation, without a look at them.
            gc.freeze()
            gc.unfreeze()
        gc.set_threshold(*thresholds)
