"""Turns a PDE into the implicit finite-volume scheme's fluxes, sources and wall equations."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from hybridflow.backends.finite_volume.implicit import fluxes
from hybridflow.backends.finite_volume.implicit.primitives import tabulated
from hybridflow.backends.finite_volume.implicit.terms import CENTRES, Site, SiteTerm, Slot, split
from hybridflow.backends.finite_volume.implicit.vorticity import with_wall_vorticity
from hybridflow.backends.finite_volume.terms import Divergence, conductivity, sort_terms
from hybridflow.backends.finite_volume.walls import normal_order
from hybridflow.problem.cell_means import Cells
from hybridflow.problem.discretisation import Statement
from hybridflow.problem.equations import algebra
from hybridflow.problem.equations.algebra import TIME, Derivative, Expr, Jet, jets, written_out
from hybridflow.problem.equations.features import capacity
from hybridflow.problem.equations.pde import Condition, Pde, Stage
from hybridflow.problem.equations.stages import gauges
from hybridflow.problem.equations.waves import can_steepen, flux_jacobian, is_inviscid
from hybridflow.support.types import Array

_ON_WALL = 1e-9  # A coordinate within this fraction of an axis's length of a wall is on it.


def as_unknown(expr: Expr) -> Expr:
    """Rewrite `expr` so that no field in it counts as known, since all are solved for together.

    A positive fractional power of a field is also set to zero where the field is negative.
    """
    expr = expr.xreplace({s: jet._replace(given=False).symbol for s, jet in jets(expr).items()})
    roots = (p for p in expr.atoms(sympy.Pow) if p.base in jets(p) and p.exp > 0 and p.exp % 1)
    return expr.xreplace({root: algebra.where(root.base, root, 0) for root in roots})


class ImplicitEquations:
    """The implicit finite-volume form of a PDE, as lists of symbolic terms that suit every grid.

    A *channel* is one scalar field. Those of the state obey `dt(conserved) = terms` in the cells.
    All other equations are algebraic, `0 = terms`: wall conditions, fields with no time derivative,
    integrals, and auxiliary channels for a divergence or a Lagrange multiplier.

    `plain` marks the axes with second-order stencils. `flat` has the axes along which each channel
    is constant.
    """

    staggered: Mapping[int, int] = {}  # for each channel that lies on faces, the axis across them

    def __init__(
        self, pde: Pde, statement: Statement, plain: Sequence[bool], is_rough: bool
    ) -> None:
        self.pde, self.statement, self._plain = pde, statement, plain
        self.axes = list(statement.domain.values())
        self._all_axes = frozenset(range(len(self.axes)))
        self._is_limited = is_rough or can_steepen(pde, len(self.axes))
        self.names = list(pde.names)  # of all channels
        self.flat = list(map(self._flat_axes, range(len(pde.names))))
        self.divergences: dict[int, int] = {}  # auxiliary channel -> the channel that uses it
        self.weights = [sympy.S.One] * pde.size  # of each row, in the integral that it conserves
        self.capacities: dict[int, Expr] = {}  # of each row, as the weight of its sources
        self.conductivities: dict[tuple[int, int], Expr] = {}  # by channel and axis
        self.terms: list[SiteTerm] = []
        for channel, expr in enumerate(pde.nested):
            self._add_row(channel, as_unknown(expr))
        for stage in pde.stages:
            self._add_integral(stage) if stage.averaged else self._add_stage(stage)
        self.given = Counter[tuple[int, Site]]()  # the number of conditions, by owner and wall
        self.fixed: set[tuple[int, Site]] = set()  # each channel and wall with a given value
        self._add_conditions()
        self.conserved: list[SiteTerm] = []
        self.latent = []  # whether each row's m is a nonlinear function of its own unknown alone
        for channel, value in enumerate(map(self._value, range(pde.size))):
            m = as_unknown(tabulated(pde.storage[channel], statement)) if pde.storage else value
            self.conserved += self._terms(Slot(channel), CENTRES, m, role="conserved")
            self.latent.append(list(jets(m)) == [value] and bool(m.diff(value).has(value)))
        self.levels = self._levels()
        orders = (n for x in self.terms for jet in jets(x.body).values() for n in jet.order)
        self.reach = 2 * max(orders, default=0) + 4  # cells, at most, from a row to its unknowns

    def jet(self, channel: int, axis: int | None = None) -> Jet:
        """The `Jet` that names a scalar field's value, or its first derivative along `axis`."""
        return Jet(channel, tuple(int(k == axis) for k in range(len(self.axes))))

    def _value(self, channel: int) -> Expr:
        return self.jet(channel).symbol

    def stagger(self, channel: int) -> int | None:
        """The axis normal to the faces that hold a staggered field, or None if cell-centred."""
        return self.staggered.get(self.divergences.get(channel, channel))

    def _is_pointwise(self, flux: Expr) -> bool:
        """Whether `D(flux)` may be expanded by the chain rule and evaluated at the cell centres.

        It may not if the flux jumps, or if it holds a derivative and is more than that derivative
        times a function of position.
        """
        is_varying = flux.has(Derivative) and split(flux)[1].func is not Derivative
        return not (algebra.has_jump(flux) or is_varying)

    def _flat_axes(self, channel: int) -> frozenset[int]:
        """The axes along which a scalar field is constant, because it is uniform or an integral."""
        stage = next((s for s in self.pde.stages if s.averaged and s.channels[0] == channel), None)
        if not stage:
            return self._all_axes if channel in self.pde.uniform else frozenset()
        (operand,) = stage.nested
        unused = frozenset(k for k in self._all_axes if not operand.has(algebra.coordinate(k)))
        inner = (self._flat_axes(jet.channel) for jet in jets(operand).values())
        return unused.intersection(*inner).union(stage.averaged)

    def _new_channel(self, name: str, flat: frozenset[int]) -> int:
        self.names.append(name)
        self.flat.append(flat)
        return len(self.names) - 1

    def _terms(self, row: Slot, site: Site, expr: Expr, **more: Any) -> list[SiteTerm]:
        """Split `expr` into one `SiteTerm` for each summand, evaluated on the points of `site`.

        The terms belong to the equations of `row`, and `more` sets their other fields. A diffusive
        flux through faces gets its conductivity averaged between the adjacent cells.
        """
        site, terms = site._replace(stagger=self.stagger(row.channel)), []
        for summand in sympy.Add.make_args(written_out(expr)) if not expr.is_zero else ():
            coefficient, body = split(summand)
            if site.axis is not None and self._plain[site.axis] and site.stagger is None:
                uniform = {*self.pde.uniform, *self.staggered}
                body = fluxes.conducted(body, site.axis, uniform, Cells.of(self.axes).averages)
            terms.append(SiteTerm(row, site, coefficient, body, **more))
        return terms

    def _add_row(self, channel: int, expr: Expr) -> None:
        """Add the right side `expr` of one scalar field's equation, as face fluxes and a source.

        Each divergence becomes a flux where its factor allows, and upwinding is added where needed.
        """
        divergences, (source,) = sort_terms([expr])
        own = [divergence._replace(row=channel) for divergence in divergences]
        for axis in self._all_axes:
            self.conductivities[channel, axis] = conductivity(own, channel, axis)
        self.capacities[channel] = capacity(expr)
        factors = {d.factor for d in divergences}
        weight = 1 / factors.pop() if len(factors) == 1 else sympy.S.One
        weight = weight if split(weight)[1] == 1 else sympy.S.One
        for _, axis, factor, carried, conducted in divergences:
            (static, varying), flux = split(factor), carried + conducted
            if not varying.free_symbols - {TIME}:
                self.terms += self._terms(Slot(channel), Site(axis), varying * flux, factor=static)
            elif self._is_pointwise(flux):
                source += factor * Derivative(flux, axis)
            else:  # The divergence becomes an unknown, so that it is taken as it was written.
                added = self._new_channel(self.names[channel], frozenset())
                self.divergences[added] = channel
                self.terms += self._terms(Slot(added), Site(axis), flux)
                self.terms += self._terms(Slot(added), CENTRES, -self._value(added))
                source += factor * self._value(added)
        self.terms += self._terms(Slot(channel), CENTRES, source)
        if channel < self.pde.size:
            self.weights[channel] = weight
        for axis in self._all_axes - self.flat[channel]:
            if self._plain[axis] and self.statement.upwinding != "off":
                self._add_upwinding(channel, axis, divergences, weight)

    def _add_upwinding(
        self, channel: int, axis: int, divergences: Sequence[Divergence], weight: Expr
    ) -> None:
        """Add numerical dissipation along `axis` to the equation of one scalar field.

        A wave in an inviscid system gets Rusanov's flux. Otherwise an advected scalar is upwinded.
        """
        value, one = self.jet(channel), sympy.S.One
        term = SiteTerm(Slot(channel), Site(axis), one, one, 1 / weight, role="upwinding")
        if is_inviscid(self.pde):
            jacobian = as_unknown(flux_jacobian(self.pde, axis, len(self.axes)))
            if (flux := fluxes.rusanov(value, jacobian, self._is_limited)) is not None:
                self.terms.append(term._replace(body=weight * flux))
                return
        along = (d for d in divergences if d.axis == axis and channel not in self.staggered)
        parts = [(d.factor * weight, written_out(d.carried + d.conducted)) for d in along]
        if upwinded := fluxes.upwind(value, self.jet(channel, axis), parts):
            flux, excess = upwinded
            needs = excess if split(excess)[1] == 1 else None
            self.terms.append(term._replace(coefficient=-one, body=flux, needs=needs))

    def _add_stage(self, stage: Stage) -> None:
        """Add the algebraic equations of a group of fields with no time derivative.

        If the fields are fixed only up to a constant, as in a periodic Poisson problem, a Lagrange
        multiplier sets their mean to zero, and removes the incompatible mean of the source.
        """
        rows, first = list(map(as_unknown, stage.nested)), stage.channels[0]
        on_solids = (Condition(0, 0, as_unknown(x.expr)) for x in self.pde.surfaces)
        conditions = *stage.conditions, *on_solids
        unseen, unmade = gauges(stage.channels, stage.linear, stage.terms, conditions)
        for free, lost in zip(unseen.T, unmade.T) if not self.flat[first] else ():
            multiplier = self._new_channel(self.names[first], self._all_axes)
            mean = sum(float(w) * self._value(c) for w, c in zip(free, stage.channels))
            self.terms += self._terms(Slot(multiplier), CENTRES, mean)
            rows = [row + float(w) * self._value(multiplier) for row, w in zip(rows, lost)]
        for channel, row in zip(stage.channels, rows):
            self._add_row(channel, row)

    def _add_integral(self, stage: Stage) -> None:
        """Add the algebraic equation that defines a spatial mean, or a value at a given coordinate.

        A value at a wall is the one in the flux through it, so what passes the wall is conserved.
        """
        row, site, place = Slot(stage.channels[0]), CENTRES, None
        if stage.place is not None:
            axis = self.axes[number := stage.averaged[0]]
            is_wall = abs(np.subtract(axis.bounds, stage.place)) <= _ON_WALL * axis.length
            if is_wall.any() and not axis.periodic:
                site = Site(number, int(is_wall.argmax()))
            else:
                place = number, stage.place
        self.terms += self._terms(row, site, as_unknown(stage.nested[0]), place=place)
        self.terms += self._terms(row, CENTRES, -self._value(row.channel))

    def _add_conditions(self) -> None:
        """Add each wall condition as the equation of one wall unknown of the field that it fixes.

        In order of their normal derivatives, a field's conditions at a wall determine its value
        there, then its second derivative, and so on.
        """
        for condition in sorted(with_wall_vorticity(self.pde, self.axes), key=normal_order):
            key = condition.owner, (wall := Site(condition.axis, condition.side))
            self.terms += self._terms(Slot(*key, self.given[key]), wall, as_unknown(condition.expr))
            self.given[key] += 1
            if not normal_order(condition):
                self.fixed.add(key)

    def _levels(self) -> Array:
        """The number of unknowns at each wall point, as an integer array `(channel, axis)`.

        The unknowns are the field's value and then its even normal derivatives, as far as the
        conditions and the stencils need them. A periodic or uniform direction has none.
        """
        levels = np.ones((len(self.flat), len(self.axes)), int)
        for (channel, wall), count in self.given.items():
            levels[channel, wall.axis] = max(levels[channel, wall.axis], count)
        for term in self.terms:
            across = np.array([term.site[:2] == (axis, None) for axis in range(len(self.axes))])
            for jet in jets(term.body).values():
                levels[jet.channel] = levels[jet.channel].clip((1 + across + jet.order) // 2)
        for channel, flat in enumerate(self.flat):
            levels[channel, [axis.periodic or k in flat for k, axis in enumerate(self.axes)]] = 0
        return levels
