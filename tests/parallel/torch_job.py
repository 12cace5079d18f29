"""Our own solvers on blocks. test_mpi.py starts this under mpiexec, and runs the same in serial."""

import contextlib
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from mpi4py import MPI

import hybridflow as hf
from helpers import TWO_PI, line
from hybridflow.backends import FiniteDifferencePrior, SpectralPrior
from hybridflow.timestepping.factorisations import MOST_DIRECT
from parallel import mpi_job, sparse_problems

TIDE = hf.Table([[0, 0], [0.03, 0.05], [9, 0.05]])


def axes(nx, ny, periodic=(False, False)):
    return {"x": hf.Axis((0, 1), nx, periodic[0]), "y": hf.Axis((0, 1), ny, periodic[1])}


def coast():
    """A shore, a bed from data, a tide from a table, an open end, friction, a gauge and a peak."""
    x, y = np.meshgrid(np.linspace(0, 1, 23), np.linspace(0, 1, 14), indexing="ij")
    return hf.Problem(
        [
            "dt(h) + div(q) = 0",
            "dt(q) + div(q*q/h) + 9.8*h*grad(h + bed) = -0.1*q",
            "(h + bed)(x=0) = 0.6 + tide(t)",
            "(q@ex)(x=1) = 0",
            "(q@ey)(y=0) = 0",
            "dy(h)(y=1) = 0",
        ],
        axes(23, 14),
        {"h": "scalar", "q": "vector"},
        {"bed": 0.8 * x + 0.05 * np.sin(5 * y), "tide": TIDE},
        {"h": "max(0.6 + 0.1*exp(-50*((x - 0.3)^2 + (y - 0.4)^2)) - bed, 0)", "q": [0, 0]},
        outputs={"gauge": "h(x=0.41, y=0.5)", "flood": "peak(h)", "slope": "dx(h)"},
    )


def shock():
    return hf.Problem(
        ["dt(u) + dx(u^2/2) + dy(u^2/2) = 0.1*sin(2*pi*x)"],
        axes(17, 11, (True, True)),
        {"u": "scalar"},
        initial={"u": "(x < 0.52)*(y < 0.4) + 0.2*sin(2*pi*y)"},
    )


def plume():
    """Stiff conduction through layers, a current, and walls that are no mirrors."""
    return hf.Problem(
        [
            "(1 + x)*dt(c) + dx(c) + dy(0.5*c) = div((0.2 + 0.3*(x > 0.55))*grad(c))",
            "c(x=0) = 1 + sin(2*pi*y)/2",
            "(dx(c) + 2*c)(x=1) = 0",
        ],
        axes(26, 19, (False, True)),
        {"c": "scalar"},
        initial={"c": "(1 - x)^2*(1 + sin(2*pi*y)/2)"},
        positive=["c"],
        scheme="lines",
    )


def porous():
    """Diffusion that depends on the state, with a conserved mean."""
    return hf.Problem(
        ["dt(c) = div(0.3*c*grad(c))", "dy(c)(y=0) = 0", "dy(c)(y=1) = 0"],
        axes(22, 21, (True, False)),
        {"c": "scalar"},
        initial={"c": "1 + 0.5*sin(2*pi*x + 0.3)*cos(pi*y) + 0.2*cos(2*pi*x)"},
        scheme="lines",
    )


def lake():
    """A state at rest that follows a step in the bed, in three dimensions."""
    return hf.Problem(
        ["dt(h) + div(q) = 0", "dt(q) + h*grad(h + 0.2*(abs(x - 0.5) < 0.2)) = 0"],
        {name: hf.Axis((0, 1), n) for name, n in zip("xyz", (10, 9, 5))},
        {"h": "scalar", "q": "vector"},
        initial={"h": "1 - 0.2*(abs(x - 0.5) < 0.2) + 0.05*sin(2*pi*(y + z))", "q": [0, 0, 0]},
        scheme="lines",
    )


def made(kind, problem, points):
    return lambda **options: kind(problem(), points, 2, **options)


def of_dedalus(prior):
    return lambda: prior(comm=MPI.COMM_SELF).problem


PRIORS = {
    "coast": made(FiniteDifferencePrior, coast, (9, 6)),
    "shock": made(FiniteDifferencePrior, shock, (8, 5)),
    "plume": made(FiniteDifferencePrior, plume, (9, 8)),
    "porous": made(FiniteDifferencePrior, porous, (11, 7)),
    "lake": made(FiniteDifferencePrior, lake, (6, 5, 4)),
    "melting": made(FiniteDifferencePrior, sparse_problems.melting, (11, 8)),
    "reactor": made(FiniteDifferencePrior, sparse_problems.reactor, (12, 4)),
    "cylinder": made(FiniteDifferencePrior, sparse_problems.cylinder, (40, 10)),
    "cavity": made(FiniteDifferencePrior, sparse_problems.cavity, (10, 9)),
    "creeping": made(FiniteDifferencePrior, lambda: sparse_problems.cavity("implicit"), (10, 9)),
    "harbour": made(FiniteDifferencePrior, sparse_problems.harbour, (64, 8)),
    "series": made(SpectralPrior, of_dedalus(mpi_job.box), 6),
    "stencils": made(FiniteDifferencePrior, of_dedalus(mpi_job.walled), (8, 6)),
    "polynomials": made(SpectralPrior, of_dedalus(mpi_job.chebyshev), (8, 6)),
}
TRAINED = {("plume", 2), ("cavity", 3)}  # test_mpi.py trains the series with Dedalus.
ROUNDS = [
    [("coast", 4), ("shock", 1)],
    [("porous", 3), ("plume", 2)],
    [("shock", 5)],
    [("plume", 4)],
    [("series", 3), ("lake", 2)],
    [("polynomials", 3), ("stencils", 2)],
    [("cylinder", 4)],
    [("cavity", 3), ("melting", 2)],
    [("reactor", 3), ("creeping", 2)],
    [("harbour", 5)],
]


def exercise(name, out, trains, serial=None, **options):
    prior = PRIORS[name](**options)
    model = hf.Hybrid(prior, 0.02, dtype=torch.float64)
    model.rollout(2, out=out / "plain.h5", progress=False)
    return mpi_job.corrected(model, out, serial, trains)


def agree(name, comm):
    """One of the runs in `ROUNDS`."""
    is_watched, trains = (name, comm.size) == ("plume", 4), (name, comm.size) in TRAINED
    with mpi_job.NoWholeField((26, 19)) if is_watched else contextlib.nullcontext():
        model = exercise(name, Path(f"{name}-{comm.size}"), trains, Path("serial", name), comm=comm)
    assert model.parts.decomp.size == comm.size
    assert comm.size != 4 or model.parts.decomp.mesh == (2, 2)


def plans(out="."):
    """A shore with a stop, a series that steepens, and sweeps with and without blocks."""
    out, quiet = Path(out), {"progress": False}
    model = hf.plan(coast(), 0.3, 0.03, stop="h(x=0.1, y=0.5) > 0.56", **quiet)
    model.rollout(None, out=out / "coast.h5", **quiet)
    waves = {name: hf.Axis((0, TWO_PI), n) for name, n in zip("xy", (48, 9))}
    burgers = hf.Problem(["dt(u) = -u*dx(u)"], waves, {"u": "scalar"}, initial={"u": "sin(x)"})
    hf.plan(burgers, 2, 0.05, **quiet).rollout(until=2, out=out / "burgers.h5", **quiet)
    heat = hf.Problem(["dt(u) = k*lap(u)"], waves, {"u": "scalar"}, {"k": 1}, {"u": "sin(x + y)"})
    rod = line(["dt(u) = k*lap(u)"], parameters={"k": 1})
    for name, problem in {"plane": heat, "rod": rod}.items():
        model, values = hf.plan(problem, 1, 1e-5, **quiet), {"k": [0.5, 1, 2]}
        model.rollout(until=1, parameters=values, out=out / f"{name}.h5", **quiet)
        k = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
        start, end = model.simulate(until=1, parameters={"k": k})["u"][[0, -1]].square().flatten(1)
        end.sum().backward()
        rate = 2 * len(problem.points)
        assert len(end) == np.prod(problem.points)
        assert np.isclose(k.grad, -rate * np.exp(-rate / 2) * start.sum().item(), 1e-4)
    sparse_solves(out, quiet)


def sparse_solves(out, quiet):
    """A plan that finds stiffness, large systems, and what runs with no PETSc."""
    plate = axes(12, 10, (True, True))
    fields, start = (
        dict.fromkeys("ab", "scalar"),
        {"a": "1 + sin(2*pi*x)/2", "b": "1 + sin(2*pi*x)/2"},
    )
    exchange = ["dt(a) = 0.02*lap(a) - 1e6*(a^2 - b^2)", "dt(b) = 1e6*(a^2 - b^2)"]
    model = hf.plan(hf.Problem(exchange, plate, fields, initial=start), 1, 1e-2, **quiet)
    assert model.prior.is_implicit and model.parts.decomp.size == 2
    model.rollout(until=1, out=out / "stiff.h5", **quiet)
    for name in ("melting", "cylinder"):  # PETSc's iteration, against its factorisation
        models = [hf.Hybrid(PRIORS[name](), 0.02) for _ in range(2)]
        with mock.patch.dict(MOST_DIRECT, {2: 10}):
            iterated = models[0].rollout(1, **quiet).state(1)
        assert 0 < np.nanmax(abs(iterated - models[1].rollout(1, **quiet).state(1))) < 1e-5
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "petsc4py", None)
        with pytest.raises(hf.UnsupportedError, match="need PETSc"):
            FiniteDifferencePrior(sparse_problems.melting())
        for problem in (sparse_problems.cavity(), sparse_problems.harbour()):
            hf.Hybrid(FiniteDifferencePrior(problem), 0.01).rollout(1, **quiet)
