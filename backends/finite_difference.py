"""Central finite differences in torch, with the classical Runge-Kutta scheme."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from hybridflow.backends.base import SteppedPrior, require_mirrored, torch_problem
from hybridflow.box.basis import padding_for
from hybridflow.box.dynamics import Dynamics, Pointwise
from hybridflow.box.stencils import Stencils
from hybridflow.errors import InputError
from hybridflow.problem import Problem
from hybridflow.symbolic.system import as_term, merged


class FiniteDifferencePrior(SteppedPrior):
    """Stencils of `order` 2 or 4, with ghost cells at walls. Batched and differentiable.

    A pressure or a mixed time derivative needs a linear solve, which is done by FFT with the
    stencils' own symbols.
    """

    name = "finite-difference"

    def __init__(
        self,
        problem: Problem,
        points: int | Sequence[int] | None = None,
        substeps: int | None = None,
        order: int = 2,
    ) -> None:
        super().__init__(torch_problem(problem, self.name), points, substeps)
        if order not in (2, 4):
            raise InputError(f"The order of the finite differences must be 2 or 4, not {order!r}.")
        if order == 4:
            require_mirrored(problem, "fourth-order finite-difference")
        self.accuracy = order
        system, basis = problem.system, problem.basis(self.points)
        self._basis, self._solve = basis, Dynamics(system, basis, order).respond
        self._terms = merged([*system.terms, *map(as_term, system.stiff)])
        self._pointwise = Pointwise(self._terms, basis)
        orders = sorted({jet.order for jet in self._pointwise.jets.values()})
        self._inner = Stencils(orders, order, basis.spacing, problem.padding)
        self._outer = [
            Stencils([o], order, basis.spacing, padding_for(basis.axes, [system.signs(row, o)]))
            for row, o, _ in self._terms
        ]

    def settings(self, tau: float) -> dict[str, Any]:
        return super().settings(tau) | {"order": self.accuracy}

    def _rate(self, state: Tensor) -> Tensor:
        derivatives = dict(zip(self._inner.orders, self._inner(state)))
        jets = [derivatives[jet.order][:, jet.channel] for jet in self._pointwise.jets.values()]
        rows = [torch.zeros_like(state[:, :1])] * state.shape[1]
        for term, outer, value in zip(self._terms, self._outer, self._pointwise(jets, state)):
            rows[term.row] = rows[term.row] + outer(value[:, None])[0]
        rate = torch.cat(rows, 1)
        if self._solve is None:
            return rate
        return self._basis.backward(self._solve(self._basis.forward(rate)))

    def _advance(self, state: Tensor, size: float, substeps: int) -> Tensor:
        for _ in range(substeps):
            k1 = self._rate(state)
            k2 = self._rate(state.add(k1, alpha=size / 2))
            k3 = self._rate(state.add(k2, alpha=size / 2))
            k4 = self._rate(state.add(k3, alpha=size))
            state = state.add((k1 + k4).add(k2 + k3, alpha=2), alpha=size / 6)
        return state
