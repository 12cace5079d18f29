"""What the seven methods with a network of the coordinates share."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from hybridflow.baselines.method import Method, mean_square
from hybridflow.baselines.pointwise import Autograd, Jets, at_walls, interior
from hybridflow.baselines.task import BaselineTask

_CHUNK = 8192  # points in one pass of a forecast


def linear(inputs: int, outputs: int) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    nn.init.xavier_normal_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


def with_uniform_weights(network: nn.Module) -> nn.Module:
    """As PINNsFormer and RoPINN start."""
    for layer in network.modules():
        if isinstance(layer, nn.Linear):
            nn.init.xavier_uniform_(layer.weight)
            nn.init.constant_(layer.bias, 0.01)
    return network


def perceptron(
    inputs: int, width: int, depth: int, outputs: int, activation: Callable[[], nn.Module] = nn.Tanh
) -> nn.Sequential:
    sizes = [inputs, *[width] * depth]
    hidden = (m for pair in itertools.pairwise(sizes) for m in (linear(*pair), activation()))
    return nn.Sequential(*hidden, linear(width, outputs))


class CoordinateMethod(Method):
    """The loss of a PINN: the residual inside, at the walls and at t = 0, all soft.

    A periodic axis enters by the sines and cosines of its first `harmonics`, so it needs no loss.
    Adam sees fresh points at each update, and L-BFGS keeps `fixed_factor` times as many.
    """

    count, fixed_factor, initial_weight = 1024, 4, 1.0

    def __init__(self, task: BaselineTask, harmonics: int = 1) -> None:
        super().__init__(task)
        self.harmonics, self.pde = harmonics, task.problem.pde
        self.residual, self.walls = interior(task, self.title), at_walls(task)
        axes = task.problem.axes
        self.inputs = 1 + sum(2 * harmonics if axis.periodic else 1 for axis in axes)
        self.outputs = len(self.pde.names)
        scaled = (2 * (a.coordinates() - a.bounds[0]) / a.length - 1 for a in axes)
        grid = np.stack(np.meshgrid(-np.ones(1), *scaled, indexing="ij"), -1)
        self.grid = torch.from_numpy(grid.reshape(-1, 1 + len(axes))).to(task.device)
        self._start = task.initial[0].flatten(1).T.to(task.device)
        self.levels, self.scales = (x.to(task.device) for x in (task.levels, task.scales))
        self._is_fixed = False
        self.draw(self.count)

    def uniform(self, count: int) -> Tensor:
        """Scrambled Sobol points, which cover the window and the box evenly."""
        seed = int(torch.randint(2**31, ()))
        engine = torch.quasirandom.SobolEngine(self.grid.shape[1], scramble=True, seed=seed)
        return (2 * engine.draw(count, dtype=torch.float64) - 1).to(self.task.device)

    def draw(self, count: int) -> None:
        self.points = self.uniform(count)
        self.start_indices = torch.randperm(len(self.grid))[:count].to(self.task.device)
        self.wall_points = {wall: self.points[: count // 8].clone() for wall in self.walls}
        for (axis, side), points in self.wall_points.items():
            points[:, 1 + axis] = 2 * side - 1

    def prepare(self, progress: float, fixed: bool) -> None:
        if not self._is_fixed:
            self.draw(self.count * (self.fixed_factor if fixed else 1))
        self._is_fixed = fixed

    def features(self, points: Tensor) -> Tensor:
        found = [points[..., :1]]
        waves = math.pi * torch.arange(1, self.harmonics + 1).to(points)
        for axis, x in zip(self.task.problem.axes, points[..., 1:].split(1, -1)):
            found += [(waves * x).sin(), (waves * x).cos()] if axis.periodic else [x]
        return torch.cat(found, -1)

    def scaled(self, points: Tensor) -> Tensor:
        """The network's output, which is of order one."""
        values: Tensor = self.network(self.features(points))
        return values

    def values(self, points: Tensor) -> Tensor:
        """All channels `(point, channel)`, in the problem's own units."""
        return self.levels + self.scales * self.scaled(points.to(self.like))

    def jets(self, points: Tensor) -> Jets:
        return Autograd(self.task, self.values, points.to(self.like))

    def residuals(self, points: Tensor) -> Tensor:
        return self.residual(self.jets(points), points)

    def start_misfits(self) -> Tensor:
        start = self._start[self.start_indices]
        misfits = self.values(self.grid[self.start_indices])[:, : start.shape[1]] - start
        return misfits / self.scales[: start.shape[1]]

    def wall_loss(self) -> Tensor:
        misfits = [self.walls[w](self.jets(x), x).flatten() for w, x in self.wall_points.items()]
        return mean_square(torch.cat([self.grid.new_zeros(0), *misfits]))

    def condition_loss(self) -> Tensor:
        return self.initial_weight * mean_square(self.start_misfits()) + self.wall_loss()

    def loss(self) -> Tensor:
        return mean_square(self.residuals(self.points)) + self.condition_loss()

    def score(self) -> float:
        """The plain loss, on points that are the same each time and that training has not seen."""
        kept = self.points, self.start_indices, self.wall_points
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(2**31)
            CoordinateMethod.draw(self, 2048)
        inside = (
            sum(float(mean_square(self.residuals(x).detach())) for x in self.points.chunk(4)) / 4
        )
        total = inside + float((mean_square(self.start_misfits()) + self.wall_loss()).detach())
        self.points, self.start_indices, self.wall_points = kept
        return total if math.isfinite(total) else math.inf

    @torch.no_grad()
    def forecast(self, steps: Sequence[int]) -> Iterator[Tensor]:
        """Past the window, the frozen network is asked for later times."""
        self.float()
        for step in steps:
            points = self.grid.clone()
            points[:, 0] = 2 * step / self.task.window - 1
            values = torch.cat([self.values(chunk) for chunk in points.split(_CHUNK)])
            yield values.T[: self.pde.size].reshape(self.task.initial.shape)
