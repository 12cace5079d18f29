"""What each unknown of a sparse mesh is, and how the unknowns map to a state on the grid."""

import functools

import numpy as np

from hybridflow.backends.finite_volume.implicit.mesh import SparseMesh
from hybridflow.backends.finite_volume.implicit.terms import Slot
from hybridflow.parallel.overlap import Overlap
from hybridflow.problem.solids import mesh_of
from hybridflow.support.types import Array


class Numbering:
    """Arrays that describe each unknown of a mesh. The evolving unknowns come first.

    `fields` has its channel, `cells` the nearest cell of the rank's window, and `places` its
    coordinates. `units` has the channel of the state that it is measured as, or else the number of
    those channels. `kinds` tells the unknowns of one cell apart. `counts` has the number of
    evolving unknowns in each channel. `labels` is `fields`, `cells`, `units` and `kinds`, stacked.
    """

    def __init__(self, mesh: SparseMesh) -> None:
        self.window, equations = mesh.window, mesh.equations
        shape, size = mesh.window.shape, equations.pde.size
        self.labels = np.zeros((4, mesh.node_count), int)
        self.fields, self.cells, self.units, self.kinds = self.labels
        self.places = np.zeros((mesh.node_count, len(shape)))
        for kind, ((channel, site, level), numbers) in enumerate(mesh.numbers.items()):
            cells = np.indices(numbers.shape)
            if site.axis is not None:
                cells[site.axis] = (site.side or 0) * (shape[site.axis] - 1)
            self.fields[numbers], self.kinds[numbers] = channel, kind
            self.cells[numbers] = np.ravel_multi_index(tuple(cells), shape)
            self.units[numbers] = size if level else min(channel, size)
            lines = mesh.coordinates(site._replace(stagger=equations.stagger(channel)))
            self.places[numbers] = mesh_of([line[:n] for line, n in zip(lines, numbers.shape)])
        self._numbers = [mesh.numbers[Slot(c)] for c in range(len(equations.pde.names))]
        self.counts = np.array([numbers.size for numbers in self._numbers[:size]])

    @functools.cached_property
    def overlap(self) -> Overlap:
        """Which unknowns belong to this rank, and which are copies of other ranks' unknowns."""
        return Overlap(self.window, self.cells, self.kinds)

    def gathered(self, states: Array) -> Array:
        """The evolving unknowns `(..., unknown)` of a rank's states `(..., channel, *block)`."""
        rows = self.window.widen(states).reshape(*states.shape[: -len(self.window.shape)], -1)
        return np.concatenate([rows[..., c, :n] for c, n in enumerate(self.counts)], -1)

    def on_grid(self, y: Array) -> Array:
        """A rank's states `(..., channel, *block)` from the unknowns `(..., unknown)`."""
        return self.channels(y, len(self.counts))

    def channels(self, y: Array, count: int | None = None) -> Array:
        """The first `count` channels of `y`, as `(..., channel, *block)`.

        By default it gives all channels, which include the fields with no dt.
        """
        numbers = np.array([np.broadcast_to(x, self.window.shape) for x in self._numbers[:count]])
        return np.asarray(y[..., self.window.crop(numbers)])
