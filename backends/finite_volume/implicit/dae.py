"""The implicit finite-volume equations on one grid, as a differential-algebraic system."""

import functools
import itertools
import math
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from hybridflow.backends.finite_volume.implicit.assembly import Assembly, Branches, Poles
from hybridflow.backends.finite_volume.implicit.mesh import Numbering, SparseMesh
from hybridflow.backends.finite_volume.implicit.multigrid import MultigridPattern
from hybridflow.backends.finite_volume.implicit.terms import CENTRES
from hybridflow.backends.finite_volume.kernels.products import distinct
from hybridflow.errors import UnsupportedError
from hybridflow.parallel import blocks
from hybridflow.problem.equations.algebra import TIME
from hybridflow.support.types import TINY, Array
from hybridflow.timestepping.dae import Dae, Jacobians
from hybridflow.timestepping.factorisations import Pattern, Solve, pattern_of
from hybridflow.timestepping.newton import NotConverged

NO_GRADIENT = (
    "No gradient of a state, a field or a long table passes through solids, enclosed flow, or the "
    "defect of the implicit scheme. Ask for those of numbers alone, and train with the default "
    "recipe."
)
_MOST_ITERATIONS, _MOST_DAMPINGS = 200, 40  # of Newton's method, which may start far away
_LAST_CHANGE, _LEFT = 1e-8, 1e-11  # It ends at this relative change, or this estimated error.
_STALLED = 1e-5  # A smaller relative change that no damping improves is round-off.
_LEAST_SIZE = 1e-14  # A field's changes are measured against at least this share of the largest.
LEAST_FOR_MULTIGRID = 3000  # unknowns, below which a sparse LU is about as quick
_NEUTRAL = 1e-13  # A growth rate below this share of the fastest decay is round-off.
_SAMPLES = 6  # the number of cells at which coefficients are frozen to estimate growth rates


def on_host(state: Tensor) -> Array:
    """Convert a state to a float64 NumPy array. Raises `UnsupportedError` if it needs gradients."""
    if state.requires_grad and torch.is_grad_enabled():
        raise UnsupportedError(NO_GRADIENT)
    return state.detach().cpu().double().numpy()


class DiagonalBlock:
    """Extracts the square block `[start:stop, start:stop]` from sparse matrices of one structure.

    `entries` lists the positions in the full matrix, each as `row * size + column`. The block's
    sparsity `pattern` always includes its whole diagonal.
    """

    def __init__(self, numbering: Numbering, entries: Array, start: int, stop: int) -> None:
        size, span = len(numbering.fields), slice(start, stop)
        rows, columns = np.divmod(entries, size)
        self._kept = (np.minimum(rows, columns) >= start) & (np.maximum(rows, columns) < stop)
        diagonal = np.arange(start, stop) * (size + 1)
        self.entries, slots = distinct(np.concatenate([diagonal, entries[self._kept]]))
        self.slots = slots[len(diagonal) :]
        self.overlap = numbering.overlap.part(span)
        places = np.divmod(self.entries - start * (size + 1), size)
        is_whole = stop - start == size and not self.overlap.decomp.distributed
        if is_whole and size >= LEAST_FOR_MULTIGRID and len(numbering.window.shape) > 1:
            self.pattern: Pattern = MultigridPattern(*places, numbering)
        else:
            self.pattern = pattern_of(*places, numbering.labels[:2, span], self.overlap)

    def values(self, whole: Array) -> Array:
        """The diagonal block's entries in its pattern's order, from those of the `whole` matrix."""
        values = np.zeros(len(self.entries))
        values[self.slots] = whole[self._kept]
        return values


class GridDae(Dae):
    """The implicit finite-volume equations on one mesh, as the DAE `dt(m(y)) = F(t, y)`.

    `numbering` describes the unknowns `y`: first the evolving ones, then the algebraic ones.
    `constraint` is a sparse square matrix C for which `C @ y` is added to F. The mask `multipliers`
    marks its nonzero rows, whose unknowns are Lagrange multipliers such as a pressure.
    """

    def __init__(self, mesh: SparseMesh, numbering: Numbering, constraint: Any = None) -> None:
        self.mesh, self.numbering, equations = mesh, numbering, mesh.equations
        self.decomp, self.overlap = mesh.decomp, numbering.overlap
        constraint = sparse.csr_matrix((mesh.size,) * 2) if constraint is None else constraint
        self.multipliers = constraint.getnnz(1) > 0
        self.storage = Assembly(mesh, equations.conserved)  # m
        self.rates = Assembly(mesh, equations.terms, mesh.implied_rows() + constraint)  # F
        self._linearised = self.rates
        if mesh.order > 2 and len(mesh.points) > 1:  # A Jacobian of second order has less fill.
            lower = SparseMesh(equations, mesh.points)
            self._linearised = Assembly(lower, equations.terms, lower.implied_rows())
        self.has_capacity = bool(equations.pde.storage)
        self.is_linear = self.rates.is_linear and self.storage.is_linear
        self.evolving, self._channels = int(numbering.counts.sum()), equations.pde.size
        self.evolving_overlap = self.overlap.part(slice(self.evolving))
        self.has_algebraic = self.decomp.anywhere(self.evolving < mesh.size)
        # The offsets at which the state's components start and end in this rank's own unknowns.
        fields = numbering.fields[: self.evolving][self.evolving_overlap.owned]
        ends = fields.searchsorted(range(self._channels + 1))
        self._spans = [slice(*span) for span in itertools.pairwise(ends.tolist())]
        self._sizes = self.decomp.total(np.diff(ends))
        self.evolves = 1.0 * (np.arange(mesh.size) < self.evolving)
        self.latent = (self.spread(np.array(equations.latent), 0) * self.evolves).astype(bool)

    @functools.cached_property
    def _whole(self) -> DiagonalBlock:
        """The joint sparsity structure of `dm/dy` and `dF/dy`, with their entries in that order."""
        entries = np.r_[self.storage.entries, self._linearised.entries]
        return DiagonalBlock(self.numbering, entries, 0, self.mesh.size)

    @functools.cached_property
    def pattern(self) -> Pattern:  # type: ignore[override]
        self._whole.pattern.multipliers = np.flatnonzero(self.multipliers)
        return self._whole.pattern

    @functools.cached_property
    def mass_block(self) -> DiagonalBlock:
        """The block of the mass matrix `dm/dy` whose rows and columns are evolving unknowns.

        It takes its values from `storage.jacobian`.
        """
        return DiagonalBlock(self.numbering, self.storage.entries, 0, self.evolving)

    @functools.cached_property
    def algebraic_block(self) -> DiagonalBlock:
        """The block of the DAE's Jacobian whose rows and columns are algebraic unknowns.

        It takes values that are in the order of the DAE's sparsity `pattern`.
        """
        return DiagonalBlock(self.numbering, self._whole.entries, self.evolving, self.mesh.size)

    def forcing(self, t: float, y: Array) -> Array:
        return self.overlap.refreshed(self.rates(t, y))

    def conserved(self, t: float, y: Array) -> Array:
        return self.overlap.refreshed(self.storage(t, y)) if self.has_capacity else self.evolves * y

    def mass(self, t: float, y: Array) -> Array:
        """The entries of the mass matrix `dm/dy` at `(t, y)`, ordered as in the DAE's `pattern`."""
        values = np.zeros(len(self._whole.entries))
        values[self._whole.slots[: len(self.storage.entries)]] = self.storage.jacobian(t, y)
        return values

    @functools.cached_property
    def _constant_mass(self) -> Array:
        return self.mass(0.0, np.zeros(self.mesh.size))

    def jacobians(self, t: float, y: Array) -> Jacobians:
        forcing = np.zeros(len(self._whole.entries))
        forcing[self._whole.slots[len(self.storage.entries) :]] = self._linearised.jacobian(t, y)
        return Jacobians(self.mass(t, y) if self.has_capacity else self._constant_mass, forcing)

    def spread(self, values: Array, others: float) -> Array:
        return np.concatenate([values, [others]])[self.numbering.units]

    def _by_channel(self, y: Array) -> list[Array]:
        """The evolving unknowns in `y` that this rank owns, for each component of the state."""
        held = y[: self.evolving][self.evolving_overlap.owned]
        return [held[span] for span in self._spans]

    def ranges(self, y: Array) -> Array:
        ends = [[x.max(initial=-np.inf), -x.min(initial=np.inf)] for x in self._by_channel(y)]
        return np.asarray(self.decomp.largest([ends], 0).sum(1))

    def moments(self, change: Array) -> Array:
        sums = self.decomp.total(np.array([[x.sum(), x @ x] for x in self._by_channel(change)]))
        return np.asarray(sums.T[:, None] / self._sizes)

    @functools.cached_property
    def totals(self) -> Array:
        """The matrix `(channel, evolving unknown)` from m to the weighted mean of each component.

        It covers only the unknowns that this rank owns, so products must be summed over the ranks.
        """
        return np.where(self.evolving_overlap.is_owned, self.mesh.totals(), 0)

    def padded(self, evolving: Array) -> Array:
        """Pad the `evolving` unknowns to the DAE's full vector, with 0 for the algebraic ones."""
        return np.concatenate([evolving, np.zeros(self.mesh.size - self.evolving)])

    def noise(self, random: np.random.Generator) -> Array:
        state = blocks.normal(self.decomp, random, [self._channels], self.mesh.points)
        return self.padded(self.numbering.gathered(state))

    def gathered(self, states: Tensor) -> Array:
        """Pack states `(batch, channel, *space)` into the evolving unknowns `(batch, unknown)`."""
        return self.numbering.gathered(on_host(states))

    def decode(self, y: Array, t: float) -> Tensor:
        return torch.from_numpy(self.numbering.on_grid(y[None]))

    @functools.cached_property
    def _algebraic(self) -> tuple[Assembly, DiagonalBlock]:
        """The DAE's algebraic equations alone, and their Jacobian in the algebraic unknowns."""
        mesh, size = self.mesh, self._channels
        terms = (x for x in mesh.equations.terms if x.row.site != CENTRES or x.row.channel >= size)
        rows = Assembly(mesh, terms, mesh.implied_rows())
        return rows, DiagonalBlock(self.numbering, rows.entries, self.evolving, mesh.size)

    @functools.cached_property
    def _elimination(self) -> Solve | None:
        """The factorised solver of the algebraic equations, or None if nonlinear or singular."""
        rows, block = self._algebraic
        if not rows.is_linear:
            return None
        solve = block.pattern.solver(block.values(rows.jacobian(0.0, np.zeros(self.mesh.size))))
        return solve if block.overlap.is_finite(solve(np.ones(block.pattern.size))) else None

    def completed(self, evolving: Array, t: float) -> Array:
        """Solve the DAE's algebraic equations given the `evolving` unknowns. Returns all unknowns.

        Linear equations take one solve. Otherwise Newton's method starts a wall value from the
        nearest cell, and a field with no time derivative from 0, or failing that from 1. If that
        fails too, it raises `NotConverged`.
        """
        if not self.has_algebraic:
            return evolving
        if solve := self._elimination:
            y = self.padded(evolving)
            y[self.evolving :] = -solve(self._algebraic[0](t, y)[self.evolving :])
            return y
        size, units = self._channels, self.numbering.units
        cells = self.mesh.window.widen(self.numbering.on_grid(evolving)).reshape(size, -1)
        nearest = cells[units.clip(max=size - 1), self.numbering.cells]
        nearest[: self.evolving] = evolving
        try:
            return self._damped_newton(np.where(units < size, nearest, 0.0), t)
        except NotConverged:
            return self._damped_newton(np.where(units < size, nearest, 1.0), t)

    def _damped_newton(self, y: Array, t: float) -> Array:
        """Solve the DAE's algebraic equations by damped Newton iteration from the guess `y`.

        The damping follows Deuflhard's natural monotonicity test: a correction is halved until the
        next one, from the same Jacobian, is smaller. Returns all unknowns, or raises
        `NotConverged`.
        """
        (rows, block), first, fields = self._algebraic, self.evolving, self.numbering.fields
        residual, pattern, overlap = rows(t, y), block.pattern, block.overlap
        zeros = np.zeros(first)
        for _ in range(_MOST_ITERATIONS):
            solve = pattern.solver(values := block.values(rows.jacobian(t, y)))
            change = -solve(residual[first:])
            if not overlap.is_finite(change):  # As where nothing conducts. Any value will do there.
                values[pattern.diagonal] += np.bincount(pattern.rows, abs(values)) == 0
                solve = pattern.solver(values)
                if not overlap.is_finite(change := -solve(residual[first:])):
                    break
            moved, held = np.concatenate([zeros, change]), self.overlap.owned
            sizes = np.zeros((1, len(self.mesh.equations.names)))
            np.maximum.at(sizes[0], fields[held], (abs(y) + abs(moved))[held])
            sizes = self.decomp.largest(sizes, 0)
            units = 1 / (sizes[fields[first:]] + _LEAST_SIZE * sizes.max() + TINY)
            size = overlap.norm(change * units)
            if size < _LAST_CHANGE or (rows.is_linear and not np.isnan(size)):
                return np.asarray(y + moved)
            for damping in (0.5**k for k in range(_MOST_DAMPINGS)):
                residual_there = rows(t, y + damping * moved)
                left = overlap.norm((further := solve(residual_there[first:])) * units)
                if damping == 1 and left < size and left**2 < _LEFT * size:
                    return np.asarray(y + moved - np.concatenate([zeros, further]))
                if left < (1 - damping / 4) * size:
                    break
            else:
                if size < _STALLED:
                    return y
                break
            y, residual = y + damping * moved, residual_there
        raise NotConverged(residual)

    @functools.cached_property
    def _symbols(self) -> Any:
        """The matrix from a Jacobian's entries to its Fourier symbols, frozen at some sample cells.

        The product is `(cell, wavenumber, row channel, column channel)`, flattened, for cosine
        waves along the first axis. `local_growth` estimates growth rates from it.
        """
        points, fields, pattern = self.mesh.points, self.numbering.fields, self.pattern
        shares = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        chosen = [(np.roll(shares, k) * n).astype(int) for k, n in enumerate(points)]
        cells = self.mesh.window.cell_numbers[self.numbering.cells]
        samples = np.full(self.mesh.size, -1)
        for sample, cell in enumerate(np.ravel_multi_index(chosen, points)):
            samples[self.overlap.is_owned & (cells == cell)] = sample
        evolves = np.maximum(pattern.rows, pattern.columns) < self.evolving
        kept = np.flatnonzero(evolves & (samples[pattern.rows] >= 0))
        rows, columns = pattern.rows[kept], pattern.columns[kept]
        along = cells // math.prod(points[1:])
        apart = (along[columns] - along[rows] + points[0] // 2) % points[0] - points[0] // 2
        angles = np.r_[0, np.pi * 0.5 ** np.arange(0, math.log2(points[0]), 0.5)][:, None]
        shape = _SAMPLES, len(angles), self._channels, self._channels
        places = samples[rows], np.arange(len(angles))[:, None], fields[rows], fields[columns]
        slots = np.ravel_multi_index(np.broadcast_arrays(*places), shape).ravel()
        entries = np.cos(angles * apart).ravel(), (slots, np.tile(kept, len(angles)))
        return sparse.csr_matrix(entries, (math.prod(shape), len(pattern.rows)))

    def local_growth(self, jacobians: Jacobians) -> complex:
        shape = -1, self._channels, self._channels
        mass, forcing = (self.decomp.total(self._symbols @ x).reshape(shape) for x in jacobians)
        symbols = forcing / mass.diagonal(0, 1, 2)[..., None]
        symbols[~np.isfinite(symbols)] = 0
        rates = (symbols if self._channels == 1 else np.linalg.eigvals(symbols)).ravel()
        if self._channels == 1 and rates.max() > 0:
            # A conductivity that varies feigns growth, which the sums of the columns disprove.
            waves, pattern, first = symbols.reshape(_SAMPLES, -1), self.pattern, self.evolving
            evolving = jacobians.forcing[: pattern.rows.searchsorted(first)]
            sums = np.bincount(pattern.columns[: len(evolving)], evolving, first)[:first]
            bound = self.evolving_overlap.largest(sums / jacobians.mass[pattern.diagonal[:first]])
            rates = (waves - np.fmax(waves[:, :1] - max(bound, 0), 0)).ravel()
        return complex(rates[rates.real.argmax()])

    @functools.cached_property
    def branches(self) -> Branches:
        return Branches(self.mesh)

    @functools.cached_property
    def _poles(self) -> Poles:
        return Poles(self.mesh)

    def crosses_pole(self, t: float, start: Array, end: Array) -> bool:
        return not self.is_linear and self.decomp.anywhere(self._poles(t, start, end))

    @functools.cached_property
    def suits_exponentials(self) -> bool:
        """Whether steps by the matrix exponential are exact, and save costly factorisations.

        The equations must be linear with constant data, and have no growing wave, which such a step
        could miss while it is small.
        """
        is_driven = any(term.body.has(TIME) for term in self.mesh.equations.terms)
        is_exact = self.is_linear and not is_driven and self._linearised is self.rates
        is_large = len(self.mesh.points) > 1 and self.overlap.count >= LEAST_FOR_MULTIGRID
        if not (is_exact and is_large) or self.decomp.anywhere(self.multipliers.any()):
            return False
        jacobians = self.jacobians(0.0, np.zeros(self.mesh.size))
        fastest = self.overlap.largest(abs(jacobians.forcing[self.pattern.diagonal]) * self.evolves)
        return self.local_growth(jacobians).real <= _NEUTRAL * fastest

    def locate(self, sizes: Array) -> str:
        numbering, equations = self.numbering, self.mesh.equations
        sizes = np.where(self.overlap.is_owned, np.nan_to_num(abs(sizes), nan=np.inf), -1)
        labels = np.c_[numbering.fields, numbering.places]
        best = labels[sizes.argmax()] if len(sizes) else np.zeros(labels.shape[1])
        channel, *place = self.decomp.of_best(sizes.max(initial=-1), best.tolist())
        axes, flat = enumerate(equations.statement.domain), equations.flat[int(channel)]
        near = ", ".join(f"{name} = {place[k]:.4g}" for k, name in axes if k not in flat)
        return str(equations.names[int(channel)]) + f" near {near}" * bool(near)
