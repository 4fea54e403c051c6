"""Which columns of a table are the source, the target, the weight and the relation."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from scv_torch.datasets.files import cells, names
from scv_torch.datasets.files.layout import NUMBER, Layout
from scv_torch.datasets.files.reading import Columns, Reading

Positions = tuple[int, ...]

_UNIX_TIMES = (3e8, 4.2e9)  # in seconds: 1979 to 2103
_DATE = r"\d{4}[-/]\d\d[-/]\d\d.*|\d\d?[/.]\d\d?[/.]\d{4}.*"
_ROW_LABELS = re.compile(r"|Unnamed: \d+")  # as pandas and R write them
_ROWS_FOR_A_TREND = 20
_ROWS_TO_COMPARE = 100_000
_ENDS_BESIDE = {1: (0, 2), 2: (0, 1), 0: (1, 2)}  # by the position of the relation, likeliest first
TOO_WIDE = "if it is a matrix, save it with scipy.sparse.save_npz; if it lists edges, pass columns="


def as_asked(columns: Columns, header: Sequence[str], width: int) -> Positions:
    positions = []
    for column in columns:
        if not isinstance(column, str):
            if not -width <= column < width:
                raise ValueError(f"columns= asks for {column}, and there are only 0 to {width - 1}")
            positions.append(column % width)
        elif (found := names.position(header, column)) is not None:
            positions.append(found)
        else:
            known = f"the header has {', '.join(map(repr, header))}" if header else "no header has"
            raise ValueError(f"columns= asks for {column!r}, and {known}{'' if header else ' it'}")
    if len(set(positions)) < len(positions):
        raise ValueError(f"columns= names one column twice in {columns}")
    return tuple(positions)


def doubt_attributes(unread: Sequence[str], numeric: str, reading: Reading) -> None:
    reading.doubts.append(
        f"{', '.join(map(repr, unread))} not read; "
        f"columns=(0, 1, {numeric!r}) takes an attribute for the weight"
    )


def choose(table: pd.DataFrame, layout: Layout, reading: Reading, taken: int | None) -> Positions:
    """By the header if there is one, or else by the values. Column `taken` has another use."""
    header = layout.header
    if header and not layout.commented:
        return _by_header(table, header, reading, taken)
    source, target = names.find(header, names.SOURCE), names.find(header, names.TARGET)
    if source is None or target is None:
        source, target = 0, 1
    others = [n for n in range(len(header)) if n not in (source, target)]
    if len(others) == 1 and names.find(header, names.TIME) == others[0]:
        return source, target
    if not names.has_ends(header):
        return by_values(table, reading)
    if len(others) == 1 and names.find(header, names.WEIGHT) is None:
        if _are_times(table[others[0]]) or not _are_numbers(table[others[0]]):
            return _by_header(table, header, reading, taken)
        reading.doubts.append(
            f"{header[others[0]]!r} was taken for the weight; "
            f"columns={source, target} leaves it out"
        )
        return source, target, others[0]
    return _by_header(table, header, reading, taken)


def _by_header(
    table: pd.DataFrame, header: Sequence[str], reading: Reading, taken: int | None
) -> Positions:
    source, target, weight = (
        names.find(header, m) for m in (names.SOURCE, names.TARGET, names.WEIGHT)
    )
    named = [n for n, name in enumerate(header) if not _ROW_LABELS.fullmatch(name) and n != taken]
    relation = names.find(["" if n == taken else x for n, x in enumerate(header)], names.RELATION)
    no_end = relation if names.are_of_triples(header) else None
    if relation is not None and (
        len(set(named) - {weight}) < 3
        or not cells.are_names(table[relation])
        or table[relation].eq("").any()
    ):
        relation = None
    if source is None or target is None:
        rest = [n for n in named if n not in (weight, relation, no_end)]
        if relation is not None or no_end is not None:
            source = names.position(header, "subject") if source is None else source
        if len(rest) not in (2, 3):
            raise ValueError(f"its header names no source and target; {TOO_WIDE}")
        # One known name is enough to tell the direction.
        first, second = rest[:2]
        source, target = (second, first) if target == first or source == second else (first, second)
    chosen = tuple(n for n in (source, target, weight, relation) if n is not None)
    if unused := [header[n] for n in named if n not in chosen]:
        reading.doubts.append(
            f"edges go from column {header[source]!r} to {header[target]!r}; "
            f"{', '.join(map(repr, unused))} not read (columns= chooses the ends and the weight)"
        )
    return chosen


def by_values(table: pd.DataFrame, reading: Reading) -> Positions:
    """Source, target and weight in that order, unless the values speak against it."""
    width, doubt = table.shape[1], reading.doubts.append
    if width == 2:
        return 0, 1
    third = table[2]
    if width == 4 and _are_times(table[3]) and _are_numbers(third):
        doubt("the columns were taken for source, target, weight and time; columns= settles it")
        return 0, 1, 2
    if width > 3:
        raise ValueError(f"there are {width} columns and no header; {TOO_WIDE}")
    if _are_times(third):
        other = "; columns=(0, 1, 2) reads it as weights" if third.dtype.kind in "iuf" else ""
        if not other and cells.are_names(table[1]) and table[1].nunique() < table[0].nunique():
            other = "; if the second is the relation, pass columns=(0, 2, 1)"
        doubt(f"the third column was taken for times{other or '; columns=(0, 1) confirms it'}")
        return 0, 1
    counted, whole = _counts_rows(table[0]), third.dtype.kind == "i"
    if counted and not _are_numbers(third) and not _are_numbers(table[1]):
        doubt("the first column was taken for row numbers; columns=(1, 2) confirms it")
        return 1, 2
    if third.dtype.kind == "f":
        return 0, 1, 2
    sample = table.iloc[:: len(table) // _ROWS_TO_COMPARE + 1]  # the top alone may be sorted
    values = [{str(cell).strip() for cell in sample[n].unique()} for n in range(3)]
    if triples := _as_triples(table, values, reading):
        return triples
    taken = "the third column was taken for weights, as with columns=(0, 1, 2)"
    if whole and table[0].dtype.kind == "i" and not _are_numbers(table[1]):
        doubt(f"{taken}; if the second is the type of the edge, pass columns=(0, 2, 1)")
    elif whole and counted and third.min() < third.max():
        doubt(f"{taken}; if the first only numbers the rows, pass columns=(1, 2)")
    elif whole and (1900 <= third.min() <= third.max() <= 2100 or _keeps_rising(third)):
        doubt(f"{taken}; if it holds times, pass columns=(0, 1)")
    elif whole and (kind := _column_of_types(values)) is not None:
        doubt(f"{taken}; if column {kind} is the edge's type, pass columns={_ENDS_BESIDE[kind]}")
    return 0, 1, 2


def _as_triples(table: pd.DataFrame, values: list[set[str]], reading: Reading) -> Positions | None:
    """The ends and any named relation, if the rows are triples. `values` has each one's cells."""
    # The two ends draw on the same nodes.
    shared = {n: len(values[a] & values[b]) for n, (a, b) in _ENDS_BESIDE.items()}
    relation = max(shared, key=shared.__getitem__)
    if not shared[relation] and not cells.are_names(table[1]):
        relation = 2
    fewest = all(len(values[relation]) < len(values[end]) for end in _ENDS_BESIDE[relation])
    may_weigh = not cells.are_names(table[2], among_numbers=True)
    if not cells.are_names(table[relation]):
        if relation == 2 or not cells.are_names(table[2]):
            return None
        ends = _ENDS_BESIDE[relation]
        reading.doubts.append(
            f"column {relation} was left out, as with columns={ends}; "
            f"if it holds weights, pass columns={(*ends, relation)}"
        )
        return ends
    if may_weigh and not (shared[relation] and fewest):
        return None
    chosen = (*_ENDS_BESIDE[relation], relation)
    is_only_fit = shared[relation] == sum(shared.values()) > 0
    if relation != 1 or may_weigh or not (fewest or is_only_fit):
        other = (0, 1, 2) if relation == 1 else (0, 2, 1)
        reading.doubts.append(
            f"column {relation} was taken for the relation, as with columns={chosen}; "
            f"if the target is column {other[1]}, pass columns={other}"
        )
    return chosen


def _column_of_types(values: list[set[str]]) -> int | None:
    """One of the first two columns, if it varies so little that the other two may be the ends."""
    for kind in (0, 1):
        own, (source, target) = values[kind], (values[end] for end in _ENDS_BESIDE[kind])
        least = min(len(source), len(target))
        is_apart = len(source & target) > len(own & source) + len(own & target)
        if len(own) < least and (is_apart or max(2 * len(own), 4) <= least):
            return kind
    return None


def _are_numbers(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf" or any(NUMBER.fullmatch(str(c).strip()) for c in column[:200])


def _are_times(column: pd.Series) -> bool:
    if column.dtype.kind not in "iuf":
        return bool(column[:200].astype(str).str.fullmatch(_DATE).all())
    low, high, (earliest, latest) = column.min(), column.max(), _UNIX_TIMES
    return any(earliest * unit <= low and high <= latest * unit for unit in (1, 1e3, 1e6, 1e9))


def _counts_rows(column: pd.Series) -> bool:
    if column.dtype.kind != "i" or len(column) < 3 or column.iloc[0] not in (0, 1):
        return False
    return column.iloc[-1] - column.iloc[0] == len(column) - 1 and (np.diff(column) == 1).all()


def _keeps_rising(column: pd.Series) -> bool:
    return column.is_monotonic_increasing and column.nunique() >= _ROWS_FOR_A_TREND
