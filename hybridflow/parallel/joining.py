"""Decides whether the launched processes are the ranks of one job. MPI starts only if they are."""

import importlib.util
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from hybridflow.errors import UnsupportedError
from hybridflow.parallel import launch

if TYPE_CHECKING:
    from hybridflow.parallel.mpi import Job

_joined: list["Job"] = []  # the job of all ranks, once they have agreed that they are one


def job_for(task: Callable[[], object], comm: Any = None) -> "Job | None":
    """The MPI job on `comm`, by default that of all ranks, or None if this process runs alone.

    `task()` describes the work. If that or the command line differs between processes, Slurm's
    tasks each run alone, and ranks from mpiexec raise `UnsupportedError`.
    """
    if comm is None:
        if launch.launched_ranks() == 1 or (not launch.joined_by_mpi() and launch.run_alone()):
            return None
        if importlib.util.find_spec("mpi4py") is None:
            if launch.run_alone():
                return None
            raise UnsupportedError(
                "Several MPI ranks were started, but mpi4py is missing. Run without mpiexec, or in "
                "the hybridflow checkout: pip install '.[mpi]'"
            )
    from mpi4py import MPI

    from hybridflow.parallel.mpi import at_work, job_of

    if comm is not None:
        return job_of(comm)
    if at_work or _joined:
        return at_work[-1] if at_work else _joined[0]
    world = MPI.COMM_WORLD
    is_same = len(set(world.allgather(repr((sys.argv, task()))))) == 1
    if (world.size == 1 or not is_same) and launch.run_alone(even_with_mpi=True):
        return None
    launch.require_one_job(world.size)
    if not is_same:
        raise UnsupportedError(
            "The MPI ranks have different problems or arguments. They share out one run, so they "
            "need the same. For a sweep, give rollout a list of parameters."
        )
    _joined.append(job_of(world))
    return _joined[0]
