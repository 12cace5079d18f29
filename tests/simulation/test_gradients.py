"""Gradients against finite differences of the same runs, and against exact sensitivities."""

import functools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import hybridflow as hf
from helpers import TWO_PI, line
from hybridflow.accuracy.climb import BlowUp
from hybridflow.backends import DedalusPrior, FiniteDifferencePrior, SpectralPrior
from hybridflow.simulation import checkpoints

RAMP = hf.Table([[0, 0.2], [0.07, 1.0], [0.13, 0.4], [1, 0.6]])
CURVE = hf.Table([[-3, 0.05], [0.4, 0.1], [3, 0.2]])
ROBIN = ["u(x=0) = b*w(t)", "(k*dx(u) + h*(u - 0.3))(x=1) = 0"]
GAUGES = {"mid": "u(x=0.4)", "total": "integ(a*u^2)"}


def bump(x, *_):
    return 1 + 0.3 * np.cos(2 * np.pi * x)


def rod(equation, spacing="uniform", walls=ROBIN, **more):
    return hf.Problem(
        [equation, *walls],
        {"x": hf.Axis((0, 1), 16, False, spacing)},
        more.pop("fields", {"u": "scalar"}),
        {"a": 0.7, "b": 0.5, "h": 1.5, "k": 0.1, "c": bump, "w": RAMP, "K": CURVE},
        {"u": "0.1 + a*x^2*(1 - x)^2"},
        outputs=more.pop("outputs", GAUGES),
        **more,
    )


def ring(equations, **more):
    parameters = {"a": 0.7, "b": 0.05, "k": "1/Re", "Re": 10.0, "c": lambda x: bump(x / TWO_PI)}
    initial = more.pop("initial", {"u": "a*sin(x) + 0.2*cos(2*x + 1)"})
    outputs = more.pop("outputs", GAUGES | {"most": "max(u)"})
    parameters |= {"w": RAMP, "K": CURVE}
    return line(equations, initial, 16, parameters=parameters, outputs=outputs, **more)


def plane():
    return hf.Problem(
        ["dt(u) + grad(p) - k*lap(u) + f*skew(u) = -u@grad(u) + c*ex", "div(u) = 0"],
        dict.fromkeys("xy", hf.Axis((0, TWO_PI), 8)),
        {"u": "vector", "p": "scalar"},
        {"k": 0.1, "f": 0.5, "c": lambda x, y: np.sin(y + x)},
        {"u": "curl(sin(x)*sin(y) + f*cos(2*y))"},
        outputs={"pressure": "p"},
    )


def beach():
    return hf.Problem(
        [
            "dt(h) + dx(q) = 0",
            "dt(q) + dx(q^2/h) + g*h*dx(h + c + s*x) = -n*q*abs(q)/h^(7/3)",
            "(h + c)(x=0) = 1 + 0.1*w(t)",
            "q(x=1) = 0",
        ],
        {"x": hf.Axis((0, 1), 20, False)},
        dict.fromkeys("hq", "scalar"),
        {"g": 2.0, "n": 0.3, "s": 0.1, "w": RAMP, "c": lambda x: 0.3 * x**2 + 0.02 * np.sin(9 * x)},
        {"h": "1.03 - c - 0.2*x + 0.05*x^3", "q": "0.1*(1 - x)*(1.2 + x)"},
        outputs={"level": "(h + c)(x=0.6)"},
    )


WAVE = "dt(u) + b*dx(dx(dx(u))) - k*lap(u) = -a*u*dx(u) + c*w(t) - K(u)*u"
CONDUCTION = "a*dt(u) = dx(k*c*dx(u)) - b*dx(u) + K(u)"
STIFF = "(1 + a*u)*dt(u) = dx(c*K(u)*dx(u)) - b*u^2"
RADIATING = ["u(x=0) = b*w(t)", "(k*dx(u) + h*u^4)(x=1) = 0"]
POTENTIAL = ["dt(u) = k*lap(u) + a*dx(u*dx(v))", "lap(v) - b*v = c*u"]
TWO = dict.fromkeys("uv", "scalar")
GROUNDED = [*ROBIN, POTENTIAL[1], "v(x=0) = a", "v(x=1) = 0"]
# A problem, its prior, and the parameters in it.
CASES = {
    "series": (lambda: ring([WAVE]), SpectralPrior, "a b Re c w K"),
    "coarse stencils": (
        lambda: ring([WAVE]),
        lambda p: FiniteDifferencePrior(p, 8),
        "a b Re c w K",
    ),
    "peaks": (lambda: ring(["dt(u) = b*dx(u)"], outputs={"top": "peak(u)"}), SpectralPrior, "b"),
    "potential": (lambda: ring(POTENTIAL, fields=TWO), SpectralPrior, "a b Re c"),
    "complex": (
        lambda: ring(
            ["dt(u) = (k + 1j*b)*lap(u) + a*u - c*abs(u)^2*u"],
            fields={"u": "complex"},
            initial={"u": "a*exp(1j*x)"},
            outputs={"mid": "u(x=1)"},
        ),
        SpectralPrior,
        "a b Re c",
    ),
    "flow": (plane, SpectralPrior, "k f c"),
    "mirrors": (
        lambda: rod("dt(u) = k*lap(u) - a*u", walls=["u(x=0) = b", "dx(u)(x=1) = 0"]),
        FiniteDifferencePrior,
        "a b k",
    ),
    "lines": (lambda: rod(CONDUCTION), FiniteDifferencePrior, "a b h k c w K"),
    "capacity": (lambda: rod("c*dt(u) = k*lap(u) - b*dx(u)"), FiniteDifferencePrior, "b h k c w"),
    "lines with a potential": (
        lambda: rod(POTENTIAL[0], walls=GROUNDED, fields=TWO, outputs={"V": "v(x=0.5)"}),
        FiniteDifferencePrior,
        "a b k c",
    ),
    "polynomials": (lambda: rod(CONDUCTION, "chebyshev"), SpectralPrior, "a b h c w K"),
    "godunov": (
        lambda: ring(["dt(u) + dx(a*u^2/2) = c*w(t) - b*u"], discretisation="flux"),
        FiniteDifferencePrior,
        "a b c w",
    ),
    "water": (beach, FiniteDifferencePrior, "g n s c w"),
    "implicit": (lambda: rod(STIFF, walls=RADIATING), FiniteDifferencePrior, "a b h k c w K"),
    "implicit potential": (
        lambda: rod(
            "c*dt(u) = k*lap(u) + a*v",
            walls=GROUNDED,
            fields=TWO,
            outputs={"V": "v(x=0.5)"},
            scheme="implicit",
        ),
        FiniteDifferencePrior,
        "a b h k c w",
    ),
}


@functools.cache
def model_of(name):
    problem, prior, _ = CASES[name]
    return hf.Hybrid(prior(problem()), 0.05)


def own_value(problem, name):
    value = problem.all_parameters[name]
    return torch.tensor(value.rows[:, 1] if name in problem.tables else value, dtype=torch.float64)


def smooth_like(value, random):
    """A perturbation that keeps a field as smooth as it is."""
    phases = sum(np.indices(value.shape)[k] / n for k, n in enumerate(value.shape))
    return torch.tensor(random.uniform(0.5, 1) + np.cos(TWO_PI * (phases + random.uniform())) / 3)


def channels(field, problem):
    parts = torch.stack([field.real, field.imag], 1) if field.is_complex() else field
    return parts.reshape(1, -1, *problem.points)


def check_gradients(model, names, seed, steps=3, with_state=True, step=1e-6):
    """Each of the parameters and the initial state, along a random direction."""
    random, problem = np.random.default_rng(seed), model.problem
    values = {name: own_value(problem, name) * random.uniform(0.98, 1.02) for name in names}
    # It is added to the problem's own, which follows the parameters.
    values |= {"state": 1e-3 * problem.initial_state()} if with_state else {}

    def loss(given):
        given = dict(given)
        initial = given.pop("state", None)
        if initial is not None:
            first = model.simulate(0, parameters=given)
            initial = initial + torch.cat(
                [channels(first[name], problem) for name in problem.state_fields], 1
            )
        run = model.simulate(steps, initial=initial, parameters=given)
        weights = np.random.default_rng(seed)
        parts = (torch.where(x.isnan(), 0, x) * smooth_like(x, weights) for x in run.values())
        return sum(((1 + 0.3j) * part).real.mean() for part in parts)

    leaves = {name: value.clone().requires_grad_() for name, value in values.items()}
    gradients = torch.autograd.grad(loss(leaves), list(leaves.values()))
    for (name, value), gradient in zip(values.items(), gradients):
        move = smooth_like(value, random) * value.abs().mean() * (1e3 if name == "state" else 1)
        ahead, behind = (loss(values | {name: value + s * step * move}) for s in (1, -1))
        expected = float(ahead - behind) / (2 * step)
        assert abs(expected) > 1e-6, name
        assert float((gradient * move).sum()) == pytest.approx(expected, rel=1e-5, abs=2e-9), name


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The initial")
@pytest.mark.parametrize("name", CASES)
@settings(max_examples=1)
@given(seed=st.integers(0, 1000))
def test_gradients_agree_with_finite_differences(name, seed):
    check_gradients(model_of(name), CASES[name][2].split(), seed)


def diffusing(prior=SpectralPrior):
    problem = line(["dt(u) = k*lap(u)"], {"u": "sin(2*x)"}, 16, parameters={"k": 0.1})
    return hf.Hybrid(prior(problem), 0.05)


def slope_in_k(model, steps):
    k = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    run = model.simulate(steps, parameters={"k": k})
    return float(torch.autograd.grad(run["u"][-1].square().mean(), k)[0])


@pytest.mark.parametrize("most", [checkpoints.MOST_BYTES, 1])
def test_the_gradient_is_the_exact_sensitivity_with_and_without_checkpoints(most, monkeypatch):
    monkeypatch.setattr(checkpoints, "MOST_BYTES", most)
    assert slope_in_k(diffusing(), 40) == pytest.approx(-8 * np.exp(-1.6), rel=1e-9)


def test_the_equations_of_many_set_ups_do_not_collide_in_caches():
    given = {"k": 0.1, "w": np.ones(16), "f": hf.Table([[0, 0], [9, 1]])}
    problem = line(["dt(u) = k*lap(u) + w*f(t)"], {"u": "sin(x)"}, 16, parameters=given)
    for symbolic in ((), ["k"]):
        others = [problem.with_parameters({}, symbolic) for _ in range(3)]
        assert len({hash(other.pde.nested[0]) for other in others}) == 3


def test_checkpoints_hold_few_steps_in_a_graph():
    longest = []

    def march(steps, carried, given):
        longest.append(len(steps) * torch.is_grad_enabled())
        return [carried[0] * given[0] ** len(steps)]

    factor = torch.tensor(1.001, dtype=torch.float64, requires_grad=True)
    (last,) = checkpoints.checkpointed(march, range(400), [torch.ones(())], [factor], 25)
    assert float(torch.autograd.grad(last, factor)[0]) == pytest.approx(400 * 1.001**399)
    assert max(longest) == 25


def switched(source, start="0.2*cos(x)", **more):
    settings = {"parameters": {"a": 1.0}, "outputs": {"mean": "ave(u)"}} | more
    problem = line([f"dt(u) = 0.1*lap(u) + {source}"], start, 32, **settings)
    return hf.Hybrid(FiniteDifferencePrior(problem), 0.05)


@pytest.mark.parametrize(
    ("source", "start", "slope", "error"),
    [
        ("where(u < 0.5, a, 0.1)", "0.01*cos(x)", 0.05, 0.01),  # The mean ends at 0.6 - 0.05/a.
        ("where((x > a) & (x < 3*a), 1, 0)", "0*x", 1 / np.pi, 0.02),
        ("0", "heaviside(a - abs(x - 3))", 1 / np.pi, 0.02),
        ("where(t < a/3, 1, 0)", "0*x", 1 / 3, 1e-6),
        ("where(u > 1, a*(u - 1), 0)", "2 + 0*x", np.e, 1e-6),
    ],
)
def test_the_gradient_includes_the_move_of_a_switch(source, start, slope, error):
    a = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    switched(source, start).simulate(20, parameters={"a": a})["mean"][-1].backward()
    assert float(a.grad) == pytest.approx(slope, error)


def test_a_gradient_across_the_jump_of_a_repeating_table_is_refused():
    model = switched("w(u)", parameters={"w": hf.Table([[-1, 1], [1, 0]], "repeat")})
    with pytest.raises(hf.UnsupportedError, match="jump of the table w"):
        model.simulate(1, initial={"u": torch.zeros(32, requires_grad=True)})


def test_a_gradient_through_dedalus_is_an_error():
    with pytest.raises(hf.UnsupportedError, match="Dedalus"):
        slope_in_k(diffusing(DedalusPrior), 2)


@pytest.mark.parametrize("backend", [SpectralPrior, FiniteDifferencePrior])
def test_a_branch_that_is_not_taken_may_be_nan(backend):
    root = "where(u > 0, sqrt(a*u), 0)"
    outputs = {"m": f"ave({root} + where(u > 0, u*sqrt(a*u), 0))"}
    equations = [f"dt(u) = 0.1*lap(u) + u*{root} + where(u > 0, u^2*sqrt(a*u), 0)"]
    problem = line(equations, "0.1 + sin(x)", 16, parameters={"a": 1.0}, outputs=outputs)
    model = hf.Hybrid(backend(problem), 0.02)

    def result(a):
        return model.simulate(3, parameters={"a": a})["m"][-1]

    a = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    slope = (result(1 + 1e-6) - result(1 - 1e-6)) / 2e-6
    assert float(torch.autograd.grad(result(a), a)[0]) == pytest.approx(float(slope), 1e-5)


def test_friction_brings_a_state_to_rest_with_few_substeps():
    problem = line(["dt(u) = -sign(u)"], "0.5 + 0.2*sin(x)", 16)
    model, substeps = hf.Hybrid(SpectralPrior(problem), 0.1), []

    class Counter(hf.Callback):
        def handle(self, frame, previous):
            assert frame.substeps <= 64
            substeps.append(frame.substeps)

    model.rollout(20, callbacks=[Counter()], progress=False)
    assert any(substeps) and model.simulate(20)["u"][-1].abs().max() < 0.01


def test_a_state_that_friction_has_stopped_does_not_depend_on_it():
    problem = line(["dt(u) = -a*sign(u)"], 0.537, 4, parameters={"a": 1.0})
    a = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    u = hf.Hybrid(SpectralPrior(problem), 0.05).simulate(20, parameters={"a": a})["u"]
    assert abs(torch.autograd.grad(u[-1].mean(), a)[0]) < 1e-6


def test_a_run_that_is_too_coarse_to_blow_up_is_refused(monkeypatch):
    def blows_up(*_):
        raise BlowUp("It does so at t = 0.5.")

    model = hf.plan(
        line(["dt(u) = -a*u"], points=8, parameters={"a": 1.0}), 1, 0.01, progress=False
    )
    monkeypatch.setattr("hybridflow.accuracy.runs.recheck", blows_up)
    with pytest.raises(hf.InstabilityError, match="Finer runs blow up"):
        model.simulate(until=1, parameters={"a": 2.0})
