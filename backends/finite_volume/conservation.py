"""Finds the integrals that a flux form conserves."""

import math

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.explicit.rates import Rates
from hybridflow.problem.equations.algebra import TIME
from hybridflow.support.types import Array


def conserved_weights(rates: Rates, initial: Tensor) -> list[Array | None]:
    """Each channel's weight in a conserved integral, if it has one, tried on random states."""
    if any(expr.has(TIME) for expr in rates.pde.expressions):  # Trials cannot cover all times.
        return [None] * rates.pde.size
    decomp = rates.cells.decomp
    sizes = decomp.grid_max(initial.abs(), initial.ndim - 2)
    noise = torch.rand(
        (4, *initial.shape[1:]), generator=torch.Generator().manual_seed(decomp.rank)
    )
    amplitudes = initial.new_tensor([1e-3, 0.1, 0.1, 1]).view(-1, *[1] * (initial.ndim - 1))
    noise = amplitudes * noise * torch.where(sizes > 0, sizes, float(sizes.max()) or 1.0)
    noise[1] *= sizes[0] > 0  # The size of a field at rest is a guess.
    with rates.pde.inputs.jittered():
        trials = rates(initial + noise, 0.0).numpy()
    trials = trials[[decomp.everywhere(np.isfinite(trial).all()) for trial in trials]]
    grid = tuple(range(1, initial.ndim - 1))

    def is_zero(parts: Array) -> bool:
        total, size = decomp.total(np.array([parts.sum(grid), abs(parts).sum(grid)]))
        return bool((abs(total) <= 1e-11 * size).all())

    found: list[Array | None] = []
    for row in range(rates.pde.size):
        capacities = [t.capacity for t in rates.terms if t.row == row and t.capacity is not None]
        weights = [np.ones(initial.shape[2:]), *capacities] * (
            len(trials) > 0 and not rates.has_source[row]
        )
        kept = next((w for w in weights if is_zero(w * trials[:, row])), None)
        cells = math.prod(rates.cells.points)
        found.append(None if kept is None else kept / (decomp.total(kept.sum()) / cells))
    return found
