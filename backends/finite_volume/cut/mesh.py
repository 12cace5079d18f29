"""The box's operators, changed where they meet a solid.

Where a value is given, a slope ends at the surface, as in Gibou's symmetric scheme. Any other
condition cuts the cells, and each sliver whose centre is in the solid is shared out by the adjoint
of the extrapolation to it. Both keep a Laplacian symmetric, and neither makes it stiffer.
"""

import functools
import math
from typing import Any

import numpy as np
from scipy import sparse

from hybridflow.backends.finite_volume.cut.equations import CutEquations
from hybridflow.backends.finite_volume.cut.fits import Cloud
from hybridflow.backends.finite_volume.cut.geometry import Patch
from hybridflow.backends.finite_volume.cut.nodes import Nodes, two_sided
from hybridflow.backends.finite_volume.cut.states import States
from hybridflow.backends.finite_volume.implicit.equations import ImplicitEquations
from hybridflow.backends.finite_volume.implicit.lines import picking
from hybridflow.backends.finite_volume.implicit.mesh import Mesh, finite
from hybridflow.backends.finite_volume.implicit.terms import CENTRES, Site, SiteTerm, Slot, is_face
from hybridflow.problem.equations.algebra import Expr, Jet, Order, coordinate, normal, raised
from hybridflow.problem.equations.evaluation import Coefficient, evaluate
from hybridflow.problem.equations.pde import Condition
from hybridflow.problem.equations.walls import plain_form
from hybridflow.support.types import Array

_PROBE = 0.6  # cells, from the surface to where a value is read in the fluid
_LEAST_VOLUME = 0.3


def known_on(patch: Patch) -> dict[Expr, Array]:
    """The coordinates and the normal."""
    found = {coordinate(axis): x for axis, x in enumerate(patch.places.T)}
    return found | {normal(axis): n for axis, n in enumerate(patch.normals.T)}


def _is_outlet(condition: Condition) -> bool:
    return (plain_form(condition) or (0, 0))[1] == 1


class CutMesh:
    """The cells along an outlet have a pressure of 0, and pass on through it what they get."""

    def __init__(self, equations: CutEquations, states: States) -> None:
        self.equations: ImplicitEquations = equations
        self.own, self.points = equations, states.points
        self.box = Mesh(equations, self.points, 2)
        self.nodes, self.window = Nodes(self.box, equations, states), self.box.window
        self.size, self._zero = self.nodes.size, (0,) * len(self.points)
        self.widths = np.array([line.spacing for line in self.box.lines])
        self.operand = functools.cache(self._operand)
        self.inertia, self.volumes = functools.cache(self._inertia), functools.cache(self._volumes)
        self.outlets = [
            c[:2]
            for c in equations.pde.conditions
            if equations.staggered.get(c.owner) == c.axis and _is_outlet(c)
        ]
        # For each cell along one, the unknown on its face.
        self.exits = np.full(self.window.shape, -1)
        for axis, side in self.outlets:
            faces = self.box.numbers[Slot(list(equations.staggered)[axis], Site(axis, side))]
            numbers = np.where(self.nodes.is_kept[faces], self.nodes.numbers[faces], -1)
            layer: Any = (*[slice(None)] * axis, [-side])
            self.exits[layer] = np.where(self.exits[layer] < 0, numbers, self.exits[layer])
        self.exits = np.where(self.nodes.wet, self.exits.ravel(), -1)

    def _patch(self, site: Site) -> Patch:
        return self.nodes.patch(site.owner, site.solid)

    def count(self, site: Site) -> int:
        return self.box.count(site) if site.solid is None else len(self._patch(site).places)

    def is_cut(self, site: Site) -> bool:
        return self.box.is_cut(site)

    def coefficient(self, site: Site, expr: Expr) -> Coefficient:
        if site.solid is None:
            return self.box.coefficient(site, expr)
        lines = [np.zeros(self.count(site))]
        return Coefficient(
            expr.xreplace(self.box.spacings), lines, np.ravel, known_on(self._patch(site))
        )

    def _operand(self, site: Site, jet: Jet) -> Any:
        if site.solid is not None:
            return self._on_surface(self._patch(site), site.solid, jet)
        plain = self.box.operand(site, jet)
        found = plain @ self.nodes.extension
        for (channel, solid), closure in self.own.closures.items():
            if channel == jet.channel and closure.kind == "value" and sum(jet.order) == 1:
                found = self._ending(found, plain, channel, solid)
        return found.tocsr()

    def _ending(self, found: Any, plain: Any, channel: int, solid: int) -> Any:
        """With each slope across the surface taken only up to it."""
        links, nodes, size = self.nodes.links(channel, solid), self.nodes, self.box.size
        rows, columns, values = two_sided(plain)
        is_turned = nodes.which[columns[:, :1]] >= 0
        columns, values = (np.where(is_turned, x[:, ::-1], x) for x in (columns, values))
        keys = links.fluid * size + links.solid, columns[:, 0] * size + columns[:, 1]
        is_link = np.isin(keys[1], keys[0])
        rows, own = rows[is_link], keys[0].searchsorted(keys[1][is_link])
        ends = nodes.on_solids[channel, solid][own], nodes.numbers[links.fluid[own]]
        steps = picking(ends[0], self.size) - picking(ends[1], self.size)
        slopes = sparse.diags(values[is_link, 1] / links.shares[own], shape=(len(own),) * 2) @ steps
        others = sparse.diags(1.0 * ~np.isin(np.arange(found.shape[0]), rows))
        return others @ found + picking(rows, found.shape[0]).T @ slopes

    def solved_for(self, patch: Patch, solid: int, channel: int) -> Any:
        """The unknown of its condition that is nearest to each place."""
        owner = self.own.closures[channel, solid].owner
        own, unknowns = self.nodes.patch(owner, solid), self.nodes.on_solids[owner, solid]
        if np.array_equal(own.places, patch.places):
            return picking(unknowns, self.size)
        cloud = Cloud(self.own.solids, self.points, own.places, unknowns, self.size)
        return cloud.picking(patch.places)

    def with_normal_slope(self, slopes: list[Any], patch: Patch, along: Any) -> list[Any]:
        """A gradient, with `along` as its normal part."""
        normals = [sparse.diags(n) for n in patch.normals.T]
        excess = along - sum(n @ slope for n, slope in zip(normals, slopes))
        return [slope + n @ excess for n, slope in zip(normals, slopes)]

    @property
    def slope_orders(self) -> list[Order]:
        return [raised(self._zero, axis) for axis in range(len(self.points))]

    def _on_surface(self, patch: Patch, solid: int, jet: Jet) -> Any:
        channel, cloud = jet.channel, self.nodes.inner_cloud(jet.channel)
        closure = self.own.closures.get((channel, solid))
        kind = closure and closure.kind
        if self.own.flat[channel]:
            return cloud.fit(patch.places, 0, [jet.order])[0]
        own = self.solved_for(patch, solid, channel) if closure else None
        depth = _PROBE * np.linalg.norm(patch.normals * self.widths, axis=1)
        probes = patch.places - depth[:, None] * patch.normals
        value, *slopes = cloud.fit(probes, 1, [self._zero, *self.slope_orders])
        if any(jet.order):
            slopes = self.with_normal_slope(slopes, patch, own) if kind == "slope" else slopes
            return slopes[jet.order.index(1)].tocsr()
        if kind in ("value", "slope"):
            return own if kind == "value" else (value + sparse.diags(depth) @ own).tocsr()
        if len(patch.cells):  # So the gradient is minus the adjoint of the divergence.
            value = self.operand(CENTRES, Jet(channel, self._zero))[patch.cells]
        if closure:
            value = value + sparse.diags(evaluate(closure.share, known_on(patch)) + 0 * depth) @ own
        return value.tocsr()

    def _inertia(self, channel: int) -> Array:
        """Of each node. One that is very near a given value moves more slowly, at second order."""
        found = np.ones(self.box.size)
        for solid in self.own.valued[channel]:
            links = self.nodes.links(self._linked(channel), solid)
            np.add.at(found, links.fluid, (1 / links.shares - 2).clip(0) / (4 * len(self.points)))
        return np.asarray(found[self.box.numbers[Slot(self._linked(channel))].ravel()])

    def _linked(self, channel: int) -> int:
        return self.own.divergences.get(channel, channel)

    def _sharing(self, channel: int) -> Any:
        """From its nodes in the box to its rows."""
        own = self.box.numbers[Slot(channel)].ravel()
        is_lost = np.isin(self.nodes.which[own], list(self.own.valued[channel]))
        return self.nodes.extrapolation[own].T @ sparse.diags(1.0 * ~is_lost)

    def _selecting(self, slot: Slot) -> Any:
        return self.nodes.selection[self.box.numbers[slot].ravel()].T

    def _volumes(self, channel: int) -> Array:
        """The weight of each row in the channel's total, in cells. Other rows have none."""
        inertia, smooth = self.inertia(channel), self.nodes.smooth(channel)
        rows = self._selecting(Slot(channel))
        if not smooth:
            return np.asarray(rows @ inertia)
        sharing = self._sharing(channel).maximum(0)
        parts = self.nodes.cut(smooth).volumes.ravel() / np.ravel(sharing.sum(0)).clip(1e-300)
        return np.asarray((sharing @ parts).clip(_LEAST_VOLUME) * (rows @ inertia))

    def scatter(self, term: SiteTerm) -> Any:
        site, channel = term.site, term.row.channel
        if term.row.site.solid is not None:
            values = finite(self.coefficient(site, term.coefficient).at(0), site)
            own = self.nodes.on_solids[channel, term.row.site.solid]
            return picking(own, self.size).T @ sparse.diags(values)
        if self.own.flat[channel]:
            return self._averaged(term)
        if is_face(site) or site.solid is not None:
            volumes = self.volumes(channel)
            rows = sparse.diags(1 / np.where(volumes, volumes, np.inf)) @ self._sharing(channel)
            weights = self.box.weight(1 / term.factor, site.stagger)
            factors = np.nan_to_num(1 / weights, posinf=0, neginf=0)
            return rows @ sparse.diags(factors) @ self._outflow(term)
        rows = self._selecting(term.row)
        values = finite(np.where(rows.getnnz(0), self.box.sampled(term), 0), site)
        if site.axis is not None:
            is_given = ~np.isin(np.arange(self.size), self.exits)
            return sparse.diags(1.0 * is_given) @ rows @ sparse.diags(values)
        # A field with no flux of its own, as in dt(u) = v, keeps its pace.
        has_flux = any(x.row == term.row and is_face(x.site) for x in self.own.terms)
        inertia = self.inertia(channel) if has_flux and term.role != "stored" else 1
        return rows @ sparse.diags(values / inertia)

    def _outflow(self, term: SiteTerm) -> Any:
        """From a flux to its divergence in the box's cells."""
        site, smooth = term.site, self.nodes.smooth(term.row.channel)
        if site.solid is not None:
            patch, values = self._patch(site), self.coefficient(site, term.coefficient).at(0)
            values = values * patch.areas * patch.normals[:, site.axis] / self.widths.prod()
            cells = picking(patch.cells, math.prod(self.window.shape)).T
            return cells @ sparse.diags(finite(values, site))
        found = self.box.divergence(site) @ sparse.diags(finite(self.box.sampled(term), site))
        if not smooth:
            return found
        if self.own.is_carried(term):
            return sparse.diags(1.0 * self.nodes.wet) @ found
        return found @ sparse.diags(self.nodes.cut(smooth).apertures[site.axis or 0].ravel())

    @functools.cached_property
    def fluid_volumes(self) -> Array:
        return self.nodes.cut(tuple(range(len(self.own.solids)))).volumes

    def _averaged(self, term: SiteTerm) -> Any:
        """A lump takes its mean over the fluid."""
        found = self.nodes.selection.T @ self.box.scatter(term)
        if term.site != CENTRES or term.place or not self.own.solids:
            return found
        return found @ sparse.diags(self.fluid_volumes.ravel() / self.fluid_volumes.mean())

    def totals(self) -> Array:
        """Walls and solids push on a velocity, so it has none."""
        rows = np.zeros((len(self.own.weights), self.size))
        for channel, expr in enumerate(self.own.weights):
            own = self._selecting(Slot(channel))
            if self.own.flat[channel]:
                rows[channel] = own @ np.ones(1)
            elif channel not in self.own.staggered:
                weights = own @ np.nan_to_num(self.box.weight(expr), posinf=0, neginf=0)
                rows[channel] = self.volumes(channel) * weights / math.prod(self.points)
        return rows[:, : self.nodes.counts.sum()]

    @functools.cached_property
    def divergence(self) -> Any:
        """From the unknowns to that of the velocity in the box's cells."""
        slopes = (Jet(c, raised(self._zero, axis)) for c, axis in self.own.staggered.items())
        in_box = sum(self.box.operand(CENTRES, jet) for jet in slopes)
        return (in_box @ self.nodes.extension).tocsr()

    def pressures(self, cells: Array) -> Any:
        """From the unknowns to the pressure in some cells."""
        assert self.own.flow
        return self._selecting(Slot(self.own.flow.pressure)).T.tocsr()[cells]

    def extrapolations(self) -> Any:
        """The rows that no term gives. They leave the pressure at 0."""
        found = self.nodes.selection.T @ self.box.extrapolations() @ self.nodes.extension
        if not self.own.flow:
            return found
        cells = np.flatnonzero(self.exits >= 0)
        outflows = picking(self.exits[cells], self.size).T @ self.divergence[cells]
        pressures = self.pressures(np.flatnonzero(self.nodes.wet))
        return found + outflows + pressures.T @ pressures
