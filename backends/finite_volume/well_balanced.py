"""Finds a state at rest that follows the coefficients, as a lake's depth follows its bed.

Transfers act on the departure from it, so a coarse grid does not disturb that rest.
"""

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.explicit.rates import Rates
from hybridflow.backends.finite_volume.terms import coefficients
from hybridflow.parallel.decomposition import Decomposition


def rest_profile(rates: Rates, initial: Tensor, t: float) -> Tensor | None:
    """A sum of multiples of the coefficients that, over a uniform level, has no rate at all."""
    exprs = sorted({c for expr in rates.pde.nested for c in coefficients(expr)}, key=str)
    if not (exprs and rates.waves) or rates.conducts:
        return None
    decomp, cells = rates.cells.decomp, rates.cells
    fields = [cells.window.crop(torch.tensor(cells.at_centres(e).at(t))) for e in exprs]
    fields = [(x - decomp.grid_mean(x))[0, 0] for x in fields]
    fields = [x / extent for x in fields if 0 < (extent := decomp.extent(x)) < np.inf]
    # A channel of one sign, such as a depth, has a level. The others are taken to rest at zero.
    level, shapes = torch.zeros_like(initial), []
    for channel, values in enumerate(initial[0]):
        if decomp.least(values) >= 0 and (top := float(decomp.largest(values))) > 0:
            level[0, channel] = top
            for field in fields:
                shapes.append(torch.zeros_like(initial))
                shapes[-1][0, channel] = top * field
    profile, first = torch.zeros_like(initial), decomp.rms(rates(level, t, upwind=False))
    for _ in range(8 if shapes and first > 0 else 0):  # Gauss-Newton
        trials = level + profile + 1e-6 * torch.cat([0 * level, *shapes])
        miss, *moved = rates(trials, t, upwind=False).flatten(1)
        slopes = (torch.stack(moved, 1) - miss[:, None]) / 1e-6
        if not decomp.is_finite(slopes):
            break
        if decomp.rms(miss[None]) < 1e-12 * first:
            return profile
        profile -= torch.tensordot(_least_squares(decomp, slopes, miss), torch.stack(shapes), 1)
    return None


def _least_squares(decomp: Decomposition, matrix: Tensor, right: Tensor) -> Tensor:
    """Each rank's rows are reduced to a triangle, so that none sees the others'."""
    own, width = torch.linalg.qr(torch.column_stack([matrix, right]), "r").R, matrix.shape[1] + 1
    triangles = own.new_zeros((decomp.size, width, width))
    triangles[decomp.rank, : len(own)] = own
    rows, cut = decomp.total(triangles).flatten(0, 1), 2.0**-52 * decomp.total(len(right))
    found: Tensor = torch.linalg.pinv(rows[:, :-1], rtol=float(cut)) @ rows[:, -1]
    return found
