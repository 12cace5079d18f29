"""The flux form and the polynomials against manufactured solutions, and what they refuse."""

import numpy as np
import pytest
import sympy
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import hybridflow as hf
from helpers import ROOT, line, orders, problem_file, size
from hybridflow import cases
from hybridflow.backends import DedalusPrior, FiniteDifferencePrior, SpectralPrior
from hybridflow.cli import main

pytestmark = pytest.mark.slow
X, Y = sympy.symbols("x y")
QUIET = {"progress": False}
NUMBER = st.integers(1, 9).map(lambda n: sympy.Rational(n, 10))
WALL = st.sampled_from([(1, 0), (0, 1), (1, 1), (3, 1)])  # of the value and of the outward slope


def plain(problem, tau, steps, prior=FiniteDifferencePrior):
    model = hf.Hybrid(prior(problem), tau, dtype=torch.float64)
    return model.rollout(steps, every=steps, **QUIET).state(-1)[0]


def manufactured(points, spacing, numbers, walls):
    """Steady advection, diffusion and reaction in a channel whose wall values vary."""
    a, b, c = numbers
    exact = sympy.exp(a * X) * (2 + sympy.sin(3 * b * X + Y))
    k, speed = 1 + c * sympy.sin(2 * X), b - a * X
    rate = sum((k * exact.diff(z)).diff(z) for z in (X, Y)) - speed * exact.diff(X) - exact**2
    equations = [f"dt(u) = div(({k})*grad(u)) - ({speed})*dx(u) - u^2 - ({rate})"]
    for end, (value, slope) in enumerate(walls):
        slope *= 2 * end - 1
        given = (value * exact + slope * exact.diff(X)).subs(X, end)
        equations.append(f"({value}*u + ({slope})*dx(u))(x={end}) = {given}")
    domain = {"x": hf.Axis((0, 1), points, False, spacing), "y": hf.Axis((0, "2*pi"), points)}
    return hf.Problem(equations, domain, {"u": "scalar"}, initial={"u": str(exact)})


@settings(max_examples=4)
@given(st.tuples(NUMBER, NUMBER, NUMBER), st.tuples(WALL, WALL))
def test_flux_form_is_of_second_order_for_random_walls_and_coefficients(numbers, walls):
    problems = [manufactured(n, "uniform", numbers, walls) for n in (8, 16)]
    errors = [size(plain(p, 0.02, 10) - p.initial_state()[0].numpy()) for p in problems]
    assert errors[1] < 0.01 and orders(errors)[0] > 1.8


@pytest.mark.parametrize("prior", [SpectralPrior, DedalusPrior])
@settings(max_examples=3)
@given(st.tuples(NUMBER, NUMBER, NUMBER), st.tuples(WALL, WALL))
def test_polynomials_are_spectral_for_random_walls_and_coefficients(prior, numbers, walls):
    problem = manufactured(16, "chebyshev", numbers, walls)
    start = problem.initial_state()
    assert size(prior(problem, substeps=4).step(start, 0.1) - start) < 1e-6


@pytest.mark.parametrize(
    ("equations", "exact"),
    [
        (["dt(u) = dx(x^2*dx(u))/x^2", "u(x=1) = 0"], "sin(pi*x)/x*exp(-pi^2*T)"),
        (
            [
                "dt(u) = -0.01*lap(lap(u)) + 0.24",
                *(f"{f}(x={x}) = 0" for f in ("u", "dx(u)") for x in "01"),
            ],
            "x^2*(1 - x)^2",
        ),
        (["dt(u) = dx(u*dx(u))", "u(x=0) = 0", "u(x=1) = 1"], "sqrt(x)"),
        (
            ["dt(u) + dx(u) = 0.5*lap(u)", "(u - 0.5*dx(u))(x=0) = 1", "u(x=1) = 1 + exp(2)"],
            "1 + exp(2*x)",
        ),
    ],
    ids=["sphere", "clamped", "drained", "danckwerts"],
)
def test_flux_form_converges(equations, exact):
    errors = []
    for n in (16, 32):
        problem = line(
            equations, exact.replace("T", "0"), n, True, exact={"u": exact.replace("T", "t")}
        )
        errors.append(size(plain(problem, 0.01, 10) - problem.exact_state(0.1)[0].numpy()))
    assert errors[1] < 1e-10 or (errors[1] < 0.01 and orders(errors)[0] > 1.7)


def test_walls_on_all_axes_in_three_dimensions():
    walls = [f"d{a}(u)({a}=0) = 0" for a in "xyz"] + [f"(d{a}(u) + 2*u)({a}=1) = 0" for a in "xyz"]
    domain, m = dict.fromkeys("xyz", hf.Axis((0, 1), 8, False)), 1.0768739863
    initial = {"u": "cos(m*x)*cos(m*y)*cos(m*z)"}
    problem = hf.Problem(["dt(u) = lap(u)", *walls], domain, {"u": "scalar"}, {"m": m}, initial)
    exact = np.exp(-0.3 * m**2) * problem.initial_state()[0].numpy()
    assert size(plain(problem, 0.05, 2) - exact) < 1e-3


def test_a_weighted_integral_survives_a_coarse_prior_and_its_transfers():
    equations = ["dt(u) = dx(x^2*where(x < 0.4, 1, 0.1)*dx(u))/x^2", "dx(u)(x=1) = 0"]
    problem = line(equations, "exp(-9*x^2)", 30, True)
    weight, start = problem.coordinates()["x"] ** 2, problem.initial_state()[0, 0].numpy()
    end = plain(problem, 0.01, 10, lambda p: FiniteDifferencePrior(p, 8))[0]
    assert weight @ end == pytest.approx(weight @ start, rel=1e-13) and size(end - start) > 0.05


WAVES = {"fields": {"h": "scalar", "u": "scalar"}, "initial": {"h": "1 + x^2", "u": 0}}


@pytest.mark.parametrize(
    ("equations", "more", "message"),
    [
        (["dt(u) + dx(u) = 0", "u(x=1) = 0"], {}, r"Too few conditions on u at the wall \(x=0\)"),
        (["dt(u) + dx(u) = 0", "u(x=0) = 0", "dx(u)(x=1) = 1"], {}, r"Too many.*\(x=1\).*take 0"),
        (
            ["dt(u) = -lap(lap(u))", "u(x=0) = 0", "(u + dx(u))(x=1) = 0"],
            {},
            "need 2, and there are 1",
        ),
        (["dt(u) = dx(lap(u))", "u(x=0) = 0", "(u + dx(u))(x=1) = 0"], {}, r"\(x=0\).*need 2"),
        (
            ["dt(h) + dx(u) = 0", "dt(u) + dx(h) = 0", "u(x=0) = 0"],
            WAVES,
            r"on h, u at the wall \(x=1",
        ),
        (["dt(u) = lap(u)", "u(x=0) = u(x=1)"], {}, "periodic"),
        (["dt(u) = lap(u)", "u(x=0) = 0", "(u^2)(x=1) = 1"], {"scheme": "lines"}, "not linear"),
    ],
)
def test_wrong_conditions_are_named(equations, more, message):
    with pytest.raises(hf.InputError, match=message):
        line(equations, walls=True, **more)


def test_only_the_needed_conditions_or_those_of_the_first_release():
    with pytest.warns(hf.HybridflowWarning, match="x=1.*is ignored"):
        line(["dt(u) + dx(u) = 0", "u(x=0) = 0", "u(x=1) = 0"], walls=True)
    sound = ["dt(h) + dx(u) = 0", "dt(u) + dx(h) = 0", "u(x=0) = 0", "u(x=1) = 0"]
    for more in ([], ["dx(h)(x=0) = 0", "dx(h)(x=1) = 0"]):
        problem = line(sound + more, {"h": "cos(pi*x)", "u": 0}, walls=True, fields=WAVES["fields"])
        end = plain(problem, 0.1, 10, SpectralPrior)
        assert size(end + problem.initial_state()[0].numpy()) < 1e-12


def test_a_wave_leaves_through_a_radiation_condition():
    equations = ["dt(h) + dx(u) = 0", "dt(u) + dx(h) = 0", "u(x=0) = 0", "h(x=1) = u(x=1)"]
    problem = line(
        equations, {"h": "exp(-100*(x - 0.5)^2)", "u": 0}, 64, True, fields=WAVES["fields"]
    )
    assert abs(plain(problem, 0.02, 100)).max() < 1e-3


def test_an_unresolved_boundary_layer_does_not_ring():
    problem = line(["dt(u) + dx(u) = 1e-4*lap(u)", "u(x=0) = 1", "u(x=1) = 0"], 0, walls=True)
    assert abs(plain(problem, 0.02, 100) - 1).max() < 0.01


@pytest.mark.parametrize("equation", ["dt(u) + dx(u^2/2) = 0", "dt(u) = -u*dx(u)"])
def test_a_shock_that_forms_is_upwinded_or_told_where_to_go(equation):
    problem = line([equation], "0.5 + sin(x)", 128)
    x, (u,) = problem.coordinates()["x"], plain(problem, 0.02, 100)
    assert x[np.diff(u).argmin()] == pytest.approx(np.pi + 1, abs=0.06)
    assert abs(u - np.roll(u, 1)).sum() < 4 and u.mean() == pytest.approx(0.5, abs=1e-12)
    with pytest.raises(hf.InstabilityError, match=r"shock.*finite-difference"):
        plain(problem, 0.02, 80, SpectralPrior)


def test_a_polynomial_speed_moves_a_shock_as_its_flux_does():
    problem = line(["dt(u) = -3*u^2*dx(u)", "u(x=0) = 1"], "where(x < 0.25, 1, 0)", 64, True)
    assert plain(problem, 0.01, 50).mean() == pytest.approx(0.75, abs=1e-12)


def test_upwinding_can_be_set():
    def variation(upwinding):
        problem = line(["dt(u) + dx(u) = 0"], "where(x < 3, 1, 0)", 64, upwinding=upwinding)
        (u,) = plain(problem, 0.05, 20)
        return abs(u - np.roll(u, 1)).sum()

    assert variation("auto") <= 2 + 1e-12 < 3 < variation("off")


def test_a_density_that_spans_many_decades_divides_as_it_is():
    equations = ["dt(r) = -r", "dt(u) = exp(-12*x - t)/r"]
    fields, initial = {"r": "scalar", "u": "scalar"}, {"r": "exp(-12*x)", "u": 0}
    choices = {"fields": fields, "positive": ["r"], "discretisation": "flux"}
    _, u = plain(line(equations, initial, 128, True, **choices), 0.05, 20)
    assert u == pytest.approx(1, abs=0.01)


def test_a_dam_breaks_onto_a_dry_bed():
    equations = ["dt(h) + dx(q) = 0", "dt(q) + dx(q^2/h + h^2/2) = 0", "q(x=0) = 0", "q(x=1) = 0"]
    fields, initial = {"h": "scalar", "q": "scalar"}, {"h": "where(x < 0.5, 1, 0)", "q": 0}
    problem = line(equations, initial, 128, True, fields=fields, positive=["h"])
    h, _ = plain(problem, 0.002, 100)
    exact = ((2 - (problem.coordinates()["x"] - 0.5) / 0.2).clip(0, 3) / 3) ** 2
    assert h.min() >= 0 and abs(h - exact).mean() < 0.01 and h.mean() == pytest.approx(0.5)


@pytest.mark.parametrize("pressure", ["grad(g*h^2/2) + g*h*grad(b)", "g*h*grad(h + b)"])
def test_a_lake_at_rest_stays_at_rest(pressure):
    walls = [f"(e{a}@q)({a}={end}) = 0" for a in "xy" for end in (0, 1)]
    problem = hf.Problem(
        ["dt(h) + div(q) = 0", f"dt(q) + div(q*q/h) + {pressure} = 0", *walls],
        dict.fromkeys("xy", hf.Axis((0, 1), 16, False)),
        {"h": "scalar", "q": "vector"},
        {"g": 9.81},
        {"h": "1 - b", "q": 0},
        substitutions={"b": "0.3*sin(3*x + y) + where(x > 0.6 & y < 0.5, 0.3, 0)"},
        positive=["h"],
    )
    assert abs(plain(problem, 0.005, 20) - problem.initial_state()[0].numpy()).max() < 1e-13
    coarse = hf.Hybrid(FiniteDifferencePrior(problem, 6), 0.01, dtype=torch.float64)
    assert abs(coarse.step(problem.initial_state()) - problem.initial_state()).max() < 1e-12


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "where(x > 0.2 & x <= 0.5 | x ≥ 0.9, 2, -1)",
            lambda x: np.where((x > 0.2) & (x <= 0.5) | (x >= 0.9), 2, -1),
        ),
        (
            "(0.25 < x < 0.5) + heaviside(x - 0.75)",
            lambda x: ((x > 0.25) & (x < 0.5)) + np.heaviside(x - 0.75, 0.5),
        ),
        ("where(x > 0.5, sqrt(x - 0.5), 0)", lambda x: np.sqrt((x - 0.5).clip(0))),
        ("dx(erf(x))", lambda x: 2 / np.sqrt(np.pi) * np.exp(-(x**2))),
        ("erf(x) + erf(-x) + erf(30)", np.ones_like),
    ],
)
def test_pieces(text, expected):
    problem = hf.Problem(
        ["dt(u) = 0"],
        {"x": hf.Axis((0, 1), 20)},
        {"u": "scalar"},
        None,
        {"u": 0},
        exact={"u": text},
    )
    assert np.allclose(problem.exact_state(0)[0, 0], expected(problem.coordinates()["x"]))


@pytest.mark.parametrize("prior", [SpectralPrior, FiniteDifferencePrior, DedalusPrior])
def test_a_switch_on_the_state_works_on_every_backend(prior):
    problem = line(["dt(u) = where(u > 1, -u, 0) + 0*erf(u)"], "3", 4)
    assert plain(problem, 0.05, 10, prior) == pytest.approx(3 * np.exp(-0.5), rel=1e-4)


def test_the_names_of_new_functions_are_still_free():
    assert (
        line(["dt(u) = erf*where*lap(u)"], parameters={"erf": 2, "where": 3})
        .pde.linear[0]
        .coefficient
        == -6
    )


def test_coefficients_from_arrays_functions_and_files_are_stored_with_the_model(tmp_path):
    case = cases.load(problem_file("layers_insulated"))
    expected, k = plain(case.problem, 0.02, 5), np.repeat([1.14, 0.01], 16)
    np.save(tmp_path / "k.npy", k)
    text = problem_file("layers_insulated").read_text()
    text = text.replace(
        'substitutions.k = "0.575 - 0.565*sign(x - 0.5)"', 'parameters.k = { file = "k.npy" }'
    )
    (tmp_path / "case.toml").write_text(text)
    arguments = case.problem.equations, case.problem.domain, {"T": "scalar"}
    problems = [
        hf.Problem(*arguments, {"k": given}, {"T": "1 + cos(pi*x)"})
        for given in (k, lambda x: np.where(x < 0.5, 1.14, 0.01))
    ]
    for problem in (*problems, cases.load(tmp_path / "case.toml").problem):
        assert size(plain(problem, 0.02, 5) - expected) < 1e-12
    hf.Hybrid(FiniteDifferencePrior(problem), 0.02).save(tmp_path / "model")
    (tmp_path / "k.npy").unlink()
    assert size(hf.Hybrid.load(tmp_path / "model").rollout(5, **QUIET).state(-1) - expected) < 1e-6
    with pytest.raises(hf.InputError, match=r"parameters\.k is array"):
        hf.Hybrid.load(
            tmp_path / "model",
            FiniteDifferencePrior(hf.Problem(*arguments, {"k": 2 * k}, {"T": 1})),
        )
    for bad, message in (
        (k[1:], "shape"),
        (k * np.nan, "NaN"),
        ({"file": tmp_path / "k.npy"}, "no file"),
    ):
        with pytest.raises(hf.InputError, match=message):
            hf.Problem(*arguments, {"k": bad}, {"T": 1})


def test_smooth_data_is_as_good_as_its_formula():
    equations = ["dt(u) = dx(k*dx(u))/k"]
    formula, data = (
        line(equations, substitutions={"k": "2 + sin(x)"}),
        line(equations, parameters={"k": lambda x: 2 + np.sin(x)}),
    )
    assert (
        size(plain(formula, 0.01, 2, SpectralPrior) - plain(data, 0.01, 2, SpectralPrior)) < 1e-12
    )


def test_a_spectral_backend_never_drops_the_derivative_of_a_jump(capsys):
    for prior in (SpectralPrior, DedalusPrior):
        with pytest.raises(hf.UnsupportedError, match="finite-difference"):
            prior(cases.load(problem_file("layers_capacity")).problem)
    main(["check", str(problem_file("layers_capacity"))])
    text = capsys.readouterr().out
    assert "flux, because a coefficient jumps" in text and "T (weighted)" in text


def test_a_released_model_that_was_wrong_says_so():
    stored = ROOT / "tests" / "released" / "stored"
    with pytest.warns(hf.HybridflowWarning, match="are wrong.*a coefficient jumps"):
        hf.Hybrid.load(stored / "layers-1.safetensors")
    assert hf.Hybrid.load(stored / "drift-1.safetensors").report


@pytest.mark.parametrize("name", ["dam_break", "settling", "wetting_front", "kelvin_wave"])
def test_steps_and_residuals_are_batched_and_differentiable(name):
    model = cases.load(problem_file(name)).model()
    noise = torch.rand(
        (2, *model.parts.states().shape[1:]), generator=torch.Generator().manual_seed(0)
    )
    states = (model.problem.initial_state() + 1e-4 * noise).requires_grad_()
    residual = model.parts.stepper.residual()

    def loss(x):
        return residual(x, model.step(x)).square().sum()

    assert torch.allclose(model.step(states)[1:], model.step(states[1:]), atol=1e-13)
    (gradient,) = torch.autograd.grad(loss(states), states)
    direction = 1e-9 * noise
    with torch.no_grad():
        change = (loss(states + direction) - loss(states - direction)) / 2
    assert float((gradient * direction).sum()) == pytest.approx(float(change), rel=0.01)


@pytest.mark.filterwarnings("ignore::hybridflow.HybridflowWarning")
@pytest.mark.parametrize(("name", "gain"), [("robin", 5), ("dam_break", 1.5), ("kelvin_wave", 5)])
def test_the_whole_method(name, gain, tmp_path):
    case = cases.load(problem_file(name))
    model = case.model()
    model.fit(5, 12, iterations=10, width=8, **QUIET)
    model.save(tmp_path / "model")
    model = hf.Hybrid.load(tmp_path / "model")
    model.rollout(8, out=tmp_path / "run.h5", estimate=True, **QUIET)
    hybrid = model.rollout(16, out=tmp_path / "run.h5", estimate=True, resume=True, **QUIET)
    prior = model.rollout(16, estimate=True, corrected=False, **QUIET)
    errors = hf.summarise(hybrid, prior, hf.reference(model, 16, **QUIET), window=5)
    assert errors["prior"] > gain * errors["hybrid"]
    for run in ("prior", "hybrid"):
        assert errors[run] < 1e-6 or 1 / 3 < errors[f"{run}, estimated"] / errors[run] < 3
