"""Extends the implicit scheme's symbolic terms to staggered velocities and to embedded solids."""

from typing import Literal, NamedTuple

import sympy

from hybridflow.backends.finite_volume.cut.flow import Flow, as_divergence, count_channels
from hybridflow.backends.finite_volume.implicit.equations import ImplicitEquations, as_unknown
from hybridflow.backends.finite_volume.implicit.terms import Site, SiteTerm, Slot
from hybridflow.backends.finite_volume.walls import boundaries
from hybridflow.errors import InputError, UnsupportedError
from hybridflow.problem.discretisation import Statement
from hybridflow.problem.equations.algebra import Derivative, Expr, jets, normal
from hybridflow.problem.equations.pde import Pde

_REACH = 12  # the stencil radius in cells beside a solid, where fits are taken of fitted values


class SolidClosure(NamedTuple):
    """Says which unknown a boundary condition on a solid's surface determines.

    The unknown belongs to the scalar field `owner`. By `kind` it is that field's "value" on the
    surface, its normal "slope", or for waves a "shift" from the value in the adjacent cell. A
    vector shifts along the normal, and `share` is then one component of the normal.
    """

    kind: Literal["value", "slope", "shift"]
    owner: int
    share: Expr = sympy.S.One


def _sloped(expr: Expr) -> set[int]:
    """The numbers of the scalar fields whose spatial derivatives appear in `expr`."""
    return {jet.channel for jet in jets(expr).values() if any(jet.order)}


class CutEquations(ImplicitEquations):
    """The symbolic finite-volume terms of a PDE with solids or a staggered incompressible flow.

    For each scalar field, `fixed_on` lists the solids that prescribe its value. `ending_on` adds
    those that prescribe a field whose gradient is in its flux. `closures` says what each condition
    on a solid determines, and `outlets` has the axis and side of each open wall.
    """

    def __init__(self, pde: Pde, statement: Statement, flow: Flow | None, is_rough: bool) -> None:
        self.flow, self.solids = flow, statement.solids
        self.staggered = {c: axis for axis, c in enumerate(flow.velocity)} if flow else {}
        self.pressure = pde.size if flow else -1  # its channel
        super().__init__(pde, statement, [True] * pde.dimension, is_rough)
        self.levels[[*self.divergences, *[self.pressure] * bool(flow)]] = 0
        walls = boundaries(pde.conditions, self.axes).items()
        self.outlets = [key for key, x in walls if flow and flow.velocity[x.axis] in x.given(1)]
        self.slope_orders = [self.jet(0, axis).order for axis in range(pde.dimension)]
        self.closures: dict[tuple[int, int], SolidClosure] = {}  # by channel and solid
        self.fixed_on: list[list[int]] = [[] for _ in self.names]
        self.ending_on: list[set[int]] = [set() for _ in self.names]
        if self.solids:
            self._add_surfaces()
            self.reach = max(self.reach, _REACH)

    def cutting(self, channel: int) -> tuple[int, ...]:
        """The numbers of the solids at which a scalar field uses cut cells.

        These are the solids at which its fluxes do not end on a prescribed value.
        """
        return tuple(k for k in range(len(self.solids)) if k not in self.ending_on[channel])

    def is_carried(self, term: SiteTerm) -> bool:
        """Whether a term is an advective flux of the flow, which passes through uncut faces."""
        if not (self.flow and term.site.is_face):
            return False
        speed = self._value(self.flow.velocity[term.site.axis or 0])
        return term.role == "upwinding" or (term.body.has(speed) and not _sloped(term.body))

    def _is_pointwise(self, flux: Expr) -> bool:
        return super()._is_pointwise(flux) and not (self.solids and flux.has(Derivative))

    def _add_row(self, channel: int, expr: Expr) -> None:
        super()._add_row(channel, as_divergence(expr, self.flow) if self.flow else expr)

    def _add_surfaces(self) -> None:
        """Add the equations of the boundary conditions on solids, and the fluxes through them."""
        fluxes = [term for term in self.terms if term.site.is_face and not term.role]
        for term in (term for term in self.terms if term.site.side is None):
            if any(sum(jet.order) > 1 for jet in jets(term.body).values()):
                raise UnsupportedError(
                    f"Beside solids, the equation of {self.names[term.row.channel]} may be of "
                    "second order at most, with that as a divergence or a Laplacian."
                )
        conducted = {channel for term in fluxes for channel in _sloped(term.body)}
        diffusing = conducted.union(self.staggered)
        for solid, name in enumerate(self.solids.names):
            given = [surface.expr for surface in self.pde.surfaces if surface.solid == solid]
            for expr in sorted(given, key=count_channels):
                self._add_closure(solid, as_unknown(expr), diffusing)
            missing = [self.names[c] for c in sorted(diffusing) if (c, solid) not in self.closures]
            if missing or not given:
                first = (missing or self.names)[0].partition("[")[0]
                raise InputError(
                    f"The solid {name} has no condition{f' on {first}' * bool(missing)}. "
                    f"Give a value, as in '{first}({name}) = 0', a slope, as in "
                    f"'dn({first})({name}) = 0', or for waves '(normal@u)({name}) = 0'."
                )
        for term in fluxes:
            self.ending_on[term.row.channel].update(*(self.fixed_on[c] for c in _sloped(term.body)))
        for term in (term for term in fluxes if not self.is_carried(term)):
            for solid in self.cutting(row := term.row.channel):
                self.terms.append(term._replace(site=term.site._replace(solid=solid, owner=row)))

    def _add_closure(self, solid: int, expr: Expr, diffusing: set[int]) -> None:
        """Add the boundary condition `expr = 0` on a solid, and choose the unknown it determines.

        That unknown belongs to one of the `diffusing` fields if possible.
        """
        held, name = list(jets(expr).values()), self.solids.names[solid]
        order = max(sum(jet.order) for jet in held)
        highest = list(dict.fromkeys(jet.channel for jet in held if sum(jet.order) == order))
        free = [c for c in highest if (c, solid) not in self.closures and not self.flat[c]]
        moving = [c for c in free if c in diffusing]
        vector = [c for c in free if self.names[c].endswith("]")]
        is_normal = not order and len(vector) == len(self.axes) > 1 and expr.has(normal(0))
        if order > 1 or not free or (order and not moving):
            raise InputError(
                f"Too many conditions on {self.names[highest[0]]} at the solid {name}, or too high "
                "a derivative. A field that diffuses takes one, on its value or on its slope."
            )
        if (order and moving[0] in self.staggered) or (is_normal and moving):
            raise UnsupportedError(
                f"A viscous or incompressible flow cannot slip on the solid {name}. Give its whole "
                f"velocity there, as in '{self.names[moving[0]].partition('[')[0]}({name}) = 0'."
            )
        owner = (moving or vector * is_normal or free)[0]
        if is_normal:
            for axis, channel in enumerate(vector):
                self.closures[channel, solid] = SolidClosure("shift", owner, normal(axis))
        elif order or not moving:
            self.closures[owner, solid] = SolidClosure("slope" if order else "shift", owner)
        else:
            self.closures[owner, solid] = SolidClosure("value", owner)
            self.fixed_on[owner].append(solid)
            self.ending_on[owner].add(solid)
        row = Slot(owner, Site(solid=solid))
        self.terms += self._terms(row, Site(solid=solid, owner=owner), expr)
