"""Explicit time stepping for the cut-cell scheme, by classical RK4 near its stability limit."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from hybridflow.backends.finite_volume.cut.system import CutDae, CutSystem
from hybridflow.backends.finite_volume.implicit.assembly import Assembly
from hybridflow.backends.finite_volume.implicit.terms import CENTRES
from hybridflow.parallel.overlap import Overlap
from hybridflow.problem.equations.algebra import jets
from hybridflow.support.types import Array
from hybridflow.timestepping.control import Advance, Controller, Integration, StepTolerance
from hybridflow.timestepping.integrators import RK4_RADIUS, rk4
from hybridflow.timestepping.intervals import Interval

_RELATIVE = 1e-2  # the default tolerance of the embedded method, which is two orders lower
_POWER_STEPS = 12  # of the power method: enough for a bound that the error control backs up
_UPWINDED = 1.5  # Upwinding makes the eigenvalues of transport larger by about this factor.


def _perron_root(matrix: Any, overlap: Overlap) -> float:
    """Estimate the spectral radius of the entrywise `|matrix|` by the power method.

    That radius bounds the eigenvalues of `matrix`, whatever the units of the unknowns.
    """
    matrix, vector, growth = abs(matrix), np.ones(matrix.shape[0]), 0.0
    for _ in range(_POWER_STEPS):  # Each applies it twice, since a wave has a period of two.
        vector = overlap.refreshed(matrix @ overlap.refreshed(matrix @ vector))
        vector /= (growth := overlap.largest(vector)) or 1
    return math.sqrt(growth)


class _SpectralBound:
    """Estimates the largest eigenvalue magnitude of the cut-cell equations, to limit RK4's step.

    It is `hypot(r, a)`, where `a` is the largest `sum of |u_k| / h_k` of the flow, increased if
    upwinded, and `r` is the spectral radius of `|Jacobian|` for all terms but advection.
    """

    def __init__(self, dae: CutDae) -> None:
        self._dae, equations, size = dae, dae.mesh.equations, dae.evolving
        others = [term for term in equations.terms if not equations.is_carried(term)]
        bodies = [x.body for x in others if x.row.site == CENTRES and x.body.free_symbols]
        is_linear = all(body in jets(body) or not jets(body) for body in bodies)
        self._nonlinear = None if is_linear else Assembly(dae.mesh, others)
        self._root = _perron_root(dae.rates.linear[:size, :size], dae.evolving_overlap)
        is_upwinded = any(term.role == "upwinding" for term in equations.terms)
        self._factors = (_UPWINDED if is_upwinded else 1.0) / dae.mesh.widths

    def __call__(self, t: float, y: Array) -> float:
        """The estimated spectral radius at time `t`, for the evolving unknowns `y` of one state."""
        dae, root = self._dae, self._root
        if self._nonlinear:
            matrix = self._nonlinear.matrix(t, dae.closed(y, t))
            root = _perron_root(matrix[: len(y), : len(y)], dae.evolving_overlap)
        if not (flow := dae.mesh.equations.flow):
            return root
        speeds = abs(dae.numbering.on_grid(y)[list(flow.velocity)])
        return math.hypot(root, dae.decomp.largest(np.tensordot(self._factors, speeds, 1)))


@dataclasses.dataclass
class _BoundedIntegration(Integration):
    """An explicit time integration whose steps are limited by a `bound` on the eigenvalues."""

    bound: _SpectralBound
    steps_per_limit = 16  # The bound may cost as much as a step, and changes slowly.
    most_steps = 1e10 / RK4_RADIUS

    def stable_rate(self, t: float) -> float:
        if not self.system.decomp.everywhere(np.isfinite(self.y).all()):
            return math.inf
        return max(self.bound(t, row) for row in self.y) / RK4_RADIUS


class ExplicitSolver(Advance):
    """Advances states of the cut-cell scheme by adaptive steps of the classical RK4 method.

    Steps are limited by stability, and by an error estimate, which catches a flow that speeds up.
    `system` builds the discrete equations, and is not called before the first step.
    """

    is_stable = True

    def __init__(self, system: Callable[[], CutSystem]) -> None:
        self._system = system
        self._bound = functools.cache(lambda: _SpectralBound(system().dae))

    @np.errstate(all="ignore")
    def __call__(
        self, state: Tensor, intervals: Sequence[Interval], controller: Controller
    ) -> Tensor:
        system = self._system()
        tolerance = controller.tolerance or StepTolerance.for_state(system.decomp, state, _RELATIVE)
        controller = dataclasses.replace(controller, tolerance=tolerance)
        y = system.encode(state, intervals[0].time(0))
        marcher = _BoundedIntegration(rk4, system, y, self._bound())
        if not all(controller.march(marcher, interval) for interval in intervals):
            return state * math.nan
        return system.decode(marcher.y, intervals[-1].time(1)).to(state)
