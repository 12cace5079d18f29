"""Solid bodies immersed in the box, each given by an inequality in the coordinates or a mask."""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hybridflow.errors import InputError, warn
from hybridflow.io.formats import FileFormat, FileRequest, named_format
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import SERIAL, Decomposition
from hybridflow.parallel.halo import HaloRegion, window
from hybridflow.problem.data.coefficients import read_data
from hybridflow.problem.equations.algebra import TIME, coordinate
from hybridflow.problem.equations.evaluation import evaluate
from hybridflow.problem.equations.namespace import Namespace, source
from hybridflow.problem.grid import Axis, coordinates_of, digest, label
from hybridflow.support.types import Array, Points

Level = Callable[[Array], Array]  # a level set function of places `(..., axis)`, positive inside
_BISECTIONS = 40  # They find a surface to 1e-12 of a cell.
_MOST_SAMPLES = 2**24  # points at which the solids' volume is sampled, to bound its cost
_SAMPLES = (99, 7, 3)  # the most of them along a cell's side, in one, two and three dimensions
_RINGING = 0.25  # by which a mask that was interpolated may leave the range from 0 to 1
_BLUR = 0.3  # of a cell: the Gaussian's width that smooths a mask's steps, but keeps its shape
_MOST_BLUR = 1.2  # pixels, which are enough to smooth those steps
_NUDGE = 1e-10  # of the box: more than the round-off in a coordinate
_FAR = 8  # cells, past which distances are not told apart
_LEAKY = 10  # cells. A thin part that passes through more is a wall with gaps, and no mere tip.
_THIN = 3  # cells, for which a tip may go on past the last that the solid fills


def mesh_of(lines: Sequence[Array]) -> Array:
    """The coordinates `(*points, axis)` of all points of the tensor-product grid of 1-D `lines`."""
    return np.stack(np.meshgrid(*lines, indexing="ij"), -1)


def nearest(marks: Array, region: HaloRegion) -> tuple[Array, Array]:
    """For each cell, the distance to the nearest cell where `marks` is true, and that cell's index.

    `marks` covers `region`, which is this rank's cells and their halo, and both results have its
    shape. Distances are Euclidean, in cells, and at most 8. Indices are into the flattened mask. If
    no cell is marked, each has its own index.
    """
    from scipy.ndimage import distance_transform_edt

    numbers = np.arange(marks.size).reshape(marks.shape)
    if not marks.any():
        return np.full(marks.shape, float(_FAR)), numbers
    widths = [(_FAR * wraps,) * 2 for wraps in region.wraps]
    inner = tuple(slice(width, width + n) for (width, _), n in zip(widths, marks.shape))
    distances, index = distance_transform_edt(~np.pad(marks, widths, "wrap"), return_indices=True)
    return distances[inner].clip(max=_FAR), np.pad(numbers, widths, "wrap")[tuple(index)][inner]


def _picture(name: str, path: Path, file_format: FileFormat, domain: Mapping[str, Axis]) -> Array:
    """Read a solid's mask from a picture of the whole 2-D box, with axis 0 across and axis 1 up."""
    if len(domain) != 2:
        raise InputError(f"The solid {name} is a picture, which needs a domain with two axes.")
    try:
        mask = file_format.read(FileRequest(path, [name], coordinates_of(domain), SERIAL))
    except OSError as error:
        raise InputError(f"The picture of the solid {name} cannot be read: {error}") from None
    for number, axis in enumerate(domain.values()):
        if axis.periodic:  # Its points are at the pixels' left ends, and not at their centres.
            mask = (mask + np.roll(mask, 1, number)) / 2
    return np.ascontiguousarray(mask)


def _mask(name: str, value: Any, domain: Mapping[str, Axis]) -> Array:
    """A solid's mask, 1 in it and 0 outside, from an array of any size, a function or a file."""
    value = {"file": value} if isinstance(value, (str, Path)) else value
    file_format = named_format(value.get("file")) if isinstance(value, Mapping) else None
    if file_format and file_format.is_picture:
        return _picture(name, Path(value["file"]), file_format, domain)
    if hasattr(value, "ndim") and not hasattr(value, "dims") and value.ndim == len(domain):
        mask = np.array(np.asarray(value), float)
    else:
        mask = read_data(name, value, domain)
    if not (np.isfinite(mask).all() and mask.min() > -_RINGING and mask.max() < 1 + _RINGING):
        raise InputError(f"The mask of the solid {name} must be 1 in it, and 0 elsewhere.")
    return mask


def _of_mask(mask: Array, axes: Sequence[Axis]) -> Level:
    """Build a solid's level set function, positive inside, by interpolating `mask - 1/2` linearly.

    The mask is blurred first, so that the staircase of its pixels adds no surface area.
    """
    from scipy.ndimage import gaussian_filter, map_coordinates  # slow to import, and rarely needed

    widths = [min(_MOST_BLUR, _BLUR * n / axis.points) for n, axis in zip(mask.shape, axes)]
    padded = gaussian_filter(mask, widths, mode=["wrap" if a.periodic else "nearest" for a in axes])
    for number, axis in enumerate(axes):
        margins = [(1, 1) if other == number else (0, 0) for other in range(len(axes))]
        padded = np.pad(padded, margins, "wrap" if axis.periodic else "edge")
    firsts = np.array([axis.coordinates(n)[0] for axis, n in zip(axes, mask.shape)])
    widths_of_pixels = np.array([axis.length for axis in axes]) / mask.shape

    def level(places: Array) -> Array:
        rows = (1 + (places - firsts) / widths_of_pixels).reshape(-1, len(axes)).T
        values = map_coordinates(padded, rows, order=1, mode="nearest")
        return np.asarray(values.reshape(places.shape[:-1]) - 0.5)

    return level


def _of_text(name: str, text: str, namespace: Namespace) -> Level:
    """The level set function of a condition on the coordinates, such as "x^2 + y^2 < 1"."""
    parsed = source(text, f"the solid '{name}'")
    value = namespace.margin(parsed.sides[0], parsed, 'A solid is a comparison, like "x < y^2".')
    expr = getattr(value.flat[0], "pointwise", None)
    if value.ndim or expr is None or expr.has(TIME):
        raise parsed.error("A solid's shape is a real condition on the coordinates, without t.")

    def level(places: Array) -> Array:
        known = {coordinate(axis): places[..., axis] for axis in range(places.shape[-1])}
        return np.asarray(np.nan_to_num(evaluate(expr, known) + 0 * places[..., 0], nan=-1))

    return level


class Solids:
    """The solid bodies in a box, numbered in the order of their `names`.

    Each is `given` as a condition on the coordinates, a mask or a file. A point on a surface counts
    as solid. `namespace` has the names that a condition may use. `fluid_share` is the share of the
    box's volume outside all solids.
    """

    def __init__(
        self, given: Mapping[str, Any], domain: Mapping[str, Axis], namespace: Namespace
    ) -> None:
        self.names, self.axes = list(given), tuple(domain.values())
        self.texts = {n: x for n, x in given.items() if isinstance(x, str) and not named_format(x)}
        self.masks = {n: _mask(n, x, domain) for n, x in given.items() if n not in self.texts}
        self._levels = [
            _of_mask(self.masks[n], self.axes) if n in self.masks else _of_text(n, x, namespace)
            for n, x in given.items()
        ]
        self._low = np.array([axis.bounds[0] for axis in self.axes])
        self._lengths = np.array([axis.length for axis in self.axes])
        self._periodic = np.array([axis.periodic for axis in self.axes])
        self.points = tuple(axis.points for axis in self.axes)
        self.on_window = functools.lru_cache(16)(self._on_window)
        if given:
            self._check()
        self.fluid_share = self._sampled_share() if given else 1.0

    def __len__(self) -> int:
        return len(self.names)

    def on(self, points: Points) -> "Solids":
        """A copy of these solids for a problem whose grid has the size `points`."""
        solids = copy.copy(self)
        solids.points = points
        return solids

    def continued(self, axes: Sequence[Axis]) -> "Solids":
        """A copy of these solids in the larger box of `axes`. Those at a wall go straight on."""
        solids, ends = self.on(tuple(axis.points for axis in axes)), self._low + self._lengths
        solids.axes, solids.on_window = tuple(axes), functools.lru_cache(16)(solids._on_window)

        def straight(level: Level) -> Level:
            return lambda places: level(places.clip(self._low, ends))

        solids._levels = list(map(straight, self._levels))
        return solids

    def _sampled_share(self) -> float:
        """The share of the box's volume outside all solids, by sampling on a fine grid."""
        most = int((_MOST_SAMPLES / math.prod(self.points)) ** (1 / len(self.axes)))
        points = tuple(max(1, min(most, _SAMPLES[len(self.axes) - 1])) * n for n in self.points)
        return 1 - self._count(points) / math.prod(points)

    def _count(self, points: Points, among: Sequence[int] | None = None) -> int:
        """Count the points of a grid of size `points` in any solid, or in the solids `among`."""
        first, *others = self.centres(points)
        slabs = (mesh_of([first[rows], *others]) for rows in blocks.slabs(points))
        return sum(int((self.which(places, among) >= 0).sum()) for places in slabs)

    def describe(self) -> dict[str, str]:
        """The condition of each solid, or a fingerprint of its mask, by name."""
        return {n: self.texts.get(n) or f"mask {digest(self.masks[n])}" for n in self.names}

    def shortest(self, steps: Array) -> Array:
        """Wrap displacement vectors `(..., axis)` to their shortest images along periodic axes."""
        return np.asarray(steps - self._periodic * np.round(steps / self._lengths) * self._lengths)

    def _level(self, solid: int, places: Array) -> Array:
        wrapped = np.where(self._periodic, self._low + (places - self._low) % self._lengths, places)
        return self._levels[solid](wrapped)

    def which(self, places: Array, among: Sequence[int] | None = None) -> Array:
        """The index of the solid at each point of `places`, `(..., axis)`, or -1 in fluid.

        Where solids overlap, the first counts. `among` restricts the search to some of them.
        """
        numbers = np.full(places.shape[:-1], -1)
        nudge = _NUDGE * self._lengths
        for solid in reversed(range(len(self)) if among is None else among):
            # Round-off must not decide on which side of a flat surface a point of the grid lies.
            level = np.maximum(*(self._level(solid, places + x) for x in (nudge, -nudge)))
            numbers[level >= 0] = solid
        return numbers

    def centres(self, points: Points) -> list[Array]:
        """The coordinates along each axis of the cell centres of a grid of `points`."""
        return [axis.coordinates(n) for axis, n in zip(self.axes, points)]

    def _window(self, decomp: Decomposition, points: Points, margin: int) -> HaloRegion:
        return window(decomp, points, tuple(axis.periodic for axis in self.axes), margin, margin)

    def _on_window(self, region: HaloRegion) -> Array:
        """The index of the solid at each of this rank's cells and halo cells, or -1 in fluid."""
        return self.which(mesh_of(region.local_lines(self.centres(region.points))))

    def inside(self, decomp: Decomposition, points: Points | None = None) -> Array:
        """A mask `(*block)` of this rank's points in solids, by default on the target grid."""
        return np.asarray(self.on_window(self._window(decomp, points or self.points, 0)) >= 0)

    def covered_walls(self) -> set[tuple[int, int]]:
        """The `(axis, side)` of each wall of the box that lies wholly in solids."""
        covered = set()
        for number, side in itertools.product(range(len(self.axes)), (0, 1)):
            lines = [axis.coordinates() for axis in self.axes]
            lines[number] = np.array([self.axes[number].bounds[side]])
            if not self.axes[number].periodic and (self.which(mesh_of(lines)) >= 0).all():
                covered.add((number, side))
        return covered

    def crossings(self, fluid: Array, solid: Array, among: Sequence[int] | None = None) -> Array:
        """Find by bisection where line segments cross a solid's surface.

        The segments run from the points `fluid` to the points `solid`, both `(segment, axis)`.
        Returns the fraction `(segment,)` of each one's length that lies before the crossing.
        """
        share, step = np.full(len(fluid), 0.5), 0.25
        for _ in range(_BISECTIONS if len(fluid) else 0):
            is_past = self.which(fluid + share[:, None] * (solid - fluid), among) >= 0
            share, step = share + np.where(is_past, -step, step), step / 2
        return share

    def normals(self, solid: int, places: Array) -> Array:
        """Unit normals `(..., axis)` into a solid, from centred differences of its level set."""
        steps = np.diag(0.1 * self._lengths / self.points)
        rises = [self._level(solid, places + x) - self._level(solid, places - x) for x in steps]
        slopes = np.stack(rises, -1) / steps.diagonal()
        return np.asarray(slopes / (np.linalg.norm(slopes, axis=-1, keepdims=True) + 1e-300))

    def _check(self) -> None:
        """Raise `InputError` unless the grid is uniform, with points in fluid and each solid."""
        if any(axis.spacing != "uniform" for axis in self.axes):
            raise InputError("Solids need uniform axes. Drop the chebyshev spacing.")
        if self._count(self.points) == math.prod(self.points):
            raise InputError("The solids fill the whole box. Check the direction of each '<'.")
        for solid, name in enumerate(self.names):
            if not self._count(self.points, [solid]):
                raise InputError(
                    f"The solid {name} holds no point of the grid: it is thinner than a cell, or "
                    "outside the box. Thicken it, or add points."
                )

    def warn_if_thin(
        self, decomp: Decomposition, points: Points, names: Sequence[str], refuses: bool
    ) -> None:
        """Warn of each solid that is thinner somewhere than a cell of a grid of `points`.

        A part is thin if a morphological opening by one cell removes it. `names` are the axes'.
        If it `refuses`, a thin part that passes between many points raises `InputError` instead.
        """
        if not self.names:
            return
        from scipy import ndimage

        parts = 5 if len(points) < 3 else 3  # of a cell, along each axis
        region = self._window(decomp, tuple(parts * n for n in points), (_THIN + 1) * parts)
        which, lines = self._on_window(region), decomp.local_lines(self.centres(region.points))
        modes = ["wrap" if axis.periodic else "nearest" for axis in self.axes]
        most = _LEAKY * max(points) ** max(len(points) - 2, 0)  # In 3-D a tip is an edge.
        for solid, name in enumerate(self.names):
            core = ndimage.minimum_filter(which >= 0, parts, mode=modes)
            near = ndimage.maximum_filter(core, (2 * _THIN + 1) * parts, mode=modes)
            thin = np.argwhere(region.crop((which == solid) & ~near))
            if decomp.anywhere(len(thin)):
                first = [x[k] for x, k in zip(lines, thin[0])] if len(thin) else [0] * len(lines)
                where = decomp.of_best(min(len(thin), 1), first)
                place = ", ".join(f"{n} = {x:.3g}" for n, x in zip(names, where))
                cause = f"The solid {name} is thinner than a cell near {place}, on {label(points)}"
                places = np.stack([x[k] for x, k in zip(lines, thin.T)], -1)
                if refuses and decomp.total(np.array(self._open_cells(places, points))) > most:
                    raise InputError(f"{cause} points, and would leak. Thicken it, or add points.")
                warn(f"{cause} points, so it may leak there. Thicken it, or add points.")

    def _open_cells(self, places: Array, points: Points) -> int:
        """Count the cells of a grid of `points` that hold one of `places`, but count as fluid."""
        firsts, widths = np.array([x[0] for x in self.centres(points)]), self._lengths / points
        cells = np.unique(np.round((places - firsts) / widths), axis=0)
        return int((self.which(firsts + cells * widths) < 0).sum())

    def filled(self, decomp: Decomposition, values: Array) -> Array:
        """Replace the non-finite grid `values` inside solids by that of the nearest fluid cell.

        `values` is `(..., *block)`, on this MPI rank's part of the grid.
        """
        if not self.names or decomp.everywhere(np.isfinite(values).all()):
            return values
        region = self._window(decomp, self.points, _FAR)
        _, donors = nearest(self.on_window(region) < 0, region)
        rows = region.widen(values).reshape(*values.shape[: -donors.ndim], -1)
        is_missing = self.inside(decomp) & ~np.isfinite(values)
        return np.where(is_missing, np.nan_to_num(region.crop(rows[..., donors])), values)
