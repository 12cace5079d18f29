"""A dealiased pseudo-spectral solver in torch, as a prior."""

from collections.abc import Sequence
from typing import Any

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
        terms = (Linear(row, column, tuple(order), factor) for row, column, order, factor in split)
        problem, tuning = self._checked(problem), Tuning(tuple(terms), bool(dealias))
        super().__init__(
            problem.for_spectral_solvers(), points, substeps, tolerance, comm, tuning=tuning
        )

    @property
    def tuning(self) -> Tuning:
        return self.config.tuning

    def _solver(self) -> Advance:
        return self.problem.space.spectral_solver(self.points, self.config.tuning)

    def settings(self, tau: float) -> dict[str, Any]:
        # Defaults are left out, since stored models are matched by these settings.
        (terms, dealias), settings = self.config.tuning, super().settings(tau)
        if terms:
            settings["split"] = [[row, column, list(order), x] for row, column, order, x in terms]
        return settings if dealias else settings | {"dealias": False}
