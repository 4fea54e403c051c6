"""Compiles edge programs to machine code, for their widths, their type and this CPU.

The stages are `lowering` (what is read, computed and written), `schedule` (in which loops),
emission as LLVM's text (`walks` over the edges, `loops` over the features, `rows`, `arithmetic` and
`ir`), and `machine`. The core then runs the code, from csrc/edges/.
"""

import functools
from typing import NamedTuple

import torch

from scv_torch._native import core
from scv_torch.ops.edges.compiler import machine
from scv_torch.ops.edges.compiler.ir import Module
from scv_torch.ops.edges.compiler.lowering import Memory, lowered
from scv_torch.ops.edges.compiler.machine import MachineCode, Target, current_target, obstacle
from scv_torch.ops.edges.compiler.rows import Layout
from scv_torch.ops.edges.compiler.schedule import scheduled
from scv_torch.ops.edges.compiler.walks import EDGES_IN_A_ROUND, Schedule, Walks
from scv_torch.ops.edges.steps import Program

__all__ = ["Kernel", "compiled", "current_target", "obstacle"]

MOST_KERNELS = 256


class Kernel(NamedTuple):
    native: core.EdgeKernel
    arrays: list[Memory]  # In the order in which it takes them.
    code: MachineCode  # Whoever runs it has to hold this.


@functools.lru_cache(maxsize=MOST_KERNELS)
def compiled(program: Program, dtype: torch.dtype, is_tall: bool, target: Target) -> Kernel:
    """No size of a graph goes into the code. `is_tall` is for a layout of any height above one."""
    arrays, *writes = lowered(program, torch.finfo(dtype).min)
    (start,), edge, (finish,) = map(scheduled, writes, (False, True, False))
    module = Module("float" if dtype == torch.float32 else "double")
    layout = Layout(arrays, edge, [start, finish])
    walks = Walks(module, target, layout, Schedule(start, edge, finish))
    if program.takes_strips:
        walks.over_strips(is_tall)
    else:
        walks.over_list(program.own_side is not None)
    names = [each.name for each in module.functions]
    code = MachineCode(module.text(machine.attributes()), names, target)
    products = [
        (after, op, layout.numbers[weights], *(layout.offsets[each.memory] for each in places))
        for after, segment in enumerate(edge)
        for op, weights, *places in segment.products
    ]
    shapes = [(each.side, each.is_output, each.rows, each.width) for each in arrays]
    sizes = dtype.itemsize, layout.shared, layout.record
    if program.takes_strips:  # The code makes its own blocks.
        sizes = dtype.itemsize, layout.shared + EDGES_IN_A_ROUND * layout.record, 0
    return Kernel(core.EdgeKernel(code.addresses, shapes, products, *sizes), arrays, code)
