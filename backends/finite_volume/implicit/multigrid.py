"""Multigrid for Newton's matrices on grids of two and three dimensions, as compiled products.

A coarse unknown is the common value of the unknowns of one kind in a block of cells, so a coarse
matrix is made by adding up entries. That costs about as much as a few cycles, and a sparse LU as
much as hundreds. Multigrid suits matrices that diffusion dominates, so it is tested on each.
"""

import functools

import numpy as np

from hybridflow.backends.finite_volume.implicit.mesh import Numbering
from hybridflow.backends.finite_volume.kernels.products import (
    Calls,
    ProductCall,
    SparseProduct,
    distinct,
    vector,
)
from hybridflow.support.types import Array
from hybridflow.timestepping.factorisations import SerialPattern, Solve

_COARSEST = 40  # unknowns, up to which a dense inverse is cheaper than another level
_ISOTROPIC = 1.5  # An axis is coarsened unless its cells are this much wider than the narrowest.
_DAMPING = 0.95  # of a sweep, which within a slice of rows is Jacobi's
_SWEEPS = 2  # before and after the coarse correction
_MOST_CYCLES = 16  # A matrix that needs more is solved sooner by its factors.
_GAIN = 0.3  # the share of the error that a cycle is taken to leave
_RIDGE = 1e-10  # keeps the products of the cycles' changes from being singular
_TRUSTED = 5  # times the accuracy that was asked: the error that the test solve may have
_TIGHTEST = 1e-5  # A tighter accuracy is left to solvers that do not estimate their error.


class _Level:
    """One grid of a multigrid hierarchy: a sparsity pattern, its vectors and the coarser grids.

    The entries are at `rows` and `columns`, sorted by row. Each unknown has one of `kinds`, lies in
    the cell with the indices `cells`, `(axis, unknown)`, and has the coordinates `places`, in that
    shape too. `widths` are those of a cell.
    """

    def __init__(
        self, rows: Array, columns: Array, kinds: Array, cells: Array, places: Array, widths: Array
    ) -> None:
        self._rows, self._columns, size = rows, columns, len(kinds)
        self._diagonal = np.flatnonzero(rows == columns)
        # The equations are divided by their diagonal, so that a sweep is `x = right + G x`.
        self.x, self.right, self._residual, self._zero = (vector(size) for _ in range(4))
        self.test = np.random.default_rng(0).standard_normal(size)  # It will have all wavelengths.
        each, ones = np.arange(size), np.ones(size)
        identity = SparseProduct(each, each, size)
        self._start = identity.call(identity.packed(ones), self.right, self._zero, self.x)
        self._subtract = identity.call(identity.packed(-ones), self.x, *[self._residual] * 2)
        self._coarse, is_long = None, cells.max(1) > 0
        if size <= _COARSEST or not is_long.any():
            self._product = SparseProduct(*np.divmod(np.arange(size**2), size), size)
            return
        self._product = SparseProduct(rows, columns, size)
        is_halved = is_long & (widths <= _ISOTROPIC * widths[is_long].min())
        cells = cells >> is_halved[:, None]
        shape = kinds.max() + 1, *(cells.max(1) + 1)
        blocks, self._block = distinct(np.ravel_multi_index((kinds, *cells), shape))
        count, first = len(blocks), np.unique(self._block, return_index=True)[1]
        entries, self._entry = distinct(self._block[rows] * count + self._block[columns])
        rows, columns = np.divmod(entries, count)
        kinds, cells, places = kinds[first], cells[:, first], places[:, first]
        self._coarse = _Level(rows, columns, kinds, cells, places, widths * (1 + is_halved))
        self.test += self._coarse.test[self._block]
        # The couplings along a halved axis, and the entries that mirror them within one kind.
        self._along = np.flatnonzero(sum(x[rows] != x[columns] for x in places[is_halved]))
        rows, columns = rows[self._along], columns[self._along]
        mirrors = entries.searchsorted(columns * count + rows).clip(max=len(entries) - 1)
        self._is_paired = kinds[rows] == kinds[columns]
        self._mirror = np.where(entries[mirrors] == columns * count + rows, mirrors, -1)
        self._restriction = SparseProduct(self._block, each, count, 1)
        prolongation = SparseProduct(each, self._block, size, 1)
        self._prolong = prolongation.call(ones, self._coarse.x, self.x, self.x)

    def _coarsened(self, values: Array, coarse: "_Level") -> Array:
        """The entries of the `coarse` level's matrix, from this level's.

        Sums over blocks give twice the conductance that a grid of those blocks would have. So half
        of the symmetric part of each coupling is taken out again, which keeps the sums of rows and
        of columns, and with them the capacity and the advection.
        """
        sums = np.bincount(self._entry, values)
        coupling = sums[self._along]
        mirrored = np.where(self._mirror < 0, 0, sums[self._mirror])
        shared = np.clip(mirrored, np.minimum(coupling, 0), np.maximum(coupling, 0))
        excess = np.where(self._is_paired, shared, coupling) / 2
        sums[self._along] = coupling - excess
        sums[coarse._diagonal] += np.bincount(coarse._rows[self._along], excess, len(coarse.x))
        return sums

    def cycle(self, values: Array) -> tuple[Array, list[ProductCall]]:
        """Set up a V-cycle for the matrix A with the entries `values`.

        Returns the factors S of its rows, and calls that improve `x` in `S A x = right`.
        """
        coarse, size, product = self._coarse, len(self.x), self._product
        if not coarse:
            matrix = np.zeros((size, size))
            matrix[self._rows, self._columns] = values
            inverse = product.packed(np.linalg.inv(matrix).ravel())
            return np.ones(size), [product.call(inverse, self.right, self._zero, self.x)]
        scales = _DAMPING / values[self._diagonal]
        iteration = values * (-scales)[self._rows]
        iteration[self._diagonal] += 1
        step = functools.partial(product.call, product.packed(iteration), self.x, self.right)
        coarse_scales, coarse_calls = coarse.cycle(self._coarsened(values, coarse))
        weights = self._restriction.packed(coarse_scales[self._block] / scales)
        restrict = self._restriction.call(weights, self._residual, coarse._zero, coarse.right)
        sweeps = [step(self.x)] * _SWEEPS
        down = [*sweeps, step(self._residual), self._subtract, restrict, coarse._start]
        return scales, [*down, *coarse_calls, self._prolong, *sweeps]


class MultigridPattern(SerialPattern):
    """A sparsity pattern on a grid, whose matrices are solved by multigrid where that pays.

    `numbering` describes the unknowns. Any other matrix is solved as its base class does.
    """

    rough_accuracy = 2e-2  # which two cycles reach, and Newton's method gains little from more

    def __init__(self, rows: Array, columns: Array, numbering: Numbering) -> None:
        super().__init__(rows, columns, numbering.labels[:2], len(numbering.window.shape))
        self._numbering = numbering

    @functools.cached_property
    def _finest(self) -> _Level:
        numbering, shape = self._numbering, self._numbering.window.shape
        cells, places = np.array(np.unravel_index(numbering.cells, shape)), numbering.places.T
        widths = np.ptp(places, axis=1) / shape
        return _Level(self.rows, self.columns, numbering.kinds, cells, places, widths)

    def _units(self, x: Array) -> Array:
        """For each unknown, the inverse of the norm of its field in `x`, or 0 if that is 0."""
        norms = np.sqrt(np.bincount(self._fields, x * x))
        return np.asarray(1 / np.where(norms > 0, norms, np.inf)[self._fields])

    def _iterate(self, scales: Array, cycle: Calls, accuracy: float, right: Array) -> Array | None:
        """Solve by V-cycles with Anderson's acceleration, or return None if they are too slow.

        It ends when the change that a cycle makes, which estimates the error before that cycle, is
        small beside the solution. Each field counts in units of its own size.
        """
        level, x = self._finest, np.zeros(self.size)
        has_several, units = self._fields.any(), np.ones(1)
        np.multiply(scales, right, out=level.right)
        (results, changes), products = self._history, np.zeros((_MOST_CYCLES, _MOST_CYCLES))
        for count in range(1, _MOST_CYCLES + 1):
            level.x[:], last = x, count - 1
            cycle.run()
            results[last] = level.x
            np.subtract(level.x, x, out=changes[last])
            if has_several:
                units = self._units(level.x) if count == 1 else units
                changes[last] *= units
            products[last, :count] = products[:count, last] = changes[:count] @ changes[last]
            if not 0 < products[last, last] < np.inf:
                return level.x.copy() if products[last, last] == 0 else None
            products[last, last] *= 1 + _RIDGE
            weights = np.linalg.solve(products[:count, :count], np.ones(count))
            x = weights / weights.sum() @ results[:count]
            scaled = x * units if has_several else x
            if accuracy**2 * (scaled @ scaled) * weights.sum() >= _GAIN**2:
                return np.asarray(x)
        return None

    @functools.cached_property
    def _history(self) -> Array:
        return np.empty((2, _MOST_CYCLES, self.size))

    def solver(self, values: Array, accuracy: float = 1e-9) -> Solve:
        tighter = min(accuracy, SerialPattern.rough_accuracy)
        other = functools.cache(functools.partial(super().solver, values, tighter))
        if accuracy < _TIGHTEST or len(self.multipliers) or np.iscomplexobj(values):
            return other()
        try:
            scales, calls = self._finest.cycle(values)
        except np.linalg.LinAlgError:
            return other()
        iterate = functools.partial(self._iterate, scales, Calls(calls), accuracy)
        test = self._finest.test
        found = iterate(self.matrix(values) @ test)
        if found is None or not np.linalg.norm(found - test) < _TRUSTED * accuracy * np.linalg.norm(
            test
        ):
            return other()
        return lambda right: other()(right) if (x := iterate(right)) is None else x
