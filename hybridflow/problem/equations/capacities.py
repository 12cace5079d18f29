"""Finds what is stored under a nonlinear dt, so that a solver can step that and conserve it."""

from typing import NamedTuple

import numpy as np
import sympy

from hybridflow.problem.equations.algebra import (
    TIME,
    Derivative,
    Expr,
    Primitive,
    Rate,
    Scalar,
    jets,
    where,
)
from hybridflow.problem.equations.draft import Draft, Row
from hybridflow.problem.equations.evaluation import evaluate
from hybridflow.problem.equations.inputs import constant_factor, require_fixed


class _Balance(NamedTuple):
    """The sum of each factor times its rate, which is a jet or a `Rate`, is `right`."""

    factors: dict[Expr, Expr]
    right: Expr


def _varies(expr: Expr) -> bool:
    return bool(jets(expr) or expr.has(TIME))


def _is_nonlinear(row: Row) -> bool:
    whole = row.whole.nested
    timed = [symbol for symbol, jet in jets(whole).items() if jet.time]
    return whole.has(Rate) or any(jets(row.whole.pointwise.diff(symbol)) for symbol in timed)


def _balance(row: Row) -> _Balance:
    stand_ins = {rate: sympy.Dummy() for rate in row.whole.nested.atoms(Rate)}
    whole = row.whole.nested.xreplace(stand_ins)
    stand_ins |= {symbol: symbol for symbol, jet in jets(whole).items() if jet.time}
    symbols = stand_ins.values()
    if any(node.has(*symbols) for node in whole.atoms(Derivative)) or any(
        whole.diff(symbol).has(*symbols) for symbol in symbols
    ):
        raise row.text.error(
            "With a nonlinear capacity, each dt must stand in a term of its own, as in "
            "'C(T)*dt(T)' or 'dt(f(T))', and under no other derivative."
        )
    # Whichever side the dt was written on, it goes to the left with a plus.
    first = next(term for term in sympy.Add.make_args(whole) if term.has(*symbols))
    sign = 1 if evaluate(constant_factor(first)[0], {}) > 0 else -1
    factors = {rate: sign * whole.diff(symbol) for rate, symbol in stand_ins.items()}
    return _Balance(factors, -sign * whole.xreplace(dict.fromkeys(symbols, sympy.S.Zero)))


def _value(rate: Expr) -> Expr:
    """What it is the rate of."""
    return rate.args[0] if rate.func is Rate else jets(rate)[rate]._replace(time=0).symbol


def _integral(factor: Expr, value: Expr) -> Expr | None:
    """Of `factor` with respect to `value`, unless it holds the time or another field."""
    if not _varies(factor):
        return factor * value
    if not value.is_Symbol or factor.has(TIME) or len(jets(factor)) > factor.has(value):
        return None
    if factor.free_symbols == {value}:
        if factor.is_polynomial(value) and sympy.degree(factor, value) < 3:
            return sympy.Poly(factor, value).integrate().as_expr()
        require_fixed(factor)
        return Primitive(factor, value)
    outside, inside = factor.as_independent(value, as_Add=False)
    if outside != 1:
        return None if (found := _integral(inside, value)) is None else outside * found
    is_layered = factor.func is where and not _varies(factor.args[0])
    parts = [_integral(x, value) for x in factor.args[is_layered:]] * (is_layered or factor.is_Add)
    if not parts or None in parts:
        return None
    return where(factor.args[0], *parts) if is_layered else sympy.Add(*parts)


def _stored(balance: _Balance) -> tuple[Expr, Expr] | None:
    """The quantity whose dt is on the left, and the right side then."""
    parts = [_integral(factor, _value(rate)) for rate, factor in balance.factors.items()]
    if None not in parts:
        return sympy.Add(*parts), balance.right
    if len(parts) > 1:
        return None
    ((rate, factor),) = balance.factors.items()
    value = _value(rate)
    own = sympy.Mul(*(x for x in sympy.Mul.make_args(factor) if _integral(x, value) is not None))
    if (found := _integral(own, value)) is None:
        return value, balance.right / factor
    return found, balance.right / (factor / own)


def _substituted(balance: _Balance, others: list[_Balance]) -> _Balance:
    """With each rate that has an equation to itself moved to the right."""
    known = {
        rate: other.right / factor
        for other in others
        for rate, factor in other.factors.items()
        if len(other.factors) == 1
    }
    moved = (factor * known[rate] for rate, factor in balance.factors.items() if rate in known)
    left = {rate: factor for rate, factor in balance.factors.items() if rate not in known}
    return _Balance(left, balance.right - sympy.Add(*moved))


def take_storage(draft: Draft) -> None:
    """If any dt is nonlinear, `draft.storage` takes the left sides, and a plain dt their place."""
    rows = [row for row in draft.rows if row.has_dt]
    if not any(map(_is_nonlinear, rows)):
        return
    from scipy.optimize import linear_sum_assignment  # slow to import, and rarely needed

    balances, found = list(map(_balance, rows)), []
    for row, balance in zip(rows, balances):
        if not (pair := _stored(balance) or _stored(_substituted(balance, balances))):
            raise row.text.error(
                "These time derivatives are not that of one quantity. Write them as 'dt(f)', or "
                "solve the equations for each of them."
            )
        found.append((pair[0], Scalar.rebuilt(pair[1], draft.dimension)))
    channels = [channel for name in draft.evolving() for channel in draft.channels[name]]
    # A row belongs to a field that it stores, and best to one that it also moves.
    weights = np.zeros((len(rows), len(channels)))
    for own, (stored, right) in zip(weights, found):
        moved = jets(right.pointwise).values()
        for channel in {jet.channel for jet in jets(stored).values()} & set(channels):
            orders = (sum(jet.order) for jet in moved if jet.channel == channel)
            own[channels.index(channel)] = 100 + max(orders, default=0)
    for index, column in zip(*linear_sum_assignment(weights, maximize=True)):
        (stored, right), row = found[index], rows[index]
        if not weights[index, column]:
            raise row.text.error("The equations must determine dt of each field exactly once.")
        row.left, row.right = draft.jet(channels[column], time=1), right
        draft.storage[channels[column]] = Scalar.of(stored, draft.dimension)
