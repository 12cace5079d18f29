"""hp-VPINN (Kharazmi, Zhang and Karniadakis, 2021): the residual tested by local polynomials.

The loss is the mean square of the integrals of the residual against each element's test functions,
plus `CONDITION_WEIGHT` times a PINN's loss of the initial and boundary conditions.
"""

import functools

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor, nn

from hybridflow.baselines.base import BaselineTask, mean_square
from hybridflow.baselines.pinn import Pinn, perceptron
from hybridflow.support.types import Array

CONDITION_WEIGHT = 10.0
NODES = 8  # Gauss points along each axis of an element


class Sine(nn.Module):
    """The activation `sin(z)`."""

    def forward(self, z: Tensor) -> Tensor:
        return z.sin()


def quadrature(elements: int, nodes: int) -> tuple[Array, Array]:
    """The Gauss points of equal elements on [-1, 1], and the matrix from values there to integrals.

    The matrix is `(test function, point)`. The test functions are the differences `P[k+1] - P[k-1]`
    of Legendre polynomials, and each integral is over its element scaled to [-1, 1].
    """
    points, weights = legendre.leggauss(nodes)
    values = legendre.legvander(points, nodes - 1).T
    places = (2 * np.arange(elements)[:, None] + 1 + points) / elements - 1
    return places.ravel(), np.kron(np.eye(elements), (values[2:] - values[:-2]) * weights)


class HpVpinn(Pinn):
    """A variational PINN on a tensor mesh of about `points` Gauss points, with one element in time.

    `sine` replaces the tanh activation by a sine.
    """

    title = "hp-VPINN"
    candidates = (
        {"width": 20, "depth": 4, "points": 2000, "sine": True},
        {"width": 32, "depth": 3, "points": 4000},
        {"width": 64, "depth": 3, "points": 8000, "harmonics": 4},
    )

    def __init__(self, task: BaselineTask, points: int, sine: bool = False, **sizes: int) -> None:
        architecture = functools.partial(perceptron, activation=Sine if sine else nn.Tanh)
        super().__init__(task, adam_share=0.4, architecture=architecture, **sizes)
        elements = max(1, min(16, round((points / NODES) ** (1 / task.dimension) / NODES)))
        rules = [quadrature(1, NODES), *[quadrature(elements, NODES)] * task.dimension]
        mesh = np.stack(np.meshgrid(*(places for places, _ in rules), indexing="ij"), -1)
        self.nodes = torch.from_numpy(mesh).to(task.device)
        self._matrices = [torch.from_numpy(matrix).to(task.device) for _, matrix in rules]

    def loss(self) -> Tensor:
        values = self.residuals(self.nodes.flatten(0, -2)).view(*self.nodes.shape[:-1], -1)
        for matrix in self._matrices:  # from `(*nodes, equation)` to `(equation, *tests)`
            values = torch.tensordot(values, matrix, ([0], [1]))
        return mean_square(values) + CONDITION_WEIGHT * self.condition_loss()

    def plain_loss(self) -> float:
        return self.loss().item()
