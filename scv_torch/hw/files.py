"""Reading text however it was saved, and writing a file without risking the old one."""

import codecs
import gzip
import io
import os
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

FilePath = str | os.PathLike[str]


@contextmanager
def open_text(path: FilePath) -> Iterator[IO[str]]:
    """Plain or gzipped, UTF-8 or UTF-16, with any line ends. Damage is a ValueError."""
    with ExitStack() as stack:
        raw: Any = stack.enter_context(Path(path).expanduser().open("rb"))
        try:
            if raw.peek(2)[:2] == b"\x1f\x8b":
                raw = stack.enter_context(gzip.open(raw))
            wide = raw.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
            # Only comments can hold more than ASCII, so a legacy code page does no harm.
            yield io.TextIOWrapper(raw, "utf-16" if wide else "utf-8-sig", errors="replace")
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file: {error}") from error


@contextmanager
def replacing(path: FilePath) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is complete."""
    target = Path(path).expanduser()
    if target.is_dir() or not target.parent.is_dir():
        raise FileNotFoundError(f"{target} must name a file in an existing folder")
    if target.exists() and not target.is_file():  # A pipe or a device cannot be replaced.
        with target.open("wb") as file:
            yield file
        return
    target = target.resolve()
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            yield file
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: FilePath, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())
