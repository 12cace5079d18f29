"""A dealiased pseudo-spectral solver in torch, as a prior."""

from collections.abc import Sequence

from hybridflow.backends.base import SteppedPrior, torch_problem
from hybridflow.spaces.problem import Problem
from hybridflow.support.abilities import Advance


class SpectralPrior(SteppedPrior):
    """Fourier modes, and sines, cosines or polynomials between walls. Batched, differentiable.

        prior = SpectralPrior(problem, points=(32, 32))
        later = prior.step(state, tau=0.01)  # state: (batch, channel, 32, 32)

    Args:
        problem: A `Problem`.
        points: The prior's grid: a count for each axis, or one for all. Default: the target's.
        substeps: Of ETDRK4, for each `tau`. Default: the fewest that are stable.
    """

    name = "spectral"
    accuracy = None

    def __init__(
        self,
        problem: Problem,
        points: int | Sequence[int] | None = None,
        substeps: int | None = None,
    ) -> None:
        super().__init__(torch_problem(problem, self.name).for_spectral_solvers(), points, substeps)

    def _solver(self) -> Advance:
        return torch_problem(self.problem, self.name).space.spectral_solver(self.points)
