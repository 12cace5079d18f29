"""Exponential integration of `dt(c) = -rate c + forcing(c)`, with one matrix for each mode."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from hybridflow.equations.algebra import Expr, Order, jets, plus
from hybridflow.equations.evaluation import evaluate
from hybridflow.equations.system import Linear, System, Term, as_term, merged
from hybridflow.protocols import Array
from hybridflow.spaces.residual import in_powers
from hybridflow.support import ranks
from hybridflow.support.mode_matrices import ModeMatrix, phi_functions


class Dynamics(Protocol):
    @property
    def rate(self) -> Array:
        """In block form."""

    def forcing(self, modes: Tensor) -> Tensor: ...


def with_bounds(
    system: System, values: Mapping[Expr, Any], stiffness: Callable[[Order], float]
) -> System:
    """The same equations, with any stiff variable diffusion in F bounded by a term in L.

    A quadrature of F amplifies whatever F damps within a step. So its largest coefficient at
    `values` is added to both sides. `stiffness` is the step times a derivative's largest factor.
    """
    added = []
    for term in system.terms:
        for symbol, jet in jets(term.expr).items():
            order = plus(term.order, jet.order)
            if jet.channel == term.row and any(order) and not any(n % 2 for n in order):
                sign = (-1) ** (sum(order) // 2)
                damping = ranks.largest(-sign * evaluate(term.expr.diff(symbol), values))
                if np.isfinite(damping) and damping * stiffness(order) > 0.5:
                    added.append(Linear(term.row, term.row, order, float(sign * damping)))
    balance = [Term(t.row, t.order, -t.expr) for t in map(as_term, added)]
    terms = merged([*system.terms, *balance])
    return dataclasses.replace(system, linear=(*system.linear, *added), terms=terms)


class Etdrk4:
    """The scheme of Cox and Matthews."""

    def __init__(self, dynamics: Dynamics, size: float) -> None:
        half_growth, half_phi = phi_functions(-size / 2 * dynamics.rate, 1)
        growth, phi1, phi2, phi3 = phi_functions(-size * dynamics.rate, 3)
        self.forcing: Callable[[Any], Any] = dynamics.forcing
        self.half_growth, self.growth = ModeMatrix(half_growth), ModeMatrix(growth)
        self.half = ModeMatrix(size / 2 * half_phi)
        self.first = ModeMatrix(size * (phi1 - 3 * phi2 + 4 * phi3))
        self.middle = ModeMatrix(size * (2 * phi2 - 4 * phi3))
        self.last = ModeMatrix(size * (4 * phi3 - phi2))

    def __call__(self, modes: Any) -> Any:
        """A tensor, or a NumPy array if the dynamics take one."""
        halfway = self.half_growth(modes, modes)
        f0 = self.forcing(modes)
        a = self.half(f0, halfway)
        fa = self.forcing(a)
        fb = self.forcing(self.half(fa, halfway))
        fc = self.forcing(self.half(fb + fb - f0, self.half_growth(a, a)))
        return modes + self.last(fc, self.middle(fa + fb, self.first(f0, self.growth(modes))))


class PhiFlow:
    """The `LinearFlow` of the weak residual, by phi functions."""

    def __init__(self, dynamics: Dynamics, tau: float) -> None:
        self.forcing = dynamics.forcing
        # The response to the forcings 1, s and s**2, where s is the time in units of tau.
        self._responses = []
        for part in (0.5, 1.0):
            growth, *phis = phi_functions(-part * tau * dynamics.rate, 3)
            factors = (part, part**2, 2 * part**3)
            scaled = [tau * factor * phi for factor, phi in zip(factors, phis)]
            self._responses.append([ModeMatrix(blocks) for blocks in (growth, *scaled)])

    def change(self, start: Tensor, forcing: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        inputs = [start, *in_powers(forcing)]
        halfway = whole = None
        for x, to_middle, to_end in zip(inputs, *self._responses):
            halfway, whole = to_middle(x, halfway), to_end(x, whole)
        assert halfway is not None and whole is not None
        return halfway, whole
