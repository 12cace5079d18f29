"""The ghost cells round a rank's window: from the ends of the grid, or from its neighbours."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.godunov.ends import end_kernel
from hybridflow.backends.finite_volume.godunov.problem import GodunovScheme
from hybridflow.backends.finite_volume.kernels.engine import GHOSTS, End, Engine
from hybridflow.backends.finite_volume.mesh import Mesh
from hybridflow.backends.finite_volume.walls import Boundary
from hybridflow.parallel.halo import HaloRegion, window
from hybridflow.support.tensors import Values
from hybridflow.support.types import Array


def _exchange(region: HaloRegion, axis: int) -> Callable[[Tensor], None]:
    """A function that writes into `(channel, *padded)` the ghost cells that other ranks hold."""
    size, block, first = region.points[axis], region.box[axis], region.rows[axis].start - GHOSTS

    def beside(rows: range) -> Array:
        cells: Array = np.r_[rows.start - GHOSTS : rows.start, rows.stop : rows.stop + GHOSTS]
        return cells if region.periodic[axis] else cells[(cells >= 0) & (cells < size)]

    gather = region.gatherer(axis, size, lambda rows: beside(rows) % size)
    places = torch.from_numpy(beside(region.rows[axis]) - first)

    def write(padded: Tensor) -> None:
        (ghosts,) = gather(
            padded.narrow(axis + 1, block.start - first, block.stop - block.start)[None]
        )
        padded.index_copy_(axis + 1, places.to(padded.device), ghosts)

    return write


class Ghosts:
    """Fills the ghost cells of a `scheme`'s states and coefficients on one mesh.

    A state on an engine lies on `window`. Coefficients are to be sampled on the wider `mesh`.
    """

    def __init__(self, scheme: GodunovScheme, mesh: Mesh) -> None:
        self._mirrors, decomp = scheme.mirrors, mesh.decomp
        self.window = window(decomp, mesh.points, mesh.periodic, 0, GHOSTS)
        self.mesh = Mesh(mesh.axes, mesh.points, decomp, 3 * GHOSTS)
        steps: list[Any] = []
        for axis, size in reversed(list(enumerate(mesh.points))):  # That order fills the corners.
            is_cut, rows, period = (
                axis in decomp.cuts,
                self.window.rows[axis],
                size * mesh.periodic[axis],
            )
            if is_cut:
                steps.append(_exchange(self.window, axis))
            for side, is_end in enumerate((rows.start == 0, rows.stop == size)):
                if is_end and not (is_cut and period):
                    wall = scheme.walls.get((axis, side), Boundary(axis, side))
                    steps.append(
                        end_kernel(scheme.kernels, wall, period, self._mirrors.get(wall[:2]))
                    )
        # An engine runs consecutive ends in one call.
        self._runs = [(kind is End, tuple(run)) for kind, run in itertools.groupby(steps, type)]

    def fill(self, engine: Engine, state: Any) -> Any:
        """An engine's state with all its ghost cells filled."""
        for are_ends, run in self._runs:
            state = (
                engine.fill(run, state)
                if are_ends
                else functools.reduce(engine.rewrite, run, state)
            )
        return state

    def padded(self, values: Values) -> Values:
        """A coefficient `(*space)` sampled on `mesh`, moved to the window and its ghost cells."""
        sampled = self.mesh.window
        for axis, (size, rows) in enumerate(zip(sampled.points, self.window.rows)):
            if values.shape[axis] > 1:
                places = np.arange(rows.start - GHOSTS, rows.stop + GHOSTS)
                cells = places if sampled.periodic[axis] else places.clip(0, size - 1)
                for side, ghosts in enumerate((places < 0, places >= size)):
                    if (axis, side) in self._mirrors:
                        cells[ghosts] = 2 * side * size - 1 - places[ghosts]
                cells = (cells - sampled.rows[axis].start) % sampled.shape[axis]
                values = values[(*[slice(None)] * axis, cells)]
        return values
