"""The implicit scheme's sparse difference matrices, modified where they meet a solid.

Where a solid prescribes a value, a difference ends at its surface, as in Gibou's symmetric scheme.
Any other condition uses cut cells, and each sliver whose centre is in the solid is shared among its
neighbours by the adjoint of the extrapolation to it. Both keep a Laplacian symmetric, and neither
makes it stiffer.
"""

import functools
import math
from typing import Any

import numpy as np
from scipy import sparse

from hybridflow.backends.finite_volume.cut.equations import CutEquations
from hybridflow.backends.finite_volume.cut.fits import Cloud
from hybridflow.backends.finite_volume.cut.geometry import Cut, Patch, dilated
from hybridflow.backends.finite_volume.cut.nodes import Nodes, two_sided
from hybridflow.backends.finite_volume.cut.states import States
from hybridflow.backends.finite_volume.implicit.lines import picking
from hybridflow.backends.finite_volume.implicit.mesh import SparseMesh, diagonal
from hybridflow.backends.finite_volume.implicit.terms import CENTRES, Site, SiteTerm, Slot
from hybridflow.problem.equations.algebra import Expr, Jet
from hybridflow.problem.equations.evaluation import Coefficient, evaluate
from hybridflow.problem.solids import mesh_of
from hybridflow.support.types import TINY, Array

_PROBE = 0.6  # cells, from the surface to where a value is read in the fluid
_LEAST_VOLUME = 0.3  # the least effective volume in cells, so no small cell limits an explicit step
_OUTPUT_DEGREE = 2  # of the fits for outputs, so that a slope is of second order


class CutMesh(SparseMesh):
    """The sparse finite-volume matrices of a grid with embedded solids or a staggered velocity.

    `nodes` numbers the unknowns. The cells along an outlet have a pressure of 0, and pass on
    through it all that they receive. For each such cell `exits` has the index of the velocity
    unknown on the outlet's face, and for any other cell -1.
    """

    equations: CutEquations
    has_adjoint = False

    def __init__(self, equations: CutEquations, states: States) -> None:
        super().__init__(equations, states.points)
        self.nodes = nodes = Nodes(self, equations, states)
        self.size = nodes.size
        self.widths = np.array(self.spacing)
        self.operand = functools.cache(self._operand)
        self.inertia, self.volumes = functools.cache(self._inertia), functools.cache(self._volumes)
        self._output_cloud = functools.cache(self._new_output_cloud)
        self.output_in_cells = functools.cache(self._output_in_cells)
        self.output_on_surface = functools.cache(self._output_on_surface)
        exits = np.full(self.window.shape, -1)
        for axis, side in equations.outlets:
            faces = self.numbers[Slot(list(equations.staggered)[axis], Site(axis, side))]
            numbers = np.where(nodes.is_kept[faces], nodes.numbers[faces], -1)
            layer: Any = (*[slice(None)] * axis, [-side])
            exits[layer] = np.where(exits[layer] < 0, numbers, exits[layer])
        self.exits = np.where(nodes.wet, exits.ravel(), -1)

    @property
    def cut(self) -> Cut:
        """The cut-cell geometry, such as volume fractions and apertures, of all the solids."""
        return self.nodes.cut(tuple(range(len(self.equations.solids))))

    def _patch(self, site: Site) -> Patch:
        return self.nodes.patch(site.owner, site.solid)

    def count(self, site: Site) -> int:
        return super().count(site) if site.solid is None else len(self._patch(site).places)

    def coefficient(self, site: Site, expr: Expr, weight: Expr | None = None) -> Coefficient:
        if site.solid is None:
            return super().coefficient(site, expr, weight)
        lines = [np.zeros(self.count(site))]
        return Coefficient(expr.xreplace(self.spacings), lines, np.ravel, self._patch(site).symbols)

    def _operand(self, site: Site, jet: Jet) -> Any:
        if site.solid is not None:
            return self._on_surface(self._patch(site), site.solid, jet).tocsr()
        operand = self.stencil(site, jet) @ self.nodes.extension
        for solid in self.equations.fixed_on[jet.channel] if sum(jet.order) == 1 else ():
            operand = self._ending(operand, self.stencil(site, jet), jet.channel, solid)
        return operand.tocsr()

    def _ending(self, operand: Any, stencil: Any, channel: int, solid: int) -> Any:
        """Modify a first-derivative matrix so that differences into a solid end at its surface.

        Each such difference takes the value prescribed on the surface, and the shorter distance.
        `operand` acts on the unknowns, and `stencil` is the same derivative on the uncut mesh.
        """
        links, nodes, size = self.nodes.links(channel, solid), self.nodes, self.node_count
        rows, columns, values = two_sided(stencil)
        is_turned = nodes.which[columns[:, :1]] >= 0
        columns, values = (np.where(is_turned, x[:, ::-1], x) for x in (columns, values))
        known, keys = links.fluid * size + links.solid, columns[:, 0] * size + columns[:, 1]
        is_link = np.isin(keys, known)
        rows, chosen = rows[is_link], known.searchsorted(keys[is_link])
        ends = nodes.on_solids[channel, solid][chosen], nodes.numbers[links.fluid[chosen]]
        steps = picking(ends[0], self.size) - picking(ends[1], self.size)
        factors = sparse.diags(values[is_link, 1] / links.shares[chosen], shape=(len(rows),) * 2)
        others = sparse.diags(1.0 * ~np.isin(np.arange(operand.shape[0]), rows))
        return others @ operand + picking(rows, operand.shape[0]).T @ (factors @ steps)

    def _solved_for(self, patch: Patch, solid: int, channel: int) -> Any:
        """The matrix from all unknowns to the one that a solid's condition determines, on `patch`.

        That is a value, a normal slope or a shift of the field `channel`. Each surface point takes
        the nearest such unknown.
        """
        unknowns = self.nodes.on_solids[self.equations.closures[channel, solid].owner, solid]
        if np.array_equal(self.nodes.places[unknowns], patch.places):
            return picking(unknowns, self.size)
        return self.nodes.cloud(unknowns).values(patch.places, 0)

    def _surface_slope(self, gradient: list[Any], patch: Patch, solid: int, jet: Jet) -> Any:
        """The matrix from the unknowns to the first derivative `jet` at the surface points `patch`.

        `gradient` has the matrices of a least-squares gradient there, one for each axis. If the
        solid's condition determines the normal derivative, that replaces the fitted one.
        """
        closure, axis = self.equations.closures.get((jet.channel, solid)), jet.order.index(1)
        if not (closure and closure.kind == "slope"):
            return gradient[axis]
        normals = [sparse.diags(n) for n in patch.normals.T]
        fitted = sum(n @ slope for n, slope in zip(normals, gradient))
        excess = self._solved_for(patch, solid, jet.channel) - fitted
        return gradient[axis] + normals[axis] @ excess

    def _on_surface(self, patch: Patch, solid: int, jet: Jet) -> Any:
        """The matrix from the unknowns to a value or a first derivative on a solid's surface."""
        channel, cloud, equations = jet.channel, self.nodes.inner_cloud(jet.channel), self.equations
        if equations.flat[channel]:
            return cloud.fit(patch.places, 0, [jet.order])[0]
        if solid in equations.fixed_on[channel] and not any(jet.order):
            return self._solved_for(patch, solid, channel)
        depth = _PROBE * np.linalg.norm(patch.normals * self.widths, axis=1)
        probes = patch.places - depth[:, None] * patch.normals
        if any(jet.order):
            gradient = cloud.fit(probes, 1, equations.slope_orders)
            return self._surface_slope(gradient, patch, solid, jet)
        closure = equations.closures.get((channel, solid))
        is_slope = closure and closure.kind == "slope"
        # The cell's own value makes the gradient minus the adjoint of the divergence.
        in_cells = len(patch.cells) and not is_slope
        value = self.operand(CENTRES, jet)[patch.cells] if in_cells else cloud.values(probes, 1)
        if not closure:
            return value
        shares = depth if is_slope else evaluate(closure.share, patch.symbols) + 0 * depth
        return value + sparse.diags(shares) @ self._solved_for(patch, solid, channel)

    def _inertia(self, channel: int) -> Array:
        """The mass factor that keeps the nodes near a solid's prescribed value from being stiff.

        Returns one factor for each cell of the field: `1 + sum of max(1/s - 2, 0) / (4 dimension)`
        over the neighbours in a solid, where s is the fluid fraction of the way to each. It is 1
        except within half a cell of the surface, and changes the result at second order.
        """
        inertia, linked = np.ones(self.node_count), self.equations.divergences.get(channel, channel)
        for solid in self.equations.ending_on[channel]:
            links = self.nodes.links(linked, solid)
            np.add.at(inertia, links.fluid, (1 / links.shares - 2).clip(0) / (4 * len(self.points)))
        return np.asarray(inertia[self.numbers[Slot(linked)].ravel()])

    def _sharing(self, channel: int) -> Any:
        """The matrix `(equation, cell)` that distributes each cell's net flux among the unknowns.

        A fluid cell keeps its own. A cut cell whose centre is in a solid shares it among its
        neighbours, by the transpose of the extrapolation to that centre.
        """
        numbers = self.numbers[Slot(channel)].ravel()
        is_lost = np.isin(self.nodes.which[numbers], list(self.equations.ending_on[channel]))
        return self.nodes.extrapolation[numbers].T @ sparse.diags(1.0 * ~is_lost)

    def rows(self, slot: Slot) -> Any:
        """The matrix `(equation, node)` that puts one field's cell or wall values in their rows.

        `slot` names the field and the place. Nodes that are not unknowns are dropped.
        """
        return self.nodes.selection[self.numbers[slot].ravel()].T

    def _volumes(self, channel: int) -> Array:
        """The effective cell volume of each unknown in one field's integral, in whole cells.

        It includes shares of neighbouring cut cells, and the factor `inertia`. The result is
        `(unknown,)`, with 0 for the unknowns of other fields.
        """
        inertia: Array = self.rows(Slot(channel)) @ self.inertia(channel)
        if not (cutting := self.equations.cutting(channel)):
            return inertia
        sharing = self._sharing(channel).maximum(0)
        parts = self.nodes.cut(cutting).volumes.ravel() / np.ravel(sharing.sum(0)).clip(TINY)
        return np.asarray((sharing @ parts).clip(_LEAST_VOLUME) * inertia)

    def scatter(self, term: SiteTerm) -> Any:
        site, channel = term.site, term.row.channel
        if term.row.site.solid is not None:
            rows = picking(self.nodes.on_solids[channel, term.row.site.solid], self.size).T
            return rows @ diagonal(self.coefficient(site, term.coefficient).at(0), site)
        if self.equations.flat[channel]:
            matrix = self.nodes.selection.T @ super().scatter(term)
            if site != CENTRES or term.place or not self.equations.solids:
                return matrix
            # A lump takes its mean over the fluid.
            return matrix @ sparse.diags(self.cut.volumes.ravel() / self.cut.volumes.mean())
        if site.is_face or site.solid is not None:
            volumes = self.volumes(channel)
            rows = sparse.diags(1 / np.where(volumes, volumes, np.inf)) @ self._sharing(channel)
            factors = 1 / self.weight(1 / term.factor, site.stagger)
            factors = np.nan_to_num(factors, posinf=0, neginf=0)
            return rows @ sparse.diags(factors) @ self._outflow(term)
        rows = self.rows(term.row)
        values = np.where(rows.getnnz(0), self.sampled(term), 0)
        # A field with no flux of its own, as in dt(u) = v, is not divided by the mass factor.
        has_flux = any(x.row == term.row and x.site.is_face for x in self.equations.terms)
        if site.axis is not None:
            rows = sparse.diags(1.0 * ~np.isin(np.arange(self.size), self.exits)) @ rows
        elif has_flux and term.role != "conserved":
            values = values / self.inertia(channel)
        return rows @ diagonal(values, site)

    def _outflow(self, term: SiteTerm) -> Any:
        """The matrix from a flux term's values to its net outflow from each cell, per full volume.

        The flux passes through the open parts of faces, or through a solid's surface.
        """
        site, cutting = term.site, self.equations.cutting(term.row.channel)
        if site.solid is not None:
            patch, values = self._patch(site), self.coefficient(site, term.coefficient).at(0)
            values = values * patch.areas * patch.normals[:, site.axis] / self.widths.prod()
            return picking(patch.cells, math.prod(self.window.shape)).T @ diagonal(values, site)
        outflow = self.divergence(site) @ diagonal(self.sampled(term), site)
        if not cutting:
            return outflow
        if self.equations.is_carried(term):
            return sparse.diags(1.0 * self.nodes.wet) @ outflow
        return outflow @ sparse.diags(self.nodes.cut(cutting).apertures[site.axis or 0].ravel())

    def totals(self) -> Array:
        totals = np.zeros((len(self.equations.weights), self.size))
        for channel, expr in enumerate(self.equations.weights):
            rows = self.rows(Slot(channel))
            if self.equations.flat[channel]:
                totals[channel] = rows @ np.ones(1)
            elif channel not in self.equations.staggered:  # Walls and solids push on a velocity.
                weights = rows @ np.nan_to_num(self.weight(expr), posinf=0, neginf=0)
                totals[channel] = self.volumes(channel) * weights / math.prod(self.points)
        return totals[:, : self.nodes.counts.sum()]

    @functools.cached_property
    def velocity_divergence(self) -> Any:
        """The matrix from the unknowns to the staggered velocity's divergence in every cell."""
        slopes = (self.equations.jet(*pair) for pair in self.equations.staggered.items())
        return (sum(self.stencil(CENTRES, jet) for jet in slopes) @ self.nodes.extension).tocsr()

    def pressures(self, cells: Array) -> Any:
        """The matrix that picks from the unknowns the pressure in `cells`, by flat index."""
        return self.rows(Slot(self.equations.pressure)).T.tocsr()[cells]

    def implied_rows(self) -> Any:
        """The linear algebraic equations that no term of the PDE gives, as a square matrix.

        They extrapolate wall values that have no condition. For a flow they also set `p = 0`, and
        `div(u) = 0` in the cells along an outlet.
        """
        rows = self.nodes.selection.T @ super().implied_rows() @ self.nodes.extension
        if not self.equations.flow:
            return rows
        cells = np.flatnonzero(self.exits >= 0)
        outflows = picking(self.exits[cells], self.size).T @ self.velocity_divergence[cells]
        pressures = self.pressures(np.flatnonzero(self.nodes.wet))
        return rows + outflows + pressures.T @ pressures

    def _new_output_cloud(self, channel: int) -> Cloud:
        """The scattered data to which outputs of one field are fitted near solids.

        These are its unknowns in the fluid, and its prescribed values on the solids' surfaces.
        """
        nodes, solids = self.nodes, self.equations.fixed_on[channel]
        given = (nodes.on_solids[channel, k][: len(nodes.links(channel, k).fluid)] for k in solids)
        return nodes.cloud(np.concatenate([nodes.inner_cloud(channel).index, *given]))

    def _output_in_cells(self, jet: Jet) -> Any:
        """The matrix from the unknowns to a field's value or derivative in all cells, for output.

        Near a solid it is a least-squares fit. That extends a few cells into the solid, so that a
        probe on the surface can be interpolated.
        """
        nodes, equations = self.nodes, self.equations
        inside = equations.solids.on_window(self.window) >= 0
        plain = (stencil := self.stencil(CENTRES, jet)) @ nodes.extension
        if not inside.any() or equations.flat[jet.channel]:
            return plain
        axis, is_fitted = equations.stagger(jet.channel), inside.ravel()
        if axis is not None and jet.order == equations.slope_orders[axis]:
            plain = sparse.diags(1.0 * nodes.wet) @ plain  # So a velocity's divergence stays 0.
        else:
            is_missing = ~nodes.is_kept if jet.channel == equations.pressure else nodes.which >= 0
            is_fitted = is_fitted | (abs(stencil) @ is_missing > 0)
        cells = np.flatnonzero(is_fitted & dilated(~inside, self.window, 3).ravel())
        places = mesh_of(self.centres).reshape(-1, len(self.points))[cells]
        (fits,) = self._output_cloud(jet.channel).fit(places, _OUTPUT_DEGREE, [jet.order])
        return sparse.diags(1.0 * ~is_fitted) @ plain + picking(cells, inside.size).T @ fits

    def _output_on_surface(self, solid: int, jet: Jet) -> Any:
        """The matrix from the unknowns to a field's value or derivative on a solid, for output.

        It is a least-squares fit, with one row for each piece of the surface in a cut cell.
        """
        patch, cloud = self.cut.pieces(solid), self._output_cloud(jet.channel)
        degree = 0 if self.equations.flat[jet.channel] else _OUTPUT_DEGREE
        if sum(jet.order) != 1:
            return cloud.fit(patch.places, degree, [jet.order])[0]
        gradient = cloud.fit(patch.places, degree, self.equations.slope_orders)
        return self._surface_slope(gradient, patch, solid, jet)
