"""Chooses the unknowns on a grid with solids, and fills the ghost values inside the solids."""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hybridflow.backends.finite_volume.cut.equations import CutEquations
from hybridflow.backends.finite_volume.cut.fits import Cloud
from hybridflow.backends.finite_volume.cut.geometry import Cut, Patch, dilated
from hybridflow.backends.finite_volume.cut.states import States
from hybridflow.backends.finite_volume.implicit.lines import picking
from hybridflow.backends.finite_volume.implicit.mesh import Numbering, SparseMesh
from hybridflow.backends.finite_volume.implicit.terms import Site, Slot
from hybridflow.support.types import Array

_LEAST_SHARE = 1e-4  # the least fluid fraction of a link, which bounds the slope along it


class Links(NamedTuple):
    """Grid segments that cross a solid's surface, each from a `fluid` node to a `solid` one."""

    fluid: Array
    solid: Array
    shares: Array  # of the way between them that is in the fluid
    places: Array  # where they meet the surface
    directions: Array  # a different number for each way in which a link can leave a node


def two_sided(matrix: Any) -> tuple[Array, Array, Array]:
    """Find the rows of a sparse matrix that have exactly two nonzeros, as a difference has.

    Returns their indices, and their columns and their values, both as `(row, 2)`.
    """
    matrix = matrix.tocsr(copy=True)
    matrix.eliminate_zeros()
    rows = np.flatnonzero(np.diff(matrix.indptr) == 2)
    entries = matrix.indptr[rows, None] + np.arange(2)
    return rows, matrix.indices[entries].astype(int), matrix.data[entries]


class Nodes(Numbering):
    """Numbers the unknowns on a grid with solids: the nodes in the fluid, then those on surfaces.

    A node is a value of one field in a cell, on a face or on a wall. One just inside a solid is a
    *ghost*. It has the solid's value if that is prescribed, and is otherwise extrapolated. A
    pressure is an unknown in each `wet` cell, which is a cell with an open face.

    Three matrices lead from the unknowns to the mesh's nodes. `selection` fills the nodes that are
    unknowns, `extrapolation` also the extrapolated ghosts, and `extension` all ghosts.
    """

    def __init__(self, mesh: SparseMesh, equations: CutEquations, states: States) -> None:
        self._mesh, self._equations, self._states = mesh, equations, states
        self.window, self.counts = mesh.window, states.counts
        self._whole = whole = Numbering(mesh)
        self.cut = functools.cache(functools.partial(Cut, equations.solids, mesh))
        self.links = functools.cache(self._links)
        self.patch = functools.cache(self._patch)
        self.inner_cloud = functools.cache(self._inner_cloud)
        self.which = equations.solids.which(whole.places)  # the solid of each node, or -1
        self.which[np.array([bool(flat) for flat in equations.flat])[whole.fields]] = -1
        self.wet = np.zeros(np.prod(self.window.shape), bool)
        for channel, axis in equations.staggered.items():
            is_open = self.which[mesh.numbers[Slot(channel)].ravel()] < 0
            self.wet |= abs(mesh.divergence(Site(axis, stagger=axis))).T @ is_open > 0
        self._is_inner, self._is_ghost, self.is_kept = np.zeros((3, mesh.node_count), bool)
        for slot in mesh.numbers:
            self._choose(slot)
        kept = np.flatnonzero(self.is_kept)
        self.numbers = np.cumsum(self.is_kept) - 1  # of the unknown that each kept node is
        self.labels, self.places = whole.labels[:, kept], whole.places[kept]
        self.on_solids: dict[tuple[int, int], Array] = {}  # the unknowns, by owner and solid
        for (channel, solid), closure in equations.closures.items():
            if channel == closure.owner:
                self._add_unknowns(channel, solid)
        self.fields, self.cells, self.units, self.kinds = np.ascontiguousarray(self.labels)
        self.size = len(self.places)
        self.selection = self._placing(kept, sparse.eye(len(kept), self.size))
        channels = range(len(equations.names))
        self.extrapolation = self.selection + sum(map(self._extrapolated, channels))
        given = (self._given(c, solid) for c in channels for solid in equations.fixed_on[c])
        self.extension = self.extrapolation + sum(given)

    def gathered(self, states: Array) -> Array:
        return self._states.gathered(states)

    def on_grid(self, y: Array) -> Array:
        return self._states.on_grid(y)

    def _choose(self, slot: Slot) -> None:
        """Mark which of one field's cell or wall nodes are unknowns, and which are ghosts."""
        numbers, inner = self._mesh.numbers[slot], self._mesh.numbers[Slot(slot.channel)]
        is_fluid, near = self.which[numbers] < 0, dilated(self.which[inner] < 0, self.window, 2)
        if slot.site.axis is not None:
            is_fluid = ~np.isin(self.which[numbers], self._equations.fixed_on[slot.channel])
            near = near.take([-(slot.site.side or 0)], slot.site.axis)
        if slot.channel == self._equations.pressure:
            self.is_kept[numbers] = self.wet.reshape(self.window.shape)
        else:
            self.is_kept[numbers], self._is_ghost[numbers] = near & is_fluid, near & ~is_fluid
        self._is_inner[numbers] = self.is_kept[numbers] & (slot.site.axis is None)

    def cloud(self, unknowns: Array) -> Cloud:
        """The unknowns with the given indices, as scattered data for least-squares fits."""
        return Cloud(self._equations.solids, self._mesh, self.places[unknowns], unknowns, self.size)

    def _inner_cloud(self, channel: int) -> Cloud:
        """One field's interior unknowns in the fluid, as scattered data for least-squares fits."""
        return self.cloud(self.numbers[self._is_inner & (self._whole.fields == channel)])

    def _links(self, channel: int, solid: int) -> Links:
        """The grid segments from one field's fluid nodes to their neighbours inside a solid.

        They are sorted by their fluid node, and then by their solid one.
        """
        equations, places, pairs = self._equations, self._whole.places, []
        for axis in range(len(equations.axes)):
            site = Site(axis, stagger=equations.stagger(channel))
            ends = two_sided(self._mesh.stencil(site, equations.jet(channel, axis)))[1]
            pairs += [ends, ends[:, ::-1]]
        both = np.concatenate(pairs)
        is_link = self._is_inner[both[:, 0]] & (self.which[both[:, 1]] == solid)
        fluid, inside = np.unique(both[is_link], axis=0).T
        starts, steps = places[fluid], equations.solids.shortest(places[inside] - places[fluid])
        shares = equations.solids.crossings(starts, starts + steps).clip(_LEAST_SHARE)
        directions = np.c_[steps, -steps].argmax(1)
        return Links(fluid, inside, shares, starts + shares[:, None] * steps, directions)

    def _ghosts(self, channel: int, solids: list[int]) -> Array:
        """The indices of one field's ghost nodes, which lie just inside the given `solids`."""
        is_chosen = (self._whole.fields == channel) & np.isin(self.which, solids)
        return np.flatnonzero(self._is_ghost & is_chosen)

    def _patch(self, channel: int, solid: int) -> Patch:
        """The points and normals at which one field's boundary condition on a solid is imposed.

        A prescribed value is imposed where grid lines cross the surface, and then once for each
        ghost node. A ghost uses the nearest crossing, or for a velocity its own position, so that a
        rigid motion has no divergence. Any other condition is imposed once in each cut cell.
        """
        equations, solids = self._equations, self._equations.solids
        if solid not in equations.fixed_on[channel]:
            cutting = equations.cutting(channel)
            return self.cut(cutting if solid in cutting else (solid,)).pieces(solid)
        crossings = self.links(channel, solid).places
        ghosts = self._whole.places[self._ghosts(channel, [solid])]
        if (count := len(crossings)) and channel not in equations.staggered:
            cloud = Cloud(solids, self._mesh, crossings, np.arange(count), count)
            ghosts = cloud.values(ghosts, 0) @ crossings
        places = np.concatenate([crossings, ghosts])
        return Patch(places, solids.normals(solid, places))

    def _add_unknowns(self, channel: int, solid: int) -> None:
        """Append one unknown for each point at which a field's condition on a solid is imposed.

        Each is labelled with a cell and a kind, which together identify it on every rank.
        """
        patch, whole, size = self.patch(channel, solid), self._whole, self._equations.pde.size
        cells, kinds, unit = patch.cells, 0 * patch.cells, size
        ways = 2 * len(self._mesh.points)
        if solid in self._equations.fixed_on[channel]:
            links, ghosts = self.links(channel, solid), self._ghosts(channel, [solid])
            cells, unit = whole.cells[np.r_[links.fluid, ghosts]], min(channel, size)
            kinds = np.r_[links.directions, ways + whole.kinds[ghosts]]
        self.on_solids[channel, solid] = len(self.places) + np.arange(len(cells))
        kinds = kinds + (len(self._mesh.numbers) + ways) * len(self.on_solids)
        self.labels = np.hstack([self.labels, np.broadcast_arrays(channel, cells, unit, kinds)])
        self.places = np.r_[self.places, patch.places]

    def _placing(self, nodes: Array, rows: Any) -> Any:
        """A sparse matrix `(node, unknown)` with `rows` at the indices `nodes`, and else zero."""
        return (picking(nodes, self._mesh.node_count).T @ rows).tocsr()

    def _extrapolated(self, channel: int) -> Any:
        """The matrix `(node, unknown)` that extrapolates a field linearly to its ghost nodes.

        It covers the solids that do not prescribe the field's value, and is 0 if they have no
        ghosts.
        """
        solids, fixed = range(len(self._equations.solids)), self._equations.fixed_on[channel]
        if not len(ghosts := self._ghosts(channel, [k for k in solids if k not in fixed])):
            return 0
        fits = self.inner_cloud(channel).values(self._whole.places[ghosts], 1)
        return self._placing(ghosts, fits)

    def _given(self, channel: int, solid: int) -> Any:
        """The matrix `(node, unknown)` that copies a solid's prescribed values to ghost nodes."""
        unknowns = self.on_solids[channel, solid][len(self.links(channel, solid).fluid) :]
        return self._placing(self._ghosts(channel, [solid]), picking(unknowns, self.size))
