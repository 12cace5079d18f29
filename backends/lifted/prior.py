"""`LiftedPrior`, which steps a lifted Dedalus problem in torch."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from torch import Tensor

from hybridflow.backends.lifted.problem import LiftedProblem
from hybridflow.backends.shared import SharedPrior
from hybridflow.errors import choice
from hybridflow.problem.base import BaseProblem
from hybridflow.timestepping.control import Advance, Controller, Solver
from hybridflow.timestepping.integrators import ImplicitExplicit
from hybridflow.timestepping.intervals import Interval


def _method(
    explicit: Sequence[Sequence[float]], implicit: Sequence[Sequence[float]]
) -> ImplicitExplicit:
    """The method whose tableaux have these rows: below the diagonal, and from column 1 to it."""
    tableaux = np.zeros((2, len(explicit) + 1, len(explicit) + 1))
    for stage, rows in enumerate(zip(explicit, implicit), 1):
        tableaux[0, stage, :stage], tableaux[1, stage, 1 : stage + 1] = rows
    return ImplicitExplicit(*tableaux)


_GAMMA, _DELTA = 1 - 0.5**0.5, -(0.5**0.5)
# From Ascher, Ruuth and Spiteri (1997), sections 2.1, 2.6 and 2.8, under Dedalus's names.
METHODS = {
    "RK111": _method([[1]], [[1]]),
    "RK222": _method([[_GAMMA], [_DELTA, 1 - _DELTA]], [[_GAMMA], [1 - _GAMMA, _GAMMA]]),
    "RK443": _method(
        [[1 / 2], [11 / 18, 1 / 18], [5 / 6, -5 / 6, 1 / 2], [1 / 4, 7 / 4, 3 / 4, -7 / 4]],
        [[1 / 2], [1 / 6, 1 / 2], [-1 / 2, 1 / 2, 1 / 2], [3 / 2, -3 / 2, 1 / 2, 1 / 2]],
    ),
}


class LiftedPrior(SharedPrior):
    """A coarse solver of a lifted problem, by one of the implicit-explicit `METHODS`.

    It is what a `DedalusPrior` with `engine="torch"` is, and what a model's file brings back.
    """

    name = "dedalus"
    varies_on_blocks = False

    def __init__(
        self,
        problem: BaseProblem,
        points: int | Sequence[int] | None = None,
        substeps: int | None = None,
        scheme: str = "RK443",
        tolerance: float | None = None,
    ) -> None:
        super().__init__(
            problem, points, substeps, tolerance, scheme=choice("scheme", scheme, tuple(METHODS))
        )

    @property
    def steps_modes(self) -> bool:
        return isinstance(self.problem, LiftedProblem) and not self.has_own_step

    def advance_modes(self, coefficients: Tensor, t: float, tau: float) -> Tensor:
        intervals = self.problem.timeline.intervals(t, tau)
        return self._stepped_modes(
            coefficients, intervals, self._controller(tau, self.substeps(tau))
        )

    def _stepped_modes(
        self, coefficients: Tensor, intervals: Sequence[Interval], controller: Controller
    ) -> Tensor:
        system = cast(LiftedProblem, self.problem).space.system(self.points)
        return system.stepped(coefficients, METHODS[self.config.scheme], intervals, controller)

    def _stepped(self, state: Tensor, t: float, tau: float, substeps: int) -> Tensor:
        is_traced = isinstance(self.problem, LiftedProblem) and self.problem.is_traced
        return super()._stepped(state if is_traced else state.detach(), t, tau, substeps)

    def settings(self, tau: float) -> dict[str, Any]:
        return super().settings(tau) | {"scheme": self.config.scheme}

    def _solver(self) -> Advance:
        problem, points = self.problem, self.points
        assert isinstance(problem, LiftedProblem)
        problem.script.grids.add(points)
        return Solver(METHODS[self.config.scheme], lambda _: problem.space.system(points))
