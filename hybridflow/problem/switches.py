"""Finds the switches that move with a parameter or the state, and writes them as smooth steps.

Autograd differentiates each branch of `where(T < 0.5, a, b)`, and so misses that the switch itself
moves. A step that is about one cell or one time step wide has that effect in its slope.
"""

import ast
import copy
import functools
import itertools
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import sympy

from hybridflow.errors import UnsupportedError
from hybridflow.problem.equations.algebra import TIME, Expr, jets, switches
from hybridflow.problem.equations.draft import OPEN_END
from hybridflow.problem.equations.inputs import names_in
from hybridflow.problem.equations.syntax import Source, canonical
from hybridflow.problem.equations.tables import Table
from hybridflow.problem.problem import Problem
from hybridflow.support.types import Array

# A step's width over its test's change across a cell. The cells then sum its slope to within 1%.
_CELLS_WIDE = 0.8
_TYPICAL = 0.75  # the quantile over time that stands for a change, so that a rough start does not
TRUTH = 0.0  # in place of a width, for a test that is itself 0 or 1


def _is_continuous(expr: Expr, switch: Expr) -> bool:
    """Whether both branches of a `switch` can be shown to give `expr` one value where they meet."""
    test = switch.args[0]
    term = next(x for x in sympy.Add.make_args(test) if x.free_symbols)
    factor, unknown = term.as_coeff_Mul()
    first, second = (expr.xreplace({switch: sympy.S(x)}) for x in switch.args[1:] or (1, -1))
    jump = (first - second).xreplace({unknown: (term - test) / factor})
    jump = jump.replace(lambda x: x.func.__name__ == "abs" and x.args[0].is_zero, lambda _: 0)
    return bool(sympy.expand_mul(jump).is_zero)


def has_moving_jump(problem: Problem, names: Collection[str], initial: Any) -> bool:
    """Whether the equations, the outputs or a run's `initial` state may jump at a place that moves.

    It moves with the state, or with the parameters `names`. A jump in time alone does not count,
    since steps land on it. Raises `UnsupportedError` if it is that of a table that repeats.
    """
    are_symbols, has_jump = problem.inputs.reference.keys() >= set(names), False
    for expr in problem.expressions_from(initial):
        for switch in switches(expr):
            test = switch.args[0]
            moves = jets(test) or names_in(test) & set(names)
            is_field = hasattr(switch, "sample") and not hasattr(switch, "table")
            if is_field or switches(test) or not test.free_symbols - {TIME}:
                continue
            if hasattr(switch, "table") and moves and switch.table.beyond == "repeat":
                raise UnsupportedError(
                    f"No gradient passes the moving jump of the table {switch.func.__name__}, "
                    "which repeats. Give the jump a width, or write it with where."
                )
            if moves or not are_symbols:
                has_jump |= hasattr(switch, "table") or not _is_continuous(expr, switch)
    return has_jump


def _text(tree: ast.expr) -> str:
    """Write a syntax tree as a user would."""
    return ast.unparse(tree).replace(" and ", " & ").replace(" or ", " | ")


def _filled(template: str, *parts: ast.expr) -> ast.expr:
    """The syntax tree of `template`, with the `parts` in place of the names _0, _1 and so on."""

    class Filler(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            return parts[int(node.id[1:])] if node.id[0] == "_" else node

    tree: ast.expr = Filler().visit(ast.parse(template, mode="eval").body)
    return tree


class _Smoother(ast.NodeTransformer):
    """Rewrites the switches of a syntax tree. `width` maps each one's test to a width, or None."""

    def __init__(self, width: Callable[[ast.expr], float | None], tables: Mapping[str, Table]):
        self._width, self._tables = width, {canonical(n): x.rows for n, x in tables.items()}

    def _step(self, test: ast.expr) -> ast.expr | None:
        """The smooth truth of `test > 0`, or None if that switch is to stay sharp."""
        width, smooth = self._width(test), self.visit(copy.deepcopy(test))
        if not width:
            return smooth if width == TRUTH else None
        return _filled(f"0.5 + 0.5*erf(_0/{width!r})", smooth)

    def _truth(self, test: ast.expr) -> ast.expr:
        return self._step(test) or _filled("_0 > 0", test)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides, truths = [node.left, *node.comparators], []
        for sign, left, right in zip(node.ops, sides, sides[1:]):
            is_greater = isinstance(sign, (ast.Gt, ast.GtE))
            step = self._step(_filled("_0 - _1" if is_greater else "_1 - _0", left, right))
            truths.append(step or ast.Compare(left, [sign], [right]))
        return functools.reduce(functools.partial(_filled, "_0*_1"), truths)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        both = "_0*_1" if isinstance(node.op, ast.And) else "1 - (1 - _0)*(1 - _1)"
        return functools.reduce(functools.partial(_filled, both), map(self._truth, node.values))

    def visit_Call(self, node: ast.Call) -> Any:
        match node:
            case ast.Call(ast.Name("where"), [test, *branches]) if step := self._step(test):
                return _filled("_0*_1 + (1 - _0)*_2", step, *map(self.visit, branches))
            case ast.Call(ast.Name("sign" | "heaviside" as name), [test]) if x := self._step(test):
                return _filled("2*_0 - 1" if name == "sign" else "_0", x)
            case ast.Call(ast.Name(name), [argument]) if name in self._tables:
                return self._without_jumps(node, argument, self._tables[name])
        return self.generic_visit(node)

    def _without_jumps(self, call: ast.expr, argument: ast.expr, rows: Array) -> ast.expr:
        """The `call` of a table with those `rows`, with each jump exchanged for a smooth step."""
        for (place, before), (again, after) in itertools.pairwise(rows.tolist()):
            test = _filled(f"_0 - {place!r}", argument) if place == again else None
            if test and (step := self._step(test)):
                call = _filled(f"_0 + {after - before!r}*(_1 - (_2 >= 0))", call, step, test)
        return call


class Switches:
    """The switches in a problem's text that move with its state or with the parameters `names`.

    `initial` is a user's initial state for one run, whose formulas count too.

    Attributes:
        tests: For each switch, an expression that is positive on one side of it, by the name of an
            output. It is empty if there are none.
    """

    def __init__(self, problem: Problem, names: Collection[str], initial: Any) -> None:
        self._problem, self._initial = problem, initial
        definitions = {**problem.named.written, **problem.substitutions, **problem.outputs}
        self._definitions = {canonical(n): x for n, x in definitions.items() if isinstance(x, str)}
        self._movers = set(map(canonical, (*problem.fields, *names)))
        self._varying = set(map(canonical, (*problem.fields, *problem.domain, *problem.arrays)))
        found: dict[str, None] = {}
        self._rewritten(lambda test: found.setdefault(_text(test)) if self._moves(test) else None)
        self.tests = {f"switch_test_{k}": text for k, text in enumerate(found)}

    def _moves(self, test: ast.expr) -> bool:
        words = {node.id for node in ast.walk(test) if isinstance(node, ast.Name)}
        for _ in self._definitions:
            texts = (self._definitions[word] for word in words & self._definitions.keys())
            words |= {word for text in texts for word in Source(text, "").names}
        return bool(words & self._movers and words & self._varying)

    def _rewritten(self, width: Callable[[ast.expr], float | None]) -> tuple[Problem, Any]:
        smoother = _Smoother(width, self._problem.tables)

        def smoothed(value: Any, equation: bool = False) -> Any:
            if isinstance(value, Mapping):
                return {key: x if "file" in value else smoothed(x) for key, x in value.items()}
            if isinstance(value, (list, tuple)):
                return [smoothed(x, equation) for x in value]
            if not isinstance(value, str):
                return value
            sides = Source(value, "", equation=equation and not OPEN_END.fullmatch(value)).sides
            return " = ".join(_text(smoother.visit(side)) for side in sides)

        problem = copy.copy(self._problem.as_written)
        problem.equations = smoothed(problem.equations, True)
        for name in ("substitutions", "outputs", "initial_texts"):
            setattr(problem, name, smoothed(getattr(problem, name)))
        each = self._initial if isinstance(self._initial, (list, tuple)) else [self._initial]
        has_formulas = all(isinstance(x, Mapping) for x in each)
        return problem, smoothed(self._initial) if has_formulas else self._initial

    def probing(self) -> Problem:
        """The problem with the `tests` as further outputs. `with_parameters` must read it anew."""
        problem = copy.copy(self._problem.as_written)
        problem.outputs = {**problem.outputs, **self.tests}
        return self._problem.like_this(problem)

    def smoothed(self, widths: Mapping[str, float]) -> tuple[Problem, Any]:
        """The problem and the run's initial state with steps of `widths`, by the tests' names.

        `with_parameters` must read that problem anew.
        """
        by_text = {self.tests[name]: width for name, width in widths.items()}
        problem, initial = self._rewritten(lambda test: by_text.get(_text(test)))
        return self._problem.like_this(problem), initial


def is_truth(test: Array) -> bool:
    """Whether the values of a switch's test in a run are those of a condition or of `heaviside`."""
    return bool(np.isin(np.nan_to_num(test), (0, 0.5, 1)).all())


def step_widths(test: Array, coarsening: float) -> tuple[float, float]:
    """The least widths of a smooth step that the cells, and the steps in time, resolve.

    `test` has the values `(time, member, *space)` of the switch's test in a run, on a grid that is
    `coarsening` times finer than the solver's. A width is 0 if the test keeps its sign that way.
    """

    def changes(axis: int) -> Array:
        """The test's change between neighbours along `axis` where it crosses zero, or else 0."""
        crossings = np.nan_to_num(abs(np.diff(test, axis=axis))) * np.diff(test > 0, axis=axis)
        return np.asarray(crossings.reshape(len(crossings), math.prod(crossings.shape[1:])))

    def typical(values: Array) -> float:
        return float(np.quantile(values[values > 0], _TYPICAL)) if values.any() else 0.0

    across = np.hstack([np.zeros((len(test), 1)), *map(changes, range(2, test.ndim))])
    in_space = typical(across.sum(1) / np.maximum(np.count_nonzero(across, 1), 1))
    return _CELLS_WIDE * coarsening * in_space, typical(changes(0).max(1))
