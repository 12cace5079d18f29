"""Solves a steady problem's discrete equations `F(y) = 0`, by Newton's method with safeguards.

Newton's method is damped by Deuflhard's natural monotonicity test, and never crosses a pole of the
equations. Where it fails, implicit Euler steps in pseudo-time bring the guess closer, and it is
tried again (pseudo-transient continuation).
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.implicit.assembly import is_needed
from hybridflow.backends.finite_volume.implicit.dae import DiagonalBlock, GridDae
from hybridflow.backends.finite_volume.implicit.sites import SiteValues
from hybridflow.backends.finite_volume.implicit.terms import divisors_of
from hybridflow.support.types import TINY, Array
from hybridflow.timestepping.control import Advance, Controller
from hybridflow.timestepping.factorisations import Solve
from hybridflow.timestepping.intervals import Interval
from hybridflow.timestepping.newton import NotConverged

# The relative error at which Newton's method ends: for the solution, and for a step in pseudo-time.
_SOLVED, _STEPPED = 1e-10, 1e-3
_STALLED = 1e-5  # A smaller relative update that a new Jacobian does not shrink is round-off.
_QUICK = 0.2  # While each update is below this share of the last, the factorisation is kept.
_ITERATED = 1e-6  # the accuracy of an iterative linear solve, whose error the next update corrects
_DAMPINGS = 0.5 ** np.arange(12)  # If the last is too long, a step in pseudo-time does better.
# The most updates for the solution and for a step. One may move a sharp front by only one cell.
_MOST_UPDATES, _MOST_STEP_UPDATES = 600, 60
_DAMPED_COST = 15  # A damped update counts as so many, since a long run of them rarely ends well.
_COUPLED = 1e-3  # A field's scale is at least this share of what the other fields' terms make it.
# The first step in pseudo-time in explicit steps, the factor by which steps grow or shrink, how
# many lie between two tries of Newton's method, and the most in all.
_FIRST_STEP, _GROWTH, _STEPS_PER_TRY, _MOST_STEPS = 10.0, 3.0, 4, 150
_UNDETERMINED = 0.02  # A Jacobian is singular if a solve loses this share of its weakest mode.
_IMBALANCE = 0.05  # A net source below this share of the gross one is an error of quadrature.
_NEGATIVE = 1e-2  # A `positive` field may undershoot by this share of its RMS, as wiggles do.

_SINGULAR = (
    "The steady problem has no solution or many, since its linearisation is singular. Fix what is "
    "free by a line such as 'integ(u) = 1' or by a value on a wall, or move off a resonance"
)
_NOT_FOUND = (
    "No steady solution is found: Newton's method fails in {}, also after steps in pseudo-time. "
    "There may be none. Give a closer guess in `initial`, use more points, or add the dt terms and "
    'run with stop = "steady"'
)
_UNBALANCED = (
    "The steady problem has no solution with this mean or point value of {}: its sources and the "
    "fluxes through its walls do not balance. Balance them, or drop that line if a wall or a term "
    "already fixes the field's level"
)


class SteadyEquations:
    """The equations `F(y) = 0` for a state of rest of `dae`, and Newton's method for them.

    The unknown of a gauge such as `ave(u) = 2` becomes a Lagrange multiplier: a uniform source
    that takes up whatever imbalance the quadrature leaves.
    """

    def __init__(self, dae: GridDae) -> None:
        self.dae, mesh, fields = dae, dae.mesh, dae.numbering.fields
        self._block = DiagonalBlock(dae.numbering, dae.rates.entries, 0, mesh.size)
        self._pattern = pattern = self._block.pattern
        pattern.multipliers = np.flatnonzero(dae.multipliers)
        self._is_own = fields[pattern.rows] == fields[pattern.columns]
        self._is_gauge = np.isin(fields, mesh.equations.pde.gauges)
        terms = (x for x in mesh.equations.terms if not x.role and is_needed(mesh, x))
        divisors = {(term.site, divisor) for term in terms for divisor in divisors_of(term.body)}
        self._divisors = functools.partial(SiteValues(mesh, sorted(divisors, key=str)), 0.0)

    def residual(self, y: Array) -> Array:
        """The residual `F(y)`, in which the row of a gauge does not hold its multiplier."""
        return np.asarray(self.dae.forcing(0.0, y) + self._is_gauge * y)

    def _jacobian(self, y: Array) -> Array:
        """The entries of `dF/dy`. An empty row, as where nothing conducts, gets a -1."""
        values, pattern = self._block.values(self.dae.rates.jacobian(0.0, y)), self._pattern
        values[pattern.diagonal] += self._is_gauge
        values[pattern.diagonal] -= np.bincount(pattern.rows, abs(values)) == 0
        return values

    def _times(self, values: Array, y: Array) -> Array:
        return self.dae.overlap.refreshed(self._pattern.matrix(values) @ y)

    def _rates(self, jacobian: Array) -> Array:
        """How fast each unknown responds to its own field: the inverse of an explicit time step."""
        return self._times(abs(jacobian) * self._is_own, np.ones(self._pattern.size))

    def _mean(self, values: Array) -> Array:
        """The mean of `|values|` over each component of the state, `(channel,)`."""
        return np.asarray(self.dae.moments(abs(values))[0, 0])

    def _coupled_scales(self, jacobian: Array, y: Array) -> Array:
        """The size `(channel,)` that each field would need to balance the terms of its equation.

        It gives a scale to a field that is zero but for round-off, as a fluid at rest is.
        """
        pressures = y * self.dae.multipliers  # Their level is arbitrary.
        terms = self._times(abs(jacobian), abs(y - pressures)) + abs(
            self._times(jacobian, pressures)
        )
        return np.nan_to_num(self._mean(terms) / self._mean(self._rates(jacobian)), posinf=0)

    def _norm(self, scales: Array) -> Callable[[Array], float]:
        """The RMS of a change of the unknowns, relative to the `scales` of their fields."""
        dae = self.dae
        units = dae.spread(1 / (scales + TINY), 0) / dae.evolving_overlap.count**0.5
        return lambda change: dae.overlap.norm(change * units)

    def _newton(self, start: Array, inertia: Array | None = None) -> tuple[Array, Array, Solve]:
        """Solve `F(y) = 0` from `start`, or `F(y) = inertia (y - start)` for a step in pseudo-time.

        Returns `y`, and the entries and the solver of the last Jacobian. Raises `NotConverged`.
        """
        dae, y, is_step = self.dae, start, inertia is not None
        shift = 0 * y if inertia is None else inertia
        tolerance, budget = (_STEPPED, _MOST_STEP_UPDATES) if is_step else (_SOLVED, _MOST_UPDATES)
        residual, signs, change = self.residual(y), np.sign(self._divisors(y)), None
        while budget > 0:
            if is_new := change is None:
                jacobian = self._jacobian(y)
                jacobian[self._pattern.diagonal] -= shift
                solve = self._pattern.solver(jacobian, _ITERATED)
                change = -solve(residual)
                floors = self._mean(start) + _COUPLED * self._coupled_scales(jacobian, y + change)
            assert change is not None
            norm = self._norm(floors + self._mean(y) + self._mean(y + change))
            if not np.isfinite(size := norm(change)):
                break
            for damping in _DAMPINGS if is_new else _DAMPINGS[:1]:
                trial = y + damping * change
                if dae.decomp.anywhere((signs * self._divisors(trial) < 0).any()):
                    continue
                left = self.residual(trial) - shift * (trial - start)
                error = norm(further := -solve(left))
                if damping == 1 and error <= tolerance and (error <= size / 2 or size <= tolerance):
                    return trial + further, jacobian, solve
                if is_new and size < _STALLED and size / 2 < error < _STALLED:
                    return trial, jacobian, solve
                if error < (1 - damping / 4) * size:
                    y, residual = trial, left
                    change = further if damping == 1 and error < _QUICK * size else None
                    budget -= 1 if damping == 1 else _DAMPED_COST
                    break
            else:
                if is_new:
                    break
                change = None
        raise NotConverged(residual)

    def _is_regular(self, jacobian: Array, solve: Solve) -> bool:
        """Whether a Jacobian determines its weakest mode, which inverse iteration finds."""
        dae = self.dae
        mode = solve(
            self._rates(jacobian) * (1 + dae.noise(np.random.default_rng(0))) * dae.evolves
        )
        scales = self._mean(mode) + _COUPLED * self._coupled_scales(jacobian, mode)
        return self._norm(scales)(solve(self._times(jacobian, mode)) - mode) < _UNDETERMINED

    def _unbalanced(self, y: Array) -> str:
        """The names of the fields whose gauge holds only thanks to a source that is not small.

        That source is compared with the rates of a uniform state, which are the gross sources.
        """
        dae = self.dae
        if not dae.mesh.equations.pde.gauges:
            return ""
        level = dae.spread(dae.moments(y)[0, 0], 0)
        level = self._completed(level[: dae.evolving]) * ~self._is_gauge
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

    def _start(self, evolving: Array) -> Array:
        """The unknowns of a first guess. One at which the equations are singular is raised by 1."""
        dae = self.dae
        if dae.is_linear:
            return dae.padded(evolving)
        y = self._completed(evolving)
        if dae.overlap.is_finite(self.residual(y)) and dae.decomp.everywhere(
            self._divisors(y).all()
        ):
            return y
        return self._completed(evolving + (self.dae.spread(self._mean(y), 1) == 0)[: len(evolving)])

    def _is_negative(self, y: Array) -> bool:
        """Whether a field that is declared `positive` is below zero by more than wiggles."""
        dae = self.dae
        floors = np.where(
            dae.mesh.equations.statement.positive, -_NEGATIVE * self._mean(y), -np.inf
        )
        return dae.overlap.anywhere(y < dae.spread(floors, -np.inf))

    def solve(self, evolving: Array) -> tuple[Array, str]:
        """Find a steady solution from a guess of the `evolving` unknowns.

        Returns all the unknowns and "", or NaN and a message with the cause and the fix.
        """
        dae, y, step = self.dae, self._start(evolving), _FIRST_STEP
        for count in range(_MOST_STEPS):
            try:
                if not count % _STEPS_PER_TRY:
                    solution, jacobian, solve = self._newton(y)
                    if not self._is_regular(jacobian, solve):
                        return y * np.nan, _SINGULAR
                    if names := self._unbalanced(solution):
                        return y * np.nan, _UNBALANCED.format(names)
                    if dae.is_linear or not self._is_negative(solution):
                        return solution, ""
            except NotConverged:
                if dae.is_linear:
                    return y * np.nan, _SINGULAR
            try:
                y = self._newton(y, dae.evolves * self._rates(self._jacobian(y)) / step)[0]
                step *= _GROWTH
            except NotConverged:
                step /= _GROWTH**2
        return y * np.nan, _NOT_FOUND.format(dae.locate(self.residual(y)))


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
        y, failure = equations.solve(equations.dae.gathered(guess.detach())[0])
        self.failure = self.failure or failure
        return guess.cpu().double() * np.nan if failure else equations.dae.decode(y, 0.0)
