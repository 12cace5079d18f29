"""The grid on which some Dedalus fields make a state, and how MPI ranks share it."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hybridflow.backends.dedalus.fields import channel_count, components, grid_of, is_complex
from hybridflow.backends.dedalus.internals import kinds_of
from hybridflow.backends.lifted.description import FieldShape
from hybridflow.backends.lifted.states import Sharing, StateLayout
from hybridflow.parallel.decomposition import span
from hybridflow.parallel.exchange import between_boxes
from hybridflow.parallel.mpi import all_ranks
from hybridflow.parallel.padding import Edge
from hybridflow.support.types import Array, Points

THIN = 2  # An axis with so few points holds one mode, as in a 2.5-D problem, and a state omits it.


class StateGrid:
    """The grid of a state made of Dedalus `fields`, which is that of the field with most points.

    `axes` are those of Dedalus's axes that the state has, and `points` are their sizes.
    """

    def __init__(self, fields: Sequence[Any]) -> None:
        fullest = max(fields, key=lambda field: math.prod(grid_of(field)))
        self._fields, self.dist, self.domain = fields, fullest.dist, fullest.domain
        self.ranks, self._sizes = all_ranks(self.dist.comm), grid_of(fullest)
        self.axes = [axis for axis, size in enumerate(self._sizes) if size > THIN]
        self.points = self.sizes_of(fullest)

    def sizes_of(self, field: Any) -> Points:
        """Return a Dedalus field's grid size along each axis of the state: 1 if it has no basis."""
        return tuple(grid_of(field)[axis] for axis in self.axes)

    def shape_of(self, field: Any) -> FieldShape:
        """Describe the components of a field or an expression, and the axes that it lacks."""
        uniform = tuple(axis for axis, size in enumerate(self.sizes_of(field)) if size == 1)
        return FieldShape(components(field), is_complex(field), uniform)

    def scales(self, points: Points, thin: float = 1) -> tuple[float, ...]:
        """Return Dedalus's scales for a grid of `points`, with `thin` on the other axes."""
        scales = [thin] * self.dist.dim
        for axis, n, size in zip(self.axes, points, self.points):
            scale = n / size
            # Dedalus takes the ceiling of `scale*size`, which rounding can push one too high.
            scales[axis] = scale if math.ceil(scale * size) == n else math.nextafter(scale, 0)
        return tuple(scales)

    def coordinates(self, points: Points) -> dict[str, Array]:
        """The coordinates along each axis of a whole grid of `points`, by the axis's name."""
        lines: dict[int, Array] = {}
        for basis in self.domain.bases:
            first = self.dist.first_axis(basis)
            scales = self.scales(points)[first : first + basis.dim]
            lines |= dict(enumerate(basis.global_grids(self.dist, scales), first))
        return {self.dist.coords[axis].name: lines[axis].ravel() for axis in self.axes}

    def layout(self, fields: Sequence[Any], points: Points, boxes: Array) -> StateLayout:
        """Say where `fields` lie in a state on a grid of `points`.

        `boxes` has the part of that state on each rank, as `(rank, axis, 2)`.
        """
        mesh = [1, *map(int, self.dist.mesh), *[1] * (self.dist.dim - 1 - len(self.dist.mesh))]
        places = np.array(list(np.ndindex(*mesh)))  # of each rank, along each axis of the grid
        theirs = np.array(
            [[span(n, mesh[k], x[k]) for k, n in zip(self.axes, points)] for x in places]
        )
        # Ranks that differ only along an axis that the state omits have the same values.
        is_copy = np.delete(places, self.axes, 1).any(1).reshape(-1, 1, 1)
        box, sharing = tuple(slice(*map(int, ends)) for ends in theirs[self.ranks.rank]), None
        if self.ranks.distributed:
            exchanges = (
                between_boxes(self.ranks, boxes, theirs),
                between_boxes(self.ranks, theirs * ~is_copy, boxes),
            )
            sharing = Sharing(self.ranks, points, box, *exchanges)
        has_axis, block = (
            [axis in self.axes for axis in range(self.dist.dim)],
            tuple(x.stop - x.start for x in box),
        )
        lacked = [self.shape_of(field).uniform for field in fields]
        return StateLayout(has_axis, block, list(map(channel_count, fields)), lacked, sharing)

    def edge(self, axis: int) -> Edge:
        """Return the rule that fills the state's ghost cells along one of Dedalus's axes.

        Across a pole or the centre, it has the sign that each vector or tensor component takes.
        """
        kinds = kinds_of(self.domain)
        kind = kinds[axis]
        if kind in ("periodic", "open"):
            return Edge(kind)
        longitude = axis - 1 - (kinds[axis - 1] == "pole")
        if not set(range(longitude, axis)) <= set(self.axes):  # The problem is axisymmetric.
            return Edge("open")
        # The unit vectors of the longitude and of this axis turn round, and a ball's third stays.
        turning = [self.dist.coords[k] for k in (longitude, axis)]
        signs = [
            (-1) ** sum(coordinate is turned for coordinate in component for turned in turning)
            for field in self._fields
            for component in itertools.product(*(system.coords for system in field.tensorsig))
            for _ in range(1 + is_complex(field))
        ]
        return Edge(kind, tuple((sign, sign if kind == "pole" else 1) for sign in signs))

    @property
    def coordinate_system(self) -> str:
        """The coordinates to draw a state in: "polar", "sphere", "spherical", or "" for a box."""
        if [basis.dim for basis in self.domain.bases] != [len(self.axes)]:
            return ""
        kinds = [kinds_of(self.domain)[axis] for axis in self.axes]
        return {1: "", 2: "sphere" if "pole" in kinds else "polar", 3: "spherical"}[len(kinds)]
