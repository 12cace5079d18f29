"""Reference solvers in NumPy and SciPy alone. They share no code with hybridflow."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import BarycentricInterpolator

WRITES = 10


def _etdrk4(symbol, forcing, modes, until, steps):
    """Cox and Matthews's scheme, with Kassam and Trefethen's contour means."""
    h = until / WRITES / steps
    z = h * symbol[..., None] + np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)
    whole, half, e = np.exp(h * symbol), np.exp(h * symbol / 2), np.exp(z)
    q = h * ((np.exp(z / 2) - 1) / z).mean(-1)
    first = h * ((-4 - z + e * (4 - 3 * z + z**2)) / z**3).mean(-1)
    middle = h * ((2 + z + e * (z - 2)) / z**3).mean(-1)
    last = h * ((-4 - 3 * z - z**2 + e * (4 - z)) / z**3).mean(-1)
    found = [modes]
    for step in range(WRITES * steps):
        t = step * h
        fu = forcing(t, modes)
        fa = forcing(t + h / 2, a := half * modes + q * fu)
        fb = forcing(t + h / 2, half * modes + q * fa)
        fc = forcing(t + h, half * a + q * (2 * fb - fu))
        modes = whole * modes + first * fu + 2 * middle * (fa + fb) + last * fc
        if (step + 1) % steps == 0:
            found.append(modes)
    return np.array(found)


def periodic(shape, symbols, terms, initial, until, steps, accuracy):
    """`(write, field, *shape)` on [0, 2 pi] along each axis, from a grid twice as fine.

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

    symbol, before = np.array([s + 0j * k[0] for s in symbols(k)]), None
    for count in steps * 2 ** np.arange(12):
        with np.errstate(all="ignore"):
            found = backward(_etdrk4(symbol, forcing, forward(initial(x)), until, count))
            found = found[(..., *[slice(None, None, 2)] * len(shape))]
            rows = found.swapaxes(0, 1).reshape(found.shape[1], WRITES + 1, -1)
            if before is not None:
                gaps = np.sqrt(((rows - before) ** 2).mean(2)).max(1)
                if (gaps <= accuracy * rows.std((1, 2))).all():
                    return found
        before = rows
    raise RuntimeError("The reference has not converged.")


def between_walls(places, rate, walls, initial, until, degree=96):
    """`(write, field, place)` on [0, 1], by Chebyshev collocation and SciPy's Radau method.

    `rate(t, x, u, d)` gives dt of each field. `walls` has for each field and side `(a, b, g)`, for
    `a*u + b*dx(u) = g(t)`.
    """
    x = (1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2
    weights = (-1.0) ** np.arange(degree + 1) * np.r_[0.5, np.ones(degree - 1), 0.5]
    matrix = np.outer(1 / weights, weights) / (x[:, None] - x + np.eye(degree + 1))
    matrix -= np.diag(matrix.sum(1))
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

    times, start = np.linspace(0, until, WRITES + 1), np.array(initial(x))[:, 1:-1].ravel()
    found = solve_ivp(inner_rate, (0, until), start, "Radau", times, rtol=1e-8, atol=1e-10)
    assert found.success
    fields = [completed(t, y) for t, y in zip(times, found.y.T)]
    return np.array([BarycentricInterpolator(x, u.T)(places).T for u in fields])
