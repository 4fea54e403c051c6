"""What the names of columns mean."""

import re
from collections.abc import Sequence

_ANY_END = r"(node|vertex|user|id|nodeid|protein|gene)"
SOURCE = re.compile(rf"(source|src|from|start|head|origin)(node)?(id)?|u|row|{_ANY_END}[1a]")
TARGET = re.compile(
    rf"(target|tgt|dst|dest|destination|to|end|tail)(node)?(id)?|v|col|{_ANY_END}[2b]"
)
WEIGHT = re.compile(r".*weight.*|w|value|val|score|count|strength|cost|distance|rating|sign")
TIME = re.compile(r"(unix)?(time(stamp)?|ts)|t|date(time)?|year|epoch")
RELATION = re.compile(r"(edge)?(rel|relation(ship)?|predicate|interaction|type|kind)(type|name)?")
DIRECTION = re.compile(r"(edge)?(type|direction)")
_KIND = re.compile(
    r"(user|customer|client|author|actor|student|patient|drug|gene|protein|disease|item|product"
    r"|movie|film|book|song|track|artist|paper|article|doc|document|word|term|tag|course|group"
    r"|business|venue|page|plant|pollinator|asin|isbn)s?|.+id"
)
# Both ends of these relations are the same kind of thing.
_ROLE = re.compile(r"friend|follow|cit(ing|ed)|parent|child|send|rec(eiv|ip)|neighbo|other|manager")


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def find(header: Sequence[str], meaning: re.Pattern[str]) -> int | None:
    return next((n for n, name in enumerate(header) if meaning.fullmatch(_plain(name))), None)


def has_ends(header: Sequence[str]) -> bool:
    return find(header, SOURCE) is not None and find(header, TARGET) is not None


def are_of_triples(row: Sequence[str]) -> bool:
    return len(row) == 3 and any(_plain(name) in ("relation", "predicate") for name in row)


def is_header(row: Sequence[str]) -> bool:
    """Whether the words alone show that a row is no edge."""
    return are_of_triples(row) or has_ends(row)


def is_known(name: str) -> bool:
    return any(meaning.fullmatch(_plain(name)) for meaning in (SOURCE, TARGET, WEIGHT, TIME))


def position(header: Sequence[str], name: str) -> int | None:
    """Where a name is, as spelt or else in any letter case."""
    if name in header:
        return header.index(name)
    return next((n for n, each in enumerate(header) if each.lower() == name.lower()), None)


def are_two_kinds(source: str, target: str) -> bool:
    """Whether two columns seem to hold different things, such as users and items."""
    ends = [_plain(source), _plain(target)]
    stems = {re.sub(r"^(source|src|from|target|dst|to)|\d|id", "", end) for end in ends}
    if len(stems) == 1 or has_ends(ends) or any(map(_ROLE.search, ends)):
        return False
    return all(map(_KIND.fullmatch, ends))
