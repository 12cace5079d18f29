"""A whole discretisation in one file: Burgers' equation on a ring, with a source, in differences.

It gives a `System` and a way between grids. All else comes from the core.
"""

import functools
import math

import numpy as np
import torch

from hybridflow.backends.base import SteppedPrior
from hybridflow.method.space import Space
from hybridflow.parallel.decomposition import SERIAL
from hybridflow.parallel.halo import window
from hybridflow.parallel.padding import Edge, Padding
from hybridflow.problem.base import BaseProblem
from hybridflow.timestepping.control import Solver
from hybridflow.timestepping.integrators import etdrk4
from hybridflow.timestepping.sparse import SparseLinear
from hybridflow.timestepping.system import System

VISCOSITY = 0.1


def ring(n):
    return torch.arange(n, dtype=torch.float64) * 2 * math.pi / n


class Burgers(System):
    def __init__(self, n):
        self.x, self.h, rows = ring(n), 2 * math.pi / n, np.arange(n).repeat(3)
        stencil = VISCOSITY / self.h**2 * np.tile([-1, 2, -1], n)
        self.linear = SparseLinear(
            window(SERIAL, (n,), (True,), 0, 0),
            1,
            rows,
            (rows + np.tile([-1, 0, 1], n)) % n,
            stencil,
        )

    def forcing(self, t, y):
        flux = y**2 / 2
        source = 0.2 * torch.cos(self.x - t).to(y)
        return (flux.roll(1, -1) - flux.roll(-1, -1)) / (2 * self.h) + source


class Ring(Space):
    error_ratio = 4  # It is of second order.

    def __init__(self, n):
        self.points, self.state_fields, self.padding = (n,), {"u": ()}, Padding([Edge("periodic")])
        self._system = functools.cache(Burgers)

    def coordinates(self):
        return {"x": ring(*self.points).numpy()}

    def resample(self, state, points, increment=False):
        if state.shape[2:] == points:
            return state
        modes = torch.fft.rfft(state, norm="forward")[..., : min(*points, state.shape[2]) // 2]
        return torch.fft.irfft(modes, *points, norm="forward")

    def system(self, points, intervals):
        return self._system(*points)


class Toy(BaseProblem):
    def __init__(self, n):
        self._space = Ring(n)
        self.points, self.state_fields = self._space.points, self._space.state_fields

    @property
    def space(self):
        return self._space

    def describe(self):
        return {"toy": self.points}

    def initial_state(self):
        return (0.5 * torch.sin(ring(*self.points)) + 0.2).view(1, 1, -1)


class ToyPrior(SteppedPrior):
    name = "toy"

    def _solver(self):
        return Solver(etdrk4, functools.partial(self.problem.space.system, self.points))
