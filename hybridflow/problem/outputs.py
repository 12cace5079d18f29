"""Expressions on the target grid: a problem's outputs, and its initial and exact states."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import sympy
import torch
from torch import Tensor

from hybridflow.errors import InputError
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.problem.discretisation import Discretisation, Surface
from hybridflow.problem.equations import operators as ops
from hybridflow.problem.equations.algebra import (
    TIME,
    Expr,
    Jet,
    Scalar,
    expand_derivative,
    has_jump,
    jets,
    normal,
    written_out,
)
from hybridflow.problem.equations.draft import with_jets
from hybridflow.problem.equations.evaluation import evaluate, follow, places
from hybridflow.problem.equations.inputs import inputs_of
from hybridflow.problem.equations.lowering import lowered_rate
from hybridflow.problem.equations.margins import margin
from hybridflow.problem.equations.namespace import Namespace, Reduction, source
from hybridflow.problem.equations.pde import Pde, as_term
from hybridflow.problem.equations.reading import Reading
from hybridflow.problem.equations.stages import gauges
from hybridflow.problem.equations.syntax import is_name
from hybridflow.problem.equations.tables import lookups, require_within
from hybridflow.problem.grid import Axis
from hybridflow.problem.interpolation import dense, interpolation, local_cubics
from hybridflow.support.tensors import Values, library
from hybridflow.support.types import Array

TABLE_SLACK = 5e-3  # The share of its span by which a numerical solution may overshoot a table.


class Sampler:
    """Values at one time, as arrays `([batch,] *points)` with a size of 1 where uniform.

    If it `follows` the inputs and the gradients, they are tensors, and always have a batch.
    """

    follows = False

    def __init__(
        self,
        decomp: Decomposition,
        axes: Sequence[Axis],
        reductions: Mapping[int, Reduction],
        time: float,
        fields: Callable[[Sequence[Jet], float], list[Tensor]] | None = None,
        weights: Callable[[int, Expr], Array] | None = None,
    ) -> None:
        self.decomp, self._axes, self._reductions = decomp, axes, reductions
        self._fields, self._time = fields, time
        self._weights = weights or (lambda axis, _: axes[axis].weights())
        self._box = decomp.box([axis.points for axis in axes])
        self._known = places(decomp.own_lines([axis.coordinates() for axis in axes]))
        self._known[TIME] = np.float64(time)
        self.volumes: Array | None = None  # the share of each cell that solids leave, if any
        self.surface: Callable[[int, dict[Expr, Jet]], Surface] | None = None
        self._shares: dict[int, Array] = {}  # the same, for the reductions that are known
        self.peaks: dict[int, Values] = {}  # of earlier steps, by the channels of their reductions

    def require_within_tables(self, calls: Iterable[Expr], slack: float = 1e-9) -> None:
        for call in calls:
            values = self(written_out(call.args[0]))
            values = values.detach().numpy() if self.follows else values
            ends = -self.decomp.largest(-values), self.decomp.largest(values)
            if np.isfinite(ends).all():  # A blow-up is reported as one.
                require_within(call, *ends, slack, f", at t = {self._time:g}")

    def __call__(self, expr: Expr) -> Values:
        new = {symbol: jet for symbol, jet in jets(expr).items() if symbol not in self._known}
        plain = {s: jet for s, jet in new.items() if jet.channel not in self._reductions}
        if plain and self._fields:
            found = self._fields(list(plain.values()), self._time)
            self._known |= zip(plain, (x if self.follows else x.numpy() for x in found))
        for symbol in new.keys() - plain.keys():
            self._known[symbol] = self._reduced(new[symbol])
        if self.follows:
            return follow(expr, self._known) + torch.zeros((1,) * (1 + len(self._axes)))
        return np.asarray(evaluate(expr, self._known) + np.zeros((1,) * len(self._axes)))

    def _reduced(self, jet: Jet) -> Values:
        operand, axes, place, solid, is_summed = self._reductions[jet.channel]
        if not axes and any(jet.order):
            raise InputError("A peak has no derivative. Take the peak of the derivative.")
        if any(jet.order[axis] for axis in axes):
            return np.zeros(())
        expr = expand_derivative(jet.order, operand.pointwise)
        if solid is not None:
            return self._over_surface(expr, solid, is_summed)
        self.require_within_tables(lookups([expr]), TABLE_SLACK)
        values = self(expr)
        share = None if self.volumes is None else self.fluid_share(expr)
        if jet.channel in self.peaks:
            # Peaks are carried on the whole grid, but that of a gauge or a mean stays one number.
            sizes = values.shape[-len(self._axes) :]
            earlier = self.peaks[jet.channel][(..., *map(slice, sizes))]
            return library(values).maximum(values, earlier)
        if place is not None and np.isinf(place):
            signed = values * (sign := math.copysign(1, place))
            signed = signed if share is None else np.where(share >= 0.5, signed, -np.inf)
            rows: Any = signed.reshape(*signed.shape[: -len(axes)], -1)
            most = rows.amax(-1) if self.follows else np.asarray(self.decomp.largest(rows, -1))
            return sign * most.reshape(*rows.shape[:-1], *[1] * len(axes))
        if share is not None:
            return self._beside_solids(jet.channel, values, share)
        for axis in axes:
            if place is None:
                weights = self._weights(axis, expr)
            else:
                (weights,) = dense(interpolation(self._axes[axis], np.array([place])))
            values = self._summed(values, axis, self._along(axis, weights))
        return values

    def _along(self, axis: int, weights: Array) -> Array:
        """This rank's part of some weights for an axis, shaped to broadcast."""
        return np.expand_dims(weights[self._box[axis]], tuple(range(1, len(self._axes) - axis)))

    def _summed(self, values: Values, axis: int, weights: Array) -> Values:
        factor: Any = torch.tensor(weights) if isinstance(values, Tensor) else weights
        return self.decomp.total(
            (values * factor).sum(axis - len(self._axes), keepdims=True), [axis]
        )

    def fluid_share(self, expr: Expr) -> Array:
        """How much of each of its values' cells is fluid. It must have been evaluated."""
        found, volumes = np.ones((1,) * len(self._axes)), cast(Array, self.volumes)
        reduced = {s: j.channel for s, j in jets(expr).items() if j.channel in self._reductions}
        for channel in reduced.values():
            own = self._shares.get(channel, found) if self._reductions[channel].axes else volumes
            found = np.minimum(found, own)
        is_local = not reduced or expr.free_symbols - reduced.keys() - {TIME}
        return np.minimum(found, volumes) if is_local else found

    def _beside_solids(self, channel: int, values: Array, share: Array) -> Array:
        """A mean is over the fluid. A value at a place needs fluid in a cell beside it."""
        _, axes, place, _, is_summed = self._reductions[channel]
        if place is None:
            total, mean = np.where(share > 0, values, 0) * share, share
            for axis in axes:
                weights = self._along(axis, self._axes[axis].weights())
                total, mean = (self._summed(x, axis, weights) for x in (total, mean))
            self._shares[channel] = 1.0 * (is_summed | (mean > 0))
            return np.asarray(total if is_summed else total / np.where(mean > 0, mean, 1))
        (axis,) = axes
        weights = self._along(axis, local_cubics(self._axes[axis], np.array([place])).toarray()[0])
        nearest = (share * (weights > 0.2)).max(axis - len(self._axes), keepdims=True, initial=0)
        self._shares[channel] = self.decomp.most_along(nearest, axes)
        return np.asarray(self._summed(np.where(weights, values, 0), axis, weights))

    def _over_surface(self, expr: Expr, solid: int, is_summed: bool) -> Array:
        assert self.surface
        plain = {s: jet for s, jet in jets(expr).items() if jet.channel not in self._reductions}
        values, areas = self.surface(solid, plain)
        for symbol in jets(expr).keys() - plain.keys():
            if max((found := self(symbol)).shape[-len(self._axes) :]) > 1:
                raise InputError("An integral over a solid holds fields and single numbers alone.")
            values[symbol] = found.reshape(-1, 1)
        total = (evaluate(expr, values | {TIME: self._known[TIME]}) * areas).sum(-1)
        total = self.decomp.total(total) / (1 if is_summed else self.decomp.total(areas.sum()))
        return np.reshape(total, (*np.shape(total), *[1] * len(self._axes)))

    def tensor(self, value: ops.Value, prepare: Callable[[Scalar], Scalar] = lambda x: x) -> Values:
        """As `([batch,] *components, *points)`, real or complex."""
        split, dimension = ops.is_complex(value), len(self._axes)
        exprs = [prepare(entry).pointwise for entry in ops.real_entries(value, split)]
        self.require_within_tables(lookups(exprs), TABLE_SLACK)
        entries = list(map(self, exprs))
        if self.volumes is not None:
            pairs = zip(entries, exprs)
            entries = [
                np.where(self.fluid_share(e) > 0, x, np.nan) if jets(e) else x for x, e in pairs
            ]
        if split:
            entries = [real + 1j * imag for real, imag in zip(entries[::2], entries[1::2])]
        alike = (torch.broadcast_tensors if self.follows else np.broadcast_arrays)(*entries)
        stacked = library(alike[0]).stack(alike, -1 - dimension)
        lead, points = stacked.shape[: -1 - dimension], stacked.shape[-dimension:]
        return stacked.reshape(*lead, *value.shape, *points)


class Outputs:
    """Named expressions in all fields, pressures included, and in `t`.

    With a `stop`, there is only that condition's margin, under the condition's text.
    """

    def __init__(
        self, texts: Mapping[str, object], reading: Reading, namespace: Namespace, stop: str = ""
    ) -> None:
        self._lowered = functools.partial(
            with_jets, change=functools.partial(lowered_rate, reading.rates)
        )
        namespace.channels, namespace.is_for_outputs = len(reading.pde.names), True
        for name, value in reading.values.items():
            if pin := reading.pins.get(name):
                shift = ops.subtract(namespace.constant(pin.value), namespace.at(value, pin.places))
                value = ops.add(value, shift)
            namespace.define(name, "a field", value)
        parsed = {name: source(text, f"the output '{name}'") for name, text in texts.items()}
        for name, text in parsed.items():
            if name in reading.state_fields:
                if text.text.strip() != name:
                    raise InputError(f"The output '{name}' has the name of a field. Rename it.")
            elif not is_name(name):
                raise InputError(f"{name!r} cannot name an output. Use letters, digits and '_'.")
            elif not namespace.is_taken(name):
                namespace.define(name, "an output", text)
        self._values = {}
        parsed = {stop: source(stop, "the stop")} if stop else parsed
        hint = 'A stop is "steady", or a comparison such as "ave(T) < 600".'
        read = functools.partial(margin, namespace, hint=hint) if stop else namespace.evaluate
        for name in (name for name in parsed if stop or name not in reading.state_fields):
            value = self._values[name] = read(parsed[name].sides[0], parsed[name])
            in_volume = [x.operand for x in namespace.reductions.values() if x.solid is None]
            own = ops.real_entries(value, True)
            if any(x.nested.has(*map(normal, range(x.dimension))) for x in (*own, *in_volume)):
                raise parsed[name].error("dn and normal belong in an integral over a solid.")
            operands = [reduction.operand for reduction in namespace.reductions.values()]
            for scalar in map(self._lowered, (*ops.real_entries(value, True), *operands)):
                if any(jet.time for jet in jets(scalar.nested).values()):
                    raise parsed[name].error(
                        "An output takes dt only of a field that has a dt(dt(...)). Write the "
                        "equation's right side instead."
                    )
                if scalar.lossy or any(any(o) and has_jump(e) for o, e in scalar.parts.items()):
                    raise parsed[name].error("An output cannot hold the derivative of a jump.")
        self._reductions = {
            channel: found._replace(operand=self._lowered(found.operand))
            for channel, found in namespace.reductions.items()
        }

        entries = (x for value in self._values.values() for x in ops.real_entries(value, True))
        operands = [found.operand for found in self._reductions.values()]
        self.expressions = [scalar.nested for scalar in (*entries, *operands)]
        self._inputs = inputs_of(*self.expressions, *reading.pde.expressions)
        self.peaks = [channel for channel, found in self._reductions.items() if not found.axes]

    def _sampler(
        self, space: Discretisation, state: Tensor, t: float, peaks: Tensor | None
    ) -> Sampler:
        follows = bool(self._inputs.reference) or (state.requires_grad and torch.is_grad_enabled())
        wide = (state if follows else state.detach()).cpu().double()
        fields = functools.partial(space.jet_values, wide)
        sampler = Sampler(space.decomp, space.axes, self._reductions, t, fields, space.weights)
        sampler.volumes, sampler.follows = space.fluid_volumes(), follows
        sampler.surface = lambda solid, wanted: space.surface(solid, wide, wanted, t)
        if peaks is not None:
            sampler.peaks = dict(
                zip(self.peaks, (x if follows else x.numpy() for x in peaks.unbind(1)))
            )
        return sampler

    def raised(
        self, space: Discretisation, state: Tensor, t: float, peaks: Tensor | None
    ) -> Tensor:
        """The `peaks` of earlier steps with this one's, as `(batch, peak, *points)`."""
        sampler, zero = self._sampler(space, state, t, peaks), (0,) * len(space.axes)
        found = (torch.as_tensor(sampler(Jet(channel, zero).symbol)) for channel in self.peaks)
        return torch.stack([x.expand(state[:, 0].shape) for x in found], 1)

    def __call__(
        self, space: Discretisation, state: Tensor, time: float, peaks: Tensor | None
    ) -> dict[str, Tensor]:
        """Each as `(batch, *components, *points)`, with a size of 1 where it is uniform."""
        sampler, found, axes = self._sampler(space, state, time, peaks), {}, space.axes
        for name, value in self._values.items():
            array = sampler.tensor(value, self._lowered)
            if solids := space.statement.solids:
                inside = solids.inside(space.decomp, space.points)
                if space.decomp.everywhere(array.shape[-len(axes) :] == inside.shape):
                    array = np.where(inside, np.nan, array)
            shape = array.shape[-value.ndim - len(axes) :]
            found[name] = torch.as_tensor(array).expand(len(state), *shape)
        return found


def unsolvable(
    pde: Pde, space: Discretisation, axes: Sequence[Axis], state: Tensor, t: float
) -> list[str]:
    """A sentence for each field with no dt whose source has a mean that no solution can balance."""
    fields = functools.partial(space.jet_values, state)
    sampler, found = Sampler(space.decomp, axes, {}, t, fields), []
    weights = functools.reduce(
        np.multiply.outer, space.decomp.own_lines([axis.weights() for axis in axes])
    )
    for stage in () if pde.surfaces else pde.stages:
        _, unmade = gauges(stage.channels, stage.linear, stage.terms, stage.conditions)
        for factors in unmade.T:
            terms = [
                sampler(factors[stage.channels.index(row)] * expand_derivative(order, part))
                for row, order, expr in (*stage.terms, *map(as_term, stage.linear))
                for part in sympy.Add.make_args(expr)
            ]
            mean = space.decomp.total((sum(terms) * weights).sum()) / len(state)
            if (
                abs(mean)
                > 0.02 * max(space.decomp.total((x**2 * weights).sum()) for x in terms) ** 0.5
            ):
                found.append(
                    f"The equation of {pde.names[stage.channels[0]]} has no solution, since the "
                    f"mean of its source is off by {abs(mean):.2g}. That mean is left out, as if "
                    "you had subtracted ave(...)."
                )
    return found
