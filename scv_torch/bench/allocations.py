"""Count the tensors that a call allocates. What native code gets from malloc is not seen."""

import contextlib
import os
from collections.abc import Iterator

import torch


@contextlib.contextmanager
def record_allocations() -> Iterator[list[int]]:
    """Give a list that holds, after the block, the size of each allocation made in it."""
    sizes: list[int] = []
    with _silenced_stderr(), torch.autograd.profiler.profile(profile_memory=True) as profile:
        yield sizes
    events = profile.kineto_results.events()
    sizes += [e.nbytes() for e in events if e.name() == "[memory]" and e.nbytes() > 0]


@contextlib.contextmanager
def _silenced_stderr() -> Iterator[None]:
    """The profiler logs every start and stop from C++, past `sys.stderr`."""
    saved = os.dup(2)
    try:
        with open(os.devnull, "w") as sink:
            os.dup2(sink.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
