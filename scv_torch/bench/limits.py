"""A measured estimate of the least time in which this machine could do an aggregation.

The model is a roofline. A product takes at least the longer of two times:

- Moving each byte once: the features, the output, a 4-byte index and the weight of each edge, and
  a 4-byte offset for each row. The bandwidth is the best that torch reaches when it streams over
  buffers of that same total size, so it is that of whichever cache level, or memory, holds them.
- One multiply-add for each edge and feature, at the best rate of torch's dense float32 product.

The model lets every repeated read of a feature row come for free, and page faults too. No kernel
gets that, so a share well below 100% is normal; it shows which cases have the most room left.
"""

import functools
import timeit
from collections.abc import Callable

import torch

from scv_torch import _native


def aggregation_limit(
    nodes: int, edges: int, width: int, item_bytes: int, weighted: bool
) -> tuple[float, str]:
    """The least time in seconds, and the name of what sets it."""
    moved = nodes * (2 * width * item_bytes + 4) + edges * (4 + weighted * item_bytes)
    machine, threads = _native.machine(), torch.get_num_threads()
    capacities = {
        "L1": threads * machine["l1_bytes"],
        "L2": threads * machine["l2_bytes"],
        "L3": machine["l3_bytes"],
    }
    level = next((name for name, size in capacities.items() if moved <= size), "memory")
    # Far beyond the last cache the bandwidth no longer changes, so smaller buffers will do.
    bandwidth = _bytes_per_second(min(moved, max(8 * machine["l3_bytes"], 2**28)), threads)
    rate = _multiply_adds_per_second(threads)
    return max(
        (moved / bandwidth, f"{level}, {bandwidth / 1e9:.0f} GB/s"),
        (edges * width / rate, f"FMA, {2 * rate / 1e9:.0f} GFLOP/s"),
    )


@functools.cache  # `threads` only keys the cache
def _bytes_per_second(footprint: int, threads: int) -> float:
    whole = torch.ones(2, max(footprint // 8, 1))
    source, target = whole
    streams: list[Callable[[], object]] = [
        whole.sum,
        lambda: target.copy_(source),
        lambda: torch.neg(source, out=target),
    ]
    return whole.nbytes / min(map(_best_seconds, streams))


@functools.cache
def _multiply_adds_per_second(threads: int) -> float:
    size = 768
    a, b, out = torch.rand(3, size, size)
    products: list[Callable[[], object]] = [lambda: torch.mm(a, b, out=out)]
    if torch.backends.mkldnn.is_available():  # oneDNN is well ahead of MKL on some CPUs
        packed_a, packed_b = a.to_mkldnn(), b.to_mkldnn()
        products.append(lambda: torch.nn.functional.linear(packed_a, packed_b))
    return size**3 / min(map(_best_seconds, products))


def _best_seconds(call: Callable[[], object]) -> float:
    return min(timeit.repeat(call, number=1, repeat=8))
