"""The implicit scheme's terms, with a staggered velocity and with conditions on solids."""

import functools
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import sympy

from hybridflow.backends.finite_volume.cut.flow import Flow, as_divergence
from hybridflow.backends.finite_volume.implicit.equations import ImplicitEquations, as_unknown
from hybridflow.backends.finite_volume.implicit.terms import Site, SiteTerm, Slot, is_face
from hybridflow.backends.finite_volume.terms import Divergence
from hybridflow.errors import InputError, UnsupportedError
from hybridflow.problem.discretisation import Statement
from hybridflow.problem.equations.algebra import Derivative, Expr, jets, normal
from hybridflow.problem.equations.pde import Pde, SolidCondition


class SolidClosure(NamedTuple):
    """What a solid's condition solves for. Its rows belong to the `owner`.

    That is a channel's "value" or its "slope". For waves it is a "shift" from the value in the
    cell, which for a vector is along the normal. This channel has that `share` of it.
    """

    kind: Literal["value", "slope", "shift"]
    owner: int
    share: Expr = sympy.S.One


def _sloped(expr: Expr) -> set[int]:
    return {jet.channel for jet in jets(expr).values() if any(jet.order)}


class CutEquations(ImplicitEquations):
    """`valued` has, for each channel, the solids where its fluxes end at a given value."""

    def __init__(self, pde: Pde, statement: Statement, flow: Flow | None, is_rough: bool) -> None:
        self.flow, self.solids = flow, statement.solids
        self.staggered = {c: axis for axis, c in enumerate(flow.velocity)} if flow else {}
        super().__init__(pde, statement, [True] * pde.dimension, is_rough)
        bare = {*self.divergences, flow and flow.pressure}
        self.levels = {key: count for key, count in self.levels.items() if key[0] not in bare}
        self.closures: dict[tuple[int, int], SolidClosure] = {}  # by channel and solid
        self.valued = [frozenset[int]()] * len(self.names)
        if self.solids:
            self._add_surfaces()

    @functools.cached_property
    def reach(self) -> int:
        """A row beside a solid takes fits of fits."""
        return max(super().reach, 12 if self.solids else 0)

    def is_carried(self, term: SiteTerm) -> bool:
        """Whether it is a flux with the flow, which passes whole faces."""
        if not (self.flow and is_face(term.site)):
            return False
        speed = self._value(self.flow.velocity[term.site.axis or 0])
        return term.role == "upwinding" or (term.body.has(speed) and not _sloped(term.body))

    def _is_pointwise(self, flux: Expr) -> bool:
        return super()._is_pointwise(flux) and not (self.solids and flux.has(Derivative))

    def _add_row(self, channel: int, expr: Expr) -> None:
        super()._add_row(channel, as_divergence(expr, self.flow) if self.flow else expr)

    def _add_upwinding(
        self, channel: int, axis: int, divergences: Sequence[Divergence], weight: Expr
    ) -> None:
        if channel not in self.staggered:
            super()._add_upwinding(channel, axis, divergences, weight)

    def _add_surfaces(self) -> None:
        fluxes = [term for term in self.terms if is_face(term.site) and not term.role]
        for term in (term for term in self.terms if term.site.side is None):
            if any(sum(jet.order) > 1 for jet in jets(term.body).values()):
                raise UnsupportedError(
                    f"Beside solids, the equation of {self.names[term.row.channel]} may be of "
                    "second order at most, with that as a divergence or a Laplacian."
                )
        conducted = {channel for term in fluxes for channel in _sloped(term.body)}
        for solid, name in enumerate(self.solids.names):
            own = [surface for surface in self.pde.surfaces if surface.solid == solid]
            for surface in sorted(
                own, key=lambda x: len({j.channel for j in jets(x.expr).values()})
            ):
                self._add_closure(surface, conducted)
            needed = sorted({*conducted, *self.staggered})
            missing = [self.names[c] for c in needed if (c, solid) not in self.closures]
            if missing or not own:
                first = (missing or self.names)[0].partition("[")[0]
                raise InputError(
                    f"The solid {name} has no condition{f' on {first}' * bool(missing)}. "
                    f"Give a value, as in '{first}({name}) = 0', a slope, as in "
                    f"'dn({first})({name}) = 0', or for waves '(normal@u)({name}) = 0'."
                )
        for (channel, solid), closure in self.closures.items():
            rows = [term.row.channel for term in fluxes if channel in _sloped(term.body)]
            for row in [channel, *rows] if closure.kind == "value" else ():
                self.valued[row] |= {solid}
        self.terms += self._surface_fluxes(fluxes)

    def _surface_fluxes(self, fluxes: Sequence[SiteTerm]) -> Iterator[SiteTerm]:
        for term in (term for term in fluxes if not self.is_carried(term)):
            for solid in set(range(len(self.solids))) - self.valued[row := term.row.channel]:
                yield term._replace(site=term.site._replace(solid=solid, owner=row))

    def _add_closure(self, surface: SolidCondition, conducted: set[int]) -> None:
        solid, expr = surface.solid, as_unknown(surface.expr)
        held, name = list(jets(expr).values()), self.solids.names[solid]
        order = max(sum(jet.order) for jet in held)
        highest = list(dict.fromkeys(jet.channel for jet in held if sum(jet.order) == order))
        free = [c for c in highest if (c, solid) not in self.closures and not self.flat[c]]
        moving = [c for c in free if c in conducted or c in self.staggered]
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
            self.closures |= {
                (c, solid): SolidClosure("shift", owner, normal(a)) for a, c in enumerate(vector)
            }
        else:
            self.closures[owner, solid] = SolidClosure(
                "slope" if order else "value" if moving else "shift", owner
            )
        self.terms += self._terms(
            Slot(owner, Site(solid=solid)), Site(solid=solid, owner=owner), expr
        )
