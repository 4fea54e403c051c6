"""From the text of cells to ids, weights and relations."""

import re
import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd
import torch
from torch_geometric.data import Data

from scv_torch.datasets.files.layout import INTEGER, NUMBER
from scv_torch.datasets.files.names import WEIGHT, find
from scv_torch.datasets.files.reading import Reading, refuse

_EXPONENT = re.compile(r"-?\d(\.\d+)?[eE]\+\d+")
_THOUSANDS = r"[-+]?[1-9]\d{0,2},\d{3}"
_PADDED = re.compile(r"0\d")
_MISSING = r"(?i:<?n/?a>?|nan|null|none|-?inf|\\N)"
# Not an amount such as $5 or 5kg, nor a word for a missing number.
_NAME = re.compile(rf"(?!{_MISSING}$)\W*[^\W\d].*")
TOTALS = r"(?i:(grand |sub)?totals?:?|sum|count|mean|average)"
# Among integers, these are a mistyped or formatted number, a missing value or a line of totals.
_DAMAGED = re.compile(
    r"[\W\dOolI_]+|[-+]?[\d.]+[eE][-+]?\d+|\S+ [\d.]+|[\d.]+ \S+"
    rf"|{_MISSING}|{TOTALS}"
)


def interpret_ids(cells: np.ndarray, reading: Reading) -> tuple[np.ndarray, list[str] | None]:
    """From [edges, 2] strings to integers, and the names that they index if the ids are text."""
    codes, names = _distinct(cells.ravel())
    codes = codes.reshape(-1, 2)
    refuse((names == "")[codes], "expected a source and a target")

    def matches(pattern: re.Pattern[str]) -> np.ndarray:
        return np.array([bool(pattern.fullmatch(name)) for name in names])[codes]

    integer = matches(INTEGER)
    if integer.all():
        values = [Decimal(name) for name in names]
        refuse(np.array([v != int(v) for v in values])[codes], "expected integer ids")
        if max(map(abs, values)) < 2**63 and not _zeros_matter(names, values, reading):
            return np.array([int(value) for value in values], np.int64)[codes], None
    if reading.numbered:
        refuse(~integer | integer.all(), "expected node numbers")
    rounded = matches(_EXPONENT) & ~integer
    refuse(rounded, "an id with an exponent may have been rounded; write it as a plain integer")
    if (stray := ~integer & (integer.mean(axis=0) >= 0.5)).any():
        # One damaged number must not turn into a node, and all the others into text.
        footer = stray[-1].all() and not stray[:-1].any()
        refuse(stray & (matches(_DAMAGED) | footer), "expected integer ids, as on other lines")
        reading.doubts.append(
            f"{names[codes[stray][0]]!r} is among integer ids, so all were read as text; "
            "first_id= insists on integers"
        )
    return codes, names.tolist()


def _distinct(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's index among the different names, and those in order of appearance."""
    codes, spellings = pd.factorize(cells)
    tidy = [unicodedata.normalize("NFC", str(spelling).strip()) for spelling in spellings]
    merged, names = pd.factorize(np.array(tidy, object))
    return merged[codes], names


def _zeros_matter(names: np.ndarray, values: list[Decimal], reading: Reading) -> bool:
    """Whether two ids, such as 007 and 7, differ only by leading zeros."""
    if reading.numbered or not any(map(_PADDED.match, names)):
        return False
    seen: dict[Decimal, str] = {}
    for name, value in zip(names, values, strict=True):
        other = seen.setdefault(value, name)
        if other != name and (_PADDED.match(name) or _PADDED.match(other)):
            reading.doubts.append(
                f"{other!r} and {name!r} were taken for different nodes, so all ids were read as "
                "text; first_id= reads them as numbers"
            )
            return True
    return False


def are_names(column: pd.Series, among_numbers: bool = False) -> bool:
    """Whether a column holds words, and no numbers unless it may have them among the words."""
    if column.dtype.kind in "biuf":
        return False
    sample = [str(cell).strip() for cell in column.iloc[:200]]
    if not among_numbers and any(map(NUMBER.fullmatch, sample)):
        return False
    return 2 * sum(bool(_NAME.fullmatch(cell)) for cell in sample) > sum(map(bool, sample))


def attach(data: Data, column: pd.Series, name: str = "") -> None:
    """Give each edge its cell of a column: a relation if the cells are names, or else a weight."""
    if find([name], WEIGHT) is not None or not are_names(column):
        data.edge_weight = _weights(column)
        return
    codes, relations = _distinct(column.to_numpy(object))
    refuse((relations == "")[codes], "expected a relation; columns= can name the two ends alone")
    data.edge_type, data.relation_names = torch.tensor(codes), relations.tolist()


def _weights(column: pd.Series) -> torch.Tensor:
    if column.dtype.kind not in "iuf":
        column = column.astype(str).str.strip().str.replace("\N{MINUS SIGN}", "-")
        comma = column.str.contains(",").to_numpy(bool)
        if comma.any():
            if column[comma].str.fullmatch(_THOUSANDS).all() or column.str.contains(r"\.").any():
                refuse(comma, "the comma in this weight may mark decimals or thousands")
            column = column.str.replace(",", ".")
        column = pd.to_numeric(column, errors="coerce")
    values = torch.tensor(column.to_numpy(np.float64)).float()
    problem = "expected a finite number for the weight; columns= can name the two ends alone"
    refuse(~values.isfinite().numpy(), problem)
    return values
