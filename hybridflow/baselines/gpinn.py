"""gPINN (Yu, Lu, Meng and Karniadakis, 2022): the residual's gradient must vanish too."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.baselines.coordinate import CoordinateMethod, perceptron
from hybridflow.baselines.method import mean_square
from hybridflow.baselines.pointwise import Autograd, Jets, Residual, half_widths, positions
from hybridflow.baselines.task import BaselineTask
from hybridflow.errors import InputError, UnsupportedError
from hybridflow.problem.equations.algebra import Jet, total_derivative
from hybridflow.problem.interpolation import dense, interpolation


class GPinn(CoordinateMethod):
    """The initial state is hard: `u = u0(x) + (1 - exp(-t/window))*N(x, t)`."""

    title, rate, adam_share, count = "gPINN", 3e-3, 0.6, 512
    candidates = (
        {"width": 32, "depth": 3, "weight": 1e-2},
        {"width": 32, "depth": 3, "weight": 1e-4},
        {"width": 64, "depth": 3, "weight": 1e-4, "harmonics": 8},
    )

    def __init__(
        self, task: BaselineTask, width: int, depth: int, weight: float, harmonics: int = 1
    ) -> None:
        super().__init__(task, harmonics)
        self.network, self.weight = perceptron(self.inputs, width, depth, self.outputs), weight
        rows = list(zip(self.residual.exprs, self.residual.sizes))
        axes = list(zip([None, *range(task.dimension)], half_widths(task)))
        try:
            exprs = [total_derivative(expr, axis) for axis, _ in axes for expr, _ in rows]
        except InputError as error:
            raise UnsupportedError(f"gPINN cannot differentiate these equations. {error}") from None
        self.gradient = Residual(task, exprs, [size / half for _, half in axes for _, size in rows])
        self._on_grid = functools.cache(
            lambda jet: task.problem.space.jet_values(task.initial, [jet])[0][0].to(task.device)
        )

    def draw(self, count: int) -> None:
        """Positions are the grid's, where the initial state and its derivatives are known."""
        super().draw(count)
        indices = torch.randint(len(self.grid), (count,)).to(self.grid.device)
        self.points = torch.cat([self.points[:, :1], self.grid[indices, 1:]], 1)

    def _change(self, points: Tensor) -> Tensor:
        first, scaled = self.pde.size, self.scaled(points.to(self.like))
        grown = (1 - torch.exp(-(points[:, :1] + 1) / 2)) * scaled[:, :first]
        return self.scales * torch.cat([grown, scaled[:, first:]], 1)

    def _initial(self, jet: Jet, weights: list[Tensor]) -> Tensor | float:
        if jet.time or jet.channel >= self.pde.size:
            return 0.0
        values: Tensor = torch.tensordot(weights[0], self._on_grid(jet._replace(given=False)), 1)
        for matrix in weights[1:]:
            values = torch.einsum("pi,pi...->p...", matrix, values)
        return values

    def _weights(self, points: Tensor) -> list[Tensor]:
        """For each axis, from the grid's values to those at the points."""
        found = []
        for axis, x in zip(self.task.problem.axes, positions(self.task, points)):
            places, index = np.unique(x, return_inverse=True)
            found.append(
                torch.from_numpy(dense(interpolation(axis, places))[index]).to(points.device)
            )
        return found

    def jets(self, points: Tensor) -> Jets:
        change = Autograd(self.task, self._change, points.to(self.like))
        weights = self._weights(points)
        return functools.cache(lambda jet: change(jet) + self._initial(jet, weights))

    def start_misfits(self) -> Tensor:
        return self.grid.new_zeros(0)

    def loss(self) -> Tensor:
        values = self.jets(self.points)
        gradient = (1 + self.task.dimension) * mean_square(self.gradient(values, self.points))
        inside = mean_square(self.residual(values, self.points)) + self.weight * gradient
        return inside + self.wall_loss()

    def values(self, points: Tensor) -> Tensor:
        """Without the initial state, which `forecast` adds on the grid."""
        return self._change(points)

    def forecast(self, steps: Sequence[int]) -> Iterator[Tensor]:
        start = self.task.initial.to(self.task.device)
        return (start + change for change in super().forecast(steps))
