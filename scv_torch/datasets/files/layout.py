"""Work out an edge list's separator, title and header from its first lines."""

import csv
import io
import itertools
import re
from collections import Counter
from dataclasses import dataclass

from scv_torch.datasets.files import names
from scv_torch.datasets.files.reading import Reading
from scv_torch.datasets.files.text import COMMENT_LINE, bad_line

# Also 7.0, R's 7e+05 and NumPy's 7.000000000000000000e+00. Not 7.000, which may be 7,000.
INTEGER = re.compile(
    r"[-+]?[0-9]+(\.0{0,2}|\.0{4,})?|-?[0-9](\.[0-9]{1,2}|\.[0-9]{18})?e\+[01][0-9]"
)
FILLED_LINE = re.compile(rb"^[ \t]*[^ \t\n].*", re.MULTILINE)
NO_EDGE = "this is no title, no header and no edge"

_SEPARATORS = ("\t", ";", ",", "|", " ")  # a space stands for any run of blanks
_SAMPLE_LINES = 200
_MAX_LINES_ABOVE_HEADER = 10
NUMBER = re.compile(r"[-+]?[0-9.,]*[0-9]([eE][-+]?[0-9]+)?")


@dataclass(frozen=True)
class Layout:
    separator: str
    start: int  # the position of the first edge
    width: int  # the number of columns
    header: tuple[str, ...] = ()
    commented: bool = False  # the header is a comment, which may be no header at all
    counts: tuple[int, ...] = ()  # the integers on the lines above the edges

    @property
    def has_sure_header(self) -> bool:
        return names.has_ends(self.header) if self.commented else bool(self.header)


def split(line: bytes, separator: str) -> list[str]:
    """The fields of a line, without the empty ones at its end."""
    text = line.decode()
    if separator == " ":
        text = text.replace("\t", " ").strip()
    try:
        fields = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # a field of over 128 kB
        fields = [text]
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def detect(original: bytes, content: bytes, reading: Reading) -> Layout:
    """The layout of `content`, which is `original` with its comments blanked."""
    lines = list(itertools.islice(FILLED_LINE.finditer(content), _SAMPLE_LINES))
    separator = _separator([line[0] for line in lines], reading)
    lines = [line for line in lines if split(line[0], separator)]
    rows = [split(line[0], separator) for line in lines]
    if not rows:
        raise ValueError("it has no edges")
    # In a tie the lower lines win, since a header can be shorter than its table.
    is_titled = not any(map(NUMBER.fullmatch, rows[0]))
    widths = Counter(len(row) for row in (rows[::-1] if is_titled else rows) if len(row) > 1)
    if not widths:
        raise bad_line(content, lines[0].start(), "expected a source and a target")
    width = widths.most_common(1)[0][0]

    first, has_header = _known_header(rows, reading) or _first_edge(rows, width)
    if first == len(rows):
        raise ValueError("it has no edges")
    while not has_header and len(rows[first]) < width and "".join(rows[first]).isdecimal():
        below = sum(1 for _ in FILLED_LINE.finditer(content, lines[first].end()))
        if first + 1 == len(rows) or (len(rows[first]) > 1 and rows[first][-1] != str(below)):
            break
        first += 1  # a line of counts
    if reading.columns and not has_header:  # the columns that are not asked for may be ragged
        while first and len(rows[first - 1]) > width and _has_integers(rows[first - 1]):
            first -= 1
        while first and _lacks_only_last_cells(lines[first - 1 : first + 1], separator, reading):
            first -= 1
    start = lines[first].start()
    counts: list[int] = []
    for line, row in zip(lines[: first - has_header], rows, strict=False):
        if all(map(INTEGER.fullmatch, row[:2])):
            if has_header or not all(cell.isdecimal() for cell in row):
                raise bad_line(content, line.start(), NO_EDGE)
            counts += map(int, row)

    header = rows[first - 1] if first and not counts else []
    if len(header) == width - 1 > 1 and _has_row_names(lines[first - 1 :], rows[first:], reading):
        return Layout(separator, start, width, ("", *header))
    above = content.count(b"\n", 0, start)
    commented = _commented_header(original, above, separator, width)
    if has_header and (names.has_ends(header) or not names.has_ends(commented)):
        return Layout(separator, start, max(width, len(header)), tuple(header))
    if header and not _has_integers(rows[first]):
        reading.doubts.append(f"{lines[first - 1][0].decode()!r} was taken for a title")
    return Layout(separator, start, width, tuple(commented), commented=True, counts=tuple(counts))


def _separator(lines: list[bytes], reading: Reading) -> str:
    best = max(_SEPARATORS, key=lambda s: _fit([split(line, s) for line in lines]))
    if best != " ":
        return best
    # Splitting at runs of blanks swallows empty cells, so see whether the tabs only align the text.
    rows = [row for line in lines if len(row := split(line, "\t")) > 1]
    gapped = [len(row) for row in rows if len(row) > 2 and not all(row)]
    if not gapped:
        return " "
    full = max((len(row) for row in rows if all(row)), default=0)
    is_table = len({line.count(b"\t") for line in lines if len(split(line, "\t")) > 1}) == 1
    if max(gapped) <= full or (is_table and len({sum(map(bool, row)) for row in rows}) > 1):
        return "\t"
    if is_table and (reading.columns or len({tuple(map(bool, row)) for row in rows}) > 1):
        reading.doubts.append(
            "its empty cells were taken for padding and not counted as columns; if they are "
            "columns, name every column in a header"
        )
    return " "


def _lacks_only_last_cells(lines: list[re.Match[bytes]], separator: str, reading: Reading) -> bool:
    """Whether the first line is an edge like the second, though it is short enough for a title."""
    row, ends = split(lines[0][0], separator), (reading.columns or ())[:2]
    has_ends = all(isinstance(end, int) and 0 <= end < len(row) and row[end] for end in ends)
    widths = {len(split(line[0] + b"x", separator)) for line in lines}  # with the empty cells
    return has_ends and separator != " " and len(widths) == 1


def _fit(rows: list[list[str]]) -> tuple[int, int]:
    """How well a separator splits the lines: into integers, or else into equally many fields."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    pairs = sum(len(row) > 1 and all(map(INTEGER.fullmatch, row[:2])) for row in rows)
    return pairs, max(widths.values(), default=0)


def _has_integers(row: list[str]) -> bool:
    return any(map(INTEGER.fullmatch, row[:2]))


def _known_header(rows: list[list[str]], reading: Reading) -> tuple[int, bool] | None:
    """As `_first_edge`, for a header with the names asked for, or with pandas' default ones."""
    wanted = [column for column in reading.columns or () if isinstance(column, str)]
    for number, row in enumerate(rows[:_MAX_LINES_ABOVE_HEADER] if wanted else ()):
        if all(names.position(row, name) is not None for name in wanted):
            return number + 1, True
    if len(rows[0]) > 2 and rows[0] == ["", *map(str, range(len(rows[0]) - 1))]:
        index = [row[0] for row in rows[1:]]
        if all(map(INTEGER.fullmatch, index)) or (all(index) and len(set(index)) == len(index)):
            return 1, True
    return None


def _first_edge(rows: list[list[str]], width: int) -> tuple[int, bool]:
    """The number of rows above the first edge, and whether the last of them is a header."""
    top = rows[:_MAX_LINES_ABOVE_HEADER]
    for number, row in enumerate(top):
        named = names.is_header(row)
        # Below a row of the table's width, text such as `u,v` is more likely one more edge.
        below_edge = any(len(above) == width for above in top[: max(number - 1, 0)])
        if named and len(row) >= width and not (below_edge and len(top[number - 1]) == width):
            return number + 1, True

    numeric = [any(map(NUMBER.fullmatch, row[:width])) for row in rows]
    if 2 * sum(numeric[1:]) > len(rows[_MAX_LINES_ABOVE_HEADER:]) and all(numeric[-1:]):
        # The edges hold numbers, so the lines above them that do not are words about them.
        for number, row in enumerate(top):
            if numeric[number] and (len(row) == width or INTEGER.fullmatch(row[0])):
                return number, number > 0 and len(rows[number - 1]) == width
    return next(number for number, row in enumerate(rows) if len(row) == width), False


def _has_row_names(lines: list[re.Match[bytes]], rows: list[list[str]], reading: Reading) -> bool:
    """Whether the first column is R's or pandas' labels, over which they write no name.

    `lines` starts with the line that has one field too few, and `rows` below it.
    """
    labels, top = [row[0] for row in rows], lines[0][0]
    distinct = len(set(labels)) == len(labels)
    if distinct and all(line[0].startswith(b'"') for line in lines):
        return True
    counted = counts_rows(labels) and not any("." in row[2] for row in rows if len(row) > 2)
    if not reading.columns and not (counted and top.startswith(b" ")):
        taken, other = ("row names", "0, 1, 2") if counted else ("sources", "1, 2")
        reading.doubts.append(
            f"{top.decode()!r} has one field too few, and the first column was taken for {taken}; "
            f"if it is not, pass columns=({other})"
        )
    return counted


def counts_rows(labels: list[str]) -> bool:
    return any(labels == [str(n + first) for n in range(len(labels))] for first in (0, 1))


def _commented_header(original: bytes, lines_above: int, separator: str, width: int) -> list[str]:
    """SNAP and NumPy put the header in a comment. Prefer one that names the ends to the last."""
    found = []
    top = b"".join(itertools.islice(io.BytesIO(original), lines_above))
    for comment in reversed(COMMENT_LINE.findall(top)):
        words = comment.rpartition(b":")[2].lstrip(b"#%/ \t")
        rows = (split(words, each) for each in (separator, ",", "\t", " "))
        found.append(next((row for row in rows if len(row) == width), []))
    return next(filter(names.has_ends, found), found[0] if found else [])
