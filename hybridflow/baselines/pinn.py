"""PINN (Raissi, Perdikaris and Karniadakis, 2019), on which six other baselines build.

A network maps `(t, x)` to the solution. The loss is the sum of three mean squares: the residual of
the equations at collocation points, the misfit of the initial state, and the residual of the
boundary conditions.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from hybridflow.baselines.base import Baseline, BaselineTask, mean_square
from hybridflow.baselines.pointwise import AutogradJets, Jets, at_walls, interior

_CHUNK = 8192  # points in one pass of a forecast, to bound its memory


def linear(inputs: int, outputs: int) -> nn.Linear:
    """A linear layer with Glorot's normal weights and a bias of zero."""
    layer = nn.Linear(inputs, outputs)
    nn.init.xavier_normal_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


def initialise_uniformly(network: nn.Module) -> None:
    """Give each linear layer Glorot's uniform weights and a bias of 0.01, as PINNsFormer does."""
    for layer in network.modules():
        if isinstance(layer, nn.Linear):
            nn.init.xavier_uniform_(layer.weight)
            nn.init.constant_(layer.bias, 0.01)


def perceptron(
    inputs: int, width: int, depth: int, outputs: int, activation: Callable[[], nn.Module] = nn.Tanh
) -> nn.Sequential:
    """A multilayer perceptron with `depth` hidden layers of `width` units, and a linear output."""
    sizes = [inputs, *[width] * depth]
    hidden = (m for pair in itertools.pairwise(sizes) for m in (linear(*pair), activation()))
    return nn.Sequential(*hidden, linear(width, outputs))


class Pinn(Baseline):
    """A physics-informed network of the coordinates, with soft initial and boundary conditions.

    Points are arrays `(point, 1 + dimension)`, time first, scaled so that the window and the box
    are [-1, 1]. A periodic axis enters by the sines and cosines of its first `harmonics`, so it
    needs no loss. The network is `architecture(inputs, width, depth, outputs)`.

    Adam sees `count` fresh points at each update. L-BFGS keeps `fixed_factor` times as many.
    """

    title = "PINN"
    rate = 3e-3
    count, fixed_factor = 1024, 4
    candidates: ClassVar[Sequence[dict[str, Any]]] = (
        {"width": 20, "depth": 8, "adam_share": 0.0},  # as published
        {"width": 32, "depth": 4, "adam_share": 0.3},
        {"width": 64, "depth": 3, "harmonics": 8, "adam_share": 0.6},
    )

    def __init__(
        self,
        task: BaselineTask,
        width: int,
        depth: int,
        harmonics: int = 1,
        adam_share: float = 0.5,
        architecture: Callable[[int, int, int, int], nn.Module] = perceptron,
    ) -> None:
        super().__init__(task)
        self.harmonics, self.adam_share = harmonics, adam_share
        self.residual, self.walls = interior(task, self.title), at_walls(task)
        axes = task.problem.axes
        scaled = (2 * (a.coordinates() - a.bounds[0]) / a.length - 1 for a in axes)
        grid = np.stack(np.meshgrid(-np.ones(1), *scaled, indexing="ij"), -1)
        self.grid = torch.from_numpy(grid.reshape(-1, 1 + len(axes))).to(task.device)
        self._start = task.initial[0].flatten(1).T.to(task.device)
        self.levels, self.scales = (x.to(task.device) for x in (task.levels, task.scales))
        self._is_fixed = False
        self.draw(self.count)
        inputs = 1 + sum(2 * harmonics if axis.periodic else 1 for axis in axes)
        self.network = architecture(inputs, width, depth, len(task.problem.pde.names))

    @property
    def like(self) -> Tensor:
        """A tensor with the dtype and the device of the network's weights."""
        return next(self.network.parameters())

    def uniform(self, count: int) -> Tensor:
        """Draw `count` scrambled Sobol points `(point, 1 + dimension)` in scaled time and space."""
        seed = int(torch.randint(2**31, ()))
        engine = torch.quasirandom.SobolEngine(self.grid.shape[1], scramble=True, seed=seed)
        return (2 * engine.draw(count, dtype=torch.float64) - 1).to(self.task.device)

    def draw(self, count: int) -> None:
        """Draw new collocation points for the residual and the initial and boundary conditions.

        There are `count` inside, up to `count` grid points at the start, and `count // 8` on each
        wall.
        """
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
        """The network's inputs `(..., feature)`: time, then each axis or its Fourier features."""
        features = [points[..., :1]]
        waves = torch.pi * torch.arange(1, self.harmonics + 1).to(points)
        for axis, x in zip(self.task.problem.axes, points[..., 1:].split(1, -1)):
            features += [(waves * x).sin(), (waves * x).cos()] if axis.periodic else [x]
        return torch.cat(features, -1)

    def scaled(self, points: Tensor) -> Tensor:
        """The network's output `(point, channel)`, which is the solution scaled to order one."""
        values: Tensor = self.network(self.features(points))
        return values

    def values(self, points: Tensor) -> Tensor:
        """The predicted solution `(point, channel)` at the `points`, in the problem's units.

        Its channels are the scalar components of all fields, pressures included.
        """
        return self.levels + self.scales * self.scaled(points.to(self.like))

    def jets(self, points: Tensor) -> Jets:
        """A function that gives any partial derivative of the solution at the `points`."""
        return AutogradJets(self.task, self.values, points.to(self.like))

    def residuals(self, points: Tensor) -> Tensor:
        """The PDE's scaled residuals `(point, equation)` for the network's solution at `points`."""
        return self.residual(self.jets(points), points)

    def start_misfits(self) -> Tensor:
        """The network's scaled errors `(point, channel)` at sample points of the initial state."""
        start = self._start[self.start_indices]
        misfits = self.values(self.grid[self.start_indices])[:, : start.shape[1]] - start
        return misfits / self.scales[: start.shape[1]]

    def wall_loss(self) -> Tensor:
        """The mean square of the boundary conditions' scaled residuals, over all walls."""
        misfits = [self.walls[w](self.jets(x), x).flatten() for w, x in self.wall_points.items()]
        return mean_square(torch.cat([self.grid.new_zeros(0), *misfits]))

    def condition_loss(self) -> Tensor:
        """The sum of the mean squares of the initial misfit and of the boundary residuals."""
        return mean_square(self.start_misfits()) + self.wall_loss()

    def loss(self) -> Tensor:
        return mean_square(self.residuals(self.points)) + self.condition_loss()

    def score(self) -> float:
        """The loss of a plain PINN, at 2048 fixed points that the training has not seen."""
        kept = self.points, self.start_indices, self.wall_points
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(2**31)
            Pinn.draw(self, 2048)
        quarters = (mean_square(self.residuals(x)).item() for x in self.points.chunk(4))
        total = sum(quarters) / 4 + self.condition_loss().item()
        self.points, self.start_indices, self.wall_points = kept
        return total

    def plain_loss(self) -> float:
        return self.score()

    @torch.no_grad()
    def forecast(self, steps: Sequence[int]) -> Iterator[Tensor]:
        """Yield the network's values on the grid at `steps`. Past the window it extrapolates."""
        self.float()
        for step in steps:
            points = self.grid.clone()
            points[:, 0] = 2 * step / self.task.window - 1
            values = torch.cat([self.values(chunk) for chunk in points.split(_CHUNK)])
            yield values.T[: self.task.problem.pde.size].reshape(self.task.initial.shape)
