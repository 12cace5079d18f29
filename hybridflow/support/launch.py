"""Printing and failing once for a whole MPI job. Nothing here starts MPI."""

import os
import sys
import time
import traceback
from typing import NoReturn

from hybridflow.errors import HybridflowError, InputError

GRACE_SECONDS = 3

_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)


def _place() -> tuple[int, int]:
    for rank, size in _VARIABLES:
        if rank in os.environ and size in os.environ:
            return int(os.environ[rank]), int(os.environ[size])
    return 0, 1


def launched_ranks() -> int:
    return _place()[1]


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
        time.sleep(GRACE_SECONDS)
        message = f"On MPI rank {rank}: {message}"
    print(message, file=sys.stderr, flush=True)
    mpi = sys.modules.get("mpi4py.MPI")
    if size > 1 and mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized():
        mpi.COMM_WORLD.Abort(status)
    sys.exit(status)


def explain(error: BaseException) -> tuple[str, int]:
    """The message and the exit status for an error that ends a program."""
    if isinstance(error, KeyboardInterrupt):
        return "Interrupted. What was saved so far is intact.", 130
    if isinstance(error, HybridflowError):
        return f"error: {error}", 2 if isinstance(error, InputError) else 1
    return "".join(traceback.format_exception(error)).rstrip(), 1
