"""Text formats that are more than a table: DIMACS, Cytoscape's SIF, and NetworkX's lists."""

import functools
import itertools
import re
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from torch_geometric.data import Data

from scv_torch.datasets.files import cells, columns, foreign, nodes
from scv_torch.datasets.files.layout import FILLED_LINE, NUMBER, Layout
from scv_torch.datasets.files.reading import MAX_NODES, BadRow, Declared, Reading
from scv_torch.datasets.files.table import Table
from scv_torch.datasets.files.text import COMMENT_LINE, DIMACS_START, bad_line

_Reader = Callable[[bytes, Reading], Data]

_WITH_ATTRIBUTES = re.compile(rb"^([^{\n]+)([ \t,;|])(\{(?:['\"\d].*)?\})[ \t]*$", re.MULTILINE)
_TOKEN = re.compile(rb"""('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")(: )?|[][(){}]""")
_VALUE = re.compile(rb"(?:np\.\w+\()?'?([^,)}']*)")
_SIF_LINE = re.compile(rb"[^\t,;]+?[ \t]+(?:pp|pd|pr|rc|cr|gl|pm|mp|interacts with)[ \t]+\S.*")
_ADJACENCY_LIST = re.compile(rb"#.*\n# GMT \w{3} \w{3} .*\n#.*\n")


def reader_of(content: bytes, suffixes: list[str], reading: Reading) -> _Reader | None:
    if DIMACS_START.match(content):
        return _read_dimacs
    lines = (line[0] for line in FILLED_LINE.finditer(content) if not COMMENT_LINE.match(line[0]))
    sample = list(itertools.islice(lines, 50))
    if not sample:
        return None
    if _WITH_ATTRIBUTES.match(sample[0]):
        return _read_networkx
    if reading.columns is not None:
        return None
    if ".adjlist" in suffixes or _ADJACENCY_LIST.match(content):
        return _read_adjacency_list
    edges = [line for line in sample if len(line.split()) > 1]
    if ".sif" in suffixes or (edges and all(map(_SIF_LINE.fullmatch, edges))):
        return _read_sif
    return None


def _read_table(table: Table, chosen: tuple[int, ...], reading: Reading, said: Declared) -> Data:
    with table.naming_lines():
        data = nodes.to_data(*table.ids(chosen[:2], reading), reading, said)
        if len(chosen) == 3:
            cells.attach(data, table.values[chosen[2]], "weight")
    return data


def _read_dimacs(original: bytes, reading: Reading) -> Data:
    """`p KIND NODES EDGES`, then `a` or `e` before each edge. Nodes count from 1."""
    problem = DIMACS_START.match(original)
    assert problem
    kind, count, promised = problem[1].decode(), int(problem[2]), int(problem[3])
    content = re.sub(rb"(?m)^[cn]\b.*", b"", original[problem.end() :])
    content = b"\n" * original.count(b"\n", 0, problem.end()) + content
    # The PACE challenges' variant leaves the letter out.
    first = FILLED_LINE.search(content)
    fields = first[0].split() if first else []
    source = int(not fields or not fields[0].isdigit())
    start = rb"[ae][ \t]" if source else rb"\d"
    if kind in ("cnf", "wcnf", "sat"):
        raise ValueError("this DIMACS file holds a formula, not a graph")
    if bad := re.search(rb"(?m)^(?![ \t]*(?:%s|$))" % start, content):
        raise bad_line(content, bad.start(), "expected a DIMACS edge, such as 'a 1 2' or 'e 1 2'")
    width = max(len(fields), source + 2)
    table = Table(original, content, Layout(" ", 0, width), ragged=reading.columns is not None)
    # Some files count an undirected edge twice, or list it twice.
    if promised not in (found := len(table.values), 2 * found, found / 2):
        raise bad_line(original, problem.start(3), f"{promised:,} edges are due, {found:,} follow")

    chosen = tuple(range(source, width))
    if reading.columns:
        chosen = columns.as_asked(reading.columns, (), width)
    elif len(chosen) > 3:
        chosen = chosen[:2]
        reading.doubts.append(
            f"its edges have several values, and none was read; columns={(*chosen, width - 1)} "
            "takes the last for the weight"
        )
    if not reading.bipartite:
        if reading.num_nodes not in (None, count) or not 0 < count <= MAX_NODES:
            wanted = reading.num_nodes or f"1 to {MAX_NODES:,}"
            raise bad_line(original, problem.start(2), f"it has {count:,} nodes, not {wanted}")
        reading = replace(reading, num_nodes=count)
    reading = replace(reading, first_id=1 if reading.first_id is None else reading.first_id)
    return _read_table(table, chosen, reading, Declared(undirected=fields[0] != b"a"))


def _read_networkx(original: bytes, reading: Reading) -> Data:
    """Two ids and a dictionary. As in NetworkX, an edge without a weight weighs 1."""
    asked = reading.columns or (0, 1, "weight")
    key = asked[2] if len(asked) == 3 and isinstance(asked[2], str) else "weight"
    attributes_of = functools.lru_cache(1024)(_attributes)
    seen: dict[str, bytes] = {}
    separator = b" "

    def as_row(line: re.Match[bytes]) -> bytes:
        nonlocal separator
        ends, separator, attributes = line[1], line[2], attributes_of(line[3])
        seen.update(attributes)
        if ends.startswith(b"("):  # the nodes of a grid
            ends = re.sub(rb"\([^()]*\)", rb'"\g<0>"', ends)
        return ends + separator + (attributes.get(key, b"1") or b"?")

    content = _WITH_ATTRIBUTES.sub(as_row, COMMENT_LINE.sub(b"", original))
    header = ("source", "target", key)
    chosen = columns.as_asked(asked, header, 3)
    if key not in seen and len(chosen) == 3:
        if reading.columns:
            raise ValueError(f"columns= asks for {key!r}, and no edge has that attribute")
        chosen = chosen[:2]
        if numeric := [name for name in sorted(seen) if NUMBER.fullmatch(seen[name].decode())]:
            columns.doubt_attributes(sorted(seen), numeric[0], reading)
        elif seen:
            reading.doubts.append(f"{', '.join(map(repr, sorted(seen)))} not read")
    advice = "if an id holds the separator, save the graph with networkx.write_graphml"
    table = Table(original, content, Layout(separator.decode(), 0, 3), False, advice)
    return _read_table(table, chosen, reading, Declared())


def _attributes(text: bytes) -> dict[str, bytes]:
    """The keys of a printed dictionary, each with the start of its value. Nothing is evaluated."""
    found, depth = {}, 0
    for token in _TOKEN.finditer(text):
        if not token[1]:
            depth += 1 if token[0] in b"[({" else -1
        elif token[2] and depth == 1 and (value := _VALUE.match(text, token.end())):
            found[token[1][1:-1].decode()] = value[1]
    return found


def _read_sif(content: bytes, reading: Reading) -> Data:
    """A source, a type of interaction and any number of targets; or a node alone."""
    separator = b"\t" if b"\t" in content else None  # with tabs, a name may hold spaces
    rows = []
    for line in FILLED_LINE.finditer(COMMENT_LINE.sub(lambda c: b" " * len(c[0]), content)):
        fields = [field for field in line[0].split(separator) if field.strip()]
        if len(fields) == 2:
            problem = "expected SIF's source, type and targets; columns=(0, 1) reads an edge list"
            raise bad_line(content, line.start(), problem)
        rows.append((line.start(), fields[:1] + fields[2:]))
    return _from_neighbours(content, rows, reading)


def _read_adjacency_list(content: bytes, reading: Reading) -> Data:
    """A node and its neighbours on each line."""
    if attributes := _WITH_ATTRIBUTES.search(content):
        advice = foreign.BY_NETWORKX.format("read_multiline_adjlist")
        problem = "NetworkX's multiline adjacency list is not read; " + advice
        raise bad_line(content, attributes.start(), problem)
    lines = [line for line in FILLED_LINE.finditer(content) if not COMMENT_LINE.match(line[0])]
    spaced = any(b" " in line[0].strip() for line in lines)
    rows = [(n.start(), (n[0] if spaced else re.sub(rb"[,;|]", b" ", n[0])).split()) for n in lines]
    return _from_neighbours(content, rows, reading)


def _from_neighbours(
    content: bytes, rows: Iterable[tuple[int, list[bytes]]], reading: Reading
) -> Data:
    """`rows` holds the position of each line, with its node and that node's targets."""
    pairs, places, is_edge = [], [], []
    for place, fields in rows:
        # A node alone goes in as a loop, so that it gets a number.
        for target in fields[1:] or ([] if reading.bipartite else fields):
            pairs.append((fields[0].decode(), target.decode()))
            places.append(place)
            is_edge.append(len(fields) > 1)
    if not any(is_edge):
        raise ValueError("it has no edges")
    try:
        ids, labels = cells.interpret_ids(np.array(pairs, object), reading)
        data = nodes.to_data(ids, labels, reading, Declared())
    except BadRow as error:
        raise bad_line(content, places[error.args[0]], error.args[1]) from None
    data.edge_index = data.edge_index[:, is_edge]
    return data
