"""Sources, coefficients and initial values keep their effect, however thin they are."""

import numpy as np
import pytest
import torch
from scipy.special import exp1

import hybridflow as hf
from hybridflow.problem.equations.algebra import coordinate
from hybridflow.problem.equations.enclosures import enclosure
from hybridflow.problem.equations.evaluation import evaluate
from hybridflow.problem.equations.namespace import Namespace

SCHEMES = pytest.mark.parametrize("scheme", ["lines", "implicit"])
W = 1e-4  # the width of a feature
# Each has the integral 1, and its centroid at x = 0.33.
SHAPES = [
    f"where(abs(x - 0.33) < {W}, 0.5/{W}, 0)",
    f"(x > 0.33 - {W})*(x < 0.33 + {W})*0.5/{W}",
    f"exp(-((x - 0.33)/{W})^2)/({W}*sqrt(pi))",
    f"max(0, 1 - ((x - 0.33)/{W})^2)*0.75/{W}",
    f"sech((x - 0.33)/{W})^2*0.5/{W}",
    "spike(x)",
]
SPIKE = hf.Table([[0, 0], [0.33 - W, 0], [0.33, 1 / W], [0.33 + W, 0], [1, 0]])


def rod(equations, initial=0, points=20, parameters=None, **options):
    is_ring = len(equations) == 1
    domain = {"x": hf.Axis((0, 1), points, periodic=is_ring)}
    return hf.Problem(equations, domain, {"u": "scalar"}, parameters, {"u": initial}, **options)


def rate(problem):
    return problem.space.tendency(problem.initial_state(), 0.0)[0, 0].numpy()


def at_rest(problem, tau=50.0):
    prior = hf.backends.FiniteDifferencePrior(problem)
    return hf.Hybrid(prior, tau, dtype=torch.float64).rollout(2, progress=False)


@pytest.mark.parametrize(
    "text",
    [
        "sin(9*x)*cos(4*x)^3",
        "max(x^2, 0.3)/(2 + x)",
        "where(x > 0.2, log(x + 1), erf(x))",
        "tanh(x)*sqrt(abs(x)) - sech(3*x)",
        "arccos(x)*sign(x) + tan(x)",
    ],
)
def test_an_enclosure_holds_every_value(text):
    expr = Namespace(["x"], [(-1, 1)]).expression(text, "").item().pointwise
    ends = np.sort(np.random.default_rng(0).uniform(-0.9, 0.9, (2, 200)), 0)
    low, high = enclosure(expr, {coordinate(0): tuple(ends)})
    values = evaluate(expr, {coordinate(0): np.linspace(*ends, 50)})
    assert (low - 1e-12 <= values).all() and (values <= high + 1e-12).all()
    assert np.isfinite(high - low).all()


@pytest.mark.parametrize("shape", SHAPES)
def test_a_narrow_source_or_initial_value_keeps_its_integral_and_its_place(shape):
    problem = rod(
        [f"dt(u) = {shape}", "dx(u)(x=0) = 0", "dx(u)(x=1) = 0"],
        shape,
        20,
        {"spike": SPIKE},
        scheme="lines",
    )
    x = problem.coordinates()["x"]
    for values in (problem.initial_state()[0, 0].numpy(), rate(problem)):
        assert (values.mean(), (x * values).mean()) == pytest.approx((1, 0.33), rel=1e-5)
        assert values.min() >= 0


@pytest.mark.parametrize("options", [{}, {"scheme": "lines"}, {"scheme": "implicit"}])
def test_a_source_across_the_seam_that_is_switched_on_in_time(options):
    source = f"where(((x > 1 - {W}) | (x < {W})) & (t < 1), 0.5/{W}, 0)"
    assert rate(rod([f"dt(u) = lap(u) + {source}"], **options)).mean() == pytest.approx(1, rel=1e-5)


def test_what_the_grid_resolves_is_taken_at_its_points():
    problem = rod(["dt(u) = lap(u)"], "exp(sin(2*pi*x)) + cos(16*pi*x)")
    x = 2 * np.pi * problem.coordinates()["x"]
    assert problem.initial_state()[0, 0].numpy() == pytest.approx(np.exp(np.sin(x)) + np.cos(8 * x))


def test_a_pole_on_a_wall_is_not_averaged():
    walls = ["dx(u)(x=0) = 0", "dx(u)(x=1) = 0"]
    problem = rod(["dt(u) = lap(u) + 1/sin(pi*x)", *walls], scheme="lines")
    assert rate(problem)[[0, -1]] == pytest.approx(1 / np.sin(np.pi / 40))


@SCHEMES
@pytest.mark.parametrize("place", [0.33, 0.01, 0.0])
def test_a_thin_barrier_resists_anywhere(scheme, place):
    k = f"where((x >= {place}) & (x < {place + W}), {W}, 1)"
    equations = [f"dt(u) = dx({k}*dx(u))", "u(x=0) = 1", "u(x=1) = 0"]
    outputs = {"flux": f"-({k}*dx(u))(x=0)", "end": "-dx(u)(x=1)"}
    run = at_rest(rod(equations, outputs=outputs, scheme=scheme))
    assert [run["flux"][-1], run["end"][-1]] == pytest.approx([1 / (2 - W)] * 2, rel=1e-4)


def test_a_coating_on_a_radiating_wall():
    k = f"where(x < {W}, {W}, 1)"
    equations = [f"dt(u) = dx({k}*dx(u))", f"({k}*dx(u) - u^4)(x=0) = 0", "u(x=1) = 3"]
    run = at_rest(rod(equations, 1, outputs={"surface": "u(x=0)"}))
    assert run["surface"][-1] == pytest.approx(1, rel=1e-4)  # 3 - u = 2 u^4


@SCHEMES
def test_a_thin_sink_that_holds_the_field_and_an_output_over_it(scheme):
    sink = f"where(abs(x - 0.325) < {W}, u/{W}, 0)"
    equations = [f"dt(u) = lap(u) - {sink}", "u(x=0) = 1", "dx(u)(x=1) = 0"]
    run = at_rest(rod(equations, outputs={"lost": f"integ({sink})"}, scheme=scheme))
    assert run["lost"][-1] == pytest.approx(2 / (1 + 2 * 0.325), rel=1e-4)


@SCHEMES
def test_a_source_on_the_axis_is_weighted_by_the_radius(scheme):
    source = "where(x < 0.001, 2e6, 0)"
    equations = [f"dt(u) = dx(x*dx(u))/x + {source}", "dx(u)(x=0) = 0", "u(x=1) = 0"]
    run = at_rest(rod(equations, outputs={"flux": "-dx(u)(x=1)"}, scheme=scheme))
    assert run["flux"][-1] == pytest.approx(1, rel=1e-4)


@SCHEMES
def test_the_drawdown_in_a_well_far_narrower_than_a_cell(scheme):
    domain = {"r": hf.Axis((0.001, 1), 20, periodic=False)}
    equations = ["dt(s) = dr(r*dr(s))/r", "dr(s)(r=0.001) = -1000", "s(r=1) = 0"]
    problem = hf.Problem(
        equations,
        domain,
        {"s": "scalar"},
        None,
        {"s": 0},
        outputs={"well": "s(r=0.001)"},
        scheme=scheme,
    )
    assert at_rest(problem)["well"][-1] == pytest.approx(np.log(1000), rel=1e-3)


def test_a_jump_on_a_face_conducts_in_series():
    k = "where(x < 0.5, 1 + t/1e9, 9)"
    equations = [f"dt(u) = dx({k}*dx(u))", "u(x=0) = 1", "u(x=1) = 0"]
    run = at_rest(rod(equations, outputs={"flux": "-dx(u)(x=0)"}, scheme="implicit"))
    assert run["flux"][-1] == pytest.approx(1.8, rel=1e-5)


def test_a_well_between_the_points_follows_theis():
    walls = [f"s({axis}={end}) = 0" for axis in "xy" for end in (-500, 500)]
    problem = hf.Problem(
        ["dt(s) = lap(s) + where((x - 3)^2 + y^2 < 0.25, 5/(pi*0.25), 0)", *walls],
        {axis: hf.Axis((-500, 500), 32, periodic=False) for axis in "xy"},
        {"s": "scalar"},
        initial={"s": 0},
        outputs={"gauge": "s(x=153, y=0)", "pumped": "integ(s)"},
    )
    run = hf.Hybrid(hf.backends.SpectralPrior(problem), 8000.0).rollout(1, progress=False)
    assert run["pumped"][-1] == pytest.approx(40000, rel=3e-3)
    assert run["gauge"][-1] == pytest.approx(5 / (4 * np.pi) * exp1(150**2 / 32000), rel=0.02)


def test_each_member_of_a_batch_has_its_own_narrow_source_and_its_gradient():
    source = "exp(-((x - a)/0.0005)^2)/(0.0005*sqrt(pi))"
    problem = rod(
        [f"dt(u) = 1e-9*lap(u) + {source}"],
        0,
        64,
        {"a": 0.33},
        outputs={"c": "integ(sin(2*pi*x)*u)"},
    )
    places = torch.tensor([0.33, 0.61], dtype=torch.float64, requires_grad=True)
    model = hf.Hybrid(hf.backends.SpectralPrior(problem), 0.1, dtype=torch.float64)
    sines = model.simulate(1, parameters={"a": places})["c"][-1].flatten() * 10
    sines.sum().backward()
    angles = 2 * np.pi * places.detach().numpy()
    assert sines.detach().numpy() == pytest.approx(np.sin(angles), abs=2e-3)
    assert places.grad.numpy() == pytest.approx(2 * np.pi * np.cos(angles), rel=0.1)


def test_a_lake_rests_over_a_step_within_a_cell():
    water = ["dt(h) + dx(q) = 0", "dt(q) + dx(q^2/h) + 9.81*h*dx(h + bed) = 0"]
    problem = hf.Problem(
        [*water, "q(x=0) = 0", "q(x=1) = 0"],
        {"x": hf.Axis((0, 1), 20, periodic=False)},
        {"h": "scalar", "q": "scalar"},
        substitutions={"bed": "where(x > 0.33, 2*x, 0)"},
        initial={"h": "max(1.12 - bed, 0)", "q": 0},
    )
    assert abs(problem.space.tendency(problem.initial_state(), 0.0)).max() < 1e-10


@pytest.mark.parametrize(
    "term, cause",
    [
        ("div(where(abs(x - y - 0.02) < 0.002, 1000, 1)*grad(u))", "A vein"),
        ("dx(where(abs(x - 0.33) < 0.002, u/1000, 1 + u)*dx(u))", "another form"),
        ("lap(u) + exp(-((x - 0.33 - t)/0.002)^2)", "moves"),
    ],
)
def test_what_no_mean_can_stand_for_is_refused(term, cause):
    domain = {name: hf.Axis((0, 1), 16) for name in "xy"}
    with pytest.raises(hf.InputError, match=f"{cause}.* at least"):
        hf.Problem([f"dt(u) = {term}"], domain, {"u": "scalar"}, initial={"u": 0})
