"""Delimited text as a table. pandas parses it; a line's number is found only if it is at fault."""

import contextlib
import io
import itertools
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from scv_torch.datasets.files import cells
from scv_torch.datasets.files.layout import FILLED_LINE, Layout, split
from scv_torch.datasets.files.reading import BadRow, Reading
from scv_torch.datasets.files.text import bad_line, line_start

_OPEN_QUOTE = re.compile(rb'^(?:[^"\n]*"[^"\n]*")*[^"\n]*"(?=[^"\n]*$)', re.MULTILINE)
_BLOCK_BYTES = 1 << 18
_TOO_LONG = "put an id that holds the separator in quotes, or pass columns= to skip other fields"


class Table:
    """The rows of `content` from `layout.start` on. Errors quote the same line of `original`.

    If `ragged`, a line may have more fields than the layout. If not, such a line gets `advice`.
    """

    def __init__(
        self, original: bytes, content: bytes, layout: Layout, ragged: bool, advice: str = _TOO_LONG
    ) -> None:
        self._advice = advice
        self._original, self._layout, self._ragged = original, layout, ragged
        self._body = _edges_only(content, layout)
        self._skipped = 0
        self.values = self._parse(None)

    def drop_first_row(self) -> None:
        self._skipped += 1
        self.values = self.values.iloc[1:]

    def ids(self, ends: tuple[int, ...], reading: Reading) -> tuple[np.ndarray, list[str] | None]:
        """As `cells.interpret_ids`, which plain integers can do without."""
        columns = list(ends)
        if (self.values.dtypes[columns] == np.int64).all() and (
            reading.numbered or not _has_padded_number(self._body, self._layout.separator)
        ):
            return self.values[columns].to_numpy(), None
        is_text = all(isinstance(cell, str) for cell in self.values[columns].iloc[0])
        table = self.values if is_text else self._parse(dict.fromkeys(columns, str))
        text = table[columns].to_numpy(object)
        if header := self._layout.header:
            repeated = np.flatnonzero((text == [header[end] for end in ends]).all(axis=1))
            if len(repeated) and not self._layout.commented:
                raise BadRow(int(repeated[0]), "the header is repeated")
        return cells.interpret_ids(text, reading)

    @contextlib.contextmanager
    def naming_lines(self) -> Iterator[None]:
        try:
            yield
        except BadRow as error:
            row, problem = error.args
            line = next(
                itertools.islice(FILLED_LINE.finditer(self._body), row + self._skipped, None)
            )
            raise self._error(line.start(), problem) from None

    def _error(self, position: int, problem: str) -> ValueError:
        number = self._body.count(b"\n", 0, position)
        return bad_line(self._original, line_start(self._original, number), problem)

    def _parse(self, dtype: dict[int, type] | None) -> pd.DataFrame:
        separator, width = self._layout.separator, self._layout.width
        # pandas takes the number of columns from the first line, so it is given a full one.
        ruler = separator.join("0" * width).encode() + b"\n"
        try:
            table = pd.read_csv(
                io.BytesIO(ruler + self._body),
                sep=r"\s+" if separator == " " else separator,
                header=None,
                usecols=range(width) if self._ragged else None,
                dtype=dtype,
                na_filter=False,
                skipinitialspace=True,
                low_memory=False,  # or it would let a long line pass at the start of each chunk
            )
        except pd.errors.ParserError as error:
            for line in FILLED_LINE.finditer(self._body):
                if (found := len(split(line[0], separator))) > width:
                    problem = f"expected {width} fields, found {found}; {self._advice}"
                    raise self._error(line.start(), problem) from error
            raise
        if len(table) == 1:
            raise ValueError("it has no edges")
        return table.iloc[1 + self._skipped :]


def _edges_only(content: bytes, layout: Layout) -> bytes:
    """Blank the lines above the edges, and take separators off the ends of lines."""
    body = b"\n" * content.count(b"\n", 0, layout.start) + content[layout.start :]
    ends = b" \t" + layout.separator.encode()
    if any(end in body and bytes([end]) + b"\n" in body for end in set(ends)):
        body = b"\n".join(line.rstrip(ends) for line in body.split(b"\n"))
    if b'"' in body and (quote := _OPEN_QUOTE.search(body)):
        raise bad_line(body, quote.start(), "a quotation mark is not closed")
    return body


def _has_padded_number(body: bytes, separator: str) -> bool:
    """Whether a field is an integer with a leading zero, which pandas would drop."""
    edge = rf'\s"{re.escape(separator)}'.encode()
    padded = re.compile(rb"0(?<![^%s]0)\d+[%s]" % (edge, edge))
    if padded.match(body):
        return True
    # The expression alone would add a third to the time of reading, so NumPy sifts for it.
    for start in range(0, len(body), _BLOCK_BYTES):
        block = np.frombuffer(body[start : start + _BLOCK_BYTES + 2], np.uint8)
        opens = (block[:-2] <= ord('"')) | (block[:-2] == ord(separator))
        found = opens & (block[1:-1] == ord("0")) & (block[2:] - ord("0") < 10)
        if found.any() and padded.search(body, start, start + _BLOCK_BYTES + 64):
            return True
    return False
