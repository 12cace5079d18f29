"""Refuses an answer with a shock whose speed the equations do not define.

A row of `dt(q) + A(q) dx(q) = 0` is a divergence if its curl `dA_j/dq_k - dA_k/dq_j` vanishes.
Otherwise the row's jump across a shock depends on the path within it (Dal Maso, LeFloch and Murat,
1995), by about that curl times the jumps of `q_j` and `q_k`. A scheme then converges to the answer
of its own dissipation, which no comparison of grids can show.
"""

import functools
import itertools
from typing import cast

import numpy as np

from hybridflow.accuracy.trials import Trial
from hybridflow.backends.registry import text_problem
from hybridflow.errors import UnsupportedError
from hybridflow.problem.discretisation import Discretisation
from hybridflow.problem.equations.algebra import Jet
from hybridflow.problem.equations.waves import can_steepen, flux_jacobian
from hybridflow.problem.grid import resized
from hybridflow.problem.sampling import Sampler
from hybridflow.support.types import Array

_WIDTH = 4  # cells, over which a scheme spreads a shock
_SLIGHT = 0.05  # of a row's terms. A weaker shock hardly depends on its path.
_LEAST_RANGE = 1e-3  # of its size, so that the round-off in a uniform field is no jump
_LASTING = 0.7  # A smooth front keeps a quarter of its ambiguity with twice the points.


def _ambiguities(run: Trial) -> dict[str, float]:
    """For each equation, the largest share of its terms that depends on the path, at the end."""
    trials, problem, frame = run.trials, text_problem(run.trials.parts.prior), run.frames[-1]
    assert problem
    pde, state, decomp = problem.pde, frame.state.cpu().double(), trials.decomp
    points, dimension = decomp.points(state), len(problem.axes)
    axes = list(resized(problem.domain, points).values())
    space = cast(Discretisation, trials.target.coarsened(points))
    sample = Sampler(decomp, axes, frame.time, {}, space=space, state=state)
    symbols = [Jet(channel, (0,) * dimension).symbol for channel in range(pde.size)]
    fields = state.numpy().swapaxes(0, 1)

    def largest(values: Array) -> float:
        return float(decomp.largest(np.append(np.nan_to_num(values, posinf=0, neginf=0), -np.inf)))

    ranges = [largest(x) + largest(-x) + _LEAST_RANGE * largest(abs(x)) for x in fields]
    found = dict.fromkeys(pde.channels, 0.0)
    for axis in range(dimension):
        matrix = flux_jacobian(pde, axis, dimension)
        ahead = functools.partial(np.roll, shift=-_WIDTH, axis=axis + 1)
        inside = (slice(None),) * (axis + 1) + (slice(-_WIDTH),)
        for (row, name), (j, k) in itertools.product(
            enumerate(found), itertools.combinations(range(pde.size), 2)
        ):
            curl = matrix[row, j].diff(symbols[k]) - matrix[row, k].diff(symbols[j])
            if (curl := curl.cancel()) != 0:
                paths = (
                    sample(curl) * (ahead(fields[j]) - fields[j]) * (ahead(fields[k]) - fields[k])
                )
                terms = sum(largest(abs(sample(a))) * x for a, x in zip(matrix.row(row), ranges))
                found[name] = max(found[name], largest(abs(paths[inside])) / (terms or np.inf))
    return found


def require_defined_shocks(fine: Trial, coarser: Trial) -> None:
    """Raise `UnsupportedError` if two runs in flux form end with a shock that depends on a path."""
    problem = text_problem(fine.trials.parts.prior)
    if not (problem and coarser.finished and can_steepen(problem.pde, len(problem.axes))):
        return
    for name, share in _ambiguities(fine).items():
        if share > _SLIGHT and share > _LASTING * _ambiguities(coarser)[name]:
            raise UnsupportedError(
                f"The solution has a shock, and the equation of {name} multiplies two things that "
                "jump there, so it does not say how fast the shock moves. Write it as the "
                "divergence of a flux, for a conserved quantity such as momentum or energy."
            )
