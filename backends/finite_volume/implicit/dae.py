"""The implicit scheme's equations on one grid."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from hybridflow.backends.finite_volume.implicit.assembly import Assembly, Kinks
from hybridflow.backends.finite_volume.implicit.numbering import Numbering, Operators
from hybridflow.backends.finite_volume.implicit.terms import CENTRES
from hybridflow.errors import UnsupportedError
from hybridflow.parallel import blocks
from hybridflow.parallel.overlap import Overlap
from hybridflow.support.types import Array
from hybridflow.timestepping.dae import Dae, Jacobians
from hybridflow.timestepping.factorisations import Pattern, Solve, pattern_of
from hybridflow.timestepping.newton import NotConverged

_MOST_ITERATIONS, _MOST_DAMPINGS = 200, 40
NO_GRADIENT = (
    "No gradient of a state, a field or a long table passes through solids, enclosed flow, or the "
    "defect of the implicit scheme. Ask for those of numbers alone, and train with the default "
    "recipe."
)
_SAMPLES = 6  # of the cells, for the local growth


def on_host(state: Tensor) -> Array:
    if state.requires_grad and torch.is_grad_enabled():
        raise UnsupportedError(NO_GRADIENT)
    return state.detach().cpu().double().numpy()


class GridDae(Dae):
    """Newton's matrix may come from a `lower` order, and so have less fill. It is set up late."""

    def __init__(
        self,
        mesh: Operators,
        numbering: Numbering,
        names: list[str],
        lower: Operators | None = None,
    ) -> None:
        equations, self.mesh, self.numbering = mesh.equations, mesh, numbering
        self._axes, self._channels = names, equations.pde.size
        self._rates = self._linearised = Assembly(mesh, equations.terms, self._linear_rows())
        if lower:
            self._linearised = Assembly(lower, equations.terms, lower.extrapolations())
        self._stored = Assembly(mesh, equations.stored)
        self.has_capacity = bool(equations.pde.storage)
        self.is_linear = self._rates.is_linear and self._stored.is_linear
        self._fields, self._cells, self._units = numbering.fields, numbering.cells, numbering.units
        self.evolving = int(numbering.counts.sum())
        self.gathered, self.decomp, self.overlap = (
            numbering.gathered,
            mesh.window.decomp,
            numbering.overlap,
        )
        self.evolving_overlap = self.overlap.part(slice(self.evolving))
        self.has_algebraic = self.decomp.anywhere(self.evolving < mesh.size)
        # Where each channel ends, among this rank's own evolving unknowns.
        own = self._fields[: self.evolving][self.evolving_overlap.own]
        self._ends = own.searchsorted(range(self._channels + 1))
        self._sizes = self.decomp.total(np.diff(self._ends))
        self._evolves = 1.0 * (np.arange(mesh.size) < self.evolving)
        self.latent = (self.spread(np.array(equations.latent), 0) * self._evolves).astype(bool)
        self.multipliers = np.zeros(mesh.size, bool)

    @property
    def assemblies(self) -> tuple[Assembly, Assembly]:
        """Of m and of F."""
        return self._stored, self._rates

    def _linear_rows(self) -> Any:
        return self.mesh.extrapolations()

    @functools.cached_property
    def _entries(self) -> Array:
        diagonal = np.arange(self.mesh.size) * (self.mesh.size + 1)
        return np.unique(np.r_[self._linearised.entries, self._stored.entries, diagonal])

    @functools.cached_property
    def pattern(self) -> Pattern:  # type: ignore[override]
        found = self.pattern_of(self._entries, 0, self.mesh.size)
        found.multipliers = np.flatnonzero(self.multipliers)
        return found

    @functools.cached_property
    def _slots(self) -> list[Array]:
        return [self._entries.searchsorted(x.entries) for x in (self._stored, self._linearised)]

    @functools.cached_property
    def has_mass(self) -> Array:
        """Marks the entries that m can have, and the diagonal."""
        is_diagonal = self.pattern.rows == self.pattern.columns
        return np.asarray(np.isin(self._entries, self._stored.entries) | is_diagonal)

    def pattern_of(self, entries: Array, first: int, last: int) -> Pattern:
        """For the unknowns from `first` up to `last`."""
        rows, columns = np.divmod(entries, self.mesh.size)
        groups = self._fields[first:last], self._cells[first:last]
        return pattern_of(
            rows - first, columns - first, *groups, self.overlap.part(slice(first, last))
        )

    def forcing(self, t: float, y: Array) -> Array:
        return self.overlap.refreshed(self._rates(t, y))

    def stored(self, t: float, y: Array) -> Array:
        return (
            self.overlap.refreshed(self._stored(t, y)) if self.has_capacity else self._evolves * y
        )

    def masses(self, t: float, y: Array) -> Array:
        """The Jacobian of m alone."""
        found = np.zeros(len(self._entries))
        found[self._slots[0]] = self._stored.jacobian(t, y)
        return found

    def slopes(self, t: float, y: Array) -> Jacobians:
        forcing = np.zeros(len(self._entries))
        forcing[self._slots[1]] = self._linearised.jacobian(t, y)
        return Jacobians(self.masses(t, y), forcing)

    def spread(self, values: Array, others: float) -> Array:
        return np.append(values, others)[self._units]

    def _by_channel(self, y: Array) -> Iterator[Array]:
        own = y[: self.evolving][self.evolving_overlap.own]
        return (own[start:stop] for start, stop in zip(self._ends, self._ends[1:]))

    def ranges(self, y: Array) -> Array:
        ends = [[x.max(initial=-np.inf), -x.min(initial=np.inf)] for x in self._by_channel(y)]
        return np.asarray(self.decomp.largest([ends], 0).sum(1))

    def moments(self, change: Array) -> Array:
        sums = self.summed(np.array([[x.sum(), x @ x] for x in self._by_channel(change)]))
        return np.asarray(sums.T[:, None] / self._sizes)

    @functools.cached_property
    def totals(self) -> Array:
        """This rank's part of the mesh's."""
        return np.where(self.evolving_overlap.is_own, self.mesh.totals(), 0)

    def noise(self, random: np.random.Generator) -> Array:
        state = blocks.normal(self.decomp, random, [self._channels], self.mesh.points)
        return np.pad(self.gathered(state), (0, self.mesh.size - self.evolving))

    def on_grid(self, y: Array) -> Tensor:
        return torch.from_numpy(self.numbering.on_grid(y))

    def decode(self, y: Array, t: float) -> Tensor:
        return self.on_grid(y[None])

    @functools.cached_property
    def _algebraic(self) -> tuple[Assembly, Pattern, Array, Array]:
        """Those rows alone, their pattern, and where in it which of their entries go."""
        mesh, first, size = self.mesh, self.evolving, self.mesh.size
        terms = [
            x
            for x in mesh.equations.terms
            if x.row.site != CENTRES or x.row.channel >= self._channels
        ]
        rows = Assembly(mesh, terms, mesh.extrapolations())
        kept = rows.entries % size >= first
        entries = np.union1d(rows.entries[kept], np.arange(first, size) * (size + 1))
        return (
            rows,
            self.pattern_of(entries, first, size),
            kept,
            entries.searchsorted(rows.entries[kept]),
        )

    @functools.cached_property
    def _algebraic_overlap(self) -> Overlap:
        return self.overlap.part(slice(self.evolving, None))

    @functools.cached_property
    def _elimination(self) -> Solve | None:
        """Of the algebraic unknowns, if their rows are linear and regular."""
        rows, pattern, kept, slots = self._algebraic
        if not rows.is_linear:
            return None
        values = np.zeros(len(pattern.rows))
        values[slots] = rows.jacobian(0.0, np.zeros(self.mesh.size))[kept]
        solve = pattern.solver(values)
        return (
            solve
            if self.decomp.everywhere(np.isfinite(solve(np.ones(pattern.size))).all())
            else None
        )

    def completed(self, evolving: Array, t: float) -> Array:
        """With the algebraic unknowns. A field with no dt is sought from 0, and failing that, 1."""
        if not self.has_algebraic:
            return evolving
        if solve := self._elimination:
            y = np.concatenate([evolving, np.zeros(self.mesh.size - self.evolving)])
            y[self.evolving :] = -solve(self._algebraic[0](t, y)[self.evolving :])
            return y
        cells = self.mesh.window.widen(self.numbering.on_grid(evolving)).reshape(self._channels, -1)
        nearest = cells[self._units.clip(max=self._channels - 1), self._cells]
        nearest[: self.evolving] = evolving
        first, second = (np.where(self._units < self._channels, nearest, x) for x in (0.0, 1.0))
        try:
            return self._solved(first, t)
        except NotConverged:
            return self._solved(second, t)

    def _solved(self, y: Array, t: float) -> Array:
        """Newton's method, damped until its next change is smaller (Deuflhard's test)."""
        (rows, pattern, kept, slots), first = self._algebraic, self.evolving
        misfit, values, overlap = rows(t, y), np.zeros(len(pattern.rows)), self._algebraic_overlap
        for _ in range(_MOST_ITERATIONS):
            values[slots] = rows.jacobian(t, y)[kept]
            solve = pattern.solver(values)
            change = -solve(misfit[first:])
            if not overlap.is_finite(change):  # As where nothing conducts. Any value will do there.
                largest = np.zeros(pattern.size)
                np.maximum.at(largest, pattern.rows, abs(values))
                values[pattern.diagonal] += largest == 0
                solve = pattern.solver(values)
                if not overlap.is_finite(change := -solve(misfit[first:])):
                    break
            moved = np.r_[np.zeros(first), change]
            sizes, own = np.zeros((1, len(self.mesh.equations.names))), self.overlap.own
            np.maximum.at(sizes[0], self._fields[own], (abs(y) + abs(moved))[own])
            sizes = self.decomp.largest(sizes, 0)
            units = 1 / (sizes[self._fields[first:]] + 1e-14 * sizes.max() + 1e-300)
            size = overlap.norm(change * units)
            if size < 1e-8 or (rows.is_linear and not np.isnan(size)):
                return np.asarray(y + moved)
            for damping in 0.5 ** np.arange(_MOST_DAMPINGS):
                later = rows(t, y + damping * moved)
                left = overlap.norm((further := solve(later[first:])) * units)
                if damping == 1 and left < size and left**2 < 1e-11 * size:
                    return np.asarray(y + moved - np.r_[np.zeros(first), further])
                if left < (1 - damping / 4) * size:
                    break
            else:
                if size < 1e-5:  # That is round-off.
                    return y
                break
            y, misfit = y + damping * moved, later
        raise NotConverged(misfit)

    @functools.cached_property
    def _symbols(self) -> sparse.csr_matrix:
        """From entries to `(cell, wavenumber, row, column)`, for waves along the first axis."""
        points, size, pattern = self.mesh.points, self._channels, self.pattern
        shares = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        chosen = [(np.roll(shares, k) * n).astype(int) for k, n in enumerate(points)]
        cells, number = self.mesh.window.cell_numbers[self._cells], np.full(self.mesh.size, -1)
        for sample, cell in enumerate(np.ravel_multi_index(chosen, points)):
            number[cells == cell] = sample
        inside = (pattern.rows < self.evolving) & (pattern.columns < self.evolving)
        (kept,) = np.nonzero(
            inside & self.overlap.is_own[pattern.rows] & (number[pattern.rows] >= 0)
        )
        rows, columns = pattern.rows[kept], pattern.columns[kept]
        along = cells // math.prod(points[1:])
        apart = (along[columns] - along[rows] + points[0] // 2) % points[0] - points[0] // 2
        angles = np.r_[0, np.pi * 0.5 ** np.arange(0, math.log2(points[0]), 0.5)][:, None]
        shape = _SAMPLES, len(angles), size, size
        places = (
            number[rows],
            np.arange(len(angles))[:, None],
            self._fields[rows],
            self._fields[columns],
        )
        slots = np.ravel_multi_index(np.broadcast_arrays(*places), shape).ravel()
        entries = np.cos(angles * apart).ravel(), (slots, np.tile(kept, len(angles)))
        return sparse.csr_matrix(entries, (math.prod(shape), len(pattern.rows)))

    def local_growth(self, slopes: Jacobians) -> complex:
        mass, forcing = (
            self.decomp.total(self._symbols @ x).reshape(-1, self._channels, self._channels)
            for x in slopes
        )
        blocks = np.nan_to_num(forcing / mass.diagonal(0, 1, 2)[..., None], posinf=0, neginf=0)
        rates = (blocks if self._channels == 1 else np.linalg.eigvals(blocks)).ravel()
        return complex(rates[rates.real.argmax()])

    @functools.cached_property
    def _kinks(self) -> Kinks:
        return Kinks(self.mesh)

    def branches(self, t: float, y: Array) -> Array:
        return self._kinks(t, y)

    def where(self, sizes: Array) -> str:
        sizes = np.where(self.overlap.is_own, np.nan_to_num(abs(sizes), nan=np.inf), -1)
        best = int(sizes.argmax()) if len(sizes) else None
        found = (
            np.zeros(len(self._axes) + 1)
            if best is None
            else np.r_[self._fields[best], self.numbering.places[best]]
        )
        number, *place = self.decomp.of_best(sizes.max(initial=-1), found.tolist())
        equations, channel = self.mesh.equations, int(number)
        places = [
            f"{name} = {x:.4g}"
            for axis, (name, x) in enumerate(zip(self._axes, place))
            if axis not in equations.flat[channel]
        ]
        return str(equations.names[channel]) + f" near {', '.join(places)}" * bool(places)
