"""The implicit scheme's compiled products, linear solves and exponential steps."""

import numpy as np
import pytest
import torch
from scipy import fft, sparse

import hybridflow as hf
from backends.finite_volume.implicit.common import centres, solved
from helpers import line, size
from hybridflow.backends import FiniteDifferencePrior
from hybridflow.backends.finite_volume.kernels.products import Calls, product, vector
from hybridflow.timestepping import factorisations
from hybridflow.timestepping.factorisations import Pattern, SerialPattern


def box(equation, points, initial, lengths=(1, 1, 1), **more):
    """A problem for u, which is 0 on the walls across x and insulated on the others."""
    axes = {a: hf.Axis((0, end), n, False) for a, n, end in zip("xyz", points, lengths)}
    ends = [(a, x) for a, end in zip(axes, lengths) for x in (0, end)]
    walls = [f"{'u' if a == 'x' else f'd{a}(u)'}({a}={x}) = 0" for a, x in ends]
    fields, start = {"u": "scalar"}, {"u": initial}
    return hf.Problem([equation, *walls], axes, fields, initial=start, scheme="implicit", **more)


def newtons_matrix(problem, weight):
    dae = problem.space.system(problem.points, []).dae
    y = dae.completed(dae.gathered(problem.initial_state())[0], 0.0)
    mass, forcing = dae.jacobians(0.0, y)
    return dae.pattern, mass - weight * forcing, dae.forcing(0.0, y)


def counted(monkeypatch, owner, name):
    calls, method = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(given) or method(*given))
    return calls


@pytest.mark.parametrize("shape", [(1, 1), (7, 30), (33, 5), (64, 64)])
def test_a_compiled_product_is_scipys_and_ignores_what_it_does_not_use(shape):
    random = np.random.default_rng(0)
    matrix = sparse.csr_matrix(random.normal(size=shape) * (random.uniform(size=shape) < 0.2))
    x, result = vector(shape[1]), vector(shape[0])
    x[:] = np.where(matrix.getnnz(0), random.normal(size=shape[1]), np.inf)
    Calls([product(matrix, x, result)]).run()
    assert result == pytest.approx(matrix @ x, abs=1e-14)


@pytest.mark.parametrize(
    ("equation", "points", "lengths"),
    [
        ("dt(u) = div((0.1 + u^2)*grad(u))", (67, 50), (1, 1)),
        ("dt(u) + 10*dy(u) = div(exp(sin(20*x)*cos(15*y))*grad(u))", (64, 64), (8, 1)),
        ("dt(u) = lap(u)", (16, 15, 14), (1, 1, 1)),
    ],
)
def test_multigrid_solves_diffusion_with_no_factorisation(equation, points, lengths, monkeypatch):
    pattern, values, right = newtons_matrix(box(equation, points, "sin(9*x*y)", lengths), 0.01)
    exact, factorised = pattern.solver(values)(right), counted(monkeypatch, Pattern, "solver")
    assert size(pattern.solver(values, 1e-3)(right) - exact) < 5e-3 * size(exact)
    assert not factorised


def test_multigrid_solves_a_small_field_beside_a_large_one():
    axes, fields = dict.fromkeys("xy", hf.Axis((0, 1), 48)), dict.fromkeys("uv", "scalar")
    start = {"u": "where(x < 0.5, 1e9, 0)", "v": "sin(2*pi*x)*cos(2*pi*y)"}
    problem = hf.Problem(
        ["dt(u) = -u", "dt(v) = lap(v)"], axes, fields, None, start, scheme="implicit"
    )
    pattern, values, right = newtons_matrix(problem, 0.1)
    found, exact = (pattern.solver(values, x)(right)[48**2 :] for x in (1e-4, 1e-9))
    assert 0 < size(found - exact) < 5e-4 * size(exact)


def test_a_matrix_that_multigrid_does_not_suit_is_factorised():
    problem = box("dt(u) = 1e-4*dx(dx(u)) + dy(dy(u))", (64, 64), "sin(9*x*y)")
    pattern, values, right = newtons_matrix(problem, 10.0)
    assert pattern.solver(values, 1e-3)(right) == pytest.approx(pattern.solver(values)(right))


def test_a_breakdown_of_bicgstab_is_no_solution(monkeypatch):
    monkeypatch.setitem(factorisations.MOST_DIRECT, 3, 0)
    monkeypatch.setattr(factorisations, "bicgstab", lambda _, right, *a, **k: (0 * right, -10))
    pattern, values, right = newtons_matrix(box("dt(u) = lap(u)", (9, 9, 9), "x"), 0.01)
    assert np.isnan(pattern.solver(values)(right)).all()


def test_a_linear_problem_factorises_once_for_each_step_size(monkeypatch):
    equations = ["dt(u) = lap(u)", "u(x=0) = sin(40*t)", "u(x=1) = 0"]
    problem = line(equations, 0, 32, True, scheme="implicit")
    prior, state = FiniteDifferencePrior(problem, tolerance=1e-6), problem.initial_state().double()
    matrices = counted(monkeypatch, SerialPattern, "_banded")
    times, steps = np.linspace(0, 1, 11), []
    for start, end in zip(times, times[1:]):
        state = prior.observed(steps.append).advance(state, start, end - start)
    whole = [values for pattern, values in matrices if pattern.size > 32]
    assert len(whole) == len({x.round(9).tobytes() for x in whole}) < 12 < len(steps)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-9])
def test_exponential_steps_pass_a_transient_with_one_factorisation(tolerance, monkeypatch):
    problem, steps = box("dt(u) = lap(u)", (64, 48), "where(x + y < 1, 1, 0)"), []
    prior = FiniteDifferencePrior(problem, tolerance=tolerance).observed(steps.append)
    states, factorised = (
        [problem.initial_state().double()],
        counted(monkeypatch, SerialPattern, "_direct"),
    )
    for write in range(3):
        states.append(prior.advance(states[-1], 0.02 * write, 0.02))
    along_x = 2 * 64 * np.sin(np.pi * np.arange(1, 65) / 128)
    along_y = 2 * 48 * np.sin(np.pi * np.arange(48) / 96)
    modes = fft.dct(fft.dst(states[0][0, 0].numpy(), axis=0), axis=1)
    for write, state in enumerate(states):
        decayed = modes * np.exp(-0.02 * write * (along_x[:, None] ** 2 + along_y**2))
        assert size(state.numpy() - fft.idst(fft.idct(decayed, axis=1), axis=0)) < tolerance
    assert len(steps) == 3 and len(factorised) == 1
    assert torch.equal(prior.advance(states[0], 0, 0.02), states[1])


def test_exponential_steps_carry_a_front_as_runge_kutta_steps_do():
    problem = box("dt(u) + dx(u) = 0.02*lap(u) + sin(4*y)", (64, 48), "exp(-80*(x - 0.3)^2)")
    prior, state = FiniteDifferencePrior(problem, tolerance=1e-5), problem.initial_state().double()
    exact = (
        FiniteDifferencePrior(problem, tolerance=3e-7).with_exact_solves().advance(state, 0, 0.4)
    )
    assert size(prior.advance(state, 0, 0.4) - exact) < 1e-5


def test_no_step_jumps_over_a_pole():
    """Monod's uptake, whose steady state is a parabola that touches 0."""
    equations = ["dt(u) = lap(u)/90 - 0.1*u/(0.001 + u)", "dx(u)(x=0) = 0", "u(x=1) = 1"]
    end = solved(line(equations, 1, 50, True, scheme="implicit"), 600, 10, 1e-3)["u"][-1]
    assert end == pytest.approx(np.maximum(0, 1 - (1 - centres(50)) / 0.4714) ** 2, abs=6e-3)


def test_steps_pass_a_removable_singularity():
    problem = line(["dt(u) = u/(1 - exp(-u))"], -1, 8, scheme="implicit")
    steps = []
    prior = FiniteDifferencePrior(problem, tolerance=1e-5).observed(steps.append)
    # The time is the integral of (1 - exp(-u))/u from -1 to 1, which is twice Shi(1).
    end = prior.advance(problem.initial_state().double(), 0, 2.1145018)
    assert end.numpy() == pytest.approx(1, abs=1e-4) and len(steps) < 20
