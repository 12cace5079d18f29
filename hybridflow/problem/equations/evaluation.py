"""Evaluates SymPy expressions on NumPy arrays or torch tensors, without generating code.

An expression must be *pointwise*: a function of the coordinates, the time, and the fields' values
and partial derivatives (jets), with no unevaluated `Derivative`.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import sympy
import torch
from torch import Tensor

from hybridflow.errors import InputError
from hybridflow.problem.equations.algebra import TIME, Derivative, Expr, coordinate, jets, where
from hybridflow.problem.equations.inputs import Data, Input, has_inputs, inputs_of
from hybridflow.support.tensors import CachedArray, Values, in_torch, library, multiply_add, power
from hybridflow.support.types import Array

Node = Callable[[Any], Any]  # maps the values of a tree's leaves to the value of one subtree

# The functions that a library lacks, or has with other arguments.
_ADAPTED: dict[tuple[Any, str], Callable[..., Any]] = {
    (np, "erf"): lambda x: in_torch(torch.erf, np.array(x)),
    (np, "where"): lambda test, first, second: np.where(test > 0, first, second),
    (torch, "where"): lambda test, first, second: torch.where(test > 0, first + 0 * test, second),
}


def interpret(expr: Expr, arrays: Any, operand: Callable[[Expr], Node]) -> Node:
    """Turn the operation at the root of a SymPy expression into a closure that evaluates it.

    `operand` makes the closure for each subtree. `arrays` is the module that computes: NumPy,
    torch, or one with the same elementary functions and an `on_grid` that wraps tables and sampled
    data.
    """
    if expr.is_Number:
        number = float(expr)
        return lambda _: number
    if expr.is_Pow:
        base = operand(expr.base)
        exponent = int(expr.exp) if expr.exp.is_Integer else float(expr.exp)
        if exponent == 3 and arrays is np:  # NumPy's general power is many times slower.
            return lambda leaves: (x := base(leaves)) * x * x
        if exponent % 1 and arrays is torch:
            return lambda leaves: power(base(leaves), exponent)
        return lambda leaves: base(leaves) ** exponent
    if arrays is torch and _hides_nan(expr) and not expr.has(Derivative):
        (tree,), statics = hoist([expr])  # Only `pointwise` keeps such a NaN out of the gradient.
        parts = {s: operand(statics.get(s, s)) for s in tree.free_symbols}
        return lambda leaves: pointwise(tree, torch)({s: x(leaves) for s, x in parts.items()})
    nodes = list(map(operand, expr.args))
    if expr.is_Add or expr.is_Mul:
        return joined(expr, nodes)
    if isinstance(expr, Input) and arrays is torch:
        function = expr.present
    elif isinstance(expr, Data):
        function = expr.sample if arrays in (np, torch) else arrays.on_grid(expr.sample)
    else:
        function = _ADAPTED.get((arrays, expr.func.__name__)) or getattr(arrays, expr.func.__name__)
    return lambda leaves: function(*(node(leaves) for node in nodes))


def joined(expr: Expr, nodes: Sequence[Node]) -> Node:
    """A closure for the sum of the values of `nodes` if `expr` is a sum, and else their product."""
    join = operator.add if expr.is_Add else operator.mul
    return functools.reduce(lambda a, b: lambda leaves: join(a(leaves), b(leaves)), nodes)


def _hides_nan(expr: Expr) -> bool:
    """Whether `expr` is a `where` with a branch that may not be finite where it is not taken."""
    parts = (x for branch in expr.args[1:] for x in sympy.preorder_traversal(branch))
    return expr.func is where and any(
        not (x.exp.is_Integer and x.exp > 0) if x.is_Pow else x.is_Function and x.func is not where
        for x in parts
    )


def _branch(expr: Expr) -> Callable[[Any, Tensor], Any]:
    """Turn a branch of a `where` into a function of the leaves and a mask of where it is taken.

    Elsewhere no gradient reaches the leaves or the parameters, since zero times NaN would be NaN.
    """
    inputs, symbols = {x: sympy.Dummy() for x in expr.atoms(Input)}, expr.free_symbols
    node = pointwise(expr.xreplace(inputs), torch)

    def at(leaves: Any, is_taken: Tensor) -> Any:
        def gated(x: Any) -> Any:
            return torch.where(is_taken, x, x.detach()) if getattr(x, "requires_grad", 0) else x

        own = {symbol: gated(leaves[symbol]) for symbol in symbols}
        return node(own | {s: gated(pointwise(x, torch)(own)) for x, s in inputs.items()})

    return at


@functools.lru_cache(4096)
def pointwise(expr: Expr, arrays: Any) -> Node:
    """Turn `expr` into a function of a mapping from its symbols to their values.

    `arrays` is the module that computes, such as NumPy or torch.
    """
    if expr.is_Symbol:
        return operator.itemgetter(expr)
    if arrays is torch and _hides_nan(expr):
        test, (a, b) = pointwise(expr.args[0], torch), map(_branch, expr.args[1:])
        choose = _ADAPTED[torch, "where"]
        return lambda leaves: choose(x := test(leaves), a(leaves, x > 0), b(leaves, x <= 0))
    products = [term for term in expr.args if term.is_Mul and term.free_symbols]
    if expr.is_Add and arrays is torch and products:  # Fuse a multiplication with the addition.
        others = sympy.Add(*(term for term in expr.args if term is not products[0]))
        total, second, first = (pointwise(e, torch) for e in (others, *products[0].as_two_terms()))
        return lambda leaves: multiply_add(total(leaves), first(leaves), second(leaves))
    return interpret(expr, arrays, lambda part: pointwise(part, arrays))


def evaluate(expr: Expr, values: Mapping[Expr, Any]) -> Any:
    """Evaluate `expr` in NumPy, given the `values` of its symbols, which broadcast together.

    Parameters that are kept symbolic take their reference values. Overflow and invalid operations
    raise no warning.
    """
    with np.errstate(all="ignore"):
        return pointwise(expr, np)(values)


def places(lines: Sequence[Array]) -> dict[Expr, Any]:
    """Map each coordinate's symbol to its values, as a sparse mesh of the 1-D arrays `lines`."""
    mesh = np.meshgrid(*lines, indexing="ij", sparse=True)
    return {coordinate(axis): points for axis, points in enumerate(mesh)}


def on_mesh(expr: Expr, lines: Sequence[Array], t: float = 0.0) -> Any:
    """Evaluate an expression in position and time on a tensor-product grid, at the time `t`.

    `lines` has the points along each axis. The result is an array of the grid's shape.
    """
    return evaluate(expr, places(lines) | {TIME: np.float64(t)}) + np.zeros(list(map(len, lines)))


def hoist(
    exprs: Iterable[Expr], varies: Callable[[Expr], Any] = jets, name: str = "static"
) -> tuple[list[Expr], dict[Expr, Expr]]:
    """Replace the largest subtrees in which nothing `varies` by symbols, to compute them once.

    By default these are the coefficients, which hold no field: `2*sin(x)*u` becomes `static_0*u`.
    Returns the new expressions, and a map from each new symbol, named `name_<n>`, to its subtree.
    """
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
    """Split off the subtrees of `expr` that need no gradient, so that NumPy can evaluate them.

    They hold no symbolic parameter and none of the symbols `tensors`. Returns `[expr]` with a new
    symbol for each, and a map from those symbols to the subtrees.
    """
    return hoist([expr], lambda part: has_inputs(part) or part.free_symbols & tensors, "plain")


def follow(expr: Expr, values: Mapping[Expr, Any]) -> Tensor:
    """Evaluate `expr` in torch, so that gradients flow to its tensors and symbolic parameters.

    `values` has a tensor or a NumPy array for each symbol. Parameters that are kept symbolic take
    their present values, which may be a batch.
    """
    tensors = {s: values[s] for s in expr.free_symbols if isinstance(values[s], Tensor)}
    (tree,), parts = _beside_tensors(expr, frozenset(tensors))
    for symbol, part in parts.items():
        tensors[symbol] = torch.from_numpy(np.array(evaluate(part, values), float))
    return cast(Tensor, pointwise(tree, torch)(tensors))


def _at_time(expr: Expr, t: float) -> float:
    return float(evaluate(expr, {TIME: np.float64(t)}))


class Coefficient:
    """A function of position and time, sampled on the grid that the 1-D arrays `lines` span.

    It is computed in float64, and whatever does not hold the time is computed only once.

    Args:
        expr: The function. If it holds parameters that are kept symbolic, tensors take their
            present values and have a leading batch axis. NumPy arrays take the reference values.
        lines: The points along each axis. For scattered points, one line with their number.
        finish: A map applied to the samples `(*points,)`, such as a mean over each cell. It must
            commute with a constant factor, and take both arrays and tensors.
        known: For scattered points, the values of each coordinate's symbol.
        gather: Maps values at the `known` points to those on the grid, in each member of a batch.
    """

    def __init__(
        self,
        expr: Expr,
        lines: Sequence[Array],
        finish: Callable[[Values], Values] | None = None,
        known: Mapping[Expr, Array] | None = None,
        gather: Callable[[Values], Values] = lambda values: values,
    ) -> None:
        self._grid, self._finish, self._gather = list(map(len, lines)), finish, gather
        known = known or places(lines)
        self._present = self._following(expr, known) if has_inputs(expr) else None
        # A product such as sin(t)*f(x) is an amplitude times a profile, which is sampled once.
        self._amplitude: Callable[[float], float] | None = None
        if expr.has(TIME):
            factor, expr = expr.as_independent(*expr.free_symbols - {TIME}, as_Add=False)
            self._amplitude = functools.lru_cache(8)(functools.partial(_at_time, factor))
        self._moves = expr.has(TIME)
        (self._profile,), statics = hoist([expr], lambda part: part.has(TIME))
        self._statics = {symbol: evaluate(part, known) for symbol, part in statics.items()}
        self._profile_at = functools.lru_cache(3)(self._sampled)

    def _following(self, expr: Expr, known: Mapping[Expr, Array]) -> Callable[..., Tensor]:
        """Make a function `(t, like)` that samples `expr` on the grid, differentiably, in torch.

        Symbolic parameters take their present values. The result has the precision and the device
        of the tensor `like`.
        """
        inputs, moves = inputs_of(expr), expr.has(TIME)
        (profile,), parts = hoist([expr], lambda part: part.has(TIME))
        statics = inputs.cached(lambda: {s: follow(part, known) for s, part in parts.items()})

        def at(t: float, dtype: torch.dtype, device: torch.device) -> Tensor:
            values: Tensor = self._gather(follow(profile, statics() | {TIME: np.float64(t)}))
            if self._finish:
                members = (values + torch.zeros(1, *self._grid, dtype=values.dtype)).unbind()
                results = list(map(self._finish, members))
                values = torch.cat(results) if results[0].ndim > members[0].ndim else results[0]
            return values.to(device, dtype.to_complex() if values.is_complex() else dtype)

        kept = inputs.cached(at)
        return lambda t, like: kept(t if moves else 0.0, like.dtype.to_real(), like.device)

    def _sampled(self, t: float) -> CachedArray:
        values = evaluate(self._profile, self._statics | {TIME: np.float64(t)})
        with np.errstate(all="ignore"):
            values = self._gather(values) + np.zeros(self._grid)
            return CachedArray(self._finish(values) if self._finish else values)

    @property
    def changes(self) -> bool:
        """Whether the coefficient depends on the time or on a symbolic parameter."""
        return bool(self._amplitude or self._present)

    def checked(self) -> "Coefficient":
        """Return this coefficient, or raise `InputError` if it is not finite on the grid.

        Only a profile that is steady, up to a factor in time, is checked.
        """
        if not (self._moves or np.isfinite(self._profile_at(0).array).all()):
            raise InputError("A coefficient or forcing in the equations is not finite on the grid.")
        return self

    def at(self, t: float) -> Array:
        """The coefficient on the grid at the time `t`, as a float64 NumPy array.

        Parameters that are kept symbolic take their reference values.
        """
        return np.asarray(self.like(np.zeros(0), t))

    def now(self, t: float) -> Tensor:
        """The coefficient on the grid at the time `t`, as a float64 tensor on the CPU.

        Parameters that are kept symbolic take their present values, so gradients flow to them.
        """
        return cast(Tensor, self.like(torch.zeros(0, dtype=torch.float64), t))

    def like(self, other: Values, t: float) -> Values:
        """The coefficient on the grid at the time `t`, as the same kind of array as `other`.

        The result matches its library (NumPy or torch), precision and device.
        """
        if self._present and isinstance(other, Tensor):
            return self._present(t, other)
        values = self._profile_at(t if self._moves else 0).like(other)
        return values if self._amplitude is None else values * self._amplitude(t)


@functools.lru_cache(64)
def _shared_parts(exprs: tuple[Expr, ...], for_gradients: bool) -> Any:
    """The common subtrees of `exprs` as `(symbol, subtree)`, and `exprs` with those symbols.

    With `for_gradients`, nothing is taken out of a `where` that may hide a NaN.
    """
    calls = {x for expr in exprs for x in expr.atoms(where) if for_gradients and _hides_nan(x)}
    whole = {x: sympy.Symbol(f"where_{k}") for k, x in enumerate(sympy.ordered(calls))}
    rest = sympy.Tuple(*exprs).xreplace(whole)
    shared, results = sympy.cse(list(rest), sympy.numbered_symbols("shared_"), order="none")
    return [*((s, x) for x, s in whole.items() if rest.has(s)), *shared], results


def _as_nodes(exprs: Any, arrays: Any, for_gradients: bool) -> tuple[dict[Expr, Node], list[Node]]:
    shared, results = _shared_parts(exprs, for_gradients and any(x.has(where) for x in exprs))
    return {s: pointwise(x, arrays) for s, x in shared}, [pointwise(x, arrays) for x in results]


class Program:
    """Several SymPy expressions, evaluated together so that common subtrees are computed once.

    The caller supplies the values of two sets of symbols. `jets` has those of the fields and their
    partial derivatives. `coefficients` maps a new symbol to each largest subtree that holds no
    field.
    """

    def __init__(self, exprs: Iterable[Expr]) -> None:
        hoisted, self.coefficients = hoist(exprs)
        self.jets = {symbol: jet for expr in hoisted for symbol, jet in jets(expr).items()}
        self._nodes = functools.cache(functools.partial(_as_nodes, tuple(hoisted)))

    def __call__(self, values: dict[Expr, Any], arrays: Any) -> list[Any]:
        """Evaluate each expression in the module `arrays`, such as NumPy or torch.

        `values` maps the symbols of the fields, their derivatives and the coefficients to arrays.
        The values of common subtrees are added to it.
        """
        shared, results = self._nodes(arrays, arrays is torch and torch.is_grad_enabled())
        for symbol, node in shared.items():
            values[symbol] = node(values)
        return [node(values) for node in results]


class Pointwise:
    """Evaluates expressions on one grid, given the time, the fields and their derivatives.

    `jets` lists the field values and derivatives that are needed. `sampled` makes the `Coefficient`
    on that grid for each subtree that holds no field.
    """

    def __init__(self, exprs: Iterable[Expr], sampled: Callable[[Expr], Coefficient]) -> None:
        self._program = Program(exprs)
        self.jets = self._program.jets
        self._coefficients = {s: sampled(e) for s, e in self._program.coefficients.items()}

    def __call__(self, jet_values: Iterable[Values], like: Values, t: float) -> list[Values]:
        """Evaluate each expression at the time `t`, in the library and precision of `like`.

        `jet_values` has an array for each field value or derivative in `self.jets`, in that order.
        An expression that holds no field gives a result with no batch axis.
        """
        values = dict(zip(self.jets, jet_values))
        for symbol, coefficient in self._coefficients.items():
            values[symbol] = coefficient.like(like, t)
        return self._program(values, library(like))
