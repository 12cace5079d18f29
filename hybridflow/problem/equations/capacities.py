"""Rewrites equations in which a time derivative has a variable factor, such as a heat capacity.

Such a factor is a *capacity*. One that holds no field is divided out. A nonlinear one is
integrated: `C(T)*dt(T) = f` becomes `dt(H(T)) = f` with `H' = C`. A solver then steps the *content*
`H`, so that it conserves `H`, and no step jumps over a latent heat.
"""

import functools
from typing import NamedTuple

import numpy as np
import sympy

from hybridflow.problem.equations import algebra
from hybridflow.problem.equations.algebra import TIME, Expr, Rate, Scalar, jets, written_out
from hybridflow.problem.equations.draft import Draft, Row
from hybridflow.problem.equations.evaluation import evaluate
from hybridflow.problem.equations.inputs import constant_factor, has_inputs, require_fixed

_MAX_DEGREE = 2  # of a capacity integrated in closed form, so that the content is at most cubic
_IN_CONTENT = 100  # the matching weight of a field under an equation's dt, which beats any order


class _RateSum(NamedTuple):
    """An equation written as `sum(factors[rate] * rate) = right`.

    Each `rate` is a time derivative: of a field, or of a nonlinear function of fields (a `Rate`).
    """

    factors: dict[Expr, Expr]
    right: Expr


def _varies(expr: Expr) -> bool:
    return bool(jets(expr) or expr.has(TIME))


def _has_nonlinear_dt(row: Row) -> bool:
    capacities = (row.whole.pointwise.diff(symbol) for symbol in row.time_derivatives)
    return row.whole.nested.has(Rate) or any(map(jets, capacities))


def _as_rate_sum(row: Row) -> _RateSum:
    """Rearrange an equation as `sum(factor * time derivative) = right`.

    Raises `InputError` if it is not linear in its time derivatives, or differentiates one in space.
    """
    stand_ins = {rate: sympy.Dummy() for rate in row.whole.nested.atoms(Rate)}
    whole = row.whole.nested.xreplace(stand_ins)
    stand_ins |= {symbol: symbol for symbol in algebra.time_derivatives(whole)}
    symbols = stand_ins.values()
    if sympy.Tuple(*whole.atoms(algebra.Derivative), *map(whole.diff, symbols)).has(*symbols):
        raise row.text.error(
            "With a nonlinear capacity, each dt must stand in a term of its own, as in "
            "'C(T)*dt(T)' or 'dt(f(T))', and under no other derivative."
        )
    # Whichever side the dt was written on, it goes to the left with a plus.
    first = next(term for term in sympy.Add.make_args(whole) if term.has(*symbols))
    sign = 1 if evaluate(constant_factor(first)[0], {}) > 0 else -1
    factors = {rate: sign * whole.diff(symbol) for rate, symbol in stand_ins.items()}
    return _RateSum(factors, -sign * algebra.without(whole, symbols))


def _integral(factor: Expr, rate: Expr) -> Expr | None:
    """Find `H` with `dt(H) = factor * rate`, for a time derivative `rate`, or return None.

    For `C(T)*dt(T)`, `H` is the antiderivative of `C`. There is none if `factor` holds the time, a
    spatial derivative of a field, or another field than the one in `rate`.
    """
    value = rate.args[0] if rate.func is Rate else jets(rate)[rate]._replace(time=0).symbol
    if not _varies(factor):
        return factor * value
    if not value.is_Symbol or factor.has(TIME) or jets(written_out(factor)).keys() - {value}:
        return None
    if factor.free_symbols == {value}:
        if factor.is_polynomial(value) and sympy.degree(factor, value) <= _MAX_DEGREE:
            return sympy.Poly(factor, value).integrate().as_expr()
        require_fixed(factor)
        return algebra.Primitive(factor, value)
    # The factor also varies in space. Take it apart as a product, a sum or layers of material.
    outside, inside = factor.as_independent(value, as_Add=False)
    if outside != 1:
        return None if (integral := _integral(inside, rate)) is None else outside * integral
    is_layered = factor.func is algebra.where and not _varies(factor.args[0])
    parts = [_integral(part, rate) for part in factor.args[is_layered:]]
    if None in parts or not (is_layered or factor.is_Add):
        return None
    return algebra.where(factor.args[0], *parts) if is_layered else sympy.Add(*parts)


def _conservation_form(row: _RateSum) -> tuple[Expr, Expr] | None:
    """Write an equation as `dt(H) = right`. Returns `(H, right)`, or None if no `H` is found.

    An equation with a single time derivative is divided by those of its factors that cannot be
    integrated.
    """
    parts = [_integral(factor, rate) for rate, factor in row.factors.items()]
    if None not in parts:
        return sympy.Add(*parts), row.right
    if len(parts) > 1:
        return None
    ((rate, factor),) = row.factors.items()
    kept = sympy.Mul(*(x for x in sympy.Mul.make_args(factor) if _integral(x, rate) is not None))
    if (content := _integral(kept, rate)) is None:
        return _integral(sympy.S.One, rate), row.right / factor
    return content, row.right / (factor / kept)


def _substituted(row: _RateSum, rows: list[_RateSum]) -> _RateSum:
    """Eliminate from the equation `row` the time derivatives that `rows` give explicitly.

    Each is replaced by its value from an equation with no other `dt`, and moves to the right side.
    """
    explicit = (other for other in rows if len(other.factors) == 1)
    known = {rate: x.right / factor for x in explicit for rate, factor in x.factors.items()}
    moved = (factor * known[rate] for rate, factor in row.factors.items() if rate in known)
    left = {rate: factor for rate, factor in row.factors.items() if rate not in known}
    return _RateSum(left, row.right - sympy.Add(*moved))


def take_storage(draft: Draft) -> None:
    """Put the evolution equations in the form `dt(H(u)) = f`, if any has a nonlinear `dt`.

    Each equation is assigned to one scalar component of the state. The conserved quantity `H` goes
    into `draft.storage` for that component, and the left side becomes that component's plain `dt`.
    """
    rows = [row for row in draft.rows if row.time_derivatives]
    if not any(map(_has_nonlinear_dt, rows)):
        return
    from scipy.optimize import linear_sum_assignment  # slow to import, and rarely needed

    sums, channels, contents = list(map(_as_rate_sum, rows)), draft.state(), []
    # Match each equation to a field under its dt, preferring one of a high order on its right.
    weights = np.zeros((len(rows), len(channels)))
    for row, rates, row_weights in zip(rows, sums, weights):
        form = _conservation_form(rates) or _conservation_form(_substituted(rates, sums))
        if not form:
            raise row.text.error(
                "These time derivatives are not that of one quantity. Write them as 'dt(f)', or "
                "solve the equations for each of them."
            )
        contents.append(form[0])
        row.right = Scalar.of(form[1], draft.dimension)
        on_right = jets(row.right.pointwise).values()
        for channel in {jet.channel for jet in jets(form[0]).values()} & set(channels):
            orders = (sum(jet.order) for jet in on_right if jet.channel == channel)
            row_weights[channels.index(channel)] = _IN_CONTENT + max(orders, default=0)
    for index, column in zip(*linear_sum_assignment(weights, maximize=True)):
        row = rows[index]
        if not weights[index, column]:
            raise row.text.error("The equations must determine dt of each field exactly once.")
        row.left = draft.jet(channels[column], time=1)
        draft.storage[channels[column]] = Scalar.of(contents[index], draft.dimension)


def divide_by_capacities(draft: Draft) -> None:
    """Rewrite each equation `C*dt(T) = f` as `dt(T) = f/C`, where `C` holds no field.

    This applies if `C` depends on position, time or a parameter that is kept symbolic.
    """
    for row in draft.rows:
        timed = row.time_derivatives
        if len(timed) != 1 or algebra.time_derivatives(row.whole.pointwise) != timed:
            continue
        (symbol,) = timed
        capacity, rate = -row.whole.pointwise.diff(symbol), Scalar.of(symbol, draft.dimension)
        if not capacity.free_symbols and has_inputs(capacity):
            # A constant leaves each term on its side, and so keeps the user's split.
            inverse = Scalar.of(capacity**-1, draft.dimension)
            drop_dt = functools.partial(algebra.without, symbols=timed)
            row.left = rate + row.left.mapped(drop_dt) * inverse
            row.right = row.right.mapped(drop_dt) * inverse
        elif capacity.free_symbols and not jets(capacity):
            right = algebra.without(row.whole.nested, timed) * capacity**-1
            row.left, row.right = rate, Scalar.of(right, draft.dimension)
