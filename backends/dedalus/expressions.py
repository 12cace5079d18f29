"""Lifts Dedalus expressions, such as the right sides of a problem, to a torch `LiftedProgram`.

Dedalus evaluates them on random fields, and that shows where each operator runs. Linear operators
give their matrices to a few probes. The program must then reproduce Dedalus's result. If it does
not, or for an operator that is unknown, Dedalus stays in charge.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from hybridflow.backends.dedalus import internals
from hybridflow.backends.dedalus.fields import (
    channel_count,
    for_program,
    is_complex,
    mode_count,
    put,
    values_of,
)
from hybridflow.backends.dedalus.graph import GraphValue, OperationGraph
from hybridflow.backends.dedalus.imports import d3
from hybridflow.backends.dedalus.internals import Evaluation, Trace, arithmetic, operators
from hybridflow.backends.dedalus.probing import matrix_of
from hybridflow.backends.dedalus.unknowns import Unknowns
from hybridflow.backends.lifted.operations import FUNCTIONS, Function, OnHost, Product
from hybridflow.backends.lifted.program import LiftedProgram, Varies
from hybridflow.backends.lifted.transforms import CHANNELS, Dense
from hybridflow.problem.equations.tables import Table
from hybridflow.support.tensors import CachedArray
from hybridflow.support.types import Array

_AGREEMENT = 1e-9  # of an expression's largest coefficient. Random fields magnify round-off.
_ANY_TIME = 0.7  # at which no term is likely to vanish
_COMPLEX_PRODUCT = np.array([[[1, 0], [0, 1]], [[0, 1], [-1, 0]]])  # (first, second, result)

# Adds to a graph what is wanted of the expressions' coefficients, and returns the outputs.
Finish = Callable[[OperationGraph, Sequence[GraphValue]], Sequence[GraphValue]]


@dataclasses.dataclass
class LiftedExpressions:
    """A `program` of the modes `y` and the time, and the Dedalus fields that are its constants.

    `on_grid` says of each of `fields` whether the program takes its grid values, at the dealiasing
    scales, or else its coefficients.
    """

    program: LiftedProgram
    fields: list[Any]
    on_grid: list[bool]

    def constant(self, index: int) -> Array:
        """The present value of the field at `index`, as the program takes it."""
        field, on_grid = self.fields[index], self.on_grid[index]
        return for_program(values_of(field, "g" if on_grid else "c"), on_grid)

    def constants(self) -> list[Array]:
        """The present values of all the fields."""
        return list(map(self.constant, range(len(self.fields))))


class _Lifter:
    """Adds the operators of Dedalus expressions to a graph, as a `trace` says that they run."""

    def __init__(self, unknowns: Unknowns, trace: Trace) -> None:
        self.graph, self._unknowns, self._trace = unknowns.graph(), unknowns, trace
        self._y = self.graph.input(Varies.WITH_STATE, unknowns.size)
        self._time = self.graph.input(Varies.IN_TIME)
        self.fields: list[Any] = []
        self._value = functools.cache(self._translated)

    def lifted(self, outputs: Sequence[GraphValue]) -> LiftedExpressions:
        """Return the program for `outputs`, with the fields that have been met."""
        on_grid = [field in self._trace.on_grid for field in self.fields]
        return LiftedExpressions(self.graph.program(outputs), self.fields, on_grid)

    def modes(self, operand: Any) -> GraphValue:
        """The coefficients of a field or an expression."""
        value = self._value(operand)
        return (
            self.graph.transformed(value, internals.spectrum(operand))
            if value.node.size is None
            else value
        )

    def _grid(self, node: Any, operand: Any) -> GraphValue:
        """The grid values of an `operand`, as the operator `node` gets them."""
        value = self._value(operand)
        if value.node.size is None and not (
            operand.domain.bases and (node, operand) in self._trace.truncated
        ):
            return value
        return self.graph.transformed(self.modes(operand), internals.spectrum(operand))

    def _translated(self, node: Any) -> GraphValue:
        on_grid = node in self._trace.on_grid
        if node is self._unknowns.time:
            return self._time
        if node in self._unknowns.variables:
            return self.graph.linear([self._unknowns.to_field(node)], [self._y])
        if isinstance(node, d3.Field):
            self.fields.append(node)
            return self.graph.input(Varies.NEVER, None if on_grid else mode_count(node))
        translate = self._linear if internals.is_linear(node) else self._pointwise
        if internals.is_built_in(node) and (value := translate(node, on_grid)):
            return value
        size = None if on_grid else mode_count(node)
        return self.by_dedalus(str(node), functools.partial(_evaluated, node, on_grid), size)

    def by_dedalus(self, name: str, evaluate: Callable[[], Array], size: int | None) -> GraphValue:
        """Add a term that Dedalus is to `evaluate`: `size` coefficients, or else grid values."""

        def at(y: Array, t: float) -> Array:
            self._unknowns.write(y, t)
            return for_program(evaluate(), size is None)

        term = OnHost(name, at, size is None)
        return GraphValue(self.graph.apply(term, term, [self._y.node, self._time.node], size))

    def _linear(self, node: Any, on_grid: bool) -> GraphValue | None:
        """Add a linear operator, or return None if it has no matrix on this rank's modes."""
        given = functools.partial(self._grid, node) if on_grid else self.modes
        operands, ranks = internals.operands(node), self._unknowns.ranks
        if isinstance(node, arithmetic.Add):
            return self.graph.sum(list(map(given, operands)))
        if isinstance(node, arithmetic.MultiplyNumberField) and np.isrealobj(
            number := internals.number_in(node)
        ):
            source, factor = given(*operands)
            return GraphValue(source, factor * float(number))
        if type(node) in (operators.Copy, operators.Lock) or (
            on_grid and isinstance(node, operators.Convert)
        ):
            return given(*operands)
        actions = internals.actions(node, "g" if on_grid else "c")
        if actions is None:
            return None
        if not on_grid:
            matrices = [matrix_of(*action) for action in actions]
            if ranks.anywhere(any(matrix is None for matrix in matrices)):
                return None
            return self.graph.linear(matrices, list(map(given, operands)))
        terms = []
        for (act, shape), (source, factor) in zip(actions, map(given, operands)):
            units = np.eye(shape[0]).reshape(-1, shape[0], *[1] * (len(shape) - 1))
            columns = [act(np.broadcast_to(unit, shape)) for unit in units]
            matrix = ranks.largest(columns, tuple(range(2, len(shape) + 1))).T
            mix = Dense(CHANNELS, CachedArray(matrix))
            terms.append(GraphValue(self.graph.apply(mix, matrix.tobytes(), [source]), factor))
        return self.graph.sum(terms)

    def _pointwise(self, node: Any, _: bool) -> GraphValue | None:
        """Add a product or a function on the grid, or return None for any other operator."""
        operands = internals.operands(node)
        if isinstance(node, arithmetic.Product):
            first, second = (self._grid(node, x) for x in operands)
            parts = (slice(1 + is_complex(x)) for x in (*operands, node))
            tensor = np.kron(internals.product_tensor(node), _COMPLEX_PRODUCT[*parts])
            key = tensor.shape, tensor.tobytes()
            product = self.graph.apply(Product.of(tensor), key, [first.node, second.node])
            return GraphValue(product, first.factor * second.factor)
        function = _function(node)
        if function is None:
            return None
        source = self.graph.plain(self._grid(node, *operands))
        return GraphValue(
            self.graph.apply(Function(function, is_complex(node)), ("function", function), [source])
        )


def _function(node: Any) -> str | float | Table | None:
    """What `Function` takes for a pointwise Dedalus operator, or None if torch lacks it."""
    if isinstance(node, operators.Power) and np.isrealobj(exponent := internals.number_in(node)):
        return float(exponent)
    if not isinstance(node, d3.UnaryGridFunction):
        return None
    if isinstance(node.func, Table):
        return node.func
    is_known = isinstance(node.func, np.ufunc) and node.func.__name__ in FUNCTIONS
    is_real_only = is_known and node.func.__name__.startswith("erf")
    return node.func.__name__ if is_known and not (is_real_only and is_complex(node)) else None


def _evaluated(node: Any, on_grid: bool) -> Array:
    return values_of(node.evaluate(), "g" if on_grid else "c")


def _agrees(
    lifted: LiftedExpressions, y: Array, expected: Sequence[Array], unknowns: Unknowns
) -> bool:
    """Whether a program gives the coefficients that Dedalus gave, with stand-ins for functions."""
    instructions = [
        dataclasses.replace(x, operation=torch.abs) if isinstance(x.operation, Function) else x
        for x in lifted.program.instructions
    ]
    constants = list(map(torch.from_numpy, lifted.constants()))
    run = LiftedProgram(instructions, lifted.program.outputs).given(constants, torch.float64)
    time: Tensor = torch.full([1] * (unknowns.dist.dim + 2), _ANY_TIME, dtype=torch.float64)
    largest = unknowns.ranks.largest
    pairs = zip(run(torch.from_numpy(y)[:, None], time), expected)
    sizes = [(largest(abs(x.numpy().ravel() - true)), largest(abs(true))) for x, true in pairs]
    return all(error <= _AGREEMENT * max(size, 0) for error, size in sizes)


def unlifted(
    unknowns: Unknowns, expressions: Sequence[Any], finish: Finish, name: str
) -> LiftedExpressions:
    """Return a program in which Dedalus evaluates all `expressions`, which are called `name`."""
    translation, evaluation = _Lifter(unknowns, Trace()), Evaluation(expressions)
    sizes = np.cumsum([0, *map(mode_count, expressions)])
    joint = translation.by_dedalus(name, lambda: np.concatenate(evaluation()), int(sizes[-1]))
    whole = sparse.identity(sizes[-1], format="csr")
    parts = [translation.graph.linear([whole[a:z]], [joint]) for a, z in zip(sizes, sizes[1:])]
    return translation.lifted(finish(translation.graph, parts))


def lift(
    unknowns: Unknowns, expressions: Sequence[Any], finish: Finish, name: str
) -> LiftedExpressions:
    """Lift Dedalus `expressions` of the `unknowns`, which are called `name` in a report.

    The program's outputs are what `finish` makes of their coefficients. All fields keep their
    values.
    """
    evaluation, random = Evaluation(expressions), np.random.default_rng(unknowns.ranks.rank)
    leaves = [
        x
        for x in internals.nodes(*expressions, *unknowns.variables, unknowns.time)
        if isinstance(x, d3.Field)
    ]
    with (
        internals.preserved(leaves),
        internals.traced(evaluation) as run,
        np.errstate(all="ignore"),
    ):
        for field in leaves:
            noise = random.uniform(
                -1, 1, (channel_count(field), *field.data.shape[len(field.tensorsig) :])
            )
            put(field, noise, field.layout)
        y = random.uniform(-1, 1, unknowns.size)
        for _ in range(2):  # The first leaves each field in the layout in which all later find it.
            unknowns.write(y, _ANY_TIME)
            trace, expected = run()
        translation = _Lifter(unknowns, trace)
        values = list(map(translation.modes, evaluation.expressions))
        if _agrees(translation.lifted(values), y, expected, unknowns):
            return translation.lifted(finish(translation.graph, values))
    return unlifted(unknowns, expressions, finish, name)
