"""References against a solver that shares no code with ours: NumPy's FFT and plain Runge-Kutta."""

import numpy as np
import pytest

import hybridflow as hf
from helpers import size, small_case


def solve(rate, state, length, time, steps):
    """On a periodic square, with twice the points in place of dealiasing."""
    n = state.shape[-1]
    k = np.stack(
        np.meshgrid(*[2j * np.pi * np.fft.fftfreq(2 * n, length / (2 * n))] * 2, indexing="ij")
    )
    held = (abs(k) < np.pi * (n - 0.5) / length).all(axis=0)
    places = np.fft.fftfreq(n, 1 / n).astype(int)
    modes = np.zeros((len(state), 2 * n, 2 * n), complex)
    modes[:, places[:, None], places] = 4 * np.fft.fft2(state)
    modes, h = modes * held, time / steps
    for _ in range(steps):
        a = held * rate(modes, k)
        b = held * rate(modes + h / 2 * a, k)
        c = held * rate(modes + h / 2 * b, k)
        modes = modes + h / 6 * (a + 2 * b + 2 * c + held * rate(modes + h * c, k))
    return grid(modes)[:, ::2, ::2]


def grid(modes):
    return np.fft.ifft2(modes).real


def advection(u, k):
    return np.fft.fft2((grid(u)[:, None] * grid(k[:, None] * u)).sum(axis=0))


def shallow_water(modes, k):
    h, u = modes[0], modes[1:]
    flux = np.fft.fft2((1 + grid(h)) * grid(u))
    return -np.concatenate([(k * flux).sum(axis=0, keepdims=True), k * h + advection(u, k)])


def navier_stokes(u, k):
    square = (k**2).sum(axis=0)
    force = 0.002 * square * u - advection(u, k)
    return force - k * (k * force).sum(axis=0) / np.where(square == 0, 1, square)


@pytest.mark.parametrize(
    ("name", "rate"), [("gaussian_mound", shallow_water), ("double_shear_layer", navier_stokes)]
)
def test_a_reference_agrees_with_an_independent_solver(name, rate):
    case = small_case(name)
    ours = hf.reference(case.model(), 10, every=10, substeps=4, progress=False)
    start, end = ours.state(0)[0], ours.state(1)[0]
    theirs = solve(rate, start, case.problem.domain["x"].length, 10 * case.tau, 60)
    assert size(theirs - end) < 1e-6 * size(end - start)
