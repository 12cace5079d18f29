"""How the ranks of an MPI job share out a torch prior. MPI starts only if there are several."""

import contextlib
import importlib.util
import sys
from typing import TYPE_CHECKING, Any

from hybridflow.errors import NotDistributedError, UnsupportedError
from hybridflow.parallel import launch
from hybridflow.problem.choice import FOR_SHOCKS
from hybridflow.problem.problem import Problem

if TYPE_CHECKING:
    from hybridflow.parallel.mpi import Job, MpiGroup


def _world(mark: str) -> "Job | None":
    from mpi4py import MPI

    from hybridflow.parallel.mpi import job_of

    world = MPI.COMM_WORLD
    is_same = len(set(world.allgather(mark))) == 1
    if (world.size == 1 or not is_same) and launch.run_alone(even_with_mpi=True):
        return None
    launch.require_one_job(world.size)
    if not is_same:
        raise UnsupportedError(
            "The MPI ranks have different problems or arguments. They share out one run, so they "
            "need the same. For a sweep, give rollout a list of parameters."
        )
    return job_of(world)


_joined: list["Job"] = []


def job_for(problem: Problem, comm: Any = None) -> "Job | None":
    """None in one process, and for Slurm's tasks if each has a case of its own."""
    if comm is not None:
        from hybridflow.parallel.mpi import job_of

        return job_of(comm)
    if launch.launched_ranks() == 1 or (not launch.joined_by_mpi() and launch.run_alone()):
        return None
    if importlib.util.find_spec("mpi4py") is None:
        if launch.run_alone():
            return None
        raise UnsupportedError(
            "Several MPI ranks were started, but mpi4py is missing. Run without mpiexec, or in the "
            "hybridflow checkout: pip install '.[mpi]'"
        )
    from hybridflow.parallel.mpi import at_work

    if at_work:
        return at_work[-1]
    if not _joined:
        posed = problem.equations, problem.domain, problem.parameters, problem.initial_texts
        _joined.extend(filter(None, [_world(repr((sys.argv, *posed)))]))
    return _joined[0] if _joined else None


def blocks_for(job: "Job", problem: Problem) -> "MpiGroup":
    """All ranks, with the problem on their blocks. Raises `NotDistributedError` if it cannot be."""
    from hybridflow.parallel.mpi import squarest

    def prepared(mesh: tuple[int, ...]) -> tuple["MpiGroup", str]:
        group = job.group(mesh, tuple(range(len(mesh))))
        return group, group.run(lambda: problem.on(group.decomp).space.name)

    size, dimension = job.comm.size, len(problem.points)
    if dimension == 1:
        raise NotDistributedError("it has one axis")
    if job.running:
        if not (group := job.shared_run):
            raise NotDistributedError("one rank holds its state")
        return prepared(group.decomp.mesh)[0]
    # A transform needs an axis that is whole. Stencils do best with the least surface.
    group, name = prepared(squarest(size) if dimension == 3 else (size,))
    with contextlib.suppress(NotDistributedError):
        return prepared(squarest(size))[0] if name == FOR_SHOCKS else group
    return group


def natural_backend(problem: Problem) -> str:
    """The one that suits it best. Under MPI, no rank makes a whole state to find that."""
    if (job := job_for(problem)) and job.comm.size > 1:
        with contextlib.suppress(NotDistributedError):
            problem = problem.on(blocks_for(job, problem).decomp)
    return problem.space.backend
