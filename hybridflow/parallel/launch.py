"""Reads this process's rank from the environment of mpiexec or Slurm.

It starts MPI only if the launcher has named a rank and no size. It also prints messages and reports
errors once for a whole job.
"""

import importlib.util
import math
import os
import sys
import time
import traceback
from contextlib import AbstractContextManager
from types import SimpleNamespace
from typing import Any, NoReturn

from hybridflow.errors import HybridflowError, InputError
from hybridflow.support.scoped import assigned

GRACE_SECONDS = 3  # that a failing rank leaves for the first one to report the same error

# The environment variables with the rank and the job's size, for Open MPI, MPICH and Slurm.
_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    ("PMIX_RANK", "OMPI_APP_CTX_NUM_PROCS"),  # What a lone Open MPI process leaves to its children.
)
_alone = False  # whether `run_alone` has made this process a job of its own
_work = SimpleNamespace(is_apart=False)  # whether this rank is inside `on_its_own`


def _mpi() -> Any:
    """The module `mpi4py.MPI` if the program has started MPI, or else None."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi if mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized() else None


def _place() -> tuple[int, int]:
    """This process's rank and the number of processes, as their launcher tells them."""
    if _alone or _work.is_apart:
        return 0, 1
    pmix = os.environ.get("PMIX_RANK")
    for rank, size in _VARIABLES:
        # An mpiexec inside an allocation leaves Slurm's numbers for its own helpers behind.
        if rank in os.environ and size in os.environ and pmix in (None, os.environ[rank]):
            return int(os.environ[rank]), int(os.environ[size])
    if (named := pmix or os.environ.get("PMI_RANK")) is None:
        return 0, 1
    if importlib.util.find_spec("mpi4py"):  # Only MPI can tell rank 0 that there are others.
        importlib.import_module("mpi4py.MPI")
    return int(named), max(int(named) + 1, _mpi().COMM_WORLD.size if _mpi() else 1)


def run_alone(even_with_mpi: bool = False) -> bool:
    """Makes a Slurm task a job of one process, and returns whether this process is such a job.

    Each of Slurm's tasks may have a case of its own. A rank that mpiexec has started stays a rank,
    and so does a task that MPI has joined to others, unless `even_with_mpi`.
    """
    global _alone
    rank, size = _place()
    by_slurm = os.environ.get("SLURM_PROCID") == str(rank) and not any(
        name in os.environ for name in ("OMPI_COMM_WORLD_RANK", "MPI_LOCALRANKID")
    )
    is_joined = _mpi() and _mpi().COMM_WORLD.size > 1 and not even_with_mpi
    _alone = _alone or (size > 1 and by_slurm and not is_joined)
    return _alone or size == 1


def on_its_own() -> AbstractContextManager[None]:
    """A context in which this rank works by itself, as if it were a job of one process."""
    return assigned(_work, is_apart=True)


def is_on_its_own() -> bool:
    """True while this MPI rank works as a job of one process, inside the context `on_its_own`."""
    return bool(_work.is_apart)


def joined_by_mpi() -> bool:
    """True if the launcher has set up its tasks as MPI ranks. `srun --mpi=none` does not."""
    return any(name in os.environ for name in ("PMIX_RANK", "PMI_RANK", "OMPI_COMM_WORLD_RANK"))


def require_one_job(ranks: int) -> None:
    """Raises `InputError` if several tasks were launched, and MPI sees another number, `ranks`."""
    if launched_ranks() not in (1, ranks):
        raise InputError(
            f"The launcher started {launched_ranks()} or more tasks, but MPI sees {ranks}, so each "
            "would run the whole job and write the same files. Try `srun --mpi=pmix` or mpiexec, "
            "and build mpi4py against that MPI: see docs/clusters.md. For separate jobs, pass "
            "comm=MPI.COMM_SELF."
        )


def launched_ranks() -> int:
    """The number of processes that the launcher has started for this job."""
    return _place()[1]


def local_rank() -> int | None:
    """This task's index among Slurm's tasks on its node, or None unless Slurm started several."""
    shared = "SLURM_LOCALID" in os.environ and os.environ.get("SLURM_STEP_NUM_TASKS", "1") != "1"
    return int(os.environ["SLURM_LOCALID"]) if shared else None


def is_first_rank() -> bool:
    """True on the launcher's rank 0, and in a job of one process."""
    return _place()[0] == 0


def echo(
    *values: object,
    sep: str | None = " ",
    end: str | None = "\n",
    file: Any = None,
    flush: bool = True,
) -> None:
    """Prints the values once, however many MPI ranks run the script. It takes `print`'s options."""
    if is_first_rank():
        print(*values, sep=sep, end=end, file=file, flush=flush)


def fail(message: str, status: int) -> NoReturn:
    """Prints one message, and ends all ranks of the job with the exit `status`."""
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
