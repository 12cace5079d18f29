"""The residual of the equations at scattered points, for a network of the coordinates.

Points are `(point, 1 + dimension)`: time first, and each scaled so the window and box are [-1, 1].
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy
import torch
from torch import Tensor

from hybridflow.baselines.task import BaselineTask
from hybridflow.errors import UnsupportedError
from hybridflow.problem.equations.algebra import (
    TIME,
    Expr,
    Jet,
    coordinate,
    expand_derivative,
    jets,
)
from hybridflow.problem.equations.counting import settle_conditions
from hybridflow.problem.equations.evaluation import Program, evaluate
from hybridflow.problem.equations.pde import Condition, as_term
from hybridflow.problem.grid import walls_of
from hybridflow.support.types import Array

Jets = Callable[[Jet], Tensor]  # the values `(point,)` of any jet, in the problem's own units


def positions(task: BaselineTask, points: Tensor) -> list[Array]:
    """Along each axis, in the problem's own units."""
    shares = (points.detach().cpu().double().numpy()[:, 1:].T + 1) / 2
    return [axis.bounds[0] + axis.length * x for axis, x in zip(task.problem.axes, shares)]


def half_widths(task: BaselineTask) -> list[float]:
    return [task.duration / 2, *(axis.length / 2 for axis in task.problem.axes)]


class Autograd:
    """The `Jets` of a function from points to all channels. Each pass is made only once."""

    def __init__(
        self, task: BaselineTask, function: Callable[[Tensor], Tensor], points: Tensor
    ) -> None:
        self._points, self._widths = points.detach().requires_grad_(), half_widths(task)
        values, zero = function(self._points), (0,) * points.shape[1]
        self._known = {(c, zero): value for c, value in enumerate(values.unbind(1))}

    def _scaled(self, channel: int, order: tuple[int, ...]) -> Tensor:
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


class Residual:
    """Some expressions that should vanish, each divided by its size."""

    def __init__(self, task: BaselineTask, exprs: Sequence[Expr], sizes: Sequence[float]) -> None:
        self.task, self.exprs, self.sizes = task, exprs, sizes
        self._program = Program(expr / size for expr, size in zip(exprs, sizes))

    def __call__(self, values: Jets, points: Tensor) -> Tensor:
        """As `(point, expression)`."""
        inputs = {symbol: values(jet) for symbol, jet in self._program.jets.items()}
        places = {coordinate(k): x for k, x in enumerate(positions(self.task, points))}
        shares = (points.detach().cpu().double().numpy()[:, 0] + 1) / 2
        places[TIME] = self.task.start + self.task.duration * shares
        for symbol, expr in self._program.coefficients.items():
            static = evaluate(expr, places) + np.zeros(len(points))
            inputs[symbol] = torch.from_numpy(static).to(points.device)
        return torch.stack(self._program(inputs, torch), 1)


def typical_size(task: BaselineTask, expr: Expr) -> float:
    """The size of an expression's terms, where each channel varies by its scale."""
    random, values, sizes = np.random.default_rng(0), dict[Expr, Any](), {}
    for index, axis in enumerate(task.problem.axes):
        values[coordinate(index)] = random.uniform(*axis.bounds, 64)
    values[TIME] = task.start + random.uniform(0, task.duration, 64)
    for symbol, jet in jets(expr).items():
        size = float(task.scales[jet.channel])
        sizes[symbol] = size * math.prod(k**n for k, n in zip(task.wavenumbers, jet.order))
        values[symbol] = float(task.levels[jet.channel]) * (not any(jet.order)) + sizes[symbol] / 2
    terms = (np.nanmean(abs(evaluate(expr.diff(s), values))) * size for s, size in sizes.items())
    return float(max(terms)) or 1.0


def interior(task: BaselineTask, name: str) -> Residual:
    """Every row of the system. `name` is the method's, for its refusals."""
    pde, exprs = task.problem.pde, []
    if pde.lossy:
        raise UnsupportedError(f"{name} has no residual at a coefficient that jumps.")
    if any(stage.averaged for stage in pde.stages):
        raise UnsupportedError(f"{name} works point by point, so it cannot take an integral.")
    rows = range(len(pde.rates))
    for row in rows:
        mass = [t for t in pde.whole_mass if t.row == row]
        timed = (t.coefficient * Jet(t.column, t.order, 1).symbol for t in mass)
        exprs.append(sympy.Add(*timed) - pde.rates[row])
    sizes = [
        typical_size(task, sympy.Add(*(s * e.diff(s) for s, j in jets(e).items() if j.time)))
        / task.duration
        if row < pde.size
        else typical_size(task, e)
        for row, e in zip(rows, exprs)
    ]
    for stage in pde.stages:
        terms = [*stage.terms, *map(as_term, stage.linear)]
        for row in stage.channels:
            exprs.append(sympy.Add(*(expand_derivative(o, e) for r, o, e in terms if r == row)))
            sizes.append(typical_size(task, exprs[-1]))
    return Residual(task, exprs, sizes)


def at_walls(task: BaselineTask) -> dict[tuple[int, int], Residual]:
    """By axis and side. The conditions that a mirror image implies are among them."""
    problem, pde = task.problem, task.problem.pde
    grid, state = list(problem.coordinates().values()), task.initial[0].numpy()
    conditions: list[Condition] = [c for stage in pde.stages for c in stage.conditions]
    conditions += settle_conditions(
        pde, list(problem.domain), walls_of(problem.domain), state, grid, task.start
    )
    found = {}
    for wall in sorted({condition[:2] for condition in conditions}):
        exprs = [condition.expr for condition in conditions if condition[:2] == wall]
        found[wall] = Residual(task, exprs, [typical_size(task, expr) for expr in exprs])
    return found
