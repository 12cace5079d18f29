"""Axes, and the checks on a grid's size."""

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

MAX_VALUES = 2**32
BYTES_PER_VALUE = 400
MIN_POINTS = 4
DIGITS = 16  # of a digest


@dataclass(frozen=True, init=False)
class Axis:
    """`points` cells on `bounds`: at their left ends if periodic, at their centres if walled.

    A bound is a number or an expression: `Axis((0, "2*pi"), 64)`, `Axis((0, 1), 32, False)`.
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
        return self.bounds[1] - self.bounds[0]

    def coordinates(self, points: int | None = None) -> Array:
        """The grid's points, or those of a grid of another size."""
        points = points or self.points
        cells = np.arange(points) + (0 if self.periodic else 0.5)
        if self.spacing == "chebyshev":
            cells = points * np.sin(np.pi * cells / (2 * points)) ** 2
        return self.bounds[0] + cells * (self.length / points)

    def weights(self) -> Array:
        """For a mean over the points: Fejer's first rule on a chebyshev axis."""
        if self.spacing == "uniform":
            return np.full(self.points, 1 / self.points)
        angles = np.pi * (np.arange(self.points) + 0.5) / self.points
        k = np.arange(1, self.points // 2 + 1)
        return np.asarray(
            (1 - np.cos(np.outer(angles, 2 * k)) @ (2 / (4 * k**2 - 1))) / self.points
        )


def sample_places(axes: Sequence[Axis]) -> dict[Expr, Array]:
    """About a thousand of a grid's points, from end to end, as one row for each coordinate."""
    most = round(1000 ** (1 / len(axes)))
    counts = (min(most, max(9, axis.points // 4)) for axis in axes)
    lines = [
        a.coordinates()[np.linspace(0, a.points - 1, n).astype(int)] for a, n in zip(axes, counts)
    ]
    return {coordinate(k): x.ravel() for k, x in enumerate(np.meshgrid(*lines, indexing="ij"))}


def digest(values: Array) -> str:
    return hashlib.sha256(values.tobytes()).hexdigest()[:DIGITS]


def walls_of(domain: Mapping[str, Axis]) -> list[tuple[float, float] | None]:
    return [None if axis.periodic else axis.bounds for axis in domain.values()]


def least_jump(low: float, high: float) -> float:
    """For values between those."""
    return 0.02 * (high - low) + 1e-9 * max(high, -low)


def past_ends(axis: Axis, size: int) -> Array:
    """The rows of an axis, with two more at each end, as `has_jump_along` takes them."""
    return np.pad(np.arange(size), 2, "wrap" if axis.periodic else "reflect")


def has_jump_along(lines: Array, least: float) -> bool:
    """Whether a step along the first axis stands far above those beside it."""
    steps = abs(np.diff(lines, axis=0))
    single = steps[1:-1] > np.maximum(2 * (steps[2:] + steps[:-2]), least)
    # A jump that falls on a point leaves a value between its sides there.
    double = steps[1:-2] + steps[2:-1] > np.maximum(8 * (steps[3:] + steps[:-3]), least)
    return bool(single.any() or double.any())


def holds_jump(decomp: Decomposition, values: Array, axes: Sequence[Axis]) -> bool:
    """Whether values on a grid have one along any axis."""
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
    """The values at a grid's points, from one with an odd `factor` times as many."""
    firsts = [0 if axis.periodic else factor // 2 for axis in axes]
    if decomp.distributed:
        return blocks.nested(decomp, fine, factor, firsts)
    return fine[(..., *(slice(first, None, factor) for first in firsts))]


def resized(domain: Mapping[str, Axis], points: Points) -> dict[str, Axis]:
    return {
        name: dataclasses.replace(axis, points=n) for (name, axis), n in zip(domain.items(), points)
    }


def check_memory(points: Points, channels: int, shares: int = 1) -> None:
    """Each of the `shares` may lie on a machine of its own."""
    limit = min(MAX_VALUES, shares * available_bytes() // BYTES_PER_VALUE)
    if (values := channels * math.prod(points)) > limit:
        raise InputError(
            f"One state on a {label(points)} grid holds {values:,} values; the limit is {limit:,}, "
            f"since a run needs about {BYTES_PER_VALUE} bytes of memory for each. Use fewer "
            "points, or give the job more memory."
        )


def grid_points(points: int | Sequence[int], dimension: int, what: str) -> Points:
    """One count for each axis. A single count serves them all."""
    counts = list(points) if isinstance(points, (list, tuple, np.ndarray)) else [points]
    if len(counts) not in (1, dimension):
        raise InputError(f"Give 1 or {dimension} numbers for {what}, not {points!r}.")
    return tuple(count(what, n, MIN_POINTS) for n in counts * (dimension // len(counts)))


def prior_points(points: int | Sequence[int] | None, target: Points) -> Points:
    """The grid of a prior: the target grid itself if none is given, and never a finer one."""
    coarse = target if points is None else grid_points(points, len(target), "the prior's points")
    if any(n > limit for n, limit in zip(coarse, target)):
        raise InputError(
            f"The prior's grid ({label(coarse)}) is finer than the target grid ({label(target)}). "
            "Lower the prior's points, or raise the domain's."
        )
    return coarse


def refinements(
    coarse: Points, target: Points, ratios: Sequence[float] = (1, 1.5, 2, 3, 4, 6, 8)
) -> dict[float, Points]:
    """Grids from `coarse` towards `target`, by their ratio to it, in sizes that suit any basis."""
    return {
        ratio: tuple(min(limit, 4 * math.ceil(ratio * n / 4)) for n, limit in zip(coarse, target))
        for ratio in ratios
    } | {1: coarse}


def label(points: Sequence[int]) -> str:
    return " x ".join(map(str, points))
