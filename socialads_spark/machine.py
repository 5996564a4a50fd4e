"""The cores and memory that this process may use."""

import os
from contextlib import suppress
from pathlib import Path

MEMORY_SHARE = 0.25  # of the driver's RAM, when --memory is not given
_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def total_memory() -> int:
    import psutil

    return min([int(psutil.virtual_memory().total), *cgroup_limits(Path("/proc/self"))])


def memory_cap(memory: int | None) -> int:
    """Return the bytes that RR sets may take, given `--memory`."""
    return int(MEMORY_SHARE * total_memory()) if memory is None else min(memory, total_memory())


def cgroup_limits(process: Path) -> list[int]:
    """The memory limits of a process's control group and those above it. YARN nests its own."""
    try:
        groups = [line.split(":", 2) for line in (process / "cgroup").read_text().splitlines()]
        mounts = [line.split() for line in (process / "mountinfo").read_text().splitlines()]
    except OSError:
        return []
    limits = []
    for mount in mounts:
        root, point, kind = mount[3], Path(mount[4]), mount[mount.index("-") + 1]
        for _, controllers, group in groups if kind in _LIMIT_FILES else []:
            if ("memory" in controllers.split(",")) if kind == "cgroup" else not controllers:
                innermost = Path(group.removeprefix(root).lstrip("/"))
                for folder in (innermost, *innermost.parents):
                    with suppress(OSError, ValueError):  # no such controller, or the limit "max"
                        limits.append(int((point / folder / _LIMIT_FILES[kind]).read_text()))
    return limits


def size_text(size: float) -> str:
    """A number of bytes as `--memory` takes it."""
    unit, scale = ("g", 2**30) if size >= 2**30 else ("m", 2**20) if size >= 2**20 else ("k", 2**10)
    return f"{size / scale:.1f}".removesuffix(".0") + unit
