"""A better midpoint for the defect, where waves carry slopes that the prior's grid misses."""

import torch
from torch import Tensor

from hybridflow.protocols import Pair
from hybridflow.spaces.flux.cells import remap, slopes
from hybridflow.spaces.flux.rates import Rates
from hybridflow.spaces.flux.upwind import monotone


def sharpening(coarse: Rates, tau: float) -> Pair | None:
    """Replaces what waves do in the prior's step by what they do to a finer grid's slopes.

    Their speeds are frozen at the prior's, so the equations are not evaluated on that grid.
    """
    axes, rough = coarse.cells.axes, coarse.limiter is monotone

    def change(field: Tensor, axis: int, limited: bool) -> Tensor:
        per_cell = tau * field.shape[axis + 2] / axes[axis].length
        return slopes(field, axis + 2, axes[axis].periodic, limited) * per_cell

    def drift(state: Tensor, start: Tensor) -> Tensor:
        frame, points = coarse.frame(start), tuple(state.shape[2:])
        theirs, ours = -tau * coarse.upwinding(frame), torch.zeros_like(state)
        for waves in coarse.waves:
            rows, columns, entries = zip(*waves.jacobian(frame))
            speeds = remap(torch.cat(entries, 1), points, axes).split(1, 1)
            wide, narrow = change(start, waves.axis, False), change(state, waves.axis, rough)
            for row, column, entry, speed in zip(rows, columns, entries, speeds):
                theirs[:, row] += entry[:, 0] * wide[:, column]
                ours[:, row] -= speed[:, 0] * narrow[:, column]
        return ours + remap(theirs, points, axes, limited=False)

    return drift if coarse.waves else None
