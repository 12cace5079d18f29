"""A prior of ours that the ranks of an MPI job can share out."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

from torch import Tensor

from hybridflow.backends import ranks
from hybridflow.backends.base import SteppedPrior
from hybridflow.errors import NotDistributedError, warn
from hybridflow.parallel import blocks
from hybridflow.parallel.launch import is_on_its_own
from hybridflow.problem.problem import Problem
from hybridflow.support.types import T

if TYPE_CHECKING:
    from hybridflow.parallel.mpi import MpiGroup


class SharedPrior(SteppedPrior):
    """In its `group` the first rank holds whole states. In `_spread` each holds a block."""

    group: "MpiGroup | None" = None
    _spread: "MpiGroup | None" = None

    def group_for_blocks(self) -> "MpiGroup | None":
        """A subclass with a step of its own expects whole states on the grid."""
        return None if self.has_own_step else self._spread

    def group_for_members(self) -> "MpiGroup | None":
        return self.group and self.group.job.group((self.group.size,), (0,))

    def _spread_out(self, work: Callable[[Self], T]) -> T:
        """Outside a run, the ranks share out the work on a user's whole state."""
        spread = self._spread
        if not spread or spread.size == 1 or spread.job.running or is_on_its_own():
            return work(self)
        return spread.run(lambda: work(self.on(spread.decomp)))

    def _checked_step(self, state: Tensor, t: float, tau: float, substeps: int) -> Tensor:
        def work(prior: Self) -> Tensor:
            if prior is self:
                return SteppedPrior._checked_step(self, state, t, tau, substeps)
            own = blocks.own(prior.decomp, state, state.ndim - 2)
            return blocks.whole(prior.decomp, prior._checked_step(own, t, tau, substeps))

        # No gradient comes back from a whole state that the ranks have put together.
        is_followed = state.requires_grad and self.passes_gradients
        return (work(self) if is_followed else self._spread_out(work)).to(state)

    def substeps(self, tau: float) -> int:
        return self._spread_out(lambda prior: SteppedPrior.substeps(prior, tau))


class TorchPrior(SharedPrior):
    """Under MPI it takes all ranks, unless only one can hold its discretisation."""

    problem: Problem

    def __init__(
        self,
        problem: Problem,
        points: int | Sequence[int] | None,
        substeps: int | None,
        tolerance: float | None,
        comm: Any,
    ) -> None:
        if job := ranks.job_for(problem, comm):
            self.group = job.group()
            try:
                self._spread = ranks.blocks_for(job, problem) if job.comm.size > 1 else None
            except NotDistributedError as error:
                if self.group.leads and not job.running:
                    warn(f"{error} One rank runs it, and the others only share a sweep's members.")
        super().__init__(problem, points, substeps, tolerance)

    def _set_up(self) -> None:
        """A solver for whole states waits until one is stepped, so that no rank holds one."""
        if self._spread and not self.decomp.distributed:
            self.chooses_steps, self.is_implicit = (
                self.problem.chooses_steps,
                self.problem.is_implicit,
            )
        else:
            super()._set_up()
