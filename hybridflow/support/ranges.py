"""Sample points in a box of parameter ranges, each spaced linearly or logarithmically."""

import itertools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

Ranges = dict[str, tuple[float, float]]  # the lowest and the highest value of each parameter

_LOGARITHMIC_RATIO = 3  # Over a wider ratio, even spacing would neglect the range's low end.
_LEAST_RATIO = 1e-3  # the floor on value/low, which keeps its logarithm finite far below the range
_MOST_FOR_CORNERS = 3  # parameters, since the corners double with each further one


def _is_logarithmic(low: float, high: float) -> bool:
    return high >= _LOGARITHMIC_RATIO * low > 0


def placed(ranges: Ranges, shares: Any) -> dict[str, float]:
    """Map a point `shares` of the unit cube to parameter values in the box `ranges`, by name.

    0 gives a range's low end and 1 its high end. A positive range that spans a factor of 3 or more
    is spaced logarithmically, and any other linearly.
    """
    values = {}
    for (name, (low, high)), x in zip(ranges.items(), shares):
        value = low * (high / low) ** x if _is_logarithmic(low, high) else low + x * (high - low)
        values[name] = float(value) if x < 1 else high
    return values


def share_of(value: Tensor, low: float, high: float) -> Tensor:
    """Normalise a parameter's `value` to its range, so that `low` gives 0 and `high` gives 1.

    The scale is logarithmic if the range is positive and spans a factor of 3 or more, else linear.
    """
    if _is_logarithmic(low, high):
        return (value / low).clamp(min=_LEAST_RATIO).log() / math.log(high / low)
    return (value - low) / (high - low)


def corners(ranges: Ranges) -> list[dict[str, float]]:
    """The parameters' values at every corner of the box of `ranges`.

    With more than three parameters it gives two opposite corners and the middle of each face.
    """
    count = len(ranges)
    points: Any = itertools.product((0, 1), repeat=count)
    if count > _MOST_FOR_CORNERS:
        faces = (0.5 + sign * axis / 2 for axis in np.eye(count) for sign in (-1, 1))
        points = [np.zeros(count), np.ones(count), *faces]
    return [placed(ranges, shares) for shares in points]


def inside(ranges: Ranges, count: int, seed: int = 0) -> list[dict[str, float]]:
    """Draw `count` sets of parameter values in the box `ranges`, by a scrambled Sobol sequence."""
    engine = torch.quasirandom.SobolEngine(len(ranges), scramble=True, seed=seed)
    return [placed(ranges, shares) for shares in engine.draw(count).tolist()]
