"""Explicit steps on a cut mesh: classical Runge-Kutta, near its limit of stability."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from torch import Tensor

from hybridflow.backends.finite_volume.cut.system import CutDae, CutSystem
from hybridflow.backends.finite_volume.implicit.assembly import Assembly
from hybridflow.backends.finite_volume.implicit.terms import CENTRES
from hybridflow.parallel.overlap import Overlap
from hybridflow.problem.equations.algebra import jets
from hybridflow.support.types import Array
from hybridflow.timestepping.control import Controller, StepTolerance
from hybridflow.timestepping.integrators import rk4
from hybridflow.timestepping.intervals import Interval

_REACH = 2.6  # the radius of the half disc in which the method is stable
_RELATIVE = 1e-2  # the default tolerance of the embedded method, which is two orders lower
_AT_A_TIME = 16  # steps between two looks at the limit
_STALLED = 1e-10  # of the time to cover


def _perron_root(matrix: Any, overlap: Overlap) -> float:
    """A bound on the eigenvalues that no choice of units changes. A wave has a period of two."""
    matrix, vector, growth = abs(matrix), np.ones(matrix.shape[0]), 0.0
    for _ in range(12):
        vector = overlap.refreshed(matrix @ overlap.refreshed(matrix @ vector))
        vector /= (growth := overlap.largest(vector)) or 1
    return math.sqrt(growth)


class _Limit:
    """The flow's speed bounds its transport, and the Jacobian all the rest."""

    def __init__(self, balance: CutDae) -> None:
        self._balance, equations, first = balance, balance.mesh.own, balance.evolving
        rest = [term for term in equations.terms if not equations.is_carried(term)]
        inner = [x.body for x in rest if x.row.site == CENTRES and x.body.free_symbols]
        is_fixed = all(body in jets(body) or not jets(body) for body in inner)
        self._rest = None if is_fixed else Assembly(balance.mesh, rest)
        self._root = _perron_root(balance.linear_terms[:first, :first], balance.evolving_overlap)
        is_upwinded = any(term.role == "upwinding" for term in equations.terms)
        self._factors = (1.5 if is_upwinded else 1.0) / balance.mesh.widths

    def __call__(self, t: float, y: Array) -> float:
        """The largest rate."""
        balance, root = self._balance, self._root
        if self._rest:
            places = np.divmod(self._rest.entries, balance.mesh.size)
            values = self._rest.jacobian(t, balance.closed(y, t))
            matrix = sparse.csr_matrix((values, places), (balance.mesh.size,) * 2)
            root = _perron_root(matrix[: len(y), : len(y)], balance.evolving_overlap)
        if not (flow := balance.mesh.own.flow):
            return root
        speeds = abs(balance.numbering.on_grid(y)[list(flow.velocity)])
        return math.hypot(root, balance.decomp.largest(np.tensordot(self._factors, speeds, 1)))


class ExplicitSolver:
    """An `Advance`. Its steps also follow their error, which catches a flow that speeds up."""

    is_stable = True

    def __init__(self, system: Callable[[], CutSystem]) -> None:
        self._system = system

    @functools.cached_property
    def _limit(self) -> _Limit:
        return _Limit(self._system().balance)

    @np.errstate(all="ignore")
    def __call__(
        self, state: Tensor, intervals: Sequence[Interval], controller: Controller
    ) -> Tensor:
        system = self._system()
        y = system.encode(state, intervals[0].time(0))
        tolerance = controller.tolerance or StepTolerance.for_state(system.decomp, state, _RELATIVE)
        for start, length in intervals:
            left, longest = length, min(controller.longest, length / controller.fewest)
            while left > 0:
                t = start + (length - left)
                is_finite = system.decomp.everywhere(np.isfinite(y).all())
                rate = max(self._limit(t, row) for row in y) if is_finite else math.inf
                if not rate * length * _STALLED < 1:
                    return state * math.nan
                count = math.ceil(left * max(rate / _REACH, 1 / longest) * (1 - 1e-9))
                span = left * (min(count, _AT_A_TIME) / count)
                own = dataclasses.replace(
                    controller, longest=left / count, tolerance=tolerance, fewest=1
                )
                y, left = own(rk4, system, [Interval(t, span)], y), left - span
        return system.decode(y, intervals[-1].time(1)).to(state)
