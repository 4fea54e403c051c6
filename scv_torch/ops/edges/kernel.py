"""One pass of an edge program over a graph, as an operation of torch's."""

from typing import Any

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from scv_torch._native import core, empty, share
from scv_torch.ops import observe
from scv_torch.ops.dispatch import register
from scv_torch.ops.edges import compiler
from scv_torch.ops.edges.steps import Program, program_of
from scv_torch.ops.matrix_ref import MatrixRef, matrix_of
from scv_torch.storage.pattern import Pattern, Plan

_NO_ARITHMETIC = ("number", "pick", "join")
# Numbers that a part of the edges must compute to be worth a task.
_LEAST_WORK = 1 << 16
_APART = 1024


def run(graph: MatrixRef, program: str, inputs: list[Tensor]) -> list[Tensor]:
    """The program's outputs. The inputs are matrices, all float32 or all float64."""
    if observe.observers and observe.listeners():
        work = _described(graph, program_of(program), inputs[0].dtype)
        return observe.reported(work, run, graph, program, inputs)
    return _pass_op(graph.handle, program, inputs, graph.rows, graph.cols, graph.nnz)


def format_of(graph: MatrixRef, program: str, dtype: torch.dtype) -> str:
    """The name of the format that it walks, or nothing if it takes the edges as a list."""
    parsed = program_of(program)
    return _plan(graph.matrix.pattern, parsed, dtype).format if parsed.takes_strips else ""


def _plan(pattern: Pattern, program: Program, dtype: torch.dtype) -> Plan:
    pattern = pattern.transposed() if program.own_side == "col" else pattern
    # Where rows add to the same numbers, their order shows in the last bits.
    return pattern.planned(program.source_width, dtype, "auto", True, steady=program.has_copies)


def _pass_kernel(
    graph: Tensor, program: str, inputs: list[Tensor], rows: int, cols: int, nnz: int
) -> list[Tensor]:
    parsed, pattern, dtype = program_of(program), matrix_of(graph).pattern, inputs[0].dtype
    edges: Any
    if parsed.takes_strips:
        edges = _plan(pattern, parsed, dtype).layout
    else:
        edges = pattern.walk(getattr(core.Side, parsed.own_side or "neither"))
    is_tall = parsed.takes_strips and edges.height > 1
    kernel = compiler.compiled(parsed, dtype, is_tall, compiler.current_target())
    threads = torch.get_num_threads()
    parts = _parts(parsed, nnz, threads)
    copies = [parts if each.has_copies else 1 for each in parsed.outputs]
    outputs = [
        empty(count * height, width, dtype=dtype)
        for count, (height, width) in zip(copies, _shapes(parsed, rows, cols, nnz), strict=True)
    ]
    arrays = [
        to_dlpack(outputs[each.slot]) if each.is_output else share(inputs[each.slot].detach())
        for each in kernel.arrays
    ]
    # Its rows lie a page apart, so that one thread's prefetcher leaves the next one's alone.
    size = kernel.native.scratch_size
    scratch = empty(threads, size + _APART * (threads > 1), dtype=dtype)[:, :size]
    core.edge_pass(kernel.native, edges, arrays, to_dlpack(scratch), parts)
    return [_summed(out, count) for out, count in zip(outputs, copies, strict=True)]


def _parts(program: Program, nnz: int, threads: int) -> int:
    """Many balance the threads' loads, but each has its own copy of some outputs."""
    has_weights = any(step.op == "outer" for step in program.steps)
    per_thread = 1 if program.adds_to_other else 4 if has_weights else 16
    return (
        max(min(threads * per_thread, nnz * program.work // _LEAST_WORK), 1) if threads > 1 else 1
    )


def _summed(out: Tensor, copies: int) -> Tensor:
    if copies == 1:
        return out
    parts = out.unflatten(0, (copies, -1))
    total = empty(*parts.shape[1:], dtype=out.dtype)
    return torch.add(*parts, out=total) if copies == 2 else torch.sum(parts, 0, out=total)


def _shapes(program: Program, rows: int, cols: int, nnz: int) -> list[tuple[int, int]]:
    heights = {"row": rows, "col": cols, "edge": nnz}
    return [(heights[x] if isinstance(x, str) else x, width) for x, width, _ in program.outputs]


def _pass_fake(graph: Tensor, program: str, inputs: list[Tensor], *sizes: int) -> list[Tensor]:
    return [inputs[0].new_empty(shape) for shape in _shapes(program_of(program), *sizes)]


def _described(graph: MatrixRef, program: Program, dtype: torch.dtype) -> observe.EdgePass:
    operations = multiply_adds = 0
    for step in program.steps:
        first = program.steps[step.args[0]].width if step.args else 0
        if step.op in ("linear", "linear_back", "outer"):
            multiply_adds += first * step.width
        elif step.op not in _NO_ARITHMETIC and not step.is_output:
            operations += first
    return observe.EdgePass(
        graph.matrix,
        dtype,
        source_width=program.total("at_col"),
        destination_width=program.total("at_row"),
        edge_width=program.total("at_edge"),
        operations=operations,
        multiply_adds=multiply_adds,
        to_destinations=program.total("add_to_row", "max_to_row"),
        to_sources=program.total("add_to_col"),
        to_edges=program.total("store"),
        reduce="max" if program.total("max_to_row") else "sum",
    )


_pass_op = register("edge_pass", _pass_kernel, _pass_fake)
