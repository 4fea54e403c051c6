"""The part of a graph that one rank holds, as users and layers see it."""

import itertools
import math
import os
from collections.abc import Callable, Hashable
from pathlib import Path

import torch
import torch.distributed as dist
from torch import Tensor

from scv_torch.distributed import file
from scv_torch.distributed.attention import attention
from scv_torch.distributed.block import Block
from scv_torch.distributed.channel import Channel
from scv_torch.distributed.product import product
from scv_torch.nn.paths.backend import GraphBackend
from scv_torch.ops.dispatch import FLOAT_TYPES
from scv_torch.ops.epilogue import NO_EPILOGUE, Epilogue
from scv_torch.ops.first_winner import as_in_torch_sparse
from scv_torch.ops.product import checked_reduction
from scv_torch.storage.checks import check_dense
from scv_torch.storage.weights import accumulator


def load_shard(folder: str | os.PathLike[str], timeout: float = 300.0) -> "Shard":
    """Loads this rank's file from what :func:`write_shards` wrote. Every rank must call it.

    If any rank's file is missing, damaged or from another set, every rank raises the same error.

    Args:
        folder: Holds at least this rank's file.
        timeout: The seconds for which this rank will wait for the others, now and in every later
            exchange, before it raises ``ConnectionError``.
    """
    if not (dist.is_available() and dist.is_initialized()):
        raise RuntimeError(
            "call torch.distributed.init_process_group('gloo') first, in a script run by torchrun"
        )
    if not 0.001 <= timeout < math.inf:
        raise ValueError(f"timeout must be a positive number of seconds (got {timeout})")
    channel = Channel(timeout)
    try:
        return _load(folder, channel)
    except BaseException:
        channel.close()  # The traceback refers to it, and may be kept.
        raise


def _load(folder: str | os.PathLike[str], channel: Channel) -> "Shard":
    try:
        header, edges = _read_own(Path(folder).expanduser(), channel)
    except Exception as error:
        channel.agree("", error)
        raise
    graph = f"{header.num_nodes:,} nodes, {header.num_edges:,} edges"
    channel.agree(f"a shard of graph {header.graph_id.hex()} ({graph})")
    return Shard(Block.build(channel, *edges, header.num_nodes), header.num_edges)


def _read_own(folder: Path, channel: Channel) -> tuple[file.Header, file.Edges]:
    path = file.path_of(folder, channel.rank)
    if not path.is_file():
        raise FileNotFoundError(f"the shard is missing (was it cut for fewer ranks?): {path}")
    header, edges = file.read(path)
    if header.parts != channel.size:
        raise ValueError(f"the shard was cut for {header.parts} ranks, not {channel.size}: {path}")
    if header.rank != channel.rank:
        raise ValueError(f"the shard is that of rank {header.rank}: {path}")
    return header, edges


class Shard(GraphBackend):
    """One rank's share of a graph; get one from :func:`load_shard`.

    Pass it to a converted GCN, GraphSAGE, GIN or GAT in place of ``edge_index``, with the features
    of :attr:`nodes` in place of ``x``. The result has a row for each of those nodes. Every rank
    must make the same calls, and the same backward passes, in the same order.

    Attributes:
        nodes: The nodes that this rank owns, as a slice: its features are ``x[shard.nodes]``.
        num_nodes: The number of nodes in the whole graph.
        num_edges: The number of edges in the whole graph.
        nnz: The number of edges on this rank. They can join any nodes, not only its own.
    """

    def __init__(self, block: Block, num_edges: int) -> None:
        owned = block.targets.owned
        self.nodes = slice(owned.start, owned.stop)
        self.num_nodes, self.num_edges = block.targets.num_nodes, num_edges
        self.nnz = block.matrix.pattern.nnz
        self._block = block
        self._variants: dict[Hashable, Block] = {}
        self._calls = itertools.count(1)

    @property
    def bytes_sent(self) -> int:
        """The rows and node numbers that this rank has sent to others so far, in bytes."""
        return self._block.channel.bytes_sent

    def matmul(self, x: Tensor, reduce: str = "sum") -> Tensor:
        """This rank's rows of :meth:`SCVTensor.matmul`, from its ``[nodes, features]`` of x."""
        return self.convolve(x, reduce, None, NO_EPILOGUE, pays_first_winner=True)

    def __matmul__(self, x: Tensor) -> Tensor:
        return self.matmul(x)

    def __repr__(self) -> str:
        channel = self._block.channel
        return (
            f"Shard(rank {channel.rank} of {channel.size}, nodes {self.nodes.start}:"
            f"{self.nodes.stop} of {self.num_nodes}, {self.nnz} of {self.num_edges} edges)"
        )

    @torch.compiler.disable
    def aggregate(self, x: Tensor, reduce: str, epilogue: Epilogue) -> Tensor:
        call = self._begin("unweighted", reduce, x, epilogue.addend)
        block = self._variant("unweighted", lambda: self._block.with_weights(None))
        return epilogue.apply_(product(block, x, reduce, call))

    @torch.compiler.disable
    def convolve(
        self,
        x: Tensor,
        reduce: str,
        loop_weight: int | None,
        epilogue: Epilogue,
        pays_first_winner: bool = False,
    ) -> Tensor:
        kind = "plain" if loop_weight is None else f"normalised (loops of {loop_weight})"
        call = self._begin(kind, reduce, x, epilogue.addend)
        block, real = self._block, accumulator(x.dtype)
        if loop_weight is not None:
            looped = self._looped(loop_weight) if loop_weight else block
            block = self._variant((loop_weight, real), lambda: looped.normalised(real))
        reduce = checked_reduction(reduce)
        reduce = as_in_torch_sparse(reduce) if pays_first_winner else reduce
        out = product(block, x.to(real), reduce, call)
        return epilogue.apply_(out.to(x.dtype))

    @torch.compiler.disable
    def attend(
        self,
        x: Tensor,
        scores: tuple[Tensor, Tensor],
        *,
        self_loops: bool,
        slope: float,
        dropout: float,
        average: bool,
        epilogue: Epilogue,
    ) -> Tensor:
        heads = scores[0].size(1)
        kind = f"attention ({heads} heads, {self_loops=})"
        call = self._begin(kind, "sum", x, epilogue.addend, scores)
        block = self._looped(1) if self_loops else self._block
        out = attention(block, x, scores, slope, dropout, call)
        if average:
            out = out.unflatten(1, (heads, x.size(1) // heads)).mean(dim=1)
        elif out.requires_grad:
            out = out.clone()
        return epilogue.apply_(out)

    def _looped(self, fill: int) -> Block:
        return self._variant(("loops", fill), lambda: self._block.with_self_loops(fill))

    def _variant(self, key: Hashable, build: Callable[[], Block]) -> Block:
        if key not in self._variants:
            with torch.inference_mode(False):  # It may serve a training step later.
                self._variants[key] = build()
        return self._variants[key]

    def _begin(
        self,
        kind: str,
        reduce: str,
        x: Tensor,
        addend: Tensor | None,
        scores: tuple[Tensor, ...] = (),
    ) -> str:
        """Checks that all ranks are about to do the same, with good input. Returns its name."""
        call, channel = f"call {next(self._calls)}", self._block.channel
        try:
            reduce = checked_reduction(reduce)
            for rows in (x, *scores, x if addend is None else addend):
                self._check_rows(rows)
        except (TypeError, ValueError) as error:
            channel.agree("", error)
            raise
        tracked = torch.is_grad_enabled() and any(each.requires_grad for each in (x, *scores))
        gradient = "with a gradient" if tracked else "without a gradient"
        channel.agree(f"{call}, {kind} {reduce} of {x.size(1)} {x.dtype} features, {gradient}")
        return call

    def _check_rows(self, x: Tensor) -> None:
        check_dense(x, "x")
        if x.dtype not in FLOAT_TYPES:
            raise TypeError(f"x must be float32, float64, bfloat16 or float16 (got {x.dtype})")
        rows = self.nodes.stop - self.nodes.start
        if x.dim() != 2 or len(x) != rows:
            raise ValueError(
                f"the features must be a matrix with {rows} rows, x[shard.nodes] of a graph with "
                f"{self.num_nodes} nodes (got shape {list(x.shape)})"
            )
