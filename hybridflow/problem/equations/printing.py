"""Spells a `Pde` out in the user's own names, so that they can check what was understood."""

from collections.abc import Sequence
from functools import partial

import sympy

from hybridflow.problem.equations import algebra
from hybridflow.problem.equations.algebra import TIME, Derivative, Expr, Order, jets, where
from hybridflow.problem.equations.pde import Pde
from hybridflow.problem.equations.walls import Bounds

_DIGITS = 6  # significant ones, as in the format "g" of the other numbers in a line


def _derivative(order: Order, text: str, axes: Sequence[str]) -> str:
    letters = "".join(axis * n for axis, n in zip(axes, order))
    return f"d{letters}({text})" if letters else text


def spell(expr: Expr, pde: Pde, axes: Sequence[str]) -> str:
    """Format an expression as text, such as "2.0*dxx(u)", in the user's field and axis names."""
    words = {s: _derivative(j.order, pde.names[j.channel], axes) for s, j in jets(expr).items()}
    words |= {algebra.coordinate(index): axis for index, axis in enumerate(axes)} | {TIME: "t"}
    words |= {algebra.normal(index): f"normal[{axis}]" for index, axis in enumerate(axes)}
    numbers = {n: sympy.Float(n, _DIGITS) for n in expr.atoms(sympy.Float)}
    expr = expr.xreplace(numbers | {s: sympy.Symbol(word) for s, word in words.items()})
    expr = expr.replace(Derivative, lambda operand, a: sympy.Function(f"d{axes[a]}")(operand))
    expr = expr.replace(where, lambda t, *x: sympy.Function("where")(sympy.Symbol(f"{t} > 0"), *x))
    return str(sympy.sstr(expr, full_prec=False))


def describe_pde(
    pde: Pde, axes: Sequence[str], bounds: Bounds, solids: Sequence[str] = ()
) -> list[str]:
    """Lines of text that show a PDE's equations, auxiliary solves and boundary conditions."""
    derivative, spelt = partial(_derivative, axes=axes), partial(spell, pde=pde, axes=axes)
    if pde.lossy or pde.storage:  # The split form has no capacities, and no derivative of a jump.
        rows = zip(map(spelt, pde.storage) if pde.storage else pde.channels, pde.nested)
        lines = ["Equations:", *(f"  dt({content}) = {spelt(rate)}" for content, rate in rows)]
    else:
        lines = ["Equations, with the stiff linear part on the left:"]
        for row in range(len(pde.rates)):
            left = [f"dt({pde.names[row]})"] if row < pde.size else []
            for terms, form in ((pde.mass, "dt({})"), (pde.linear, "{}")):
                for _, column, order, factor in (term for term in terms if term.row == row):
                    operand = form.format(derivative(order, pde.names[column]))
                    left.append(operand if factor == 1 else f"{factor:g}*{operand}")
            right = [derivative(t.order, spelt(t.expr)) for t in pde.terms if t.row == row]
            lines.append(f"  {' + '.join(left)} = {' + '.join(right) or 0}".replace("+ -", "- "))
    for stage in pde.stages:
        over = ", ".join(axes[axis] for axis in stage.averaged)
        form = f"= ave({{}}, {over})" if over else "solves 0 = {}"
        if stage.place is not None:
            form = f"= ({{}})({over}={stage.place:g})"
        for channel, expr in zip(stage.channels, stage.nested):
            lines.append(f"  {pde.names[channel]} {form.format(spelt(expr))}")
    for axis, side, expr, _ in pde.all_conditions:
        lines.append(f"  at {axes[axis]} = {(bounds[axis] or (0, 0))[side]:g}: {spelt(expr)} = 0")
    return [*lines, *(f"  on {solids[solid]}: {spelt(expr)} = 0" for solid, expr in pde.surfaces)]
