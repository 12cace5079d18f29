"""Reference solvers in NumPy and SciPy alone. They share no code with hybridflow."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import BarycentricInterpolator, CubicSpline

WRITES = 10
# No output need be closer than this share of its field's allowed error.
OUTPUT_FLOOR = 0.1


class Probe(NamedTuple):
    """The index of the field that the outputs read, and the coordinates of its gauge."""

    field: int
    place: tuple[float, ...]


class Truth(NamedTuple):
    states: np.ndarray  # (write, field, *points)
    peaks: np.ndarray  # (write, *points): the probed field's largest value so far
    times: np.ndarray  # (sample,): close enough for a cubic spline through the gauge
    gauge: np.ndarray  # (sample,)

    def gauge_at(self, times):
        return CubicSpline(self.times, self.gauge)(times)


def output_scale(values, field):
    """The variation of which an output's tolerance is a share, given its field's values."""
    return max(values.std(), OUTPUT_FLOOR * field.std())


def largest_rmse(gaps):
    """The largest RMS over space of `gaps`, which are `(write, *points)`."""
    return np.sqrt((gaps**2).reshape(len(gaps), -1).mean(1)).max()


def _crest(times, values):
    """At each point, the largest value of the parabola through three samples, between them."""
    (t0, t1, t2), (u0, u1, u2) = times, values
    slope = (u1 - u0) / (t1 - t0)
    bend = ((u2 - u1) / (t2 - t1) - slope) / (t2 - t0)
    with np.errstate(all="ignore"):
        t = np.where(bend < 0, np.clip((t0 + t1 - slope / bend) / 2, t0, t2), t0)
    return np.maximum(u0 + (t - t0) * (slope + bend * (t - t1)), u2)


def recorded(samples, writes, field):
    """The `Truth` of `samples`, each a time, a state `(field, *points)` and the gauge's value.

    `writes` has the indices of the samples that are written, and `field` that of the probed field.
    """
    states, peaks, times, gauge, recent = [], [], [], [], []
    peak = -np.inf
    for index, (t, state, reading) in enumerate(samples):
        times.append(t)
        gauge.append(reading)
        recent = [*recent[-2:], state[field]]
        peak = np.maximum(peak, _crest(times[-3:], recent) if index > 1 else state[field])
        if index in writes:
            states.append(state)
            peaks.append(peak)
    return Truth(*map(np.array, (states, peaks, times, gauge)))


def dense_times(until):
    """Times at which to sample a stiff run, and the indices of the writes among them.

    They are even, after a geometric start that follows any fast transient.
    """
    even = np.linspace(0, 1, 160 * WRITES + 1)
    start = np.geomspace(1e-11, even[10], 200, endpoint=False)
    shares = np.r_[0, start, even[10:]]
    return until * shares, np.searchsorted(shares, even[::160])


def _etdrk4(symbol, forcing, modes, until, steps):
    """Yield the time and the modes at every step, of which each write has `steps`.

    This is Cox and Matthews's scheme, with Kassam and Trefethen's contour means.
    """
    h = until / WRITES / steps
    z = h * symbol[..., None] + np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)
    whole, half, e = np.exp(h * symbol), np.exp(h * symbol / 2), np.exp(z)
    q = h * ((np.exp(z / 2) - 1) / z).mean(-1)
    first = h * ((-4 - z + e * (4 - 3 * z + z**2)) / z**3).mean(-1)
    middle = h * ((2 + z + e * (z - 2)) / z**3).mean(-1)
    last = h * ((-4 - 3 * z - z**2 + e * (4 - z)) / z**3).mean(-1)
    yield 0.0, modes
    for step in range(WRITES * steps):
        t = step * h
        fu = forcing(t, modes)
        fa = forcing(t + h / 2, a := half * modes + q * fu)
        fb = forcing(t + h / 2, half * modes + q * fa)
        fc = forcing(t + h, half * a + q * (2 * fb - fu))
        modes = whole * modes + first * fu + 2 * middle * (fa + fb) + last * fc
        yield t + h, modes


def _agree(coarse, fine, accuracy, probe):
    """True if two runs differ by under `accuracy` of each field's variation.

    With a `probe`, its outputs must agree too. They converge more slowly, and get 5 times the room.
    """
    pairs = zip(coarse.states.swapaxes(0, 1), fine.states.swapaxes(0, 1))
    if not all(largest_rmse(a - b) <= accuracy * b.std() for a, b in pairs):
        return False
    if probe is None:
        return True
    field = fine.states[:, probe.field]
    gauge = largest_rmse((coarse.gauge_at(fine.times) - fine.gauge)[None])
    peak = largest_rmse(coarse.peaks - fine.peaks)
    shares = gauge / output_scale(fine.gauge, field), peak / output_scale(fine.peaks, field)
    return max(shares) <= 5 * accuracy


def periodic(*arguments):
    """The states alone of `periodic_truth`: `(write, field, *shape)`."""
    return periodic_truth(*arguments).states


def periodic_truth(shape, symbols, terms, initial, until, steps, accuracy, probe=None):
    """The `Truth` on [0, 2 pi] along each axis, from a grid twice as fine as `shape`.

    `symbols(k)` gives each field's linear part, `initial(x)` its values, and `terms(t, x, u, d)`
    the rest, where `d(f, axis)` is a derivative. Steps are halved until that changes no field by
    `accuracy` of its variation.
    """
    fine, axes = [2 * n for n in shape], tuple(range(-len(shape), 0))
    x = np.meshgrid(*(2 * np.pi * np.arange(n) / n for n in fine), indexing="ij")
    waves = [np.fft.fftfreq(n, 1 / n) for n in fine[:-1]] + [np.arange(fine[-1] // 2 + 1)]
    k = np.meshgrid(*waves, indexing="ij")

    def forward(fields):
        return np.fft.rfftn([field + 0 * x[0] for field in fields], axes=axes)

    def backward(modes):
        return np.fft.irfftn(modes, fine, axes)

    def derivative(field, axis, order=1):
        return backward((1j * k[axis]) ** order * np.fft.rfftn(field, axes=axes))

    def forcing(t, modes):
        return forward(terms(t, x, backward(modes), derivative))

    field, place = probe or Probe(0, (0,) * len(shape))
    # The gauge sums the Fourier series. A real transform holds one of each pair of conjugates.
    phases = np.exp(1j * sum(wave * at for wave, at in zip(k, place)))
    phases *= np.where(k[-1] % (fine[-1] // 2), 2, 1) / np.prod(fine)
    on_target = (..., *[slice(None, None, 2)] * len(shape))

    def samples(count):
        for t, modes in _etdrk4(symbol, forcing, forward(initial(x)), until, count):
            yield t, backward(modes)[on_target], (phases * modes[field]).sum().real

    symbol, before = np.array([s + 0j * k[0] for s in symbols(k)]), None
    for count in steps * 2 ** np.arange(12):
        with np.errstate(all="ignore"):
            found = recorded(samples(count), range(0, WRITES * count + 1, count), field)
            if before is not None and _agree(before, found, accuracy, probe):
                return found
        before = found
    raise RuntimeError("The reference has not converged.")


def chebyshev_collocation(degree):
    """The Gauss-Lobatto points on [0, 1], and the matrix that differentiates values on them."""
    x = (1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2
    weights = (-1.0) ** np.arange(degree + 1) * np.r_[0.5, np.ones(degree - 1), 0.5]
    matrix = np.outer(1 / weights, weights) / (x[:, None] - x + np.eye(degree + 1))
    return x, matrix - np.diag(matrix.sum(1))


def between_walls(places, rate, walls, initial, until, probe, degree=96):
    """The `Truth` at `places` in [0, 1], by Chebyshev collocation and SciPy's Radau method.

    `rate(t, x, u, d)` gives dt of each field. `walls` has for each field and side `(a, b, g)`, for
    `a*u + b*dx(u) = g(t)`.
    """
    x, matrix = chebyshev_collocation(degree)
    ends, identity = [0, degree], np.eye(degree + 1)
    rows = [
        np.array([a * identity[end] + b * matrix[end] for end, (a, b, _) in zip(ends, own)])
        for own in walls
    ]

    def completed(t, inner):
        fields = np.pad(inner.reshape(len(walls), degree - 1), [(0, 0), (1, 1)])
        for u, row, own in zip(fields, rows, walls):
            u[ends] = np.linalg.solve(row[:, ends], [g(t) for *_, g in own] - row @ u)
        return fields

    def inner_rate(t, inner):
        return np.array(rate(t, x, completed(t, inner), matrix.dot))[:, 1:-1].ravel()

    (times, writes), start = dense_times(until), np.array(initial(x))[:, 1:-1].ravel()
    found = solve_ivp(inner_rate, (0, until), start, "Radau", times, rtol=1e-8, atol=1e-10)
    assert found.success
    fields = np.array([completed(t, y) for t, y in zip(times, found.y.T)])
    polynomials = BarycentricInterpolator(x, fields, axis=2)
    gauge = polynomials(probe.place[0])[:, probe.field]
    return recorded(zip(times, polynomials(places), gauge), writes, probe.field)
