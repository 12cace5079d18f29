"""The implicit scheme's unknowns on one grid, and its sparse stencil and divergence matrices."""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import sympy
from scipy import linalg, sparse

from hybridflow.backends.finite_volume.implicit.equations import ImplicitEquations
from hybridflow.backends.finite_volume.implicit.lines import Line, picking, scaling
from hybridflow.backends.finite_volume.implicit.terms import CENTRES, Site, SiteTerm, Slot, spacing
from hybridflow.backends.finite_volume.mesh import Mesh
from hybridflow.backends.finite_volume.terms import has_slope
from hybridflow.errors import InputError
from hybridflow.parallel.overlap import Overlap
from hybridflow.problem.cell_means import Cells
from hybridflow.problem.equations.algebra import Expr, Jet, has_jump, jets
from hybridflow.problem.equations.evaluation import Coefficient
from hybridflow.problem.interpolation import dense, interpolation
from hybridflow.problem.solids import mesh_of
from hybridflow.support.tensors import Values
from hybridflow.support.types import Array, Points


def _kron(matrices: Iterable[Any]) -> Any:
    """The sparse Kronecker product of 1-D operators, one for each axis of a grid."""
    return functools.reduce(lambda a, b: sparse.kron(a, b, "csr"), matrices).tocsr()


def diagonal(coefficient: Array, site: Site) -> Any:
    """A sparse diagonal matrix of a coefficient's values on the cells, faces or wall of `site`.

    A value that is not finite raises `InputError` in the cells. On a face or a wall it counts as 0,
    since no flux meets it, as for 1/r at the axis.
    """
    if site.axis is None and not np.isfinite(coefficient).all():
        raise InputError("A coefficient or forcing in the equations is not finite on the grid.")
    return scaling(np.where(np.isfinite(coefficient), coefficient, 0))


def _taken(coefficient: Coefficient, present: bool) -> Values:
    return coefficient.now(0) if present else coefficient.at(0)


class SparseMesh(Mesh):
    """A box-shaped grid with the implicit scheme's sparse difference matrices, of accuracy `order`.

    Its *nodes* are the cell values of each scalar field in turn, and then the values on the walls.
    They cover this rank's `window`, its part of the grid with a halo, whose ends count as walls. In
    this class each node is one of the `size` unknowns.
    """

    has_adjoint = True  # whether gradients can pass through its matrices

    def __init__(self, equations: ImplicitEquations, points: Points, order: int = 2) -> None:
        decomp, balanced = equations.statement.decomp, equations.statement.balanced
        super().__init__(equations.axes, points, decomp, equations.reach, True, balanced)
        self._cells = Cells.of(equations.axes, points, balanced)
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
        # The matrices to a field's derivative on some points: from the nodes, and the unknowns.
        self.stencil = self.operand = functools.cache(self._stencil)
        self.scattering = functools.cache(lambda term: self.scatter(term).tocsr())
        self._padding = functools.cache(self._new_padding)

    def _new_padding(self, channel: int) -> Any:
        """The matrix from all mesh nodes to one field as a tensor-product array, with its walls.

        Along each axis the wall unknowns follow the cells. At edges and corners, where walls meet,
        a value is extrapolated linearly, and a higher derivative is copied.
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
        """One axis's factor in the stencil matrix of the derivative `jet` on the points `site`.

        Its columns are the field's cells along that axis, and then its wall unknowns.
        """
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
        """The matrix from all mesh nodes to a field's derivative `jet` on the points of `site`."""
        along = (self._along(axis, site, jet) for axis in range(len(self.lines)))
        matrix, axis = _kron(along) @ self._padding(jet.channel), site.axis
        if axis is None or jet.order[axis] != 1 or site.stagger is not None or self.periodic[axis]:
            return matrix
        conductivity = self.equations.conductivities.get((jet.channel, axis), sympy.S.One)
        if not self.lines[axis].is_plain or self.equations.stagger(jet.channel) is not None:
            return matrix
        ratios = np.ones([len(x) for x in self.coordinates(site)])
        for side in (0, 1) if site.side is None else (site.side,):
            if (ratio := self.wall_resistance(conductivity, axis, side)) is not None:
                ratios.swapaxes(0, axis)[[-side]] = ratio.swapaxes(0, axis)
        return matrix if (ratios == 1).all() else scaling(1 / ratios.ravel()) @ matrix

    def coordinates(self, site: Site) -> list[Array]:
        """The coordinates of the cell centres, faces or wall of `site`, as one array per axis."""
        lines = list(self.centres)
        if site.stagger not in (None, site.axis):
            lines[site.stagger] = self.faces[site.stagger][self.lines[site.stagger].inner]
        if site.axis is not None and site.side is not None:
            lines[site.axis] = self.faces[site.axis][[-site.side]]
        elif site.axis not in (None, site.stagger):
            lines[site.axis] = self.faces[site.axis]
        return lines

    def count(self, site: Site) -> int:
        """The number of cell centres, faces or wall points that `site` has on this rank."""
        return math.prod(map(len, self.coordinates(site)))

    def is_cut(self, site: Site) -> bool:
        """Whether the wall `site` is only an end of this rank's subdomain, inside the box."""
        if site.axis is None or site.side is None:
            return False
        rows = self.window.rows[site.axis]
        return rows.stop != self.points[site.axis] if site.side else rows.start != 0

    def inside(self, site: Site, expr: Expr) -> list[Array]:
        """The coordinates, by axis, at which to sample `expr` on the cells, faces or wall `site`.

        If `expr` can jump they move slightly inwards, so that a wall takes its value from inside.
        """
        lines = self.coordinates(site)
        if site.axis is not None:
            lines[site.axis] = self.inset(expr, site.axis, lines[site.axis])
        return lines

    def coefficient(self, site: Site, expr: Expr, weight: Expr | None = None) -> Coefficient:
        """Compile `expr`, a function of position and time, to flat values at the points `site`.

        In the cells it is averaged where it is sharp, and under its `weight` if it is a source.
        """
        lines, expr = self.inside(site, expr), expr.xreplace(self.spacings)
        if site != CENTRES:
            return Coefficient(expr, lines, lambda x: x.ravel())
        return self._cells.sampled(expr, lines, lambda x: x.ravel(), weight=weight)

    def sampled(self, term: SiteTerm, present: bool = False) -> Values:
        """The values of a term's spatial coefficient on its cells, faces or wall, as a flat array.

        Sources, coefficients that jump and coefficients on faces are cell means, so that totals
        agree between grids. If `present`, symbolic parameters take their current values in place of
        their reference values, and the result is a tensor.
        """
        expr, site, axis = term.coefficient, term.site, term.site.axis
        weight = None if term.role else self.equations.capacities.get(term.row.channel)
        has_means = expr.free_symbols and self._is_plain and site.stagger is None
        if has_means and axis is None and (has_jump(expr) or not jets(term.body)):
            return _taken(self.at_centres(expr, weight), present).ravel()
        values = 1 * _taken(self.coefficient(site, expr, weight), present)
        if has_means and axis is not None and site.side is None:
            inner = slice(None) if self.periodic[axis] else slice(1, -1)
            grid = values.reshape([len(x) for x in self.coordinates(site)])
            means = self.at_faces(expr, axis, has_slope(term.body, axis))
            grid[(*[slice(None)] * axis, inner)] = _taken(means, present)[0, 0]
        return values

    def weight(self, expr: Expr, stagger: int | None = None, present: bool = False) -> Values:
        """The values of a capacity `expr` in the cells, as a flat array. Cell means if it jumps.

        If `present`, symbolic parameters take their current values in place of their reference
        values, and the result is a tensor.
        """
        if has_jump(expr) and self._is_plain and stagger is None:
            return _taken(self.at_centres(expr), present).ravel()
        return _taken(self.coefficient(Site(stagger=stagger), expr), present)

    def divergence(self, site: Site) -> Any:
        """The matrix from a flux on the faces of `site` to its normal derivative in the cells."""
        parts = [scaling(np.ones(len(line))) for line in self.coordinates(site)]
        line = self.lines[axis := site.axis or 0]
        parts[axis] = line.at_faces(1, 0)[line.inner] if axis == site.stagger else line.divergence
        return _kron(parts)

    def scatter(self, term: SiteTerm) -> Any:
        """The matrix `(equation, point)` that adds a term's pointwise values into the equations.

        It multiplies by the term's coefficient, takes the divergence of a flux, and takes the mean
        or the interpolated value that an integral's equation asks for.
        """
        site, matrix = term.site, diagonal(self.sampled(term), term.site)
        if site.is_face:
            factors = 1 / self.weight(1 / term.factor, site.stagger)
            matrix = scaling(factors) @ self.divergence(site) @ matrix
        numbers, along = self.numbers[term.row], {}
        for axis, line in enumerate(self.lines):
            is_wall = axis == site.axis and site.side is not None
            if term.place and axis == term.place[0]:
                weights = interpolation(line.axis, np.array(term.place[1:]))
                along[axis] = sparse.csr_matrix(dense(weights))
            elif axis in self.equations.flat[term.row.channel] and not is_wall:
                along[axis] = sparse.csr_matrix(line.axis.weights())
        if along:
            parts = (along.get(k, sparse.eye(n)) for k, n in enumerate(numbers.shape))
            matrix = _kron(parts) @ matrix
        # A slot's nodes are consecutive, so its rows need only empty ones before and after them.
        empty = numbers.flat[0], self.node_count - 1 - numbers.flat[-1]
        entries = matrix.data, matrix.indices, np.pad(matrix.indptr, empty, "edge")
        return sparse.csr_matrix(entries, (self.node_count, matrix.shape[1]))

    def totals(self) -> Array:
        """The matrix `(channel, evolving unknown)` to the weighted mean of each state component.

        The weights are the cell volumes times the capacity under which the fluxes are conservative.
        """
        weights = self.window.local_lines([line.axis.weights() for line in self.lines])
        volumes = np.prod(np.meshgrid(*weights, indexing="ij"), 0).ravel()
        pairs = zip(self.equations.flat, self.equations.weights)
        rows = [np.ones(1) if flat else volumes * self.weight(expr) for flat, expr in pairs]
        return np.asarray(linalg.block_diag(*rows))

    def implied_rows(self) -> Any:
        """The linear equations that extrapolate each wall unknown for which there is no condition.

        The result is a sparse square matrix, which is zero in all other rows.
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
    """Describes each unknown of the implicit scheme, and converts between states and unknowns.

    The evolving unknowns come first, and `counts` has their number in each state component. The
    other arrays have one entry for each unknown. `fields` is its scalar field, `cells` the nearest
    cell on this rank, and `places` its coordinates. `units` is the state component whose scale it
    shares, or the number of components if none. `kinds` tells the unknowns of one cell apart.
    `labels` stacks `fields`, `cells`, `units` and `kinds`.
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
        """Pack local states `(..., channel, *space)` into evolving unknowns `(..., unknown)`."""
        rows = self.window.widen(states).reshape(*states.shape[: -len(self.window.shape)], -1)
        return np.concatenate([rows[..., c, :n] for c, n in enumerate(self.counts)], -1)

    def on_grid(self, y: Array) -> Array:
        """Unpack the unknowns `(..., unknown)` into local states `(..., channel, *space)`."""
        return self.channels(y, len(self.counts))

    def channels(self, y: Array, count: int | None = None) -> Array:
        """Unpack the first `count` scalar fields of the unknowns `y`, as `(..., channel, *space)`.

        By default it gives all, including the fields with no time derivative.
        """
        numbers = np.array([np.broadcast_to(x, self.window.shape) for x in self._numbers[:count]])
        return np.asarray(y[..., self.window.crop(numbers)])
