"""Evaluates pointwise expressions on arrays by walking their trees, with no generated code."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
import torch

from hybridflow.equations.algebra import Expr, coordinate, jets, where

_Node = Callable[[Mapping[Expr, Any]], Any]


def _numpy_erf(x: Any) -> Any:
    return torch.erf(torch.as_tensor(np.array(x, dtype=float))).numpy()


_OWN: dict[tuple[Any, str], Callable[..., Any]] = {
    (np, "erf"): _numpy_erf,
    (np, "where"): lambda test, first, second: np.where(test > 0, first, second),
    (torch, "where"): lambda test, first, second: torch.where(test > 0, first + 0 * test, second),
}


def function_of(expr: Expr, library: Any) -> Callable[..., Any]:
    """What computes the function at the top of `expr`. Data brings its own."""
    name = type(expr).__name__
    found: Callable[..., Any] = (
        getattr(expr, "sample", None) or _OWN.get((library, name)) or getattr(library, name)
    )
    return found


def _compile(expr: Expr, library: Any) -> _Node:
    if expr.is_Number:
        number = float(expr)
        return lambda _: number
    if expr.is_Symbol:
        return operator.itemgetter(expr)
    if expr.is_Pow:
        base = _compile(expr.base, library)
        exponent = int(expr.exp) if expr.exp.is_Integer else float(expr.exp)
        return lambda values: base(values) ** exponent
    nodes = [_compile(argument, library) for argument in expr.args]
    if expr.is_Add or expr.is_Mul:
        join = operator.add if expr.is_Add else operator.mul
        return lambda values: functools.reduce(join, [node(values) for node in nodes])
    function = function_of(expr, library)
    return lambda values: function(*(node(values) for node in nodes))


class Program:
    """Several expressions that share their common parts. `library` is like numpy or torch."""

    def __init__(self, exprs: Sequence[Expr], library: Any) -> None:
        shared, results = sympy.cse(list(exprs), sympy.numbered_symbols("shared_"), order="none")
        self._shared = [(symbol, _compile(expr, library)) for symbol, expr in shared]
        self._results = [_compile(expr, library) for expr in results]

    def __call__(self, inputs: Mapping[Expr, Any]) -> list[Any]:
        values = dict(inputs)
        for symbol, node in self._shared:
            values[symbol] = node(values)
        return [node(values) for node in self._results]


def evaluate(expr: Expr, values: Mapping[Expr, Any]) -> Any:
    with np.errstate(all="ignore"):
        return _compile(expr, np)(values)


def on_mesh(expr: Expr, coordinates: Sequence[Any]) -> Any:
    """An expression of position on the grid spanned by 1-D `coordinates`."""
    mesh = np.meshgrid(*coordinates, indexing="ij", sparse=True)
    values = evaluate(expr, {coordinate(axis): points for axis, points in enumerate(mesh)})
    return values + np.zeros([len(points) for points in coordinates])


def hoist_static(exprs: Sequence[Expr]) -> tuple[list[Expr], dict[Expr, Expr]]:
    """Replace parts that depend on position alone by symbols, so they are evaluated once."""
    symbols: dict[Expr, Expr] = {}

    def visit(expr: Expr, whole: bool = False) -> Expr:
        if not jets(expr):
            if expr.is_Number and not whole:
                return expr
            return symbols.setdefault(expr, sympy.Symbol(f"static_{len(symbols)}"))
        if expr.is_Add or expr.is_Mul:
            static = expr.func(*(part for part in expr.args if not jets(part)))
            return expr.func(visit(static), *(visit(part) for part in expr.args if jets(part)))
        if expr.func is where:  # Its test must be an array.
            return where(visit(expr.args[0], whole=True), *map(visit, expr.args[1:]))
        return expr.func(*map(visit, expr.args)) if expr.args else expr

    hoisted = [visit(expr, whole=True) for expr in exprs]
    return hoisted, {symbol: expr for expr, symbol in symbols.items()}
