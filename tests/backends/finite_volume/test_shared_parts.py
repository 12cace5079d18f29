"""What all finite-volume schemes share: upwinding, the mesh, walls, transfers and step control."""

import math

import numpy as np
import pytest
import sympy
import torch
from scipy import sparse

import hybridflow as hf
from helpers import line
from hybridflow.backends.finite_volume import upwinding
from hybridflow.backends.finite_volume.explicit.space import lines_obstacle
from hybridflow.backends.finite_volume.godunov.space import godunov_obstacle
from hybridflow.backends.finite_volume.mesh import Mesh
from hybridflow.backends.finite_volume.transfer import Regridding, interpolate, remap
from hybridflow.backends.finite_volume.walls import LINEAR_TO_WALL, boundaries
from hybridflow.parallel.decomposition import SERIAL
from hybridflow.problem.equations.evaluation import evaluate
from hybridflow.support.tensors import CachedArray
from hybridflow.timestepping.control import Controller, Marcher
from hybridflow.timestepping.integrators import Step
from hybridflow.timestepping.intervals import Interval

LIMITERS = [upwinding.half_minmod, upwinding.monotonised_central, upwinding.van_leer]
AXES = [hf.Axis((0, 1), 12, False), hf.Axis((0, 2), 10)]


@pytest.mark.parametrize("limiter", LIMITERS)
def test_a_limiter_is_one_function_of_tensors_symbols_and_kernel_numbers(limiter):
    upwind, here = np.random.default_rng(0).normal(size=(2, 50))
    a, b = sympy.symbols("a b")
    change = limiter(torch.from_numpy(upwind), torch.from_numpy(here)).numpy()
    assert evaluate(limiter(a, b), {a: upwind, b: here}) == pytest.approx(change)
    assert list(map(limiter, upwind.tolist(), here.tolist())) == pytest.approx(change)
    # It makes no new extremum, and is exact on a straight line.
    assert (abs(change) <= np.minimum(abs(upwind), abs(here)) * (upwind * here > 0)).all()
    assert limiter(3.0, 3.0) == 1.5


@pytest.mark.parametrize("speed", [2.0, -2.0])
def test_all_fluxes_of_one_wave_take_the_value_upwind(speed):
    cells = {-2: 1.0, -1: 1.0, 1: 3.0, 2: 3.0}
    expected, central = speed * cells[-1 if speed > 0 else 1], speed * 2.0
    assert upwinding.hll_flux(speed, 2 * speed, 2.0, min(speed, 0), max(speed, 0)) == expected
    symbols = {k: sympy.Symbol(f"u{k}") for k in cells}
    correction = upwinding.scalar_correction(symbols.get, 2.0, speed, 0.0)
    values = {symbols[k]: np.float64(x) for k, x in cells.items()}
    assert central + evaluate(correction, values) == expected
    jumps = torch.tensor([[[0.0, 0.0, 2.0, 0.0, 0.0]]])
    split = upwinding.split_flux_correction(speed * jumps, 2 * jumps, 2, False, upwinding.koren)
    assert central + split[0, 0, 1] == expected


@pytest.mark.parametrize("axis", [*AXES, hf.Axis((1, 3), 8, False, "chebyshev")])
def test_each_centre_lies_between_its_faces(axis):
    mesh = Mesh([axis], (axis.points,), SERIAL)
    (faces,), (centres,) = mesh.faces, mesh.centres
    assert (centres < faces[1:]).all() and (faces[1:-1] < centres[1:]).all()
    assert faces[0] == faces[-1] if axis.periodic else (faces[0], faces[-1]) == axis.bounds


def test_the_conditions_are_grouped_by_wall():
    problem = line(["dt(u) = lap(u)", "2*u(x=0) = 6", "dx(u)(x=1) = 0"], walls=True, scheme="lines")
    low, high = boundaries(problem.pde.conditions, list(problem.domain.values())).values()
    assert float(low.given(0)[0]) == 3 and not low.given(1) and list(high.given(1)) == [0]
    assert low.without_zero_slopes().conditions and not high.without_zero_slopes().conditions
    ramp = torch.arange(0.5, 6).view(1, 1, -1)
    assert low.extrapolated(ramp, LINEAR_TO_WALL) == 0 and high.limited_value(ramp) == 6


@pytest.mark.parametrize("points", [(5, 7), (30, 16)])
def test_transfers_keep_the_integral_and_take_both_kinds_of_values(points):
    state = torch.rand(
        (2, 1, 12, 10), dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )
    assert torch.allclose(remap(state, points, AXES, SERIAL).mean((2, 3)), state.mean((2, 3)))

    def matrix(_axis, old, new):
        return np.eye(new, old) + 0.1

    tensor = interpolate(state, points, SERIAL, lambda *x: CachedArray(matrix(*x)))
    array = interpolate(state.numpy(), points, SERIAL, lambda *x: sparse.csr_matrix(matrix(*x)))
    assert array.shape == (2, 1, *points) and np.allclose(tensor, array)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("new", [9, 23, 37])
def test_a_block_is_remapped_from_its_sources_as_the_whole_axis_is(periodic, new):
    state = torch.rand((1, 1, 23), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    whole = Regridding(23, new, periodic, range(new))(state, 0, limited=True)
    for rows in (range(3), range(3, 6), range(6, new)):
        regrid = Regridding(23, new, periodic, rows)
        block = regrid(state[..., regrid.sources()], 0, limited=True)
        assert torch.allclose(block, whole[..., rows])


class Limited(Marcher):
    """Proposes `rate`, but refuses any step longer than `stable`."""

    steps_per_limit = 1

    def __init__(self, rate, stable):
        self.rate, self.stable, self.sizes = rate, stable, []

    def stable_rate(self, t):
        return self.rate

    def attempt(self, interval):
        if interval.size <= self.stable:
            return Step(None, interval, None, None)
        self.rate *= 2
        return None

    def accept(self, step):
        self.sizes.append(step.interval.size)


@pytest.mark.parametrize(
    ("longest", "rate", "stable", "steps"), [(1, 3.5, 1, 4), (0.1, 3.5, 1, 10), (1, 3.5, 0.2, 7)]
)
def test_the_controller_takes_equal_steps_within_a_limit(longest, rate, stable, steps):
    marcher, seen = Limited(rate, stable), []
    assert Controller(longest, observe=seen.append).march(marcher, Interval(2, 1))
    assert marcher.sizes == pytest.approx([1 / steps] * steps) and len(seen) == steps
    assert sum(seen[-1].interval) == pytest.approx(3)


@pytest.mark.parametrize(("rate", "stable"), [(math.nan, 1), (math.inf, 1), (1, 0)])
def test_the_controller_gives_up_if_no_step_is_stable(rate, stable):
    assert not Controller(1).march(Limited(rate, stable), Interval(0, 1))


HEAT = ["dt(u) = lap(u)", "u(x=0) = 0"]
WALLS = ["u(x=0) = 0", "u(x=1) = 0"]


@pytest.mark.parametrize(
    ("equations", "godunov", "lines"),
    [
        (["dt(u) + dx(u^2) = 0.1*lap(u)", *WALLS], None, None),
        ([*HEAT, "dx(u)(x=1) = 1"], "slope that is not zero", None),
        ([*HEAT, "dx(u)(x=1) = -u(x=1)^4"], "slope that is not zero", None),
        ([*HEAT, "(u^2)(x=1) = 1"], None, "not linear"),
        (["dt(u) = lap(u) + dx(u)^2", *WALLS], "is no flux", None),
        (["dt(u) = -lap(lap(u))", *WALLS], "a curvature", None),
        (["dt(u) + dx(table(u)) = lap(u)", *WALLS], "a table of the state", None),
    ],
)
def test_a_scheme_refuses_a_problem_with_the_reason_that_it_names(equations, godunov, lines):
    table = {"table": hf.Table([[-2, 0], [2, 1]])} if "table" in equations[0] else {}
    statement = line(equations, walls=True, scheme="implicit", parameters=table).space.statement
    for scheme, obstacle, expected in (
        ("godunov", godunov_obstacle, godunov),
        ("lines", lines_obstacle, lines),
    ):
        if expected is None:
            assert obstacle(statement) is None
            assert (
                line(equations, walls=True, scheme=scheme, parameters=table).space.scheme == scheme
            )
            continue
        with pytest.raises(hf.UnsupportedError, match=expected) as error:
            line(equations, walls=True, scheme=scheme, parameters=table)
        assert str(error.value) == obstacle(statement)
