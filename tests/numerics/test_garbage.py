import gc
from concurrent.futures import ThreadPoolExecutor

from echocancel.numerics.compile.garbage import no_long_collections


def test_threads_overlap_without_waiting_and_the_last_restores_the_thresholds():
    usual, other = gc.get_threshold(), no_long_collections()
    with ThreadPoolExecutor(1) as pool:
        with no_long_collections():
            pool.submit(other.__enter__).result(timeout=60)
        assert gc.get_threshold() != usual
        pool.submit(other.__exit__, None, None, None).result()
    assert gc.get_threshold() == usual
