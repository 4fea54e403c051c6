"""From a file's bytes to UTF-8 with plain line ends. No step changes a line's number."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable


def _unzip(content: bytes) -> bytes:
    """The only file of an archive. NumPy's archives, and any others, stay as they are."""
    if not zipfile.is_zipfile(io.BytesIO(content)):
        return content
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/", name)]
        return content if len(names) != 1 or names[0].endswith(".npy") else archive.read(names[0])


# zipfile raises RuntimeError for a password or an unknown method.
_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
)
_COMPRESSIONS: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh\d1AY&SY": bz2.decompress,
    rb"\xfd7zXZ": lzma.decompress,
    rb"PK\x03\x04": _unzip,
}
# By a byte-order mark, or by the zero bytes of the first two characters. Longest marks first.
_WIDE_ENCODINGS = {
    rb"\xff\xfe\0\0|\0\0\xfe\xff": "utf-32",
    rb"\xff\xfe|\xfe\xff": "utf-16",
    rb"[^\0]\0[^\0]\0": "utf-16-le",
    rb"\0[^\0]\0[^\0]": "utf-16-be",
}
_REPLACEMENTS = {
    codecs.BOM_UTF8: b"",
    "\N{ZERO WIDTH SPACE}".encode(): b"",
    "\N{NO-BREAK SPACE}".encode(): b" ",
    b"\r\r\n": b"\n",
    b"\r\n": b"\n",
    b"\r": b"\n",
}
COMMENT_LINE = re.compile(rb"^[ \t]*(?:[#%]|//).*", re.MULTILINE)
_DIMACS_COMMENT = re.compile(rb"^c\b.*", re.MULTILINE)
DIMACS_START = re.compile(rb"\s*(?:c\b.*\n\s*)*p[ \t]+([a-z]+)[ \t]+(\d+)[ \t]+(\d+)[ \t]*\n")


def decompress(content: bytes) -> bytes:
    for magic, expand in _COMPRESSIONS.items():
        if re.match(magic, content):
            try:
                return expand(content)
            except _DAMAGE as error:
                raise ValueError(f"the compressed file is damaged or cut off: {error}") from error
    return content


def narrow(content: bytes, errors: str = "strict") -> bytes:
    """UTF-16 and UTF-32 as UTF-8. Anything else stays as it is."""
    encoding = next((name for mark, name in _WIDE_ENCODINGS.items() if re.match(mark, content)), "")
    return content.decode(encoding, errors).encode() if encoding else content


def to_utf8(content: bytes) -> bytes:
    """The text as UTF-8 in which every line, the last too, ends in one line feed."""
    content = narrow(content)
    for old, new in _REPLACEMENTS.items():
        if old[:1] in content:  # far quicker to find than the whole
            content = content.replace(old, new)
    content = content.removesuffix(b"\x1a")  # the end-of-file mark of DOS
    if (position := content.find(b"\0")) >= 0:
        raise bad_line(content, position, "this is not a text file")
    if not content.isascii():
        # A comment is not read, so its code page does not matter.
        comment = _DIMACS_COMMENT if DIMACS_START.match(content) else COMMENT_LINE
        if not is_utf8(content):
            content = comment.sub(lambda line: line[0].decode(errors="replace").encode(), content)
        try:
            content.decode()
        except UnicodeDecodeError as error:
            raise bad_line(content, error.start, "this is not UTF-8; save it as UTF-8") from error
    return content if content.endswith(b"\n") else content + b"\n"


def is_utf8(content: bytes) -> bool:
    return "\N{REPLACEMENT CHARACTER}" not in content.decode(errors="replace")


def line_start(content: bytes, number: int) -> int:
    """The position of the line that has `number` lines above it."""
    return len(content) - len(content.split(b"\n", number)[-1])


def bad_line(content: bytes, position: int, problem: str) -> ValueError:
    """The error for the line that holds the byte at `position`."""
    start = content.rfind(b"\n", 0, position) + 1
    line = content[start : start + 60].partition(b"\n")[0].decode(errors="replace")
    number = content.count(b"\n", 0, start) + 1
    return ValueError(f"line {number} ({line!r}): {problem}")
