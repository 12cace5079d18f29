"""From a `Pde` to its terms, with a slot for each unknown and each row."""

import functools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import sympy
from torch import Tensor

from hybridflow.backends.finite_volume.cells import Cells
from hybridflow.backends.finite_volume.implicit.primitives import tabulated
from hybridflow.backends.finite_volume.implicit.terms import (
    CENTRES,
    Site,
    SiteTerm,
    Slot,
    abs_of,
    across_face,
    jump,
    split,
    upwinding,
)
from hybridflow.backends.finite_volume.implicit.vorticity import with_wall_vorticity
from hybridflow.backends.finite_volume.terms import Divergence, sort_terms
from hybridflow.method.norms import median
from hybridflow.problem.discretisation import Statement
from hybridflow.problem.equations.algebra import (
    TIME,
    Derivative,
    Expr,
    Jet,
    Primitive,
    coordinate,
    has_jump,
    jets,
    raised,
    where,
    written_out,
)
from hybridflow.problem.equations.pde import Condition, Pde, Stage
from hybridflow.problem.equations.stages import gauges
from hybridflow.problem.equations.waves import can_steepen, flux_jacobian, is_inviscid, speeds
from hybridflow.support.types import Points


def as_unknown(expr: Expr) -> Expr:
    """All fields are solved for together. A root of one is zero where it dips below zero."""
    expr = expr.xreplace({s: jet._replace(given=False).symbol for s, jet in jets(expr).items()})
    roots = (p for p in expr.atoms(sympy.Pow) if p.base in jets(p) and p.exp > 0 and p.exp % 1)
    return expr.xreplace({root: where(root.base, root, 0) for root in roots})


class ImplicitEquations:
    """`dt(stored) = terms` in the rows of the state's cells, and `0 = terms` in all others."""

    staggered: Mapping[int, int] = {}  # for a channel that lies on faces, their axis

    def __init__(
        self, pde: Pde, statement: Statement, plain: Sequence[bool], is_rough: bool
    ) -> None:
        """`plain` marks the axes of second order."""
        axes, initial = list(statement.domain.values()), statement.initial
        upwinds, self._is_limited = (
            statement.upwinding != "off",
            is_rough or can_steepen(pde, len(axes)),
        )
        self.pde, self.axes, self.names, self.decomp = pde, axes, list(pde.names), statement.decomp
        self._plain, self._upwinds, self._all_axes = plain, upwinds, frozenset(range(len(axes)))
        self._integrals = {stage.channels[0]: stage for stage in pde.stages if stage.averaged}
        self.flat = [self._flat_axes(channel) for channel in range(len(pde.names))]
        self.divergences: dict[int, int] = {}  # the channels that hold one, and its row's
        self.weights = [sympy.S.One] * pde.size  # of each row, in the integral that it conserves
        self.terms: list[SiteTerm] = []
        for channel, expr in enumerate(pde.nested):
            self._add_row(channel, as_unknown(expr))
        for stage in pde.stages:
            self._add_integral(stage) if stage.averaged else self._add_stage(stage)
        self.given: dict[tuple[int, Site], int] = defaultdict(int)  # conditions, by their owners
        self.fixed: set[tuple[int, Site]] = set()  # the channels with a given value, by wall
        self._add_conditions()
        stored = pde.storage or [self._value(channel) for channel in range(pde.size)]
        self.stored = [
            term._replace(role="stored")
            for channel, expr in enumerate(stored)
            for term in self._terms(Slot(channel), CENTRES, self._tabulated(expr, initial))
        ]
        self.latent = [
            list(jets(m)) == [own] and m.diff(own).has(own)
            if not m.has(Primitive)
            else len(jets(m)) == 1
            for m, own in zip(stored, map(self._value, range(pde.size)))
        ]
        self.levels = self._levels()

    @functools.cached_property
    def reach(self) -> int:
        """In cells, at most, from a row to the unknowns in it."""
        orders = (n for x in self.terms for jet in jets(x.body).values() for n in jet.order)
        return 2 * max(orders, default=0) + 4

    def cells(self, points: Points) -> Cells:
        return Cells(self.axes, points, self.decomp, self.reach, once=True)

    def _value(self, channel: int) -> Expr:
        return Jet(channel, (0,) * len(self.axes)).symbol

    def stagger(self, channel: int) -> int | None:
        return self.staggered.get(self.divergences.get(channel, channel))

    def _is_pointwise(self, flux: Expr) -> bool:
        """Whether its divergence may be written out."""
        is_varying = flux.has(Derivative) and split(flux)[1].func is not Derivative
        return not (has_jump(flux) or is_varying)

    def _tabulated(self, expr: Expr, initial: Tensor) -> Expr:
        def table(capacity: Expr, value: Expr) -> Expr:
            own = initial[:, [jets(value)[value].channel]]
            size = float(self.decomp.largest(own.abs())) or 1.0
            return tabulated(capacity, value, median(self.decomp, own.numpy().ravel()), size)

        return as_unknown(expr.replace(Primitive, table))

    def _flat_axes(self, channel: int) -> frozenset[int]:
        """Those along which it is uniform."""
        if not (stage := self._integrals.get(channel)):
            return self._all_axes if channel in self.pde.uniform else frozenset()
        (operand,) = stage.nested
        unused = frozenset(axis for axis in self._all_axes if not operand.has(coordinate(axis)))
        inner = (self._flat_axes(jet.channel) for jet in jets(operand).values())
        return unused.intersection(*inner).union(stage.averaged)

    def _new_channel(self, name: str, flat: frozenset[int]) -> int:
        self.names.append(name)
        self.flat.append(flat)
        return len(self.names) - 1

    def _terms(self, row: Slot, site: Site, expr: Expr, **more: Expr) -> Iterator[SiteTerm]:
        site = site._replace(stagger=self.stagger(row.channel))
        for summand in sympy.Add.make_args(written_out(expr)) if not expr.is_zero else ():
            coefficient, body = split(summand)
            if site.axis is not None and self._plain[site.axis] and site.stagger is None:
                body = across_face(body, site.axis, {*self.pde.uniform, *self.staggered})
            yield SiteTerm(row, site, coefficient, body, **more)

    def _add_row(self, channel: int, expr: Expr) -> None:
        row, (divergences, (rest,)) = Slot(channel), sort_terms([expr])
        factors = {d.factor for d in divergences}
        weight = 1 / factors.pop() if len(factors) == 1 else sympy.S.One
        weight = weight if split(weight)[1] == 1 else sympy.S.One
        for _, axis, factor, carried, conducted in divergences:
            (static, varying), flux = split(factor), carried + conducted
            if not varying.free_symbols - {TIME}:
                self.terms += self._terms(row, Site(axis), varying * flux, factor=static)
            elif self._is_pointwise(flux):
                rest += factor * Derivative(flux, axis)
            else:  # The divergence becomes an unknown, so that it is taken as it was written.
                own = self._new_channel(self.names[channel], frozenset())
                self.divergences[own] = channel
                self.terms += self._terms(Slot(own), Site(axis), flux)
                self.terms += self._terms(Slot(own), CENTRES, -self._value(own))
                rest += factor * self._value(own)
        self.terms += self._terms(row, CENTRES, rest)
        if channel < self.pde.size:
            self.weights[channel] = weight
        for axis in self._all_axes - self.flat[channel] if self._upwinds else ():
            if self._plain[axis] and not self._adds_dissipation(channel, axis, weight):
                self._add_upwinding(channel, axis, divergences, weight)

    def _adds_dissipation(self, channel: int, axis: int, weight: Expr) -> bool:
        """Rusanov's, if the channel moves with others in a wave that nothing else smooths."""
        if not is_inviscid(self.pde):
            return False
        jacobian = as_unknown(flux_jacobian(self.pde, axis, len(self.axes)))
        for block, (mean, square) in zip(
            jacobian.strongly_connected_components(), speeds(jacobian)
        ):
            if channel in block and len(block) > 1:
                speed = abs_of(mean) + where(square, square, 0) ** 0.5
                flux = (
                    weight * speed * jump(Jet(channel, (0,) * len(self.axes)), self._is_limited) / 2
                )
                row, site = Slot(channel), Site(axis)
                self.terms.append(
                    SiteTerm(row, site, sympy.S.One, flux, 1 / weight, role="upwinding")
                )
                return True
        return False

    def _add_upwinding(
        self, channel: int, axis: int, divergences: Sequence[Divergence], weight: Expr
    ) -> None:
        value = Jet(channel, (0,) * len(self.axes))
        slope = value._replace(order=raised(value.order, axis)).symbol
        fluxes = [
            (d.factor * weight, written_out(d.carried + d.conducted))
            for d in divergences
            if d.axis == axis
        ]
        own = [
            s
            for _, f in fluxes
            for s, j in jets(f).items()
            if j.channel == channel and any(j.order)
        ]
        level = dict.fromkeys(own, sympy.S.Zero)
        speed = -sympy.Add(*(a * flux.diff(value.symbol).xreplace(level) for a, flux in fluxes))
        if speed.is_zero or speed.has(sympy.nan, sympy.zoo):
            return
        diffusivity = sympy.Add(*(a * flux.diff(slope) for a, flux in fluxes))
        flux, excess = upwinding(value, speed, diffusivity, axis)
        needs = excess if split(excess)[1] == 1 else None
        self.terms.append(
            SiteTerm(
                Slot(channel), Site(axis), -sympy.S.One, flux, 1 / weight, None, needs, "upwinding"
            )
        )

    def _add_stage(self, stage: Stage) -> None:
        """A free constant gets a mean of zero, and the source loses a mean with no solution."""
        rows = list(map(as_unknown, stage.nested))
        held = [Condition(0, 0, as_unknown(x.expr)) for x in self.pde.surfaces]
        unseen, unmade = gauges(
            stage.channels, stage.linear, stage.terms, (*stage.conditions, *held)
        )
        for free, lost in zip(unseen.T, unmade.T) if not self.flat[stage.channels[0]] else ():
            own = self._new_channel(self.names[stage.channels[0]], self._all_axes)
            mean = sum(float(w) * self._value(c) for w, c in zip(free, stage.channels))
            self.terms += self._terms(Slot(own), CENTRES, mean)
            rows = [row + float(w) * self._value(own) for row, w in zip(rows, lost)]
        for channel, row in zip(stage.channels, rows):
            self._add_row(channel, row)

    def _add_integral(self, stage: Stage) -> None:
        """A value on a wall is that of the flux through it, so that what passes it is conserved."""
        row, site, place = Slot(stage.channels[0]), CENTRES, None
        if stage.place is not None:
            axis = self.axes[number := stage.averaged[0]]
            sides = [
                k for k, x in enumerate(axis.bounds) if abs(x - stage.place) <= 1e-9 * axis.length
            ]
            if sides and not axis.periodic:
                site = Site(number, sides[0])
            else:
                place = number, stage.place
        self.terms += self._terms(row, site, as_unknown(stage.nested[0]), place=place)
        self.terms += self._terms(row, CENTRES, -self._value(row.channel))

    def _add_conditions(self) -> None:
        def order(condition: Condition) -> int:
            return max(jet.order[condition.axis] for jet in jets(condition.expr).values())

        for condition in sorted(with_wall_vorticity(self.pde, self.axes), key=order):
            key = condition.owner, Site(condition.axis, condition.side)
            self.terms += self._terms(
                Slot(*key, self.given[key]), key[1], as_unknown(condition.expr)
            )
            self.given[key] += 1
            if not order(condition):
                self.fixed.add(key)

    def _levels(self) -> dict[tuple[int, int], int]:
        """By channel and axis: how many even derivatives are unknowns on each wall."""
        found = {
            (channel, axis): 1
            for channel, flat in enumerate(self.flat)
            for axis in self._all_axes - flat
            if not self.axes[axis].periodic
        }
        wanted = [(c, site.axis, count) for (c, site), count in self.given.items()]
        for term in self.terms:
            for jet in jets(term.body).values():
                for axis, order in enumerate(jet.order):
                    across = term.site[:2] == (axis, None)
                    wanted.append((jet.channel, axis, (order + 1 + across) // 2))
        for channel, along, count in wanted:
            if along is not None and (channel, along) in found:
                found[channel, along] = max(found[channel, along], count)
        return found
