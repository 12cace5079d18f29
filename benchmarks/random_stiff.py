"""Seeded random stiff problems between walls, each written as text and as finite volumes."""

import numpy as np
from independent import dense_times, recorded
from scipy.interpolate import CubicSpline
from stiff_rivals import Volumes, by_scipy

import hybridflow as hf

CELLS = 384


def _posed(draw, equations, initial, until, form, scales):
    """The parts of a `Drawn`. Its truth is by Richardson's rule, from 3 and 9 times the cells."""
    problem, probe = draw.posed(equations, {"x": hf.Axis((0, 1), CELLS, False)}, initial)
    times, writes = dense_times(until)

    def refined(factor):
        volumes = form((factor * CELLS,))
        values = by_scipy(volumes, times, "BDF", 1e-8, scales).swapaxes(1, 2)
        centres, (place,) = volumes.centres[0], probe.place
        near = abs(centres - place) < 4 * volumes.widths[0]
        gauge = CubicSpline(centres[near], values[:, probe.field, near], axis=1)(place)
        return values[..., factor // 2 :: factor], gauge

    def solve(_):
        states, gauge = (fine + (fine - coarse) / 8 for coarse, fine in zip(refined(3), refined(9)))
        return recorded(zip(times, states, gauge), writes, probe.field)

    return problem, until, probe, solve


def fast_kinetics(draw):
    """A fast equilibrium, or a trace of a radical that is in a quasi-steady state."""
    fast, slow, nu = draw.between(1e3, 1e8), draw.between(0.3, 3), draw.between(1e-3, 0.1)
    n, size, is_radical = draw.whole(1, 4), draw.between(0.2, 0.9), draw.whole(0, 1)
    gained = f"{fast}*(a^2 - b)"
    texts = f"{slow}*a*(1 - a) - {gained}", gained
    if is_radical:
        texts = f"-{slow}*a - {fast**0.5}*a*b", f"{slow}*a - {fast}*b^2"

    class Form(Volumes):
        fields = 2

        def start(self):
            return np.outer(1 + size * np.cos(n * np.pi * self.centres[0]), [1, 0])

        def conductivity(self, u):
            return nu * np.array([1, 0.1]) + 0 * u

        def source(self, u):
            a, b = u.T
            if is_radical:
                return np.c_[-slow * a - fast**0.5 * a * b, slow * a - fast * b * b]
            return np.c_[slow * a * (1 - a) - fast * (a * a - b), fast * (a * a - b)]

    equations = [f"dt(a) = {nu}*lap(a) + {texts[0]}", f"dt(b) = {nu / 10}*lap(b) + {texts[1]}"]
    equations += [f"dx({name})(x={x}) = 0" for name in "ab" for x in (0, 1)]
    initial, scales = {"a": f"1 + {size}*cos({n}*pi*x)", "b": 0}, [1, fast ** (-is_radical / 2)]
    return _posed(draw, equations, initial, draw.between(0.5, 3), Form, np.array(scales))


def nonlinear_heat(draw):
    """A steep conductivity, perhaps a latent heat, and a wall that radiates."""
    power, glow, width = draw.between(0.3, 3), draw.between(0.1, 3), draw.between(0.04, 0.2)
    latent, size = draw.whole(0, 1) * draw.between(1, 10), draw.between(0.2, 0.8)

    class Form(Volumes):
        def start(self):
            return 1.2 + size * np.cos(np.pi * self.centres[0][:, None])

        def capacity(self, u):
            return 1 + latent / np.cosh((u - 1) / width) ** 2

        def conductivity(self, u):
            return abs(u) ** power

        def source(self, u):
            found, last, h = np.zeros_like(u), u[-1], self.widths[0]
            found[-1] = -glow * last**4 / (h + 2 * h * h * glow * last ** (3 - power))
            return found

    equations = [f"(1 + {latent}*sech((T - 1)/{width})^2)*dt(T) = dx(T^{power}*dx(T))"]
    equations += ["dx(T)(x=0) = 0", f"(T^{power}*dx(T) + {glow}*T^4)(x=1) = 0"]
    initial = {"T": f"1.2 + {size}*cos(pi*x)"}
    return _posed(draw, equations, initial, draw.between(0.1, 3), Form, np.ones(1))


KINDS = [fast_kinetics, nonlinear_heat]
