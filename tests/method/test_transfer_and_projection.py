import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import hybridflow as hf
from helpers import TWO_PI, line, size, small_case
from hybridflow.backends import SpectralPrior
from hybridflow.parallel.padding import Edge, Padding

SIZES = st.integers(6, 24)
KINDS = {
    "periodic": ([], "1 + sin(2*pi*x) + cos(4*pi*x)"),
    "fixed": (["u(x=0) = 1", "u(x=1) = -2"], "1 - 3*x + sin(2*pi*x)"),
    "no flux": (["dx(u)(x=0) = 0", "dx(u)(x=1) = 0"], "1 + cos(3*pi*x)"),
    "unlike": (["dx(u)(x=0) = 0", "u(x=1) = 2"], "2 + cos(1.5*pi*x)"),
}


def on_grid(kind, nx, ny):
    walls, shape = KINDS[kind]
    domain = {"x": hf.Axis((0, 1), nx, not walls), "y": hf.Axis((0, TWO_PI), ny)}
    initial = {"u": f"{shape} + ({shape} - ({shape.split(' + ')[0]}))*sin(y)"}
    return hf.Problem(["dt(u) = lap(u)", *walls], domain, {"u": "scalar"}, initial=initial)


@settings(max_examples=40)
@given(st.sampled_from(list(KINDS)), SIZES, SIZES, SIZES, SIZES)
def test_transfer_is_exact_for_resolved_fields_at_any_ratio(kind, nx, ny, mx, my):
    source, target = on_grid(kind, nx, ny), on_grid(kind, mx, my)
    assert (
        size(source.space.resample(source.initial_state(), (mx, my)) - target.initial_state())
        < 1e-12
    )


def noise(problem, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(problem.initial_state().shape, generator=generator, dtype=torch.float64)


def test_restriction_drops_what_it_cannot_hold_without_aliasing():
    problem = line(["dt(u) = lap(u)"], "sin(x) + sin(9*x)")
    assert np.allclose(
        problem.space.resample(problem.initial_state(), (8,))[0, 0],
        np.sin(np.arange(8) * TWO_PI / 8),
    )


def test_projection_is_divergence_free_idempotent_and_keeps_the_means():
    case = small_case("double_shear_layer")
    project, previous = case.model().parts.stepper.project, case.problem.initial_state()
    state = project(noise(case.problem), previous, 0.0)
    k = np.fft.fftfreq(48, 1 / 48)
    modes = np.fft.fft2(state[0].numpy(), norm="forward")
    assert abs(k[:, None] * modes[0] + k * modes[1]).max() < 1e-13
    assert size(state) > 0.5 and size(project(state, previous, 0.0) - state) < 1e-14
    assert size((state - previous).mean((2, 3))) < 1e-15


@pytest.mark.parametrize(
    ("equations", "conserved"),
    [
        (["dt(u) = -u*dx(u)"], True),
        (["dt(u) = lap(u^3) + sin(x)"], True),
        (["dt(u) = lap(u) + sin(x)^2"], False),
        (["dt(u) = lap(u) + 1e-14*u"], False),
        (["dt(u) = lap(u) + u^2"], False),
        (["dt(u) = sin(x)*dx(u)"], False),
        (["dt(u) = lap(u) + max(u - 50, 0)"], False),
        (["dt(u) = lap(u)", "dx(u)(x=0) = 0", "dx(u)(x=1) = 0"], True),
        (["dt(u) = lap(u)", "u(x=0) = 0", "dx(u)(x=1) = 0"], False),
    ],
)
def test_conserved_means_follow_from_the_equations(equations, conserved):
    problem = line(
        equations, "sin(pi*x)^2" if equations[1:] else "sin(x)", walls=len(equations) > 1
    )
    assert problem.space.conserved == [conserved]


def test_positivity_composes_with_a_conserved_mean():
    problem = line(["dt(u) = lap(u)"], "1 + sin(x)", positive=["u"])
    project = hf.Hybrid(SpectralPrior(problem, 8), 0.1).parts.stepper.project
    state = project(3 * noise(problem), problem.initial_state(), 0.0)
    assert state.min() == 0 and float(state.mean()) == pytest.approx(1, abs=1e-14)


def test_padding_continues_fields_as_their_boundaries_require():
    row = torch.tensor([[[1.0, 2.0, 4.0]]])

    def padded(edge):
        return Padding([edge])(row, [(2, 1)])[0, 0].tolist()

    assert padded(Edge("periodic")) == [2, 4, 1, 2, 4, 1]
    assert padded(Edge("mirror", ((-1, 1),), ((5, 0),))) == [8, 9, 1, 2, 4, 4]
    assert padded(Edge("open")) == [1, 1, 1, 2, 4, 4]


def test_padding_carries_a_vector_over_the_poles():
    phi = torch.arange(8.0)[:, None] * TWO_PI / 8
    theta = (torch.arange(-1.0, 5.0) + 0.5) * np.pi / 4
    southward = (theta.cos() * phi.cos())[None, None]  # of a constant vector along x
    padding = Padding([Edge("periodic"), Edge("pole", ((-1, -1),))])
    torch.testing.assert_close(padding(southward[..., 1:-1], [(0, 0), (1, 1)]), southward)
