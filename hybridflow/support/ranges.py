"""Places in ranges of parameters."""

import itertools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

Ranges = dict[str, tuple[float, float]]


def _is_wide(low: float, high: float) -> bool:
    """Such a range is spread by logarithm."""
    return high >= 3 * low > 0


def placed(ranges: Ranges, shares: Any) -> dict[str, float]:
    """The values at some share of each range."""
    return {
        name: float(low * (high / low) ** x if _is_wide(low, high) else low + x * (high - low))
        if x < 1
        else high
        for (name, (low, high)), x in zip(ranges.items(), shares)
    }


def share_of(value: Tensor, low: float, high: float) -> Tensor:
    """The reverse."""
    if _is_wide(low, high):
        return (value / low).clamp(min=1e-3).log() / math.log(high / low)
    return (value - low) / (high - low)


def corners(ranges: Ranges) -> list[dict[str, float]]:
    """Past three parameters, only the middle of each face, and two corners."""
    count = len(ranges)
    shares: Any = itertools.product((0, 1), repeat=count)
    if count > 3:
        shares = [
            np.zeros(count),
            np.ones(count),
            *(0.5 + s * x / 2 for x in np.eye(count) for s in (-1, 1)),
        ]
    return [placed(ranges, own) for own in shares]


def inside(ranges: Ranges, count: int, seed: int = 0) -> list[dict[str, float]]:
    """So many values that cover the ranges evenly."""
    engine = torch.quasirandom.SobolEngine(len(ranges), scramble=True, seed=seed)
    return [placed(ranges, shares) for shares in engine.draw(count).tolist()]
