"""The one interpreter of expression trees. It builds closures, and generates no code."""

import functools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
import torch
from torch import Tensor

from hybridflow.errors import InputError
from hybridflow.problem.equations.algebra import TIME, Expr, coordinate, jets, where
from hybridflow.problem.equations.inputs import Input, has_inputs, inputs_of
from hybridflow.support.tensors import CachedArray, Values, in_torch, library, multiply_add, power
from hybridflow.support.types import Array

Node = Callable[[Any], Any]  # from the inputs to the value of one part of a tree

_OWN: dict[tuple[Any, str], Callable[..., Any]] = {
    (np, "erf"): lambda x: in_torch(torch.erf, np.array(x)),
    (np, "where"): lambda test, first, second: np.where(test > 0, first, second),
    (torch, "where"): lambda test, first, second: torch.where(test > 0, first + 0 * test, second),
}


def interpret(expr: Expr, arrays: Any, operand: Callable[[Expr], Node]) -> Node:
    """The operation at the top of `expr`. `operand` gives those below it.

    `arrays` is numpy or torch, or a library like them with `on_grid` for the functions of data.
    """
    if expr.is_Number:
        number = float(expr)
        return lambda _: number
    if expr.is_Pow:
        base = operand(expr.base)
        exponent = int(expr.exp) if expr.exp.is_Integer else float(expr.exp)
        if exponent == 3 and arrays is np:  # Its general power is many times slower.
            return lambda inputs: (x := base(inputs)) * x * x
        if exponent % 1 and arrays is torch:
            return lambda inputs: power(base(inputs), exponent)
        return lambda inputs: base(inputs) ** exponent
    nodes = list(map(operand, expr.args))
    if expr.is_Add or expr.is_Mul:
        return joined(expr, nodes)
    name = type(expr).__name__
    function = getattr(expr, "sample", None) or _OWN.get((arrays, name)) or getattr(arrays, name)
    if isinstance(expr, Input) and arrays is torch:
        function = expr.present
    elif hasattr(expr, "sample") and arrays not in (np, torch):
        function = arrays.on_grid(function)
    return lambda inputs: function(*(node(inputs) for node in nodes))


def joined(expr: Expr, nodes: Sequence[Node]) -> Node:
    """Their sum or their product, whichever `expr` is."""
    join = operator.add if expr.is_Add else operator.mul
    return functools.reduce(lambda a, b: lambda inputs: join(a(inputs), b(inputs)), nodes)


@functools.lru_cache(4096)
def pointwise(expr: Expr, arrays: Any) -> Node:
    """For inputs that map symbols to values."""
    if expr.is_Symbol:
        return operator.itemgetter(expr)
    products = [term for term in expr.args if term.is_Mul and term.free_symbols]
    if expr.is_Add and arrays is torch and products:  # One pass adds a product.
        rest = sympy.Add(*(term for term in expr.args if term is not products[0]))
        total, second, first = (pointwise(e, torch) for e in (rest, *products[0].as_two_terms()))
        return lambda inputs: multiply_add(total(inputs), first(inputs), second(inputs))
    return interpret(expr, arrays, lambda part: pointwise(part, arrays))


def evaluate(expr: Expr, values: Mapping[Expr, Any]) -> Any:
    with np.errstate(all="ignore"):
        return pointwise(expr, np)(values)


def places(lines: Sequence[Array]) -> dict[Expr, Any]:
    """The coordinates on the grid that some 1-D `lines` span."""
    mesh = np.meshgrid(*lines, indexing="ij", sparse=True)
    return {coordinate(axis): points for axis, points in enumerate(mesh)}


def on_mesh(expr: Expr, lines: Sequence[Array], t: float = 0.0) -> Any:
    return evaluate(expr, places(lines) | {TIME: np.float64(t)}) + np.zeros(list(map(len, lines)))


def hoist(
    exprs: Iterable[Expr], varies: Callable[[Expr], Any] = jets, name: str = "static"
) -> tuple[list[Expr], dict[Expr, Expr]]:
    """Replaces by symbols the largest parts in which nothing `varies`: the coefficients."""
    symbols: dict[Expr, Expr] = {}

    def visit(expr: Expr, whole: bool = False) -> Expr:
        if not varies(expr):
            if expr.is_Number and not whole:
                return expr
            return symbols.setdefault(expr, sympy.Symbol(f"{name}_{len(symbols)}"))
        if expr.is_Add or expr.is_Mul:
            static = expr.func(*(part for part in expr.args if not varies(part)))
            return expr.func(visit(static), *(visit(part) for part in expr.args if varies(part)))
        if expr.func is where:  # Its test must be an array.
            return where(visit(expr.args[0], whole=True), *map(visit, expr.args[1:]))
        return expr.func(*map(visit, expr.args)) if expr.args else expr

    hoisted = [visit(expr, whole=True) for expr in exprs]
    return hoisted, {symbol: expr for expr, symbol in symbols.items()}


@functools.lru_cache(1024)
def _beside_tensors(expr: Expr, tensors: frozenset[Expr]) -> tuple[list[Expr], dict[Expr, Expr]]:
    return hoist([expr], lambda part: has_inputs(part) or part.free_symbols & tensors, "plain")


def follow(expr: Expr, values: Mapping[Expr, Any]) -> Tensor:
    """As `evaluate`, but in torch, with the inputs' present values. Some `values` are tensors."""
    tensors = {s: values[s] for s in expr.free_symbols if isinstance(values[s], Tensor)}
    (tree,), parts = _beside_tensors(expr, frozenset(tensors))
    for symbol, part in parts.items():
        tensors[symbol] = torch.from_numpy(np.array(evaluate(part, values), float))
    found: Tensor = pointwise(tree, torch)(tensors)
    return found


class Coefficient:
    """A function of position and time, on the grid that `lines` span, and then through `finish`.

    It is computed in float64, and what does not hold the time only once. `finish` must commute
    with a constant factor, and take tensors too. For scattered points, `known` has the coordinates,
    and one line counts. With inputs, its values as a tensor are the present ones, for a batch.
    """

    def __init__(
        self,
        expr: Expr,
        lines: Sequence[Array],
        finish: Callable[[Values], Values] | None = None,
        known: Mapping[Expr, Array] | None = None,
    ) -> None:
        self._lines, self._finish, self._factor = lines, finish, None
        self._present = self._following(expr, known or places(lines)) if has_inputs(expr) else None
        if expr.has(TIME):
            self._factor, expr = expr.as_independent(*expr.free_symbols - {TIME}, as_Add=False)
            self._factor_at = functools.lru_cache(8)(self._number)
        self._moves = expr.has(TIME)
        (self._shape,), statics = hoist([expr], lambda part: part.has(TIME))
        self._statics = {
            symbol: evaluate(part, known or places(lines)) for symbol, part in statics.items()
        }
        self._shape_at = functools.lru_cache(3)(self._sampled)

    def _following(self, expr: Expr, known: Mapping[Expr, Array]) -> Callable[..., Tensor]:
        inputs, moves = inputs_of(expr), expr.has(TIME)
        (shape,), parts = hoist([expr], lambda part: part.has(TIME))
        statics = inputs.cached(lambda: {s: follow(part, known) for s, part in parts.items()})

        def at(t: float, dtype: torch.dtype, device: torch.device) -> Tensor:
            values, grid = follow(shape, statics() | {TIME: np.float64(t)}), map(len, self._lines)
            if self._finish:
                members = (values + torch.zeros(1, *grid, dtype=values.dtype)).unbind()
                found = list(map(self._finish, members))
                values = torch.cat(found) if found[0].ndim > members[0].ndim else found[0]
            return values.to(device, dtype.to_complex() if values.is_complex() else dtype)

        kept = inputs.cached(at)
        return lambda t, like: kept(t if moves else 0.0, like.dtype.to_real(), like.device)

    def _number(self, t: float) -> float:
        return float(evaluate(self._factor, {TIME: np.float64(t)}))

    def _sampled(self, t: float) -> CachedArray:
        values = evaluate(self._shape, self._statics | {TIME: np.float64(t)})
        with np.errstate(all="ignore"):
            values = values + np.zeros(list(map(len, self._lines)))
            return CachedArray(self._finish(values) if self._finish else values)

    def checked(self) -> "Coefficient":
        if not (self._moves or np.isfinite(self._shape_at(0).array).all()):
            raise InputError("A coefficient or forcing in the equations is not finite on the grid.")
        return self

    def at(self, t: float) -> Array:
        return np.asarray(self.like(np.zeros(0), t))

    def now(self, t: float) -> Tensor:
        """In float64 on the host."""
        found: Tensor = self.like(torch.zeros(0, dtype=torch.float64), t)
        return found

    def like(self, other: Values, t: float) -> Values:
        if self._present and isinstance(other, Tensor):
            return self._present(t, other)
        values = self._shape_at(t if self._moves else 0).like(other)
        return values if self._factor is None else values * self._factor_at(t)


@functools.lru_cache(64)
def _with_shared_parts(exprs: tuple[Expr, ...]) -> Any:
    return sympy.cse(list(exprs), sympy.numbered_symbols("shared_"), order="none")


class Program:
    """Pointwise expressions that share their common parts, with their `coefficients` hoisted."""

    def __init__(self, exprs: Iterable[Expr]) -> None:
        hoisted, self.coefficients = hoist(exprs)
        self.jets = {symbol: jet for expr in hoisted for symbol, jet in jets(expr).items()}
        shared, results = _with_shared_parts(tuple(hoisted))
        self._compiled = functools.cache(
            lambda arrays: (
                [(symbol, pointwise(expr, arrays)) for symbol, expr in shared],
                [pointwise(expr, arrays) for expr in results],
            )
        )

    def __call__(self, values: dict[Expr, Any], arrays: Any) -> list[Any]:
        """`values` has those of the jets and the coefficients, and gets those of shared parts."""
        shared, results = self._compiled(arrays)
        for symbol, node in shared:
            values[symbol] = node(values)
        return [node(values) for node in results]


class Pointwise:
    """A `Program` on one grid, as a function of the values of its `jets` and of the time."""

    def __init__(self, exprs: Iterable[Expr], sampled: Callable[[Expr], Coefficient]) -> None:
        self._program = Program(exprs)
        self.jets = self._program.jets
        self._coefficients = {s: sampled(e) for s, e in self._program.coefficients.items()}

    def __call__(self, jet_values: Iterable[Values], like: Values, t: float) -> list[Values]:
        """A result that holds no jet has no batch axis."""
        values = dict(zip(self.jets, jet_values))
        for symbol, coefficient in self._coefficients.items():
            values[symbol] = coefficient.like(like, t)
        return self._program(values, library(like))
