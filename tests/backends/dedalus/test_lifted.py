"""A script's problem in torch: its engine, batches, gradients, files and tolerances."""

import subprocess
import sys

import numpy as np
import pytest
import torch

import hybridflow as hf
from backends.dedalus import scripts
from helpers import TWO_PI, own_line, size
from hybridflow.backends import DedalusPrior
from hybridflow.backends.dedalus import d3

pytestmark = pytest.mark.slow


def heated_sphere(points):
    coords = d3.S2Coordinates("phi", "theta")
    dist = d3.Distributor(coords, dtype=np.float64)
    basis = d3.SphereBasis(coords, points, dealias=1.5, dtype=np.float64)
    h, source = (dist.Field(name=name, bases=basis) for name in ("h", "source"))
    u, (phi, theta) = dist.VectorField(coords, name="u", bases=basis), dist.local_grids(basis)
    ivp = d3.IVP([h, u])
    ivp.add_equation((d3.dt(h) + d3.div(u), -d3.div(h * u) + np.tanh(source) * (1 + h)))
    ivp.add_equation((d3.dt(u) + d3.grad(h) + d3.MulCosine(d3.skew(u)), -u @ d3.grad(u)))
    h["g"], source["g"] = np.sin(theta) * np.cos(phi) / 2, np.cos(theta)
    return ivp, {"energy": d3.Average(u @ u)}


def heated_channel(points):
    coords = d3.CartesianCoordinates("x", "z")
    dist = d3.Distributor(coords, dtype=np.float64)
    along = d3.RealFourier(coords["x"], points[0], (0, TWO_PI), dealias=1.5)
    gap = d3.ChebyshevT(coords["z"], points[1], (0, 1), dealias=1.5)
    h, source = dist.Field(name="h", bases=(along, gap)), dist.Field(name="source", bases=along)
    taus, (x, z) = [dist.Field(bases=along) for _ in range(2)], dist.local_grids(along, gap)
    lifts = sum(d3.Lift(tau, gap.derivative_basis(2), -k) for k, tau in enumerate(taus, 1))
    ivp = d3.IVP([h, *taus])
    ivp.add_equation((d3.dt(h) - 0.1 * d3.lap(h) + lifts, -h * d3.Differentiate(h, coords["x"])))
    ivp.add_equation((h(z=0), source * np.sin(ivp.time)))
    ivp.add_equation((h(z=1), 0))
    h["g"], source["g"] = np.sin(np.pi * z) * np.cos(x), np.sin(x)
    return ivp, {"energy": d3.integ(h * h)}


def trained(build, coarse, fine, **options):
    model = hf.Hybrid(DedalusPrior(build, coarse, 1, target=fine, **options), 0.05)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hybridflow.training.default.CALIBRATIONS", 2)
        model.fit(2, 3, iterations=0, progress=False)
    assert model.report["design"]["defect"]
    return model


@pytest.mark.filterwarnings("ignore:The initial state breaks")
@pytest.mark.parametrize(
    ("build", "coarse", "fine", "shape"),
    [(heated_sphere, (8, 4), (16, 8), (16, 8)), (heated_channel, (6, 8), (12, 12), (12,))],
)
def test_gradients_of_a_hybrid_are_its_finite_differences(build, coarse, fine, shape):
    model, random = trained(build, coarse, fine), torch.Generator().manual_seed(0)
    start = model.problem.initial_state()
    source, push, turn = (
        torch.randn(x, generator=random).double() for x in (shape, start.shape, shape)
    )

    def loss(a, b):
        run = model.simulate(3, initial=start + a * push, parameters={"source": source + b * turn})
        return run["h"][-1].square().mean() + run["energy"][-1]

    amounts = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    loss(*amounts).backward()
    for slope, step in zip(amounts.grad, 1e-5 * torch.eye(2, dtype=torch.float64)):
        assert abs(slope) > 1e-5
        assert abs((loss(*step) - loss(*-step)) / 2e-5 / slope - 1) < 1e-6


def test_a_field_that_is_given_again_changes_nothing_and_a_wrong_name_is_refused():
    model = trained(heated_channel, (6, 8), (12, 12))
    source = np.sin(model.problem.coordinates()["x"])
    same, other = (model.simulate(2, parameters={"source": x})["h"] for x in (source, 0.5))
    assert (
        size(same.numpy() - model.rollout(2, progress=False)["h"])
        < 1e-13
        < 0.01
        < size(same - other)
    )
    with pytest.raises(hf.InputError, match="source"):
        model.simulate(2, parameters={"sauce": source})
    with pytest.raises(hf.InputError, match=r"shape \(12, 1\)"):
        model.simulate(2, parameters={"source": source[1:]})


@pytest.mark.filterwarnings("ignore:The initial state breaks")
def test_the_engines_agree_and_a_batch_is_its_members():
    build, runs = scripts.curved("DiskBasis"), []
    for engine in ("dedalus", "torch"):
        model = hf.Hybrid(DedalusPrior(build, (8, 6), 2, target=(16, 12), engine=engine), 0.02)
        start = model.problem.initial_state()
        runs.append(model.rollout(3, initial=[start[0], -2 * start[0]], progress=False)["u"][-1])
    alone = model.rollout(3, initial=-2 * start, progress=False)["u"][-1]
    assert size(runs[0] - runs[1]) < 1e-13 and size(runs[1][1] - alone) < 1e-13 < size(alone)


def test_a_saved_model_runs_where_dedalus_is_not_installed(tmp_path):
    model = trained(heated_channel, (6, 8), (12, 12))
    model.save(tmp_path / "model")
    program = (
        "import sys; sys.modules.update(dedalus=None, mpi4py=None); import hybridflow as hf; "
        "hf.Hybrid.load('model').rollout(4, out='run.h5', estimate=True, progress=False)"
    )
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
    theirs, ours = hf.Trajectory(tmp_path / "run.h5"), model.rollout(4, progress=False)
    assert all(size(theirs[name] - ours[name]) < 1e-13 for name in ("h", "energy"))


def test_a_term_that_is_code_needs_its_function_and_passes_no_gradient(tmp_path):
    def halved(values, out):
        out[...] = values / 2

    build = own_line(lambda c, _: (d3.dt(c), d3.UnaryGridFunction(halved, c)))
    model = hf.Hybrid(DedalusPrior(build, 8, 4, target=(8,), engine="torch"), 0.1)
    run = model.rollout(1, progress=False)["c"]
    assert np.allclose(run[1], run[0] * np.exp(0.05))
    with pytest.raises(hf.UnsupportedError, match=r"halved\(c\)"):
        model.simulate(1, initial=model.problem.initial_state().requires_grad_())
    model.save(tmp_path / "model")
    with pytest.raises(hf.InputError, match="needs its code"):
        hf.Hybrid.load(tmp_path / "model")


def test_solve_chooses_the_resolution_of_a_script():
    """Burgers' equation, which the Cole-Hopf transform solves."""

    def exact(x, t):
        return 0.2 * np.sin(x) / (1.2 * np.exp(0.1 * t) + np.cos(x))

    def burgers(c, _):
        return d3.dt(c) - 0.1 * d3.lap(c), -c * d3.Differentiate(c, c.dist.coords[0])

    build = own_line(burgers, lambda x: exact(x, 0))
    run = hf.solve(build, 2.0, 1e-5, target=(256,), progress=False)
    error = size(run["c"][-1] - exact(run.coordinates["x"], 2.0))
    assert run["c"].shape[1:] == (256,) and 1e-10 < error < 1e-5
    with pytest.raises(hf.InputError, match="target="):
        hf.solve(build, 2.0, 1e-5)
