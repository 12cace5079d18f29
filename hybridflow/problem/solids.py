"""Solids: shapes from a condition on the coordinates, or from a mask."""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hybridflow.errors import InputError
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.halo import HaloRegion, window
from hybridflow.problem.data.coefficients import read_data
from hybridflow.problem.equations.algebra import TIME, coordinate
from hybridflow.problem.equations.evaluation import evaluate
from hybridflow.problem.equations.margins import margin
from hybridflow.problem.equations.namespace import Namespace, source
from hybridflow.problem.grid import Axis, digest
from hybridflow.support.types import Array, Points

Level = Callable[[Array], Array]  # of places `(..., axis)`. It is above zero in the solid.
_BISECTIONS = 40
_MOST_SAMPLES = 2**24
_FAR = 8  # cells, past which distances are not told apart
_THIN = 3  # cells, for which a tip may go on past the last that the solid fills


def mesh_of(lines: Sequence[Array]) -> Array:
    """`(*points, axis)`."""
    return np.stack(np.meshgrid(*lines, indexing="ij"), -1)


def nearest(marks: Array, own: HaloRegion) -> tuple[Array, Array]:
    """For each cell of a window: how far the nearest marked one is, and its number, or its own."""
    from scipy.ndimage import distance_transform_edt

    numbers = np.arange(marks.size).reshape(marks.shape)
    if not marks.any():
        return np.full(marks.shape, float(_FAR)), numbers
    widths = [(_FAR * wraps,) * 2 for wraps in own.wraps]
    inner = tuple(slice(width, width + n) for (width, _), n in zip(widths, marks.shape))
    distances, found = distance_transform_edt(~np.pad(marks, widths, "wrap"), return_indices=True)
    return distances[inner].clip(max=_FAR), np.pad(numbers, widths, "wrap")[tuple(found)][inner]


def _picture(name: str, path: Path, axes: Sequence[Axis]) -> Array:
    """It covers the box, with the first axis to the right and the second upwards."""
    from PIL import Image

    if len(axes) != 2:
        raise InputError(f"The solid {name} is a picture, which needs a domain with two axes.")
    try:
        with Image.open(path) as image:
            is_deep = image.mode.startswith("I")
            pixels = np.asarray(image if is_deep else image.convert("LA"), float)
    except OSError as error:
        raise InputError(f"The picture of the solid {name} cannot be read: {error}") from None
    ink = 1 - pixels / 65535 if is_deep else (1 - pixels[..., 0] / 255) * pixels[..., 1] / 255
    mask = ink[::-1].T
    for number, axis in enumerate(axes):  # A periodic axis has its points at the cells' left ends.
        mask = (mask + np.roll(mask, 1, number)) / 2 if axis.periodic else mask
    return np.ascontiguousarray(mask)


def _mask(name: str, value: Any, domain: Mapping[str, Axis]) -> Array:
    """On a grid of any size. It is 1 in the solid."""
    path = value.get("file") if isinstance(value, Mapping) else value
    if isinstance(path, (str, Path)) and Path(path).suffix.lower() == ".png":
        return _picture(name, Path(path), list(domain.values()))
    if hasattr(value, "ndim") and not hasattr(value, "dims") and value.ndim == len(domain):
        mask = np.array(np.asarray(value), float)
    else:
        mask = read_data(name, value, domain)
    if not (np.isfinite(mask).all() and mask.min() > -0.25 and mask.max() < 1.25):
        raise InputError(f"The mask of the solid {name} must be 1 in it, and 0 elsewhere.")
    return mask


def _of_mask(mask: Array, axes: Sequence[Axis]) -> Level:
    """Pixels that are finer than the grid are blurred, so that their steps add no area."""
    from scipy.ndimage import gaussian_filter, map_coordinates  # slow to import, and rarely needed

    widths = [min(1.2, 0.3 * n / axis.points) for n, axis in zip(mask.shape, axes)]
    padded = gaussian_filter(mask, widths, mode=["wrap" if a.periodic else "nearest" for a in axes])
    for number, axis in enumerate(axes):
        margins = [(1, 1) if other == number else (0, 0) for other in range(len(axes))]
        padded = np.pad(padded, margins, "wrap" if axis.periodic else "edge")
    firsts = np.array([axis.coordinates(n)[0] for axis, n in zip(axes, mask.shape)])
    widths_of_pixels = np.array([axis.length for axis in axes]) / mask.shape

    def level(places: Array) -> Array:
        rows = (1 + (places - firsts) / widths_of_pixels).reshape(-1, len(axes)).T
        found = map_coordinates(padded, rows, order=1, mode="nearest")
        return np.asarray(found.reshape(places.shape[:-1]) - 0.5)

    return level


def _of_text(name: str, text: str, namespace: Namespace) -> Level:
    parsed = source(text, f"the solid '{name}'")
    value = margin(namespace, parsed.sides[0], parsed, 'A solid is a comparison, like "x < y^2".')
    expr = getattr(value.flat[0], "pointwise", None)
    if value.ndim or expr is None or expr.has(TIME):
        raise parsed.error("A solid's shape is a real condition on the coordinates, without t.")

    def level(places: Array) -> Array:
        known = {coordinate(axis): places[..., axis] for axis in range(places.shape[-1])}
        return np.asarray(np.nan_to_num(evaluate(expr, known) + 0 * places[..., 0], nan=-1))

    return level


class Solids:
    """Some shapes in a box. Each holds its own surface. `namespace` has the problem's names."""

    def __init__(
        self, given: Mapping[str, Any], domain: Mapping[str, Axis], namespace: Namespace
    ) -> None:
        self.names, self.axes = list(given), tuple(domain.values())
        self.texts = {
            name: text
            for name, text in given.items()
            if isinstance(text, str) and not text.lower().endswith(".png")
        }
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
        if given and any(axis.spacing != "uniform" for axis in self.axes):
            raise InputError("Solids need uniform axes. Drop the chebyshev spacing.")

    def __len__(self) -> int:
        return len(self.names)

    def on(self, points: Points) -> "Solids":
        """With another target grid."""
        other = copy.copy(self)
        other.points = points
        return other

    def fluid_share(self) -> float:
        """Of the box."""
        most = int((_MOST_SAMPLES / math.prod(self.points)) ** (1 / len(self.axes)))
        points = tuple(max(1, min(most, (99, 7, 3)[len(self.axes) - 1])) * n for n in self.points)
        return 1 - self._count(points) / math.prod(points)

    def _count(self, points: Points, among: Sequence[int] | None = None) -> int:
        """The points of a grid that solids hold. It never has all of them at once."""
        first, *rest = self.centres(points)
        slabs = (mesh_of([first[rows], *rest]) for rows in blocks.slabs(points))
        return sum(int((self.which(places, among) >= 0).sum()) for places in slabs)

    def describe(self) -> dict[str, str]:
        return {n: self.texts.get(n) or f"mask {digest(self.masks[n])}" for n in self.names}

    def shortest(self, gaps: Array) -> Array:
        """Displacements `(..., axis)`, the short way round a periodic axis."""
        return np.asarray(gaps - self._periodic * np.round(gaps / self._lengths) * self._lengths)

    def _level(self, solid: int, places: Array) -> Array:
        wrapped = np.where(self._periodic, self._low + (places - self._low) % self._lengths, places)
        return self._levels[solid](wrapped)

    def which(self, places: Array, among: Sequence[int] | None = None) -> Array:
        """The first solid that holds each place, or else -1."""
        found, nudge = np.full(places.shape[:-1], -1), 1e-10 * self._lengths
        for solid in reversed(range(len(self)) if among is None else among):
            # Round-off must not decide on which side of a flat surface a point of the grid lies.
            level = np.maximum(*(self._level(solid, places + x) for x in (nudge, -nudge)))
            found[level >= 0] = solid
        return found

    def centres(self, points: Points) -> list[Array]:
        return [axis.coordinates(n) for axis, n in zip(self.axes, points)]

    def _window(self, decomp: Decomposition, points: Points, margin: int) -> HaloRegion:
        return window(decomp, points, tuple(axis.periodic for axis in self.axes), margin, margin)

    def _on_window(self, own: HaloRegion) -> Array:
        """`which`, at the centres of its cells."""
        return self.which(mesh_of(own.own_lines(self.centres(own.points))))

    def inside(self, decomp: Decomposition, points: Points | None = None) -> Array:
        """Marks the points of a rank's block, by default of the target grid."""
        return np.asarray(self.on_window(self._window(decomp, points or self.points, 0)) >= 0)

    def covered_walls(self) -> set[tuple[int, int]]:
        """The axis and the side of each that no fluid touches."""
        found = set()
        for number, side in itertools.product(range(len(self.axes)), (0, 1)):
            lines = [axis.coordinates() for axis in self.axes]
            lines[number] = np.array([self.axes[number].bounds[side]])
            if not self.axes[number].periodic and (self.which(mesh_of(lines)) >= 0).all():
                found.add((number, side))
        return found

    def crossings(self, fluid: Array, solid: Array, among: Sequence[int] | None = None) -> Array:
        """How far along each line, from a place in the fluid to one in a solid, the surface is."""
        share, step = np.full(len(fluid), 0.5), 0.25
        for _ in range(_BISECTIONS if len(fluid) else 0):
            is_past = self.which(fluid + share[:, None] * (solid - fluid), among) >= 0
            share, step = share + np.where(is_past, -step, step), step / 2
        return share

    def normals(self, solid: int, places: Array) -> Array:
        steps = np.diag(0.1 * self._lengths / self.points)
        rises = [self._level(solid, places + x) - self._level(solid, places - x) for x in steps]
        slopes = np.stack(rises, -1) / steps.diagonal()
        return np.asarray(slopes / (np.linalg.norm(slopes, axis=-1, keepdims=True) + 1e-300))

    def check(self) -> None:
        if self._count(self.points) == math.prod(self.points):
            raise InputError("The solids fill the whole box. Check the direction of each '<'.")
        for solid, name in enumerate(self.names):
            if not self._count(self.points, [solid]):
                raise InputError(
                    f"The solid {name} holds no point of the grid: it is thinner than a cell, or "
                    "outside the box. Thicken it, or add points."
                )

    def thin_parts(
        self, decomp: Decomposition, points: Points, names: Sequence[str]
    ) -> Iterator[str]:
        """A sentence for each solid that a grid cannot hold all of. `names` are the axes'."""
        if not self.names:
            return
        from scipy import ndimage

        parts = 5 if len(points) < 3 else 3  # of a cell, along each axis
        own = self._window(decomp, tuple(parts * n for n in points), (_THIN + 1) * parts)
        which, lines = self._on_window(own), decomp.own_lines(self.centres(own.points))
        modes = ["wrap" if axis.periodic else "nearest" for axis in self.axes]
        for solid, name in enumerate(self.names):
            core = ndimage.minimum_filter(which >= 0, parts, mode=modes)
            near = ndimage.maximum_filter(core, (2 * _THIN + 1) * parts, mode=modes)
            thin = np.argwhere(own.crop((which == solid) & ~near))
            if decomp.anywhere(len(thin)):
                first = [x[k] for x, k in zip(lines, thin[0])] if len(thin) else [0] * len(lines)
                found = decomp.of_best(min(len(thin), 1), first)
                place = ", ".join(f"{n} = {x:.3g}" for n, x in zip(names, found))
                yield (
                    f"The solid {name} is thinner than a cell near {place}, on "
                    f"{' x '.join(map(str, points))} points, so it may leak there. Thicken it, or "
                    "add points."
                )

    def filled(self, decomp: Decomposition, values: Array) -> Array:
        """With the nearest value outside, wherever `(..., *block)` is not finite in a solid."""
        if not self.names or decomp.everywhere(np.isfinite(values).all()):
            return values
        own = self._window(decomp, self.points, _FAR)
        inside, rows = self.on_window(own) >= 0, own.widen(values)
        found = rows.reshape(*values.shape[: -inside.ndim], -1)[..., nearest(~inside, own)[1]]
        return np.where(
            self.inside(decomp) & ~np.isfinite(values), np.nan_to_num(own.crop(found)), values
        )
