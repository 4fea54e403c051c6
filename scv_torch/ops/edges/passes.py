"""An expression over a graph's edges, stored or reduced, with its gradient."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from scv_torch._compat import is_batched
from scv_torch._native import empty
from scv_torch.ops import autocast, limits, observe, reference
from scv_torch.ops.dispatch import obstacle
from scv_torch.ops.edges import kernel, programs
from scv_torch.ops.edges.expression import Code
from scv_torch.ops.edges.operations import computed_by_torch
from scv_torch.ops.loans import Loan
from scv_torch.ops.matrix_ref import MatrixRef


def over_edges(
    graph: MatrixRef, code: Code, inputs: Sequence[Loan], dtype: torch.dtype, reduce: str | None
) -> Tensor:
    """The last step's value for each edge, or its "sum" or "max" over each row's edges.

    A row without edges gives zero. It is computed in `dtype`, which is float32 or float64. The
    gradient of a maximum or of attention reads the result, which must then not be overwritten.
    """
    live = programs.differentiable_inputs(code) if torch.is_grad_enabled() else ()
    wanted = [slot in live and loan.requires_grad for slot, loan in enumerate(inputs)]
    if not any(wanted):
        tensors = [loan.tensor.detach().to(dtype) for loan in inputs]
        return kernel.run(graph, programs.forward(code, reduce, False), tensors)[0]

    # PyG's gradient reads gathered rows and sums, so users may go on to overwrite the inputs.
    tensors = [loan.kept().to(dtype) for loan in inputs]
    tensors = [each if want else each.detach() for each, want in zip(tensors, wanted, strict=True)]
    return _OverEdges.apply(graph, code, reduce, *tensors)


def format_of(graph: MatrixRef, code: Code, dtype: torch.dtype, reduce: str | None) -> str:
    return kernel.format_of(graph, programs.forward(code, reduce, False), dtype)


class _OverEdges(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, graph: MatrixRef, code: Code, reduce: str | None, *inputs: Tensor
    ) -> Tensor:
        wanted = tuple(ctx.needs_input_grad[3:])
        # The accelerator that is recorded for computes everything again.
        kept = (
            ()
            if observe.observers
            else programs.worth_keeping(code, reduce, wanted, limits.KEPT_INPUTS)
        )
        ctx.settings = graph, code, reduce, kept
        ctx.set_materialize_grads(False)
        program = programs.forward(code, reduce, reduce == "max", kept)
        outputs = kernel.run(graph, program, [each.detach() for each in inputs])
        out, *others = outputs[len(kept) :]
        ctx.save_for_backward(*inputs, *(outputs if others else outputs[:-1]))
        return out

    @staticmethod
    @autocast.in_backward
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, ...]:
        if gradient is None:
            return (None,) * len(ctx.needs_input_grad)
        graph, code, reduce, kept = ctx.settings
        saved, wanted = ctx.saved_tensors, tuple(ctx.needs_input_grad[3:])
        inputs, given = saved[: len(wanted)], saved[: len(wanted) + len(kept)]
        outputs = saved[len(given) :]
        if torch.is_grad_enabled() or obstacle(gradient) or is_batched(gradient):
            found = _gradients_by_torch(graph, code, reduce, inputs, wanted, gradient)
            return None, None, None, *found

        results = [gradient, *outputs]
        if reduce == "max":
            out, ties = outputs
            # In PyG, the zeros that it scatters into count as one more tie when the result is zero.
            shares = torch.eq(out, 0, out=empty(*out.shape, dtype=out.dtype)).add_(ties)
            results = [torch.div(gradient, shares, out=shares), out]
        # One pass needs a copy of the columns' gradient for each thread.
        one_pass = 2 * torch.get_num_threads() * graph.cols <= graph.nnz
        found = [None] * len(inputs)
        for program, slots in programs.backward(code, reduce, wanted, one_pass, kept):
            parts = kernel.run(graph, program, [each.detach() for each in (*given, *results)])
            for slot, part in zip(slots, parts, strict=True):
                part = part.sum_to_size(inputs[slot].shape)
                found[slot] = part if found[slot] is None else part.add_(found[slot])
        return None, None, None, *found


def _gradients_by_torch(
    graph: MatrixRef,
    code: Code,
    reduce: str | None,
    inputs: Sequence[Tensor],
    wanted: tuple[bool, ...],
    gradient: Tensor,
) -> list[Any]:
    row, col = (index.long() for index in graph.matrix.pattern.indices())

    def unfused(*inputs: Tensor) -> Tensor:
        values = computed_by_torch(code, inputs, row, col)
        return values if reduce is None else reference.scatter(values, row, graph.rows, reduce)

    given = [each if want else each.detach() for each, want in zip(inputs, wanted, strict=True)]
    return reference.gradients_of(unfused, given, gradient)
