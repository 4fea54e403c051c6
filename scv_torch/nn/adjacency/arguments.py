"""SCVTensors among a module's arguments, for a forward that was not written for them."""

import functools
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch_geometric.utils import is_sparse

from scv_torch._compat import STAND_INS, require
from scv_torch.nn.adjacency.signatures import signature_of
from scv_torch.nn.adjacency.stand_in import WITHOUT_STAND_INS, Given, StandIn, spelled_out
from scv_torch.nn.adjacency.values import VALUE_NAMES, values_for, warn_of_unused_values
from scv_torch.nn.call import current, under
from scv_torch.nn.nested import leaves, mapped
from scv_torch.nn.paths.backend import check_shape
from scv_torch.tensor import SCVTensor

Arguments = tuple[tuple[Any, ...], dict[str, Any]]
Forward = Callable[[tuple[Any, ...], dict[str, Any]], Any]

# For each module that has run on an SCVTensor, whether its forward means the matrix's shape.
_means_matrix: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()
_MISTAKES = (AssertionError, IndexError, RuntimeError, TypeError, ValueError)
_ORDINARY = (Tensor, type(None))


def holds_graph(value: Any) -> bool:
    """Whether it is an SCVTensor or a stand-in, or has one somewhere inside."""
    # Most calls have nothing but tensors, and this runs before every layer.
    if type(value) is tuple and all(type(each) in _ORDINARY for each in value):
        return False
    return any(isinstance(each, (SCVTensor, StandIn)) for each in leaves(value))


def with_whole_graphs(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Arguments:
    """The call with its batches joined, and with what an outer layer's stand-ins stand for."""
    x = args[0] if args else kwargs.get("x")

    def whole(value: Any) -> Any:
        if isinstance(value, StandIn):
            return _handed_on(value)
        return value if isinstance(value, SCVTensor) else _joined(tuple(value))

    return mapped((SCVTensor, StandIn), whole, (args, kwargs), lambda each: _is_batch(each, x))


def forward_on_edge_index(module: Any, /, *args: Any, **kwargs: Any) -> Any:
    """For PyG's modules that work on edge_index before their layers see it."""

    def forward(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        args, kwargs = spelled_out((args, kwargs))
        return module._scv_original.forward(module, *args, **kwargs)

    if not holds_graph((args, kwargs)):
        return module._scv_original.forward(module, *args, **kwargs)
    return call_on_graphs(module, forward, *with_whole_graphs(args, kwargs))


@torch.compiler.disable
def call_on_graphs(
    module: Any, forward: Forward, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Any:
    """Calls `forward` with a stand-in for each SCVTensor.

    A forward that fails after asking for a stand-in's shape may have meant the matrix's. If that
    happens on the module's first call, the call starts over, and is told the matrix's from then on.
    """
    require(STAND_INS, WITHOUT_STAND_INS)
    as_matrix = _means_matrix.get(module)
    rewind = _bookmark(module) if as_matrix is None else None
    call, graphs = _with_stand_ins(args, kwargs, bool(as_matrix))
    try:
        out = _call_on_stand_ins(module, forward, call, graphs)
    except _MISTAKES as error:
        if rewind is None or not any(each.asked for each in graphs):
            raise
        rewind()
        as_matrix, (call, graphs) = True, _with_stand_ins(args, kwargs, True)
        try:
            out = _call_on_stand_ins(module, forward, call, graphs)
        except (*_MISTAKES, AttributeError):
            raise error from None
    if graphs:
        _means_matrix[module] = bool(as_matrix)
    for each in graphs:
        _warn_of_doubts(module, each)
    return out


def _with_stand_ins(
    args: tuple[Any, ...], kwargs: dict[str, Any], as_matrix: bool
) -> tuple[Arguments, tuple[Given, ...]]:
    given: dict[SCVTensor, Given] = {}

    def stand_in(graph: SCVTensor) -> StandIn:
        return StandIn.of(given.setdefault(graph, Given(graph, as_matrix)))

    call = mapped(SCVTensor, stand_in, (args, kwargs))
    return call, tuple(given.values())


def _call_on_stand_ins(
    module: Any, forward: Forward, call: Arguments, graphs: tuple[Given, ...]
) -> Any:
    if not graphs:
        return forward(*call)
    if len(graphs) == 1 and not graphs[0].as_matrix:
        call = _completed(module, graphs[0], *call)
    vectors = graphs[0].graph.height, graphs[0].graph.order
    out = under(current()._replace(graphs=graphs, vectors=vectors), forward, *call)
    return spelled_out(out) if holds_graph(out) else out


def _bookmark(module: Any) -> Callable[[], None]:
    """Returns a function that undoes a forward's random draws and running statistics."""
    generator = torch.get_rng_state()
    dense = (each for each in module.buffers() if type(each) is Tensor and not is_sparse(each))
    buffers = [(each, each.detach().clone()) for each in dense]

    def rewind() -> None:
        torch.set_rng_state(generator)
        for buffer, before in buffers:
            if not torch.equal(buffer, before):
                buffer.detach().copy_(before)

    return rewind


def _warn_of_doubts(module: Any, given: Given) -> None:
    if given.asked and not given.indexed:
        module._scv.warn_once(
            f"{type(module).__name__}.forward asked an SCVTensor for a shape or a sum, and got "
            "that of its edge_index, [2, edges]; read the number of nodes from the features, and "
            "that of edges from edge_index[0]"
        )
    reached = given.values_passed or (given.values_used and not given.bypassed)
    if given.graph._has_values and not reached:
        warn_of_unused_values(module)


def _handed_on(stand_in: StandIn) -> Any:
    given = stand_in.given
    if given.values_passed or not given.is_intact():
        return stand_in.edges()
    given.values_used = True  # The inner layer warns if it has no use for them.
    return stand_in.graph()


def _is_batch(value: Any, x: Any) -> bool:
    """PyG's DataLoader collates SCVTensors into a list, which stands for their block diagonal."""
    if type(value) is not list or not all(isinstance(each, SCVTensor) for each in value):
        return False
    # A list of graphs over the same nodes, as for relations, is the layer's own business.
    return not isinstance(x, Tensor) or sum(graph.shape[1] for graph in value) in x.shape


@torch.compiler.disable
def _joined(graphs: tuple[SCVTensor, ...]) -> SCVTensor:
    learned = any(graph._learns for graph in graphs)
    return _block_diagonal(graphs) if learned else _recent_block_diagonal(graphs)


def _block_diagonal(graphs: tuple[SCVTensor, ...]) -> SCVTensor:
    indices, rows, cols = [], 0, 0
    for graph in graphs:
        edge_index = graph._edge_index()
        indices.append(edge_index.add_(edge_index.new_tensor([[cols], [rows]])))
        rows, cols = rows + graph.shape[0], cols + graph.shape[1]
    parts = [part for graph in graphs if (part := graph._values()) is not None]
    if 0 < len(parts) < len(graphs):
        raise ValueError("a batch cannot mix weighted and unweighted SCVTensors")
    if any(part.dim() == 1 for part in parts):
        parts = [part.squeeze(1) if part.dim() > 1 else part for part in parts]
    values = torch.cat(parts) if parts else None
    vectors = graphs[0].height, graphs[0].order
    return SCVTensor._from_values(torch.cat(indices, dim=1), values, (rows, cols), *vectors)


# Every layer of a model is handed the same list.
_recent_block_diagonal = functools.lru_cache(maxsize=4)(_block_diagonal)


def _completed(
    module: Any, given: Given, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Arguments:
    """The call with the size and values that PyG's convention passes beside an edge_index.

    A forward may need them before it propagates, to add self-loops or to normalise.
    """
    forward, (rows, cols) = module._scv_original.forward, given.graph.shape
    call = signature_of(forward).bind(module, *args, **kwargs)
    call.apply_defaults()
    named, x = call.arguments, call.arguments.get("x")
    # A user's forward may leave a bipartite graph's size to propagate.
    one_node_set = rows == cols or forward.__module__.startswith("torch_geometric.")
    if rows != cols and "size" in named and named["size"] is None:
        named["size"] = (cols, rows)
    elif one_node_set and isinstance(x, Tensor) and "edge_index" in named:
        check_shape((rows, cols), (x.size(getattr(module, "node_dim", 0)),) * 2)
    if not given.graph._has_values:
        return call.args[1:], call.kwargs

    # What a forward with **kwargs does not name, it may pass on to its base class.
    inherited = _inherited_parameters(module._scv_original) if len(call.args) <= 3 else set()
    keywords = {name: call.kwargs.get(name) for name in inherited} | named
    vacant = [name for name in VALUE_NAMES if keywords.get(name, False) is None]
    values = values_for(module, given.graph, vacant, x)
    given.values_passed = bool(values) or keywords.get("edge_weight") is not None
    named.update({name: values.pop(name) for name in list(values) if name in named})
    return call.args[1:], call.kwargs | values


@functools.cache
def _inherited_parameters(cls: Any) -> set[str]:
    own = signature_of(cls.forward).parameters.values()
    if not any(each.kind is each.VAR_KEYWORD for each in own):
        return set()
    forwards = [base.forward for base in cls.__mro__ if "forward" in vars(base)]
    return {name for forward in forwards for name in signature_of(forward).parameters}
