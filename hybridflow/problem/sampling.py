"""Evaluates expressions on a grid, with their means, integrals, extrema and values at places."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import sympy
import torch

from hybridflow.errors import InputError
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.problem.cell_means import Cells
from hybridflow.problem.discretisation import Discretisation
from hybridflow.problem.equations import algebra
from hybridflow.problem.equations import operators as ops
from hybridflow.problem.equations.algebra import TIME, Expr, Jet, Scalar, coordinate, jets
from hybridflow.problem.equations.evaluation import Coefficient, evaluate, follow, hoist, places
from hybridflow.problem.equations.features import as_products
from hybridflow.problem.equations.namespace import Reduction
from hybridflow.problem.equations.tables import lookups, require_within
from hybridflow.problem.grid import Axis
from hybridflow.problem.interpolation import dense, interpolation, local_cubics
from hybridflow.support.tensors import Values, library
from hybridflow.support.types import Array

_TABLE_SLACK = 5e-3  # the share of its span by which a numerical solution may overshoot a table
_BESIDE = 0.2  # A cell with a larger weight in a cubic interpolant lies beside the place.
_MET = 1e-11  # of an expression's size: less on a wall is the round-off of a condition that holds
_INSET = 1e-12  # of an axis: a coefficient that jumps at a wall is taken so far inside it


@functools.lru_cache(256)
def _weights_at(axis: Axis, place: float, is_local: bool = False) -> Array:
    """The weights `(point,)` that interpolate along `axis` to `place`, by cubics if `is_local`."""
    return np.asarray(
        dense((local_cubics if is_local else interpolation)(axis, np.array([place])))[0]
    )


class Entries(NamedTuple):
    """The real entries of a symbolic tensor of some `shape`, in a row.

    If it `is_complex`, real and imaginary parts alternate.
    """

    exprs: list[Expr]
    shape: tuple[int, ...]
    is_complex: bool

    @classmethod
    def of(cls, value: ops.Value, prepare: Callable[[Scalar], Scalar] = lambda x: x) -> "Entries":
        """The entries of `value`, each rewritten by `prepare`."""
        scalars = ops.real_entries(value, is_complex := ops.is_complex(value))
        return cls([prepare(entry).pointwise for entry in scalars], value.shape, is_complex)


class Averaging(NamedTuple):
    """How formulas are averaged over the cells that their points misread. See `Cells.averaged`."""

    cells: Cells
    weight: Expr = sympy.S.One
    which: str = "misread"


@functools.lru_cache(64)
def _with_means(
    expr: Expr, how: Averaging, decomp: Decomposition
) -> tuple[Expr, dict[Expr, Coefficient]]:
    """`expr` with a symbol for each coefficient that has to be averaged, and those coefficients."""
    (tree,), parts = hoist([as_products(expr, how.cells.divides)])
    lines = decomp.local_lines([line.centres for line in how.cells.lines])
    found = {
        s: how.cells.averaged(x, lines, weight=how.weight, which=how.which)
        for s, x in parts.items()
    }
    if not (means := {s: x for s, x in found.items() if x}):
        return expr, {}
    symbols = {s: sympy.Dummy() for s in means}
    return tree.xreplace(parts | symbols), {symbols[s]: x for s, x in means.items()}


@dataclass
class Sampler:
    """Evaluates symbolic expressions at one time, on this MPI rank's part of a grid.

    Values are arrays `([batch,] *points)`, with a size of 1 along the axes where they are uniform.
    An expression may hold fields only if a `space` and a `state` are given.
    """

    decomp: Decomposition
    axes: Sequence[Axis]
    time: float
    reductions: Mapping[int, Reduction]  # means, extrema and the like, by their channels
    follows: bool = False  # If so, values are batched tensors that follow inputs and gradients.
    space: Discretisation | None = None
    state: Any = None  # a tensor in float64 on the host
    volumes: Array | None = None  # the share of each cell that solids leave, if there are any
    peaks: dict[int, Values] = field(default_factory=dict)  # of earlier steps, by their channels
    averaging: Averaging | None = None  # in means and integrals, and everywhere with no state

    def __post_init__(self) -> None:
        self._box = self.decomp.box([axis.points for axis in self.axes])
        self._known = places(self.decomp.local_lines([axis.coordinates() for axis in self.axes]))
        self._known[TIME] = np.float64(self.time)
        self._shares: dict[int, Array] = {}  # the fluid's share in each reduction that is known
        self._walls: dict[tuple[int, int], _WallSampler] = {}

    def __call__(self, expr: Expr) -> Values:
        """Evaluate a scalar SymPy expression at the grid points, as `([batch,] *points)`.

        The field derivatives, means and extrema in it are computed once, and cached.
        """
        new = {symbol: jet for symbol, jet in jets(expr).items() if symbol not in self._known}
        plain = {s: jet for s, jet in new.items() if jet.channel not in self.reductions}
        self._known |= zip(plain, self._fields(list(plain.values())) if plain else ())
        for symbol in (s for s in new if s not in plain):  # in the same order on every rank
            self._known[symbol] = self._reduced(new[symbol])
        if self.follows:
            return follow(expr, self._known) + torch.zeros((1,) * (1 + len(self.axes)))
        return np.asarray(evaluate(expr, self._known) + np.zeros((1,) * len(self.axes)))

    def _in_cells(self, expr: Expr) -> Values:
        """Evaluate `expr` with its jumps and narrow features averaged over the cells."""
        if self.averaging:
            expr, means = _with_means(expr, self.averaging, self.decomp)
            self._known |= {
                s: (x.now if self.follows else x.at)(self.time) for s, x in means.items()
            }
        return self(expr)

    def _fields(self, wanted: list[Jet]) -> list[Values]:
        """The `wanted` partial derivatives of the fields, at the grid points."""
        values = self.space.jet_values(self.state, wanted, self.time) if self.space else []
        return [x if self.follows else x.numpy() for x in values]

    def tensor(self, value: Entries) -> Values:
        """Evaluate a scalar, vector or tensor expression, as `([batch,] *components, *points)`.

        The result may be complex, and is NaN where there is no fluid.
        """
        (exprs, shape, split), dimension = value, len(self.axes)
        self.require_within_tables(lookups(exprs))
        if self.averaging and not self.space:  # At one time, a shape that moves is a fixed one.
            exprs = [expr.xreplace({TIME: sympy.Float(self.time)}) for expr in exprs]
        entries = list(map(self if self.space else self._in_cells, exprs))
        for k, expr in enumerate(exprs):
            if self.volumes is not None and jets(expr):
                entries[k] = np.where(self._fluid_share(expr, self.volumes) > 0, entries[k], np.nan)
        if split:
            entries = [real + 1j * imag for real, imag in zip(entries[::2], entries[1::2])]
        alike = (torch.broadcast_tensors if self.follows else np.broadcast_arrays)(*entries)
        stacked = library(alike[0]).stack(alike, -1 - dimension)
        lead, points = stacked.shape[: -1 - dimension], stacked.shape[-dimension:]
        return stacked.reshape(*lead, *shape, *points)

    def require_within_tables(self, calls: Iterable[Expr]) -> None:
        """Raise `PastTableError` if any of the `calls` of tables reads beyond its table's ends."""
        for call in calls:
            values = self(algebra.written_out(call.args[0]))
            ends = self.decomp.least(values), self.decomp.largest(values)
            if np.isfinite(ends).all():  # A blow-up is reported as one.
                require_within(call, *ends, _TABLE_SLACK, f", at t = {self.time:g}")

    def _reduced(self, jet: Jet) -> Values:
        """Evaluate a reduction: a mean, an integral, an extremum, a peak in time or a point value.

        `jet` gives the reduction's number, and the order of a spatial derivative to take of it. The
        axes that are reduced keep a size of 1.
        """
        operand, axes, place, solid, is_summed = self.reductions[jet.channel]
        if not axes and any(jet.order):
            raise InputError("A peak has no derivative. Take the peak of the derivative.")
        if any(jet.order[axis] for axis in axes):
            return np.zeros(())
        expr = algebra.expand_derivative(jet.order, operand.pointwise)
        if solid is not None:
            return self._over_surface(expr, solid, is_summed)
        self.require_within_tables(lookups([expr]))
        values = self._in_cells(expr) if axes and place is None else self(expr)
        share = None if self.volumes is None else self._fluid_share(expr, self.volumes)
        if jet.channel in self.peaks:
            # Peaks are carried on the whole grid, but that of a gauge or a mean stays one number.
            sizes = values.shape[-len(self.axes) :]
            earlier = self.peaks[jet.channel][(..., *map(slice, sizes))]
            return library(values).maximum(values, earlier)
        if place is not None and np.isinf(place):  # the largest or the smallest value
            signed = values * (sign := math.copysign(1, place))
            signed = signed if share is None else np.where(share >= 0.5, signed, -np.inf)
            rows: Any = signed.reshape(*signed.shape[: -len(axes)], -1)
            most = rows.amax(-1) if self.follows else np.asarray(self.decomp.largest(rows, -1))
            return sign * most.reshape(*rows.shape[:-1], *[1] * len(axes))
        if place is not None:
            return self._at_place(jet.channel, expr, share)
        if share is not None:
            total, mean = np.where(share > 0, values, 0) * share, share
            for axis in axes:
                weights = self.axes[axis].weights()
                total, mean = (self._summed(x, axis, weights) for x in (total, mean))
            self._shares[jet.channel] = 1.0 * (is_summed | (mean > 0))
            return np.asarray(total if is_summed else total / np.where(mean > 0, mean, 1))
        for axis in axes:
            weights = self.space.weights(axis, expr) if self.space else self.axes[axis].weights()
            values = self._summed(values, axis, weights)
        return values

    def _at_place(self, channel: int, expr: Expr, share: Array | None) -> Values:
        """Interpolate `expr` to the coordinate at which the reduction `channel` takes it.

        Between a wall and the first point it tends to the value that the wall's conditions give.
        `share` has the cells' fluid fractions, if there are solids. The result is then recorded as
        valid where it has fluid in or beside it.
        """
        _, (axis,), place, *_ = self.reductions[channel]
        assert place is not None
        line, values = self.axes[axis], self(expr)
        weights = _weights_at(line, place, share is not None)
        if share is not None:
            nearest = share * (self._along(axis, weights) > _BESIDE)
            nearest = nearest.max(axis - len(self.axes), keepdims=True, initial=0)
            self._shares[channel] = self.decomp.most_along(nearest, (axis,))
        inside = self._summed(values, axis, weights)
        side = int(2 * place > sum(line.bounds))
        first = line.coordinates()[-side]
        if line.periodic or (nearness := (place - first) / (line.bounds[side] - first)) <= 0:
            return inside
        if not (self.space and self.space.has_wall_values):
            return inside
        if (axis, side) not in self._walls:
            self._walls[axis, side] = _WallSampler(self, axis, side)
        wall = self._walls[axis, side]
        near = nearness * wall(expr) + (1 - nearness) * wall.layer(values)
        arrays, least = library(near), _MET * float(self.decomp.largest(abs(values)))
        near = arrays.where(abs(near) < np.nan_to_num(least, posinf=0), 0, near)
        return arrays.where(arrays.isfinite(near), near, inside)  # as for 1/r at 0

    def _along(self, axis: int, weights: Array) -> Array:
        """Cut the 1-D `weights` of `axis` to this rank's grid points, shaped to broadcast."""
        return np.expand_dims(weights[self._box[axis]], tuple(range(1, len(self.axes) - axis)))

    def _summed(self, values: Values, axis: int, weights: Array) -> Values:
        """Sum `weights * values` along a grid `axis`, over all MPI ranks, keeping that axis."""
        arrays = library(values)
        factor = arrays.asarray(self._along(axis, weights.copy()))
        values = values if weights.all() else arrays.where(factor != 0, values, 0)
        partial = (values * factor).sum(axis - len(self.axes), keepdims=True)
        return self.decomp.total(partial, [axis])

    def _fluid_share(self, expr: Expr, volumes: Array) -> Array:
        """The fluid volume fraction that belongs to each value of `expr`. It is 0 within solids.

        It is the least of the cells' fractions `volumes`, if `expr` is taken in the cells, and of
        those of the means and point values in `expr`, which must have been evaluated.
        """
        reduced = {s: j.channel for s, j in jets(expr).items() if j.channel in self.reductions}
        shares = [
            self._shares.get(channel, 1.0) if self.reductions[channel].axes else volumes
            for channel in reduced.values()
        ]
        if not reduced or expr.free_symbols - reduced.keys() - {TIME}:
            shares.append(volumes)
        return functools.reduce(np.minimum, shares, np.ones((1,) * len(self.axes)))

    def _over_surface(self, expr: Expr, solid: int, is_summed: bool) -> Array:
        """The integral of `expr` over a solid's surface if `is_summed`, and otherwise its mean."""
        assert self.space
        plain = {s: jet for s, jet in jets(expr).items() if jet.channel not in self.reductions}
        values, areas = self.space.surface(solid, self.state, plain, self.time)
        for symbol in (s for s in jets(expr) if s not in plain):
            if max((number := self(symbol)).shape[-len(self.axes) :]) > 1:
                raise InputError("An integral over a solid holds fields and single numbers alone.")
            values[symbol] = number.reshape(-1, 1)
        total = (evaluate(expr, values | {TIME: self._known[TIME]}) * areas).sum(-1)
        total = self.decomp.total(total) / (1 if is_summed else self.decomp.total(areas.sum()))
        return np.reshape(total, (*np.shape(total), *[1] * len(self.axes)))


class _WallSampler(Sampler):
    """Evaluates expressions on the low (`side` 0) or high (1) wall of `axis`, as one layer.

    Coefficients are taken on the wall itself, and the fields meet its conditions. What those leave
    open is extrapolated from the points of the sampler `inner`.
    """

    def __init__(self, inner: Sampler, axis: int, side: int) -> None:
        super().__init__(inner.decomp, inner.axes, inner.time, inner.reductions, inner.follows)
        self._inner, self._axis, self._side = inner, axis, side
        self._place = np.array([self.axes[axis].bounds[side]])
        self.volumes = None if inner.volumes is None else self.layer(inner.volumes)
        self._shares = dict(inner._shares)

    def __call__(self, expr: Expr) -> Values:
        inset = _INSET * (1 - 2 * self._side) * self.axes[self._axis].length
        place = self._place + inset * algebra.has_jump(expr)
        self._known[coordinate(self._axis)] = place.reshape([1] * len(self.axes))
        return super().__call__(expr)

    def layer(self, values: Values) -> Values:
        """The layer of grid `values` that is next to the wall, on every MPI rank."""
        weights = np.zeros(self.axes[self._axis].points)
        weights[-self._side] = 1
        return self._summed(values, self._axis, weights)

    def _extrapolated(self, jet: Jet) -> Values:
        weights = _weights_at(self.axes[self._axis], self._place.item())
        return self._summed(self._inner(jet.symbol), self._axis, weights)

    def _fields(self, wanted: list[Jet]) -> list[Values]:
        space = self._inner.space
        assert space
        given = space.wall_values(self._inner.state, wanted, self._axis, self._side, self.time)
        layers = {jet: self.layer(x if self.follows else x.numpy()) for jet, x in given.items()}
        return [layers[jet] if jet in layers else self._extrapolated(jet) for jet in wanted]

    def _reduced(self, jet: Jet) -> Values:
        axes = self.reductions[jet.channel].axes
        is_along_wall = axes and self._axis not in axes
        return super()._reduced(jet) if is_along_wall else self._extrapolated(jet)
