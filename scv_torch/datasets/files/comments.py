"""An edge list's comments: blanking them, and what KONECT and SNAP say in them."""

import itertools
import re

from scv_torch.datasets.files import names
from scv_torch.datasets.files.layout import FILLED_LINE, NUMBER
from scv_torch.datasets.files.reading import Declared, Reading
from scv_torch.datasets.files.text import COMMENT_LINE, bad_line

# sep= is Excel's.
_TOP = re.compile(rb'(?:"?sep=.*)?(?:[ \t\n]*(?:[#%]|//).*\n)*(?:[ \t\n]*\n)?')
_SPREADSHEET_ERROR = re.compile(rb"#(?:REF!|N/A|VALUE!|DIV/0!|NAME\?|NUM!|NULL!)")
# A line up to its first # between blanks and outside quotes, and the rest.
_REMARK = re.compile(rb'^((?:[^"\n]|"[^"\n]*")*?)([ \t]#[ \t].*)', re.MULTILINE)
_HAS_REMARK = re.compile(rb"#(?<=[ \t]#)[ \t]")
_DELIMITER = re.compile(rb"[,;|\t]")
_KONECT = re.compile(r"(sym|asym|bip)\s+[a-z]+(?:\n\d+\s+(\d+)\s+(\d+)$)?", re.MULTILINE)
_SNAP_NODES = re.compile(r"^Nodes: (\d+)\s+Edges: \d+", re.MULTILINE)
_UNDIRECTED = re.compile(r"(?i)(?<!not )\bundirected\b(?!\W+(?:false|no)\b)")


def declared(content: bytes) -> Declared:
    lines = COMMENT_LINE.findall(content, 0, _end_of_top(content))
    text = "\n".join(line.decode().strip("#%/ \t") for line in lines)
    if konect := _KONECT.match(text):
        sizes = (int(konect[2]), int(konect[3])) if konect[2] else None
        sides = "its first line calls it bipartite" if konect[1] == "bip" else ""
        return Declared(sizes, first_id=1, undirected=konect[1] == "sym", two_sides=sides)
    snap = _SNAP_NODES.search(text)
    sizes = (int(snap[1]), int(snap[1])) if snap else None
    return Declared(sizes, undirected=bool(_UNDIRECTED.search(text)))


def blank(content: bytes, reading: Reading) -> bytes:
    """The text without its comments, and with every line where it was."""
    end = _end_of_top(content)
    has_marks = any(content.find(mark, end) >= 0 for mark in (b"#", b"%", b"/"))
    for cell in _SPREADSHEET_ERROR.finditer(content, 0, len(content) if has_marks else end):
        before = content[content.rfind(b"\n", 0, cell.start()) + 1 : cell.start()]
        if not (COMMENT_LINE.match(before) or _HAS_REMARK.search(before)):
            raise bad_line(content, cell.start(), "a cell holds a spreadsheet's error")
    rest = b"\n" * content.count(b"\n", 0, end) + content[end:] if end else content
    if not has_marks or not any(mark in rest for mark in (b"#", b"%", b"//")):
        return rest
    rest, found = COMMENT_LINE.subn(b"", rest)
    if not _HAS_REMARK.search(rest):
        return rest
    return _without_remarks(_with_whole_header(rest), bool(found) or b"#" in content[:end], reading)


def _end_of_top(content: bytes) -> int:
    return top.end() if (top := _TOP.match(content)) else 0


def _with_whole_header(content: bytes) -> bytes:
    """Moving the columns of SNAP's commented header takes its mark into the middle of the line."""
    line = FILLED_LINE.search(content)
    if line is None or not (marked := _REMARK.match(line[0])):
        return content
    before, after = (re.findall(r"[^\s,;|#]+", part.decode()) for part in marked.groups())
    words = before + after
    if names.has_ends(before) or not names.has_ends(words) or not all(map(names.is_known, words)):
        return content
    mark = line.start() + marked.start(2) + 1
    return content[:mark] + content[mark + 2 :]


def _without_remarks(content: bytes, has_comments: bool, reading: Reading) -> bytes:
    """Cut ` # ...` off the ends of lines, except where it is part of an id such as `Flat # 2`."""
    sample = [line[0] for line in itertools.islice(FILLED_LINE.finditer(content), 200)]
    if 2 * sum(bool(_DELIMITER.search(line)) for line in sample) <= len(sample):
        return _REMARK.sub(rb"\1", content)  # between blanks, an id cannot hold a blank

    def stem(line: re.Match[bytes]) -> bytes:
        """The text that the mark may continue; empty if it clearly starts a comment."""
        cell = _DELIMITER.split(line[1] + line[2][:1])[-1].strip()
        return b"" if cell.endswith(b'"') or NUMBER.fullmatch(cell.decode()) else cell

    def is_first_cell(line: re.Match[bytes]) -> bool:
        return not _DELIMITER.search(line[1]) and not NUMBER.fullmatch(line[1].split()[-1].decode())

    marked = [line for line in _REMARK.finditer(content) if stem(line)]
    inside = {line.start() for line in marked if is_first_cell(line)}
    if unclear := [line for line in marked if line.start() not in inside]:
        bare = {cell.strip() for cell in re.split(rb"[,;|\t\n]", content)}
        known = any(stem(line) in bare for line in unclear)
        numbers = all(re.match(rb"\s#\s+\d\S*\s*(?:$|[,;|\t])", line[2]) for line in unclear)
        in_ids = bool(inside) or numbers or not (known or has_comments)
        if in_ids:
            inside |= {line.start() for line in unclear}
            clear = numbers and not known
        else:
            cut = {(stem(line), line[2]) for line in unclear if stem(line) not in bare}
            clear = len(cut) == len(dict(cut))  # or cutting would merge different ids
        if not clear:
            reading.doubts.append(
                f"the # in {unclear[0][0].decode()[:60]!r} was taken for "
                f"{'part of an id' if in_ids else 'a comment'}; put the id in quotes to settle it"
            )
    return _REMARK.sub(lambda line: line[0] if line.start() in inside else line[1], content)
