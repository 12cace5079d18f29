"""The conditions on the walls of a box, as all finite-volume schemes read them.

A wall is named by `(axis, side)`, where side 0 is the low end of the axis and 1 the high end.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hybridflow.backends.finite_volume.stencils import inward, lower, upper
from hybridflow.backends.finite_volume.upwinding import minmod
from hybridflow.parallel.padding import Edge
from hybridflow.problem.equations.algebra import Expr, jets
from hybridflow.problem.equations.pde import Condition, Pde, Wall
from hybridflow.problem.equations.walls import as_mirror, plain_form
from hybridflow.problem.grid import Axis
from hybridflow.support.tensors import Values

# Weights of the cells nearest to a wall, from the first inwards, that extrapolate a field:
LINEAR_TO_WALL = (1.5, -0.5)  # along a straight line to the wall,
CUBIC_TO_GHOST = (4, -6, 4, -1)  # and along a cubic to the centre of a cell beyond it.
WALL_CELLS = len(CUBIC_TO_GHOST)  # No extrapolation to a wall reads more.


def normal_order(condition: Condition) -> int:
    """The order of the highest normal derivative in a boundary condition: 0 for Dirichlet's."""
    return max(jet.order[condition.axis] for jet in jets(condition.expr).values())


class Boundary(NamedTuple):
    """One wall of a box and its boundary conditions. Fields are `(batch, channel, *space)`."""

    axis: int
    side: int
    conditions: Sequence[Condition] = ()

    @property
    def outward(self) -> int:
        """The sign of the outward normal along the axis: -1 at the low wall, 1 at the high one."""
        return 2 * self.side - 1

    @property
    def channels(self) -> set[int]:
        """The components that stand in this wall's conditions."""
        return {jet.channel for c in self.conditions for jet in jets(c.expr).values()}

    def given(self, order: int) -> dict[int, Expr]:
        """The Dirichlet (`order` 0) or Neumann (1) data on this wall, by component of the state.

        Conditions that tie several unknowns together, such as Robin's, are left out.
        """
        forms = filter(None, map(plain_form, self.conditions))
        return {channel: value for channel, times, value in forms if times == order}

    def without_zero_slopes(self) -> "Boundary":
        """This wall without its homogeneous Neumann conditions."""
        kept = [c for c in self.conditions if not ((x := as_mirror(c)) and x[1].sign > 0)]
        return self._replace(conditions=kept)

    def layer(self, field: Tensor, depth: int = 0) -> Tensor:
        """A view of the layer of `field` that lies `depth` places inside this wall."""
        return inward(field, self.axis + 2, self.side, depth)

    def with_layer(self, field: Tensor, layer: Tensor) -> Tensor:
        """A copy of `field` with `layer` in place of its layer at this wall."""
        rest = (lower if self.side else upper)(field, self.axis + 2)
        parts = [layer.expand_as(self.layer(field)), rest]
        return torch.cat(parts[:: -self.outward], self.axis + 2)

    def extrapolated(self, field: Tensor, weights: Sequence[float]) -> Values:
        """Extrapolate `field` as the sum of its layers nearest to this wall times `weights`."""
        return sum(weight * self.layer(field, depth) for depth, weight in enumerate(weights))

    def limited_slope(self, field: Tensor) -> Values:
        """The inward change per cell of `field` at this wall: the minmod of its first two jumps."""
        first, second, third = (self.layer(field, depth) for depth in range(3))
        return minmod(second - first, third - second)

    def limited_value(self, field: Tensor) -> Values:
        """`field` extrapolated linearly to this wall, without overshoot beside a shock."""
        return self.layer(field) - self.limited_slope(field) / 2

    def curved_value(self, field: Tensor) -> Values:
        """`field` extrapolated to this wall by a parabola, which is limited beside a shock."""
        layers = [self.layer(field, depth) for depth in range(WALL_CELLS)]
        first, second, third = (inner - outer for outer, inner in itertools.pairwise(layers))
        curvature = minmod(second - first, third - second)
        return layers[0] - minmod(first - 0.75 * curvature, second - 1.75 * curvature) / 2


def boundaries(
    conditions: Iterable[Condition], axes: Sequence[Axis]
) -> dict[tuple[int, int], Boundary]:
    """Group boundary conditions by wall `(axis, side)`. A wall with none has an entry too."""
    conditions = list(conditions)
    walls = [(k, side) for k, axis in enumerate(axes) if not axis.periodic for side in (0, 1)]
    return {wall: Boundary(*wall, [c for c in conditions if c[:2] == wall]) for wall in walls}


def padding_edge(pde: Pde, axis: int, periodic: bool) -> Edge:
    """How a convolution pads a state past the two ends of `axis`.

    A channel with a constant value on a wall is mirrored oddly about it, and any other evenly.
    """
    if periodic:
        return Edge("periodic")
    walls = [[Wall(1), Wall(1)] for _ in pde.channels]
    for condition in pde.conditions:
        if condition.axis == axis and (image := as_mirror(condition)):
            walls[image[0]][condition.side] = image[1]
    signs = tuple((low.sign, high.sign) for low, high in walls)
    return Edge("mirror", signs, tuple((low.value, high.value) for low, high in walls))
