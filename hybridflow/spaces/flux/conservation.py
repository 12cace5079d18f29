"""Finds the integrals that a flux form conserves."""

import numpy as np
import torch
from torch import Tensor

from hybridflow.equations.algebra import TIME
from hybridflow.protocols import Array
from hybridflow.spaces.flux.rates import Rates


def conserved_weights(rates: Rates, initial: Tensor) -> list[Array | None]:
    """Each channel's weight in a conserved integral, if it has one, tried on random states."""
    if any(expr.has(TIME) for expr in rates.pde.expressions):  # Trials cannot cover all times.
        return [None] * rates.pde.size
    sizes = initial.abs().amax(tuple(range(2, initial.ndim)), keepdim=True)
    noise = torch.rand((4, *initial.shape[1:]), generator=torch.Generator().manual_seed(0))
    amplitudes = initial.new_tensor([1e-3, 0.1, 0.1, 1]).view(-1, *[1] * (initial.ndim - 1))
    noise = amplitudes * noise * torch.where(sizes > 0, sizes, float(sizes.max()) or 1.0)
    noise[1] *= sizes[0] > 0  # The size of a field at rest is a guess.
    with rates.pde.inputs.jittered():
        trials = rates(initial + noise, 0.0).numpy()
    trials = trials[np.isfinite(trials).reshape(4, -1).all(axis=1)]
    found: list[Array | None] = []
    for row in range(rates.pde.size):
        capacities = [t.capacity for t in rates.terms if t.row == row and t.capacity is not None]
        weights = [np.ones(rates.cells.points), *capacities] * (
            len(trials) > 0 and not rates.has_source[row]
        )
        totals = ((w, (w * trials[:, row]).reshape(len(trials), -1)) for w in weights)
        kept = (w / w.mean() for w, x in totals if (abs(x.sum(1)) <= 1e-11 * abs(x).sum(1)).all())
        found.append(next(kept, None))
    return found
