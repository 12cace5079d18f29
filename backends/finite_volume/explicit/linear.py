"""The stiff linear part of the method of lines, as a sparse matrix."""

import copy
import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from hybridflow.backends.finite_volume.explicit.derived import reach_of
from hybridflow.backends.finite_volume.explicit.rates import Rates
from hybridflow.parallel import blocks
from hybridflow.problem.equations.waves import diffusivities
from hybridflow.support.tensors import CachedArray
from hybridflow.timestepping.sparse import SparseLinear, sparse_jacobian

_STEP = 1e-5  # of a channel's size: it balances truncation and round-off in a central difference
_POWER_STEPS = 20  # of the power method, on the matrix squared. They come within
_POWER_MARGIN = 1.1  # this factor of the spectral radius.
_WAVE_EXCESS = 1.5  # A radius so far above each channel's own row sums comes from waves,
_WAVE_MARGIN = 1.25  # whose imaginary eigenvalues need a step that is shorter by this factor.


def diffusion(rates: Rates, state: Tensor, t: float) -> Tensor:
    """The diffusion rate `sum(|diffusivity| / spacing**order)`, as `(batch, channel, *space)`."""
    frame = rates.frame(state, t)
    rows = [torch.zeros_like(channel) for channel in frame.channels[: state.shape[1]]]
    for row, (axis, h) in itertools.product(range(len(rows)), enumerate(rates.mesh.spacing)):
        for order, factor in diffusivities(rates.pde, row, axis):
            diffusivity = rates.grid.field(factor)(frame).abs().nan_to_num(0, 0)
            rows[row] = rows[row] + diffusivity / h**order
    return rates.window.crop(torch.cat(rows, 1))


class StiffPart(SparseLinear):
    """The sparse matrix L that the method of lines integrates exactly, in `dt(u) + L u = F`.

    L is minus the Jacobian of the diffusive terms, or of all `rates` if `whole`. It is taken at a
    uniform state, with the values of the cell or wall of `state` that diffuses most. `radius`
    bounds its eigenvalues, and `has_flow` says that `exp(-t L)` is affordable. If it `adapts`, the
    diffusion depends on the state, and L can be `turned_down` to follow it.
    """

    def __init__(self, rates: Rates, state: Tensor, t: float, whole: bool) -> None:
        self.whole, decomp, window = whole, rates.mesh.decomp, rates.window
        by_channel = (1, -1, *[1] * len(window.shape))
        states = window.crop(rates.with_wall_states(window.widen(state), t))
        base = blocks.at_largest(decomp, diffusion(rates, states, t).sum(1), states)
        base = base.view(by_channel).expand(1, -1, *window.shape).clone()
        is_exact = whole or rates.conducts_linearly
        sizes = torch.from_numpy(decomp.largest(states.transpose(0, 1).flatten(1).abs(), 1))
        steps = torch.where(sizes > 0, sizes, 1.0) * (1 if is_exact else _STEP)
        reach, cells = reach_of(rates.pde.rates), math.prod(window.shape)
        entries = sparse_jacobian(lambda x: -rates.on_window(x, t, not whole), base, steps, reach)
        super().__init__(window, state.shape[1], *entries)
        in_channel = self.columns.array // cells == self.rows.array[:, None] // cells
        bound = float(decomp.largest((abs(self.values.array) * in_channel).sum(1)))
        vector = blocks.white_noise(decomp, state) * steps.view(by_channel)
        for _ in range(_POWER_STEPS):
            vector = self(self(vector / (float(decomp.largest(vector.abs())) or 1)))
        growth = _POWER_MARGIN * float(decomp.largest(vector.abs())) ** 0.5
        self._strongest = CachedArray(diffusion(rates, window.crop(base), t).numpy())
        has_waves = growth > _WAVE_EXCESS * bound
        self.adapts = not is_exact and reach == 2 and not has_waves
        self.has_flow = self.is_small or not has_waves
        self.is_small &= not self.adapts
        self.radius = max(bound, growth) * (_WAVE_MARGIN if has_waves else 1)

    def shares(self, rates: Rates, states: Sequence[Tensor], t: float) -> Tensor:
        """The ratio, at most 1, of the largest diffusivity among `states` to that built into L.

        It has a value for each cell and component, `(batch, channel, *space)`.
        """
        strongest: Tensor = torch.stack([diffusion(rates, state, t) for state in states]).amax(0)
        return strongest.div(self._strongest.like(strongest)).nan_to_num(1).clamp(max=1)

    def turned_down(self, shares: Tensor) -> "StiffPart":
        """A copy of L whose diffusion is weakened in each cell by the factors `shares`.

        The coupling of two cells is scaled by the mean of their factors. `shares` is
        `(batch, channel, *space)`, and the copy serves that batch alone.
        """
        flat, copied = shares.flatten(1), copy.copy(self)
        columns, values = self.columns.like(flat), self.values.like(flat)
        scaled = values * (self.window.widen(shares).flatten(1)[:, columns] + flat[..., None]) / 2
        on_diagonal = columns == self.rows.like(flat)[:, None]
        # What a row does not pass to another cell, it loses to a wall.
        missing = values.sum(1) * (1 + flat) / 2 - scaled.sum(2)
        copied._local = scaled + (on_diagonal & (values != 0)) * missing[..., None]
        copied._flows = copied._flow
        return copied
