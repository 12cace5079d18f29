"""What a balance asks of a mesh: its operators, and what each of its unknowns is."""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from hybridflow.backends.finite_volume.implicit.equations import ImplicitEquations
from hybridflow.backends.finite_volume.implicit.mesh import Mesh
from hybridflow.backends.finite_volume.implicit.terms import Site, SiteTerm, Slot
from hybridflow.parallel.halo import HaloRegion
from hybridflow.parallel.overlap import Overlap
from hybridflow.problem.equations.algebra import Expr, Jet
from hybridflow.problem.equations.evaluation import Coefficient
from hybridflow.support.types import Array, Points


class Operators(Protocol):
    """As `Mesh` describes them."""

    equations: ImplicitEquations
    points: Points
    size: int
    window: HaloRegion

    @property
    def operand(self) -> Callable[[Site, Jet], Any]: ...

    def count(self, site: Site) -> int: ...

    def is_cut(self, site: Site) -> bool: ...

    def coefficient(self, site: Site, expr: Expr) -> Coefficient: ...

    def scatter(self, term: SiteTerm) -> Any: ...

    def extrapolations(self) -> Any: ...

    def totals(self) -> Array: ...


class Numbering:
    """For each unknown: its `fields` or channel, the nearest of the `cells`, and its `places`.

    `units` has the channel of the state that it is measured as, or else the number of those. The
    evolving unknowns come first, with so many `counts` in each channel. `kinds` tells the unknowns
    of a cell apart. The cells are those of a rank's window, and states are its blocks.
    """

    def __init__(self, mesh: Mesh) -> None:
        equations, points, size = mesh.equations, mesh.window.shape, mesh.equations.pde.size
        self.fields, self.cells, self.units, self.kinds = np.zeros((4, mesh.size), int)
        self.places = np.zeros((mesh.size, len(points)))
        for kind, ((channel, site, level), numbers) in enumerate(mesh.numbers.items()):
            cells = np.indices(numbers.shape)
            if site.axis is not None:
                cells[site.axis] = (site.side or 0) * (points[site.axis] - 1)
            self.fields[numbers], self.kinds[numbers] = channel, kind
            self.cells[numbers] = np.ravel_multi_index(tuple(cells), points)
            self.units[numbers] = size if level else min(channel, size)
            lines = mesh.coordinates(site._replace(stagger=equations.stagger(channel)))
            lines = [line[:n] for line, n in zip(lines, numbers.shape)]
            self.places[numbers] = np.stack(np.meshgrid(*lines, indexing="ij"), -1)
        self._numbers = [mesh.numbers[Slot(c)] for c in range(len(equations.pde.names))]
        self.counts = np.array([own.size for own in self._numbers[:size]])
        self.window = mesh.window

    @functools.cached_property
    def overlap(self) -> Overlap:
        return Overlap(self.window, self.cells, self.kinds)

    def gathered(self, states: Array) -> Array:
        """From `(..., channel, *points)` to the evolving unknowns."""
        rows = self.window.widen(states).reshape(*states.shape[: -len(self.window.shape)], -1)
        return np.concatenate([rows[..., c, :n] for c, n in enumerate(self.counts)], -1)

    def on_grid(self, y: Array) -> Array:
        """The reverse."""
        return self.channels(y, len(self.counts))

    def channels(self, y: Array, count: int | None = None) -> Array:
        """The first so many, or all with the fields that have no dt."""
        numbers = np.array([np.broadcast_to(x, self.window.shape) for x in self._numbers[:count]])
        return np.asarray(y[..., self.window.crop(numbers)])
