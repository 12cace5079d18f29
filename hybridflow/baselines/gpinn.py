"""gPINN (Yu, Lu, Meng and Karniadakis, 2022): the gradient of the residual must vanish too.

For the residual r, the loss is `mean(r^2) + weight * sum_k mean((dr/dz_k)^2)` and that of the
walls, where `z_k` runs over time and the axes of space.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.baselines.base import BaselineTask, mean_square
from hybridflow.baselines.pinn import Pinn
from hybridflow.baselines.pointwise import Jets, PointResidual, half_widths, positions
from hybridflow.errors import InputError, UnsupportedError
from hybridflow.problem.equations.algebra import Jet, total_derivative
from hybridflow.problem.interpolation import dense, interpolation


class GPinn(Pinn):
    """A gradient-enhanced PINN with a hard initial state: `u = u0(x) + (1 - exp(-t/T)) N(t, x)`.

    T is the length of the window, and `weight` multiplies the loss of the residual's gradient.
    """

    title = "gPINN"
    count = 512
    candidates = (
        {"width": 32, "depth": 3, "weight": 1e-2},
        {"width": 32, "depth": 3, "weight": 1e-4},
        {"width": 64, "depth": 3, "weight": 1e-4, "harmonics": 8},
    )

    def __init__(self, task: BaselineTask, weight: float, **sizes: Any) -> None:
        super().__init__(task, adam_share=0.6, **sizes)
        self.weight = weight
        rows = list(zip(self.residual.exprs, self.residual.sizes))
        axes = list(zip([None, *range(task.dimension)], half_widths(task)))
        try:
            exprs = [total_derivative(expr, axis) for axis, _ in axes for expr, _ in rows]
        except InputError as error:
            raise UnsupportedError(f"gPINN cannot differentiate these equations. {error}") from None
        self.gradient = PointResidual(task, exprs, [s / half for _, half in axes for _, s in rows])
        self._on_grid = functools.cache(
            lambda jet: task.problem.space.jet_values(task.initial, [jet])[0][0].to(task.device)
        )

    def draw(self, count: int) -> None:
        """Draw collocation points at positions of the grid, where the initial state is known."""
        super().draw(count)
        indices = torch.randint(len(self.grid), (count,)).to(self.grid.device)
        self.points = torch.cat([self.points[:, :1], self.grid[indices, 1:]], 1)

    def values(self, points: Tensor) -> Tensor:
        """The predicted solution `(point, channel)` at the `points`, less the initial state.

        `jets` and `forecast` add the initial state back.
        """
        evolving, scaled = self.task.problem.pde.size, self.scaled(points.to(self.like))
        grown = (1 - torch.exp(-(points[:, :1] + 1) / 2)) * scaled[:, :evolving]
        return self.scales * torch.cat([grown, scaled[:, evolving:]], 1)

    def jets(self, points: Tensor) -> Jets:
        change = super().jets(points)
        matrices = []  # for each axis, `(point, grid point)`, which interpolates along it
        for axis, x in zip(self.task.problem.axes, positions(self.task, points)):
            places, index = np.unique(x, return_inverse=True)
            matrix = dense(interpolation(axis, places))[index]
            matrices.append(torch.from_numpy(matrix).to(points.device))

        @functools.cache
        def derivative(jet: Jet) -> Tensor:
            if jet.time or jet.channel >= self.task.problem.pde.size:
                return change(jet)
            part: Tensor = torch.tensordot(matrices[0], self._on_grid(jet._replace(given=False)), 1)
            for matrix in matrices[1:]:
                part = torch.einsum("pi,pi...->p...", matrix, part)
            return change(jet) + part

        return derivative

    def start_misfits(self) -> Tensor:
        return self.grid.new_zeros(0)

    def loss(self) -> Tensor:
        values = self.jets(self.points)
        gradient = (1 + self.task.dimension) * mean_square(self.gradient(values, self.points))
        inside = mean_square(self.residual(values, self.points)) + self.weight * gradient
        return inside + self.wall_loss()

    def forecast(self, steps: Sequence[int]) -> Iterator[Tensor]:
        start = self.task.initial.to(self.task.device)
        return (start + change for change in super().forecast(steps))
