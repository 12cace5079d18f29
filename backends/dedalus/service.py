"""Runs computations in Dedalus on all MPI ranks, on behalf of the ranks that hold the state."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.dedalus.harmonics import stacked_transforms
from hybridflow.backends.dedalus.imports import MPI, blas
from hybridflow.backends.dedalus.operations import Operations
from hybridflow.backends.dedalus.rewriting import PreparedIvp
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.exchange import between_boxes
from hybridflow.parallel.mpi import Job, MpiGroup, together
from hybridflow.support.types import Points

Builder = Callable[[Points, Any, Any], PreparedIvp]  # from points, a communicator and a mesh


class _Request(NamedTuple):
    """The message that tells MPI ranks which hold no state what Dedalus operation to join in."""

    operation: str  # the name of a method of `Operations`
    grid: Points  # of the problem that serves it
    arguments: tuple[Any, ...]
    leading: Points  # the sizes `(state, batch, channel)`, or nothing if there are no states
    between: tuple[Points | None, Points | None]  # the grids of the states and of the results


class Service:
    """Builds a Dedalus problem once for each resolution, and runs its operations on all ranks.

    `operations(grid)` gives the problem on one grid. Dedalus has a decomposition of its own, so
    each call redistributes the states from our split of the grid to that one, and the results back.
    """

    def __init__(self, build: Builder, job: Job, mesh: Points | None, dimension: int) -> None:
        self.job = job
        # Dedalus cannot split a 1-D problem, so the leader solves it alone.
        self._is_spread = job.comm.size > 1 and dimension > 1
        parallel = (job.comm, mesh) if self._is_spread else (MPI.COMM_SELF, None)
        self.operations: Callable[[Points], Operations] = functools.cache(
            lambda grid: Operations(build(grid, *parallel), grid, self.operations)
        )
        self.grids: set[Points] = set()  # those that have a problem of their own, or will have
        self._transposes = functools.cache(self._find_transposes)
        self._index = len(job.servers)
        if self._is_spread:
            job.servers.append(self._serve)

    def __call__(
        self,
        decomp: Decomposition,
        operation: str,
        grid: Points,
        states: Sequence[Tensor],
        *arguments: Any,
        between: tuple[Points | None, Points | None] = (None, None),
    ) -> Any:
        """Run the method `operation` of `Operations` in Dedalus, at the resolution `grid`.

        `states` are `(batch, channel, *block)`, on this rank's part of the grid under `decomp`.
        They are copied to the host once, and no gradient passes. `between` gives the grid of the
        states and that of the results, where None means `grid`. Returns a tuple of states, or a
        number.
        """
        group = self.job.running
        again = functools.partial(self, between=between)
        if self._is_spread and group is None:  # Every rank has called, and gets the result.
            return self.job.group().run(lambda: again(decomp, operation, grid, states, *arguments))
        if group and group.decomp.distributed and not decomp.distributed:
            # A user's sampler works on whole states, on every rank of the run.
            local = [blocks.local_block(group.decomp, state, len(grid)) for state in states]
            result = again(group.decomp, operation, grid, local, *arguments)
            whole = functools.partial(blocks.whole, group.decomp)
            return tuple(map(whole, result)) if isinstance(result, tuple) else result
        data = torch.stack(list(states)).detach().to("cpu", torch.float64) if states else None
        leading = () if data is None else tuple(data.shape[:3])
        request = _Request(operation, grid, arguments, leading, between)
        with together() if self._is_spread else contextlib.nullcontext():
            if self._is_spread and group and group.served:
                self.job.announce((self._index, request))
            result = self._serve(request, data)
        if not isinstance(result, Tensor):
            return result
        return (result.to(states[0]) if states else result).unbind()

    def _find_transposes(self, group: MpiGroup, grid: Points, points: Points | None) -> Any:
        """Return the MPI transposes of a grid of `points` to Dedalus's layout, and back to ours."""
        frame, ranks = self.operations(grid).values.frame, self.job.ranks
        points = points or frame.points
        theirs = np.array(self.job.comm.allgather(frame.box(points)))
        ours = np.zeros_like(theirs)
        ours[group.holders] = blocks.boxes(group.decomp, points, group.decomp.cuts)
        return between_boxes(ranks, ours, theirs), between_boxes(ranks, theirs, ours)

    def _serve(self, request: _Request, data: Tensor | None) -> Any:
        """Do this rank's share of a Dedalus operation, with the transposes before and after it.

        `data` is this rank's part of the stacked input states, or None if it holds none.
        """
        operation, grid, arguments, leading, (given, wanted) = request
        group = self.job.running if self._is_spread else None
        # A NaN is reported by whoever receives the result, with the step at which it arose.
        with blas.limit(limits=1), np.errstate(all="ignore"):
            if group and leading:
                nothing = torch.zeros((*leading, *[0] * len(grid)), dtype=torch.float64)
                data = self._transposes(group, grid, given)[0](nothing if data is None else data)
            states = () if data is None else data.numpy()
            # A march is the rival in comparisons, so it runs Dedalus as it is.
            with contextlib.nullcontext() if "march" in operation else stacked_transforms():
                result = getattr(self.operations(grid), operation)(*states, *arguments)
            if not isinstance(result, list):
                return result
            stacked = torch.from_numpy(np.stack(result))
            return self._transposes(group, grid, wanted)[1](stacked) if group else stacked
