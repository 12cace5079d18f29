"""The first-order part of a system: whether it has waves, and how fast they are."""

from collections.abc import Iterator

import sympy

from hybridflow.problem.equations.algebra import Expr, Jet, raised, unknowns
from hybridflow.problem.equations.pde import Pde


def _at_rest(expr: Expr) -> Expr:
    """With every derivative of the state set to zero, or zero if that is not finite."""
    rested = expr.xreplace({s: sympy.S.Zero for s, jet in unknowns(expr).items() if any(jet.order)})
    return sympy.S.Zero if rested.has(sympy.zoo, sympy.nan) else rested


def diffusivities(pde: Pde, row: int, axis: int) -> Iterator[tuple[int, Expr]]:
    """The order and the coefficient of each higher derivative of a channel in its own equation."""
    for symbol, jet in unknowns(pde.rates[row]).items():
        if jet.channel == row and sum(jet.order) == jet.order[axis] > 1:
            yield sum(jet.order), _at_rest(pde.rates[row].diff(symbol))


def flux_jacobian(pde: Pde, axis: int, dimension: int) -> Expr:
    """The matrix A of `dt(u) + A dx(u) = ...`."""
    size = pde.size
    symbols = [Jet(c, raised((0,) * dimension, axis)).symbol for c in range(size)]
    return sympy.Matrix(size, size, lambda i, j: -_at_rest(pde.rates[i].diff(symbols[j])))


def speeds(jacobian: Expr) -> list[tuple[Expr, Expr]]:
    """For each irreducible block: the mean of its eigenvalues, and the square of their reach.

    That is exact for one or two waves, and for a pair of waves about others that drift between
    them, as in gas dynamics and shallow water. No eigenvalue has to be computed.
    """
    found = []
    for block in jacobian.strongly_connected_components():
        part = jacobian[block, block]
        mean = part.trace() / len(block)
        found.append((mean, (part * part).trace() / 2 - len(block) * mean**2 / 2))
    return found


def is_inviscid(pde: Pde) -> bool:
    """Whether some channel moves in waves that nothing smooths, so that it can hold a jump."""
    orders = [[sum(jet.order) for jet in unknowns(rate).values()] for rate in pde.rates]
    return not (pde.multipliers or pde.mass) and any(max(o, default=0) == 1 for o in orders)


def can_steepen(pde: Pde, dimension: int) -> bool:
    """Whether a smooth solution can turn into a shock."""
    jacobians = (flux_jacobian(pde, axis, dimension) for axis in range(dimension))
    return is_inviscid(pde) and (forms_kinks(pde) or any(map(unknowns, jacobians)))


def kink_speeds(pde: Pde) -> Iterator[tuple[int, int, Expr]]:
    """Each row and axis with a Hamiltonian that is not linear in its own slope, and its speed."""
    for row, rate in enumerate(pde.rates[: pde.size]):
        own = {s: jet for s, jet in unknowns(rate).items() if jet.channel == row and any(jet.order)}
        if all(sum(jet.order) == 1 for jet in own.values()):
            for symbol, jet in own.items():
                if rate.diff(symbol).has(*own):
                    yield row, jet.order.index(1), -rate.diff(symbol)


def forms_kinks(pde: Pde) -> bool:
    """Whether it is a Hamilton-Jacobi equation."""
    return any(True for _ in kink_speeds(pde))
