"""Sweeps against exact solutions, and against the members run one by one."""

import numpy as np
import pytest
import torch

import hybridflow as hf
from helpers import TWO_PI, line, size
from hybridflow.backends import DedalusPrior, FiniteDifferencePrior, SpectralPrior
from hybridflow.problem import problem as problems

X = np.arange(64) * TWO_PI / 64


def burgers():
    """Cole and Hopf's solution, whose start depends on the viscosity too."""
    return line(
        ["dt(u) = nu*lap(u) - u*dx(u)"],
        "2*nu*sin(x)/(a + cos(x))",
        64,
        parameters={"nu": "1/Re", "Re": 10.0, "a": 1.5},
        outputs={"loss": "integ(nu*dx(u)^2)"},
    )


def exact(nu, t, a=1.5):
    decay = np.exp(-np.multiply.outer(t, nu))[..., None]
    return (
        2
        * np.asarray(nu)[..., None]
        * decay
        * np.sin(X)
        / (np.asarray(a)[..., None] + decay * np.cos(X))
    )


def plain(problem, prior=SpectralPrior, substeps=4, tau=0.1):
    return hf.Hybrid(prior(problem, substeps=substeps), tau, dtype=torch.float64)


def test_a_list_is_one_batch_that_is_read_once(monkeypatch):
    model, nu, readings = plain(burgers()), np.geomspace(0.02, 0.5, 64), []
    read = problems.read_pde
    monkeypatch.setattr(problems, "read_pde", lambda *x: readings.append(1) or read(*x))
    run = model.rollout(10, every=5, parameters={"Re": 1 / nu}, progress=False)
    assert len(readings) <= 3 and run["u"].shape == (3, 64, 64)
    assert abs(run["u"] - exact(nu, run.times)).max() < 1e-6
    one = model.rollout(10, every=5, parameters={"nu": nu[7]}, progress=False)
    assert np.allclose(one["u"], run["u"][:, 7], 0, 1e-13) and one.parameters["nu"] == nu[7]
    assert np.allclose(one["loss"], run["loss"][:, 7], 1e-11, 0)


def test_the_file_has_the_values_and_xarray_makes_them_dimensions(tmp_path):
    members = [{"nu": nu, "a": a} for nu in (0.1, 0.2, 0.3) for a in (2, 3)]
    plain(burgers()).rollout(2, parameters=members, out=tmp_path / "run.h5", progress=False)
    assert [path.name for path in tmp_path.iterdir()] == ["run.h5"]
    run = hf.Trajectory(tmp_path / "run.h5")
    data = run.to_xarray()
    assert data["u"].dims == ("t", "nu", "a", "x")
    assert np.allclose(data["u"].sel(nu=0.2, a=3), exact(0.2, run.times, 3), 0, 1e-8)
    (axis,) = run.plot("loss").axes
    assert np.array_equal(axis.lines[1].get_xydata(), np.c_[[0.1, 0.2, 0.3], run["loss"][-1, 1::2]])


@pytest.mark.parametrize("planned", [False, True])
def test_a_member_that_blows_up_loses_no_other(planned):
    problem = line(["dt(u) = lap(u) + r*u^2"], "1 + 0*x", 8, parameters={"r": 0.2})
    model = hf.plan(problem, 1, 1e-4, progress=False) if planned else plain(problem)
    with pytest.warns(hf.HybridflowWarning, match=r"Member 1 \(r = 1.9\).*NaN"):
        run = model.rollout(until=1, parameters={"r": [0.5, 1.9, 0.7]}, progress=False)
    assert list(run.failures) == [1] and np.isnan(run["u"][-1, 1]).all()
    assert np.allclose(run["u"][-1, ::2, 0], [1 / 0.5, 1 / 0.3], 0, 1e-4)
    assert run["u"][2, 1, 0] == pytest.approx(1 / (1 - 0.38), 1e-3)


def test_a_plan_holds_its_tolerance_at_values_that_it_has_not_seen():
    model, nu = (
        hf.plan(burgers(), 1, "0.01%", runs=100, progress=False),
        np.array([0.05, 0.3, 1, 0.6]),
    )
    a = np.array([3, 1.2, 2, 1.25])
    run = model.rollout(until=1, parameters={"nu": nu, "a": a}, progress=False)
    truth = exact(nu, run.times, a)
    errors = np.sqrt(((run["u"] - truth) ** 2).mean(2))
    assert (errors < 1e-4 * truth.std((0, 2))).all() and (run.estimated_error[1:] > 0).all()
    with pytest.warns(hf.HybridflowWarning, match="error is unknown"):
        rough = model.rollout(until=1, parameters={"nu": nu, "a": a}, progress=False, certify=False)
    assert size(rough["u"][:, 1] - truth[:, 1]) > 2e-4 * truth[:, 1].std()


def test_a_peak_between_the_ends_of_a_sweep_is_not_missed():
    """Only near p = 1 does the source have a short wave."""
    source = "exp(-100*(p - 1)^2)*sin(20*x)"
    problem = line([f"dt(u) = {source} - u"], "sin(x)", 64, parameters={"p": 0.1})
    model = hf.plan(problem, 1, 1e-3, runs=10, progress=False)
    run = model.rollout(until=1, parameters={"p": [0.1, 1.0, 2.0]}, progress=False)
    assert size(run["u"][-1, 1] - np.exp(-1) * np.sin(X) - (1 - np.exp(-1)) * np.sin(20 * X)) < 1e-3


def test_each_member_stops_at_its_own_time():
    problem = line(["dt(u) = lap(u) - r*u"], "1 + 0.1*sin(x)", 8, parameters={"r": 1.0})
    model = hf.plan(problem, None, 1e-5, stop="ave(u) < 0.5", progress=False)
    run = model.rollout(None, parameters={"r": [0.5, 2.0]}, progress=False)
    assert np.allclose(run.stop_times, np.log(2) / np.array([0.5, 2]), 1e-4)
    assert np.allclose(run["u"][-1].mean(1), 0.5, 1e-4) and len(run.plot().axes) == 2


@pytest.mark.parametrize("prior", [FiniteDifferencePrior, DedalusPrior])
def test_walls_fields_and_tables_are_swept_member_by_member(prior):
    def problem(h=1.0, source=lambda x: 0 * x + 1, ramp=hf.Table([[0, 0], [1, 1]])):  # noqa: B008
        walls = ["u(x=0) = ramp(t)", "(dx(u) + h*u)(x=1) = 0"]
        axis = hf.Axis((0, 1), 12, False, "chebyshev" if prior is DedalusPrior else "uniform")
        parameters = {"h": h, "source": source, "ramp": ramp}
        return hf.Problem(
            ["dt(u) = lap(u) + source", *walls], {"x": axis}, {"u": "scalar"}, parameters, {"u": 0}
        )

    other = {"h": 3.0, "source": np.sin, "ramp": hf.Table([[0, 0], [1, -2]])}
    run = plain(problem(), prior).rollout(3, parameters=[{}, other], progress=False)
    for member, values in enumerate([{}, other]):
        alone = plain(problem(**values), prior).rollout(3, progress=False)
        assert np.allclose(run["u"][:, member], alone["u"], 0, 1e-12)


def test_a_saved_model_keeps_what_follows_from_its_parameters(tmp_path):
    plain(burgers()).save(tmp_path / "model")
    run = hf.Hybrid.load(tmp_path / "model").rollout(2, parameters={"Re": 4}, progress=False)
    assert abs(run["u"] - exact(0.25, run.times)).max() < 1e-7


def test_an_interrupted_sweep_resumes(tmp_path):
    model, path = plain(burgers()), tmp_path / "run.h5"
    first = model.rollout(2, parameters={"nu": [0.1, 0.2]}, out=path, progress=False)["u"]
    again = model.rollout(2, parameters={"nu": [0.1, 0.2]}, out=path, resume=True, progress=False)
    assert np.array_equal(again["u"], first)
    with pytest.raises(hf.InputError, match="another run"):
        model.rollout(2, parameters={"nu": [0.1, 0.3]}, out=path, resume=True, progress=False)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"Nu": 1}, "Did you mean 'nu'"),
        ({"nu": [1, 2], "a": [2, 3, 4]}, "nu has 2, a has 3"),
        ([1], "map names"),
    ],
)
def test_what_cannot_be_swept_is_named(given, message):
    with pytest.raises(hf.InputError, match=message):
        plain(burgers()).rollout(1, parameters=given, progress=False)


def test_a_coarse_plan_on_a_chebyshev_axis_is_checked_for_other_values():
    equations = ["dt(u) = k*lap(u)", "u(x=0) = 0", "u(x=1) = 0"]
    domain = {"x": hf.Axis((0, 1), 48, False, "chebyshev")}
    problem = hf.Problem(equations, domain, {"u": "scalar"}, {"k": 0.1}, {"u": "sin(pi*x)"})
    model = hf.plan(problem, 1, 1e-3, runs=10, progress=False)
    u = model.rollout(until=1, parameters={"k": 0.12}, progress=False)["u"]
    assert model.prior.points < (48,)
    assert np.allclose(u[-1], u[0] * np.exp(-0.12 * np.pi**2), 0, 1e-3)
