"""Edge lists. pandas parses them; a line's number is worked out only when it is at fault."""

import io
import itertools
import re
import unicodedata
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import torch
from torch_geometric.data import Data

from scv_torch.datasets.files.layout import FILLED_LINE, INTEGER, Layout, detect, split
from scv_torch.datasets.files.text import bad_line

_COMMENT = re.compile(rb"^[ \t]*(?:[#%]|//).*|[ \t]#[ \t].*", re.MULTILINE)
_SEPARATOR_HINT = re.compile(rb'\A"?sep=.*')  # Excel's
_SPREADSHEET_ERROR = re.compile(rb"#(?:REF!|N/A|VALUE!|DIV/0!|NAME\?|NUM!|NULL!)")
_OPEN_QUOTE = re.compile(rb'^(?:[^"\n]*+"[^"\n]*+")*+[^"\n]*+"', re.MULTILINE)
_EXPONENT = re.compile(r"-?\d(\.\d+)?[eE]\+\d+")
_THOUSANDS = r"[-+]?[1-9]\d{0,2},\d{3}"


class _BadRow(Exception):
    """Carries the number of a row of the table, and what is wrong with it."""


def read_edge_list(original: bytes, num_nodes: int | None) -> Data:
    content = _blank_comments(original)
    layout = detect(content)
    body = _edges_only(content, layout)
    try:
        table = _parse(body, layout, None)
        columns = [layout.source, layout.target]
        weight_kind = "f" if layout.weight is None else table[layout.weight].dtype.kind
        names = None
        if (table.dtypes[columns] == np.int64).all() and weight_kind in "if":
            ids = table[columns].to_numpy()
        else:
            table = _parse(body, layout, str)
            ids, names = _interpret_ids(table[columns].to_numpy(object), layout)
        if names is None:
            data = _number_nodes(ids, num_nodes)
        elif num_nodes is not None:
            raise _BadRow(0, f"expected node numbers from 0 to {num_nodes - 1}")
        else:
            _check_text_ids(original, ids, names, layout)
            data = Data(edge_index=_edge_index(ids), num_nodes=len(names), node_ids=names)
        if layout.weight is not None:
            data.edge_weight = _weights(table[layout.weight])
    except _BadRow as error:
        row, problem = error.args
        line = next(itertools.islice(FILLED_LINE.finditer(body), row, None))
        raise bad_line(body, line.start(), problem) from None
    return data


def _blank_comments(content: bytes) -> bytes:
    content = _SEPARATOR_HINT.sub(b"", content[:80]) + content[80:]
    if not any(mark in content for mark in (b"#", b"%", b"//")):
        return content
    for cell in _SPREADSHEET_ERROR.finditer(content):  # these would pass for comments
        before = content[content.rfind(b"\n", 0, cell.start()) + 1 : cell.start()]
        if not _COMMENT.search(before):
            raise bad_line(content, cell.start(), "a cell holds a spreadsheet's error")
    return _COMMENT.sub(b"", content)


def _edges_only(content: bytes, layout: Layout) -> bytes:
    """Blank the lines above the edges, and take separators off the ends of lines."""
    body = b"\n" * content.count(b"\n", 0, layout.start) + content[layout.start :]
    ends = b" \t" + layout.separator.encode()
    if any(bytes([end]) + b"\n" in body for end in ends):
        body = b"\n".join(line.rstrip(ends) for line in body.split(b"\n"))
    if b'"' in body and (quote := _OPEN_QUOTE.search(body)):
        raise bad_line(body, quote.start(), "a quotation mark is not closed")
    return body


def _parse(body: bytes, layout: Layout, dtype: type | None) -> pd.DataFrame:
    # pandas takes the number of columns from the first line, so it is given a full one.
    ruler = layout.separator.join("0" * layout.width).encode() + b"\n"
    try:
        table = pd.read_csv(
            io.BytesIO(ruler + body),
            sep=r"\s+" if layout.separator == " " else layout.separator,
            header=None,
            dtype=dtype,
            na_filter=False,
            skipinitialspace=True,
            low_memory=False,  # or it would let a long line pass at the start of each chunk
        )
    except pd.errors.ParserError as error:
        for line in FILLED_LINE.finditer(body):
            if (found := len(split(line[0], layout.separator))) > layout.width:
                problem = f"expected {layout.width} fields, found {found}"
                raise bad_line(body, line.start(), problem) from error
        raise
    return table.iloc[1:]


def _refuse(bad: np.ndarray, problem: str) -> None:
    if bad.any():
        raise _BadRow(int(bad.reshape(len(bad), -1).any(axis=1).argmax()), problem)


def _interpret_ids(cells: np.ndarray, layout: Layout) -> tuple[np.ndarray, list[str] | None]:
    """From [edges, 2] strings to integers, and the names that they index if the ids are text."""
    codes, spellings = pd.factorize(cells.ravel())
    tidy = [unicodedata.normalize("NFC", spelling.strip()) for spelling in spellings]
    merged, names = pd.factorize(np.array(tidy, object))
    codes = merged[codes].reshape(-1, 2)
    _refuse((names == "")[codes], "expected a source and a target")
    if layout.header:
        heading = [layout.header[layout.source], layout.header[layout.target]]
        _refuse((names[codes] == heading).all(axis=1), "the header is repeated")

    integer = np.array([bool(INTEGER.fullmatch(name)) for name in names])[codes]
    rounded = np.array([bool(_EXPONENT.fullmatch(name)) for name in names])[codes] & ~integer
    _refuse(rounded, "an id with an exponent may have been rounded; write it as a plain integer")
    # One damaged number must not turn into a node, and all the others into text.
    _refuse(~integer & (integer.mean(axis=0) >= 0.5), "expected integer ids, as on other lines")
    if integer.all():
        values = [Decimal(name) for name in names]
        _refuse(np.array([v != int(v) for v in values])[codes], "expected integer ids")
        if max(map(abs, values)) < 2**63:
            return np.array([int(value) for value in values], np.int64)[codes], None
    return codes, names.tolist()


def _check_text_ids(original: bytes, ids: np.ndarray, names: list[str], layout: Layout) -> None:
    """With text for ids, a comment or a header can look just like an edge."""
    for line in re.finditer(rb"(?m)^[ \t]*[#%][^\s#%].*", original):
        fields = split(line[0], layout.separator)
        is_header = not original[: line.start()].strip() and not any(n[0] in "#%" for n in names)
        if len(fields) == layout.width and (not is_header or fields[1] in names):
            problem = "a comment or an edge? Put a space after the mark, or the id in quotes"
            raise bad_line(original, line.start(), problem)
    if not layout.header and len(ids) > 1 and not np.isin(ids[0], ids[1:]).any():
        pair = ", ".join(repr(names[node]) for node in ids[0])
        warnings.warn(f"{pair} was read as an edge; if it is a header, remove it", stacklevel=2)


def _number_nodes(ids: np.ndarray, num_nodes: int | None) -> Data:
    if num_nodes is not None:
        _refuse((ids < 0) | (ids >= num_nodes), f"expected node numbers from 0 to {num_nodes - 1}")
        return Data(edge_index=_edge_index(ids), num_nodes=num_nodes)
    codes, distinct = pd.factorize(ids.ravel(), sort=True)
    if distinct[0] == 0 and distinct[-1] < 2 * len(distinct):
        return Data(edge_index=_edge_index(ids), num_nodes=int(distinct[-1]) + 1)
    edge_index = _edge_index(codes.reshape(-1, 2))
    return Data(edge_index=edge_index, num_nodes=len(distinct), node_ids=torch.tensor(distinct))


def _edge_index(pairs: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(np.array(pairs.T, np.int64, order="C"))


def _weights(column: pd.Series) -> torch.Tensor:
    if column.dtype.kind not in "if":
        column = column.str.strip().str.replace("\N{MINUS SIGN}", "-")
        comma = column.str.contains(",").to_numpy(bool)
        if comma.any():
            if column[comma].str.fullmatch(_THOUSANDS).all() or column.str.contains(r"\.").any():
                _refuse(comma, "the comma in this weight may mark decimals or thousands")
            column = column.str.replace(",", ".")
        column = pd.to_numeric(column, errors="coerce")
    weights = torch.tensor(column.to_numpy(np.float64)).float()
    _refuse(~weights.isfinite().numpy(), "expected a finite number for the weight")
    return weights
