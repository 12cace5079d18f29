"""Which nodes of the box's mesh are unknowns beside solids, and what stands in for the others."""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hybridflow.backends.finite_volume.cut.equations import CutEquations
from hybridflow.backends.finite_volume.cut.fits import Cloud
from hybridflow.backends.finite_volume.cut.geometry import Cut, Patch, widened
from hybridflow.backends.finite_volume.cut.states import States
from hybridflow.backends.finite_volume.implicit.lines import picking
from hybridflow.backends.finite_volume.implicit.mesh import Mesh
from hybridflow.backends.finite_volume.implicit.numbering import Numbering
from hybridflow.backends.finite_volume.implicit.terms import Site, Slot
from hybridflow.problem.equations.algebra import Jet, raised
from hybridflow.support.types import Array

_LEAST_SHARE = 1e-4


class Links(NamedTuple):
    """Pairs of neighbouring nodes, and the share of the way between them that is in the fluid."""

    fluid: Array
    solid: Array
    shares: Array
    places: Array  # where they meet the surface


def two_sided(matrix: Any) -> tuple[Array, Array, Array]:
    """The rows with just two entries, and their columns and values, as `(row, 2)`."""
    matrix = matrix.tocsr(copy=True)
    matrix.eliminate_zeros()
    rows = np.flatnonzero(np.diff(matrix.indptr) == 2)
    entries = matrix.indptr[rows, None] + np.arange(2)
    return rows, matrix.indices[entries].astype(int), matrix.data[entries]


class Nodes(Numbering):
    """The unknowns are the box's nodes that are `kept`, and then those of the solids' conditions.

    A node just inside a solid is a *ghost*. It has the solid's value, if that is given, and is
    otherwise extrapolated. A pressure is kept in each cell that has an open face.
    """

    def __init__(self, box: Mesh, equations: CutEquations, states: States) -> None:
        self.box, self.whole, self._equations = box, Numbering(box), equations
        self.points, self.window, self.counts, self._states = (
            box.points,
            box.window,
            states.counts,
            states,
        )
        solids, whole = equations.solids, self.whole
        self.cut = functools.cache(lambda among: Cut(solids, box.lines, among))
        self.links, self.inner_cloud = functools.cache(self._links), functools.cache(self._cloud)
        self.which = solids.which(whole.places)
        self.which[np.array([bool(flat) for flat in equations.flat])[whole.fields]] = -1
        self._is_inner, self._is_ghost, self.is_kept = np.zeros((3, box.size), bool)
        self.wet = self._wet_cells()
        for slot in box.numbers:
            self._choose(slot)
        kept = np.flatnonzero(self.is_kept)
        self.numbers, self.size = (
            np.cumsum(self.is_kept) - 1,
            len(kept),
        )  # of the nodes that are kept
        self.fields, self.cells, self.units, self.kinds, self.places = (
            x[kept] for x in (whole.fields, whole.cells, whole.units, whole.kinds, whole.places)
        )
        self.on_solids: dict[tuple[int, int], Array] = {}  # the unknowns, by owner and solid
        self.patch = functools.cache(self._patch)
        for (channel, solid), closure in equations.closures.items():
            if channel == closure.owner:
                self._add_unknowns(channel, solid)
        self.selection = sparse.csr_matrix(
            (np.ones(len(kept)), (kept, range(len(kept)))), (box.size, self.size)
        )
        self.extrapolation = self.selection + sum(
            map(self._extrapolated, range(len(equations.names)))
        )
        self.extension = self.extrapolation + sum(self._given(*key) for key in self.on_solids)

    def gathered(self, states: Array) -> Array:
        return self._states.gathered(states)

    def on_grid(self, y: Array) -> Array:
        return self._states.on_grid(y)

    def _wet_cells(self) -> Array:
        wet = np.zeros(np.prod(self.window.shape), bool)
        for channel, axis in self._equations.staggered.items():
            is_open = self.which[self.box.numbers[Slot(channel)].ravel()] < 0
            wet |= abs(self.box.divergence(Site(axis, stagger=axis))).T @ is_open > 0
        return wet

    def _choose(self, slot: Slot) -> None:
        equations, numbers = self._equations, self.box.numbers[slot]
        inner = self.box.numbers[Slot(slot.channel)]
        is_fluid, near = (
            self.which[numbers] < 0,
            widened(self.which[inner] < 0, self.window, 2),
        )
        if slot.site.axis is not None:
            is_given = np.isin(self.which[numbers], self._given_on(slot.channel))
            near, is_fluid = near.take([-(slot.site.side or 0)], slot.site.axis), ~is_given
        self._is_inner[numbers] = slot.site.axis is None
        if equations.flow and slot.channel == equations.flow.pressure:
            self.is_kept[numbers] = self.wet.reshape(self.window.shape)
        else:
            self.is_kept[numbers], self._is_ghost[numbers] = near & is_fluid, near & ~is_fluid

    def _given_on(self, channel: int) -> list[int]:
        pairs = self._equations.closures.items()
        return [solid for (own, solid), x in pairs if own == channel and x.kind == "value"]

    def smooth(self, channel: int) -> tuple[int, ...]:
        """The solids that cut its cells."""
        return tuple(
            sorted(set(range(len(self._equations.solids))) - self._equations.valued[channel])
        )

    def _cloud(self, channel: int) -> Cloud:
        own = np.flatnonzero(self.is_kept & self._is_inner & (self.whole.fields == channel))
        return Cloud(
            self._equations.solids,
            self.points,
            self.whole.places[own],
            self.numbers[own],
            self.size,
        )

    def _links(self, channel: int, solid: int) -> Links:
        zero, stagger, pairs = (0,) * len(self.points), self._equations.stagger(channel), []
        for axis in range(len(zero)):
            slope = self.box.operand(Site(axis, stagger=stagger), Jet(channel, raised(zero, axis)))
            pairs += [(ends := two_sided(slope)[1]), ends[:, ::-1]]
        both = np.concatenate(pairs)
        is_link = (self.is_kept & self._is_inner)[both[:, 0]] & (self.which[both[:, 1]] == solid)
        fluid, inside = np.unique(both[is_link], axis=0).T
        solids, starts = self._equations.solids, self.whole.places[fluid]
        gaps = solids.shortest(self.whole.places[inside] - starts)
        shares = solids.crossings(starts, starts + gaps).clip(_LEAST_SHARE)
        return Links(fluid, inside, shares, starts + shares[:, None] * gaps)

    def _ghosts(self, channel: int, solids: list[int]) -> Array:
        return np.flatnonzero(
            self._is_ghost & (self.whole.fields == channel) & np.isin(self.which, solids)
        )

    def _patch(self, channel: int, solid: int) -> Patch:
        """Where it meets a solid. A given value is taken at its links, and then for its ghosts.

        A velocity's ghosts have it at their own places, so that a rigid motion has no divergence.
        """
        if solid not in self._given_on(channel):
            return self.cut(
                self.smooth(channel) if solid in self.smooth(channel) else (solid,)
            ).pieces(solid)
        solids, crossings = self._equations.solids, self.links(channel, solid).places
        ghosts = self.whole.places[self._ghosts(channel, [solid])]
        if len(crossings) and channel not in self._equations.staggered:
            ghosts = crossings[
                Cloud(solids, self.points, crossings, np.zeros(0), 0).nearest(ghosts)
            ]
        places = np.concatenate([crossings, ghosts])
        return Patch(places, solids.normals(solid, places))

    def _anchors(self, channel: int, solid: int) -> tuple[Array, Array]:
        """For each place of its patch, a cell and a number that no other of that cell has."""
        if solid not in self._given_on(channel):
            return (cells := self.patch(channel, solid).cells), 0 * cells
        links, ghosts, whole = (
            self.links(channel, solid),
            self._ghosts(channel, [solid]),
            self.whole,
        )
        gaps = self._equations.solids.shortest(
            whole.places[links.solid] - whole.places[links.fluid]
        )
        directions = np.c_[gaps, -gaps].argmax(1)
        return whole.cells[np.r_[links.fluid, ghosts]], np.r_[
            directions, 2 * len(self.points) + whole.kinds[ghosts]
        ]

    def _add_unknowns(self, channel: int, solid: int) -> None:
        places, equations = self.patch(channel, solid).places, self._equations
        self.on_solids[channel, solid] = self.size + np.arange(len(places))
        self.size += len(places)
        cells, kinds = self._anchors(channel, solid)
        each = len(self.box.numbers) + 2 * len(self.points)  # kinds, at most, for one condition
        self.kinds = np.r_[self.kinds, each * len(self.on_solids) + kinds]
        is_value = equations.closures[channel, solid].kind == "value"
        unit = min(channel, equations.pde.size) if is_value else equations.pde.size
        self.fields = np.r_[self.fields, np.full(len(places), channel)]
        self.units = np.r_[self.units, np.full(len(places), unit)]
        self.cells = np.r_[self.cells, cells]
        self.places = np.r_[self.places, places]

    def _extrapolated(self, channel: int) -> Any:
        others = set(range(len(self._equations.solids))) - set(self._given_on(channel))
        if not len(ghosts := self._ghosts(channel, list(others))):
            return sparse.csr_matrix((self.box.size, self.size))
        (fits,) = self.inner_cloud(channel).fit(
            self.whole.places[ghosts], 1, [(0,) * len(self.points)]
        )
        return picking(ghosts, self.box.size).T @ fits

    def _given(self, channel: int, solid: int) -> Any:
        if solid not in self._given_on(channel):
            return sparse.csr_matrix((self.box.size, self.size))
        own = self.on_solids[channel, solid][len(self.links(channel, solid).fluid) :]
        return picking(self._ghosts(channel, [solid]), self.box.size).T @ picking(own, self.size)
