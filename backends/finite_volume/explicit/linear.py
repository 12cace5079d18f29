"""The stiff linear part of a flux form, as a sparse matrix."""

import copy
import functools
import itertools
import math
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from hybridflow.backends.finite_volume.explicit.probing import reach_of, sparse_jacobian
from hybridflow.backends.finite_volume.explicit.rates import Rates
from hybridflow.parallel import blocks
from hybridflow.problem.equations.waves import diffusivities
from hybridflow.support.tensors import CachedArray
from hybridflow.timestepping.sparse import SparseLinear


def diffusion(rates: Rates, state: Tensor, t: float) -> Tensor:
    """How fast each channel diffuses across each cell."""
    frame = rates.frame(state, t)
    rows = [torch.zeros_like(channel) for channel in frame.channels[: state.shape[1]]]
    for row, (axis, h) in itertools.product(range(len(rows)), enumerate(rates.cells.spacing)):
        for order, factor in diffusivities(rates.pde, row, axis):
            rows[row] = (
                rows[row] + rates.grid.field(factor)(frame).abs().nan_to_num(0, 0) / h**order
            )
    return rates.window.crop(torch.cat(rows, 1))


class StiffPart(SparseLinear):
    """Minus the Jacobian of the conducted fluxes, or of all of `rates` if it is `whole`.

    It is taken at a uniform state, with the values of the cell or wall that diffuses most.
    """

    def __init__(self, rates: Rates, state: Tensor, t: float, whole: bool) -> None:
        size, decomp, self.whole = state.shape[1], rates.cells.decomp, whole
        points, window = rates.cells.points, rates.window
        states = torch.cat(rates.with_wall_states(state, t))
        base = blocks.at_largest(decomp, diffusion(rates, states, t).sum(1), states)
        base = base.view(1, -1, *[1] * len(points)).expand(1, size, *window.shape).clone()
        exact = whole or rates.conducts_linearly
        sizes = torch.from_numpy(decomp.largest(states.transpose(0, 1).flatten(1).abs(), 1))
        steps = torch.where(sizes > 0, sizes, 1.0) * (1 if exact else 1e-5)
        reach, cells = reach_of(rates.pde.rates), math.prod(window.shape)
        central = functools.partial(rates.on_window, t=t, upwind=False, stiff_only=not whole)
        super().__init__(window, size, *sparse_jacobian(lambda x: -central(x), base, steps, reach))
        own = self.columns.array // cells == self.own.array[:, None] // cells
        bound = float(decomp.largest((abs(self.values.array) * own).sum(1)))
        vector = blocks.white_noise(decomp, state) * steps.view(-1, *[1] * len(points))
        for _ in range(20):
            vector = self(self(vector / (float(decomp.largest(vector.abs())) or 1)))
        growth = 1.1 * float(decomp.largest(vector.abs())) ** 0.5
        self._strongest = CachedArray(diffusion(rates, window.crop(base), t).numpy())
        has_waves = growth > 1.5 * bound
        # Where diffusion depends on the state, the matrix can be turned down to follow it.
        self.adapts = not exact and reach == 2 and not has_waves
        self.has_flow = self.is_small or not has_waves
        self.is_small &= not self.adapts
        self.radius = max(bound, growth) * (1.25 if has_waves else 1)  # Waves leave less room.

    def shares(self, rates: Rates, states: Sequence[Tensor], t: float) -> Tensor:
        """In each cell, the strongest diffusion among `states` over the matrix's own."""
        found = torch.stack([diffusion(rates, state, t) for state in states]).amax(0)
        return cast(Tensor, found / self._strongest.like(found)).nan_to_num(1).clamp(max=1)

    def turned_down(self, shares: Tensor) -> "StiffPart":
        """For one batch: each exchange between two cells is scaled by their mean share."""
        flat, other = shares.flatten(1), copy.copy(self)
        columns, values = self.columns.like(flat), self.values.like(flat)
        scaled = values * (self.window.widen(shares).flatten(1)[:, columns] + flat[..., None]) / 2
        on_diagonal = columns == self.own.like(flat)[:, None]
        # What a row does not pass to another cell, it loses to a wall.
        missing = values.sum(1) * (1 + flat) / 2 - scaled.sum(2)
        other._local = scaled + (on_diagonal & (values != 0)) * missing[..., None]
        other._flows = other._flow
        return other
