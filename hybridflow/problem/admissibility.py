"""Checks that an initial state is compatible with a PDE's wall conditions and constraints."""

import functools
from collections.abc import Iterator

import numpy as np
from torch import Tensor

from hybridflow.errors import warn
from hybridflow.problem.discretisation import Discretisation
from hybridflow.problem.equations.algebra import expand_derivative
from hybridflow.problem.equations.pde import as_term, summands
from hybridflow.problem.equations.stages import gauges
from hybridflow.problem.sampling import Sampler

_IMBALANCE = 0.02  # of the RMS of the largest term. A smaller mean may be the grid's own error.


def warn_if_inadmissible(space: Discretisation, state: Tensor, t: float) -> None:
    """Warn of each wall condition, constraint or bound that the initial `state` breaks."""
    pde = space.statement.pde
    with pde.inputs.having({}):
        unsolvable = list(_unsolvable(space, state[:1], t))
    for message in (*space.breaches(state, t), *unsolvable):
        warn(message)
    for channel, is_positive in enumerate(space.statement.positive):
        if is_positive and space.decomp.anywhere((state[:, channel] < 0).any()):
            warn(f"The initial {pde.channels[channel]} is negative in places. It will be clipped.")


def _unsolvable(space: Discretisation, state: Tensor, t: float) -> Iterator[str]:
    """Yield a warning for each equation without a time derivative that has no solution.

    A singular elliptic equation is solvable only if its source meets a compatibility condition. An
    example is Poisson's equation on a periodic box, whose source must have zero mean.
    """
    pde, decomp = space.statement.pde, space.decomp
    sampler = Sampler(decomp, space.axes, t, {}, space=space, state=state)
    lines = decomp.local_lines([axis.weights() for axis in space.axes])
    for stage in () if pde.surfaces else pde.stages:
        _, unmade = gauges(stage.channels, stage.linear, stage.terms, stage.conditions)
        for factors in unmade.T:
            terms = [
                sampler(factors[stage.channels.index(row)] * expand_derivative(order, expr))
                for row, order, expr in summands([*stage.terms, *map(as_term, stage.linear)])
            ]
            weights = functools.reduce(np.multiply.outer, lines)
            mean = decomp.total((sum(terms) * weights).sum())
            size = max(decomp.total((x**2 * weights).sum()) for x in terms) ** 0.5
            if abs(mean) > _IMBALANCE * size:
                yield (
                    f"The equation of {pde.names[stage.channels[0]]} has no solution, since the "
                    f"mean of its source is off by {abs(mean):.2g}. That mean is left out, as if "
                    "you had subtracted ave(...)."
                )
