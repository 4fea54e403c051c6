"""How much more memory this process may take: from the machine, its cgroups and its own limits."""

import contextlib
import resource
from collections.abc import Iterator
from pathlib import Path

import psutil

# By type of mount: the files of the limits and the use, and the prefix of the counters. Above
# memory.high a process is not killed, but it is slowed almost to a halt.
_CGROUP_FILES = {
    "cgroup2": (("memory.max", "memory.high"), "memory.current", ""),
    "cgroup": (("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_"),
}
_PROC = Path("/proc/self")


def free_bytes() -> int:
    used = psutil.Process().memory_info()
    rooms = [psutil.virtual_memory().available]
    data = getattr(used, "data", used.rss)  # Only Linux counts it.
    for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, data)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            rooms.append(limit - taken)
    for folder, (limits, usage, prefix) in _cgroups():
        for name in limits:
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                limit = int((folder / name).read_text())
                rooms.append(limit - _in_use(folder, usage, prefix, default=used.rss))
    return max(min(rooms), 0)


def _in_use(folder: Path, usage: str, prefix: str, default: int) -> int:
    """What a cgroup holds, less the cache of files, which gives way."""
    try:
        total = int((folder / usage).read_text())
        counters = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        return total - sum(
            int(counters.get(f"{prefix}{n}_file", 0)) for n in ("active", "inactive")
        )
    except (OSError, ValueError):
        return default


def _cgroups() -> Iterator[tuple[Path, tuple[tuple[str, ...], str, str]]]:
    """The folder of each cgroup that holds this process, with those above it."""
    try:
        groups = [line.split(":", 2) for line in (_PROC / "cgroup").read_text().splitlines()]
        mounts = (_PROC / "mountinfo").read_text(errors="replace").splitlines()
    except OSError:
        return
    by_controller = {name: path for _, names, path in groups for name in names.split(",")}
    paths = {"cgroup2": by_controller.get(""), "cgroup": by_controller.get("memory")}
    for mount in mounts:
        place, _, system = mount.partition(" - ")
        kind, options = system.split()[0], system.split()[-1].split(",")
        if not (path := paths.get(kind)) or (kind == "cgroup" and "memory" not in options):
            continue
        root, point = place.split()[3:5]
        # A container may see only its own part of the tree, mounted as the whole.
        own = Path(path)
        inner = own.relative_to(root) if own.is_relative_to(root) else Path()
        for level in (inner, *inner.parents):
            yield Path(point) / level, _CGROUP_FILES[kind]
