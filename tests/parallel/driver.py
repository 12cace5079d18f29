"""Runs several jobs in one launch, since a rank takes longer to start than most jobs take.

Each argument is a job, as `module:function` with any arguments after further colons. It runs in the
folder of its function's name, and leaves there what each rank has printed.
"""

import atexit
import contextlib
import gc
import importlib
import os
import sys
import time
import warnings
from pathlib import Path


def sleep_until(is_ready):
    """MPI's own waits keep a core busy, which a rank with work needs."""
    while not is_ready():
        time.sleep(0.02)


def meet(comm):
    sleep_until(comm.Ibarrier().Test)


def run(rank, module, function, *arguments):
    gc.disable()  # Each full collection would walk through all that torch and sympy import.
    job = getattr(importlib.import_module(f"parallel.{module}"), function)
    gc.freeze()
    gc.enable()
    Path(function).mkdir(exist_ok=True)
    with (
        contextlib.chdir(function),
        open(f"{rank}.out", "w", buffering=1) as out,
        open(f"{rank}.err", "w", buffering=1) as err,
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "The initial")
        job(*arguments)
        Path(f"{rank}.done").touch()


if __name__ == "__main__":
    atexit.register(gc.freeze)
    for job in sys.argv[1:]:
        run(os.environ["OMPI_COMM_WORLD_RANK"], *job.split(":"))
