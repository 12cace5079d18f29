"""Conditions as numbers that pass through zero where they start to hold: stops and solids."""

import ast
import functools

from hybridflow.problem.equations import operators as ops
from hybridflow.problem.equations.namespace import COMPARISONS, Namespace
from hybridflow.problem.equations.syntax import Source


def margin(space: Namespace, node: ast.expr, text: Source, hint: str) -> ops.Value:
    """It is above zero where the condition holds. `hint` is the error for anything else."""
    match node:
        case ast.Compare(left=left, ops=signs, comparators=others) if all(
            type(sign) in COMPARISONS for sign in signs
        ):
            values = [space.evaluate(side, text) for side in (left, *others)]
            margins = [
                ops.subtract(a, b) if isinstance(sign, (ast.Gt, ast.GtE)) else ops.subtract(b, a)
                for sign, a, b in zip(signs, values, values[1:])
            ]
            join = "min"
        case ast.BoolOp(op=sign, values=operands):
            margins = [margin(space, operand, text, hint) for operand in operands]
            join = "min" if isinstance(sign, ast.And) else "max"
        case ast.Name(id=name) if own := space.text_of(text.name(name)):
            space.evaluate(node, text)  # It refuses one that is defined by itself.
            return margin(space, own.sides[0], own, hint)
        case _:
            raise text.error(hint, node)
    return functools.reduce(ops.operators(())[join][1], margins)
