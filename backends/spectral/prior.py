"""A dealiased pseudo-spectral solver in torch, as the prior whose steps a network corrects."""

from collections.abc import Sequence
from typing import Any

from hybridflow.backends.finite_difference import FiniteDifferencePrior
from hybridflow.backends.shared import TorchPrior
from hybridflow.errors import InputError
from hybridflow.problem.discretisation import UNTUNED, Tuning
from hybridflow.problem.equations.pde import Linear
from hybridflow.problem.problem import Problem
from hybridflow.timestepping.control import Advance


class SpectralPrior(TorchPrior):
    """A pseudo-spectral solver with ETDRK4 steps, which is batched and differentiable.

    It uses Fourier modes on periodic axes, and sines, cosines or Legendre polynomials between
    walls.

        prior = SpectralPrior(problem, points=(32, 32))
        later = prior.step(state, tau=0.01)  # state: (batch, channel, 32, 32)

    Args:
        problem: A `Problem`.
        points: The prior's grid: a count for each axis, or one for all. Default: the target's.
        substeps: The number of ETDRK4 steps in each `tau`. Default: the fewest that are stable.
        dealias: The share of the zero-padding that removes all aliasing: True is all, and False is
            none. Less is quicker.
        split: Linear terms to add to both sides of the Fourier equations, as `plan` finds them.
        tolerance: If given, a substep is halved until its estimated RMS error is below that.
        comm: The mpi4py communicator whose ranks share out the grid. Default: all ranks.
    """

    name = "spectral"

    def __init__(
        self,
        problem: Problem,
        points: int | Sequence[int] | None = None,
        substeps: int | None = None,
        *,
        dealias: float = True,
        split: Sequence[Sequence[Any]] = (),
        tolerance: float | None = None,
        comm: Any = None,
    ) -> None:
        terms = (Linear(row, column, tuple(order), factor) for row, column, order, factor in split)
        if not (isinstance(dealias, int | float) and 0 <= dealias <= 1):
            raise InputError(f"dealias is True, False or a share between them, not {dealias!r}.")
        problem, tuning = self._checked(problem), Tuning(tuple(terms), dealias)
        super().__init__(
            problem.for_spectral_solvers(), points, substeps, tolerance, comm, tuning=tuning
        )

    @property
    def tuning(self) -> Tuning:
        return self.config.tuning

    def with_parameters_of(self, problem: Problem) -> TorchPrior:
        if problem.space.backend == self.name or self.has_own_step:
            return self.rediscretised(problem)
        # The values call for the flux form. That solver shares this one's MPI ranks and settings.
        other = object.__new__(FiniteDifferencePrior)
        vars(other).update(vars(self), accuracy=2)
        return other.rebuilt(problem, tuning=UNTUNED)

    def _solver(self) -> Advance:
        return self.problem.space.spectral_solver(self.points, self.config.tuning)

    def settings(self, tau: float) -> dict[str, Any]:
        # Defaults are left out, since stored models are matched by these settings.
        (terms, dealias), settings = self.config.tuning, super().settings(tau)
        if terms:
            settings["split"] = [[row, column, list(order), x] for row, column, order, x in terms]
        return settings if dealias == 1 else settings | {"dealias": dealias}
