"""Sorts parsed equations into time derivatives, the stiff linear part, constraints and the rest."""

import ast
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import sympy

from hybridflow.equations import operators as ops
from hybridflow.equations.algebra import Expr, Jet, Order, Scalar, jets, plus
from hybridflow.equations.namespace import Namespace
from hybridflow.equations.syntax import Source
from hybridflow.equations.system import Linear, System, Term, merged
from hybridflow.equations.walls import Bounds, is_wall, read_conditions
from hybridflow.errors import InputError

_Entries = dict[tuple[int, Order], float]


@dataclass
class _Row:
    """One component of an equation, as `mass dt(X) + linear X = rest`."""

    text: Source
    whole: Scalar  # the right side less the left
    mass: _Entries = field(default_factory=lambda: defaultdict(float))
    linear: _Entries = field(default_factory=lambda: defaultdict(float))
    rest: list[tuple[Order, Expr]] = field(default_factory=list)


def _row(left: Scalar, right: Scalar, text: Source, names: Sequence[str]) -> _Row:
    row = _Row(text, right - left)
    on_right: list[tuple[Order, Expr, Jet, float]] = []
    for side, sign in ((left, 1), (right, -1)):
        for outer, expr in side.parts.items():
            for term in sympy.Add.make_args(expr):
                factor, body = term.as_coeff_Mul()
                found = jets(body)
                jet = found.get(body)
                _check_time_derivatives(found.values(), jet is not None, text, names)
                if jet is None:
                    row.rest.append((outer, -sign * term))
                    continue
                jet = jet._replace(order=plus(jet.order, outer))
                if jet.time or sign > 0:
                    entries = row.mass if jet.time else row.linear
                    entries[jet.channel, jet.order] += sign * float(factor)
                else:
                    on_right.append((outer, term, jet, float(factor)))
    # A linear term on the right stays there only as part of a split made on purpose: the left has
    # a stiffer term in that field, and a nonlinear term of its order is there for it to balance.
    left_terms, nonlinear = list(row.linear), list(row.rest)
    for outer, term, jet, factor in on_right:
        order = sum(jet.order)
        outranked = any(c == jet.channel and sum(o) > order for c, o in left_terms)
        balances = any(
            other.channel == jet.channel and sum(plus(o, other.order)) >= order
            for o, expr in nonlinear
            for other in jets(expr).values()
        )
        if row.mass and outranked and balances:
            row.rest.append((outer, term))
        else:
            row.linear[jet.channel, jet.order] -= factor
    return row


def _check_time_derivatives(
    found: Iterable[Jet], alone: bool, text: Source, names: Sequence[str]
) -> None:
    for jet in found:
        name = names[jet.channel].split("[")[0]
        if jet.time > 1:
            raise text.error(
                "A second time derivative needs the first-order form. Add a field, say "
                f"{name}_t, with 'dt({name}) = {name}_t', and write 'dt({name}_t)' here."
            )
        if jet.time and not alone:
            raise text.error(f"dt({name}) may only have a constant factor. Divide through by it.")


def _is_gauge(text: Source) -> bool:
    match text.sides[0]:
        case ast.Call(func=ast.Name(id=identifier), args=[ast.Name()]):
            return text.name(identifier) in ("integ", "ave")
    return False


def _rows(text: Source, space: Namespace, names: Sequence[str]) -> list[_Row]:
    left, right = (space.evaluate(side, text) for side in text.sides)
    try:
        shape = ops.add(left, right).shape
    except InputError:
        raise text.error(
            f"The left side is {ops.kind(left)} and the right is {ops.kind(right)}. "
            "Give the scalar a direction, as in 'f*ex', or take a component, as in 'ex@u'."
        ) from None
    pairs = zip(np.broadcast_to(left, shape).flat, np.broadcast_to(right, shape).flat)
    return [_row(a, b, text, names) for a, b in pairs]


def _component_names(fields: Mapping[str, int], axes: Sequence[str]) -> list[str]:
    return [
        f"{name}[{axis}]" if rank else name
        for name, rank in fields.items()
        for axis in (axes if rank else axes[:1])
    ]


def _define_fields(space: Namespace, fields: Mapping[str, int]) -> None:
    dimension, channel = len(space.axes), 0
    for name, rank in fields.items():
        symbols = [Jet(channel + i, (0,) * dimension).symbol for i in range(dimension**rank)]
        entries = [Scalar.of(symbol, dimension) for symbol in symbols]
        space.define(name, "a field", ops.tensor(entries if rank else entries[0]))
        channel += len(symbols)


def read_system(
    equations: Sequence[str],
    fields: Mapping[str, int],
    bounds: Bounds,
    namespace: Callable[[], Namespace],
) -> tuple[System, dict[str, int]]:
    """The system, and the state's fields with their ranks."""
    texts = [Source(e, f"equation {n}", equation=True) for n, e in enumerate(equations, 1)]
    space = namespace()
    _define_fields(space, fields)
    names = _component_names(fields, space.axes)
    interior = [text for text in texts if not is_wall(text) and not _is_gauge(text)]
    rows = [row for text in interior for row in _rows(text, space, names)]
    evolving = {names[column].split("[")[0] for row in rows for column, _ in row.mass}
    if not evolving:
        raise InputError("No equation has a time derivative. Write one such as 'dt(u) = lap(u)'.")
    state = {name: rank for name, rank in fields.items() if name in evolving}
    for text in filter(_is_gauge, texts):
        if (name := text.names[1]) not in fields or name in state:
            raise text.error(
                "An integral can only fix the gauge of a multiplier, as in 'integ(p) = 0'. The "
                f"integral of {name} follows from its equation and initial state: drop this line."
            )
    if list(fields)[: len(state)] != list(state):
        return read_system(equations, state | dict(fields), bounds, namespace)
    if len(rows) != len(names):
        raise InputError(
            f"There are {len(rows)} scalar equations for {len(names)} unknowns "
            f"({', '.join(names)}). Each field needs one equation, and wall conditions are extra."
        )
    size = len(_component_names(state, space.axes))
    conditions = read_conditions([text for text in texts if is_wall(text)], space, size, bounds)
    mass, linear, terms, nested = _normalise(rows, names, size, len(bounds))
    channels, multipliers = tuple(names[:size]), tuple(names[size:])
    lossy = any(row.whole.lossy for row in rows)
    return System(channels, multipliers, mass, linear, terms, conditions, nested, lossy), state


def _normalise(
    rows: Sequence[_Row], names: Sequence[str], size: int, dimension: int
) -> tuple[tuple[Linear, ...], tuple[Linear, ...], tuple[Term, ...], tuple[Expr, ...]]:
    """Combine the rows so that row `i` starts with `dt` of channel `i`."""
    rows = sorted(rows, key=lambda row: not row.mass)
    _check_constraints(rows, names, size)
    zero = (0,) * dimension
    leading = np.eye(len(rows))
    leading[:size, :size] = [[r.mass.get((c, zero), 0) for c in range(size)] for r in rows[:size]]
    scaled = leading
    for axis in (1, 0):  # Neither the units of an equation nor those of a field may count.
        scaled = scaled / np.maximum(abs(scaled).max(axis=axis, keepdims=True), 1e-300)
    if sum(bool(row.mass) for row in rows) != size or np.linalg.matrix_rank(scaled) < len(rows):
        raise InputError(
            f"The equations must determine dt of each of {', '.join(names[:size])} exactly once."
        )
    weights = np.linalg.inv(leading)

    def combined(entries: Sequence[_Entries]) -> list[Linear]:
        keys = sorted({key for row in entries for key in row})
        values = weights @ np.array([[row.get(key, 0.0) for key in keys] for row in entries])
        return [
            Linear(int(i), keys[k][0], keys[k][1], float(values[i, k]))
            for i, k in np.argwhere(values)
        ]

    mass = tuple(term for term in combined([row.mass for row in rows]) if any(term.order))
    terms = merged(
        Term(int(i), order, expr if weights[i, j] == 1 else float(weights[i, j]) * expr)
        for i, j in np.argwhere(weights)
        for order, expr in rows[j].rest
    )
    nested = tuple(
        sympy.Add(*(float(w) * row.whole.nested for w, row in zip(mix, rows) if w))
        for mix in weights[:size]
    )
    return mass, tuple(combined([row.linear for row in rows])), terms, nested


def _check_constraints(rows: Sequence[_Row], names: Sequence[str], size: int) -> None:
    remedy = (
        "A field without dt must be the multiplier of a constraint, like p for 'div(u) = 0'. Make "
        "a derived quantity a substitution. For anything else, give DedalusPrior your own problem."
    )
    for row in rows:
        for jet in (jet for _, expr in row.rest for jet in jets(expr).values()):
            if jet.channel >= size:
                raise row.text.error(f"{names[jet.channel]} enters nonlinearly. {remedy}")
        if not row.mass and (row.rest or not row.linear or max(row.linear)[0] >= size):
            raise row.text.error(f"This has no dt and is not a linear constraint. {remedy}")
    for column in range(size, len(names)):
        if not any(key[0] == column for row in rows for key in row.linear):
            raise InputError(f"The field {names[column]} is in no equation. {remedy}")
