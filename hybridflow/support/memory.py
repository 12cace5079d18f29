"""How much memory this process may use: the machine's, or less in a job or a container."""

import contextlib
import os
import sys
from pathlib import Path

# The folder and the file of a control group's limit, by the controller's name. Version 2 has none.
_LIMITS = {
    "": ("sys/fs/cgroup", "memory.max"),
    "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes"),
}


def available_bytes(root: Path = Path("/")) -> int:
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
