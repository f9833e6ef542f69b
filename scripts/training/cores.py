"""Processes that each keep to one core. XLA's threads gain little on small layers."""

import os
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from multiprocessing import get_context
from unittest.mock import patch

_ENVIRONMENT = {
    # Or each update spends as long on faulting its pages in as on arithmetic.
    "GLIBC_TUNABLES": "glibc.malloc.arena_max=1:glibc.malloc.mmap_max=0:"
    "glibc.malloc.hugetlb=1:glibc.malloc.trim_threshold=4000000000",
    "XLA_FLAGS": "--xla_cpu_prefer_vector_width=512",
}


@contextmanager
def workers(count: int) -> Iterator[list[ProcessPoolExecutor]]:
    with ExitStack() as stack:
        stack.enter_context(patch.dict(os.environ, _ENVIRONMENT))
        pools = (
            ProcessPoolExecutor(1, get_context("spawn"), _keep_to_core, (index,))
            for index in range(count)
        )
        yield [stack.enter_context(pool) for pool in pools]


def _keep_to_core(index: int) -> None:
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, [cores[index % len(cores)]])
