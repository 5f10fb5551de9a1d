"""What this process may use of the machine, with the limits that containers and queues set."""

import math
import os
import resource
from collections.abc import Iterator
from pathlib import Path

import psutil

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
# Limit, usage, and the key in memory.stat of the cache that the kernel would give back.
_MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def usable_cpus() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    counts = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    for folder in _cgroup_folders("cpu"):
        words = _words(folder / "cpu.max") or (
            _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        )
        if len(words) == 2 and words[0].isdigit():
            counts.append(math.ceil(int(words[0]) / int(words[1])))
    return max(1, min(counts))


def resident_memory() -> int:
    return psutil.Process().memory_info().rss


def memory_ceiling() -> int:
    """The resident size, in bytes, to which this process can grow."""
    room = [psutil.virtual_memory().available]
    for folder in _cgroup_folders("memory"):
        for limit_file, usage_file, cache_key in _MEMORY_FILES:
            limit, usage = _words(folder / limit_file), _words(folder / usage_file)
            if limit and usage and limit[0].isdigit():
                stat = _words(folder / "memory.stat")
                cache = int(stat[stat.index(cache_key) + 1]) if cache_key in stat else 0
                room.append(int(limit[0]) - int(usage[0]) + cache)
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        room.append(address_space - psutil.Process().memory_info().vms)
    return resident_memory() + max(0, min(room))


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's control group and its ancestors, under version 2 or 1."""
    for line in _text(_OWN_CGROUPS).splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            path = Path(group.lstrip("/"))
            yield from (_CGROUP_ROOT / controllers / part for part in (path, *path.parents))


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
