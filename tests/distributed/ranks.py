"""Runs a function on real processes that talk over loopback.

They are forked from one server process, so that torch is imported once for all tests.
"""

import multiprocessing
import os
import runpy
import socket
import time
import traceback
from datetime import timedelta

import torch
import torch.distributed as dist

from scv_torch.distributed import load_shard, write_shards

LOOPBACK = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
PATIENCE = 240  # seconds; only a hang gets near it

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(["scv_torch.distributed", "pytest"])


def run(function, size, folder, *args, killed=()):
    """Calls function(folder, *args) on `size` ranks, and fails if one of them does."""
    job = (function.__code__.co_filename, function.__name__, size, folder, args)
    processes = [_context.Process(target=_main, args=(rank, *job)) for rank in range(size)]
    deadline = time.monotonic() + PATIENCE
    try:
        for process in processes:
            process.start()
        for process in processes:
            process.join(max(deadline - time.monotonic(), 0))
        codes = [process.exitcode for process in processes]
    finally:
        for process in processes:
            if process.is_alive():
                process.kill()
    failures = [path.read_text() for path in sorted(folder.glob("failure-*"))]
    assert not failures, "\n".join(failures)
    assert codes == [-9 if rank in killed else 0 for rank in range(size)]


def shard_of(folder, edges, nodes, height=4, **options):
    """Within a rank: has the first write the shards, and loads this one's."""
    if dist.get_rank() == 0:
        write_shards(edges, folder, dist.get_world_size(), nodes, height)
    dist.barrier()
    return load_shard(folder, **options)


def _main(rank, path, name, size, folder, args):
    os.environ["GLOO_SOCKET_IFNAME"] = LOOPBACK
    torch.set_num_threads(1)
    torch.manual_seed(0)
    try:
        function = runpy.run_path(path)[name]
        store, timeout = (folder / "store").as_uri(), timedelta(seconds=PATIENCE)
        dist.init_process_group("gloo", store, timeout, size, rank)
        dist.barrier()
        function(folder, *args)
        dist.destroy_process_group()
    except BaseException:
        (folder / f"failure-{rank}").write_text(f"rank {rank}: {traceback.format_exc()}")
        os._exit(1)
