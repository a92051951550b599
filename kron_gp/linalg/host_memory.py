"""How much more memory this process may take: the least that the machine, its rlimits and its cgroups allow."""

import contextlib
import functools
import math
from collections.abc import Iterator
from pathlib import Path

import psutil

PROC, CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")
# For cgroups v2 and v1: the files of the limit and the use, and the entry for page cache that can be reclaimed.
_V2 = ("memory.max", "memory.current", "inactive_file", "active_file")
_V1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file", "total_active_file")
_UNLIMITED = 2**62  # version 1 writes no limit as a huge one


def _under_rlimits() -> Iterator[float]:
    process = psutil.Process()
    for name, used in (("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")):
        if hasattr(psutil, name) and (limit := process.rlimit(getattr(psutil, name))[0]) != psutil.RLIM_INFINITY:
            yield limit - getattr(process.memory_info(), used)


@functools.cache
def _groups(proc: Path, root: Path) -> list[tuple[Path, tuple[str, ...]]]:
    """The process's own cgroup and all above it, since a scheduler sets the limit on the job and not on its step."""
    found = [(root, _V2), (root / "memory", _V1)]  # a container sees its own group as the root
    with contextlib.suppress(OSError, ValueError):
        for line in (proc / "cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                base, files = found[bool(controllers)]
                own = Path(path.lstrip("/"))
                found += [(base / folder, files) for folder in (own, *own.parents) if folder.name]
    return [(folder, files) for folder, files in found if (folder / files[0]).exists()]


def _under_cgroups() -> Iterator[float]:
    for folder, (limit, used, *cached) in _groups(PROC, CGROUPS):
        with contextlib.suppress(OSError, ValueError):  # a limit of "max" is none
            free = int((folder / limit).read_text())
            if free >= _UNLIMITED:
                continue
            with contextlib.suppress(OSError, ValueError):
                free -= int((folder / used).read_text())
                statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                free += sum(int(statistics.get(entry, 0)) for entry in cached)
            yield free


def available() -> float:
    return max(min(psutil.virtual_memory().available, *_under_rlimits(), *_under_cgroups(), math.inf), 0)
