"""The nodes of one grid: their numbering, and the sparse matrices to the sites and the rows."""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import sympy
from scipy import linalg, sparse

from hybridflow.backends.finite_volume.implicit.equations import ImplicitEquations
from hybridflow.backends.finite_volume.implicit.lines import Line, picking
from hybridflow.backends.finite_volume.implicit.terms import Site, SiteTerm, Slot, spacing
from hybridflow.backends.finite_volume.mesh import Mesh
from hybridflow.backends.finite_volume.terms import has_slope
from hybridflow.errors import InputError
from hybridflow.parallel.overlap import Overlap
from hybridflow.problem.equations.algebra import Expr, Jet, has_jump, jets
from hybridflow.problem.equations.evaluation import Coefficient
from hybridflow.problem.interpolation import dense, interpolation
from hybridflow.problem.solids import mesh_of
from hybridflow.support.tensors import Values
from hybridflow.support.types import Array, Points


def _kron(matrices: Iterable[Any]) -> Any:
    """The Kronecker product of one matrix for each axis."""
    return functools.reduce(lambda a, b: sparse.kron(a, b, "csr"), matrices).tocsr()


def diagonal(coefficient: Array, site: Site) -> Any:
    """The diagonal matrix of a coefficient's values on a site, which must be finite in the cells.

    On a face an infinite value counts as 0, since no flux meets it, as for 1/r at the axis.
    """
    if site.axis is None and not np.isfinite(coefficient).all():
        raise InputError("A coefficient or forcing in the equations is not finite on the grid.")
    return sparse.diags(np.nan_to_num(coefficient, posinf=0, neginf=0))


def _taken(coefficient: Coefficient, present: bool) -> Values:
    return coefficient.now(0) if present else coefficient.at(0)


class SparseMesh(Mesh):
    """A mesh with the sparse matrices that evaluate some equations, by stencils of `order`.

    Its *nodes* are the cells of each channel in turn, and then the values on the walls, within a
    rank's `window`, whose cut ends count as walls. Here each node is one of the `size` unknowns.
    """

    has_adjoint = True  # whether gradients can pass through its matrices

    def __init__(self, equations: ImplicitEquations, points: Points, order: int = 2) -> None:
        super().__init__(equations.axes, points, equations.statement.decomp, equations.reach, True)
        self.equations, self.order = equations, order
        self.lines = [Line(self, axis, order) for axis in range(len(points))]
        self._is_plain = all(line.is_plain for line in self.lines)
        self.spacings = {spacing(k): sympy.Float(h) for k, h in enumerate(self.spacing)}
        slots = [Slot(channel) for channel in range(len(equations.names))]
        for (channel, axis), levels in np.ndenumerate(equations.levels):
            slots += [Slot(channel, Site(axis, side), k) for k in range(levels) for side in (0, 1)]
        self.numbers: dict[Slot, Array] = {}  # of each slot's nodes, in its shape
        self.node_count = 0
        for slot in slots:
            flat = equations.flat[slot.channel] | {slot.site.axis}
            lines = self.coordinates(Site(stagger=equations.stagger(slot.channel)))
            shape = [1 if axis in flat else len(line) for axis, line in enumerate(lines)]
            self.numbers[slot] = self.node_count + np.arange(math.prod(shape)).reshape(shape)
            self.node_count += math.prod(shape)
        self.size = self.node_count
        # For a site and a jet, the matrix to its values from the nodes, and from the unknowns.
        self.stencil = self.operand = functools.cache(self._stencil)
        self._padding = functools.cache(self._new_padding)

    def _new_padding(self, channel: int) -> Any:
        """The matrix from the nodes to a channel's cells with its walls after them on each axis.

        Where walls meet, a value is extrapolated linearly, and a higher level is copied.
        """
        inner, levels = self.numbers[Slot(channel)], self.equations.levels[channel]
        places = np.arange(np.prod(inner.shape + 2 * levels)).reshape(inner.shape + 2 * levels)
        entries = []
        for walls in itertools.product(*([None, *range(2 * k)] for k in levels)):
            block = tuple(slice(n) if w is None else n + w for n, w in zip(inner.shape, walls))
            nearest = tuple(slice(None) if w is None else -(w % 2) for w in walls)
            met = ((axis, w) for axis, w in enumerate(walls) if w is not None)
            slots = [Slot(channel, Site(axis, w % 2), w // 2) for axis, w in met]
            weights = dict.fromkeys(slots, 1.0) | {Slot(channel): 1.0 - len(slots)}
            if higher := [slot for slot in slots if slot.level]:
                weights = {higher[0]: 1.0}
            for slot in filter(weights.get, weights):
                columns = self.numbers[slot][nearest].ravel()
                entries.append(np.broadcast_arrays(weights[slot], places[block].ravel(), columns))
        values, rows, columns = map(np.concatenate, zip(*entries))
        return sparse.csr_matrix((values, (rows, columns)), (places.size, self.node_count))

    def _along(self, axis: int, site: Site, jet: Jet) -> Any:
        """The factor along one axis of the matrix from a padded channel to a jet on a site."""
        line, equations, order = self.lines[axis], self.equations, jet.order[axis]
        levels = equations.levels[jet.channel, axis]
        is_wall = axis == site.axis and site.side is not None
        on_faces = is_wall or (axis == site.axis) != (axis == site.stagger)
        if axis in equations.flat[jet.channel]:
            matrix = sparse.csr_matrix(np.full((line.points + on_faces, 1), float(not order)))
        elif axis == equations.stagger(jet.channel):
            matrix = line.from_faces(order, levels, on_faces)
        elif not on_faces:
            matrix = line.at_centres(order, levels)
        elif jet.time:
            is_fixed = [(jet.channel, Site(axis, side)) in equations.fixed for side in (0, 1)]
            matrix = line.beside_faces(jet.time, levels, is_fixed)
        else:
            matrix = line.at_faces(order, levels)
        if is_wall:
            return matrix[[-1 if site.side else 0]]
        return matrix[line.inner] if on_faces and axis == site.stagger else matrix

    def _stencil(self, site: Site, jet: Jet) -> Any:
        along = (self._along(axis, site, jet) for axis in range(len(self.lines)))
        return _kron(along) @ self._padding(jet.channel)

    def coordinates(self, site: Site) -> list[Array]:
        """The coordinates along each axis of the grid of points that a site is."""
        lines = list(self.centres)
        if site.stagger not in (None, site.axis):
            lines[site.stagger] = self.faces[site.stagger][self.lines[site.stagger].inner]
        if site.axis is not None and site.side is not None:
            lines[site.axis] = self.faces[site.axis][[-site.side]]
        elif site.axis not in (None, site.stagger):
            lines[site.axis] = self.faces[site.axis]
        return lines

    def count(self, site: Site) -> int:
        """The number of points of a site."""
        return math.prod(map(len, self.coordinates(site)))

    def is_cut(self, site: Site) -> bool:
        """Whether a site is an end of this rank's window that is no wall of the box."""
        if site.axis is None or site.side is None:
            return False
        rows = self.window.rows[site.axis]
        return rows.stop != self.points[site.axis] if site.side else rows.start != 0

    def inside(self, site: Site, expr: Expr) -> list[Array]:
        """A site's coordinates, moved inwards a little if `expr` may jump right at a wall."""
        lines = self.coordinates(site)
        if site.axis is not None:
            lines[site.axis] = self.inset(expr, site.axis, lines[site.axis])
        return lines

    def coefficient(self, site: Site, expr: Expr) -> Coefficient:
        """A function of position and time on a site, whose values are a flat array."""
        lines = self.inside(site, expr)
        return Coefficient(expr.xreplace(self.spacings), lines, lambda x: x.ravel())

    def sampled(self, term: SiteTerm, present: bool = False) -> Values:
        """The values of a term's coefficient on its site, as a flat array.

        Sources, layers and conductances are means over cells, so that totals agree between grids.
        With the `present` values of the inputs in place of their reference, it is a tensor.
        """
        expr, site, axis = term.coefficient, term.site, term.site.axis
        values = 1 * _taken(self.coefficient(site, expr), present)
        if expr.free_symbols and self._is_plain and site.stagger is None:
            if axis is None and (has_jump(expr) or not jets(term.body)):
                values = _taken(self.at_centres(expr), present).ravel()
            elif axis is not None and site.side is None:
                inner = slice(None) if self.periodic[axis] else slice(1, -1)
                grid = values.reshape([len(x) for x in self.coordinates(site)])
                means = self.at_faces(expr, axis, has_slope(term.body, axis))
                grid[(*[slice(None)] * axis, inner)] = _taken(means, present)[0, 0]
        return values

    def weight(self, expr: Expr, stagger: int | None = None, present: bool = False) -> Values:
        """A capacity `expr` in each cell, as a flat array. One that jumps is a mean over the cell.

        With the `present` values of the inputs in place of their reference, it is a tensor.
        """
        if has_jump(expr) and self._is_plain and stagger is None:
            return _taken(self.at_centres(expr), present).ravel()
        return _taken(self.coefficient(Site(stagger=stagger), expr), present)

    def divergence(self, site: Site) -> Any:
        """The matrix from a flux on a site of faces to its derivative in the cells between them."""
        parts = [sparse.eye(len(line)) for line in self.coordinates(site)]
        line = self.lines[axis := site.axis or 0]
        parts[axis] = line.at_faces(1, 0)[line.inner] if axis == site.stagger else line.divergence
        return _kron(parts)

    def scatter(self, term: SiteTerm) -> Any:
        """The matrix from the values of a term's body to what the term adds to all rows."""
        site, matrix = term.site, diagonal(self.sampled(term), term.site)
        if site.is_face:
            factors = 1 / self.weight(1 / term.factor, site.stagger)
            matrix = sparse.diags(factors) @ self.divergence(site) @ matrix
        along = [sparse.eye(n) for n in self.numbers[term.row].shape]
        for axis, line in enumerate(self.lines):
            is_wall = axis == site.axis and site.side is not None
            if term.place and axis == term.place[0]:
                weights = interpolation(line.axis, np.array(term.place[1:]))
                along[axis] = sparse.csr_matrix(dense(weights))
            elif axis in self.equations.flat[term.row.channel] and not is_wall:
                along[axis] = sparse.csr_matrix(line.axis.weights())
        return picking(self.numbers[term.row], self.node_count).T @ _kron(along) @ matrix

    def totals(self) -> Array:
        """The matrix `(channel, evolving row)` to each channel's conserved weighted mean."""
        weights = self.window.local_lines([line.axis.weights() for line in self.lines])
        volumes = np.prod(np.meshgrid(*weights, indexing="ij"), 0).ravel()
        pairs = zip(self.equations.flat, self.equations.weights)
        rows = [np.ones(1) if flat else volumes * self.weight(expr) for flat, expr in pairs]
        return np.asarray(linalg.block_diag(*rows))

    def implied_rows(self) -> Any:
        """The linear equations that no term gives: a wall value with no condition is extrapolated.

        The result is a square matrix, which is zero in all other rows.
        """
        rows = sparse.csr_matrix((self.node_count, self.node_count))
        for (channel, site, level), numbers in self.numbers.items():
            if site.axis is not None and level >= self.equations.given[channel, site]:
                line, levels = self.lines[site.axis], self.equations.levels[channel]
                shape = self.numbers[Slot(channel)].shape
                along = [sparse.eye(n, n + 2 * k) for n, k in zip(shape, levels)]
                in_cells = line.at_centres(2 * level, levels[site.axis])
                along[site.axis] = line.to_walls[[site.side]] @ in_cells
                on_wall = picking(numbers, self.node_count)
                rows = rows + on_wall.T @ (_kron(along) @ self._padding(channel) - on_wall)
        return rows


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
