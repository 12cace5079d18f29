"""The implicit scheme's equations on one grid."""

import functools
import math
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from hybridflow.core.balance import Balance, Slopes
from hybridflow.core.factorisations import Pattern, Solve
from hybridflow.core.newton import NotConverged
from hybridflow.errors import UnsupportedError
from hybridflow.spaces.implicit.assembly import Assembly, Kinks
from hybridflow.spaces.implicit.numbering import Numbering, Operators
from hybridflow.spaces.implicit.terms import CENTRES
from hybridflow.support.layout import Array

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


class GridBalance(Balance):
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
        self._counts, self.evolving = numbering.counts, int(numbering.counts.sum())
        self._starts, self.gathered = self._counts.cumsum() - self._counts, numbering.gathered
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
        return Pattern(rows - first, columns - first, *groups, len(self.mesh.points))

    def forcing(self, t: float, y: Array) -> Array:
        return self._rates(t, y)

    def stored(self, t: float, y: Array) -> Array:
        return self._stored(t, y) if self.has_capacity else self._evolves * y

    def masses(self, t: float, y: Array) -> Array:
        """The Jacobian of m alone."""
        found = np.zeros(len(self._entries))
        found[self._slots[0]] = self._stored.jacobian(t, y)
        return found

    def slopes(self, t: float, y: Array) -> Slopes:
        forcing = np.zeros(len(self._entries))
        forcing[self._slots[1]] = self._linearised.jacobian(t, y)
        return Slopes(self.masses(t, y), forcing)

    def spread(self, values: Array, others: float) -> Array:
        return np.append(values, others)[self._units]

    def ranges(self, y: Array) -> Array:
        own = y[: self.evolving]
        return np.asarray(
            np.maximum.reduceat(own, self._starts) - np.minimum.reduceat(own, self._starts)
        )

    def moments(self, change: Array) -> Array:
        own = change[: self.evolving]
        return np.asarray(
            np.add.reduceat([own, own * own], self._starts, 1)[:, None] / self._counts
        )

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
    def _elimination(self) -> Solve | None:
        """Of the algebraic unknowns, if their rows are linear and regular."""
        rows, pattern, kept, slots = self._algebraic
        if not rows.is_linear:
            return None
        values = np.zeros(len(pattern.rows))
        values[slots] = rows.jacobian(0.0, np.zeros(self.mesh.size))[kept]
        solve = pattern.solver(values)
        return solve if np.isfinite(solve(np.ones(pattern.size))).all() else None

    def completed(self, evolving: Array, t: float) -> Array:
        """With the algebraic unknowns. A field with no dt is sought from 0, and failing that, 1."""
        if self.evolving == self.mesh.size:
            return evolving
        if solve := self._elimination:
            y = np.concatenate([evolving, np.zeros(self.mesh.size - self.evolving)])
            y[self.evolving :] = -solve(self._algebraic[0](t, y)[self.evolving :])
            return y
        cells = self.numbering.on_grid(evolving).reshape(self._channels, -1)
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
        misfit, values = rows(t, y), np.zeros(len(pattern.rows))
        for _ in range(_MOST_ITERATIONS):
            values[slots] = rows.jacobian(t, y)[kept]
            solve = pattern.solver(values)
            change = -solve(misfit[first:])
            if not np.isfinite(change).all():  # As where nothing conducts. Any value will do there.
                largest = np.zeros(pattern.size)
                np.maximum.at(largest, pattern.rows, abs(values))
                values[pattern.diagonal] += largest == 0
                solve = pattern.solver(values)
                if not np.isfinite(change := -solve(misfit[first:])).all():
                    break
            moved = np.r_[np.zeros(first), change]
            sizes = np.zeros(self._fields.max() + 1)
            np.maximum.at(sizes, self._fields, abs(y) + abs(moved))
            units = 1 / (sizes[self._fields[first:]] + 1e-14 * sizes.max() + 1e-300)
            size = np.linalg.norm(change * units)
            if size < 1e-8 or (rows.is_linear and not np.isnan(size)):
                return np.asarray(y + moved)
            for damping in 0.5 ** np.arange(_MOST_DAMPINGS):
                later = rows(t, y + damping * moved)
                left = np.linalg.norm((further := solve(later[first:])) * units)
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
        number = np.full(math.prod(points), -1)
        number[np.ravel_multi_index(chosen, points)] = range(_SAMPLES)
        inside = (pattern.rows < self.evolving) & (pattern.columns < self.evolving)
        (kept,) = np.nonzero(inside & (number[self._cells[pattern.rows]] >= 0))
        rows, columns = pattern.rows[kept], pattern.columns[kept]
        along = self._cells // math.prod(points[1:])
        apart = (along[columns] - along[rows] + points[0] // 2) % points[0] - points[0] // 2
        angles = np.r_[0, np.pi * 0.5 ** np.arange(0, math.log2(points[0]), 0.5)][:, None]
        shape = _SAMPLES, len(angles), size, size
        places = (
            number[self._cells[rows]],
            np.arange(len(angles))[:, None],
            self._fields[rows],
            self._fields[columns],
        )
        slots = np.ravel_multi_index(np.broadcast_arrays(*places), shape).ravel()
        entries = np.cos(angles * apart).ravel(), (slots, np.tile(kept, len(angles)))
        return sparse.csr_matrix(entries, (math.prod(shape), len(pattern.rows)))

    def local_growth(self, slopes: Slopes) -> complex:
        mass, forcing = (
            (self._symbols @ x).reshape(-1, self._channels, self._channels) for x in slopes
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
        unknown = int(np.nan_to_num(abs(sizes), nan=np.inf).argmax())
        equations, channel = self.mesh.equations, self._fields[unknown]
        places = [
            f"{name} = {x:.4g}"
            for axis, (name, x) in enumerate(zip(self._axes, self.numbering.places[unknown]))
            if axis not in equations.flat[channel]
        ]
        return str(equations.names[channel]) + f" near {', '.join(places)}" * bool(places)
