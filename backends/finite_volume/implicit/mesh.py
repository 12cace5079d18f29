"""The unknowns on one grid, and the matrices from them to the sites and back to the rows."""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import sympy
from scipy import sparse
from scipy.linalg import block_diag

from hybridflow.backends.finite_volume.implicit.equations import ImplicitEquations
from hybridflow.backends.finite_volume.implicit.lines import Line, picking
from hybridflow.backends.finite_volume.implicit.terms import (
    Site,
    SiteTerm,
    Slot,
    has_slope,
    spacing,
)
from hybridflow.errors import InputError
from hybridflow.problem.equations.algebra import Expr, Jet, has_jump, jets
from hybridflow.problem.equations.evaluation import Coefficient
from hybridflow.problem.interpolation import dense, interpolation
from hybridflow.support.tensors import Values
from hybridflow.support.types import Array, Points


def _product(matrices: Iterable[Any]) -> Any:
    """One matrix along each axis."""
    return functools.reduce(lambda a, b: sparse.kron(a, b, "csr"), matrices).tocsr()


def finite(coefficient: Array, site: Site) -> Array:
    """One that is infinite on a face, as 1/r is at the axis, meets no flux there."""
    if site.axis is None and not np.isfinite(coefficient).all():
        raise InputError("A coefficient or forcing in the equations is not finite on the grid.")
    return np.nan_to_num(coefficient, posinf=0, neginf=0)


def _taken(coefficient: Coefficient, present: bool) -> Values:
    return coefficient.now(0) if present else coefficient.at(0)


class Mesh:
    """The unknowns are the cells of each channel in turn, and then the values on the walls.

    They are those of a rank's `window`, whose cut ends count as walls.
    """

    def __init__(self, equations: ImplicitEquations, points: Points, order: int) -> None:
        self.equations, self.points, self._cells = equations, points, equations.cells(points)
        self.window = self._cells.window
        self.lines = list(
            map(Line, equations.axes, points, [order] * len(points), self.window.rows)
        )
        self.spacings = {spacing(k): sympy.Float(x.spacing) for k, x in enumerate(self.lines)}
        slots = [Slot(channel) for channel in range(len(equations.names))]
        for (channel, axis), levels in equations.levels.items():
            slots += [Slot(channel, Site(axis, side), k) for k in range(levels) for side in (0, 1)]
        self.numbers: dict[Slot, Array] = {}  # of each slot's unknowns, in its shape
        self.size = 0
        for slot in slots:
            flat = equations.flat[slot.channel] | {slot.site.axis}
            lines = self.coordinates(Site(stagger=equations.stagger(slot.channel)))
            shape = [1 if axis in flat else len(line) for axis, line in enumerate(lines)]
            self.numbers[slot] = self.size + np.arange(math.prod(shape)).reshape(shape)
            self.size += math.prod(shape)
        self.operand = functools.cache(self._operand)
        self._extension = functools.cache(self._extended)

    def _extended(self, channel: int) -> Any:
        """To the cells with the walls' levels after them along each axis, and corners filled in."""
        inner, found = self.numbers[Slot(channel)], []
        levels = [self.equations.levels.get((channel, axis), 0) for axis in range(inner.ndim)]
        shape = [n + 2 * k for n, k in zip(inner.shape, levels)]
        places = np.arange(math.prod(shape)).reshape(shape)
        for walls in itertools.product(*([None, *range(2 * k)] for k in levels)):
            block = tuple(
                slice(n) if w is None else slice(n + w, n + w + 1)
                for n, w in zip(inner.shape, walls)
            )
            nearest = tuple(
                slice(None) if w is None else slice(-1, None) if w % 2 else slice(1) for w in walls
            )
            slots = [
                Slot(channel, Site(a, w % 2), w // 2) for a, w in enumerate(walls) if w is not None
            ]
            weights = dict.fromkeys(slots, 1.0) | {Slot(channel): 1.0 - len(slots)}
            if higher := [slot for slot in slots if slot.level]:
                weights = {higher[0]: 1.0}
            for slot, weight in weights.items():
                rows = places[block].ravel()
                if weight:
                    found.append(
                        (np.full(len(rows), weight), rows, self.numbers[slot][nearest].ravel())
                    )
        values, rows, columns = map(np.concatenate, zip(*found))
        return sparse.csr_matrix((values, (rows, columns)), (places.size, self.size))

    def _along(self, axis: int, site: Site, jet: Jet) -> Any:
        line, equations = self.lines[axis], self.equations
        levels = equations.levels.get((jet.channel, axis), 0)
        is_wall = axis == site.axis and site.side is not None
        on_faces = is_wall or (axis == site.axis) != (axis == site.stagger)
        if axis in equations.flat[jet.channel]:
            found = sparse.csr_matrix(
                np.full((line.points + on_faces, 1), 1.0 * (not jet.order[axis]))
            )
        elif axis == equations.stagger(jet.channel):
            found = line.from_faces(jet.order[axis], levels, on_faces)
        elif not on_faces:
            found = line.at_centres(jet.order[axis], levels)
        elif jet.time:
            low, high = ((jet.channel, Site(axis, side)) in equations.fixed for side in (0, 1))
            found = line.beside_faces(jet.time, levels, (low, high))
        else:
            found = line.at_faces(jet.order[axis], levels)
        if axis == site.axis and site.side is not None:
            return found[[-site.side]]
        return found[line.inner] if on_faces and axis == site.stagger else found

    def _operand(self, site: Site, jet: Jet) -> Any:
        """The matrix from the unknowns to a jet on a site."""
        along = (self._along(axis, site, jet) for axis in range(len(self.lines)))
        return _product(along) @ self._extension(jet.channel)

    def coordinates(self, site: Site) -> list[Array]:
        found = [line.centres for line in self.lines]
        if site.stagger not in (None, site.axis):
            line = self.lines[site.stagger]
            found[site.stagger] = line.faces[line.inner]
        if site.axis is not None and site.side is not None:
            found[site.axis] = self.lines[site.axis].faces[[-site.side]]
        elif site.axis not in (None, site.stagger):
            found[site.axis] = self.lines[site.axis].faces
        return found

    def count(self, site: Site) -> int:
        return math.prod(map(len, self.coordinates(site)))

    def is_cut(self, site: Site) -> bool:
        """Whether it is an end of the window that is no wall."""
        return (
            site.axis is not None
            and site.side is not None
            and not self.lines[site.axis].has_walls[site.side]
        )

    def inside(self, site: Site, expr: Expr) -> list[Array]:
        """Where to take an expression. One that jumps right at a wall has its value from inside."""
        lines = self.coordinates(site)
        if site.axis is not None and has_jump(expr):
            lines[site.axis] = lines[site.axis] + 1e-9 * (
                self.lines[site.axis].middle - lines[site.axis]
            )
        return lines

    def coefficient(self, site: Site, expr: Expr) -> Coefficient:
        return Coefficient(
            expr.xreplace(self.spacings), self.inside(site, expr), lambda x: x.ravel()
        )

    def sampled(self, term: SiteTerm, present: bool = False) -> Values:
        """Its coefficient. Sources, layers and conductances are means, so that totals agree.

        With the `present` values of the inputs, it is a tensor.
        """
        expr, site, axis = term.coefficient, term.site, term.site.axis
        values = 1 * _taken(self.coefficient(site, expr), present)
        if expr.free_symbols and all(line.is_plain for line in self.lines) and site.stagger is None:
            if axis is None and (has_jump(expr) or not jets(term.body)):
                values = _taken(self._cells.at_centres(expr), present).ravel()
            elif axis is not None and site.side is None:
                inner = slice(None) if self.lines[axis].axis.periodic else slice(1, -1)
                grid = values.reshape([len(x) for x in self.coordinates(site)])
                means = self._cells.at_faces(expr, axis, has_slope(term.body, axis))
                grid[(*[slice(None)] * axis, inner)] = _taken(means, present)[0, 0]
        return values

    def weight(self, expr: Expr, stagger: int | None = None, present: bool = False) -> Values:
        """One over the factor of a divergence, in each cell."""
        if has_jump(expr) and all(line.is_plain for line in self.lines) and stagger is None:
            return _taken(self._cells.at_centres(expr), present).ravel()
        return _taken(self.coefficient(Site(stagger=stagger), expr), present)

    def divergence(self, site: Site) -> Any:
        """From some faces to the cells between them."""
        parts = [sparse.eye(len(line)) for line in self.coordinates(site)]
        line = self.lines[axis := site.axis or 0]
        parts[axis] = line.at_faces(1, 0)[line.inner] if axis == site.stagger else line.divergence
        return _product(parts)

    def scatter(self, term: SiteTerm) -> Any:
        """The matrix from a term's body to the rows."""
        site, found = term.site, sparse.diags(finite(self.sampled(term), term.site))
        if site.axis is not None and site.side is None:
            factors = 1 / self.weight(1 / term.factor, site.stagger)
            found = sparse.diags(factors) @ self.divergence(site) @ found
        along = [sparse.eye(n) for n in self.numbers[term.row].shape]
        for axis, line in enumerate(self.lines):
            if term.place and axis == term.place[0]:
                along[axis] = sparse.csr_matrix(
                    dense(interpolation(line.own, np.array(term.place[1:])))
                )
            elif axis in self.equations.flat[term.row.channel]:
                along[axis] = (
                    along[axis] if axis == site.axis and site.side is not None else line.weights
                )
        return picking(self.numbers[term.row], self.size).T @ _product(along) @ found

    def totals(self) -> Array:
        """From the evolving rows to each channel's weighted mean, as `(channel, row)`."""
        weights = self.window.own_lines([line.own.weights() for line in self.lines])
        volumes = np.prod(np.meshgrid(*weights, indexing="ij"), 0)
        rows = [
            np.ones(1) if self.equations.flat[c] else volumes.ravel() * self.weight(expr)
            for c, expr in enumerate(self.equations.weights)
        ]
        return np.asarray(block_diag(*rows))

    def extrapolations(self) -> Any:
        """The rows of the values on walls that no condition gives."""
        found = sparse.csr_matrix((self.size, self.size))
        for (channel, site, level), numbers in self.numbers.items():
            if site.axis is not None and level >= self.equations.given[channel, site]:
                along = [
                    sparse.eye(n, n + 2 * self.equations.levels.get((channel, k), 0))
                    for k, n in enumerate(self.numbers[Slot(channel)].shape)
                ]
                line, levels = self.lines[site.axis], self.equations.levels[channel, site.axis]
                along[site.axis] = line.to_walls[[site.side]] @ line.at_centres(2 * level, levels)
                own = picking(numbers, self.size)
                found = found + own.T @ (_product(along) @ self._extension(channel) - own)
        return found
