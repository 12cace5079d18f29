"""Printing and failing once for a whole MPI job. Nothing here starts MPI."""

import contextlib
import math
import os
import sys
import time
import traceback
from collections.abc import Iterator
from typing import Any, NoReturn

from hybridflow.errors import HybridflowError, InputError

GRACE_SECONDS = 3

_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_alone = False
_apart = False  # from the other ranks, for a while


def _mpi() -> Any:
    """mpi4py's module, if the program has started MPI."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi if mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized() else None


def _place() -> tuple[int, int]:
    """This process's rank and the number of processes, as their launcher tells them."""
    if _alone or _apart:
        return 0, 1
    pmix = os.environ.get("PMIX_RANK")
    for rank, size in _VARIABLES:
        # An mpiexec inside an allocation leaves Slurm's numbers for its own helpers behind.
        if rank in os.environ and size in os.environ and pmix in (None, os.environ[rank]):
            return int(os.environ[rank]), int(os.environ[size])
    if pmix is None:
        return 0, 1
    return int(pmix), max(int(pmix) + 1, _mpi().COMM_WORLD.size if _mpi() else 1)


def run_alone(even_with_mpi: bool = False) -> bool:
    """Become a job of one process, unless this one was started as a rank of an MPI job.

    Slurm's tasks need not be ranks: each may have a case of its own.
    """
    global _alone
    rank, size = _place()
    by_slurm = os.environ.get("SLURM_PROCID") == str(rank) and not any(
        name in os.environ for name in ("OMPI_COMM_WORLD_RANK", "MPI_LOCALRANKID")
    )
    is_joined = _mpi() and _mpi().COMM_WORLD.size > 1 and not even_with_mpi
    _alone = _alone or (size > 1 and by_slurm and not is_joined)
    return _alone or size == 1


@contextlib.contextmanager
def on_its_own() -> Iterator[None]:
    """For work that a rank does by itself, as if it were a job of one process."""
    global _apart
    before, _apart = _apart, True
    try:
        yield
    finally:
        _apart = before


def is_on_its_own() -> bool:
    return _apart


def joined_by_mpi() -> bool:
    """Whether the launcher has set its tasks up as ranks, as `srun --mpi=none` does not."""
    return any(name in os.environ for name in ("PMIX_RANK", "PMI_RANK", "OMPI_COMM_WORLD_RANK"))


def require_one_job(ranks: int) -> None:
    """Refuses a launch whose processes MPI does not see as one job of `ranks`."""
    if launched_ranks() not in (1, ranks):
        raise InputError(
            f"The launcher started {launched_ranks()} or more tasks, but MPI sees {ranks}, so each "
            "would run the whole job and write the same files. Try `srun --mpi=pmix` or mpiexec, "
            "and build mpi4py against that MPI: see docs/clusters.md. For separate jobs, pass "
            "comm=MPI.COMM_SELF."
        )


def launched_ranks() -> int:
    return _place()[1]


def local_rank() -> int | None:
    """This task's place among those that Slurm has started on its node, if it has."""
    shared = "SLURM_LOCALID" in os.environ and os.environ.get("SLURM_STEP_NUM_TASKS", "1") != "1"
    return int(os.environ["SLURM_LOCALID"]) if shared else None


def is_first_rank() -> bool:
    return _place()[0] == 0


def echo(*values: object) -> None:
    """`print`, but once, however many MPI ranks run the script."""
    if is_first_rank():
        print(*values, flush=True)


def fail(message: str, status: int) -> NoReturn:
    """Print one message and end the job: all of its ranks, if there are several."""
    rank, size = _place()
    if rank:
        # Most faults strike every rank. The first one reports them, and ends this one's wait.
        time.sleep(GRACE_SECONDS + math.log2(rank))
        message = f"On MPI rank {rank}: {message}"
    print(message, file=sys.stderr, flush=True)
    if size > 1 and _mpi():
        _mpi().COMM_WORLD.Abort(status)
    sys.exit(status)


def explain(error: BaseException) -> tuple[str, int]:
    """The message and the exit status for an error that ends a program."""
    if isinstance(error, KeyboardInterrupt):
        return "Interrupted. What was saved so far is intact.", 130
    if isinstance(error, HybridflowError):
        return f"error: {error}", 2 if isinstance(error, InputError) else 1
    return "".join(traceback.format_exception(error)).rstrip(), 1
