"""Runs `Operations` on all of a job's ranks, for those of them that hold the state."""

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
from hybridflow.backends.dedalus.rewriting import Built
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.mpi import Job, MpiGroup, together
from hybridflow.support.types import Points

Builder = Callable[[Points, Any, Any], Built]  # from points, a communicator and a mesh


class _Request(NamedTuple):
    operation: str
    grid: Points  # of the problem that serves it
    arguments: tuple[Any, ...]
    leading: Points  # the sizes of the states before their axes
    given: Points | None  # their axes, and the result's; None stands for the problem's own
    wanted: Points | None


class Service:
    def __init__(self, build: Builder, job: Job, mesh: Points | None, dimension: int) -> None:
        # Dedalus cannot split a 1-D problem, so the leader solves it alone.
        self.job, self.distributed = job, job.comm.size > 1 and dimension > 1
        parallel = (job.comm, mesh) if self.distributed else (MPI.COMM_SELF, None)
        self.operations = Operations(lambda points: build(points, *parallel))
        self.grids: set[Points] = set()  # those that have a problem of their own, or will have
        self._route, self._index = functools.cache(self._find_route), len(job.servers)
        if self.distributed:
            job.servers.append(self._serve)

    def __call__(
        self,
        decomp: Decomposition,
        operation: str,
        grid: Points,
        states: Sequence[Tensor],
        *arguments: Any,
        given: Points | None = None,
        wanted: Points | None = None,
    ) -> Any:
        """Its states or its number. One transfer from the device and one back pass no gradient."""
        group = self.job.running
        call = functools.partial(self, given=given, wanted=wanted)
        if (
            self.distributed and group is None
        ):  # Every rank has made this call, and gets the result.
            return self.job.group().run(lambda: call(decomp, operation, grid, states, *arguments))
        if (
            group and group.decomp.distributed and not decomp.distributed
        ):  # So has a user's sampler.
            own = [blocks.own(group.decomp, state, len(grid)) for state in states]
            found = call(group.decomp, operation, grid, own, *arguments)
            return (
                tuple(blocks.whole(group.decomp, x) for x in found)
                if isinstance(found, tuple)
                else found
            )
        data = torch.stack(list(states)).detach().to("cpu", torch.float64) if states else None
        leading = () if data is None else tuple(data.shape[:3])
        request = _Request(operation, grid, arguments, leading, given, wanted)
        with together() if self.distributed else contextlib.nullcontext():
            if self.distributed and group and group.served:
                self.job.announce((self._index, request))
            result = self._serve(request, data)
        if not isinstance(result, Tensor):
            return result
        return (result.to(states[0]) if states else result).unbind()

    def _find_route(self, group: MpiGroup, grid: Points, points: Points | None) -> blocks.Route:
        """From the blocks of the ranks that hold the state to Dedalus's."""
        frame = self.operations.system(grid).frame
        theirs, points = frame.boxes(points or frame.points), points or frame.points
        ours = np.zeros_like(theirs)
        ours[group.holders] = blocks.boxes(group.decomp, points, group.decomp.cuts)
        return blocks.Route(self.job.link, ours, theirs)

    def _serve(self, request: _Request, data: Tensor | None) -> Any:
        operation, grid, arguments, leading, given, wanted = request
        group = self.job.running if self.distributed else None
        # A NaN is reported by whoever receives the result, with the step at which it arose.
        with blas.limit(limits=1), np.errstate(all="ignore"):
            if group and leading:
                nothing = torch.zeros((*leading, *[0] * len(grid)), dtype=torch.float64)
                data = self._route(group, grid, given)(nothing if data is None else data)
            values = None if data is None else data.numpy()
            with contextlib.nullcontext() if "march" in operation else stacked_transforms():
                result = getattr(self.operations, operation)(values, grid, *arguments)
            if not isinstance(result, list):
                return result
            stacked = torch.from_numpy(np.stack(result))
            return self._route(group, grid, wanted).back(stacked) if group else stacked
