"""Memory traces in Ramulator's format: one `0xADDRESS R` or `0xADDRESS W` a line."""

import gzip
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np

from scv_torch.hw.config import LINE_BYTES, DRAMConfig
from scv_torch.hw.files import open_text
from scv_torch.hw.memory.dram import DRAM, DRAMResult
from scv_torch.storage.atomic import FilePath, replacing

_REQUEST = re.compile(r"\s*0x([0-9a-f]{1,16})\s+([rw])\s*(?:#.*)?", re.IGNORECASE | re.DOTALL)
_LONGEST_LINE = 4096
_BATCH = 1 << 16
_DIGITS = np.frombuffer(b"0123456789abcdef", np.uint8)

# Takes requests as `line << 1 | is_write`.
TraceWriter = Callable[[np.ndarray], None]


def replay_dram_trace(
    path: FilePath, config: DRAMConfig | None = None, *, saturated: bool = False
) -> DRAMResult:
    """Runs a trace, plain or gzipped, through the DRAM model.

    Addresses beyond the memory's size wrap around. Blank lines and `#` comments are skipped.
    Requests come one a cycle, as in Ramulator, or if `saturated` as fast as the queues take them.

    Returns:
        `cycles`, `row_hits`, `row_hit_rate`, `mean_read_latency` and more, in DRAM cycles.
    """
    config = DRAMConfig() if config is None else config
    if not isinstance(config, DRAMConfig):
        raise TypeError(f"expected a DRAMConfig (got {type(config).__name__})")
    dram = DRAM(config, saturated=saturated)
    for requests in _read(path, config.lines):
        dram.send(np.array(requests, np.int64))
    result = dram.finish()
    if not result.requests:
        raise ValueError(f"{path} holds no requests")
    return result


def _read(path: FilePath, lines: int) -> Iterator[list[int]]:
    requests = []
    with open_text(path) as file:
        for number, text in enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), 1):
            if len(text) == _LONGEST_LINE:
                raise ValueError(f"{path}, line {number}: over {_LONGEST_LINE - 1:,} characters")
            if found := _REQUEST.fullmatch(text):
                line = int(found[1], 16) // LINE_BYTES % lines
                requests.append(line << 1 | (found[2] in "wW"))
            elif text.partition("#")[0].strip():
                raise ValueError(
                    f"{path}, line {number}: expected '0xADDRESS R' or '0xADDRESS W' "
                    f"(got {text.strip()[:40]!r})"
                )
            if len(requests) == _BATCH:
                yield requests
                requests = []
    yield requests


@contextmanager
def writing_trace(path: FilePath, config: DRAMConfig) -> Iterator[TraceWriter]:
    """Streams requests to a file, which is gzipped if its name ends in .gz."""
    digits = -(-(config.lines * LINE_BYTES - 1).bit_length() // 4)
    template = np.frombuffer(b"0x" + b"0" * digits + b" R\n", np.uint8)

    def write(requests: np.ndarray) -> None:
        for start in range(0, len(requests), _BATCH):
            batch = requests[start : start + _BATCH]
            address = (batch >> 1) % config.lines * LINE_BYTES
            text = np.tile(template, (len(batch), 1))
            for digit in range(digits):
                text[:, 1 + digits - digit] = _DIGITS[address >> 4 * digit & 15]
            text[batch & 1 == 1, -2] = ord("W")
            file.write(text.tobytes())

    with replacing(path) as raw:
        zipped = str(path).endswith(".gz")
        opened: Any = gzip.GzipFile("", "wb", 1, raw) if zipped else nullcontext(raw)
        with opened as file:
            yield write
