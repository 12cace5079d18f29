"""The plain solver of a flux form."""

import functools
import math

from torch import Tensor

from hybridflow.protocols import Projection
from hybridflow.spaces.flux.linear import Flow, Stiff
from hybridflow.spaces.flux.rates import Rates

# A run may speed up to nearly twice its initial waves before the limiter stops doing its job.
_COURANT = 0.5


class FluxSolver:
    """The strong-stability-preserving Runge-Kutta scheme of order 3.

    Conduction that is linear and stiff is integrated exactly, by its exponential relative.
    """

    def __init__(
        self, rates: Rates, stiff: Stiff | None, initial: Tensor, positivity: Projection | None
    ) -> None:
        self.rates, self._positivity = rates, positivity
        self._crossings, self._explicit = (
            rates.crossings(initial)[0],
            stiff.radius if stiff else 0.0,
        )
        self._stiff = None
        if (
            stiff
            and rates.conducts_linearly
            and stiff.has_flow
            and stiff.radius > 4 * self._crossings
        ):
            self._stiff, self._explicit = stiff, 0.0
            self._crossings *= not stiff.whole
        self._flow = functools.lru_cache(2)(functools.partial(Flow, rates, self._stiff))

    def least_substeps(self, tau: float) -> int:
        return max(1, math.ceil(tau * (self._crossings / _COURANT + self._explicit / 2)))

    def outruns(self, state: Tensor, size: float) -> bool:
        return bool(self._crossings) and size * self.rates.crossings(state)[0] > 2 * _COURANT

    def _explicit_step(self, state: Tensor, size: float) -> Tensor:
        first = self.rates(state)
        both = first + self.rates(state.add(first, alpha=size))
        return state.add(
            both.add(self.rates(state.add(both, alpha=size / 4)), alpha=4), alpha=size / 6
        )

    def _exponential_step(self, state: Tensor, size: float) -> Tensor:
        flow, start = self._flow(size), state.double()
        forcing = [first := flow.forcing(start)]
        if not (self._stiff and self._stiff.whole):  # Else the forcing is constant.
            middle = flow.forcing(start + flow.change(start, forcing)[0])
            forcing += [middle, flow.forcing(start + flow.end(start, [2 * middle - first]))]
        return (start + flow.end(start, forcing)).to(state.dtype)

    def __call__(self, state: Tensor, size: float, substeps: int) -> Tensor:
        step = self._exponential_step if self._stiff else self._explicit_step
        for _ in range(substeps):
            state = step(state, size)
            if self._positivity:
                state = self._positivity(state, state)
        return state
