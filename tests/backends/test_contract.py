"""One contract for every backend."""

import functools

import numpy as np
import pytest
import torch

import hybridflow as hf
from helpers import TWO_PI, line, orders, size
from hybridflow.backends import DedalusPrior, FiniteDifferencePrior, SpectralPrior

FOURTH = functools.partial(FiniteDifferencePrior, order=4)
BACKENDS = {
    "spectral": SpectralPrior,
    "dedalus": DedalusPrior,
    "fd2": FiniteDifferencePrior,
    "fd4": FOURTH,
}
TIME_ORDER = {"spectral": 4, "dedalus": 3, "fd2": 4, "fd4": 4}
every_backend = pytest.mark.parametrize("backend", BACKENDS)
WALLS = ["u(x=0) = 0", "u(x=1) = 0"]


def burgers(n):
    exact = "exp(-0.5*t)*sin(x)/(1.8 + exp(-0.5*t)*cos(x))"
    initial = "sin(x)/(1.8 + cos(x))"
    return line(["dt(u) - 0.5*lap(u) = -u*dx(u)"], initial, n, exact={"u": exact})


def solved(equations, domain, fields, exact, **more):
    """A problem that starts from its exact solution, which is written with T for the time."""

    def at(time):
        return {
            name: [v.replace("T", time) for v in value]
            if isinstance(value, list)
            else value.replace("T", time)
            for name, value in exact.items()
        }

    return hf.Problem(equations, domain, fields, initial=at("0"), exact=at("t"), **more)


def moving_vortex(n):
    return solved(
        ["dt(u) + grad(p) - 0.1*lap(u) = -u@grad(u)", "div(u) = 0"],
        {"x": hf.Axis((0, TWO_PI), n + 1), "y": hf.Axis((0, 2 * TWO_PI), 2 * n)},
        {"p": "scalar", "u": "vector"},
        {"u": ["1 + sin(x - T)*cos(y)*exp(-0.2*T)", "-cos(x - T)*sin(y)*exp(-0.2*T)"]},
    )


def free_slip_vortex(n):
    walls = [f"{c}(y={w}) = 0" for c in ("(ey@u)", "dy(ex@u)") for w in ("0", "pi")]
    return solved(
        ["dt(u) + grad(p) - 0.1*lap(u) = -u@grad(u)", "div(u) = 0", *walls],
        {"x": hf.Axis((0, TWO_PI), n), "y": hf.Axis((0, "pi"), n, False)},
        {"u": "vector", "p": "scalar"},
        {"u": ["1 + sin(x - T)*cos(y)*exp(-0.2*T)", "-cos(x - T)*sin(y)*exp(-0.2*T)"]},
    )


def mixed_walls(n):
    walls = ["c(x=0) = 1", "c(x=1) = 3", "dy(c)(y=0) = 0", "dy(c)(y=2) = 0"]
    return solved(
        ["dt(c) = 0.1*lap(c)", *walls],
        {"x": hf.Axis((0, 1), n + 1, False), "y": hf.Axis((0, 2), n, False)},
        {"c": "scalar"},
        {"c": "1 + 2*x + sin(pi*x)*cos(pi*y/2)*exp(-0.125*pi^2*T)"},
    )


def unlike_walls(n):
    return solved(
        ["dt(u) - 0.1*lap(u) = sin(1.5*pi*x)", "u(x=0) = 2", "dx(u)(x=1) = 0"],
        {"x": hf.Axis((0, 1), n, False)},
        {"u": "scalar"},
        {"u": "2 + sin(1.5*pi*x)*(1 - exp(-0.225*pi^2*T))/(0.225*pi^2)"},
    )


def sound_in_3d(n):
    wave = "cos(x + y + z - sqrt(3)*T)"
    return solved(
        ["dt(h) + div(u) = 0", "dt(u) = -grad(h)"],
        {name: hf.Axis((0, TWO_PI), n // 2) for name in "xyz"},
        {"h": "scalar", "u": "vector"},
        {"h": wave, "u": [f"{wave}/sqrt(3)"] * 3},
    )


def mixed_derivative(n):
    return solved(
        ["dt(u) - dt(lap(u)) + dx(u) = 0"],
        {"x": hf.Axis((0, TWO_PI), n)},
        {"u": "scalar"},
        {"u": "sin(x - T/2)"},
    )


PROBLEMS = [
    burgers,
    moving_vortex,
    free_slip_vortex,
    mixed_walls,
    unlike_walls,
    sound_in_3d,
    mixed_derivative,
]


def error(prior, tau):
    return size(prior.step(prior.problem.initial_state(), tau) - prior.problem.exact_state(tau))


@every_backend
@pytest.mark.parametrize("make", PROBLEMS)
def test_converges_in_space_to_the_exact_solution(backend, make):
    if backend in ("spectral", "dedalus"):
        assert (
            error(BACKENDS[backend](make(32 if make is burgers else 12), substeps=16), 0.05) < 1e-8
        )
    else:
        errors = [error(BACKENDS[backend](make(n), substeps=24), 0.05) for n in (20, 40)]
        assert orders(errors)[0] == pytest.approx(int(backend[2]), abs=0.35)


@every_backend
def test_order_in_time(backend):
    problem = line(["dt(u) = u*(1 - u)"], "0.2", 4, exact={"u": "1/(1 + 4*exp(-t))"})
    errors = [error(BACKENDS[backend](problem, substeps=n), 1.0) for n in (8, 16, 32)]
    assert orders(errors) == pytest.approx(TIME_ORDER[backend], abs=0.25)


@every_backend
@pytest.mark.parametrize("make", [moving_vortex, mixed_walls])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_step_is_pure_and_batched(backend, make, dtype):
    prior = BACKENDS[backend](make(8), substeps=2)
    a = prior.problem.initial_state().to(dtype)
    b, kept = prior.problem.exact_state(0.7).to(dtype), a.clone()
    first, other = prior.step(a, 0.01), prior.step(b, 0.01)
    prior.step(a * torch.nan, 0.02)
    assert torch.equal(prior.step(a, 0.01), first)
    assert torch.equal(a, kept) and first.dtype == dtype
    torch.testing.assert_close(prior.step(torch.cat([a, b]), 0.01), torch.cat([first, other]))


@every_backend
def test_backends_agree_on_a_nonlinear_forced_system(backend):
    problem = hf.Problem(
        [
            "dt(h) + div((1 + h)*u) = 0.1*cos(x)*exp(-h)",
            "dt(u) + grad(h) + skew(u) = -u@grad(u) + drag",
        ],
        {"x": hf.Axis((0, TWO_PI), 47), "y": hf.Axis((0, 3), 32)},
        {"h": "scalar", "u": "vector"},
        substitutions={"drag": "-0.1*sqrt(1 + u@u)*u"},
        initial={"h": "0.2*sin(x)*cos(2*pi*y/3)", "u": ["0.1*cos(x)", 0]},
    )
    start = problem.initial_state()
    truth = SpectralPrior(problem, substeps=16).step(start, 0.2)
    tolerance = {"spectral": 1e-6, "dedalus": 1e-5, "fd2": 1e-2, "fd4": 2e-4}[backend]
    stepped = BACKENDS[backend](problem, substeps=8).step(start, 0.2)
    assert size(stepped - truth) < tolerance * size(truth - start)


@every_backend
@pytest.mark.parametrize(
    "moved",
    [
        "dt(u) = 0.5*lap(u) - u*dx(u)",
        "dt(u) + u*dx(u) - 0.5*lap(u) = 0",
        "0.5*lap(u) = dt(u) + u*dx(u)",
        "2*dt(u) - 0.25*lap(u) + u*dx(u) = 0.75*lap(u) - u*dx(u)",
    ],
)
def test_moving_a_term_changes_nothing(backend, moved):
    usual = burgers(16)
    other = line([moved], usual.initial_state()[0, 0], 16)
    first, second = (
        BACKENDS[backend](p, substeps=4).step(p.initial_state(), 0.1) for p in (usual, other)
    )
    assert size(first - second) < 1e-13


@every_backend
def test_a_deliberate_split_gives_the_same_solution(backend):
    forms = [
        "dt(u) + 0.1*lap(lap(u)) - 2*lap(u) = lap(u^3 - 3*u)",
        "dt(u) = lap(u^3 - u - 0.1*lap(u))",
    ]
    split, plain = (line([form], "0.5*sin(x)", 16) for form in forms)
    assert len(split.pde.linear) == 2 and split.pde.linear != plain.pde.linear
    first, second = (
        BACKENDS[backend](p, substeps=64).step(p.initial_state(), 0.05) for p in (split, plain)
    )
    assert size(first - second) < 1e-7


@pytest.mark.parametrize("backend", ["spectral", "fd2", "fd4"])
def test_torch_priors_are_differentiable(backend):
    prior = BACKENDS[backend](
        line(["dt(u) - 0.1*lap(u) = -u*dx(u)", *WALLS], "sin(pi*x)", 8, True), substeps=1
    )
    state = prior.problem.initial_state().requires_grad_()
    assert torch.autograd.gradcheck(lambda u: prior.step(u, 0.01), state)


def test_products_are_dealiased():
    problem = line(["dt(u) = u^3"], "cos(7*x)", 16)
    x = problem.coordinates()["x"]
    assert np.allclose(problem.space.tendency(problem.initial_state())[0, 0], 0.75 * np.cos(7 * x))


@pytest.mark.parametrize(("wave", "aliased"), [(8, 0), (15, 0.5)])
def test_part_of_the_padding_aliases_only_the_shortest_waves(wave, aliased):
    """On 40 points the square of the wave 15 is taken for the wave 10, and that of 8 is dropped."""
    problem, tau = line(["dt(u) = u^2"], f"cos({wave}*x)", 32), 1e-7
    state, x = problem.initial_state(), problem.coordinates()["x"]
    rate = (SpectralPrior(problem, substeps=1, dealias=0.5).step(state, tau) - state) / tau
    assert np.allclose(rate[0, 0], 0.5 + aliased * np.cos(10 * x), atol=1e-5)
    with pytest.raises(hf.InputError, match="share"):
        SpectralPrior(problem, dealias=1.5)


def test_default_substeps_are_the_fewest_stable():
    problem = line(["dt(u) = lap(u)"], points=64)
    limit = 2.785 * (TWO_PI / 64) ** 2 / 4  # of the classical Runge-Kutta scheme
    assert FiniteDifferencePrior(problem).substeps(6.5 * limit) == 7
    assert SpectralPrior(problem).substeps(6.5 * limit) == 1


@pytest.mark.parametrize("backend", ["spectral", "dedalus", "fd4"])
def test_terms_that_break_the_wall_symmetry_are_refused_by_name(backend):
    problem = line(["dt(u) + dx(u) = 0.1*lap(u)", *WALLS], "sin(pi*x)", walls=True)
    with pytest.raises(hf.UnsupportedError, match=r"dt\(u\).*x walls.*finite-difference"):
        BACKENDS[backend](problem)


def test_finite_differences_solve_what_the_others_refuse():
    def make(n):
        return solved(
            ["dt(u) + dx(u) = 0.5*lap(u)", *WALLS],
            {"x": hf.Axis((0, 1), n, False)},
            {"u": "scalar"},
            {"u": "exp(x - (0.5 + 0.5*pi^2)*T)*sin(pi*x)"},
        )

    errors = [error(FiniteDifferencePrior(make(n)), 0.05) for n in (16, 32)]
    assert orders(errors)[0] == pytest.approx(2, abs=0.2)


def test_a_plate_with_one_hot_wall_settles_at_a_quarter():
    axis = hf.Axis((0, 1), 9, False)
    walls = ["T(x=0) = 1", "T(x=1) = 0", "T(y=0) = 0", "T(y=1) = 0"]
    problem = hf.Problem(
        ["dt(T) = lap(T)", *walls], {"x": axis, "y": axis}, {"T": "scalar"}, initial={"T": 0}
    )
    settled = FiniteDifferencePrior(problem).step(problem.initial_state(), 1.0)
    assert float(settled[0, 0, 4, 4]) == pytest.approx(0.25, abs=1e-6)
    assert size(problem.space.residual(0.01)(settled, settled)) < 1e-6
