"""Runs a prior's steps in Dedalus on all MPI ranks, on behalf of the ranks that hold the state."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.dedalus.engine import DedalusEngine
from hybridflow.backends.dedalus.imports import MPI, blas
from hybridflow.backends.dedalus.lifting import Lifting, mode_keys
from hybridflow.backends.dedalus.rewriting import PreparedIvp
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import SERIAL, Decomposition
from hybridflow.parallel.mpi import Job, MpiGroup, together
from hybridflow.support.types import Array, Points

Builder = Callable[[Points, Any], PreparedIvp]  # from points and a communicator


class _Request(NamedTuple):
    """The message that tells MPI ranks which hold no state what Dedalus operation to join in."""

    operation: str  # the name of a method of `DedalusEngine`
    grid: Points
    arguments: tuple[Any, ...]
    empty: Points  # the shape of no part of the state, or nothing if there is no state


class Service:
    """Builds a Dedalus problem once for each resolution and set of ranks, and steps it on all."""

    def __init__(self, build: Builder, job: Job, dimension: int) -> None:
        self.job, self._build = job, build
        # Dedalus cannot split a 1-D problem, so the leader solves it alone.
        self._is_spread = job.comm.size > 1 and dimension > 1
        self._liftings: dict[tuple[Points, int], Lifting] = {}
        self._engines = functools.cache(self._engine)
        self._index = len(job.servers)
        if self._is_spread:
            job.servers.append(self._serve)

    def lifting(self, grid: Points, decomp: Decomposition) -> Lifting:
        """Return the problem at the resolution `grid`, on the ranks of `decomp`."""
        if (grid, decomp.size) not in self._liftings:
            comm = decomp.link.comm if decomp.distributed else MPI.COMM_SELF
            self._liftings[grid, decomp.size] = Lifting(self._build(grid, comm))
        return self._liftings[grid, decomp.size]

    def _engine(self, grid: Points, group: MpiGroup | None) -> DedalusEngine:
        """Build the engine for states that the holders of `group` have, or this rank alone."""
        lifting = self.lifting(grid, self.job.ranks if group else SERIAL)
        points = lifting.grid.points  # Walls that are mirrors double an axis of `grid`.
        if group is None:
            return DedalusEngine(lifting, blocks.boxes(SERIAL, points, ()))
        boxes = np.zeros((group.size, len(grid), 2), int)
        boxes[group.holders] = blocks.boxes(group.decomp, points, group.decomp.cuts)

        def held() -> Array:
            return (
                mode_keys(self.lifting(grid, group.decomp).built.state)
                if group.holds
                else np.zeros(0, int)
            )

        return DedalusEngine(lifting, boxes, held if group.served else None)

    def __call__(
        self,
        decomp: Decomposition,
        operation: str,
        grid: Points,
        state: Tensor | None,
        *arguments: Any,
    ) -> Any:
        """Run the method `operation` of `DedalusEngine` on a `grid`, and return its result.

        `state` is this rank's part under `decomp`, `(batch, channel, *block)` or `(coefficient,
        batch)`. It is copied to the host once, and no gradient passes.
        """
        group = self.job.running
        if self._is_spread and group is None:  # Every rank has called, and gets the result.
            return self.job.group().run(lambda: self(decomp, operation, grid, state, *arguments))
        if group and group.decomp.distributed and not decomp.distributed:
            # A user's sampler works on whole states, on every rank of the run.
            local = state if state is None else blocks.local_block(group.decomp, state, len(grid))
            result = self(group.decomp, operation, grid, local, *arguments)
            return result if result is None else blocks.whole(group.decomp, result)
        data = state if state is None else state.detach().to("cpu", torch.float64)
        shape: Points = () if data is None else data.shape
        empty = (0, shape[1]) if len(shape) == 2 else (*shape[:2], *[0] * len(shape[2:]))
        request = _Request(operation, grid, arguments, empty)
        with together() if self._is_spread else contextlib.nullcontext():
            if self._is_spread and group and group.served:
                self.job.announce((self._index, request))
            result = self._serve(request, data)
        return result if result is None or state is None else result.to(state)

    def _serve(self, request: _Request, data: Tensor | None) -> Any:
        """Do this rank's share of an operation. `data` is its part of the state, if any."""
        operation, grid, arguments, empty = request
        if empty and data is None:
            data = torch.zeros(empty, dtype=torch.float64)
        # A NaN is reported by whoever receives the result, with the step at which it arose.
        with blas.limit(limits=1), np.errstate(all="ignore"):
            engine = self._engines(grid, self.job.running if self._is_spread else None)
            return getattr(engine, operation)(*[data] * bool(empty), *arguments)
