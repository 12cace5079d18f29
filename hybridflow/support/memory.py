"""Finds this process's memory limit, and tunes the allocator to reuse large temporary arrays."""

import contextlib
import ctypes
import functools
from pathlib import Path

import numpy as np
import psutil

# The folder and the file of a control group's limit, by the controller's name. Version 2 has none.
_LIMITS = {
    "": ("sys/fs/cgroup", "memory.max"),
    "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes"),
}
_TRIM_THRESHOLD, _MMAP_MAX = -1, -4  # the numbers of two parameters of glibc's `mallopt`


@functools.cache
def available_bytes(root: Path = Path("/")) -> int:
    """The bytes that this process may use: the machine's memory, or a control group's limit."""
    limits, entries = [int(psutil.virtual_memory().total)], []  # psutil sees no control group.
    with contextlib.suppress(OSError):
        entries = (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, group in (entry.split(":", 2) for entry in entries):
        for folder, name in (_LIMITS[c] for c in controllers.split(",") if c in _LIMITS):
            task = Path(group.lstrip("/"))
            for level in (task, *task.parents):  # Slurm limits the job, above the task.
                with contextlib.suppress(OSError, ValueError):  # An unlimited group reads "max".
                    limits.append(int((root / folder / level / name).read_text()))
    return min(limits)


@functools.cache
def keep_freed_blocks() -> None:
    """Stops glibc from returning each large temporary to the system, and faulting it in again.

    glibc keeps blocks as large as the largest that it has seen freed, up to 32 MiB. So this
    allocates and frees one just under that size.
    """
    np.empty(31 << 20, np.uint8)


def keep_freed_blocks_of_any_size() -> None:
    """As `keep_freed_blocks`, for temporaries past 32 MiB too. Up to 1 GiB then stays unused.

    Faulting those in takes a third of a step on a large 3-D grid. Only glibc has the setting.
    """
    with contextlib.suppress(AttributeError, OSError, TypeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_MAX, 0)
        mallopt(_TRIM_THRESHOLD, 2**30)
