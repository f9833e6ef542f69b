"""Keeps Python's garbage collector out of the way of a compile."""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_NEVER = 2**31 - 1
_lock = threading.Lock()  # held only briefly: an event loop may come by
_saved_thresholds: list[tuple[int, int, int]] = []  # the last to leave gets the first


@contextmanager
def no_long_collections() -> Iterator[None]:
    """numba's many objects would set off full collections, which stop every thread.

    They add a tenth to a compile, and each takes some 400 ms in a process that has
    imported a voice agent framework.
    """
    with _lock:
        _saved_thresholds.append(gc.get_threshold())
        gc.set_threshold(_saved_thresholds[0][0], _NEVER, _NEVER)
    try:
        yield
    finally:
        with _lock:
            if not gc.get_freeze_count():  # else the application has its own plan
                # Moves the new objects to the oldest generation, unexamined.
                gc.freeze()
                gc.unfreeze()
            gc.set_threshold(*_saved_thresholds.pop())
