"""What this process may use of the machine, with the limits that containers and queues set."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

from tmac_cli.core import posix

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
# Limit, usage, and the prefix of the keys in memory.stat; under version 2, then version 1.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.high", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
# The kernel gives page cache back when memory is wanted.
_CACHE_KEYS = ("active_file", "inactive_file")


def usable_cpus() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    counts = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    for folder in _cgroup_folders("cpu"):
        old_form = _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        words = _words(folder / "cpu.max") or old_form
        if len(words) == 2 and words[0].isdigit():
            counts.append(math.ceil(int(words[0]) / int(words[1])))
    return max(1, min(counts))


def resident_memory() -> int:
    return posix.own_memory().resident


def memory_ceiling() -> int:
    """The resident size, in bytes, to which this process can grow."""
    room, usage = [shared_room()], posix.own_memory()
    for name, used in (("RLIMIT_AS", usage.mapped), ("RLIMIT_DATA", usage.data)):
        if (limit := posix.process_limit(name)) is not None:
            room.append(limit - used)
    return resident_memory() + max(0, min(room))


def shared_room() -> int:
    """The free memory that this process shares with those that it starts."""
    room = [posix.available_memory()]
    for folder in _cgroup_folders("memory"):
        words = _words(folder / "memory.stat")
        stat = dict(zip(words[::2], words[1::2], strict=False))
        for limit_file, usage_file, prefix in _MEMORY_FILES:
            limit, usage = _words(folder / limit_file), _words(folder / usage_file)
            if limit and usage and limit[0].isdigit():
                cache = sum(int(stat.get(prefix + key, 0)) for key in _CACHE_KEYS)
                room.append(int(limit[0]) - max(0, int(usage[0]) - cache))
    return max(0, min(room))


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
