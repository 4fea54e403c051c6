"""Edge lists: a line for each edge, as people, R, pandas, SNAP and KONECT write them."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from torch_geometric.data import Data

from scv_torch.datasets.files import (
    cells,
    columns,
    comments,
    companions,
    dense,
    directions,
    names,
    nodes,
)
from scv_torch.datasets.files.layout import NO_EDGE, Layout, detect, split
from scv_torch.datasets.files.reading import Reading
from scv_torch.datasets.files.table import Table
from scv_torch.datasets.files.text import bad_line


def read_edge_list(original: bytes, path: Path, reading: Reading) -> Data:
    declared = companions.declared(path) or comments.declared(original)
    content = comments.blank(original, reading)
    layout = detect(original, content, reading)
    is_plain = declared.sizes is None and declared.first_id is None
    if is_plain and (matrix := dense.read_if_matrix(content, layout, reading)) is not None:
        return matrix
    table = Table(original, content, layout, ragged=reading.columns is not None)
    if len(layout.counts) > 1:
        if not _are_counts(layout.counts, table.values, reading):
            raise _bad_top(content, NO_EDGE)
        reading = _with_counts(layout.counts, table.values, reading)
    elif is_plain and not layout.counts and not layout.has_sure_header:
        reading = _first_row_as_counts(table, reading)

    undirected = None
    direction = names.find(layout.header, names.DIRECTION)
    is_bare = not layout.has_sure_header and layout.width == 3 and not reading.columns
    if is_bare and str(table.values.iat[0, 2]).strip().lower() in ("directed", "undirected"):
        direction = 2
    if direction is not None:
        with table.naming_lines():
            undirected = directions.marked_undirected(table.values[direction])
    if reading.columns:
        chosen = columns.as_asked(reading.columns, layout.header, layout.width)
    elif is_bare and direction == 2 and undirected is not None:
        chosen = (0, 1)
    elif declared.first_id and layout.width <= 4:  # KONECT: source, target, weight and time
        chosen = (0, 1, 2)[: layout.width]
    else:
        taken = None if undirected is None else direction
        chosen = columns.choose(table.values, layout, reading, taken)
    if layout.header and reading.num_nodes is None:
        source, target = (layout.header[end] for end in chosen[:2])
        if names.are_two_kinds(source, target):
            declared = replace(declared, two_sides=f"{source!r} and {target!r} seem to differ")

    if 0 not in chosen:
        _doubt_totals(table.values[0], reading)
    with table.naming_lines():
        ids, labels = table.ids(chosen[:2], reading)
        if labels is not None:
            _check_comments(original, labels, layout)
        if len(layout.counts) == 1 and layout.counts[0] != reading.num_nodes:
            _check_lone_count(content, layout, ids if labels is None else None, table, reading)
        if layout.has_sure_header:
            _doubt_header(layout.header, chosen, labels, reading)
        elif declared.first_id is None:
            _doubt_first_row(ids, labels, table.values[list(chosen[2:3])], reading)
        data = nodes.to_data(ids, labels, reading, declared)
        for column in chosen[2:]:
            cells.attach(data, table.values[column], "".join(layout.header[column : column + 1]))
    if undirected is not None:
        directions.add_reverse(data, undirected & directions.lack_reverse(data.edge_index))
    return data


def _bad_top(content: bytes, problem: str) -> ValueError:
    return bad_line(content, len(content) - len(content.lstrip()), problem)


def _check_lone_count(
    content: bytes, layout: Layout, ids: np.ndarray | None, table: Table, reading: Reading
) -> None:
    """One number above the edges, which the caller has not confirmed, must count them."""
    (count,), edges = layout.counts, len(table.values)
    advice = ""
    if ids is not None and reading.num_nodes is None and not reading.bipartite:
        low, high = int(ids.min()), int(ids.max())
        if low >= 0 and high - min(low, 1) < count:
            start = " and first_id=1" if high == count else ""
            advice = f"; if it is the number of nodes, pass num_nodes={count}{start}"
    if count != edges:
        raise _bad_top(content, f"{NO_EDGE}, and {edges:,} edges follow{advice}")
    if layout.width == 3 and (table.values.dtypes == np.int64).all():
        if not reading.columns:
            reading.doubts.append(
                "the third column was taken for weights; if it numbers relations, as in OpenKE's "
                "triples, pass columns=(0, 1)"
            )
    elif advice and ids is not None and len(pd.unique(ids.ravel())) < count:
        reading.doubts.append(f"its first line was taken for the number of edges{advice}")


def _are_counts(counts: tuple[int, ...], edges: pd.DataFrame, reading: Reading) -> bool:
    """Whether these can be the numbers of nodes and edges, or of rows, columns and entries."""
    if len(counts) > 3 or counts[-1] != len(edges) or (edges.dtypes[[0, 1]] != np.int64).any():
        return False
    if counts[0] != counts[-2] and not reading.bipartite:
        return False
    low, high = _id_range(edges)
    return low >= 0 and high - min(low, 1) < max(counts[:-1])


def _id_range(edges: pd.DataFrame) -> tuple[int, int]:
    ids = edges[[0, 1]].to_numpy()
    return int(ids.min()), int(ids.max())


def _with_counts(counts: tuple[int, ...], edges: pd.DataFrame, reading: Reading) -> Reading:
    if reading.bipartite:
        return reading
    first, (low, high) = reading.first_id, _id_range(edges)
    if first is None:
        first = int(high == counts[0])
        if low > 0 and not first:
            reading.doubts.append("its ids were taken to count from 0; first_id=1 counts from 1")
    return replace(reading, num_nodes=reading.num_nodes or counts[0], first_id=first)


def _first_row_as_counts(table: Table, reading: Reading) -> Reading:
    """A line of counts that is as wide as the edges looks just like one."""
    first, rest = table.values.iloc[0].tolist(), table.values.iloc[1:]
    if rest.empty or not all(isinstance(n, int | float) and n % 1 == 0 for n in first):
        return reading
    counts = tuple(map(int, first))
    if reading.num_nodes not in (None, counts[0]) or not _are_counts(counts, rest, reading):
        return reading
    shown = " ".join(map(str, counts))
    if reading.num_nodes is None and len(rest) < 3:  # so short a file fits by chance
        advice = f"if it counts the nodes and edges, pass num_nodes={counts[0]}"
        reading.doubts.append(f"its first line, {shown!r}, was read as an edge; {advice}")
        return reading
    if reading.num_nodes is None or reading.first_id:
        reading.doubts.append(
            f"its first line, {shown!r}, was taken for the numbers of nodes and edges; "
            f"num_nodes={counts[0]} confirms it, and a header above it makes it an edge"
        )
    table.drop_first_row()
    return _with_counts(counts, rest, reading)


def _check_comments(original: bytes, labels: list[str], layout: Layout) -> None:
    """With text for ids, a comment can look just like an edge."""
    if b"#" not in original and b"%" not in original:
        return
    for line in re.finditer(rb"(?m)^[ \t]*[#%][^\s#%].*", original):
        fields = split(line[0], layout.separator)
        is_header = not original[: line.start()].strip() and not any(n[0] in "#%" for n in labels)
        if len(fields) == layout.width and (not is_header or fields[1] in labels):
            problem = "a comment or an edge? Put a space after the mark, or the id in quotes"
            raise bad_line(original, line.start(), problem)


def _doubt_totals(unread: pd.Series, reading: Reading) -> None:
    """The sums of the ids look just like an edge if their title is in a column that is not read."""
    last = unread.iloc[-1]
    if re.fullmatch(cells.TOTALS, str(last).strip()) and unread.eq(last).sum() == 1:
        reading.doubts.append(
            f"its last line, {last!r}, was read as an edge; if it holds totals, delete it"
        )


def _doubt_header(
    header: tuple[str, ...], chosen: tuple[int, ...], labels: list[str] | None, reading: Reading
) -> None:
    """A first edge that lacks the numbers of the others can look just like a header."""
    is_asked = any(isinstance(column, str) for column in reading.columns or ())
    if labels is None or is_asked or names.has_ends(header):
        return
    if any(header[end] in labels for end in chosen[:2]):
        reading.doubts.append(
            f"{', '.join(map(repr, header))} was taken for a header; if it is an edge, name the "
            "source and the target in a header above it"
        )


def _doubt_first_row(
    ids: np.ndarray, labels: list[str] | None, third: pd.DataFrame, reading: Reading
) -> None:
    """A header of unknown words, or of pandas' default 0 and 1, can look just like an edge."""
    if len(ids) < 2:
        return
    if labels is None:
        if reading.numbered or ids[0].tolist() != [0, 1] or ids[1:].min() < 4:
            return
    elif np.isin(ids[0], ids[1:]).any():
        return
    row = [labels[node] if labels else str(node) for node in ids[0]]
    for _, column in third.items():
        first = column.iloc[0]
        if isinstance(first, str) and column.iloc[1:].eq(first).any():
            return
        if isinstance(first, str) or (labels is None and first == 2):
            row.append(first.strip() if isinstance(first, str) else "2")
    shown = ", ".join(map(repr, row))
    reading.doubts.append(f"{shown} was read as an edge; if it is a header, pass columns=({shown})")
