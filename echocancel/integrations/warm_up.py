"""Compiles or loads the kernels beside a running event loop."""

import logging
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache

from echocancel.canceller import EchoCanceller
from echocancel.limits import MIN_RATE_HZ
from echocancel.options import Options


@lru_cache(maxsize=64)
def warm_up(rate: int, options: Options) -> Future[None]:
    """Start in a thread, once for all such calls of a process."""
    thread = ThreadPoolExecutor(1, "echocancel-warm-up")
    future = thread.submit(_compile, rate, options)
    thread.shutdown(wait=False)
    return future


def _compile(rate: int, options: Options) -> None:
    other_rate = MIN_RATE_HZ * (2 if rate == MIN_RATE_HZ else 1)
    try:
        EchoCanceller(rate, far_rate=other_rate, **options.keywords)
    except Exception:
        logging.getLogger("echocancel").exception("the mic passes with its echo")
        raise
