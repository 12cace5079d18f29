"""The geometries, types and habits of Dedalus scripts, against plain Dedalus and exact values."""

import numpy as np
import pytest
import torch

import hybridflow as hf
from backends.dedalus import scripts
from helpers import TWO_PI, errors_after_window, example, size
from hybridflow.backends import DedalusPrior
from hybridflow.backends.dedalus import d3

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The guard fell back")]
MORE = example("more_scripts")
CURVED = {
    "DiskBasis": ((8, 6), (16, 12)),
    "AnnulusBasis": ((8, 6), (16, 12)),
    "BallBasis": ((8, 4, 4), (12, 6, 8)),
    "ShellBasis": ((8, 4, 6), (12, 6, 12)),
}


def plain(build, points, size, steps):
    """The variables after some steps of Dedalus alone."""
    ivp = built[0] if isinstance(built := build(points), tuple) else built
    solver = ivp.build_solver("RK443")
    for _ in range(steps):
        solver.step(size)
    for field in ivp.variables:
        field.change_scales(1)
    return {field.name: field["g"] for field in ivp.variables}


@pytest.mark.parametrize("name", CURVED)
def test_in_curved_geometry_the_residual_is_the_error_and_the_defect_removes_it(name):
    build, (coarse, fine) = scripts.curved(name), CURVED[name]
    model = hf.Hybrid(DedalusPrior(build, coarse, 1, target=fine), 0.01)
    space, start = model.problem.space, model.parts.states()
    start = model.parts.stepper.project(start, start, 0.0)
    predicted, truth = model.step(start), torch.from_numpy(plain(build, fine, 0.0025, 4)["u"])
    error = predicted - truth
    assert size(space.residual(0.01)(start, predicted) - error) < 0.1 * size(error)
    assert size(error + space.defect(model.prior, 0.01)(start, predicted)) < 0.2 * size(error)
    axis = model.rollout(0).plot().axes[0]
    assert axis.get_xlim()[0] < -0.9 and axis.get_xlabel() == "x"


@pytest.mark.parametrize("name", ["DiskBasis", "BallBasis"])
def test_padding_continues_a_vector_through_the_centre_and_over_the_poles(name):
    space = DedalusPrior(scripts.curved(name), target=CURVED[name][1]).problem.space

    def uniform(phi, *rest):
        """The components of one constant vector. The formulas hold for angles and radii below 0."""
        phi, *theta, r = np.meshgrid(phi, *rest, indexing="ij")
        along = np.cos(phi) + 2 * np.sin(phi)
        parts = [along]
        if theta:
            parts = [
                along * np.cos(*theta) - np.sin(*theta),
                along * np.sin(*theta) + np.cos(*theta),
            ]
        return torch.from_numpy(
            np.stack([2 * np.cos(phi) - np.sin(phi), *parts]) * (1 + r * parts[-1])
        )[None]

    phi, *theta, r = lines = list(space.coordinates().values())
    wider = [np.r_[2 * np.pi - t[1::-1], t, -t[:-3:-1]] for t in theta]
    padded = space.padding(uniform(*lines), [(0, 0), *[(2, 2)] * len(theta), (2, 0)])
    # Past the centre the radial direction is that of the far side, as the formulas have it.
    assert torch.allclose(padded, uniform(phi, *wider, np.r_[-r[1::-1], r]))


def test_a_shape_that_dedalus_transforms_wrongly_is_refused():
    with pytest.raises(hf.UnsupportedError, match="twice as many points"):
        DedalusPrior(scripts.curved("BallBasis"), target=(12, 8, 6))


def test_a_complex_field_gains_and_is_complex_in_the_output():
    model = hf.Hybrid(DedalusPrior(MORE["ginzburg_landau"], (8, 8), 1, target=(24, 24)), 0.05)
    model.fit(2, 4, iterations=0, progress=False)
    truth = plain(MORE["ginzburg_landau"], (24, 24), 0.025, 8)["A"]
    prior, hybrid = (model.rollout(4, corrected=c, progress=False)["A"][-1] for c in (False, True))
    assert size(abs(hybrid - truth)) < size(abs(prior - truth)) / 10


@pytest.mark.parametrize("lead", [(), (1,), (2,)])
def test_two_and_a_half_dimensions(lead):
    prior = DedalusPrior(scripts.slab, (*lead, 8, 8), 1, target=(*lead, 8, 8))
    found = hf.Hybrid(prior, 0.01).rollout(2, progress=False)["v"][-1]
    assert size(found - plain(scripts.slab, (*lead, 8, 8), 0.01, 2)["v"][:, 0]) < 1e-13


def test_fewer_bases_periodic_forcing_and_tasks():
    model = hf.Hybrid(DedalusPrior(scripts.channel, (16, 16), 4, target=(16, 16)), 0.04)
    run, truth = model.rollout(5, progress=False), plain(scripts.channel, (16, 16), 0.01, 20)
    assert all(size(run[name][-1] - truth[name]) < 1e-6 for name in "ma")
    # Dedalus alone lets a wall value lag by a part of its step. The projection does not.
    assert size(run["c"][-1] - truth["c"]) < 1e-3
    assert np.allclose(run["wall"], 0.2 * np.sin(2 * run.times[:, None]) ** 2, atol=1e-12)
    assert np.allclose(run["a"][:, 0, 0], np.sin(3 * run.times) / 3, atol=1e-6)
    assert run.series == ["content"]
    x, z = run.coordinates.values()
    assert np.allclose(run["slope"][0], np.outer(np.cos(x), np.sin(np.pi * z) ** 3), atol=1e-4)


def vortices(equations, tasks=lambda *_: {}, scalar=True):
    def build(points):
        dist, bases = MORE["torus"](points, {})
        (x, y), gauge = dist.local_grids(*bases), dist.Field()
        w = (
            dist.Field(name="w", bases=bases)
            if scalar
            else dist.VectorField(dist.coordsystems[0], name="u", bases=bases)
        )
        other = dist.Field(name="other", bases=bases)
        w["g"] = (
            np.sin(x) * np.cos(y) + 0.3 * np.cos(2 * x + y)
            if scalar
            else [np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)]
        )
        ivp = d3.IVP([w, other, gauge])
        for equation in (*equations(w, other, gauge, ivp.time), (d3.integ(other), 0)):
            ivp.add_equation(equation)
        return ivp, tasks(w, other)

    return build


def test_a_constraint_may_have_the_state_on_its_right():
    def error(constraint):
        build = vortices(
            lambda w, psi, gauge, _: [
                (d3.dt(w) - 0.01 * d3.lap(w), -MORE["bracket"](psi, w)),
                constraint(w, psi, gauge),
            ]
        )
        model = hf.Hybrid(DedalusPrior(build, (8, 8), 1, target=(16, 16)), 0.05)
        return errors_after_window(model, 1, 3, substeps=2)[0]

    left = error(lambda w, psi, gauge: (d3.lap(psi) + gauge - w, 0))
    assert np.allclose(left, error(lambda w, psi, gauge: (d3.lap(psi) + gauge, w)), rtol=1e-6)


def euler(u, p, gauge, _):
    return [(d3.dt(u) + d3.grad(p), -u @ d3.grad(u)), (d3.div(u) + gauge, 0)]


def test_a_task_may_hold_the_pressure_and_a_long_step_is_named():
    prior = DedalusPrior(vortices(euler, lambda u, p: {"p": p}, False), 8, 8, target=(16, 16))
    x = np.arange(16) * TWO_PI / 16
    found = hf.Hybrid(prior, 0.1).rollout(1, progress=False)["p"][-1]
    assert np.allclose(found, np.add.outer(np.cos(2 * x), np.cos(2 * x)) / 4, atol=1e-10)
    with pytest.warns(hf.HybridflowWarning, match="CFL.*crosses 2.5 cells"):
        hf.Hybrid(prior, 1.0).rollout(1, progress=False)


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        (lambda t: t, 0.5),
        (lambda t: t * np.sin(t * t), (1 - np.cos(1)) / 2),
        (lambda t: np.exp(-(((t - 0.37) / 0.003) ** 2)) * 100, 0.3 * np.pi**0.5),
        (lambda t: d3.UnaryGridFunction(hf.Table([[0, 0], [0.33, 2], [0.34, 0], [1, 0]]), t), 0.34),
    ],
    ids=["ramp", "chirp", "pulse", "table"],
)
def test_time_may_stand_anywhere_on_the_right(rate, integral):
    build = vortices(lambda w, psi, gauge, t: [(d3.dt(w), w * rate(t)), (d3.lap(psi) + gauge, 0)])
    w = hf.Hybrid(DedalusPrior(build, substeps=2, target=(8, 8)), 0.1).rollout(10)["w"]
    assert np.allclose(w[-1], w[0] * np.exp(integral), atol=2e-3)
