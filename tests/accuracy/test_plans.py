import json
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import special

import hybridflow as hf
from helpers import example, line, own_line, size, small_case_text
from hybridflow import cases
from hybridflow.cli import main

NU = 0.05


def burgers(points=256):
    return line([f"dt(u) - {NU}*lap(u) = -u*dx(u)"], points=points)


def cole_hopf(points, t):
    x, n = np.arange(points) * 2 * np.pi / points, np.arange(1, 80)[:, None]
    terms = 2 * special.ive(n, 1 / (2 * NU)) * np.exp(-NU * n**2 * t)
    potential = special.ive(0, 1 / (2 * NU)) + (terms * np.cos(n * x)).sum(0)
    return 2 * NU * (n * terms * np.sin(n * x)).sum(0) / potential


def worst(run, name="u"):
    return max(size(u - cole_hopf(len(u), t)) for u, t in zip(run[name], run.times))


def plan(problem, until, tolerance, **options):
    return hf.plan(problem, until, tolerance, progress=False, **options)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-7])
def test_a_plan_meets_its_tolerance_and_knows_its_error(tolerance):
    model = plan(burgers(), 1.5, tolerance)
    run = model.rollout(until=1.5, estimate=True, progress=False)
    assert run.times == pytest.approx(np.linspace(0, 1.5, 11))
    assert tolerance / 1e4 < worst(run) < tolerance
    assert worst(run) / 1.5 < run.estimated_error.max() < 2 * worst(run) + 0.35 * tolerance
    assert model.report["selected"] == "plain solver"
    assert model.dtype == torch.float64 or tolerance > 1e-6


def test_only_many_runs_buy_a_search_for_savings():
    once, often = (plan(burgers(), 1.5, 1e-3, runs=runs) for runs in (1, 100))
    assert often.prior.points[0] < once.prior.points[0] / 2
    assert often.report["plan"]["work"] < once.report["plan"]["work"]
    assert 1e-3 / 30 < worst(often.rollout(until=1.5, progress=False)) < 1e-3


def test_a_plan_is_stored_and_knows_what_it_covers(tmp_path):
    model = plan(burgers(), 0.5, 1e-4, runs=100)
    model.save(tmp_path / "plan")
    loaded = hf.Hybrid.load(tmp_path / "plan")
    assert loaded.report["plan"]["lines"] == model.report["plan"]["lines"]
    first, second = (m.rollout(until=0.5, progress=False)["u"] for m in (model, loaded))
    assert np.array_equal(first, second)
    assert loaded.rollout(until=0.33, progress=False).times[-1] == pytest.approx(0.33)
    with pytest.warns(hf.HybridflowWarning, match="error is unknown"):
        loaded.rollout(until=0.6, progress=False, certify=False)
    assert worst(loaded.rollout(until=2, progress=False)) < 1e-4 < worst(unchecked(loaded, 2))


def unchecked(model, until):
    with pytest.warns(hf.HybridflowWarning, match="error is unknown"):
        return model.rollout(until=until, progress=False, certify=False)


def test_a_plan_on_a_finer_grid_than_the_target_serves_as_any_other(tmp_path):
    problem = line(["dt(u) - nu*lap(u) = -u*dx(u)"], points=32, parameters={"nu": NU})
    plan(problem, 1.5, 1e-6).save(tmp_path / "plan")
    model, x = hf.Hybrid.load(tmp_path / "plan"), np.arange(32) * np.pi / 16
    assert model.prior.points[0] > 64 and model.problem.points == (32,)
    run = model.rollout(until=1.5, out=tmp_path / "run.h5")
    assert run["u"].shape == (11, 32) and worst(run) < 1e-6
    again = model.rollout(until=1.5, out=tmp_path / "run.h5", resume=True)
    assert np.array_equal(again["u"], run["u"])
    assert worst(model.rollout(until=1.2, initial={"u": np.sin(x)})) < 1e-6
    assert size(model.step(problem.initial_state()).numpy() - cole_hopf(32, 0.15)) < 1e-6
    sweep = model.rollout(until=1.5, parameters={"nu": [NU, 2 * NU]})
    assert size(sweep["u"][-1, 0] - cole_hopf(32, 1.5)) < 1e-6
    start = torch.tensor(np.sin(x), requires_grad=True)
    last = model.simulate(until=1.5, initial={"u": start})["u"][-1]
    assert size(last.detach().numpy() - cole_hopf(32, 1.5)) < 1e-6
    # A uniform shift of the start carries the solution along, and keeps its mean shifted.
    assert torch.autograd.grad(last[16], start)[0].sum() > 1


@pytest.mark.slow
def test_chaos_is_named_with_the_time_up_to_which_the_tolerance_holds():
    problem = hf.Problem(
        ["dt(u) + lap(u) + lap(lap(u)) = -u*dx(u)"],
        {"x": hf.Axis((0, 36), 40)},
        {"u": "scalar"},
        initial={"u": "cos(pi*x/18)*(1 + sin(pi*x/18)) + 0.3*sin(pi*x/6 + 1)"},
    )
    with pytest.warns(hf.HybridflowWarning, match="chaos.*holds up to t"):
        plan(problem, 300, 1e-2)


def test_a_ripple_that_coarse_grids_all_miss_is_kept():
    problem = line(["dt(u) = -dx(u)"], "sin(x) + 0.01*sin(50*x)", points=256)
    x = problem.coordinates()["x"] - 1
    last = plan(problem, 1, 1e-3).rollout(until=1, progress=False)["u"][-1]
    assert size(last - np.sin(x) - 0.01 * np.sin(50 * x)) < 1e-3


@pytest.mark.slow
def test_a_shock_is_planned_in_flux_form():
    model = plan(line(["dt(u) + dx(u^2/2) = 0"], points=512), 2, 2e-2)
    x = model.problem.coordinates()["x"]
    feet = np.linspace(0, 1.8955, 4000)  # of the characteristics that have not met the shock
    exact = np.sign(np.pi - x) * np.interp(
        np.pi - abs(np.pi - x), feet + 2 * np.sin(feet), np.sin(feet)
    )
    away = abs(x - np.pi) > 0.1
    assert size((model.rollout(until=2, progress=False)["u"][-1] - exact)[away]) < 2e-2
    assert model.problem.space.name == "flux"


def test_a_plan_around_differences_corrects_them():
    model = plan(burgers(), 1.5, 2e-4, backend="finite-difference")
    assert model.kind == "hybrid" and model.prior.name == "finite-difference"
    assert worst(model.rollout(until=1.5, progress=False)) < 2e-4


class Euler:
    points = (32,)

    def __init__(self, problem):
        self.problem = problem

    def step(self, u, tau):
        h, left, right = 2 * np.pi / 32, u.roll(1, -1), u.roll(-1, -1)
        return u + tau * (NU * (left - 2 * u + right) / h**2 - u * (right - left) / (2 * h))


def test_a_plan_around_a_prior_of_the_users_keeps_it(tmp_path):
    prior = Euler(burgers())
    plan(prior.problem, 1, 1e-3, backend=prior).save(tmp_path / "plan")
    model = hf.Hybrid.load(tmp_path / "plan", prior)
    run, alone = (model.rollout(until=1, corrected=c, progress=False) for c in (True, False))
    assert len(run) == 11 and worst(run) < 1e-3 < worst(alone) / 2


@pytest.mark.parametrize("given", [False, True])
def test_a_plan_with_one_grid_to_choose_from(given):
    problem = line(["dt(u) = lap(u)"], points=8)
    prior = hf.backends.SpectralPrior(problem)
    bare = SimpleNamespace(problem=problem, points=prior.points, step=prior.step)
    run = plan(problem, 1.0, 1e-3, backend=bare if given else None).rollout(until=1.0)
    assert size(run["u"][-1] - np.sin(np.arange(8) * np.pi / 4) / np.e) < 1e-3


@pytest.mark.slow
def test_a_plan_around_a_users_dedalus_problem():
    from hybridflow.backends.dedalus import DedalusPrior, d3

    def equation(c, _):
        x = c.dist.coords[0]
        slope = d3.Differentiate(c, x)
        return d3.TimeDerivative(c) - NU * d3.Differentiate(slope, x), -c * slope

    prior = DedalusPrior(own_line(equation), (16,), target=(64,))
    run = plan(prior.problem, 0.6, 1e-4, backend=prior).rollout(until=0.6, progress=False)
    assert worst(run, "c") < 1e-4


@pytest.mark.slow
def test_py_pde_as_the_prior():
    script = example("py_pde_prior")
    problem = burgers(128)
    equation = script["pde"].PDE({"u": f"{NU}*laplace(u) - u*d_dx(u)"})
    prior = script["PyPdePrior"](problem, (32,), equation, dt=0.05)
    model = plan(problem, 1, 1e-3, backend=prior)
    run, alone = (model.rollout(until=1, corrected=c, progress=False) for c in (True, False))
    assert worst(run) < 1e-3 and 2 * worst(run) < worst(alone) < 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 0}, "tolerance"),
        ({"until": float("nan")}, "until"),
        ({"runs": 0}, "runs"),
        ({"backend": "spectal"}, "spectral"),
        ({"backend": Euler}, "a prior"),
        ({"recipe": "paper"}, "default recipe"),
    ],
)
def test_a_bad_request_is_named(options, message):
    with pytest.raises(hf.InputError, match=message):
        plan(burgers(32), **{"until": 1, "tolerance": 1e-2} | options)


def test_a_solution_that_blows_up_is_said_to():
    with pytest.raises(hf.InstabilityError, match="blow up"):
        plan(line(["dt(u) = u^2"], "1 + 0*x", points=8), 2, 1e-3)


@pytest.fixture
def until_only(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = small_case_text("heat")
    time = text[text.index("[time]") : text.index("[prior]")]
    (tmp_path / "heat.toml").write_text(text.replace(time, "[time]\nuntil = 0.05\n\n"))
    return tmp_path / "heat.toml"


def test_an_end_time_gives_tau_and_the_window_defaults(until_only):
    case = cases.load(until_only)
    assert case.steps * case.tau == pytest.approx(0.05) and 1 <= case.window < case.steps


@pytest.mark.slow
def test_the_commands_plan_resume_and_roll_out(until_only, capsys):
    command = ["run", "heat.toml", "--tolerance", "1e-5"]
    main(command)
    assert "A plain spectral solver" in capsys.readouterr().out
    report = json.loads((until_only.parent / "runs/heat/report.json").read_text())
    assert report["plan"]["tolerance"] == 1e-5 and max(report["largest_rmse"].values()) < 1e-5
    main([*command, "--resume"])
    with pytest.raises(SystemExit):
        main([*command[:-1], "1e-3", "--resume"])
    assert "not a plan for this" in capsys.readouterr().err
    main(["rollout", "runs/heat/model.safetensors", "--until", "0.02", "--out", "part.h5"])
    assert hf.Trajectory("part.h5").times[-1] == pytest.approx(0.02)


@pytest.mark.slow
def test_compare_times_a_plan(until_only):
    main(["compare", "heat.toml", "--tolerance", "1e-4", "--rivals", "spectral"])
    result = json.loads((until_only.parent / "runs/heat-compare/compare.json").read_text())
    planned, *rivals = result["runs"]
    assert planned["solver"] == "plan" and planned["error"] < 1e-4 and rivals
