"""Solves a steady problem's discrete equations `F(y) = 0`, by Newton's method with safeguards.

Newton's method is damped by Deuflhard's natural monotonicity test, and never crosses a pole of the
equations. Where it fails, implicit Euler steps in pseudo-time bring the guess closer, and it is
tried again (pseudo-transient continuation).
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from hybridflow.backends.finite_volume.implicit.adjoint import (
    Adjoint,
    differentiable,
    needs_adjoint,
)
from hybridflow.backends.finite_volume.implicit.assembly import is_needed
from hybridflow.backends.finite_volume.implicit.dae import DiagonalBlock, GridDae
from hybridflow.backends.finite_volume.implicit.sites import SiteValues
from hybridflow.backends.finite_volume.krylov import gmres_solver
from hybridflow.problem.equations.algebra import jets
from hybridflow.problem.poles import divisors_of
from hybridflow.support.types import TINY, Array
from hybridflow.timestepping.control import Advance, Controller
from hybridflow.timestepping.factorisations import MOST_DIRECT, Solve
from hybridflow.timestepping.intervals import Interval
from hybridflow.timestepping.newton import NotConverged

_SOLVED = 1e-10  # the relative error of a solution
# The relative error at which Newton's method ends, and its most updates: for the solution, and for
# a step in pseudo-time. An update may move a sharp front by only one cell.
_FOR_SOLUTION, _FOR_STEP = (_SOLVED, 600), (1e-3, 60)
_STALLED = 1e-5  # A smaller relative update that a new Jacobian does not shrink is round-off.
_QUICK = 0.2  # While each update is below this share of the last, the factorisation is kept.
_ITERATED = 1e-6  # the accuracy of an iterative linear solve, whose error the next update corrects
_DAMPINGS = 0.5 ** np.arange(12)  # If the last is too long, a step in pseudo-time does better.
_MOST_HALVINGS = 60  # of an update near a pole: enough to reach round-off
_DAMPED_COST = 15  # A damped update counts as so many, since a long run of them rarely ends well.
_COUPLED = 1e-3  # A field's scale is at least this share of what the other fields' terms make it.
# The first step in pseudo-time in explicit steps, the factor by which steps grow or shrink, how
# many lie between two tries of Newton's method, and the most tries.
_FIRST_STEP, _GROWTH, _STEPS_PER_TRY, _MOST_TRIES = 10.0, 3.0, 4, 30
_UNDETERMINED = 0.02  # A Jacobian is singular if a solve loses this share of its weakest mode.
_IMBALANCE = 0.05  # A net source below this share of the gross one is an error of quadrature.
_NEGATIVE = 1e-2  # A `positive` field may undershoot by this share of its RMS, as wiggles do.

_SINGULAR = (
    "The steady problem has no solution or many, since its linearisation is singular. Fix what is "
    "free by a line such as 'integ(u) = 1' or by a value on a wall, or move off a resonance. "
    "A large grid in 3-D also fails so if it holds many wavelengths"
)
_NOT_FOUND = (
    "No steady solution is found: Newton's method fails in {}, also after steps in pseudo-time. "
    "There may be none, or many. Give a closer guess in `initial`, use more points, or add the dt "
    'terms and run with stop = "steady"'
)
_UNBALANCED = (
    "The steady problem has no solution with this mean or point value of {}: its sources and the "
    "fluxes through its walls do not balance. Balance them, or drop that line if a wall or a term "
    "already fixes the field's level"
)


class NoSolution(Exception):
    """A steady solution is not found. The argument is a message with the cause and the fix."""


class SteadyEquations:
    """The equations `F(y) = 0` for a state of rest of `dae`, and Newton's method for them.

    The unknown of a gauge such as `ave(u) = 2` becomes a Lagrange multiplier: a uniform source
    that takes up whatever imbalance the quadrature leaves.
    """

    def __init__(self, dae: GridDae) -> None:
        self.dae, mesh, fields = dae, dae.mesh, dae.numbering.fields
        self._block = DiagonalBlock(dae.numbering, dae.rates.entries, 0, mesh.size)
        # The DAE's own pattern can treat a pressure, but may be that of a lower order.
        self._pattern = pattern = dae.pattern if dae.multipliers.any() else self._block.pattern
        self._is_own = fields[pattern.rows] == fields[pattern.columns]
        self._is_gauge = np.isin(fields, mesh.equations.pde.gauges)
        terms = (x for x in mesh.equations.terms if not x.role and is_needed(mesh, x))
        divisors = sorted({(x.site, d) for x in terms for d in divisors_of(x.body)}, key=str)
        self._divisors = functools.partial(SiteValues(mesh, divisors), 0.0)
        # The matrix `(unknown, divisor's value)` that marks the unknowns on which each depends.
        reads = (sum(abs(mesh.operand(s, jet)) for jet in jets(d).values()) for s, d in divisors)
        self._reach = sparse.vstack([*reads, sparse.csr_matrix((0, mesh.size))]).T.tocsr()

    def residual(self, y: Array) -> Array:
        """The residual `F(y)`, in which the row of a gauge does not hold its multiplier."""
        return np.asarray(self.dae.forcing(0.0, y) + self._is_gauge * y)

    def _jacobian(self, y: Array, shift: Array | float = 0.0) -> Array:
        """The entries of `dF/dy - diag(shift)`. Where nothing conducts, a row gets a -1."""
        values, pattern = self._block.values(self.dae.rates.jacobian(0.0, y)), self._pattern
        values[pattern.diagonal] += self._is_gauge - np.asarray(shift)
        values[pattern.diagonal] -= np.bincount(pattern.rows, abs(values)) == 0
        return values

    def matrix(self, y: Array) -> Any:
        """The Jacobian `dF/dy` as a sparse matrix."""
        return self._pattern.matrix(self._jacobian(y))

    def _times(self, values: Array, y: Array) -> Array:
        return self.dae.overlap.refreshed(self._pattern.matrix(values) @ y)

    def _rates(self, jacobian: Array) -> Array:
        """How fast each unknown responds to its own field: the inverse of an explicit time step."""
        return self._times(abs(jacobian) * self._is_own, np.ones(self._pattern.size))

    def _mean(self, values: Array) -> Array:
        """The mean of `|values|` over each component of the state, `(channel,)`."""
        return np.asarray(self.dae.moments(abs(values))[0, 0])

    def _coupled_scales(self, jacobian: Array, y: Array, source: Array) -> Array:
        """The size `(channel,)` that each field would need to balance the terms of its equation.

        The terms are those of `jacobian @ y` but a pressure's, and a `source`. That gives a
        scale to a field that is zero but for round-off, as a fluid at rest is.
        """
        terms = self._mean(self._times(abs(jacobian), abs(y) * ~self.dae.multipliers))
        ratios = (terms + self._mean(source)) / self._mean(self._rates(jacobian))
        return np.asarray(np.nan_to_num(ratios, posinf=0))

    def _norm(self, scales: Array) -> Callable[[Array], float]:
        """The RMS of a change of the unknowns, relative to the `scales` of their fields."""
        dae, velocity = self.dae, list(self.dae.mesh.equations.staggered)
        scales[velocity] = scales[velocity].max(initial=0)
        units = dae.spread(1 / (scales + TINY), 0) / dae.evolving_overlap.count**0.5
        return lambda change: dae.overlap.norm(change * units)

    def _short_of_poles(self, y: Array, change: Array) -> Array | None:
        """Halve an update `change` of `y` wherever it takes a divisor through zero.

        Returns None if it does so nowhere.
        """
        signs, shortened = np.sign(self._divisors(y)), None
        for _ in range(_MOST_HALVINGS):
            crosses = self._reach @ (signs * self._divisors(y + change) < 0) > 0
            if not self.dae.overlap.anywhere(crosses):
                break
            change = shortened = self.dae.overlap.refreshed(np.where(crosses, change / 2, change))
        return shortened

    def _first_update(self, jacobian: Array, residual: Array) -> tuple[Solve, Array]:
        """The solver of a new Jacobian, and Newton's update for this `residual`.

        A matrix too large to factorise takes GMRES if a field feeds its own growth, since it may
        then be indefinite, which defeats the iteration of a time step.
        """
        dae, pattern = self.dae, self._pattern
        gains = self._times(jacobian * self._is_own, np.ones(pattern.size)) * dae.evolves
        is_growing = (gains > _SOLVED * self._rates(jacobian)).any()
        is_large = pattern.size > MOST_DIRECT.get(len(dae.mesh.points), np.inf)
        if is_growing and is_large and not (dae.decomp.distributed or dae.multipliers.any()):
            solve = gmres_solver(pattern, jacobian, dae.numbering.fields, _ITERATED)
            if np.isfinite(change := -solve(residual)).all():
                return solve, change
        solve = pattern.solver(jacobian, _ITERATED)
        return solve, -solve(residual)

    def _newton(self, start: Array, inertia: Array | None = None) -> tuple[Array, Array, Solve]:
        """Solve `F(y) = 0` from `start`, or `F(y) = inertia (y - start)` for a step in pseudo-time.

        Returns `y`, and the entries and the solver of the last Jacobian. Raises `NotConverged`.
        """
        y, shift = start, 0 * start if inertia is None else inertia
        tolerance, budget = _FOR_SOLUTION if inertia is None else _FOR_STEP

        def residual(y: Array) -> Array:
            return np.asarray(self.residual(y) - shift * (y - start))

        change = None  # the next update, if the last factorisation is to be kept
        while (budget := budget - 1) > 0:
            if is_new := change is None:
                jacobian = self._jacobian(y, shift)
                solve, change = self._first_update(jacobian, source := residual(y))
                coupled = self._coupled_scales(jacobian, y + change, source)
                floors = self._mean(start) + _COUPLED * coupled
            assert change is not None
            norm = self._norm(floors + self._mean(y) + self._mean(y + change))
            if not np.isfinite(size := norm(change)):
                break
            if (shortened := self._short_of_poles(y, change)) is not None:
                y, change = y + shortened, None
                continue
            for damping in _DAMPINGS if is_new else _DAMPINGS[:1]:
                error = norm(further := -solve(residual(trial := y + damping * change)))
                if damping == 1 and error <= tolerance and (error <= size / 2 or size <= tolerance):
                    return trial + further, jacobian, solve
                if is_new and size < _STALLED and size / 2 < error < _STALLED:
                    return trial, jacobian, solve
                if error < (1 - damping / 4) * size:
                    y, budget = trial, budget - _DAMPED_COST * (damping < 1)
                    break
            else:
                budget *= not is_new
            change = further if damping == 1 and error < _QUICK * size else None
        raise NotConverged(residual(y))

    def _stepped(self, y: Array, step: float) -> Array:
        """Take an implicit Euler step in pseudo-time, which is as long as `step` explicit ones.

        Raises `NotConverged` also if it runs against the rates, as one too long for growth does.
        """
        inertia = self.dae.evolves * self._rates(self._jacobian(y)) / step
        end = self._newton(y, inertia)[0]
        work = self.dae.moments((end - y) * self.residual(y))[0, 0]
        if (work < 0).all():
            raise NotConverged(end - y)
        return end

    def _is_regular(self, jacobian: Array, solve: Solve) -> bool:
        """Whether a Jacobian determines its weakest mode, which inverse iteration finds."""
        noise = self.dae.evolves + self.dae.noise(np.random.default_rng(0))
        mode = solve(self._rates(jacobian) * noise)
        scales = self._mean(mode) + _COUPLED * self._coupled_scales(jacobian, mode, 0 * mode)
        return self._norm(scales)(solve(self._times(jacobian, mode)) - mode) < _UNDETERMINED

    def _unbalanced(self, y: Array) -> str:
        """The names of the fields whose gauge holds only thanks to a source that is not small.

        That source is compared with the rates of a uniform state, which are the gross sources.
        """
        dae = self.dae
        if not dae.mesh.equations.pde.gauges:
            return ""
        level = self._level(y) * ~self._is_gauge
        added = self._mean(self.residual(y * ~self._is_gauge) - self.residual(y))
        round_off = _SOLVED * self._mean(self._times(abs(self._jacobian(y)), abs(y)))
        is_large = added > _IMBALANCE * self._mean(self.residual(level)) + round_off
        return ", ".join(np.array(dae.mesh.equations.pde.channels)[is_large])

    def _completed(self, evolving: Array) -> Array:
        """All the unknowns, with wall values that meet their conditions if any can be found."""
        try:
            return self.dae.completed(evolving, 0.0)
        except NotConverged:
            return self.dae.padded(evolving)

    def _level(self, y: Array) -> Array:
        """All unknowns of the uniform state that has the same means as `y`."""
        return self._completed(self.dae.spread(self.dae.moments(y)[0, 0], 0)[: self.dae.evolving])

    def _start(self, evolving: Array) -> Array:
        """All unknowns of a first guess, at which the equations must not be singular.

        So a field of zeros may become 1. Values beyond a pole from their field's mean, which
        interpolation can leave, are brought back.
        """
        dae = self.dae
        if dae.is_linear:
            return dae.padded(evolving)
        y = self._completed(evolving)
        if not dae.overlap.is_finite(self.residual(y)) or dae.decomp.anywhere(
            ~self._divisors(y).all()
        ):
            y = self._completed(evolving + dae.spread(self._mean(y) == 0, 0)[: len(evolving)])
        if dae.decomp.anywhere(self._reach.nnz > 0):
            level = self._level(y)
            if (shortened := self._short_of_poles(level, y - level)) is not None:
                return np.asarray(level + shortened)
        return y

    def _is_physical(self, solution: Array, y: Array, start: Array) -> bool:
        """Whether Newton's `solution` can be what pseudo-time leads to, from `start` by way of `y`.

        It cannot if a `positive` field is negative, or if a field has vanished that does not decay:
        Newton's method is drawn to an unstable zero, such as that of `lap(u) + r*u*(1 - u)`.
        """
        dae, sizes, first = self.dae, self._mean(solution), self._mean(start)
        floors = np.where(dae.mesh.equations.statement.positive, -_NEGATIVE * sizes, -np.inf)
        has_vanished = (sizes < _SOLVED * first) & (self._mean(y) > first / 2)
        return not (
            has_vanished.any() or dae.overlap.anywhere(solution < dae.spread(floors, -np.inf))
        )

    def solve(self, evolving: Array) -> Array:
        """Find all unknowns of a steady solution, from a guess of the `evolving` ones.

        Raises `NoSolution` with the cause and the fix.
        """
        y = start = self._start(evolving)
        step, is_linear = _FIRST_STEP, self.dae.is_linear
        for _ in range(_MOST_TRIES):
            with contextlib.suppress(NotConverged):
                solution, jacobian, solve = self._newton(y)
                if is_linear or self._is_physical(solution, y, start):
                    if not self._is_regular(jacobian, solve):
                        raise NoSolution(_SINGULAR)
                    if names := self._unbalanced(solution):
                        raise NoSolution(_UNBALANCED.format(names))
                    return solution
            if is_linear:
                raise NoSolution(_SINGULAR)
            for _ in range(_STEPS_PER_TRY):
                try:
                    y, step = self._stepped(y, step), step * _GROWTH
                except NotConverged:
                    step /= _GROWTH**2
        raise NoSolution(_NOT_FOUND.format(self.dae.locate(self.residual(y))))


class _AdjointAtRest(Adjoint):
    """The adjoint of `F(y) = 0`, whose solution depends on the parameters, and not on the guess."""

    def __init__(self, equations: SteadyEquations) -> None:
        super().__init__(equations.dae)
        self._equations = equations

    def through_completion(self, t: float, y: Array, weights: Array) -> tuple[Array, Tensor]:
        multipliers = -splu(self._equations.matrix(y).tocsc()).solve(weights, "T")
        return np.zeros(self._dae.evolving), self._rates(np.array([t]), y[None], multipliers[None])


class SteadySolver(Advance):
    """Maps each guess in a batch to the steady solution on its grid, whatever the time step.

    `dae` builds the discrete equations, and is not called before the first solve. If no solution is
    found, the result is NaN and `failure` says why.
    """

    is_stable = True

    def __init__(self, dae: Callable[[], GridDae]) -> None:
        self._equations = functools.cache(lambda: SteadyEquations(dae()))

    @np.errstate(all="ignore")
    def __call__(
        self, state: Tensor, intervals: Sequence[Interval], controller: Controller
    ) -> Tensor:
        self.failure = ""
        return torch.cat([self._solved(guess) for guess in state.split(1)]).to(state)

    def _solved(self, guess: Tensor) -> Tensor:
        equations = self._equations()
        try:
            y = equations.solve(equations.dae.gathered(guess.detach())[0])
        except NoSolution as error:
            self.failure = str(error)
            return guess.cpu().double() * np.nan
        if needs_adjoint(dae := equations.dae, guess):
            adjoint = _AdjointAtRest(equations)
            return differentiable(dae, guess, 0.0, lambda *_: (y, y), guess.shape[1], adjoint)
        return dae.decode(y, 0.0)
