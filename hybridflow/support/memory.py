"""This process's memory: how much it may use, and what it keeps."""

import contextlib
import functools
import os
import sys
from pathlib import Path

import numpy as np

# The folder and the file of a control group's limit, by the controller's name. Version 2 has none.
_LIMITS = {
    "": ("sys/fs/cgroup", "memory.max"),
    "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes"),
}


def available_bytes(root: Path = Path("/")) -> int:
    """The machine's, or less in a job or a container."""
    limits = [sys.maxsize]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    groups = []
    with contextlib.suppress(OSError):
        groups = [
            line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()
        ]
    for _, controllers, group in groups:
        for folder, name in (_LIMITS[c] for c in controllers.split(",") if c in _LIMITS):
            own = Path(group.lstrip("/"))
            for level in (own, *own.parents):  # Slurm sets the limit on the job, above the task.
                with contextlib.suppress(OSError, ValueError):  # No limit reads "max".
                    limits.append(int((root / folder / level / name).read_text()))
    return min(limits)


@functools.cache
def keep_freed_blocks() -> None:
    """Stops glibc from returning each large temporary to the system, and faulting it in again.

    It keeps blocks up to the largest that it has seen freed, to a limit of 32 MiB.
    """
    np.empty(31 << 20, np.uint8)
