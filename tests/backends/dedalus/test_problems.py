"""A user's own Dedalus problem."""

import itertools

import numpy as np
import pytest
import torch

import hybridflow as hf
from helpers import TWO_PI, errors_after_window, example, line, orders, own_line, size
from hybridflow.backends import DedalusPrior
from hybridflow.backends.dedalus import d3
from hybridflow.backends.dedalus.rewriting import state_variables

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The guard fell back")]
convection, sphere = (example(name)["build"] for name in ("rayleigh_benard", "sphere"))


def flow(points):
    coords = d3.CartesianCoordinates("x", "y")
    dist = d3.Distributor(coords, dtype=np.float64)
    bases = [d3.RealFourier(coords[i], n, (0, TWO_PI), dealias=1.5) for i, n in enumerate(points)]
    u, p, gauge = (
        dist.VectorField(coords, name="u", bases=bases),
        dist.Field(bases=bases),
        dist.Field(),
    )
    ivp = d3.IVP([u, p, gauge])
    ivp.add_equation((d3.dt(u) + d3.grad(p) - 0.05 * d3.lap(u), -u @ d3.grad(u)))
    ivp.add_equation((d3.div(u) + gauge, 0))
    ivp.add_equation((d3.integ(p), 0))
    x, y = dist.local_grids(*bases)
    u["g"][0], u["g"][1] = np.sin(3 * y), np.cos(2 * x)
    return ivp


def test_dedalus_and_torch_residuals_agree_on_a_periodic_problem():
    model = hf.Hybrid(DedalusPrior(flow, 8, target=(22, 14)), 0.02)
    start = model.problem.initial_state()
    problem = hf.Problem(
        ["dt(u) + grad(p) - 0.05*lap(u) = -u@grad(u)", "div(u) = 0"],
        {"x": hf.Axis((0, TWO_PI), 22), "y": hf.Axis((0, TWO_PI), 14)},
        {"u": "vector", "p": "scalar"},
        initial=start,
    )
    start = model.step(start)
    ours, theirs = (
        space.residual(0.02)(start, model.step(start))
        for space in (problem.space, model.problem.space)
    )
    assert size(ours) > 1e-5 and size(ours - theirs) < 1e-6 * size(ours)
    for points in ((50, 58), (8, 10)):  # Dedalus rounds the first up, if it is left to.
        assert (
            size(
                model.problem.space.resample(start, points) - problem.space.resample(start, points)
            )
            < 1e-13
        )


@pytest.mark.parametrize("build", [convection, sphere])
def test_residual_is_the_true_one_step_error_and_step_is_pure(build):
    prior = DedalusPrior(build, (16, 8), 2, target=(32, 16))
    model, fine = hf.Hybrid(prior, 0.02), DedalusPrior(build, substeps=4, target=(32, 16))
    start = fine.step(prior.problem.initial_state(), 0.02)
    predicted = model.step(start)
    error = predicted - fine.step(start, 0.02)
    assert size(prior.problem.space.residual(0.02)(start, predicted) - error) < 0.1 * size(error)
    model.step(start * torch.nan)
    assert torch.equal(model.step(start), predicted)


def breaches(state):
    """The largest wall error and divergence of a convection state, measured by Dedalus."""
    T, u = state_variables(convection(state.shape[1:]))
    T["g"], u["g"] = state[0], state[1:]
    found = [T(z=0) - 1, T(z=1), u(z=0), u(z=1), d3.div(u)]
    *walls, divergence = (abs(expression.evaluate()["g"]).max() for expression in found)
    return max(walls), divergence


def test_corrected_convection_gains_and_keeps_walls_and_divergence():
    model = hf.Hybrid(DedalusPrior(convection, (16, 12), target=(48, 32)), 0.04)
    model.fit(8, 12, iterations=2, progress=False)
    prior, hybrid = (
        model.rollout(30, every=30, corrected=c, progress=False) for c in (False, True)
    )
    runs = hybrid, hf.reference(model, 30, every=30, substeps=1, progress=False)
    assert prior.rmse(runs[1])[-1] > 3 * hybrid.rmse(runs[1])[-1]
    (walls, divergence), (_, own_divergence) = (breaches(run.state(-1)[0]) for run in runs)
    assert walls < 1e-12 and divergence < 3 * own_divergence + 1e-11


def test_sphere_gains_and_its_model_loads_with_or_without_the_function(tmp_path):
    model = hf.Hybrid(DedalusPrior(sphere, (20, 10), 1, target=(40, 20)), 0.02)
    model.fit(1, 3, iterations=2, progress=False)
    plain, hybrid = errors_after_window(model, 1, 4, substeps=1)
    assert plain.mean() > 3 * hybrid.mean()
    model.save(tmp_path / "model")
    loaded = hf.Hybrid.load(tmp_path / "model", model.prior), hf.Hybrid.load(tmp_path / "model")
    first, again, from_data = (m.rollout(1, progress=False)["h"] for m in (model, *loaded))
    assert np.array_equal(first, again) and size(first - from_data) < 1e-13


def test_an_initial_state_loads_from_a_dedalus_snapshot(tmp_path):
    ivp = flow((16, 16))
    solver = ivp.build_solver("RK222")
    solver.evaluator.add_file_handler(tmp_path / "snap", iter=1).add_tasks(ivp.variables[:1])
    for _ in range(3):
        solver.step(0.01)
    prior = DedalusPrior(flow, substeps=2, scheme=d3.RK222, target=(16, 16))
    expected = prior.step(prior.problem.initial_state(), 0.02)
    assert size(prior.problem.state(tmp_path / "snap" / "snap_s1.h5") - expected) < 1e-13


@pytest.mark.parametrize(
    ("scheme", "taken"), [("SBDF2", "RK222"), (d3.CNAB1, "RK111"), (d3.RKSMR, "RK443")]
)
def test_a_scheme_with_memory_gets_a_stand_in_that_steps_as_dedaluss_own(scheme, taken):
    with pytest.warns(hf.HybridflowWarning, match=f"takes {taken} in place of"):
        prior = DedalusPrior(flow, substeps=2, scheme=scheme, target=(8, 8))
    ivp = flow((8, 8))
    solver = ivp.build_solver(taken)
    for _ in range(2):
        solver.step(0.05)
    (u,) = state_variables(ivp)
    u.change_scales(1)
    assert size(prior.step(prior.problem.initial_state(), 0.1).numpy() - u["g"]) < 1e-13


def noise(x):
    return np.random.default_rng(3).normal(size=len(x))


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        (lambda c, field: (d3.dt(c), field(noise)), "field f has other values"),
        (lambda c, _: (d3.dt(c) + c["g"].size ** -4.0 * d3.lap(d3.lap(c)), 0), "there is"),
    ],
)
def test_a_pde_that_changes_with_the_grid_warns(equation, message):
    with pytest.warns(hf.HybridflowWarning, match=f"another PDE.*{message}"):
        DedalusPrior(own_line(equation), 16, 1, target=(64,))


def test_a_loaded_model_keeps_its_initial_state_and_notices_a_changed_field(tmp_path):
    def prior(source, start):
        build = own_line(lambda c, field: (d3.dt(c), field(source)), start)
        return DedalusPrior(build, 8, 1, target=(16,))

    hf.Hybrid(prior(np.cos, np.sin), 0.01).save(tmp_path / "model")
    hf.Hybrid.load(tmp_path / "model", prior(np.cos, np.sin))
    with pytest.warns(hf.HybridflowWarning, match="coefficient or forcing field"):
        hf.Hybrid.load(tmp_path / "model", prior(np.sin, np.sin))
    with pytest.warns(hf.HybridflowWarning, match="starts from the saved one"):
        model = hf.Hybrid.load(tmp_path / "model", prior(np.cos, np.cos))
    for run in (model.rollout(0), hf.reference(model, 0)):
        assert np.allclose(run["c"][0], np.sin(model.problem.coordinates()["x"]))


@pytest.mark.parametrize("order", [2, 3, 4])
def test_the_multistep_rivals_reach_their_order(order):
    problem = line(["dt(u) + u = -u^2"], "1", 4)
    errors = []
    for substeps in (6, 12):
        *_, end = itertools.islice(
            DedalusPrior(problem, 4, substeps).march(problem.timed_state(), 0.5, f"SBDF{order}"),
            2,
        )
        errors.append(size(end - 1 / (2 * np.e - 1)))
    assert orders(errors)[0] > order - 0.8
