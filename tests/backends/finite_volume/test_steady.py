"""Steady problems against exact solutions, and the refusals of those with no solution or many."""

import numpy as np
import pytest
import torch

import hybridflow as hf
from hybridflow import cases
from hybridflow.backends.finite_volume.steady import SteadyEquations
from hybridflow.backends.ranks import natural_backend
from hybridflow.backends.registry import make_prior
from hybridflow.errors import InputError, InstabilityError

SCALAR, FLOW = {"u": "scalar"}, {"u": "vector", "p": "scalar"}


def box(names, points, **options):
    return {name: hf.Axis((0, 1), points, **{"periodic": False} | options) for name in names}


def zeros(names, field="u"):
    return [f"{field}({name}={end}) = 0" for name in names for end in (0, 1)]


def insulated(names, field="u"):
    return [f"d{name}({field})({name}={end}) = 0" for name in names for end in (0, 1)]


def prior_of(problem):
    return make_prior(problem, {"backend": natural_backend(problem)})


def solved(problem, guess=None):
    return prior_of(problem).step(problem.initial_state() if guess is None else guess, 1.0)


def error_of(problem):
    return float((solved(problem) - problem.exact_state(0.0)).abs().max())


WAVE = "sin(pi*x)*sin(pi*y)"
ROBIN = ["(dx(u) + u)(x=0) = 0", "(dx(u) + u)(x=1) = 0"]
BRATU = "-2*log(cosh(1.5171646*(x - 0.5)/2)/cosh(1.5171646/4))"
# The equations, their axes, and the exact solution.
SECOND_ORDER = {
    "lap(u) = f": ([f"lap(u) = -2*pi^2*{WAVE}", *zeros("xy")], "xy", WAVE),
    "Helmholtz": ([f"-lap(u) - 70*u = (2*pi^2 - 70)*{WAVE}", *zeros("xy")], "xy", WAVE),
    "Bratu": (["0 = lap(u) + exp(u)", *zeros("x")], "x", BRATU),
    "radiation": (
        ["lap(u) = -1e4", "dx(u)(x=0) = 0", "(dx(u) + 5.67e-8*(u^4 - 300^4))(x=1) = 0"],
        "x",
        "(1e4/5.67e-8 + 300^4)^0.25 + 5e3*(1 - x^2)",
    ),
    "a mean": (["lap(u) = -pi^2*cos(pi*x)", *insulated("xy"), "ave(u) = 2"], "xy", "2 + cos(pi*x)"),
    "a pin": (["lap(u) = 2", "dx(u)(x=0) = 0", "dx(u)(x=1) = 2", "u(x=0) = 1"], "x", "1 + x^2"),
    "a mass": (["div(grad(u) + u*ex) = 0", *ROBIN, "integ(u) = 1"], "x", "exp(-x)/(1 - exp(-1))"),
    "a beam": (["dx(dx(dx(dx(u)))) = 24", *zeros("x"), *insulated("x")], "x", "x^2*(1 - x)^2"),
}


@pytest.mark.parametrize("name", SECOND_ORDER)
def test_the_error_is_of_second_order(name):
    equations, axes, exact = SECOND_ORDER[name]
    problem = hf.Problem(equations, box(axes, 16), SCALAR, exact={"u": exact})
    assert problem.is_steady and prior_of(problem).is_implicit
    assert error_of(problem) / error_of(problem.refined(3)) == pytest.approx(9, rel=0.15)


@pytest.mark.parametrize(
    ("equations", "domain", "exact", "limit"),
    [
        (
            ["lap(u) = exp(x)", "u(x=0) = 1", "u(x=1) = exp(1)"],
            box("x", 16, spacing="chebyshev"),
            "exp(x)",
            1e-12,
        ),
        (
            ["lap(u) = -4*pi^2*sin(2*pi*x)", "ave(u) = 0"],
            box("xy", 32, periodic=True),
            "sin(2*pi*x)",
            1e-4,
        ),
        (["dx(u) = -u", "u(x=1) = 1"], box("x", 64), "exp(1 - x)", 3e-3),
        (["div(u^3*grad(u)) = -1", *zeros("x")], box("x", 64), "(2*x*(1 - x))^0.25", 1e-3),
        (["lap(u) = u - 1/u", *insulated("x")], box("x", 8), "1", 1e-12),
        (
            [f"lap(u) + 70*u = (70 - 3*pi^2)*{WAVE}*sin(pi*z)", *zeros("xyz")],
            box("xyz", 20),
            f"{WAVE}*sin(pi*z)",
            1.6e-3,  # The error of the differences is (pi^4 h^2/4)/(70 - 3 pi^2) = 1.5e-3.
        ),
    ],
)
def test_other_grids_and_degenerate_guesses(equations, domain, exact, limit):
    assert error_of(hf.Problem(equations, domain, SCALAR, exact={"u": exact})) < limit


def test_a_linear_problem_takes_one_factorisation(monkeypatch):
    calls, first_update = [], SteadyEquations._first_update
    monkeypatch.setattr(
        SteadyEquations, "_first_update", lambda *x: calls.append(1) or first_update(*x)
    )
    solved(hf.Problem(SECOND_ORDER["Helmholtz"][0], box("xy", 16), SCALAR))
    assert len(calls) == 1


UPTAKE = """
equations = ["D*lap(c) = q*c/(K + c)", "dx(c)(x=0) = 0", "c(x=3e-4) = 1"]
domain.x = { bounds = [0, 3e-4], points = 100, periodic = false }
fields.c = "scalar"
parameters = { D = 1e-9, q = 0.1, K = 1e-5 }
exact.c = "max(0, 1 - (3e-4 - x)/1.414e-4)^2"
"""


def test_uptake_stays_on_this_side_of_its_pole(tmp_path):
    (path := tmp_path / "uptake.toml").write_text(UPTAKE)
    case = cases.load(path)
    problem, exact = case.problem, case.problem.exact_state(0.0)
    assert case.until == 1
    assert abs(hf.solve(problem, tolerance=0.001)["c"][-1] - exact[0, 0].numpy()).max() < 3e-3
    guesses = torch.cat([0 * exact, 0 * exact + 1, 0 * exact + 50, exact - 1e-3])
    assert (solved(problem, guesses) - exact).abs().max() < 1e-3
    slower = solved(problem.with_parameters({"q": 0.01}))
    assert float(slower.min()) == pytest.approx(1 - 0.01 * 3e-4**2 / 2e-9, abs=1e-3)


def test_a_population_does_not_collapse_to_the_unstable_zero():
    for rate, survives in ((50, True), (5, False)):
        equations = [f"lap(u) + {rate}*u*(1 - u) = 0", *zeros("x")]
        problem = hf.Problem(equations, box("x", 32), SCALAR, initial={"u": 0.3})
        assert float(solved(problem).max()) == pytest.approx(0.902 * survives, abs=0.003)


def test_systems_and_eliminated_fields():
    exchanger = ["dx(a) = b - a", "dx(b) = a - b", "a(x=0) = 1", "b(x=0) = 0"]
    exact = {"a": "(1 + exp(-2*x))/2", "b": "(1 - exp(-2*x))/2"}
    assert (
        error_of(hf.Problem(exchanger, box("x", 64), dict.fromkeys("ab", "scalar"), exact=exact))
        < 3e-3
    )
    driven, exact = ["lap(u) = -G", *zeros("x"), "ave(u) = 1"], {"u": "6*x*(1 - x)", "G": 12}
    assert error_of(hf.Problem(driven, box("x", 64), SCALAR | {"G": "uniform"}, exact=exact)) < 0.01
    mixed = hf.Problem(
        ["q = -dx(u)", "dx(q) = 2", *zeros("x")], box("x", 32), SCALAR | {"q": "scalar"}
    )
    flux = mixed.outputs_at(solved(mixed), 0.0)["q"]
    assert flux[0] == pytest.approx(2 * mixed.coordinates()["x"] - 1)


def test_a_disk_in_a_solid():
    domain = {name: hf.Axis((-1.2, 1.2), 32, periodic=False) for name in "xy"}
    options = {"solids": {"rim": "x^2 + y^2 > 1"}, "outputs": {"error": "u - 1 + x^2 + y^2"}}
    problem = hf.Problem(["lap(u) = -4", "u(rim) = 0"], domain, SCALAR, **options)
    assert np.nanmax(abs(problem.outputs_at(solved(problem), 0.0)["error"])) < 3e-3


def test_the_cavity():
    equations = ["u@grad(u) + grad(p) = lap(u)/100", "div(u) = 0", *zeros("xy")[:3], "u(y=1) = ex"]
    problem = hf.Problem(equations, box("xy", 64), FLOW, outputs={"across": "(ex@u)(x=0.5)"})
    assert list(problem.state_fields) == ["u"]
    across = problem.outputs_at(solved(problem), 0.0)["across"]
    assert across.min() == pytest.approx(-0.21404, abs=2e-3)  # Botella and Peyret (1998)


def test_flow_through_a_duct_in_three_dimensions():
    equations = ["grad(p) = lap(u) + ex", "div(u) = 0", *zeros("yz")]
    domain = box("x", 4, periodic=True) | box("yz", 24)
    velocity = solved(hf.Problem(equations, domain, FLOW))[0]
    assert float(velocity[0].mean()) == pytest.approx(0.035144, rel=0.01)  # by its Fourier series
    assert velocity[1:].abs().max() < 1e-9


def test_a_fluid_at_rest_has_a_hydrostatic_pressure():
    equations = ["u@grad(u) + grad(p) = lap(u) - 9.81*ey", "div(u) = 0", *zeros("xy")]
    problem = hf.Problem(equations, box("xy", 12), FLOW, outputs={"excess": "p + 9.81*(y - 0.5)"})
    assert abs(state := solved(problem)).max() < 1e-12
    assert abs(problem.outputs_at(state, 0.0)["excess"]).max() < 1e-9


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        (["lap(u) = cos(pi*x)", *insulated("x")], "not unique.*ave\\(u\\) = 0"),
        (["lap(u) = t", *zeros("x")], "cannot depend on t"),
        (["lap(u) = 1", "u(x=0) = t", "u(x=1) = 0"], "cannot depend on t"),
        (["lap(u) = 1", "u(x=0) = 0"], "Too few conditions"),
        (["u = sin(x)"], "nothing to solve"),
    ],
)
def test_what_is_refused(equations, message):
    with pytest.raises(InputError, match=message):
        hf.Problem(equations, box("x", 16), SCALAR)


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        (["lap(u) + 4*exp(u) = 0", *zeros("x")], "No steady solution is found"),
        (["lap(u) = 1", *insulated("x"), "ave(u) = 0"], "do not balance"),
        (["lap(u) = 1", *zeros("x"), "ave(u) = 1"], "already fixes"),
        (["div(grad(u) + u*ex) = 0", *ROBIN], "no solution or many"),
    ],
)
def test_a_failure_gives_nan_and_its_cause(equations, message):
    problem = hf.Problem(equations, box("x", 16), SCALAR)
    prior = prior_of(problem)
    assert prior.advance(problem.initial_state(), 0.0, 1.0).isnan().all()
    assert message in prior.failure
    with pytest.raises(InstabilityError, match=message):
        prior.step(problem.initial_state(), 1.0)


def test_a_model_is_saved_and_has_gradients(tmp_path):
    equations = ["lap(u) + rate*exp(u) = 0", *zeros("x")]
    problem = hf.Problem(equations, box("x", 16), SCALAR, {"rate": 2.0}, outputs={"mean": "ave(u)"})
    model = hf.Hybrid(prior_of(problem), 1.0)
    rate = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    model.simulate(1, parameters={"rate": rate})["mean"][-1].sum().backward()
    low, high = (solved(problem.with_parameters({"rate": 2 + x})).mean() for x in (-1e-5, 1e-5))
    assert float(rate.grad) == pytest.approx(float(high - low) / 2e-5, rel=1e-6)
    model.save(tmp_path / "steady.safetensors")
    loaded = hf.Hybrid.load(tmp_path / "steady.safetensors")
    assert loaded.problem.is_steady and loaded.problem.describe() == problem.describe()
    assert loaded.rollout(1)["u"][-1] == pytest.approx(solved(problem)[0, 0].numpy())
