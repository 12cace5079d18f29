"""What the equations say about the averaging of their sources and coefficients over cells."""

from collections.abc import Callable, Iterator

import sympy

from hybridflow.problem.equations.algebra import TIME, Derivative, Expr, jets, where
from hybridflow.problem.equations.evaluation import hoist
from hybridflow.problem.equations.pde import Pde
from hybridflow.problem.equations.waves import is_inviscid


def _is_profile(expr: Expr) -> bool:
    """Whether `expr` varies with position, and holds no field and no derivative."""
    return bool(expr.free_symbols - {TIME}) and not (jets(expr) or expr.has(Derivative))


def capacity(row: Expr) -> Expr:
    """The function of position C for which a nested right side is `D(flux)/C + ...`, or else 1.

    It is a heat capacity or a radius: the weight under which the field's integral is conserved.
    """
    terms = (x for x in sympy.Add.make_args(row) if any(map(jets, x.atoms(Derivative))))
    parts = (sympy.Mul.make_args(term) for term in terms)
    factors = {sympy.Mul(*(x for x in xs if _is_profile(x) and not x.has(TIME))) for xs in parts}
    return 1 / factors.pop() if len(factors) == 1 else sympy.S.One


def common_capacity(pde: Pde) -> Expr:
    """The `capacity` of all the evolving fields that have one, or 1 if they differ."""
    capacities = set(map(capacity, pde.nested)) - {sympy.S.One}
    return capacities.pop() if len(capacities) == 1 else sympy.S.One


def balanced_parts(pde: Pde) -> frozenset[Expr]:
    """The functions of position under a derivative in equations that carry undamped waves.

    A state at rest may have to match them point by point, as a depth matches the bed.
    """
    fluxes = (d.args[0] for row in pde.nested for d in row.atoms(Derivative))
    parts = sympy.Tuple(*hoist(fluxes, lambda x: jets(x) or x.has(Derivative))[1].values())
    profiles = frozenset(filter(_is_profile, {*parts, *parts.atoms(sympy.Function, sympy.Pow)}))
    return profiles if profiles and is_inviscid(pde) else frozenset()


def regional(expr: Expr) -> Iterator[Expr]:
    """The calls of `where` in `expr` that choose by position between terms that hold fields."""
    calls = sorted(expr.atoms(where), key=sympy.default_sort_key)
    return (call for call in calls if _is_profile(call.args[0]) and jets(call))


def as_products(expr: Expr, chosen: Callable[[Expr], bool]) -> Expr:
    """Weight the branches of each regional `where` with a `chosen` test by their indicators.

    The values at points stay the same. But an indicator is a coefficient, which can be averaged.
    """

    def weighted(call: Expr) -> Expr:
        inside = where(call.args[0], 1.0, 0.0)
        parts = zip((inside, 1 - inside), call.args[1:])
        return sympy.Add(*(share * where(share, x, 0.0) for share, x in parts if not x.is_zero))

    def visit(part: Expr) -> Expr:
        changed = part.func(*map(visit, part.args)) if part.has(*calls) else part
        return weighted(changed) if part in calls else changed

    calls = {call for call in regional(expr) if chosen(call.args[0])}
    return visit(expr) if calls else expr
