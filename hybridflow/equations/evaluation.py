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


def _fused_sum(expr: Expr, product: Expr) -> _Node:
    """`rest + number*a*b` in one pass over the grid."""
    number, factors = product.as_coeff_Mul()
    first, *others = sympy.Mul.make_args(factors)
    rest = _compile(sympy.Add(*(term for term in expr.args if term is not product)), torch)
    a = _compile(first, torch)
    b, weight = _compile(sympy.Mul(*others), torch), float(number)

    def node(values: Mapping[Expr, Any]) -> Any:
        x, y, z = rest(values), a(values), b(values)
        if not (isinstance(x, torch.Tensor) and isinstance(y, torch.Tensor)):
            return x + weight * y * z
        if isinstance(z, torch.Tensor):
            return torch.addcmul(x, y, z, value=weight)
        return torch.add(x, y, alpha=weight * z)

    return node


def _compile(expr: Expr, library: Any) -> _Node:
    if expr.is_Number:
        number = float(expr)
        return lambda _: number
    if expr.is_Symbol:
        return operator.itemgetter(expr)
    if expr.is_Pow:
        base = _compile(expr.base, library)
        exponent = int(expr.exp) if expr.exp.is_Integer else float(expr.exp)
        if exponent == 3 and library is np:  # Its general power is many times slower.
            return lambda values: (x := base(values)) * x * x
        return lambda values: base(values) ** exponent
    products = [term for term in expr.args if term.is_Mul and term.free_symbols]
    if expr.is_Add and library is torch and products:
        return _fused_sum(expr, products[0])
    nodes = [_compile(argument, library) for argument in expr.args]
    if expr.is_Add or expr.is_Mul:
        join = operator.add if expr.is_Add else operator.mul
        return functools.reduce(lambda a, b: lambda values: join(a(values), b(values)), nodes)
    function = function_of(expr, library)
    return lambda values: function(*(node(values) for node in nodes))


@functools.lru_cache(64)
def _with_shared_parts(exprs: tuple[Expr, ...]) -> Any:
    return sympy.cse(list(exprs), sympy.numbered_symbols("shared_"), order="none")


class Program:
    """Several expressions that share their common parts. `library` is like numpy or torch."""

    def __init__(self, exprs: Sequence[Expr], library: Any) -> None:
        shared, results = _with_shared_parts(tuple(exprs))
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
