"""Keeps Python's garbage collector out of the way of a compile."""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_NEVER = 2**31 - 1
_one_at_a_time = threading.RLock()  # or a thread would restore another's thresholds


@contextmanager
def no_long_collections() -> Iterator[None]:
    """numba's many objects would set off full collections, which stop every thread.

    They add a tenth to a compile, and each takes some 400 ms in a process that has
    imported a voice agent framework.
    """
    with _one_at_a_time:
        thresholds = gc.get_threshold()
        gc.set_threshold(thresholds[0], _NEVER, _NEVER)
        try:
            yield
        finally:
            if not gc.get_freeze_count():  # else the application has its own plan
                # Moves the new objects to the oldest generation, unexamined.
                gc.freeze()
                gc.unfreeze()
            gc.set_threshold(*thresholds)
