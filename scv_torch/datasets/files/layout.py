"""Work out an edge list's separator, title, header and columns from its first lines."""

import csv
import itertools
import re
import warnings
from collections import Counter
from dataclasses import dataclass

from scv_torch.datasets.files.text import bad_line

# Also 7.0, R's 7e+05 and NumPy's 7.000000000000000000e+00. Not 7.000, which may be 7,000.
INTEGER = re.compile(
    r"[-+]?[0-9]+(\.0{0,2}|\.0{4,})?|-?[0-9](\.[0-9]{1,2}|\.[0-9]{18})?e\+[01][0-9]"
)
FILLED_LINE = re.compile(rb"^[ \t]*[^ \t\n].*", re.MULTILINE)

_SEPARATORS = ("\t", ";", ",", "|", " ")  # a space stands for any run of blanks
_SAMPLE_LINES = 200
_MAX_LINES_ABOVE_HEADER = 10
_NUMBER = re.compile(r"[-+]?[0-9.,]*[0-9]([eE][-+]?[0-9]+)?")
_ANY_END = r"(node|vertex|user|id|nodeid|protein|gene)"
_SOURCE = re.compile(rf"(source|src|from|start|head|origin)(node)?(id)?|u|row|{_ANY_END}[1a]")
_TARGET = re.compile(rf"(target|dst|dest|destination|to|end|tail)(node)?(id)?|v|col|{_ANY_END}[2b]")
_WEIGHT = re.compile(r".*weight.*|w|value|val|score|count|strength|cost|distance|rating")


@dataclass(frozen=True)
class Layout:
    separator: str
    start: int  # the position of the first edge
    width: int  # the number of columns
    source: int = 0
    target: int = 1
    weight: int | None = None
    header: tuple[str, ...] = ()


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


def detect(content: bytes) -> Layout:
    """The layout of text whose comments have been blanked."""
    lines = list(itertools.islice(FILLED_LINE.finditer(content), _SAMPLE_LINES))
    separator = max(_SEPARATORS, key=lambda s: _fit([split(line[0], s) for line in lines]))
    lines = [line for line in lines if split(line[0], separator)]
    rows = [split(line[0], separator) for line in lines]
    if not rows:
        raise ValueError("it has no edges")
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        raise bad_line(content, lines[0].start(), "expected a source and a target")
    width = widths.most_common(1)[0][0]

    first, has_header = _first_edge(rows, width)
    if first == len(rows):
        raise ValueError("it has no edges")
    for line, row in zip(lines[:first], rows, strict=False):
        if all(map(INTEGER.fullmatch, row[:2])):
            raise bad_line(content, line.start(), "this is no title, no header and no edge")
    start = lines[first].start()
    if not has_header:
        if width > 3:
            problem = f"there are {width} columns; name the source and the target in a header"
            raise bad_line(content, start, problem)
        if first and not _has_integers(rows[first]):
            warnings.warn(f"{lines[first - 1][0].decode()!r} was taken for a title", stacklevel=2)
        return Layout(separator, start, width, weight=2 if width == 3 else None)
    try:
        return _from_header(rows[first - 1], separator, start, width)
    except ValueError as error:
        raise bad_line(content, lines[first - 1].start(), str(error)) from None


def _fit(rows: list[list[str]]) -> tuple[int, int]:
    """How well a separator splits the lines: into integers, or else into equally many fields."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    pairs = sum(len(row) > 1 and all(map(INTEGER.fullmatch, row[:2])) for row in rows)
    return pairs, max(widths.values(), default=0)


def _has_integers(row: list[str]) -> bool:
    return any(map(INTEGER.fullmatch, row[:2]))


def _column(names: list[str], meaning: re.Pattern[str]) -> int | None:
    plain = (re.sub(r"[\W_]", "", name.lower()) for name in names)
    return next((number for number, name in enumerate(plain) if meaning.fullmatch(name)), None)


def _first_edge(rows: list[list[str]], width: int) -> tuple[int, bool]:
    """The number of rows above the first edge, and whether the last of them is a header."""
    top = rows[:_MAX_LINES_ABOVE_HEADER]
    for number, row in enumerate(top):
        named = _column(row, _SOURCE) is not None and _column(row, _TARGET) is not None
        # Below a row of the table's width, text such as `u,v` is more likely one more edge.
        below_edge = any(len(above) == width for above in top[: max(number - 1, 0)])
        if named and len(row) >= width and not (below_edge and len(top[number - 1]) == width):
            return number + 1, True

    numeric = [any(map(_NUMBER.fullmatch, row[:width])) for row in rows]
    if 2 * sum(numeric[1:]) > len(rows[_MAX_LINES_ABOVE_HEADER:]) and all(numeric[-1:]):
        # The edges hold numbers, so the lines above them that do not are words about them.
        for number, row in enumerate(top):
            if numeric[number] and (len(row) == width or INTEGER.fullmatch(row[0])):
                return number, number > 0 and len(rows[number - 1]) == width
    return next(number for number, row in enumerate(rows) if len(row) == width), False


def _from_header(names: list[str], separator: str, start: int, width: int) -> Layout:
    source, target, weight = (_column(names, name) for name in (_SOURCE, _TARGET, _WEIGHT))
    if source is None or target is None:
        # pandas and R write their row numbers under an empty name.
        rest = [number for number, name in enumerate(names) if name and number != weight]
        if len(rest) not in (2, 3):
            raise ValueError("name two of these columns source and target")
        source, target = rest[:2]
    unused = [name for n, name in enumerate(names) if name and n not in (source, target, weight)]
    if unused:
        used = f"edges go from column {names[source]!r} to {names[target]!r}"
        advice = "" if weight is not None else " (name a column 'weight' to use it as such)"
        warnings.warn(f"{used}; {', '.join(map(repr, unused))} not read{advice}", stacklevel=2)
    return Layout(separator, start, max(width, len(names)), source, target, weight, tuple(names))
