"""A system in words, for a user to check against what they meant."""

from collections.abc import Sequence

import sympy

from hybridflow.equations.algebra import Expr, Order, coordinate, jets
from hybridflow.equations.system import System


def describe_system(system: System, axes: Sequence[str]) -> list[str]:
    names = [*system.channels, *system.multipliers]

    def derivative(order: Order, text: str) -> str:
        letters = "".join(axis * n for axis, n in zip(axes, order))
        return f"d{letters}({text})" if letters else text

    def spelt(expr: Expr) -> str:
        words = {s: derivative(jet.order, names[jet.channel]) for s, jet in jets(expr).items()}
        words |= {coordinate(index): axis for index, axis in enumerate(axes)}
        numbers = {n: sympy.Float(n, 6) for n in expr.atoms(sympy.Float)}
        renamed = expr.xreplace(numbers | {s: sympy.Symbol(word) for s, word in words.items()})
        return str(sympy.sstr(renamed, full_prec=False))

    lines = ["Equations, with the stiff linear part on the left:"]
    for row, name in enumerate(names):
        left = [f"dt({name})"] if row < system.size else []
        for terms, form in ((system.mass, "dt({})"), (system.linear, "{}")):
            left += [
                f"{t.coefficient:g}*" * (t.coefficient != 1)
                + form.format(derivative(t.order, names[t.column]))
                for t in terms
                if t.row == row
            ]
        right = [derivative(t.order, spelt(t.expr)) for t in system.terms if t.row == row]
        lines.append(f"  {' + '.join(left)} = {' + '.join(right) or 0}".replace("+ -", "- "))
    for name, walls in zip(names, system.walls):
        for axis, pair in zip(axes, walls):
            if pair:
                kinds = (f"{wall.value:g}" if wall.sign < 0 else "zero flux" for wall in pair)
                lines.append(f"  {name} at the {axis} walls: {' and '.join(kinds)}")
    return lines
