"""Evaluates expressions on a grid, with their means, integrals, extrema and values at places."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.errors import InputError
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.problem.discretisation import Discretisation
from hybridflow.problem.equations import algebra
from hybridflow.problem.equations import operators as ops
from hybridflow.problem.equations.algebra import TIME, Expr, Jet, Scalar, jets
from hybridflow.problem.equations.evaluation import evaluate, follow, places
from hybridflow.problem.equations.namespace import Reduction
from hybridflow.problem.equations.tables import lookups, require_within
from hybridflow.problem.grid import Axis
from hybridflow.problem.interpolation import dense, interpolation, local_cubics
from hybridflow.support.tensors import Values, library
from hybridflow.support.types import Array

_TABLE_SLACK = 5e-3  # the share of its span by which a numerical solution may overshoot a table
_BESIDE = 0.2  # A cell with a larger weight in a cubic interpolant lies beside the place.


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

    def __post_init__(self) -> None:
        self._box = self.decomp.box([axis.points for axis in self.axes])
        self._known = places(self.decomp.local_lines([axis.coordinates() for axis in self.axes]))
        self._known[TIME] = np.float64(self.time)
        self._shares: dict[int, Array] = {}  # the fluid's share in each reduction that is known

    def __call__(self, expr: Expr) -> Values:
        """Evaluate a scalar SymPy expression at the grid points, as `([batch,] *points)`.

        The field derivatives, means and extrema in it are computed once, and cached.
        """
        new = {symbol: jet for symbol, jet in jets(expr).items() if symbol not in self._known}
        plain = {s: jet for s, jet in new.items() if jet.channel not in self.reductions}
        if plain and self.space:
            values = self.space.jet_values(self.state, list(plain.values()), self.time)
            self._known |= zip(plain, (x if self.follows else x.numpy() for x in values))
        for symbol in new.keys() - plain.keys():
            self._known[symbol] = self._reduced(new[symbol])
        if self.follows:
            return follow(expr, self._known) + torch.zeros((1,) * (1 + len(self.axes)))
        return np.asarray(evaluate(expr, self._known) + np.zeros((1,) * len(self.axes)))

    def tensor(self, value: ops.Value, prepare: Callable[[Scalar], Scalar] = lambda x: x) -> Values:
        """Evaluate a scalar, vector or tensor expression, as `([batch,] *components, *points)`.

        The result may be complex, and is NaN where there is no fluid. `prepare` rewrites each
        symbolic entry of `value` before it is evaluated.
        """
        split, dimension = ops.is_complex(value), len(self.axes)
        exprs = [prepare(entry).pointwise for entry in ops.real_entries(value, split)]
        self.require_within_tables(lookups(exprs))
        entries = list(map(self, exprs))
        for k, expr in enumerate(exprs):
            if self.volumes is not None and jets(expr):
                entries[k] = np.where(self._fluid_share(expr, self.volumes) > 0, entries[k], np.nan)
        if split:
            entries = [real + 1j * imag for real, imag in zip(entries[::2], entries[1::2])]
        alike = (torch.broadcast_tensors if self.follows else np.broadcast_arrays)(*entries)
        stacked = library(alike[0]).stack(alike, -1 - dimension)
        lead, points = stacked.shape[: -1 - dimension], stacked.shape[-dimension:]
        return stacked.reshape(*lead, *value.shape, *points)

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
        values = self(expr)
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
        if share is not None:
            return self._beside_solids(jet.channel, values, share)
        for axis in axes:
            if place is not None:
                (weights,) = dense(interpolation(self.axes[axis], np.array([place])))
            elif self.space:
                weights = self.space.weights(axis, expr)
            else:
                weights = self.axes[axis].weights()
            values = self._summed(values, axis, self._along(axis, weights))
        return values

    def _along(self, axis: int, weights: Array) -> Array:
        """Cut the 1-D `weights` of `axis` to this rank's grid points, shaped to broadcast."""
        return np.expand_dims(weights[self._box[axis]], tuple(range(1, len(self.axes) - axis)))

    def _summed(self, values: Values, axis: int, weights: Array) -> Values:
        """Sum `weights * values` along a grid `axis`, over all MPI ranks, keeping that axis."""
        factor: Any = torch.tensor(weights) if isinstance(values, Tensor) else weights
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

    def _beside_solids(self, channel: int, values: Array, share: Array) -> Array:
        """Reduce grid `values` to a mean, an integral or a point value, in a domain with solids.

        Means and integrals are weighted by the cells' fluid fractions `share`. A point value is
        interpolated by cubics. It also records, under the reduction's number `channel`, where the
        result has fluid in or beside it, and so is valid.
        """
        _, axes, place, _, is_summed = self.reductions[channel]
        if place is None:
            total, mean = np.where(share > 0, values, 0) * share, share
            for axis in axes:
                weights = self._along(axis, self.axes[axis].weights())
                total, mean = (self._summed(x, axis, weights) for x in (total, mean))
            self._shares[channel] = 1.0 * (is_summed | (mean > 0))
            return np.asarray(total if is_summed else total / np.where(mean > 0, mean, 1))
        (axis,) = axes
        weights = self._along(axis, local_cubics(self.axes[axis], np.array([place])).toarray()[0])
        nearest = (share * (weights > _BESIDE)).max(axis - len(self.axes), keepdims=True, initial=0)
        self._shares[channel] = self.decomp.most_along(nearest, axes)
        return np.asarray(self._summed(np.where(weights, values, 0), axis, weights))

    def _over_surface(self, expr: Expr, solid: int, is_summed: bool) -> Array:
        """The integral of `expr` over a solid's surface if `is_summed`, and otherwise its mean."""
        assert self.space
        plain = {s: jet for s, jet in jets(expr).items() if jet.channel not in self.reductions}
        values, areas = self.space.surface(solid, self.state, plain, self.time)
        for symbol in jets(expr).keys() - plain.keys():
            if max((number := self(symbol)).shape[-len(self.axes) :]) > 1:
                raise InputError("An integral over a solid holds fields and single numbers alone.")
            values[symbol] = number.reshape(-1, 1)
        total = (evaluate(expr, values | {TIME: self._known[TIME]}) * areas).sum(-1)
        total = self.decomp.total(total) / (1 if is_summed else self.decomp.total(areas.sum()))
        return np.reshape(total, (*np.shape(total), *[1] * len(self.axes)))
