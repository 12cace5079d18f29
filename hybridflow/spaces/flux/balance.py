"""Finds a state at rest that follows the coefficients, as a lake's depth follows its bed.

Transfers act on the departure from it, so a coarse grid does not disturb that rest.
"""

import numpy as np
import torch
from torch import Tensor

from hybridflow.spaces.flux.rates import Rates
from hybridflow.spaces.flux.terms import coefficients


def rest_profile(rates: Rates, initial: Tensor, t: float) -> Tensor | None:
    """A sum of multiples of the coefficients that, over a uniform level, has no rate at all."""
    exprs = sorted({c for expr in rates.pde.nested for c in coefficients(expr)}, key=str)
    if not (exprs and rates.waves) or rates.conducts:
        return None
    with np.errstate(all="ignore"):
        fields = [x - x.mean() for x in (rates.cells.at_centres(e).at(t)[0, 0] for e in exprs)]
    # A channel of one sign, such as a depth, has a level. The others are taken to rest at zero.
    level, shapes = torch.zeros_like(initial), []
    for channel, values in enumerate(initial[0]):
        if values.min() >= 0 and values.max() > 0:
            level[0, channel] = values.max()
            for field in (field for field in fields if 0 < np.ptp(field) < np.inf):
                shapes.append(torch.zeros_like(initial))
                shapes[-1][0, channel] = values.max() * torch.from_numpy(field / np.ptp(field))
    profile, first = torch.zeros_like(initial), rates(level, t, upwind=False).norm()
    for _ in range(8 if shapes and first > 0 else 0):  # Gauss-Newton
        trials = level + profile + 1e-6 * torch.cat([0 * level, *shapes])
        miss, *moved = rates(trials, t, upwind=False).flatten(1)
        slopes = (torch.stack(moved, 1) - miss[:, None]) / 1e-6
        if not slopes.isfinite().all():
            break
        if miss.norm() < 1e-12 * first:
            return profile
        profile -= torch.tensordot(torch.linalg.pinv(slopes) @ miss, torch.stack(shapes), 1)
    return None
