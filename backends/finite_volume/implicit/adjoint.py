"""Gradients through the implicit finite-volume scheme, by the discrete adjoint of its steps.

Newton's iterations are not differentiated: each Runge-Kutta stage counts as solved exactly. So a
step back takes one solve with a transposed Jacobian for each implicit stage, and torch sees only
the terms that hold inputs, which are the parameters that are kept symbolic.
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

from hybridflow.backends.finite_volume.implicit.assembly import is_needed
from hybridflow.backends.finite_volume.implicit.dae import NO_GRADIENT, GridDae
from hybridflow.backends.finite_volume.implicit.mesh import SparseMesh
from hybridflow.backends.finite_volume.implicit.terms import SiteTerm
from hybridflow.errors import UnsupportedError
from hybridflow.problem.equations.algebra import TIME, jets
from hybridflow.problem.equations.evaluation import follow, places
from hybridflow.problem.equations.inputs import has_inputs
from hybridflow.support.tensors import times
from hybridflow.support.types import TINY, Array
from hybridflow.timestepping.implicit import DIAGONAL, NODES, TABLEAU
from hybridflow.timestepping.intervals import Interval

Stages = tuple[Interval, Array]  # a step, and its stages as `(stage, unknown)`
# From the evolving unknowns, and a list to which it adds its steps, to the first and the last `y`.
March = Callable[[Array, list[Stages]], tuple[Array, Array]]
_ACCURACY, _MOST_SWEEPS = 1e-11, 8  # of iterative refinement. Past that, a new LU is cheaper.


class _Sensitivity:
    """The part of `multipliers . (sum of terms)` that depends on symbolic parameters, in torch.

    With the adjoint's Lagrange multipliers, its gradient in those parameters is that of the loss.
    """

    def __init__(self, mesh: SparseMesh, terms: Iterable[SiteTerm]) -> None:
        self._mesh, needed = mesh, (term for term in terms if is_needed(mesh, term))
        chosen = (x for x in needed if any(map(has_inputs, (x.coefficient, x.body, x.factor))))
        self._terms = [(x, mesh.scatter(x._replace(coefficient=sympy.S.One)).T) for x in chosen]

    def __call__(self, instants: Array, states: Array, weights: Array) -> Tensor:
        """The product of the multipliers `weights` with the terms, summed over times `instants`.

        `states` holds the unknowns at those times. It and `weights` are `(time, unknown)`.
        """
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
            if term.site.is_face and has_inputs(term.factor):  # The factor joins the weights.
                in_cells = torch.from_numpy(weights[:, mesh.numbers[term.row].ravel()])
                in_cells = in_cells / mesh.weight(1 / term.factor, present=True)
                on_site = times(mesh.divergence(term.site).T, in_cells.T.contiguous()).T
            else:
                on_site = torch.from_numpy((gather @ weights.T).T)
            total = total + (on_site * torch.where(on_site == 0, 0, summands)).sum()
        return total


class _TransposedSolver:
    """Solves `matrix.T x = right` for a sequence of similar sparse matrices.

    It uses iterative refinement with the LU factors of an earlier matrix, and factorises anew when
    that does not converge within a few sweeps.
    """

    _factors: Any = None
    _scales: Array  # of the rows of that matrix

    def __call__(self, matrix: Any, right: Array) -> Array:
        x = np.zeros_like(right)
        for _ in range(_MOST_SWEEPS if self._factors else 0):
            x = x + (change := self._scales * self._factors.solve(right - matrix.T @ x, "T"))
            if abs(change).max() <= _ACCURACY * abs(x).max():
                return np.asarray(x)
        self._scales = 1 / abs(matrix).max(axis=1).toarray().ravel().clip(min=TINY)
        self._factors = splu((sparse.diags(self._scales) @ matrix).tocsc())
        return np.asarray(self._scales * self._factors.solve(right, "T"))


class Adjoint:
    """The discrete adjoint of the implicit scheme's DAE `dt(m(y)) = F(t, y)`, on one process.

    Its methods carry `weights`, the gradient of a loss with respect to the unknowns `y`, backwards.
    Each also returns a torch scalar. The gradient of that scalar with respect to the symbolic
    parameters is what the steps or the solve in question add to the gradient of the loss.
    """

    def __init__(self, dae: GridDae) -> None:
        mesh = dae.mesh
        if not mesh.has_adjoint or dae.decomp.distributed:
            raise UnsupportedError(NO_GRADIENT)
        self._dae, self.inputs = dae, mesh.equations.pde.inputs
        self._rates = _Sensitivity(mesh, mesh.equations.terms)
        self._storage = _Sensitivity(mesh, mesh.equations.conserved)
        self._constant: list[Any] = []
        if dae.is_linear:
            self._constant = self._jacobians(0.0, np.zeros(mesh.size))

    def _jacobians(self, t: float, y: Array) -> list[Any]:
        """The sparse Jacobians `dm/dy` and `dF/dy` of the DAE `dt(m(y)) = F(t, y)`, at `(t, y)`."""
        return self._constant or [self._dae.storage.matrix(t, y), self._dae.rates.matrix(t, y)]

    def through_steps(self, steps: Sequence[Stages], weights: Array) -> tuple[Array, Tensor]:
        """Carry a loss's gradient `weights`, `(unknown,)`, from after some ESDIRK steps to before.

        Returns that gradient, and a torch scalar whose gradient in the symbolic parameters is the
        steps' contribution to the loss's.
        """
        solve, seen = _TransposedSolver(), []
        for interval, stages in reversed(steps):
            instants = np.array([interval.time(node) for node in NODES])
            multipliers, of_rates = np.zeros((2, *stages.shape))
            for stage in reversed(range(len(stages))):
                mass, rate = self._jacobians(instants[stage], stages[stage])
                later = interval.size * self._dae.evolves * (TABLEAU[:, stage] @ multipliers)
                weights, of_rates[stage] = weights + rate.T @ later, later
                if stage:
                    multipliers[stage] = solve(mass - interval.size * DIAGONAL * rate, weights)
                    of_rates[stage] += interval.size * DIAGONAL * multipliers[stage]
                    weights = 0 * weights
            multipliers[0] = -multipliers.sum(0)
            weights = weights - mass.T @ multipliers[0]
            seen.append((instants, stages, of_rates, -multipliers))
        instants, stages, of_rates, of_m = map(np.concatenate, zip(*seen))
        total = self._rates(instants, stages, of_rates) + self._storage(instants, stages, of_m)
        return weights, total

    def through_completion(self, t: float, y: Array, weights: Array) -> tuple[Array, Tensor]:
        """Carry a loss's gradient back through the solve for the algebraic unknowns of `y`.

        `weights` is the gradient with respect to all of `y`. Returns that with respect to the
        evolving unknowns, and a torch scalar whose gradient in the symbolic parameters is the
        solve's contribution to the loss's.
        """
        first, multipliers = self._dae.evolving, np.zeros_like(y)
        rate = self._jacobians(t, y)[1]
        if weights[first:].any():
            multipliers[first:] = -_TransposedSolver()(rate[first:, first:], weights[first:])
        total = self._rates(np.array([t]), y[None], multipliers[None])
        return (weights + rate.T @ multipliers)[:first], total


_adjoint = functools.lru_cache(4)(Adjoint)


class _Marched(torch.autograd.Function):
    """An implicit time integration as a torch operation, whose backward pass is the adjoint.

    It maps the initial evolving unknowns and the symbolic parameters to all unknowns at the end.
    """

    @staticmethod
    def forward(context: Any, adjoint: Adjoint, t: float, march: March, *leaves: Tensor) -> Tensor:
        context.adjoint, context.t, context.steps = adjoint, t, []
        context.start, end = march(leaves[0].detach().numpy(), context.steps)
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
            of_inputs = torch.autograd.grad(total + part, [*leaves.values()]) if leaves else ()
        return None, None, None, torch.from_numpy(weights), *of_inputs


def needs_adjoint(dae: GridDae, state: Tensor) -> bool:
    """Whether torch needs a gradient with respect to `state` or to a symbolic parameter."""
    wanted = state.requires_grad and torch.is_grad_enabled()
    return wanted or dae.mesh.equations.pde.inputs.need_gradients


def differentiable(
    dae: GridDae,
    state: Tensor,
    t: float,
    march: March,
    channels: int | None = None,
    adjoint: Adjoint | None = None,
) -> Tensor:
    """Run the integration `march` from `state` at time `t`, with gradients by the discrete adjoint.

    The state and the result are `(1, channel, *points)`. The result has the first `channels` scalar
    components, or by default all, including the fields with no time derivative.
    """
    y = differentiable_unknowns(dae, state, t, march, adjoint)
    return y[dae.numbering.channels(np.arange(dae.mesh.size), channels)][None]


def differentiable_unknowns(
    dae: GridDae, state: Tensor, t: float, march: March, adjoint: Adjoint | None = None
) -> Tensor:
    """Run `march` as `differentiable` does, and return all unknowns, with those on the walls."""
    adjoint = adjoint or _adjoint(dae)
    cells = dae.numbering.gathered(np.arange(state.numel()).reshape(state.shape[1:]))
    evolving = state.cpu().double().flatten()[cells]
    y = _Marched.apply(adjoint, t, march, evolving, *adjoint.inputs.values.values())  # type: ignore[no-untyped-call]
    return cast(Tensor, y)
