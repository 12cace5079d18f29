"""Gradients through the implicit scheme, by the discrete adjoint of its steps.

Newton's iterations are not differentiated: each stage counts as solved exactly. So a step back
takes one solve with a transposed Jacobian for each stage, and torch sees only the terms that hold
inputs.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, cast

import numpy as np
import sympy
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from hybridflow.backends.finite_volume.implicit.assembly import Assembly, is_needed
from hybridflow.backends.finite_volume.implicit.dae import NO_GRADIENT, GridDae
from hybridflow.backends.finite_volume.implicit.mesh import Mesh
from hybridflow.backends.finite_volume.implicit.terms import SiteTerm, is_face
from hybridflow.errors import UnsupportedError
from hybridflow.problem.equations.algebra import TIME, jets
from hybridflow.problem.equations.evaluation import follow, places
from hybridflow.problem.equations.inputs import has_inputs
from hybridflow.support.tensors import times
from hybridflow.support.types import Array
from hybridflow.timestepping.factorisations import Solve
from hybridflow.timestepping.implicit import TABLEAU
from hybridflow.timestepping.intervals import Interval

Stages = tuple[Interval, Array]  # of one step, as `(stage, unknown)`
_NODES = TABLEAU.sum(1)
_ACCURACY, _MOST_SWEEPS = 1e-11, 8


class _Sensitivity:
    """The products of some weights with the terms that hold inputs."""

    def __init__(self, mesh: Mesh, terms: Iterable[SiteTerm]) -> None:
        self._mesh = mesh
        self._terms = [
            (term, mesh.scatter(term._replace(coefficient=sympy.S.One)).T)
            for term in terms
            if is_needed(mesh, term)
            and any(map(has_inputs, (term.coefficient, term.body, term.factor)))
        ]

    def __call__(self, instants: Array, states: Array, weights: Array) -> Tensor:
        """The sum over some times. `states` and `weights` are `(time, unknown)`."""
        mesh, total = self._mesh, torch.zeros((), dtype=torch.float64)
        for term, gather in self._terms:
            lines = mesh.inside(term.site, term.body)
            shape = -1, *map(len, lines)
            values = places(lines) | {TIME: instants.reshape(-1, *[1] * len(lines))}
            for symbol, jet in jets(term.body).items():
                values[symbol] = (mesh.operand(term.site, jet) @ states.T).T.reshape(shape)
            body = follow(term.body.xreplace(mesh.spacings), values)
            summands = body * mesh.sampled(term, present=True).nan_to_num(0, 0, 0).view(shape)
            summands = summands.expand(len(instants), *shape[1:]).flatten(1)
            if is_face(term.site) and has_inputs(term.factor):  # The weights take its factor.
                own = torch.from_numpy(weights[:, mesh.numbers[term.row].ravel()])
                own = own / mesh.weight(1 / term.factor, present=True)
                own = times(mesh.divergence(term.site).T, own.T.contiguous()).T
            else:
                own = torch.from_numpy((gather @ weights.T).T)
            total = total + (own * torch.where(own == 0, 0, summands)).sum()
        return total


class _Transposed:
    """Solves with transposes of nearby matrices. One factorisation serves while it converges."""

    def __init__(self) -> None:
        self._solve: Solve | None = None

    def _factorised(self, matrix: Any) -> Solve:
        scales = 1 / abs(matrix).max(axis=1).toarray().ravel().clip(min=1e-300)
        factors = splu((sparse.diags(scales) @ matrix).tocsc())
        return lambda right: scales * factors.solve(right, "T")

    def __call__(self, matrix: Any, right: Array) -> Array:
        found = np.zeros_like(right)
        for _ in range(_MOST_SWEEPS if self._solve else 0):
            found = found + (change := cast(Solve, self._solve)(right - matrix.T @ found))
            if abs(change).max() <= _ACCURACY * abs(found).max():
                return found
        self._solve = self._factorised(matrix)
        return self._solve(right)


class Adjoint:
    """For one grid."""

    def __init__(self, balance: GridDae) -> None:
        self.balance, mesh = balance, cast(Mesh, balance.mesh)
        self.inputs, self._evolves = (
            mesh.equations.pde.inputs,
            np.arange(mesh.size) < balance.evolving,
        )
        self._rates, self._stored = (
            _Sensitivity(mesh, terms) for terms in (mesh.equations.terms, mesh.equations.stored)
        )

    def _jacobian(self, assembly: Assembly, t: float, y: Array) -> Any:
        size = len(y)
        entries = np.divmod(assembly.entries, size)
        return sparse.csr_matrix((assembly.jacobian(t, y), entries), (size, size))

    @functools.cached_property
    def _constant(self) -> list[Any]:
        return [self._jacobian(x, 0.0, 0.0 * self._evolves) for x in self.balance.assemblies]

    def _jacobians(self, t: float, y: Array) -> list[Any]:
        """Those of m and of F."""
        if self.balance.is_linear:
            return self._constant
        return [self._jacobian(assembly, t, y) for assembly in self.balance.assemblies]

    def through_steps(self, steps: Sequence[Stages], weights: Array) -> tuple[Array, Tensor]:
        """The weights on the first `y`, from those on the last, and a sum for the inputs."""
        solve, seen = _Transposed(), []
        for interval, stages in reversed(steps):
            instants = np.array([interval.time(node) for node in _NODES])
            multipliers, of_rates = np.zeros((2, *stages.shape))
            for stage in reversed(range(len(stages))):
                mass, rate = self._jacobians(instants[stage], stages[stage])
                later = interval.size * self._evolves * (TABLEAU[:, stage] @ multipliers)
                weights, of_rates[stage] = weights + rate.T @ later, later
                if stage:
                    diagonal = interval.size * TABLEAU[stage, stage]
                    multipliers[stage], weights = (
                        solve(mass - diagonal * rate, weights),
                        0 * weights,
                    )
                    of_rates[stage] += diagonal * multipliers[stage]
            multipliers[0] = -multipliers.sum(0)
            weights = weights - mass.T @ multipliers[0]
            seen.append((instants, stages, of_rates, -multipliers))
        instants, stages, of_rates, of_stored = map(np.concatenate, zip(*seen))
        return weights, self._rates(instants, stages, of_rates) + self._stored(
            instants, stages, of_stored
        )

    def through_completion(self, t: float, y: Array, weights: Array) -> tuple[Array, Tensor]:
        """The same, from all unknowns to the evolving ones, from which the others follow."""
        first, multipliers = self.balance.evolving, np.zeros_like(y)
        rate = self._jacobians(t, y)[1]
        if weights[first:].any():
            multipliers[first:] = -_Transposed()(rate[first:, first:], weights[first:])
        found = (weights + rate.T @ multipliers)[:first]
        return found, self._rates(np.array([t]), y[None], multipliers[None])


class _Solved(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any,
        adjoint: Adjoint,
        t: float,
        solve: Callable[..., Any],
        evolving: Tensor,
        *_: Tensor,
    ) -> Tensor:
        context.adjoint, context.t, context.steps = adjoint, t, []
        context.start, end = solve(evolving.detach().numpy(), context.steps)
        return torch.from_numpy(end.copy())

    @staticmethod
    @np.errstate(all="ignore")
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        adjoint, weights = cast(Adjoint, context.adjoint), gradient.numpy()
        leaves = {name: x.clone().requires_grad_() for name, x in adjoint.inputs.reference.items()}
        with torch.enable_grad(), adjoint.inputs.having(leaves):
            total = sum(0 * leaf.sum() for leaf in leaves.values())
            if context.steps:
                weights, part = adjoint.through_steps(context.steps, weights)
                total = total + part
            weights, part = adjoint.through_completion(context.t, context.start, weights)
            found = torch.autograd.grad(total + part, [*leaves.values()]) if leaves else ()
        return None, None, None, torch.from_numpy(weights), *found


def needs_adjoint(balance: GridDae, state: Tensor) -> bool:
    wanted = state.requires_grad and torch.is_grad_enabled()
    return wanted or balance.mesh.equations.pde.inputs.need_gradients


@functools.lru_cache(4)
def _adjoint(balance: GridDae) -> Adjoint:
    if (
        not isinstance(balance.mesh, Mesh)
        or balance.multipliers.any()
        or balance.decomp.distributed
    ):
        raise UnsupportedError(NO_GRADIENT)
    return Adjoint(balance)


def differentiable(
    balance: GridDae,
    state: Tensor,
    t: float,
    solve: Callable[[Array, list[Stages]], tuple[Array, Array]],
    channels: int | None = None,
) -> Tensor:
    """So many channels on the grid, or all, after a `solve` from a `state` at `t`, a batch of one.

    It takes the evolving unknowns, and a list for its steps. It gives the first and the last `y`.
    """
    adjoint, size = _adjoint(balance), balance.mesh.size
    cells = balance.gathered(np.arange(state.numel()).reshape(state.shape[1:]))
    evolving = state.cpu().double().flatten()[cells]
    y = _Solved.apply(adjoint, t, solve, evolving, *adjoint.inputs.values.values())  # type: ignore[no-untyped-call]
    return cast(Tensor, y[balance.numbering.channels(np.arange(size), channels)][None])
