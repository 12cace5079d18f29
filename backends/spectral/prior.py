"""A dealiased pseudo-spectral solver in torch, as a prior."""

from collections.abc import Sequence
from typing import Any

from hybridflow.backends.base import torch_problem
from hybridflow.backends.shared import TorchPrior
from hybridflow.problem.discretisation import Tuning
from hybridflow.problem.equations.pde import Linear
from hybridflow.problem.problem import Problem
from hybridflow.timestepping.control import Advance


class SpectralPrior(TorchPrior):
    """Fourier modes, and sines, cosines or polynomials between walls. Batched, differentiable.

        prior = SpectralPrior(problem, points=(32, 32))
        later = prior.step(state, tau=0.01)  # state: (batch, channel, 32, 32)

    Args:
        problem: A `Problem`.
        points: The prior's grid: a count for each axis, or one for all. Default: the target's.
        substeps: Of ETDRK4, for each `tau`. Default: the fewest that are stable.
        dealias: False takes a series' products on the grid itself, which is quicker.
        split: Linear terms to add to both sides of a series' equations, as `plan` finds them.
        tolerance: With one, a substep is halved until its estimated RMS error is below that.
        comm: The mpi4py communicator whose ranks share it out. Default: all ranks.
    """

    name = "spectral"

    def __init__(
        self,
        problem: Problem,
        points: int | Sequence[int] | None = None,
        substeps: int | None = None,
        *,
        dealias: bool = True,
        split: Sequence[Sequence[Any]] = (),
        tolerance: float | None = None,
        comm: Any = None,
    ) -> None:
        terms = tuple(
            Linear(row, column, tuple(order), factor) for row, column, order, factor in split
        )
        self.tuning = Tuning(terms, bool(dealias))
        super().__init__(
            torch_problem(problem, self.name).for_spectral_solvers(),
            points,
            substeps,
            tolerance,
            comm,
        )

    def _solver(self) -> Advance:
        return self.problem.space.spectral_solver(self.points, self.tuning)

    def settings(self, tau: float) -> dict[str, Any]:
        """What the first release lacked is left out unless set, so that its files still fit."""
        split = [
            [row, column, list(order), factor] for row, column, order, factor in self.tuning.split
        ]
        settings = super().settings(tau) | ({"split": split} if split else {})
        return settings if self.tuning.dealias else settings | {"dealias": False}
