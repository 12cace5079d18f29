"""The hyperbolic part of a system: its wave speeds, and whether shocks or kinks can form."""

from collections.abc import Iterator

import sympy

from hybridflow.problem.equations.algebra import Expr, Jet, raised, unknowns, without
from hybridflow.problem.equations.pde import Pde


def _at_rest(expr: Expr) -> Expr:
    """Evaluate `expr` for a state with no spatial gradients. Returns 0 if that is singular."""
    rested = without(expr, (symbol for symbol, jet in unknowns(expr).items() if any(jet.order)))
    return sympy.S.Zero if rested.has(sympy.zoo, sympy.nan) else rested


def diffusivities(pde: Pde, row: int, axis: int) -> Iterator[tuple[int, Expr]]:
    """Yield `(n, c)` for each diffusive or dispersive term `c d^n u/dx^n`, n > 1, in `dt(u)`.

    `u` is the field component `row`, and `x` is `axis`. `c` is linearised about a state with no
    gradients.
    """
    for symbol, jet in unknowns(pde.rates[row]).items():
        if jet.channel == row and sum(jet.order) == jet.order[axis] > 1:
            yield sum(jet.order), _at_rest(pde.rates[row].diff(symbol))


def flux_jacobian(pde: Pde, axis: int, dimension: int) -> Expr:
    """The flux Jacobian `A` in `dt(u) + A du/dx = ...` along `axis`, as a square SymPy matrix.

    It is linearised about a state with no gradients, and may hold the state.
    """
    slopes = [Jet(channel, raised((0,) * dimension, axis)).symbol for channel in range(pde.size)]
    return sympy.Matrix(pde.size, pde.size, lambda i, j: -_at_rest(pde.rates[i].diff(slopes[j])))


def speeds(jacobian: Expr) -> list[tuple[Expr, Expr]]:
    """Estimate the wave speeds of a flux Jacobian, without computing its eigenvalues.

    Returns `(mean, square)` for each irreducible block `A` of size n, whose speeds span
    `mean +- sqrt(square)`. Here `mean = tr(A)/n` and `square = (tr(A^2) - n mean^2)/2`. That is
    exact for one or two waves, and for a pair of waves with others midway between them, as in gas
    dynamics and shallow water.
    """
    waves = []
    for block in jacobian.strongly_connected_components():
        part = jacobian[block, block]
        mean = part.trace() / len(block)
        waves.append((mean, (part * part).trace() / 2 - len(block) * mean**2 / 2))
    return waves


def is_inviscid(pde: Pde) -> bool:
    """True if some equation is of first order in space, so that no diffusion smooths a jump.

    A system with a constraint, or with mixed derivatives such as `dt(lap(u))`, does not count.
    """
    orders = [[sum(jet.order) for jet in unknowns(rate).values()] for rate in pde.rates]
    return not (pde.multipliers or pde.mass) and any(max(o, default=0) == 1 for o in orders)


def can_steepen(pde: Pde, dimension: int) -> bool:
    """True if the system is inviscid and nonlinear, so smooth data can form shocks or kinks."""
    jacobians = (flux_jacobian(pde, axis, dimension) for axis in range(dimension))
    return is_inviscid(pde) and (forms_kinks(pde) or any(map(unknowns, jacobians)))


def kink_speeds(pde: Pde) -> Iterator[tuple[int, int, Expr]]:
    """Yield the characteristic speeds of the Hamilton-Jacobi equations `dt(u) + H = 0` in a PDE.

    Each is `(equation, axis, dH/du_x)`, for an axis `x` on which that speed depends on `grad(u)`.
    Equations with higher derivatives of their own `u` are left out.
    """
    for row, rate in enumerate(pde.rates[: pde.size]):
        slopes = {s: j for s, j in unknowns(rate).items() if j.channel == row and any(j.order)}
        if all(sum(jet.order) == 1 for jet in slopes.values()):
            for symbol, jet in slopes.items():
                if rate.diff(symbol).has(*slopes):
                    yield row, jet.order.index(1), -rate.diff(symbol)


def forms_kinks(pde: Pde) -> bool:
    """True if the system has a Hamilton-Jacobi equation, whose solution can form kinks."""
    return any(kink_speeds(pde))
