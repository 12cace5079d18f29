"""Fields and their derivatives beside solids, for outputs: in the cells, and on the surfaces."""

import functools
from typing import Any

import numpy as np
from scipy import sparse

from hybridflow.backends.finite_volume.cut.fits import Cloud
from hybridflow.backends.finite_volume.cut.geometry import Patch, widened
from hybridflow.backends.finite_volume.cut.mesh import CutMesh
from hybridflow.backends.finite_volume.implicit.lines import picking
from hybridflow.backends.finite_volume.implicit.terms import CENTRES
from hybridflow.problem.equations.algebra import Jet
from hybridflow.problem.solids import mesh_of

_DEGREE = 2


class Sampling:
    """Matrices from the unknowns. Near a solid they are fits, which take in its given values."""

    def __init__(self, mesh: CutMesh) -> None:
        self._mesh, self._solids = mesh, mesh.own.solids
        self._cloud = functools.cache(self._new_cloud)
        self.in_cells = functools.cache(self._in_cells)
        self.on_surface = functools.cache(self._on_surface)

    def _new_cloud(self, channel: int) -> Cloud:
        nodes, own = self._mesh.nodes, [self._mesh.nodes.inner_cloud(channel).columns]
        for (other, solid), closure in self._mesh.own.closures.items():
            if other == channel and closure.kind == "value":
                own.append(
                    nodes.on_solids[channel, solid][: len(nodes.links(channel, solid).fluid)]
                )
        columns = np.concatenate(own)
        return Cloud(self._solids, nodes.points, nodes.places[columns], columns, nodes.size)

    def _in_cells(self, jet: Jet) -> Any:
        """It reaches two cells into a solid, for a gauge on its surface."""
        mesh, inside = self._mesh, self._solids.on_window(self._mesh.window) >= 0
        plain = (stencils := mesh.box.operand(CENTRES, jet)) @ mesh.nodes.extension
        if not inside.any() or mesh.own.flat[jet.channel]:
            return plain
        axis, is_fitted = mesh.own.stagger(jet.channel), inside
        # The parts of a velocity's divergence stay as they are.
        if axis is None or jet.order != mesh.slope_orders[axis]:
            is_fitted = inside | (abs(stencils) @ (mesh.nodes.which >= 0) > 0).reshape(inside.shape)
        else:
            plain = sparse.diags(1.0 * mesh.nodes.wet) @ plain
        if mesh.own.flow and jet.channel == mesh.own.flow.pressure:
            is_fitted = (abs(stencils) @ ~mesh.nodes.is_kept > 0).reshape(inside.shape) | inside
        cells = np.flatnonzero(is_fitted & widened(~inside, mesh.window, 3))
        places = mesh_of(mesh.box.coordinates(CENTRES)).reshape(-1, len(mesh.points))[cells]
        (fits,) = self._cloud(jet.channel).fit(places, _DEGREE, [jet.order])
        return sparse.diags(1.0 * ~is_fitted.ravel()) @ plain + picking(cells, inside.size).T @ fits

    def patch(self, solid: int) -> Patch:
        return self._mesh.nodes.cut(tuple(range(len(self._solids)))).pieces(solid)

    def _on_surface(self, solid: int, jet: Jet) -> Any:
        mesh, patch, cloud = self._mesh, self.patch(solid), self._cloud(jet.channel)
        closure = mesh.own.closures.get((jet.channel, solid))
        if closure and closure.kind == "slope" and sum(jet.order) == 1:
            slopes = cloud.fit(patch.places, _DEGREE, mesh.slope_orders)
            own = mesh.solved_for(patch, solid, jet.channel)
            return mesh.with_normal_slope(slopes, patch, own)[jet.order.index(1)]
        return cloud.fit(patch.places, 0 if mesh.own.flat[jet.channel] else _DEGREE, [jet.order])[0]
