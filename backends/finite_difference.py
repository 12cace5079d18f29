"""The prior (coarse solver) that takes finite differences or finite volumes, in PyTorch."""

import contextlib
from collections.abc import Sequence
from typing import Any, Self

from hybridflow.backends.shared import TorchPrior
from hybridflow.errors import InputError
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.problem.problem import Problem
from hybridflow.timestepping.control import Advance


class FiniteDifferencePrior(TorchPrior):
    """A batched, differentiable finite-difference solver, in flux form where a problem needs it.

        prior = FiniteDifferencePrior(problem, points=(32, 32))
        later = prior.step(state, tau=0.01)  # state: (batch, channel, 32, 32)

    Args:
        problem: A `Problem`.
        points: The prior's grid: a count for each axis, or one for all. Default: the target's.
        substeps: The number of substeps in each step `tau`. Default: the fewest that are stable.
        order: The order of accuracy of the stencils, 2 or 4.
        tolerance: If given, a substep is halved until its estimated RMS error is below this.
        comm: The mpi4py communicator whose ranks divide up the grid. Default: all ranks.
    """

    name = "finite-difference"
    takes_shocks = True

    def __init__(
        self,
        problem: Problem,
        points: int | Sequence[int] | None = None,
        substeps: int | None = None,
        order: int = 2,
        *,
        tolerance: float | None = None,
        comm: Any = None,
    ) -> None:
        if order not in (2, 4):
            raise InputError(f"The order of the finite differences must be 2 or 4, not {order!r}.")
        self.accuracy = order
        problem = self._checked(problem)
        discretised = problem if order == 2 else problem.for_spectral_solvers()
        super().__init__(discretised, points, substeps, tolerance, comm)
        if problem.solids and self.points != problem.points:
            self._spread_out(lambda prior: prior.problem.warn_if_thin(self.points))

    def _solver(self) -> Advance:
        return self.problem.space.difference_solver(self.points, self.accuracy or 2)

    def for_shocks(self, decomp: Decomposition) -> Self | None:
        with contextlib.suppress(InputError):
            if in_flux_form := self.problem.on(decomp).for_shocks():
                return self.rediscretised(in_flux_form.on(self.decomp))
        return None

    def settings(self, tau: float) -> dict[str, Any]:
        return super().settings(tau) | {"order": self.accuracy}
