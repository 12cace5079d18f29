"""Finds numerically the conserved integrals and a steady state of the method of lines."""

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.explicit.rates import Rates
from hybridflow.backends.finite_volume.terms import coefficients
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.problem.equations.algebra import TIME
from hybridflow.support.types import Array

_AMPLITUDES = (1e-3, 0.1, 0.1, 1)  # of the noise on trial states, from harmless to nonlinear
_CANCELLED = 1e-11  # A sum below this share of its terms' magnitudes is round-off.
_NEWTON_STEPS = 8  # Gauss-Newton converges within so many if there is a state at rest.
_STEP = 1e-6  # of the finite differences for its Jacobian
_AT_REST = 1e-12  # of the uniform level's rate: a smaller rate is round-off


def conserved_weights(rates: Rates, initial: Tensor) -> list[Array | None]:
    """For each state component u, a weight w `(*space)` such that `sum(w u)` is conserved, or None.

    The candidates are 1 and each capacity C in a term `D(flux)/C` of its equation. One is kept if
    the weighted sum of `dt(u)` vanishes for random states near `initial`.
    """
    if any(expr.has(TIME) for expr in rates.pde.expressions):  # Trials cannot cover all times.
        return [None] * rates.pde.size
    decomp, grid = rates.mesh.decomp, tuple(range(1, initial.ndim - 1))
    sizes = decomp.grid_max(initial.abs(), len(grid))
    random = torch.Generator().manual_seed(decomp.rank)
    noise = torch.rand((len(_AMPLITUDES), *initial.shape[1:]), generator=random)
    amplitudes = initial.new_tensor(_AMPLITUDES).view(-1, 1, *[1] * len(grid))
    noise = amplitudes * noise * torch.where(sizes > 0, sizes, float(sizes.max()) or 1.0)
    noise[1] *= sizes[0] > 0  # The size of a field at rest is a guess.
    with rates.pde.inputs.jittered():
        trials = rates(initial + noise, 0.0).numpy()
    trials = trials[[decomp.everywhere(np.isfinite(trial).all()) for trial in trials]]

    def cancels(parts: Array) -> bool:
        total, size = decomp.total(np.array([parts.sum(grid), abs(parts).sum(grid)]))
        return bool((abs(total) <= _CANCELLED * size).all())

    def weight(row: int) -> Array | None:
        if rates.has_source[row] or not len(trials):
            return None
        capacities = [t.capacity for t in rates.terms if t.row == row and t.capacity is not None]
        candidates = [np.ones(initial.shape[2:]), *capacities]
        return next((w for w in candidates if cancels(w * trials[:, row])), None)

    return list(map(weight, range(rates.pde.size)))


def rest_profile(rates: Rates, initial: Tensor, t: float) -> Tensor | None:
    """The variation `(1, channel, *space)` of a steady state about a uniform level, or None.

    An example is the depth of a lake at rest over its bed. Gauss-Newton seeks it among the linear
    combinations of the equations' coefficient fields, such that the central-flux rates vanish.
    """
    exprs = sorted({c for expr in rates.pde.nested for c in coefficients(expr)}, key=str)
    if not (exprs and rates.waves) or rates.conducts:
        return None
    decomp, mesh = rates.mesh.decomp, rates.mesh
    fields = [mesh.window.crop(torch.tensor(mesh.at_centres(e).at(t))) for e in exprs]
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
    for _ in range(_NEWTON_STEPS if shapes and first > 0 else 0):
        trials = level + profile + _STEP * torch.cat([0 * level, *shapes])
        miss, *moved = rates(trials, t, upwind=False).flatten(1)
        slopes = (torch.stack(moved, 1) - miss[:, None]) / _STEP
        if not decomp.is_finite(slopes):
            break
        if decomp.rms(miss[None]) < _AT_REST * first:
            return profile
        profile -= torch.tensordot(_least_squares(decomp, slopes, miss), torch.stack(shapes), 1)
    return None


def _least_squares(decomp: Decomposition, matrix: Tensor, right: Tensor) -> Tensor:
    """The x that minimises `|matrix x - right|`, where the rows are spread over the MPI ranks.

    The ranks exchange only the triangular factors of their local QR decompositions.
    """
    factor, width = torch.linalg.qr(torch.column_stack([matrix, right]), "r").R, matrix.shape[1] + 1
    triangles = factor.new_zeros((decomp.size, width, width))
    triangles[decomp.rank, : len(factor)] = factor
    rows, cutoff = decomp.total(triangles).flatten(0, 1), 2.0**-52 * decomp.total(len(right))
    return torch.mv(torch.linalg.pinv(rows[:, :-1], rtol=float(cutoff)), rows[:, -1])
