"""hp-VPINN (Kharazmi, Zhang and Karniadakis, 2021): the residual against local polynomials."""

import functools

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor, nn

from hybridflow.baselines.coordinate import CoordinateMethod, perceptron
from hybridflow.baselines.method import mean_square
from hybridflow.baselines.task import BaselineTask
from hybridflow.support.types import Array

CONDITION_WEIGHT, NODES = 10.0, 8


class Sine(nn.Module):
    def forward(self, z: Tensor) -> Tensor:
        return z.sin()


def tested(elements: int, nodes: int) -> tuple[Array, Array]:
    """The Gauss points of equal elements on [-1, 1], and the matrix from values there to integrals.

    The test functions are `P[k+1] - P[k-1]`. Each integral is over the element scaled to [-1, 1].
    """
    points, weights = legendre.leggauss(nodes)
    values = legendre.legvander(points, nodes - 1).T
    places = (2 * np.arange(elements)[:, None] + 1 + points) / elements - 1
    return places.ravel(), np.kron(np.eye(elements), (values[2:] - values[:-2]) * weights)


class HpVpinn(CoordinateMethod):
    """Time is one more axis, with one element. The axes of space share about `points` points."""

    title, rate, adam_share = "hp-VPINN", 3e-3, 0.4
    candidates = (
        {"width": 20, "depth": 4, "points": 2000, "sine": True},
        {"width": 32, "depth": 3, "points": 4000},
        {"width": 64, "depth": 3, "points": 8000, "harmonics": 4},
    )

    def __init__(
        self,
        task: BaselineTask,
        width: int,
        depth: int,
        points: int,
        sine: bool = False,
        harmonics: int = 1,
    ) -> None:
        super().__init__(task, harmonics)
        self.network = perceptron(
            self.inputs, width, depth, self.outputs, Sine if sine else nn.Tanh
        )
        elements = max(1, min(16, round((points / NODES) ** (1 / task.dimension) / NODES)))
        places, matrices = zip(tested(1, NODES), *[tested(elements, NODES)] * task.dimension)
        mesh = np.stack(np.meshgrid(*places, indexing="ij"), -1)
        self.nodes = torch.from_numpy(mesh).to(task.device)
        self._matrices = [torch.from_numpy(matrix).to(task.device) for matrix in matrices]

    def integrals(self, values: Tensor) -> Tensor:
        """From `(*nodes, row)` to `(row, *tests)`."""
        return functools.reduce(
            lambda x, m: torch.tensordot(x, m, ([0], [1])), self._matrices, values
        )

    def loss(self) -> Tensor:
        residuals = self.residuals(self.nodes.flatten(0, -2)).view(*self.nodes.shape[:-1], -1)
        return mean_square(self.integrals(residuals)) + CONDITION_WEIGHT * self.condition_loss()

    def plain_loss(self) -> float:
        return float(self.loss().detach())
