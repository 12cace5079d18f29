"""The state of the Godunov scheme on a wall, for outputs."""

import functools

import torch
from torch import Tensor

from hybridflow.backends.finite_volume.godunov.problem import GodunovScheme
from hybridflow.backends.finite_volume.mesh import Mesh
from hybridflow.backends.finite_volume.walls import boundaries
from hybridflow.problem.equations.algebra import Expr
from hybridflow.problem.equations.evaluation import Pointwise
from hybridflow.problem.equations.pde import Pde
from hybridflow.problem.equations.waves import flux_jacobian, speeds

_SWEEPS = 4  # of Newton's method over the conditions. It starts near the solution.


class WallState:
    """Extrapolates a state to the low (`side` 0) or high (1) wall of `axis`, under its conditions.

    Each condition sets the component that owns it, unless all waves leave there. Shallow water is
    extrapolated in its level, so that a lake at rest is level up to the wall.
    """

    def __init__(self, scheme: GodunovScheme, pde: Pde, mesh: Mesh, axis: int, side: int) -> None:
        self._wall = boundaries(pde.conditions, mesh.axes)[axis, side].without_zero_slopes()
        self._scheme, self._in_cells = scheme, functools.cache(mesh.at_centres)
        sampled = functools.partial(mesh.at_wall, axis=axis, side=side)
        self._pointwise = functools.cache(lambda expr: Pointwise([expr], sampled))
        is_firm = not self._wall.conditions or (axis, side) in scheme.mirrors
        self._speeds = [] if is_firm else speeds(flux_jacobian(pde, axis, pde.dimension))

    def __call__(self, state: Tensor, t: float) -> Tensor:
        """The layer `(batch, channel, *space)` on the wall, from a `state` that has its halo."""
        wall, water, symbols = self._wall, self._scheme.water, self._scheme.law.channels
        layers = list(wall.curved_value(state).split(1, 1))

        def value(expr: Expr) -> Tensor:
            function = self._pointwise(expr)
            result: Tensor = function(
                [layers[j.channel] for j in function.jets.values()], state, t
            )[0]
            return result

        if water:
            depth = state[:, water.mass, None] + self._in_cells(water.offset).like(state, t)
            level = wall.curved_value(depth + self._in_cells(water.bed).like(state, t))
            depth = (level - value(water.bed)).clamp(min=0) * (wall.layer(depth) > 0)
            layers[water.mass] = depth - value(water.offset)
        leaving = [wall.outward * value(m) > value(s).abs().sqrt() for m, s in self._speeds]
        is_met = ~functools.reduce(torch.logical_and, leaving) if leaving else True
        for _, _, expr, owner in list(wall.conditions) * _SWEEPS:
            change = (value(expr) / value(expr.diff(symbols[owner]))).nan_to_num(0, 0, 0)
            layers[owner] = layers[owner] - change * is_met
        if water:
            layers[water.mass] = layers[water.mass].maximum(-value(water.offset))
        return torch.cat(layers, 1)
