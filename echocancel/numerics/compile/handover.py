"""Lets threads pass the GIL between short kernels without falling asleep.

A thread that finds the GIL taken sleeps, and waking it takes longer than a 10 ms block
of line mode does. But the Python between two kernels lasts only microseconds. So a
kernel that ends while another thread is between two kernels spins for a moment, until
that thread has entered its next one.

The flag is only a hint: the GIL does the locking. A thread that runs alone never spins.
"""

import ctypes
import sys
from typing import Any

from llvmlite import binding
from llvmlite import ir as llvm
from numba import types
from numba.core import cgutils, ir
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.untyped_passes import IRProcessing
from numba.extending import intrinsic

_MOST_SPINS = 150_000  # some 50 µs, which is about what a sleep would have cost
_WORD = llvm.IntType(32)
_FLAG, _SPINS = "echocancel_between_kernels", "echocancel_most_spins"
# Known to compiled code by name, since a cached kernel can hold no address.
_WORDS = {
    _FLAG: ctypes.c_int32(0),
    _SPINS: ctypes.c_int32(_MOST_SPINS * getattr(sys, "_is_gil_enabled", lambda: 1)()),
}
for _name, _word in _WORDS.items():
    binding.add_symbol(_name, ctypes.addressof(_word))


def _address(builder: Any, name: str) -> Any:
    module = builder.module
    return module.globals.get(name) or llvm.GlobalVariable(module, _WORD, name)


@intrinsic
def _enter(_: Any) -> Any:
    def generate(context: Any, builder: Any, *_: Any) -> None:
        builder.store_atomic(_WORD(0), _address(builder, _FLAG), "monotonic", 4)

    return types.none(), generate


@intrinsic
def _leave(_: Any) -> Any:
    def generate(context: Any, builder: Any, *_: Any) -> None:
        flag, spins = _address(builder, _FLAG), builder.load(_address(builder, _SPINS))
        with cgutils.for_range(builder, spins) as loop:
            taken = builder.load_atomic(flag, "monotonic", 4)
            with builder.if_then(cgutils.is_null(builder, taken)):
                builder.store_atomic(_WORD(1), flag, "monotonic", 4)
                loop.do_break()

    return types.none(), generate


@register_pass(mutates_CFG=False, analysis_only=False)
class _AddHandover(FunctionPass):
    _name = "echocancel_add_handover"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        blocks = state.func_ir.blocks
        for block in blocks.values():
            if isinstance(block.terminator, ir.Return):
                block.body[-1:-1] = _call(_leave, block)
        first = blocks[min(blocks)]
        first.body[:0] = _call(_enter, first)
        return True


def _call(function: Any, block: Any) -> list[Any]:
    at = block.loc
    callee, result = (block.scope.make_temp(at) for _ in range(2))
    return [
        ir.Assign(ir.Global(function.__name__, function, at), callee, at),
        ir.Assign(ir.Expr.call(callee, (), (), at), result, at),
    ]


class HandoverCompiler(CompilerBase):
    """numba's usual passes, for a kernel that only Python calls."""

    def define_pipelines(self) -> list[Any]:
        passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_AddHandover, IRProcessing)
        passes.finalize()
        return [passes]
