import numpy as np
import pytest

from echocancel.numerics.compile import handover
from echocancel.numerics.compile.jit import pinned

FLAG = np.frombuffer(handover._WORDS[handover._FLAG], np.int32)


@pinned
def watch(flag, early, raised_by_another):
    seen = flag[0]
    if raised_by_another:
        flag[0] = 1
    if early:
        return seen, 1
    return seen, 2


@pytest.mark.parametrize("early", [True, False])
def test_the_flag_is_down_in_a_kernel_and_up_after_each_way_out(early):
    FLAG[0] = 1
    assert watch(FLAG, early, False) == (0, 1 if early else 2)
    assert FLAG[0] == 1


def test_a_thread_that_never_comes_back_is_not_waited_for():
    assert watch(FLAG, True, True) == (0, 1)
