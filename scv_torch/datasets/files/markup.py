"""GraphML, GEXF and GML, as NetworkX parses them."""

import io
import re
import warnings
from collections.abc import Callable
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import torch
from torch_geometric.data import Data

from scv_torch.datasets.files import cells, columns, directions, names, text
from scv_torch.datasets.files.reading import BadRow, Reading

_XML_DECLARATION = re.compile(rb"\A(?:\xef\xbb\xbf)?\s*<\?xml[^>]*>")
_XML_COMMENT = re.compile(rb"(?s)<!--.*?-->|<!\[CDATA\[.*?\]\]>")
_GML_REPAIRS = re.compile(r'"[^"]*"|#.*|(?P<graph>\bgraph\s*\[)|(?<=\s)(?P<real>[-+]?\d+)(?=[eE])')
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")


def read_markup(kind: str, content: bytes, reading: Reading) -> Data:
    if reading.bipartite or reading.first_id is not None:
        raise ValueError(f"{kind} lists its nodes, so bipartite= and first_id= do not apply")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about ports and styles, which are not read
            graph = _PARSERS[kind](content, reading)
    except MemoryError:
        raise
    except Exception as error:  # NetworkX passes on whatever a damaged file causes
        raise ValueError(f"this {kind} file cannot be read: {error}") from error
    if reading.num_nodes not in (None, len(graph)):
        raise ValueError(f"it has {len(graph):,} nodes, not {reading.num_nodes:,}")
    if not graph.number_of_edges():
        raise ValueError("it has no edges")

    edges = list(graph.edges(data=True))
    defaults = graph.graph.get("edge_default", {})
    attributes = pd.DataFrame([defaults | edge[2] for edge in edges], dtype=object)
    header = ("source", "target", *attributes)
    if reading.columns:
        chosen = columns.as_asked(reading.columns, header, len(header))
        if set(chosen[:2]) != {0, 1}:
            raise ValueError("columns= must start with (0, 1), the source and the target")
    else:
        chosen = (0, 1, *(n + 2 for n in _values(attributes, reading)))
    data, numbers = _nodes(graph, by_label=kind != "GraphML")
    data.edge_index = torch.tensor([[numbers[edge[end]] for edge in edges] for end in chosen[:2]])
    try:
        for name in (header[n] for n in chosen[2:]):
            # As in NetworkX, an edge without a weight weighs 1.
            missing = "" if cells.are_names(attributes[name].dropna()) else 1
            cells.attach(data, attributes[name].where(attributes[name].notna(), missing), name)
    except BadRow as error:
        source, target, _ = edges[error.args[0]]
        raise ValueError(f"the edge from {source!r} to {target!r}: {error.args[1]}") from None
    if not graph.is_directed():
        directions.add_reverse(data, np.not_equal(*data.edge_index.numpy()))
    return data


def _values(attributes: pd.DataFrame, reading: Reading) -> list[int]:
    """The positions of the weight and the relation, of those that the edges have."""
    keys = list(attributes)
    weight = names.position(keys, "weight")
    weight = names.find(keys, names.WEIGHT) if weight is None else weight
    numeric = [
        key
        for key in keys
        if key not in ("id", "key") and all(type(v) in (int, float) for v in attributes[key])
    ]
    if weight is None and numeric:
        columns.doubt_attributes(numeric, numeric[0], reading)
    relation = names.find(keys, names.RELATION)
    if relation is not None:
        column = attributes[keys[relation]]
        relation = relation if column.notna().all() and cells.are_names(column) else None
    return [n for n in (weight, relation) if n is not None]


def _nodes(graph: Any, by_label: bool) -> tuple[Data, dict[Any, int]]:
    """The graph without its edges, and each node's number. Integers go in ascending order."""
    labels = [label for _, label in graph.nodes(data="label")] if by_label else [None]
    usable = None not in labels and len(set(map(str, labels))) == len(graph)
    ids = dict(zip(graph, map(str, labels if usable else graph), strict=True))
    data, order = Data(num_nodes=len(graph)), list(graph)
    if all(map(_PLAIN_INTEGER.fullmatch, ids.values())):
        order.sort(key=lambda node: int(ids[node]))
        if (integers := [int(ids[node]) for node in order]) != list(range(len(order))):
            data.node_ids = torch.tensor(integers)
    else:
        data.node_ids = list(ids.values())
    return data, {node: number for number, node in enumerate(order)}


def _xml(content: bytes) -> io.BytesIO:
    """An editor that saves a file as Unicode leaves the declared encoding as it was."""
    return io.BytesIO(_XML_DECLARATION.sub(b"", content) if text.is_utf8(content) else content)


def _parse_graphml(content: bytes, reading: Reading) -> Any:
    # NetworkX would skip all graphs but the first, and call an end that is missing "None".
    elements = _XML_COMMENT.sub(b"", content)
    graphs = re.findall(rb"<(?:\w+:)?graph[\s>][^<]*", elements)
    if len(graphs) > 1 + elements.count(b'yfiles.foldertype="group"'):
        raise ValueError("it holds several graphs, or one inside another")
    graph = nx.read_graphml(_xml(content), force_multigraph=True)
    if "None" in graph and not re.search(rb"""["']None["']""", elements):
        raise ValueError("a node has no id, or an edge no source or target")
    if graph.number_of_edges() < len(re.findall(rb"<(?:\w+:)?edge\s", elements)):
        raise ValueError("two edges between the same nodes have the same id")
    if b"edgedefault" not in graphs[0]:
        reading.doubts.append(
            "its edges were taken for undirected; "
            'edgedefault="directed" in its graph element keeps their direction'
        )
    return graph


def _parse_gml(content: bytes, reading: Reading) -> Any:
    def repair(token: re.Match[str]) -> str:
        """NetworkX would refuse a repeated edge, and read 1e-05 as 1."""
        return token[0] + (" multigraph 1 " if token["graph"] else "." if token["real"] else "")

    # The format's own encoding is Latin-1, but most programs write UTF-8.
    source = content.decode("utf-8-sig" if text.is_utf8(content) else "latin-1")
    return nx.parse_gml(_GML_REPAIRS.sub(repair, source), label=None)


_PARSERS: dict[str, Callable[[bytes, Reading], Any]] = {
    "GraphML": _parse_graphml,
    "GEXF": lambda content, _: nx.read_gexf(_xml(content)),
    "GML": _parse_gml,
}
