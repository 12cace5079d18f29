"""Stiff problems as users of SciPy and FiPy write them: finite volumes on a uniform grid.

Each is `dt(m(u)) = div(k(u) grad(u)) + s(u)`, where `u` is `(*cells, field)`. Walls are in `s`.
"""

import functools
import math
import time
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp


@dataclass
class Volumes:
    points: tuple[int, ...]
    lengths = (1.0,)
    fields = 1

    def __post_init__(self):
        self.widths = [length / n for length, n in zip(self.lengths, self.points)]
        self.centres = [h * (np.arange(n) + 0.5) for h, n in zip(self.widths, self.points)]

    def stored(self, u):
        return u

    def capacity(self, u):
        return np.ones_like(u)

    def conductivity(self, u):
        return np.ones_like(u)

    def source(self, u):
        return np.zeros_like(u)

    def source_slopes(self, u):
        """`(*cells, row, column)`."""
        return np.zeros((*u.shape, self.fields))

    def rate(self, t, flat):
        u = flat.reshape(*self.points, self.fields)
        total = self.source(u)
        for axis, h in enumerate(self.widths):
            own, into = u.swapaxes(0, axis), total.swapaxes(0, axis)
            flux = self.conductivity((own[1:] + own[:-1]) / 2) * (own[1:] - own[:-1]) / h**2
            into[:-1] += flux
            into[1:] -= flux
        return (total / self.capacity(u)).ravel()


class HotElectrons(Volumes):
    lengths, until = (5e7,), 20

    def start(self):
        return 1e5 + 2.4e6 * np.exp(-((self.centres[0][:, None] / 5e6) ** 2))

    def conductivity(self, u):
        return 2.5e-4 * abs(u) ** 2.5


class RadiatingPlate(Volumes):
    lengths, until = (0.05,), 7200

    def start(self):
        return np.full((*self.points, 1), 1200.0)

    def stored(self, u):
        return 4.5e6 * u

    def capacity(self, u):
        return 4.5e6 + 0 * u

    def conductivity(self, u):
        return np.interp(u, [300, 700, 1100, 1300], [52, 40, 27, 28])

    def _losses(self, u):
        """For each axis: its last cells, their loss of heat, and its slope."""
        for axis, h in enumerate(self.widths):
            last = (*[slice(None)] * axis, -1)
            resistance, glow = h / 2 / self.conductivity(u[last]), 4 * 4.536e-8 * u[last] ** 3
            share = 1 / (h + h * resistance * glow)
            yield last, 4.536e-8 * (u[last] ** 4 - 300**4) * share, glow * share

    def source(self, u):
        found = np.zeros_like(u)
        for last, loss, _ in self._losses(u):
            found[last] -= loss
        return found

    def source_slopes(self, u):
        found = np.zeros_like(u)
        for last, _, slope in self._losses(u):
            found[last] -= slope
        return found[..., None]


def by_scipy(own, times, method, tolerance, scales, patience=math.inf):
    """`(write, *cells, field)`. LSODA is given the Jacobian's band, and the others its pattern."""
    size, band = own.fields * math.prod(own.points), own.fields * math.prod(own.points[1:])
    if method == "LSODA":
        options = {"lband": band, "uband": band}
    else:
        offsets = sorted({*range(-own.fields, own.fields + 1), band, -band})
        options = {"jac_sparsity": sparse.diags([1.0] * len(offsets), offsets, (size, size))}
    options |= {"rtol": max(tolerance / 100, 1e-12)}
    options |= {"atol": tolerance * np.tile(scales, size // own.fields)}
    deadline = time.perf_counter() + patience

    def rate(t, flat):
        if time.perf_counter() > deadline:
            raise TimeoutError
        return own.rate(t, flat)

    try:
        found = solve_ivp(rate, (0, times[-1]), own.start().ravel(), method, times, **options)
    except TimeoutError:
        found = None
    if not (found and found.success):
        return np.full((len(times), *own.points, own.fields), np.nan)
    return found.y.T.reshape(-1, *own.points, own.fields)


@functools.cache
def _fipy_equations(points, widths, fields):
    """FiPy's own implicit sources turn explicit by their sign, so transient terms stand in."""
    import fipy

    sizes = {f"n{a}": n for a, n in zip("xy", points[::-1])}
    sizes |= {f"d{a}": h for a, h in zip("xy", widths[::-1])}
    mesh = (fipy.Grid1D if len(points) == 1 else fipy.Grid2D)(**sizes)
    unknowns = [fipy.CellVariable(mesh, value=0.0, hasOld=True) for _ in range(fields)]
    rights = [fipy.CellVariable(mesh, value=0.0) for _ in unknowns]
    slopes = [[fipy.CellVariable(mesh, value=1.0) for _ in unknowns] for _ in unknowns]
    faces = [fipy.FaceVariable(mesh, value=1.0) for _ in unknowns]
    equations = [
        sum(fipy.TransientTerm(slope, var=other) for slope, other in zip(row, unknowns))
        == fipy.DiffusionTerm(face, var=unknown) + right
        for row, face, unknown, right in zip(slopes, faces, unknowns, rights)
    ]
    equation = functools.reduce(lambda a, b: a & b, equations)
    solver = fipy.LinearLUSolver(tolerance=1e-10, iterations=1, criterion="initial")
    return equation, solver, unknowns, rights, slopes, faces


def by_fipy(own, times, steps, sweeps, onset):
    """BDF2 from an extrapolated guess, with Newton's sweeps in all but the conductivity.

    About `steps` steps are even up to the share `onset` of the run, and then grow geometrically.
    """
    key = own.points, tuple(own.widths), own.fields
    equation, solver, unknowns, rights, slopes, faces = _fipy_equations(*key)

    def swept(u, size, base):
        capacity, identity = own.capacity(u), np.eye(own.fields)
        matrix = capacity[..., None] * identity / size - own.source_slopes(u)
        right = (base - own.stored(u)) / size + own.source(u) + (matrix @ u[..., None])[..., 0]
        for row, unknown in enumerate(unknowns):
            unknown.value, rights[row].value = u[..., row].ravel(), right[..., row].ravel()
            faces[row].value = own.conductivity(unknown.faceValue.value)
            for column, slope in enumerate(slopes[row]):
                slope.value = matrix[..., row, column].ravel()
        equation.solve(dt=1.0, solver=solver)
        return np.stack([x.value for x in unknowns], -1).reshape(u.shape)

    marks = np.log1p(np.r_[0, times] / times[-1] / onset)
    u = before = own.start()
    t, last, written = 0.0, math.inf, []
    for low, high in zip(marks, marks[1:]):
        for mark in np.linspace(low, high, math.ceil(steps * (high - low) / marks[-1]) + 1)[1:]:
            size = times[-1] * onset * np.expm1(mark) - t
            ratio, now, earlier = size / last, own.stored(u), own.stored(before)
            base = now + ratio**2 / (1 + 2 * ratio) * (now - earlier)
            guess = u + ratio * (u - before)
            for _ in range(sweeps):
                guess = swept(guess, size * (1 + ratio) / (1 + 2 * ratio), base)
            before, u, t, last = u, guess, t + size, size
        written.append(u)
    return np.array(written)
