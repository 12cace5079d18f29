"""Scripts that test_mpi.py starts under mpiexec. Only the sabotage looks at the rank."""

import contextlib
import os
import signal
import sys

import numpy as np
import torch

import hybridflow as hf
from helpers import TWO_PI, example, line, problem_file, small_case
from hybridflow import cases
from hybridflow.backends import DedalusPrior
from hybridflow.backends.dedalus.imports import MPI
from hybridflow.backends.dedalus.level import Level
from hybridflow.cli import main
from hybridflow.spaces.grid import resized
from remote_device import REMOTE, RemoteDevice


def mound(**options):
    return hf.Hybrid(
        DedalusPrior(small_case("gaussian_mound").problem, 14, 1, **options),
        0.016,
        dtype=torch.float64,
    )


def convection():
    build = example("rayleigh_benard")["build"]
    return hf.Hybrid(DedalusPrior(build, (8, 8), 1, target=(16, 14)), 0.04)


def box(**options):
    problem = hf.Problem(
        ["dt(u) + grad(p) - 0.1*lap(u) = -u@grad(u)", "div(u) = 0"],
        {name: hf.Axis((0, TWO_PI), 8) for name in "xyz"},
        {"u": "vector", "p": "scalar"},
        initial={"u": ["sin(y)", "cos(z)", "sin(x + y)"]},
    )
    return DedalusPrior(problem, substeps=1, **options)


def work(out, trains):
    """Rolls out the models of the serial run, and trains its own if asked to."""
    for name, make in (("mound", mound), ("convection", convection)):
        model = make()
        if trains == "True":
            model.fit(2, 3, iterations=3, width=8, progress=False)
            model.save(f"{out}/{name}")
            model.rollout(3, progress=False).save(f"{out}/{name}.h5")
        serial = hf.Hybrid.load(f"serial/{name}", model.prior)
        assert serial.report["selected"] != "prior"
        serial.rollout(3, out=f"{out}/{name}-of-serial.h5", estimate=True, progress=False)
    globe = DedalusPrior(example("sphere")["build"], (12, 6), 1, target=(16, 8))
    hf.Hybrid(globe, 0.02).rollout(1, out=f"{out}/sphere.h5", estimate=True, progress=False)
    hf.reference(hf.Hybrid(globe, 0.02), 1, substeps=1, progress=False).save(f"{out}/truth.h5")
    text = cases.load(problem_file("convection")).problem
    text = hf.Problem(
        **text.describe() | {"domain": resized(text.domain, (16, 16))},
        initial={"T": "1 - z + sin(pi*z)*cos(pi*x)/5", "u": 0},
    )
    walled = hf.Hybrid(DedalusPrior(text, (8, 10), 1), 0.02)
    walled.rollout(2, out=f"{out}/walled.h5", estimate=True, progress=False)
    prior = box()
    hf.Hybrid(prior, 0.05, dtype=torch.float64).rollout(2, out=f"{out}/box.h5", progress=False)
    stepped = prior.step(prior.problem.initial_state(), 0.05).numpy()
    assert np.allclose(
        stepped, hf.Hybrid(prior, 0.05).rollout(1, progress=False).state(1), atol=1e-6
    )
    level = prior.service.level(prior.points)
    hf.echo("mesh", level.solver.dist.mesh.tolist(), "share", level._copies[0]["g"].size / 8**3)
    # Two pairs of modes along x leave the third and fourth rank with none.
    few = DedalusPrior(small_case("gaussian_mound").problem, (4, 16), 1)
    hf.Hybrid(few, 0.016, dtype=torch.float64).rollout(2, out=f"{out}/few.h5", progress=False)
    one = DedalusPrior(line(["dt(u) = lap(u) - u*dx(u)"]), 16, 1)
    hf.Hybrid(one, 0.01, dtype=torch.float64).rollout(2, out=f"{out}/line.h5", progress=False)
    if MPI.COMM_WORLD.size <= 2:
        # On a grid this large, the fields are transposed one by one.
        large = DedalusPrior(cases.load("gaussian_mound").problem, 128, 1)
        model = hf.Hybrid(large, 0.004, dtype=torch.float64)
        model.rollout(2, out=f"{out}/large.h5", progress=False)
    if MPI.COMM_WORLD.size == 2:
        main(["doctor"])
    if MPI.COMM_WORLD.size == 4:
        halves("halves")


def sweep():
    """Seeded grids, on each number of the ranks. Most leave them uneven shares."""
    world, random, uneven = MPI.COMM_WORLD, np.random.default_rng(0), 0
    trials = [(4, (28, 4)), (5, (36, 6))]
    for dimension in (2,) * 4 + (3,):
        points = 2 * random.integers(2, 20 if dimension == 2 else 6, dimension)
        trials.append((int(random.integers(3, 6)), tuple(points.tolist())))
    for ranks, points in trials:
        comm = world.Split(0 if world.rank < ranks else MPI.UNDEFINED)
        uneven += bool(points[0] // 2 % ranks or points[1] % ranks)
        if world.rank >= ranks:
            continue
        problem = hf.Problem(
            ["dt(u) - 0.01*lap(u) = -u*dx(u)"],
            {name: hf.Axis((0, TWO_PI), n) for name, n in zip("xyz", points)},
            {"u": "scalar"},
            initial={"u": f"sin(x)*cos(y) + 0.3*cos({points[0] // 2 - 1}*x)"},
        )
        priors = [DedalusPrior(problem, points, 1, comm=c) for c in (comm, MPI.COMM_SELF)]
        ends = [p.step(p.step(problem.initial_state(), 0.01), 0.01) for p in priors]
        assert (ends[0] - ends[1]).abs().max() < 1e-12, (ranks, points)
    hf.echo("uneven", uneven)


def share():
    team = mound().prior.team
    large = team.run(lambda: np.zeros(2**31 + 8, np.uint8))
    assert large.shape == (2**31 + 8,)
    with RemoteDevice() if team.leads else contextlib.nullcontext():
        tensor = team.run(lambda: torch.arange(3.0).to(REMOTE))
        assert tensor.device.type == (REMOTE if team.leads else "cpu")
        assert tensor.cpu().tolist() == [0, 1, 2]


def halves(out):
    half = MPI.COMM_WORLD.rank // 2
    prior = box(comm=MPI.COMM_WORLD.Split(half), mesh=(1, 2))
    hf.Hybrid(prior, 0.05, dtype=torch.float64).rollout(2, out=f"{out}/{half}.h5", progress=False)


def sabotage(kind, rank):
    step = Level.step

    def failing(self, *arguments):
        result = step(self, *arguments)
        if MPI.COMM_WORLD.rank != int(rank) or not os.path.exists("checkpoint"):
            return result
        if kind == "interrupt":
            os.kill(os.getpid(), signal.SIGINT)
        if kind == "error":
            raise MemoryError("no room for this block")
        return result * np.nan

    Level.step = failing
    model = mound()
    model.fit(1, 1, iterations=9, width=8, checkpoint="checkpoint", progress=False)
    model.rollout(5, progress=False)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
