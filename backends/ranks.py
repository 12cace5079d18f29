"""How the ranks of an MPI job split the grid of a problem that a torch backend solves."""

import contextlib
from typing import TYPE_CHECKING, Any

from hybridflow.errors import NotDistributedError
from hybridflow.parallel.joining import job_for
from hybridflow.problem.choice import FOR_SHOCKS
from hybridflow.problem.problem import Problem

if TYPE_CHECKING:
    from hybridflow.parallel.mpi import Job, MpiGroup


def job_solving(problem: Problem, comm: Any = None) -> "Job | None":
    """The MPI job whose ranks all solve `problem`, or None if this process runs alone."""
    return job_for(
        lambda: (problem.equations, problem.domain, problem.parameters, problem.initial_texts), comm
    )


def blocks_for(job: "Job", problem: Problem) -> "MpiGroup":
    """Return the MPI group in which every rank of `job` holds a part of the grid of `problem`.

    The grid is cut along one axis, or along two in 3-D and for the shock-capturing scheme. Raises
    `NotDistributedError` if the problem cannot be split among ranks.
    """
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
    """Return the name of the backend that suits `problem` best, such as "spectral".

    Under MPI the choice is made on the distributed grid, so that no rank builds a whole state.
    """
    if (job := job_solving(problem)) and job.comm.size > 1:
        with contextlib.suppress(NotDistributedError):
            problem = problem.on(blocks_for(job, problem).decomp)
    return problem.space.backend
