"""Sorts rows into time derivatives, the stiff linear part and the rest."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import sympy

from hybridflow.errors import InputError
from hybridflow.problem.equations.algebra import Expr, Jet, Order, jets, plus, pruned, unknowns
from hybridflow.problem.equations.draft import Row
from hybridflow.problem.equations.evaluation import evaluate
from hybridflow.problem.equations.inputs import constant_factor, has_inputs, require_fixed
from hybridflow.problem.equations.pde import Linear, Term, merged
from hybridflow.support.types import Array

_Entries = dict[tuple[int, Order], float]


@dataclass
class Split:
    """One row as `mass dt(X) + linear X = rest`."""

    row: Row
    mass: _Entries = field(default_factory=lambda: defaultdict(float))
    linear: _Entries = field(default_factory=lambda: defaultdict(float))
    rest: list[tuple[Order, Expr]] = field(default_factory=list)


def split_row(row: Row, names: Mapping[int, str]) -> Split:
    """A linear term has its inputs at their reference. What they add to that is in the rest."""
    split = Split(row)
    on_right: list[tuple[Order, Expr, Jet, Expr]] = []
    deviations: list[tuple[Order, Expr]] = []

    def add_linear(jet: Jet, factor: Expr) -> None:
        reference = float(evaluate(factor, {}))
        (split.mass if jet.time else split.linear)[jet.channel, jet.order] += reference
        if jet.time:
            require_fixed(factor)
        elif has_inputs(factor):
            deviations.append(((0,) * len(jet.order), (reference - factor) * jet.symbol))

    for side, sign in ((row.left, 1), (row.right, -1)):
        for outer, expr in side.parts.items():
            for term in sympy.Add.make_args(expr):
                factor, body = constant_factor(term)
                jet = unknowns(body).get(body)
                if jet is None:
                    for timed in filter(lambda jet: jet.time, jets(body).values()):
                        raise row.text.error(
                            f"dt({names[timed.channel]}) may only have a constant factor, or one "
                            "that varies with position or time alone. Divide through by it."
                        )
                    split.rest.append((outer, -sign * term))
                    continue
                jet = jet._replace(order=plus(jet.order, outer))
                if jet.time or sign > 0:
                    add_linear(jet, sign * factor)
                else:
                    on_right.append((outer, term, jet, factor))

    # A linear term on the right stays there only as part of a split made on purpose: the left has
    # a stiffer term in that field, and a nonlinear term of its order is there for it to balance.
    left_terms, nonlinear = list(split.linear), list(split.rest)
    for outer, term, jet, factor in on_right:
        order = sum(jet.order)
        outranked = any(c == jet.channel and sum(o) > order for c, o in left_terms)
        balances = any(
            other.channel == jet.channel and sum(plus(o, other.order)) >= order
            for o, expr in nonlinear
            for other in jets(expr).values()
        )
        if split.mass and outranked and balances:
            split.rest.append((outer, term))
        else:
            add_linear(jet, -factor)
    split.rest += deviations
    return split


def _is_regular(matrix: Array) -> bool:
    for axis in (1, 0):  # Neither the units of an equation nor those of a field may count.
        matrix = matrix / np.maximum(abs(matrix).max(axis=axis, keepdims=True), 1e-300)
    return bool(np.linalg.matrix_rank(matrix) == len(matrix))


def _leading(rows: Sequence[Split], size: int, dimension: int) -> Array | None:
    """The factors of the plain dt. For `dt(lap(psi))`, those of the highest derivative."""
    zero = (0,) * dimension
    plain = np.array([[row.mass.get((c, zero), 0.0) for c in range(size)] for row in rows])
    if _is_regular(plain):
        return plain
    highest = np.zeros((size, size))
    for index, row in enumerate(rows):
        top = max(sum(order) for _, order in row.mass)
        for (column, order), value in row.mass.items():
            if sum(order) == top:
                highest[index, column] = value
    return highest if _is_regular(highest) else None


def normalise(
    rows: Sequence[Split], names: Sequence[str], dimension: int
) -> tuple[tuple[Linear, ...], tuple[Linear, ...], tuple[Term, ...], tuple[Expr, ...]]:
    """Combines the rows so that row `i` starts with `dt` of the state's channel `names[i]`.

    Returns a `Pde`'s mass, linear, terms and nested.
    """
    rows, size = sorted(rows, key=lambda row: not row.mass), len(names)
    timed = [row for row in rows if row.mass]
    factors = _leading(timed, size, dimension) if len(timed) == size else None
    if factors is None:
        raise InputError(
            f"The equations must determine dt of each of {', '.join(names)} exactly once."
        )
    leading = np.eye(len(rows))
    leading[:size, :size] = factors
    weights = np.linalg.inv(leading)

    def combined(entries: Sequence[_Entries]) -> list[Linear]:
        keys = sorted({key for row in entries for key in row})
        values = weights @ np.array([[row.get(key, 0.0) for key in keys] for row in entries])
        return [
            Linear(int(i), keys[k][0], keys[k][1], float(values[i, k]))
            for i, k in np.argwhere(values)
        ]

    def without_dt(nested: Expr) -> Expr:
        rates = [symbol for symbol, jet in jets(nested).items() if jet.time]
        return pruned(nested.xreplace(dict.fromkeys(rates, sympy.S.Zero)))

    zero = (0,) * dimension
    mass = combined([row.mass for row in rows])
    if [[row.mass.get((c, zero), 0.0) for c in range(size)] for row in timed] == factors.tolist():
        mass = [term for term in mass if any(term.order)]
    else:  # The identity is implied.
        mass += [Linear(channel, channel, zero, -1.0) for channel in range(size)]
    terms = merged(
        Term(int(i), order, expr if weights[i, j] == 1 else float(weights[i, j]) * expr)
        for i, j in np.argwhere(weights)
        for order, expr in rows[j].rest
    )
    nested = tuple(
        sympy.Add(*(float(w) * without_dt(row.row.whole.nested) for w, row in zip(mix, rows) if w))
        for mix in weights[:size]
    )
    return tuple(mass), tuple(combined([row.linear for row in rows])), terms, nested
