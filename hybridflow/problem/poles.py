"""Finds the time steps that pass over a pole of the equations, or over a dip too narrow for them.

The term `c/(K + c)` is 1 on both sides of the narrow range in which it falls to 0 and then has its
pole. So a step can land beyond that range, where no solution goes, and show no error.
"""

import functools
from typing import Any

import numpy as np
import sympy
import torch
from torch import Tensor

from hybridflow.problem.discretisation import Discretisation
from hybridflow.problem.equations.algebra import TIME, Expr, jets, where
from hybridflow.problem.equations.evaluation import evaluate, places
from hybridflow.problem.grid import resized
from hybridflow.support.types import Array, Points

# A zero is found to 2^-40 of a step. The term is evaluated this share of the step before it, since
# one such as `u/(1 - exp(-u))` is finite at its divisor's zero but cannot be evaluated there.
BISECTIONS, BESIDE = 40, 1e-9
_STRAY = 0.1  # of a term's largest value: how far a substep's middle may lie outside its ends


def divisors_of(expr: Expr) -> set[Expr]:
    """The functions of the fields by which `expr` divides, outside the branches of a `where`."""
    if expr.func is where:
        return set()
    divisors = {divisor for part in expr.args for divisor in divisors_of(part)}
    if expr.is_Pow and expr.exp.is_negative and jets(expr.base):
        divisors.add(expr.base)
    return divisors


def markers_of(term: Expr) -> list[Expr]:
    """The expressions at whose zeros `term` may have a pole or a narrow dip.

    They are its divisors, and the field values in those, as `c` is in `c^2/(K^2 + c^2)`.
    """
    divisors = divisors_of(term)
    values = {s for x in divisors for s, jet in jets(x).items() if not any(jet.order)}
    return sorted(divisors | values, key=str)


def strays(middle: Any, ends: Array, largest: Any) -> Any:
    """Whether a term's value in the `middle` of a step lies far outside those at its two `ends`.

    `largest` is the term's largest magnitude on the grid.
    """
    return np.maximum(middle - ends.max(0), ends.min(0) - middle) > _STRAY * largest


class PoleCheck:
    """Tests the steps of an explicit solver for the equations of `space`, on any grid.

    It is false if the equations divide by no field that could pass through zero.
    """

    def __init__(self, space: Discretisation) -> None:
        statement, self._space = space.statement, space
        free = {channel for channel, is_kept in enumerate(statement.positive) if not is_kept}
        terms = (term for rate in statement.pde.rates for term in sympy.Add.make_args(rate))
        self._watched = [
            (term, marker, jets(marker))
            for term in terms
            for marker in markers_of(term)
            if all(jet.channel in free and not any(jet.order) for jet in jets(marker).values())
        ]
        self._places = functools.cache(self._places_on)

    def __bool__(self) -> bool:
        return bool(self._watched)

    def _places_on(self, points: Points) -> dict[Expr, Any]:
        axes = resized(self._space.statement.domain, points).values()
        return places(self._space.decomp.local_lines([axis.coordinates() for axis in axes]))

    def __call__(self, start: Tensor, end: Tensor, t: float, substeps: int = 1) -> Tensor:
        """Mark the members `(batch,)` whose step from `start` to `end` has jumped such a place.

        The step ends at the time `t`, and was taken in so many `substeps`.
        """
        decomp, jumped = self._space.decomp, np.zeros(len(start))
        states = [x.detach().cpu().double() for x in (start, end)]
        fixed = self._places(decomp.points(start)) | {TIME: np.float64(t)}
        arrays = [x.numpy() for x in states]
        for term, marker, fields in self._watched:
            ends = [{symbol: x[:, jet.channel] for symbol, jet in fields.items()} for x in arrays]
            before, after = (evaluate(marker, fixed | x) for x in ends)
            if decomp.anywhere((crosses := np.sign(before) * after < 0).any()):
                marks = crosses & self._is_narrow(term, marker, states, fixed, 1 / substeps)
                jumped += marks.reshape(len(marks), -1).any(1)
        return torch.as_tensor(np.asarray(decomp.total(jumped)) > 0, device=start.device)

    @np.errstate(all="ignore")
    def _is_narrow(
        self, term: Expr, marker: Expr, states: list[Tensor], fixed: dict[Expr, Any], substep: float
    ) -> Any:
        """Mark the points where `term` at the zero of `marker` is unlike `term` a substep away.

        Each point moves on a straight line between two `states`. `substep` is a share of that.
        """
        decomp, wanted = self._space.decomp, jets(term)
        space = self._space.coarsened(decomp.points(states[0]))
        values = (space.jet_values(x, list(wanted.values()), float(fixed[TIME])) for x in states)
        lines = [(s, a.numpy(), (b - a).numpy()) for s, a, b in zip(wanted, *values)]

        def at(expr: Expr, share: Any) -> Any:
            return evaluate(expr, fixed | {s: a + share * change for s, a, change in lines})

        first = at(marker, 0)
        zero = first / (first - at(marker, 1)) if marker.is_Symbol else np.zeros_like(first)
        for step in 0.5 ** np.arange(1, 1 if marker.is_Symbol else BISECTIONS + 1):
            zero += step * (np.sign(first) * at(marker, zero + step) > 0)
        sizes = np.nan_to_num(np.fmax(abs(at(term, 0)), abs(at(term, 1))), posinf=0)
        largest = np.asarray(decomp.largest(sizes.reshape(len(sizes), -1), 1))
        beside = np.array([at(term, np.clip(zero + x, 0, 1)) for x in (-substep, substep)])
        return strays(at(term, zero - BESIDE), beside, largest.reshape(-1, *[1] * (zero.ndim - 1)))
