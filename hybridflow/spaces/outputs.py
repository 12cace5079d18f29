"""Expressions on the target grid: a problem's outputs, and its initial and exact states."""

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import sympy
from torch import Tensor

from hybridflow.equations import operators as ops
from hybridflow.equations.algebra import (
    TIME,
    Expr,
    Jet,
    Scalar,
    coordinate,
    expand_derivative,
    has_jump,
    jets,
)
from hybridflow.equations.draft import with_jets
from hybridflow.equations.equations import Reading
from hybridflow.equations.evaluation import evaluate
from hybridflow.equations.lowering import lowered_rate
from hybridflow.equations.namespace import Namespace, Reduction, source
from hybridflow.equations.stages import gauges
from hybridflow.equations.syntax import is_name
from hybridflow.equations.system import System, as_term
from hybridflow.errors import InputError
from hybridflow.protocols import Array
from hybridflow.spaces.coefficients import interpolation
from hybridflow.spaces.discretisation import Discretisation
from hybridflow.spaces.grid import Axis
from hybridflow.support import ranks


class Sampler:
    """Values at one time, as arrays `([batch,] *points)` with a size of 1 where uniform."""

    def __init__(
        self,
        axes: Sequence[Axis],
        reductions: Mapping[int, Reduction],
        time: float,
        fields: Callable[[Sequence[Jet]], list[Tensor]] | None = None,
        weights: Callable[[int, Expr], Array] | None = None,
    ) -> None:
        self._axes, self._reductions, self._fields = axes, reductions, fields
        self._weights = weights or (lambda axis, _: axes[axis].weights())
        self._box = ranks.box([axis.points for axis in axes])
        lines = ranks.own_lines([axis.coordinates() for axis in axes])
        mesh = np.meshgrid(*lines, indexing="ij", sparse=True)
        self._known = {TIME: np.float64(time), **{coordinate(k): x for k, x in enumerate(mesh)}}

    def __call__(self, expr: Expr) -> Array:
        new = {symbol: jet for symbol, jet in jets(expr).items() if symbol not in self._known}
        plain = {s: jet for s, jet in new.items() if jet.channel not in self._reductions}
        if plain and self._fields:
            self._known |= zip(plain, (x.numpy() for x in self._fields(list(plain.values()))))
        for symbol in new.keys() - plain.keys():
            self._known[symbol] = self._reduced(new[symbol])
        return np.asarray(evaluate(expr, self._known) + np.zeros((1,) * len(self._axes)))

    def _reduced(self, jet: Jet) -> Array:
        operand, axes, place = self._reductions[jet.channel]
        if any(jet.order[axis] for axis in axes):
            return np.zeros(())
        expr = expand_derivative(jet.order, operand.pointwise)
        values = self(expr)
        for axis in axes:
            if place is None:
                weights = self._weights(axis, expr)
            else:
                (weights,) = interpolation(self._axes[axis], np.array([place]))
            dim = axis - len(self._axes)
            weights = np.expand_dims(weights[self._box[axis]], tuple(range(1, -dim)))
            values = ranks.total((values * weights).sum(dim, keepdims=True), [axis])
        return values

    def tensor(self, value: ops.Value, prepare: Callable[[Scalar], Scalar] = lambda x: x) -> Array:
        """As `([batch,] *components, *points)`, real or complex."""
        split, dimension = ops.is_complex(value), len(self._axes)
        entries = [self(prepare(entry).pointwise) for entry in ops.real_entries(value, split)]
        if split:
            entries = [real + 1j * imag for real, imag in zip(entries[::2], entries[1::2])]
        stacked = np.stack(np.broadcast_arrays(*entries), -1 - dimension)
        lead, points = stacked.shape[: -1 - dimension], stacked.shape[-dimension:]
        return stacked.reshape(*lead, *value.shape, *points)


class Outputs:
    """Named expressions in all fields, pressures included, and in `t`."""

    def __init__(self, texts: Mapping[str, object], reading: Reading, namespace: Namespace) -> None:
        self._lowered = functools.partial(
            with_jets, change=functools.partial(lowered_rate, reading.rates)
        )
        namespace.channels, namespace.takes_places = len(reading.system.names), True
        for name, value in reading.values.items():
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
        for name in (name for name in parsed if name not in reading.state_fields):
            value = self._values[name] = namespace.evaluate(parsed[name].sides[0], parsed[name])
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

    def __call__(
        self, space: Discretisation, axes: Sequence[Axis], state: Tensor, time: float
    ) -> dict[str, Array]:
        """Each as `(batch, *components, *points)`, with a size of 1 where it is uniform."""
        fields = functools.partial(space.jet_values, state.detach().cpu().double())
        sampler, found = Sampler(axes, self._reductions, time, fields, space.weights), {}
        for name, value in self._values.items():
            array = sampler.tensor(value, self._lowered)
            found[name] = np.broadcast_to(
                array, (len(state), *array.shape[-value.ndim - len(axes) :])
            )
        return found


def unsolvable(
    system: System, space: Discretisation, axes: Sequence[Axis], state: Tensor
) -> list[str]:
    """A sentence for each field with no dt whose source has a mean that no solution can balance."""
    fields = functools.partial(space.jet_values, state)
    sampler, found = Sampler(axes, {}, 0, fields), []
    weights = functools.reduce(
        np.multiply.outer, ranks.own_lines([axis.weights() for axis in axes])
    )
    for stage in system.stages:
        _, unmade = gauges(stage.channels, stage.linear, stage.terms, stage.conditions)
        for factors in unmade.T:
            terms = [
                sampler(factors[stage.channels.index(row)] * expand_derivative(order, part))
                for row, order, expr in (*stage.terms, *map(as_term, stage.linear))
                for part in sympy.Add.make_args(expr)
            ]
            mean = ranks.total((sum(terms) * weights).sum()) / len(state)
            if abs(mean) > 0.02 * max(ranks.total((x**2 * weights).sum()) for x in terms) ** 0.5:
                found.append(
                    f"The equation of {system.names[stage.channels[0]]} has no solution, since the "
                    f"mean of its source is off by {abs(mean):.2g}. That mean is left out, as if "
                    "you had subtracted ave(...)."
                )
    return found
