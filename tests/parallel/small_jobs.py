"""Commands and short scripts for test_mpi.py. Like a user's script, this starts no MPI itself."""

import os
import runpy
import signal
import sys
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import sparse

import hybridflow as hf
from helpers import ROOT
from hybridflow.analysis.figures import plots
from hybridflow.io.rollouts import shared_files
from hybridflow.simulation import output

plots.FRAMES = 3
RING = hf.Axis((0, "2*pi"), 10)


def command(*arguments):
    with mock.patch.object(sys, "argv", ["hybridflow", "run", "case.toml", *arguments]):
        runpy.run_module("hybridflow", run_name="__main__")


def run_a_hybrid():
    command("--iterations", "0", "--overwrite")


def run_a_plan():
    command("--tolerance", "1e-4")


def cluster_example():
    with mock.patch.object(sys, "argv", ["", "--points=16", "--steps=4", "--iterations=1"]):
        runpy.run_path(str(ROOT / "examples" / "turbulence.py"), run_name="__main__")


def plane(equation, **more):
    domain = {"x": RING, "y": RING}
    return hf.Problem([equation], domain, {"u": "scalar"}, {}, {"u": "sin(x + y)"}, **more)


def on_nfs():
    prior, write = hf.backends.DedalusPrior(plane("dt(u) = -u")), shared_files.write_at
    with (
        mock.patch.object(shared_files, "file_system", lambda _: "nfs4"),
        mock.patch.object(shared_files, "write_at", write if prior.group.leads else None),
    ):
        run = hf.Hybrid(prior, 0.01).rollout(2, out="run.h5")
    x = RING.coordinates()
    assert abs(run["u"][-1] - np.exp(-0.02) * np.sin(x[:, None] + x)).max() < 1e-5


class Kill(hf.Callback):
    def handle(self, frame, previous):
        if frame.step == 45 and frame.target.decomp.rank == 1:
            os.kill(os.getpid(), signal.SIGKILL)


@mock.patch.object(output, "FIRST_BYTES", 4000)
def grow(path, callbacks=()):
    outputs = {"gauge": "u(x=1, y=2)", "most": "peak(-u(x=1, y=2))", "profile": "ave(u^2, x)"}
    model = hf.Hybrid(hf.backends.SpectralPrior(plane("dt(u) = lap(u)", outputs=outputs)), 0.01)
    options = {"until": 100, "stop": "ave(u^2) < 0.05", "every": 4, "samples": 1}
    model.rollout(**options, out=path, resume=True, callbacks=callbacks)


def killed():
    model = hf.Hybrid(hf.backends.SpectralPrior(plane("dt(u) = lap(u)")), 0.01)
    model.fit(1, 1, iterations=0, checkpoint="checkpoint", progress=False)
    grow("whole.h5")
    grow("killed.h5", [Kill()])


def resumed():
    grow(Path("killed.h5"))


def beside_a_users_petsc():
    """Our solves and the script's own share PETSc's world, and no options."""
    from mpi4py import MPI

    from hybridflow.parallel import petsc

    # With rows of very different sizes, the preconditioned residual is far from the true one.
    comm, count = MPI.COMM_WORLD, 40
    line = sparse.diags([-1.0, 2, -1], [-1, 0, 1], (count, count))
    random = np.random.default_rng(0)
    matrix = (
        sparse.diags(10 ** random.uniform(0, 3, count**2)) @ sparse.kronsum(line, line)
    ).tocsr()
    right, mine = np.ones(count**2), np.array_split(np.arange(count**2), comm.size)[comm.rank]

    def residual(matrix, accuracy):
        solution = petsc.solver(comm, matrix[mine], accuracy)(right[mine])
        error = matrix @ np.concatenate(comm.allgather(solution)) - right
        return np.linalg.norm(error) / np.linalg.norm(right)

    assert 1e-8 < residual(matrix, 1e-3) <= 1e-3
    from petsc4py import PETSc

    assert PETSc.COMM_WORLD.size == comm.size
    options, theirs = PETSc.Options(), {"ksp_max_it": "0", "telescope_pc_type": "none"}
    theirs["hybridflow_ksp_rtol"] = "1e-7"
    for name, value in theirs.items():
        options[name] = value
    assert residual(matrix, None) < 1e-8 and 1e-12 < residual(matrix, 1e-3) <= 1e-7
    # Both need pivoting, but only the first has small entries on its diagonal.
    for order in (np.arange(count**2)[::-1], np.arange(count**2) ^ 1):
        assert residual(matrix[order], None) < 1e-6
    assert {n: x for n, x in options.getAll().items() if "_" in n} == theirs
    for name in theirs:
        del options[name]
