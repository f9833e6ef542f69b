"""Worker processes that stop with the command, and leave no unfinished file."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing.connection import Connection, wait

_WINDOWS_MAX_WORKERS = 61


@contextmanager
def worker_pool(jobs: int) -> Iterator[Executor]:
    # Forking is not safe beside threads, such as the progress bar's.
    context = multiprocessing.get_context("spawn")
    lifeline, held_end = context.Pipe(duplex=False)
    jobs = min(jobs, _WINDOWS_MAX_WORKERS) if os.name == "nt" else jobs
    pool = ProcessPoolExecutor(jobs, context, _start_worker, (lifeline,))
    try:
        yield pool
        pool.shutdown()
    finally:
        held_end.close()  # as it would be if this process were killed
        pool.shutdown()


def _start_worker(lifeline: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    from echocancel.files.writer import discard_unfinished

    def stop(*_: object) -> None:
        discard_unfinished()
        os._exit(1)

    def watch() -> None:
        wait([lifeline])
        stop()

    signal.signal(signal.SIGTERM, stop)
    threading.Thread(target=watch, daemon=True).start()
