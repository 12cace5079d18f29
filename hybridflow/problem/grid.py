"""Axes and grids: their points, their sizes, and the detection of jumps on them."""

import dataclasses
import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from hybridflow.errors import InputError, choice, count
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import SERIAL, Decomposition
from hybridflow.problem.equations.algebra import Expr, coordinate
from hybridflow.problem.equations.namespace import Namespace
from hybridflow.support.memory import available_bytes
from hybridflow.support.types import Array, Points

MAX_VALUES = 2**32  # in one state. A larger count is taken for a mistake, whatever the memory.
BYTES_PER_VALUE = 400  # the memory that a run needs for each value of a state
MIN_POINTS = 4  # along an axis, as a cubic needs
DIGITS = 16  # hexadecimal digits of a digest
_SAMPLE_PLACES = 1000  # enough to see where data vary, and cheap enough to evaluate at many times
_LEAST_JUMP = 0.02  # of a field's range. A smaller step does not make a series ring noticeably.
_ROUND_OFF = 1e-9  # of a field's size. A smaller step in a nearly uniform field is noise.
# A jump exceeds the sum of the two differences beside it by these factors, which smooth data do not
# reach: the first if it lies within one cell, and the second if it is spread over two.
_SINGLE_JUMP_RATIO = 2
_DOUBLE_JUMP_RATIO = 8


@dataclass(frozen=True, init=False)
class Axis:
    """One axis of a box: the interval `bounds`, cut into `points` cells.

    The grid's points are the cells' left ends if it is `periodic`, and their centres between
    walls. A bound is a number or an expression: `Axis((0, "2*pi"), 64)`,
    `Axis((0, 1), 32, False)`.

    With `spacing="chebyshev"` a walled axis has the Gauss-Chebyshev points, as in Dedalus.
    """

    bounds: tuple[float, float]
    points: int
    periodic: bool
    spacing: str

    def __init__(
        self,
        bounds: Sequence[float | str],
        points: int,
        periodic: bool = True,
        spacing: str = "uniform",
    ) -> None:
        if not isinstance(bounds, (list, tuple, np.ndarray)) or len(bounds) != 2:
            raise InputError(f"An axis needs two bounds, such as [0, 1], not {bounds!r}.")
        low, high = (Namespace().number(bound, "a bound") for bound in bounds)
        if not low < high:
            raise InputError(f"The bounds of an axis must increase, unlike {bounds!r}.")
        if not isinstance(periodic, bool):
            raise InputError(f"periodic must be true or false, without quotes, not {periodic!r}.")
        object.__setattr__(self, "bounds", (low, high))
        object.__setattr__(self, "points", count("The points of an axis", points, MIN_POINTS))
        object.__setattr__(self, "periodic", periodic)
        object.__setattr__(self, "spacing", choice("spacing", spacing, ("uniform", "chebyshev")))
        if periodic and self.spacing == "chebyshev":
            raise InputError("A chebyshev axis has walls. Set periodic = false on it.")

    def __str__(self) -> str:
        kind = "periodic" if self.periodic else "walls"
        kind += ", chebyshev" * (self.spacing == "chebyshev")
        return f"{self.bounds[0]:g} to {self.bounds[1]:g}, {self.points} points, {kind}"

    @property
    def length(self) -> float:
        """The distance between the axis's bounds."""
        return self.bounds[1] - self.bounds[0]

    def coordinates(self, points: int | None = None) -> Array:
        """The coordinates `(points,)` of the grid points on this axis, or on one with `points`."""
        points = points or self.points
        cells = np.arange(points) + (0 if self.periodic else 0.5)
        if self.spacing == "chebyshev":
            cells = points * np.sin(np.pi * cells / (2 * points)) ** 2
        return self.bounds[0] + cells * (self.length / points)

    def weights(self) -> Array:
        """Quadrature weights `(points,)` for the mean along the axis, which sum to 1.

        They are equal on a uniform axis, and Fejer's first rule on a Chebyshev axis.
        """
        if self.spacing == "uniform":
            return np.full(self.points, 1 / self.points)
        k = np.arange(self.points // 2 + 1)
        terms = (k > 0) * 2 / (4 * k**2 - 1) * np.exp(-1j * np.pi * k / self.points)
        series = np.fft.fft(terms, self.points).real  # of cos(2 k angle), at the points' angles
        return np.asarray((1 - series) / self.points)


class PointAxis(Axis):
    """An axis of a problem that takes formulas at the points, and never averages them in cells."""


def coordinates_of(domain: Mapping[str, Axis]) -> dict[str, Array]:
    """The coordinates of a domain's points along each of its named axes."""
    return {name: axis.coordinates() for name, axis in domain.items()}


def sample_places(axes: Sequence[Axis]) -> dict[Expr, Array]:
    """The coordinates of up to about a thousand points that are spread evenly over a grid.

    The result maps the SymPy symbol of each coordinate to an array `(place,)`.
    """
    most = round(_SAMPLE_PLACES ** (1 / len(axes)))
    counts = (min(most, max(9, axis.points // 4)) for axis in axes)
    rows = (np.linspace(0, axis.points - 1, n).astype(int) for axis, n in zip(axes, counts))
    lines = [axis.coordinates()[chosen] for axis, chosen in zip(axes, rows)]
    return {coordinate(k): x.ravel() for k, x in enumerate(np.meshgrid(*lines, indexing="ij"))}


def digest(values: Array) -> str:
    """A short fingerprint of an array: the start of the SHA-256 hash of its bytes."""
    return hashlib.sha256(values.tobytes()).hexdigest()[:DIGITS]


def walls_of(domain: Mapping[str, Axis]) -> list[tuple[float, float] | None]:
    """The coordinates of the two walls of each axis of a domain, or None for a periodic axis."""
    return [None if axis.periodic else axis.bounds for axis in domain.values()]


def least_jump(low: float, high: float) -> float:
    """The smallest difference between neighbouring grid values that can count as a discontinuity.

    `low` and `high` are the field's least and greatest values.
    """
    return _LEAST_JUMP * (high - low) + _ROUND_OFF * max(high, -low)


def past_ends(axis: Axis, size: int) -> Array:
    """Indices `(size + 4,)` that pad an axis with two wrapped or reflected points at each end."""
    return np.pad(np.arange(size), 2, "wrap" if axis.periodic else "reflect")


def has_jump_along(lines: Array, least: float) -> bool:
    """Whether the grid values `lines` have a discontinuity along their first axis.

    That axis has two ghost points at each end. A discontinuity is a difference of neighbours that
    exceeds `least` and is far larger than the differences on both sides of it, or two adjacent
    differences whose sum is so.
    """
    steps = abs(np.diff(lines, axis=0))
    single = steps[1:-1] > np.maximum(_SINGLE_JUMP_RATIO * (steps[2:] + steps[:-2]), least)
    # A jump that falls on a point leaves a value between its sides there.
    double = steps[1:-2] + steps[2:-1] > np.maximum(
        _DOUBLE_JUMP_RATIO * (steps[3:] + steps[:-3]), least
    )
    return bool(single.any() or double.any())


def holds_jump(decomp: Decomposition, values: Array, axes: Sequence[Axis]) -> bool:
    """Whether a scalar field has a discontinuity along any axis, on any MPI rank.

    `values` is this rank's part of the field.
    """
    least = least_jump(decomp.least(values), decomp.largest(values))
    for index, axis in enumerate(axes):
        line = values
        if decomp.distributed:
            line = blocks.lines(decomp, torch.from_numpy(values)[None, None], index)[0, 0].numpy()
        line = np.moveaxis(line, index - len(axes), 0)
        if decomp.anywhere(has_jump_along(line[past_ends(axis, len(line))], least)):
            return True
    return False


def nested_points(
    fine: Any, axes: Sequence[Axis], factor: int, decomp: Decomposition = SERIAL
) -> Any:
    """Restrict values `(..., *fine_points)` to the coarser grid of `axes`, by injection.

    The fine grid has `factor` times as many points along each axis. `factor` is odd, so that every
    coarse point is also a fine one.
    """
    firsts = [0 if axis.periodic else factor // 2 for axis in axes]
    if decomp.distributed:
        return blocks.nested(decomp, fine, factor, firsts)
    return fine[(..., *(slice(first, None, factor) for first in firsts))]


def resized(domain: Mapping[str, Axis], points: Points) -> dict[str, Axis]:
    """A copy of `domain` with the same bounds and kinds of axis, but a grid of size `points`."""
    return {name: dataclasses.replace(domain[name], points=n) for name, n in zip(domain, points)}


def check_memory(points: Points, channels: int, shares: int = 1) -> None:
    """Raise `InputError` if a run on a grid would not fit the memory of `shares` machines."""
    limit = min(MAX_VALUES, shares * available_bytes() // BYTES_PER_VALUE)
    if (values := channels * math.prod(points)) > limit:
        raise InputError(
            f"One state on a {label(points)} grid holds {values:,} values; the limit is {limit:,}, "
            f"since a run needs about {BYTES_PER_VALUE} bytes of memory for each. Use fewer "
            "points, or give the job more memory."
        )


def grid_points(points: int | Sequence[int], dimension: int, what: str) -> Points:
    """A user's `points` as a checked count for each axis. A single count serves for all axes."""
    counts = list(points) if isinstance(points, (list, tuple, np.ndarray)) else [points]
    if len(counts) not in (1, dimension):
        raise InputError(f"Give 1 or {dimension} numbers for {what}, not {points!r}.")
    return tuple(count(what, n, MIN_POINTS) for n in counts * (dimension // len(counts)))


def prior_points(points: int | Sequence[int] | None, target: Points) -> Points:
    """The checked size of the grid of the prior, the coarse solver that a network corrects.

    Without `points` it is the `target` grid. A grid finer than that raises `InputError`.
    """
    coarse = target if points is None else grid_points(points, len(target), "the prior's points")
    if any(n > limit for n, limit in zip(coarse, target)):
        raise InputError(
            f"The prior's grid ({label(coarse)}) is finer than the target grid ({label(target)}). "
            "Lower the prior's points, or raise the domain's."
        )
    return coarse


# How many times as fine as a coarse grid the usual ladder of finer ones is.
REFINEMENTS = (1, 1.5, 2, 3, 4, 6, 8)


def refinements(
    coarse: Points, target: Points, ratios: Sequence[float] = REFINEMENTS
) -> dict[float, Points]:
    """The size of the grid `coarse` when it is refined by each of `ratios`, keyed by ratio.

    A refined size is rounded up to a multiple of 4, and capped at that of the `target` grid.
    """
    return {
        ratio: tuple(min(limit, 4 * math.ceil(ratio * n / 4)) for n, limit in zip(coarse, target))
        for ratio in ratios
    } | {1: coarse}


def label(points: Sequence[int]) -> str:
    """The size of a grid as text, such as "64 x 32"."""
    return " x ".join(map(str, points))
