"""The residuals of a PDE and its boundary conditions at scattered points, for PINNs.

Points are `(point, 1 + dimension)`, with time first. They are scaled so that the training window
and each axis of the domain are [-1, 1].
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy
import torch
from torch import Tensor

from hybridflow.baselines.base import BaselineTask
from hybridflow.errors import UnsupportedError
from hybridflow.problem.equations import algebra
from hybridflow.problem.equations.algebra import TIME, Expr, Jet, coordinate, expand_derivative
from hybridflow.problem.equations.evaluation import Program, evaluate
from hybridflow.problem.equations.pde import as_term
from hybridflow.support.types import Array

# From a jet, which is a channel and the orders of a partial derivative, to its values `(point,)` in
# the problem's units.
Jets = Callable[[Jet], Tensor]


def positions(task: BaselineTask, points: Tensor) -> list[Array]:
    """Convert scaled collocation points to the problem's coordinates: `(point,)` for each axis."""
    shares = (points.detach().cpu().double().numpy()[:, 1:].T + 1) / 2
    return [axis.bounds[0] + axis.length * x for axis, x in zip(task.problem.axes, shares)]


def half_widths(task: BaselineTask) -> list[float]:
    """Half the length of the training window and of each axis, which scale them to [-1, 1]."""
    return [task.duration / 2, *(axis.length / 2 for axis in task.problem.axes)]


class AutogradJets:
    """The partial derivatives of a network's solution at collocation points, by autograd.

    `function` maps the points to `(point, channel)`. Call the object with a `Jet`, which names a
    component and the orders of a derivative, for its values `(point,)` in the problem's units. A
    backward pass gives the derivatives along all axes, and each pass is made once.
    """

    def __init__(
        self, task: BaselineTask, function: Callable[[Tensor], Tensor], points: Tensor
    ) -> None:
        self._points, self._widths = points.detach().requires_grad_(), half_widths(task)
        values, zero = function(self._points), (0,) * points.shape[1]
        self._known = {(c, zero): value for c, value in enumerate(values.unbind(1))}

    def _scaled(self, channel: int, order: tuple[int, ...]) -> Tensor:
        """A partial derivative `(point,)` of one solution component, in the scaled coordinates.

        `order` counts the derivatives in time and then along each axis.
        """
        if (channel, order) not in self._known:
            last = max(axis for axis, n in enumerate(order) if n)
            lower = tuple(n - (axis == last) for axis, n in enumerate(order))
            value = self._scaled(channel, lower)
            (slopes,) = torch.autograd.grad(
                value.sum(), self._points, create_graph=True, materialize_grads=True
            )
            for axis, slope in enumerate(slopes.unbind(1)):
                higher = tuple(n + (k == axis) for k, n in enumerate(lower))
                self._known.setdefault((channel, higher), slope)
        return self._known[channel, order]

    def __call__(self, jet: Jet) -> Tensor:
        order = (jet.time, *jet.order)
        unit = math.prod(width**n for width, n in zip(self._widths, order))
        return self._scaled(jet.channel, order).double() / unit


class PointResidual:
    """Evaluates the residuals of equations or boundary conditions at collocation points.

    Each of the symbolic `exprs` should vanish, and is divided by its typical size in `sizes`.
    """

    def __init__(self, task: BaselineTask, exprs: Sequence[Expr], sizes: Sequence[float]) -> None:
        self.task, self.exprs, self.sizes = task, exprs, sizes
        self._program = Program(expr / size for expr, size in zip(exprs, sizes))

    def __call__(self, values: Jets, points: Tensor) -> Tensor:
        """The scaled residuals `(point, expression)` at `points`.

        `values` gives each partial derivative of the solution there.
        """
        inputs = {symbol: values(jet) for symbol, jet in self._program.jets.items()}
        places = {coordinate(k): x for k, x in enumerate(positions(self.task, points))}
        shares = (points.detach().cpu().double().numpy()[:, 0] + 1) / 2
        places[TIME] = self.task.start + self.task.duration * shares
        for symbol, expr in self._program.coefficients.items():
            static = evaluate(expr, places) + np.zeros(len(points))
            inputs[symbol] = torch.from_numpy(static).to(points.device)
        return torch.stack(self._program(inputs, torch), 1)


def typical_size(task: BaselineTask, expr: Expr) -> float:
    """Estimate the magnitude of an expression's largest term, by which its residual is scaled.

    It is the largest `|d expr / d j| size(j)` over the fields and partial derivatives j in it. The
    size of j is its field's scale, times the typical wavenumber for each derivative in space. The
    slope is averaged over random places and times.
    """
    random, sizes = np.random.default_rng(0), {}
    bounds = {coordinate(k): axis.bounds for k, axis in enumerate(task.problem.axes)}
    values: dict[Expr, Any] = {x: random.uniform(*ends, 64) for x, ends in bounds.items()}
    values[TIME] = task.start + random.uniform(0, task.duration, 64)
    for symbol, jet in algebra.jets(expr).items():
        size = float(task.scales[jet.channel])
        sizes[symbol] = size * math.prod(k**n for k, n in zip(task.wavenumbers, jet.order))
        values[symbol] = float(task.levels[jet.channel]) * (not any(jet.order)) + sizes[symbol] / 2
    terms = (np.nanmean(abs(evaluate(expr.diff(s), values))) * size for s, size in sizes.items())
    return float(max(terms)) or 1.0


def interior(task: BaselineTask, name: str) -> PointResidual:
    """Build the pointwise residual of all equations and constraints inside the domain.

    An evolution equation is scaled by the rate that changes its field by its scale in one training
    window. Any other is scaled by its largest term. `name` is the baseline's, for the error that is
    raised if the equations have no pointwise form.
    """
    pde, exprs, sizes = task.problem.pde, [], []
    if pde.lossy:
        raise UnsupportedError(f"{name} has no residual at a coefficient that jumps.")
    if any(stage.averaged for stage in pde.stages):
        raise UnsupportedError(f"{name} works point by point, so it cannot take an integral.")
    for row, rate in enumerate(pde.rates):
        mass = [t for t in pde.whole_mass if t.row == row]
        timed = (t.coefficient * Jet(t.column, t.order, 1).symbol for t in mass)
        exprs.append(expr := sympy.Add(*timed) - rate)
        if row < pde.size:
            inertia = (s * expr.diff(s) for s, jet in algebra.jets(expr).items() if jet.time)
            sizes.append(typical_size(task, sympy.Add(*inertia)) / task.duration)
        else:
            sizes.append(typical_size(task, expr))
    for stage in pde.stages:
        terms = [*stage.terms, *map(as_term, stage.linear)]
        for row in stage.channels:
            exprs.append(sympy.Add(*(expand_derivative(o, e) for r, o, e in terms if r == row)))
            sizes.append(typical_size(task, exprs[-1]))
    return PointResidual(task, exprs, sizes)


def at_walls(task: BaselineTask) -> dict[tuple[int, int], PointResidual]:
    """The residual of the boundary conditions on each wall, by its axis and its side (0 or 1).

    This includes the higher conditions that a sine or cosine basis implies.
    """
    conditions = task.problem.space.statement.with_settled_conditions().all_conditions
    residuals = {}
    for wall in sorted({condition[:2] for condition in conditions}):
        exprs = [condition.expr for condition in conditions if condition[:2] == wall]
        residuals[wall] = PointResidual(task, exprs, [typical_size(task, expr) for expr in exprs])
    return residuals
