"""Fields and their derivatives beside solids, for outputs: in the cells, and on the surfaces."""

import functools
from typing import Any

import numpy as np
from scipy import sparse

from hybridflow.backends.finite_volume.cut.fits import Cloud
from hybridflow.backends.finite_volume.cut.geometry import dilated
from hybridflow.backends.finite_volume.cut.mesh import CutMesh
from hybridflow.backends.finite_volume.implicit.lines import picking
from hybridflow.backends.finite_volume.implicit.terms import CENTRES
from hybridflow.problem.equations.algebra import Jet
from hybridflow.problem.solids import mesh_of

_DEGREE = 2  # of the fits, so that a slope is of second order


class Sampling:
    """The matrices from a cut mesh's unknowns to jets `in_cells` and `on_surface`, for outputs.

    Near a solid they are least-squares fits, which take in the values that are given on it.
    """

    def __init__(self, mesh: CutMesh) -> None:
        self._mesh = mesh
        self._cloud = functools.cache(self._new_cloud)
        self.in_cells = functools.cache(self._in_cells)
        self.on_surface = functools.cache(self._on_surface)

    def _new_cloud(self, channel: int) -> Cloud:
        nodes, solids = self._mesh.nodes, self._mesh.equations.fixed_on[channel]
        given = (nodes.on_solids[channel, k][: len(nodes.links(channel, k).fluid)] for k in solids)
        return nodes.cloud(np.concatenate([nodes.inner_cloud(channel).index, *given]))

    def _in_cells(self, jet: Jet) -> Any:
        """The matrix to a jet in all cells. It reaches into a solid, for a gauge on the surface."""
        mesh, nodes, equations = self._mesh, self._mesh.nodes, self._mesh.equations
        inside = equations.solids.on_window(mesh.window) >= 0
        plain = (stencil := mesh.stencil(CENTRES, jet)) @ nodes.extension
        if not inside.any() or equations.flat[jet.channel]:
            return plain
        axis, is_fitted = equations.stagger(jet.channel), inside.ravel()
        if axis is not None and jet.order == equations.slope_orders[axis]:
            plain = sparse.diags(1.0 * nodes.wet) @ plain  # So a velocity's divergence stays 0.
        else:
            is_missing = ~nodes.is_kept if jet.channel == equations.pressure else nodes.which >= 0
            is_fitted = is_fitted | (abs(stencil) @ is_missing > 0)
        cells = np.flatnonzero(is_fitted & dilated(~inside, mesh.window, 3).ravel())
        places = mesh_of(mesh.centres).reshape(-1, len(mesh.points))[cells]
        (fits,) = self._cloud(jet.channel).fit(places, _DEGREE, [jet.order])
        return sparse.diags(1.0 * ~is_fitted) @ plain + picking(cells, inside.size).T @ fits

    def _on_surface(self, solid: int, jet: Jet) -> Any:
        """The matrix to a jet on each piece that the cells cut from a solid's surface."""
        mesh, patch, cloud = self._mesh, self._mesh.cut.pieces(solid), self._cloud(jet.channel)
        degree = 0 if mesh.equations.flat[jet.channel] else _DEGREE
        if sum(jet.order) != 1:
            return cloud.fit(patch.places, degree, [jet.order])[0]
        gradient = cloud.fit(patch.places, degree, mesh.equations.slope_orders)
        return mesh.surface_slope(gradient, patch, solid, jet)
