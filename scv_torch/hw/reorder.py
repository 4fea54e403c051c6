"""Renumbering a stream's nodes, so that neighbours get nearby rows and columns."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from scv_torch._native import core, share
from scv_torch.hw.ops import Combination, Graph, GraphOp, Op
from scv_torch.storage.grouping import Grouping
from scv_torch.storage.pattern import Pattern


def _by_community(links: sparse.csr_matrix) -> np.ndarray:
    """The order in which the CPU kernels take the rows of a large graph with communities."""
    row, col = (torch.from_numpy(index) for index in links.nonzero())
    nodes, threads = links.shape[0], torch.get_num_threads()
    rows = core.RowSorted(Pattern.from_indices(row, col, links.shape).edges(), threads)
    order = Grouping(nodes, nodes, links.nnz, thorough=True).order(lambda: rows, 1)
    # The core shows an order only through a layout, which here lists the non-zeros row by row.
    listed = torch.empty(links.nnz, dtype=torch.float64)
    layout = core.GroupedLayout(rows, order, 1, 0, False, 1, threads)
    layout.permute(share(row.double()), share(listed), True, threads)
    return listed.unique_consecutive().long().numpy()


# Each takes a symmetric matrix with a full diagonal, and lists its rows in their new order.
METHODS: dict[str, Callable[[sparse.csr_matrix], np.ndarray] | None] = {
    "none": None,
    "rcm": lambda links: reverse_cuthill_mckee(links, symmetric_mode=True),
    "community": _by_community,
}


def checked_method(method: str) -> str:
    if not isinstance(method, str) or method.lower() not in METHODS:
        raise ValueError(f"a reordering must be one of {', '.join(METHODS)} (got {method!r})")
    return method.lower()


def reordered(ops: list[Op], method: str) -> list[Op]:
    """A graph, its transpose and its copy with self-loops all get the same numbering."""
    order_of = METHODS[checked_method(method)]
    graphs = dict.fromkeys(op.graph for op in ops if isinstance(op, GraphOp) and op.graph.nnz)
    if order_of is None or not graphs:
        return list(ops)
    renumbered = {graph: _renumbered(graph, order_of) for graph in graphs}
    latest, result = next(iter(graphs)), list[Op]()
    for op in ops:
        if isinstance(op, Combination):
            # Which of its inputs can be skipped depends on which nodes are neighbouring rows.
            order = renumbered[latest][1]
            result.append(replace(op, mask=op.mask[order]) if op.rows == len(order) else op)
        elif op.graph in renumbered:
            latest = op.graph
            result.append(replace(op, graph=renumbered[latest][0]))
        else:
            result.append(op)
    return result


def _renumbered(
    graph: Graph, order_of: Callable[[sparse.csr_matrix], np.ndarray]
) -> tuple[Graph, np.ndarray]:
    """The new graph, and its rows' old numbers. If it is not square, its columns are other nodes
    than its rows."""
    offset = 0 if graph.rows == graph.cols else graph.rows
    nodes = offset + graph.cols
    edges = np.ones(graph.nnz, bool), (graph.row, graph.col + offset)
    links = sparse.csr_matrix(edges, (nodes, nodes))
    order = order_of(links + links.T + sparse.identity(nodes, bool, "csr"))
    rows, cols = order[order < graph.rows], order[order >= offset] - offset
    row, col = np.argsort(rows)[graph.row], np.argsort(cols)[graph.col]
    return Graph.from_edges(row, col, graph.rows, graph.cols), rows
