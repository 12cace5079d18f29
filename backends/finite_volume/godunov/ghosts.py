"""The ghost cells round a rank's window: from the ends of the grid, or from its neighbours."""

import functools
import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.cells import Cells
from hybridflow.backends.finite_volume.godunov.ends import end
from hybridflow.backends.finite_volume.godunov.problem import Waves
from hybridflow.backends.finite_volume.kernels.engine import GHOSTS, End, Engine
from hybridflow.parallel.halo import HaloRegion, window
from hybridflow.support.tensors import Values
from hybridflow.support.types import Array


class _Halo:
    """Writes those along one axis that are other ranks' cells."""

    def __init__(self, own: HaloRegion, axis: int) -> None:
        size, block = own.points[axis], own.box[axis]

        def beside(rows: range) -> Array:
            found: Array = np.r_[rows.start - GHOSTS : rows.start, rows.stop : rows.stop + GHOSTS]
            return found if own.periodic[axis] else found[(found >= 0) & (found < size)]

        self._gather = own.gatherer(axis, size, lambda rows: beside(rows) % size)
        first, self._dim = own.rows[axis].start - GHOSTS, axis + 1
        self._block = block.start - first, block.stop - block.start
        self._places = torch.from_numpy(beside(own.rows[axis]) - first)

    def __call__(self, padded: Tensor) -> None:
        (ghosts,) = self._gather(padded.narrow(self._dim, *self._block)[None])
        padded.index_copy_(self._dim, self._places.to(padded.device), ghosts)


class Ghosts:
    """A state on an engine lies on `window`. Coefficients are sampled on `cells`."""

    def __init__(self, waves: Waves, grid: Cells) -> None:
        self._waves, decomp = waves, grid.decomp
        self.window = own = window(decomp, grid.points, grid.window.periodic, 0, GHOSTS)
        self.cells = Cells(grid.axes, grid.points, decomp, 3 * GHOSTS)
        steps: list[End | _Halo] = []
        for axis, size in reversed(list(enumerate(own.points))):  # That order fills the corners.
            is_cut, rows = axis in decomp.cuts, own.rows[axis]
            steps += [_Halo(own, axis)] if is_cut else []
            for side, is_end in enumerate((rows.start == 0, rows.stop == size)):
                if is_end and not (is_cut and own.periodic[axis]):
                    boundary = waves.boundaries.get((axis, side))
                    steps.append(end(waves.scheme, axis, side, size, boundary))
        self._steps = [tuple(run) for _, run in itertools.groupby(steps, type)]

    def fill(self, engine: Engine, state: Any) -> Any:
        for run in self._steps:
            if isinstance(run[0], End):
                state = engine.fill(run, state)  # type: ignore[arg-type]
            else:
                state = functools.reduce(engine.rewrite, run, state)  # type: ignore[arg-type]
        return state

    def padded(self, values: Values) -> Values:
        """A coefficient on the window and its ghost cells."""
        own, wide = self.window, self.cells.window
        for axis, (size, rows) in enumerate(zip(own.points, own.rows)):
            if values.shape[axis] > 1:
                places = np.arange(rows.start - GHOSTS, rows.stop + GHOSTS)
                cells = places if own.periodic[axis] else places.clip(0, size - 1)
                for side, ghosts in enumerate((places < 0, places >= size)):
                    if not own.periodic[axis] and self._waves.boundaries[axis, side].signs:
                        cells[ghosts] = 2 * side * size - 1 - places[ghosts]
                cells = (cells - wide.rows[axis].start) % wide.shape[axis]
                values = values[(*[slice(None)] * axis, cells)]
        return values
