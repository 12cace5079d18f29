"""Inequalities as level-set functions, whose zeros locate a stop in time or a solid's surface."""

import ast
import functools

from hybridflow.problem.equations import operators as ops
from hybridflow.problem.equations.namespace import Namespace
from hybridflow.problem.equations.syntax import Source


def margin(namespace: Namespace, node: ast.expr, text: Source, hint: str) -> ops.Value:
    """An expression that is positive where the condition `node` holds, and negative elsewhere.

    The margin of `a > b` is `a - b`. `&` takes the smaller of two margins, and `|` the larger.
    A `node` that is no condition is refused with the message `hint`.
    """
    if isinstance(node, ast.Name) and (definition := namespace.text_of(node.id)):
        namespace.evaluate(node, text)  # It refuses a name that is defined by itself.
        return margin(namespace, definition.sides[0], definition, hint)
    if isinstance(node, ast.BoolOp):
        margins = [margin(namespace, operand, text, hint) for operand in node.values]
    elif not (margins := [ops.subtract(a, b) for a, b, _ in namespace.inequalities(node, text)]):
        raise text.error(hint, node)
    is_union = isinstance(node, ast.BoolOp) and isinstance(node.op, ast.Or)
    return functools.reduce(functools.partial(ops.extreme, 1 if is_union else -1), margins)
