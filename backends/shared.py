"""Base classes of the priors (coarse solvers) that can split their grid among MPI ranks."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

from torch import Tensor

from hybridflow.backends import ranks
from hybridflow.backends.base import SteppedPrior
from hybridflow.errors import NotDistributedError, UnsupportedError, warn
from hybridflow.parallel import blocks
from hybridflow.parallel.launch import is_on_its_own
from hybridflow.problem.problem import Problem
from hybridflow.support.types import T

if TYPE_CHECKING:
    from hybridflow.parallel.mpi import MpiGroup


class SharedPrior(SteppedPrior):
    """A prior (a coarse solver) that can split its grid among MPI ranks.

    It has two groups of the job's ranks. In `group` the first rank holds the whole state. In
    `_spread` the ranks that hold the state each have a part of the grid.
    """

    group: "MpiGroup | None" = None
    _spread: "MpiGroup | None" = None

    def group_for_blocks(self) -> "MpiGroup | None":
        # A subclass with a step of its own expects whole states.
        return None if self.has_own_step else self._spread

    def group_for_members(self) -> "MpiGroup | None":
        return self.group and self.group.job.group((self.group.size,), (0,))

    def _spread_out(self, work: Callable[[Self], T]) -> T:
        """Return `work(prior)`, computed on a copy of this prior that is split among MPI ranks.

        It is computed on this prior itself if there is one rank, or the others have other work.
        """
        spread = self._spread
        if not spread or spread.size == 1 or spread.job.running or is_on_its_own():
            return work(self)
        return spread.run(lambda: work(self.on(spread.decomp)))

    def _checked_step(self, state: Tensor, t: float, tau: float, substeps: int) -> Tensor:
        def work(prior: Self) -> Tensor:
            if prior is self:
                return SteppedPrior._checked_step(self, state, t, tau, substeps)
            block = blocks.local_block(prior.decomp, state, state.ndim - 2)
            return blocks.whole(prior.decomp, prior._checked_step(block, t, tau, substeps))

        # No gradient comes back from a whole state that the ranks have put together.
        is_followed = state.requires_grad and self.passes_gradients
        return (work(self) if is_followed else self._spread_out(work)).to(state)

    def substeps(self, tau: float) -> int:
        return self._spread_out(lambda prior: SteppedPrior.substeps(prior, tau))


class TorchPrior(SharedPrior):
    """The base of the spectral and finite-difference priors, whose solvers run in PyTorch.

    Under MPI it splits the grid among all ranks. If the scheme cannot be split, it warns and one
    rank runs it.
    """

    problem: Problem

    def __init__(
        self,
        problem: Problem,
        points: int | Sequence[int] | None,
        substeps: int | None,
        tolerance: float | None,
        comm: Any,
        **options: Any,
    ) -> None:
        if job := ranks.job_solving(problem, comm):
            self.group = job.group()
            try:
                self._spread = ranks.blocks_for(job, problem) if job.comm.size > 1 else None
            except NotDistributedError as error:
                if self.group.leads and not job.running:
                    warn(f"{error} One rank runs it, and the others only share a sweep's members.")
        super().__init__(problem, points, substeps, tolerance, **options)

    def _prepare(self) -> None:
        self.chooses_steps, self.is_implicit = self.problem.chooses_steps, self.problem.is_implicit
        # The solver for whole states waits until one is stepped, so that no rank holds one.
        if self.decomp.distributed or not self._spread:
            super()._prepare()

    @classmethod
    def _checked(cls, problem: object) -> Problem:
        """Return `problem`, or raise `UnsupportedError` if it is not a `hybridflow.Problem`."""
        if not isinstance(problem, Problem):
            raise UnsupportedError(
                f"The {cls.name} backend needs a hybridflow.Problem. Only the dedalus backend "
                "takes a function that builds a Dedalus problem."
            )
        return problem
