"""Each discretisation on some of five ranks, while test_mpi.py runs the same in one process."""

from pathlib import Path

import numpy as np
from mpi4py import MPI

from parallel import mpi_job, torch_job
from parallel.driver import meet, sleep_until

ROUNDS = [*mpi_job.ROUNDS, *torch_job.ROUNDS]


def agree(*chosen):
    """The runs of `ROUNDS` that are `chosen`, each as "name-ranks"."""
    world, mine = MPI.COMM_WORLD, []
    for runs in ROUNDS:
        index = int(np.searchsorted(np.cumsum([run[1] for run in runs]), world.rank, "right"))
        comm = world.Split(index)
        if index < len(runs) and f"{runs[index][0]}-{comm.size}" in chosen:
            mine.append((comm, runs[index]))
    for comm, (name, _, *options) in mine:  # A rank waits only for those of its next run.
        sleep_until(Path("serial", name, "done").exists)
        meet(comm)
        (mpi_job if name in mpi_job.PRIORS else torch_job).agree(name, comm, *options)
    meet(world)
