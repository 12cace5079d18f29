"""Sorts equations into `M dt(X) + L X = F`: time derivatives, stiff linear part, and the rest."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import sympy

from hybridflow.errors import InputError
from hybridflow.problem.equations import algebra
from hybridflow.problem.equations.algebra import Expr, Jet, Order, jets, plus, time_derivatives
from hybridflow.problem.equations.draft import Row
from hybridflow.problem.equations.evaluation import evaluate
from hybridflow.problem.equations.inputs import constant_factor, has_inputs, require_fixed
from hybridflow.problem.equations.pde import Linear, Term, merged
from hybridflow.support.types import Array

_Entries = dict[tuple[int, Order], float]  # a constant factor for each channel and order


class Split:
    """One scalar equation, sorted into `mass dt(X) + linear X = explicit` for an IMEX scheme.

    `mass` and `linear` map a field component and a derivative's order to a constant coefficient.
    `explicit` holds all other terms, as `(order, expr)` for `D^order(expr)`. A coefficient with a
    symbolic parameter enters `linear` at its reference value, and its deviation from that value is
    explicit. `names` has the components' names, for errors.

    A linear term moves to `linear` from either side, unless the user has made a split on purpose.
    That is so if it stands on the right beside a nonlinear term of at least its order, and the left
    has a term of a higher order, all in the same component. So `-3*lap(c)` stays explicit in
    `dt(c) + lap(lap(c)) - 2*lap(c) = lap(c^3 - 3*c)`.
    """

    def __init__(self, row: Row, names: Mapping[int, str]) -> None:
        self.row = row
        self.mass: _Entries = defaultdict(float)
        self.linear: _Entries = defaultdict(float)
        self.explicit: list[tuple[Order, Expr]] = []
        self._deviations: list[tuple[Order, Expr]] = []
        linear_on_right = []
        for side, sign in ((row.left, 1), (row.right, -1)):
            terms = ((o, term) for o, x in side.parts.items() for term in sympy.Add.make_args(x))
            for outer, term in terms:
                factor, body = constant_factor(term)
                if jet := algebra.unknowns(body).get(body):
                    jet = jet._replace(order=plus(jet.order, outer))
                    if jet.time or sign > 0:
                        self._add_linear(jet, sign * factor)
                    else:
                        linear_on_right.append((outer, term, jet, factor))
                    continue
                for timed in time_derivatives(body).values():
                    raise row.text.error(
                        f"dt({names[timed.channel]}) may only have a constant factor, or one "
                        "that varies with position or time alone. Divide through by it."
                    )
                self.explicit.append((outer, -sign * term))
        on_left = [(channel, sum(order)) for channel, order in self.linear]
        nonlinear = [
            (jet.channel, sum(outer) + sum(jet.order))
            for outer, expr in self.explicit
            for jet in jets(expr).values()
        ]
        for outer, term, jet, factor in linear_on_right:
            outranked = any(c == jet.channel and n > sum(jet.order) for c, n in on_left)
            balances = any(c == jet.channel and n >= sum(jet.order) for c, n in nonlinear)
            if self.mass and outranked and balances:
                self.explicit.append((outer, term))
            else:
                self._add_linear(jet, -factor)
        self.explicit += self._deviations

    def _add_linear(self, jet: Jet, factor: Expr) -> None:
        """Add `factor` times a field's value or derivative, `jet`, to the equation's left side.

        It joins `mass` if it is a time derivative, and else `linear`.
        """
        reference = float(evaluate(factor, {}))
        (self.mass if jet.time else self.linear)[jet.channel, jet.order] += reference
        if jet.time:
            require_fixed(factor)
        elif has_inputs(factor):
            self._deviations.append(((0,) * len(jet.order), (reference - factor) * jet.symbol))


def _is_regular(matrix: Array) -> bool:
    """True if a square matrix is invertible, whatever the units of its rows and columns."""
    for axis in (1, 0):
        largest = abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / np.where(largest, largest, 1)
    return bool(np.linalg.matrix_rank(matrix) == len(matrix))


def _highest_factors(rows: Sequence[Split]) -> Array:
    """The leading coefficients of the mass operator, as a matrix `(equation, component)`.

    Each equation gives the coefficients of its `dt` terms of highest order in space, such as that
    of `dt(lap(psi))`.
    """
    factors = np.zeros((len(rows), len(rows)))
    for index, row in enumerate(rows):
        top = max(sum(order) for _, order in row.mass)
        for (column, order), value in row.mass.items():
            if sum(order) == top:
                factors[index, column] = value
    return factors


def _combined(weights: Array, rows: Sequence[_Entries]) -> list[Linear]:
    """Left-multiply a constant-coefficient operator by the matrix `weights`, and list its terms.

    Each of `rows` is one equation, as a map from `(field component, order)` to the coefficient.
    """
    keys = sorted({key for row in rows for key in row})
    values = weights @ np.array([[row.get(key, 0.0) for key in keys] for row in rows])
    return [Linear(i, *keys[k], float(values[i, k])) for i, k in np.argwhere(values).tolist()]


def normalise(
    rows: Sequence[Split], names: Sequence[str], dimension: int
) -> tuple[tuple[Linear, ...], tuple[Linear, ...], tuple[Term, ...], tuple[Expr, ...]]:
    """Combine the equations linearly, so that number `i` starts with `dt` of `names[i]`.

    The evolution equations are multiplied by the inverse of the matrix of the coefficients of their
    plain `dt`s. If that is singular, as for `dt(lap(psi))`, the highest derivatives under `dt`
    serve instead. Constraints come last. Returns the `mass`, `linear`, `terms` and `nested` of a
    `Pde`.
    """
    rows, size, zero = sorted(rows, key=lambda row: not row.mass), len(names), (0,) * dimension
    timed = [row for row in rows if row.mass]
    plain = np.array([[row.mass.get((c, zero), 0.0) for c in range(size)] for row in timed])
    is_plain = len(timed) == size and _is_regular(plain)
    if not (is_plain or (len(timed) == size and _is_regular(_highest_factors(timed)))):
        raise InputError(
            f"The equations must determine dt of each of {', '.join(names)} exactly once."
        )
    leading = np.eye(len(rows))
    leading[:size, :size] = plain if is_plain else _highest_factors(timed)
    weights = np.linalg.inv(leading)
    # A `Pde` implies the identity in its mass.
    mass = _combined(weights, [row.mass for row in rows])
    if is_plain:
        mass = [term for term in mass if any(term.order)]
    else:
        mass += [Linear(channel, channel, zero, -1.0) for channel in range(size)]
    terms = merged(
        Term(i, order, expr if weights[i, j] == 1 else float(weights[i, j]) * expr)
        for i, j in np.argwhere(weights).tolist()
        for order, expr in rows[j].explicit
    )
    rates = [algebra.without(x.row.whole.nested, x.row.time_derivatives) for x in timed]
    nested = tuple(
        sympy.Add(*(float(w) * algebra.pruned(rate) for w, rate in zip(mix, rates) if w))
        for mix in weights[:size]
    )
    return tuple(mass), tuple(_combined(weights, [row.linear for row in rows])), terms, nested
