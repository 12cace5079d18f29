"""A system in words, for a user to check against what they meant."""

import functools
from collections.abc import Sequence

import sympy

from hybridflow.problem.equations.algebra import (
    TIME,
    Derivative,
    Expr,
    Order,
    coordinate,
    jets,
    normal,
    where,
)
from hybridflow.problem.equations.pde import Pde
from hybridflow.problem.equations.walls import Bounds


def _derivative(order: Order, text: str, axes: Sequence[str]) -> str:
    letters = "".join(axis * n for axis, n in zip(axes, order))
    return f"d{letters}({text})" if letters else text


def spell(expr: Expr, pde: Pde, axes: Sequence[str]) -> str:
    """An expression in the user's own names."""
    names = pde.names
    words = {s: _derivative(jet.order, names[jet.channel], axes) for s, jet in jets(expr).items()}
    words |= {coordinate(index): axis for index, axis in enumerate(axes)} | {TIME: "t"}
    words |= {normal(index): f"normal[{axis}]" for index, axis in enumerate(axes)}
    numbers = {n: sympy.Float(n, 6) for n in expr.atoms(sympy.Float)}
    renamed = expr.xreplace(numbers | {s: sympy.Symbol(word) for s, word in words.items()})
    renamed = renamed.replace(Derivative, lambda e, axis: sympy.Function(f"d{axes[axis]}")(e))
    renamed = renamed.replace(
        where, lambda t, *rest: sympy.Function("where")(sympy.Symbol(f"{t} > 0"), *rest)
    )
    return str(sympy.sstr(renamed, full_prec=False))


def describe_pde(
    pde: Pde, axes: Sequence[str], bounds: Bounds, solids: Sequence[str] = ()
) -> list[str]:
    names = pde.names[: len(pde.rates)]
    derivative = functools.partial(_derivative, axes=axes)
    spelt = functools.partial(spell, pde=pde, axes=axes)
    lines = ["Equations, with the stiff linear part on the left:"]
    for row, name in enumerate(names):
        left = [f"dt({name})"] if row < pde.size else []
        for terms, form in ((pde.mass, "dt({})"), (pde.linear, "{}")):
            left += [
                f"{t.coefficient:g}*" * (t.coefficient != 1)
                + form.format(derivative(t.order, names[t.column]))
                for t in terms
                if t.row == row
            ]
        right = [derivative(t.order, spelt(t.expr)) for t in pde.terms if t.row == row]
        lines.append(f"  {' + '.join(left)} = {' + '.join(right) or 0}".replace("+ -", "- "))
    if pde.lossy:  # The split form above would hide the derivative of a jump.
        lines = ["Equations:", *(f"  dt({n}) = {spelt(e)}" for n, e in zip(names, pde.nested))]
    if pde.storage:
        rows = zip(pde.storage, pde.nested)
        lines = ["Equations:", *(f"  dt({spelt(m)}) = {spelt(e)}" for m, e in rows)]
    for stage in pde.stages:
        for channel, expr in zip(stage.channels, stage.nested):
            name, over = pde.names[channel], ", ".join(axes[a] for a in stage.averaged)
            form = f"{name} = ave({{}}, {over})" if over else f"{name} solves 0 = {{}}"
            if stage.place is not None:
                form = f"{name} = ({{}})({over}={stage.place:g})"
            lines.append("  " + form.format(spelt(expr)))
    for axis, side, expr, _ in pde.all_conditions:
        lines.append(f"  at {axes[axis]} = {(bounds[axis] or (0, 0))[side]:g}: {spelt(expr)} = 0")
    return [*lines, *(f"  on {solids[solid]}: {spelt(expr)} = 0" for solid, expr in pde.surfaces)]
