"""Rewrites a draft until it is of first order in time, and free of definitions."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import sympy

from hybridflow.errors import InputError
from hybridflow.problem.equations.algebra import Jet, Scalar, jets
from hybridflow.problem.equations.draft import Draft, Row, with_jets
from hybridflow.problem.equations.inputs import has_inputs

MAX_TIME_ORDER = 4


def matched(rows: Sequence[Row], channels: Sequence[int]) -> list[tuple[Row, int, int | None]]:
    """Pairs each row with the channel that it is best solved for, and that channel's order in it.

    A second derivative comes first, then a plain value, then a first derivative. The order is
    None where a row lacks its channel, as `div(u) = 0` lacks the pressure.
    """
    orders = [
        [max((sum(j.order) for j in found if j.channel == c), default=None) for c in channels]
        for found in (row.jets for row in rows)
    ]
    if all(order is None for row in orders for order in row):
        return []
    from scipy.optimize import linear_sum_assignment  # slow to import, and rarely needed

    weights = [[{None: 0, 0: 1.5, 1: 0.5}.get(n, (n or 0) ** 2) for n in row] for row in orders]
    pairs = zip(*linear_sum_assignment(np.array(weights), maximize=True))
    return [(rows[i], channels[j], orders[i][j]) for i, j in pairs]


def write_out_definitions(draft: Draft) -> None:
    """A field such as `ux` in `ux - dx(u) = 0` is replaced by what it stands for."""
    evolving = draft.evolving()
    free = [c for name, own in draft.channels.items() if name not in evolving for c in own]
    while True:
        for row, channel, order in matched([r for r in draft.rows if not r.has_dt], free):
            symbol, whole = draft.jet(channel).nested, row.whole
            if order == 0 and not whole.pointwise.diff(symbol).has(symbol):
                rest = whole.nested.xreplace({symbol: sympy.S.Zero})
                value = -rest / whole.nested.diff(symbol)
                if not value.has(symbol):
                    break
        else:
            return
        draft.rows.remove(row)
        free.remove(channel)
        del draft.names[channel]
        draft.substitute(channel, value)


def lowered_rate(rates: Mapping[int, int], jet: Jet) -> Jet:
    """`dt(u)` as the field that stands for it, if there is one."""
    while jet.time and jet.channel in rates:
        jet = jet._replace(channel=rates[jet.channel], time=jet.time - 1)
    return jet


def lower_time_order(draft: Draft) -> dict[int, int]:
    """Gives `dt(dt(u))` the field "dt(u)". Returns the channel of each channel's rate."""
    rates: dict[int, int] = {}
    found = [jet for row in draft.rows for jet in jets(row.whole.nested).values()]
    for name, channels in list(draft.channels.items()):
        order = max((jet.time for jet in found if jet.channel in channels), default=0)
        if order > MAX_TIME_ORDER:
            raise InputError(
                f"Time derivatives of an order above {MAX_TIME_ORDER} are past the limit."
            )
        for _ in range(order - 1):
            draft.add_field(rate := f"dt({name})", draft.kinds[name])
            rates |= dict(zip(draft.channels[name], draft.channels[rate]))
            name = rate
    if rates:
        draft.change(partial(with_jets, change=partial(lowered_rate, rates)))
    text = draft.rows[0].text
    draft.rows += [Row(text, draft.jet(c, time=1), draft.jet(rate)) for c, rate in rates.items()]
    return rates


def _without_dt(side: Scalar) -> Scalar:
    rates = [symbol for symbol, jet in jets(side.nested).items() if jet.time]
    return side.mapped(lambda expr: expr.xreplace(dict.fromkeys(rates, sympy.S.Zero)))


def divide_by_capacities(draft: Draft) -> None:
    """`C*dt(T) = f` becomes `dt(T) = f/C`, for a `C` that varies with position or time."""
    for row in filter(lambda row: row.has_dt, draft.rows):
        whole = row.whole
        (symbol, jet), *others = ((s, j) for s, j in jets(whole.nested).items() if j.time)
        factor = whole.pointwise.diff(symbol)
        plain = [j for j in row.jets if j.time] == [jet]
        if plain and not others and not factor.free_symbols and has_inputs(factor):
            inverse = Scalar.of((-factor) ** -1, draft.dimension)
            left, right = (_without_dt(side) * inverse for side in (row.left, row.right))
            row.left, row.right = Scalar.of(symbol, draft.dimension) + left, right
        elif plain and not others and factor.free_symbols and not jets(factor):
            rest = whole.nested.xreplace({symbol: sympy.S.Zero})
            row.left = Scalar.of(symbol, draft.dimension)
            row.right = Scalar.rebuilt(rest * (-factor) ** -1, draft.dimension)
