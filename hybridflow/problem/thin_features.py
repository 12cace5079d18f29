"""Prepares equations for features that are thinner than a cell, or refuses them."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping

import numpy as np
import sympy

from hybridflow.errors import InputError
from hybridflow.problem.cell_means import Cells, guides_of
from hybridflow.problem.equations.algebra import TIME, Derivative, Expr, coordinate, jets, where
from hybridflow.problem.equations.enclosures import enclosure, is_opaque
from hybridflow.problem.equations.evaluation import hoist
from hybridflow.problem.equations.features import as_products, regional
from hybridflow.problem.equations.pde import Pde
from hybridflow.problem.grid import Axis, label

_MISSED = 0.5  # of a formula's range: a cell's mean lies so far from all values near a lost feature
_CONDUCTS = 1.2  # A vein matters if it raises the conductivity of its cell by this factor.
_ARRIVED = 0.1  # of its greatest value at any time: less of a moving source is only its tail
_MOST_DOUBLINGS = 12  # of the grid, in the search for one that holds a feature


def _in_fluxes(pde: Pde) -> set[Expr]:
    """The tests of the regional calls of `where` that stand under or over a derivative."""
    rows = sympy.Tuple(*pde.all_nested)
    under = regional(sympy.Tuple(*rows.atoms(Derivative)))
    return {call.args[0] for call in (*under, *(x for x in regional(rows) if x.has(Derivative)))}


def with_regional_sources(pde: Pde, cells: Cells) -> Pde:
    """`pde` with each source such as `where(x < a, -u, 0)` as a product with an indicator.

    That is done only where the indicator has to be averaged over some of the `cells`.
    """
    tests = {call.args[0] for row in pde.all_nested for call in regional(row)} - _in_fluxes(pde)
    if not (tests := set(filter(cells.divides, tests))):
        return pde
    changed = pde.mapped(functools.partial(as_products, chosen=tests.__contains__))
    return dataclasses.replace(changed, conditions=pde.conditions)


def _unaveraged(pde: Pde, axes: list[Axis], start: float) -> Iterator[tuple[Expr, int, str]]:
    """Yield the formulas that means over cells do not serve, each with a sign and a description.

    The sign is 1 if only a thin rise in the formula is lost, and 0 if a thin dip is lost too.
    """
    for test in sorted(_in_fluxes(pde), key=sympy.default_sort_key):
        cause = "A region in which a flux has another form"
        yield where(test, 1.0, 0.0).xreplace({TIME: sympy.Float(start)}), 0, cause
    cells, box = Cells.of(axes), {coordinate(k): axis.bounds for k, axis in enumerate(axes)}
    fluxes = (x.args[0] for row in pde.all_nested for x in row.atoms(Derivative))
    with_slopes = (flux for flux in fluxes if any(map(jets, flux.atoms(Derivative))))
    for part in hoist(with_slopes, lambda x: jets(x) or x.has(Derivative, TIME))[1].values():
        is_layered = all(len(guide.free_symbols) == 1 for guide in guides_of(part))
        if not is_layered and cells.largest_gain(part) > _CONDUCTS:
            yield part, 1, "A vein that conducts better than what surrounds it"
    for call in sympy.Tuple(*pde.all_nested).atoms(sympy.Function, sympy.Pow):
        is_moving = TIME in call.free_symbols > {TIME} and not (jets(call) or call.has(Derivative))
        if is_moving and not (is_opaque(call) or guides_of(call)):
            now, ever = (enclosure(call, box | {TIME: (start, x)})[1] for x in (start, np.inf))
            if not now < _ARRIVED * ever:
                cause = "A source or a coefficient that moves or changes its shape"
                yield call.xreplace({TIME: sympy.Float(start)}), 0, cause


def require_visible(pde: Pde, domain: Mapping[str, Axis], start: float) -> None:
    """Raise `InputError` if the grid misses a feature that no mean over a cell can stand for."""
    axes = list(domain.values())
    for expr, sign, cause in _unaveraged(pde, axes, start):
        for doublings in range(_MOST_DOUBLINGS):
            held = (expr.has(coordinate(k)) for k in range(len(axes)))
            points = [axis.points << doublings * is_held for axis, is_held in zip(axes, held)]
            hidden = Cells.of(axes, points).misreading(expr).hidden
            if not ((hidden if sign else abs(hidden)) > _MISSED).any():
                break
        if doublings:
            raise InputError(
                f"{cause} is thinner than a cell, and lies between the grid's points. Give the "
                f"domain at least {label(points)} points, or widen it with the same total effect."
            )
