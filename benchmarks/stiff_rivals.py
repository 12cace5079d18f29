"""Stiff problems as users of SciPy write them: finite volumes on a uniform grid.

Each is `dt(m(u)) = div(k(u) grad(u)) + s(u)`, where `u` is `(*cells, field)`. Walls are in `s`.
"""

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

    def capacity(self, u):
        return np.ones_like(u)

    def conductivity(self, u):
        return np.ones_like(u)

    def source(self, u):
        return np.zeros_like(u)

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

    def capacity(self, u):
        return 4.5e6 + 0 * u

    def conductivity(self, u):
        return np.interp(u, [300, 700, 1100, 1300], [52, 40, 27, 28])

    def _losses(self, u):
        """For each axis: its last cells, and their loss of heat."""
        for axis, h in enumerate(self.widths):
            last = (*[slice(None)] * axis, -1)
            resistance, glow = h / 2 / self.conductivity(u[last]), 4 * 4.536e-8 * u[last] ** 3
            share = 1 / (h + h * resistance * glow)
            yield last, 4.536e-8 * (u[last] ** 4 - 300**4) * share

    def source(self, u):
        found = np.zeros_like(u)
        for last, loss in self._losses(u):
            found[last] -= loss
        return found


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
