"""The forms in which people write equations give the answers that mathematics gives."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import hybridflow as hf
from helpers import TWO_PI, line, problem_file, size
from hybridflow import cases
from hybridflow.backends.registry import make_prior

RING = hf.Axis((0, TWO_PI), 16)
# How an axis from 0 to 1 is solved: its spacing, the discretisation, the backend and a tolerance.
WAYS = {
    "series": ("uniform", "series", "spectral", 1e-7),
    "stencils": ("uniform", "series", "finite-difference", 1e-2),
    "mirrored-dedalus": ("uniform", "series", "dedalus", 1e-4),
    "flux": ("uniform", "flux", "finite-difference", 1e-2),
    "polynomial": ("chebyshev", "polynomial", "spectral", 1e-7),
    "tau-terms": ("chebyshev", "polynomial", "dedalus", 1e-4),
}
ANY_WALLS = ["flux", "polynomial", "tau-terms"]


def end_of(problem, time, backend=None, steps=10, **options):
    substeps = None if backend == "finite-difference" else 4
    prior = make_prior(problem, {"backend": backend or problem.space.backend, "substeps": substeps})
    model = hf.Hybrid(prior, time / steps, dtype=torch.float64)
    return model.rollout(steps, every=steps, progress=False, **options)


def check(way, equations, fields, exact, time=0.1, across=False, **more):
    """Solves from `exact` at t = 0, between walls at z = 0 and 1. It may hold fields with no dt."""
    spacing, discretisation, backend, tolerance = WAYS[way]
    domain = {"x": RING} if across else {}
    domain["z"] = hf.Axis((0, 1), 20, False, spacing)
    outputs = {f"miss{k}": f"{name} - ({text})" for k, (name, text) in enumerate(exact.items())}
    initial = exact | more.pop("rates", {})
    problem = hf.Problem(
        equations, domain, fields, {}, initial, outputs=outputs, discretisation=discretisation
    )
    run = end_of(problem, time, backend, **more)
    assert max(abs(run[name][-1]).max() for name in outputs) < tolerance


def walls(*texts):
    return [f"({text})(z={z}) = 0" for text in texts for z in (0, 1)]


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("vorticity", 1e-12),
        ("first_order_form", 1e-12),
        ("competition", 1e-9),
        ("string", 1e-12),
        ("soliton", 1e-7),
    ],
)
def test_a_problem_file_gives_its_exact_solution(name, tolerance):
    case = cases.load(problem_file(name))
    time = case.tau * case.steps
    exact = case.problem.exact_state(time).numpy()
    assert (
        abs(end_of(case.problem, time, steps=case.steps // 2).state(-1) - exact).max() < tolerance
    )


@pytest.mark.slow
def test_ions_reach_boltzmanns_distribution(tmp_path):
    text = problem_file("ions").read_text().replace("points = 128", "points = 32")
    (tmp_path / "case.toml").write_text(text + 'outputs.phi = "phi"')
    case = cases.load(tmp_path / "case.toml")
    model = hf.Hybrid(make_prior(case.problem, {"backend": "finite-difference"}), 0.25)
    run = model.rollout(60, every=60, progress=False)
    p, n, phi = (run[name][-1] for name in ("p", "n", "phi"))
    assert (p.mean(), n.mean()) == pytest.approx((1, 1), abs=1e-6) and np.ptp(phi) > 1.5
    assert np.std(p * np.exp(phi)) < 0.02 and np.std(n * np.exp(-phi)) < 0.02 < np.std(p) / 10


def test_noise_is_seeded_and_patterns_grow_from_it():
    problem = cases.load(problem_file("chemotaxis")).problem
    noise = np.random.default_rng(7).standard_normal(128)
    assert np.allclose(problem.initial_state()[0, 0], 1 + 0.01 * noise, atol=1e-14)
    assert np.ptp(end_of(problem, 12, steps=60)["u"][-1]) > 0.5
    flow = hf.Problem(
        ["dt(u) + grad(p) = lap(u)", "div(u) = 0"],
        {"x": RING, "y": RING},
        {"u": "vector", "p": "scalar"},
        initial={"u": "curl(noise(1))"},
    )
    assert size(flow.initial_state()) > 1  # With no warning of a divergence.


@pytest.mark.parametrize("way", WAYS)
def test_a_potential_drives_its_own_source(way):
    equations = ["dt(w) = lap(w) + 5*dx(psi)", "lap(psi) = -w", *walls("w", "psi")]
    wave = "sin(pi*z)*cos(x + 5*t/(1 + pi^2))*exp(-(1 + pi^2)*t)"
    exact = {"w": wave, "psi": f"{wave}/(1 + pi^2)"}
    check(way, equations, dict.fromkeys(exact, "scalar"), exact, across=True)


@pytest.mark.parametrize("way", WAYS)
def test_a_potential_with_a_nonlinear_source_and_a_free_mean(way):
    # With a = 1/sqrt(1 + 2t): phi = -a^2 cos(2 pi z)/(8 pi^2), and the bracket is a^2.
    equations = ["dt(u) = -u*(2*u^2 + 8*pi^2*phi)", "lap(phi) = u^2 - ave(u^2)"]
    equations += walls("dz(phi)")
    exact = {"u": "cos(pi*z)/sqrt(1 + 2*t)", "phi": "-cos(2*pi*z)/(8*pi^2*(1 + 2*t))"}
    check(way, equations, dict.fromkeys(exact, "scalar"), exact, time=0.3)


@pytest.mark.parametrize("way", WAYS)
def test_an_integral_between_fixed_walls(way):
    equations = ["dt(u) = lap(u) + pi^2*u - pi/2*u*integ(u)", *walls("u")]
    check(way, equations, {"u": "scalar"}, {"u": "sin(pi*z)/(1 + t)"})


@pytest.mark.parametrize("way", WAYS)
def test_a_mean_along_one_axis(way):
    equations = ["dt(u) = dz(dz(u)) - 3*ave(u, x)", *walls("dz(u)")]
    exact = {"u": "cos(pi*z)*exp(-pi^2*t)*(sin(x) + exp(-3*t))"}
    check(way, equations, {"u": "scalar"}, exact, across=True)


@pytest.mark.parametrize("way", WAYS)
def test_a_damped_string_and_a_particle_in_a_box(way):
    string = ["dt(dt(u)) + 2*dt(u) = lap(u)", *walls("u")]
    exact = {"u": "sin(pi*z)*exp(-t)*cos(sqrt(pi^2 - 1)*t)"}
    check(way, string, {"u": "scalar"}, exact, 0.3, rates={"dt(u)": "-sin(pi*z)"})
    box = ["1j*dt(A) = -lap(A)/2", *walls("A")]
    check(way, box, {"A": "complex"}, {"A": "sin(pi*z)*exp(-0.5j*pi^2*t)"}, 0.02)


@pytest.mark.parametrize("way", WAYS)
def test_a_periodic_source(way):
    equations = ["dt(u) = lap(u) + sin(pi*z)*(pi^2*sin(5*t - 1) + 5*cos(1 - 5*t))", *walls("u")]
    check(way, equations, {"u": "scalar"}, {"u": "sin(pi*z)*sin(5*t - 1)"})


@pytest.mark.parametrize("way", ANY_WALLS)
def test_stokess_layer_follows_its_wall(way):
    equations = ["dt(u) = lap(u)", "u(z=0) = cos(8*t)", "u(z=1) = exp(-2)*cos(8*t - 2)"]
    check(way, equations, {"u": "scalar"}, {"u": "exp(-2*z)*cos(8*t - 2*z)"})


@pytest.mark.parametrize("way", ANY_WALLS)
def test_a_potential_with_a_varying_coefficient_and_an_alternating_wall(way):
    equations = ["dt(q) = phi", "dz((1 + z)*dz(phi)) = 0", "phi(z=0) = 0", "phi(z=1) = cos(t)"]
    exact = {"q": "sin(t)*log(1 + z)/log(2)", "phi": "cos(t)*log(1 + z)/log(2)"}
    check(way, equations, dict.fromkeys(exact, "scalar"), exact)


@pytest.mark.parametrize("way", [way for way in WAYS if way != "flux"])
def test_a_rossby_wave_in_its_stream_function_alone(way):
    equations = ["dt(lap(psi)) + 5*dx(psi) = 0", *walls("psi")]
    exact = {"psi": "sin(pi*z)*cos(x + 5*t/(1 + pi^2))"}
    check(way, equations, {"psi": "scalar"}, exact, across=True)


@pytest.mark.parametrize("way", ANY_WALLS)
def test_darcys_law_in_first_order_form(way):
    equations = ["dt(T) = lap(T) + 50*ez@u", "u + grad(p) - T*ez = 0", "div(u) = 0"]
    growth = "exp((50/(1 + pi^2) - 1 - pi^2)*t)*cos(x)"
    exact = {"T": f"sin(pi*z)*{growth}", "p": f"-pi*cos(pi*z)*{growth}/(1 + pi^2)"}
    fields = {"T": "scalar", "u": "vector", "p": "scalar"}
    check(way, [*equations, *walls("T", "ez@u")], fields, exact, 0.03, across=True)


@pytest.mark.parametrize("way", ["series", "mirrored-dedalus", "polynomial", "tau-terms"])
def test_stokes_flow_follows_its_buoyancy(way):
    equations = ["dt(T) = lap(T) + 500*ez@u", "lap(u) - grad(p) + T*ez = 0", "div(u) = 0"]
    growth = "exp((500/(1 + pi^2)^2 - 1 - pi^2)*t)*cos(x)"
    exact = {"T": f"sin(pi*z)*{growth}", "p": f"-pi*cos(pi*z)*{growth}/(1 + pi^2)"}
    fields = {"T": "scalar", "u": "vector", "p": "scalar"}
    check(way, [*equations, *walls("T", "ez@u", "dz(ex@u)")], fields, exact, across=True)


@pytest.mark.parametrize("way", ["series", "polynomial"])
def test_the_pressure_of_a_vortex(way):
    equations = ["dt(u) + grad(p) = 0.1*lap(u) - u@grad(u)", "div(u) = 0", "ave(p) = 2"]
    decay = "exp(-0.1*(1 + pi^2)*t)"
    exact = {"u": f"curl(sin(x)*sin(pi*z))*{decay}"}
    exact["p"] = f"2 + (pi^2*cos(2*x) + cos(2*pi*z))/4*{decay}^2"
    equations += walls("ez@u", "dz(ex@u)")
    check(way, equations, {"u": "vector", "p": "scalar"}, exact, across=True)


@pytest.mark.parametrize("backend", ["spectral", "dedalus"])
def test_one_flow_in_three_forms(backend):
    psi = "sin(x)*sin(y) + 0.5*cos(2*x + y) + 0.3*sin(y)"
    forms = [
        (["dt(u) + grad(p) = 0.1*lap(u) - u@grad(u)", "div(u) = 0"], "u p", "curl(u)"),
        (["dt(w) = 0.1*lap(w) - u@grad(w)", "lap(psi) = -w", "u = curl(psi)"], "w psi u", "w"),
        (["dt(lap(psi)) = 0.1*lap(lap(psi)) - curl(psi)@grad(lap(psi))"], "psi", "-lap(psi)"),
    ]
    start, ends = {"u": f"curl({psi})", "w": f"-lap({psi})", "psi": psi}, []
    for equations, names, vorticity in forms:
        fields = {name: "vector" if name == "u" else "scalar" for name in names.split()}
        initial = {name: start[name] for name in list(fields)[:1]}
        problem = hf.Problem(
            equations, {"x": RING, "y": RING}, fields, {}, initial, outputs={"curl": vorticity}
        )
        ends.append(end_of(problem, 0.5, backend, steps=4)["curl"][-1])
    assert max(size(end - ends[0]) for end in ends) < 1e-10


def test_a_capacity_may_multiply_dt():
    forms = [
        "(2 + sin(x))*dt(u) = lap(u)",
        "dt((2 + sin(x))*u) = lap(u)",
        "dt(u) = lap(u)/(2 + sin(x))",
    ]
    first, *others = (end_of(line([form], points=12), 0.1)["u"][-1] for form in forms)
    assert all(size(other - first) < 1e-13 for other in others)


def test_a_capacity_may_hold_a_slope():
    forms = ["(1 + dx(u)^2)*dt(u) = lap(u)", "dt(u) = lap(u)/(1 + dx(u)^2)"]
    problems = (line([form], points=64, discretisation="flux", scheme="implicit") for form in forms)
    first, second = (end_of(problem, 0.1)["u"][-1] for problem in problems)
    assert size(first - second) < 1e-4  # The two differ at second order in the spacing.


@settings(max_examples=25)
@given(
    st.sampled_from(
        ["exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "sqrt", "abs", "conj", "angle"]
    ),
    st.sampled_from([1, 2, -1, -3, 0.5, 0.3j]),
    st.complex_numbers(min_magnitude=0.2, max_magnitude=1),
)
def test_complex_arithmetic_is_numpys(name, exponent, shift):
    text = f"{name}((1.3*exp(1j*x) + c)^({exponent})/9 + 0.1j)"
    given = {"fields": {"u": "complex"}, "parameters": {"c": shift}, "exact": {"u": text}}
    problem = line(["dt(u) = 0"], "0", 64, **given)
    z = (1.3 * np.exp(1j * problem.coordinates()["x"]) + shift) ** exponent / 9 + 0.1j
    real, imag = problem.exact_state(0)[0].numpy()
    assert np.allclose(real + 1j * imag, getattr(np, name)(z))


def test_a_source_that_no_potential_can_balance_warns():
    with pytest.warns(hf.HybridflowWarning, match="phi has no solution"):
        line(
            ["dt(u) = dx(phi)", "lap(phi) = u"],
            "1 + sin(x)",
            fields={"u": "scalar", "phi": "scalar"},
        )


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        (["psi(x=0) = 0"], "Too few conditions on psi at the wall x=1"),
        (["psi(x=0) = 0", "psi(x=1) = 0", "dx(psi)(x=1) = 0"], "Too many conditions"),
        (["psi(x=0) = 0", "psi(x=1) = 0", "integ(psi) = 0"], "drop this line"),
    ],
)
def test_the_conditions_of_a_potential_are_counted(conditions, message):
    fields = {"u": "scalar", "psi": "scalar"}
    with pytest.raises(hf.InputError, match=message):
        line(["dt(u) = psi", "lap(psi) = u", *conditions], walls=True, fields=fields)


@pytest.mark.slow
def test_velocity_and_vorticity_gain_alike():
    psi, gains = "sin(x)*sin(y) + 0.5*cos(2*x + y) + 0.3*sin(3*y)", []
    for equations, fields, initial, vorticity in [
        (
            ["dt(u) + grad(p) = 0.02*lap(u) - u@grad(u)", "div(u) = 0"],
            {"u": "vector", "p": "scalar"},
            {"u": f"curl({psi})"},
            "curl(u)",
        ),
        (
            ["dt(w) = 0.02*lap(w) - curl(psi)@grad(w)", "lap(psi) = -w"],
            {"w": "scalar", "psi": "scalar"},
            {"w": f"-lap({psi})"},
            "w",
        ),
    ]:
        domain = dict.fromkeys("xy", hf.Axis((0, TWO_PI), 32))
        problem = hf.Problem(equations, domain, fields, {}, initial, outputs={"curl": vorticity})
        model = hf.Hybrid(make_prior(problem, {"points": 12}), 0.04)
        model.fit(5, 15, iterations=0, progress=False)
        truth = hf.reference(model, 15, progress=False)
        runs = (model.rollout(15, corrected=c, progress=False) for c in (False, True))
        gains.append(np.divide(*(run.rmse(truth, "curl")[6:].mean() for run in runs)))
    assert gains[0] > 3 and gains[1] == pytest.approx(gains[0], rel=0.3)
