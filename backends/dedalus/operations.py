"""The computations on a Dedalus problem: time steps, residuals, projections and grid transfers.

`Service` runs each one on every MPI rank. An operation's first arguments are states `(batch,
channel, *block)`, where a block is this rank's part of the grid. It returns a list of such states,
or a number. The numerics are those of the packages `timestepping` and `method`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from dedalus.core.timesteppers import schemes

from hybridflow.backends.dedalus.imports import d3
from hybridflow.backends.dedalus.rewriting import PreparedIvp, velocities
from hybridflow.backends.dedalus.system import DedalusSystem
from hybridflow.backends.dedalus.transfer import filter_profile, mode_transfer
from hybridflow.backends.dedalus.values import FieldChannels, StateGrid
from hybridflow.io.formats import open_hdf5
from hybridflow.method.defect import Defect, Motion, TwoGrid
from hybridflow.method.residual import propagated, weak_residual
from hybridflow.method.space import Needs
from hybridflow.settings import MULTISTEP
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.control import Controller, Solver
from hybridflow.timestepping.integrators import ImplicitExplicit, Integrator
from hybridflow.timestepping.intervals import Interval

_Step = Sequence[Interval]  # one step, as the intervals within which its data are smooth

# A multistep scheme begins at first order, so it takes its first step in these growing parts.
_START_UP_PARTS = (1 / 32, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2)


class Stepping(NamedTuple):
    """The grid, scheme and substeps of one coarse Dedalus step, to be sent to other MPI ranks."""

    grid: Points  # the prior's
    scheme: str  # the name of one of Dedalus's Runge-Kutta timesteppers
    intervals: Sequence[Interval]
    controller: Controller

    @property
    def integrator(self) -> Integrator:
        """Our implicit-explicit Runge-Kutta integrator, with the tableaux of Dedalus's scheme."""
        return ImplicitExplicit(schemes[self.scheme].A, schemes[self.scheme].H)


class _DedalusTwoGrid(TwoGrid):
    """A Dedalus problem on a fine and a coarse grid, with restriction and prolongation.

    Both copy the spectral modes that the grids share, by `resample(coefficients, old, new)`.
    """

    fine: DedalusSystem
    coarse: DedalusSystem

    def prolong(self, change: Array) -> Array:
        coefficients = self.coarse.linear.lower(change)
        return self.fine.linear.lift(self.resample(coefficients, *self.points[::-1]))

    def _restrict(self, y: Array) -> Array:
        return self.coarse.linear.lift(self.resample(self.fine.linear.lower(y), *self.points))

    def motion(self, state: Array, predicted: Array, t: float, later: float) -> Motion:
        start, change = self.fine.encode(state, t), self.fine.encode_change(predicted - state)
        return Motion(start, change, self._restrict(start), self._restrict(change))


def _crossing_rates(velocity: Any, frame: StateGrid) -> Array:
    """Return the CFL frequency of a Dedalus `velocity`: the sum over the axes of `|u|/spacing`.

    The array covers this rank's part of the grid. It is empty if the bases allow no such estimate.
    """
    system, dist = velocity.tensorsig[0], frame.dist
    if velocity.domain.bases != frame.domain.bases:
        return np.zeros(0)
    if isinstance(system, d3.CartesianCoordinates):  # Dedalus's operator fails on a thin axis.
        rates, lines = np.zeros(velocity["g"].shape[1:]), frame.coordinates(frame.points)
        for speed, coordinate in zip(abs(velocity["g"]), system.coords):
            if coordinate.name in lines:
                axis = dist.get_axis(coordinate)
                rows = velocity.layout.slices(velocity.domain, 1)[axis]
                spacing = np.gradient(lines[coordinate.name])[rows]
                rates += speed / np.expand_dims(spacing, tuple(range(1, dist.dim - axis)))
        return rates
    if not frame.has_one_whole_basis:
        return np.zeros(0)  # Dedalus has no CFL for products of curved bases.
    return np.asarray(abs(d3.AdvectiveCFL(velocity, system).evaluate()["g"]))


class Operations:
    """Time steps, residuals, projections and grid transfers of a Dedalus IVP at one resolution.

    `built` is the IVP on `grid`, and `at(points)` returns the `Operations` at another resolution.
    States are arrays `(batch, channel, *block)` on this rank's part of the grid. A method returns
    its states in a list.
    """

    def __init__(
        self, built: PreparedIvp, grid: Points, at: Callable[[Points], "Operations"]
    ) -> None:
        self.system = DedalusSystem(built)
        self.values = self.system.values
        self._grid, self._at = grid, at
        self._transfer = functools.cache(lambda new: mode_transfer(self.values, at(new).values))
        self._filter_profile = functools.cache(lambda: filter_profile(self.values))

    def _moved(self, coefficients: Array, old: Points, new: Points) -> Array:
        """Pad or truncate spectral `(coefficient, batch)` from the resolution `old` to `new`."""
        return coefficients if old == new else self._at(old)._transfer(new)(coefficients)

    def initial(self) -> list[Array]:
        """Return the initial state, which the Dedalus fields held when the problem was built."""
        return [self.system.initial[None]]

    def step(self, state: Array, stepping: Stepping) -> list[Array]:
        """Advance a state by one uncorrected step, in implicit-explicit Runge-Kutta substeps."""
        solver = Solver(stepping.integrator, lambda _: self.system)
        return [solver(state, stepping.intervals, stepping.controller)]

    def _defect(self, coarse: Points, intervals: Sequence[Interval]) -> Defect:
        """Return the function that estimates the error of a step taken on the grid `coarse`.

        The estimate, the defect, is an exponential midpoint step over `intervals` on this grid,
        less the coarse prediction.
        """
        systems = self.system, self._at(coarse).system
        grids = _DedalusTwoGrid(*systems, (self._grid, coarse), self._moved)
        return Defect(grids, intervals, self.system.built.timeline.driven, imitates=True)

    def predict(self, state: Array, stepping: Stepping, needs: Needs) -> list[Array]:
        """Restrict a state to the coarse grid, step it there, and prolong the result (Eq. 8).

        If `needs` asks, the list goes on with the part of the state that the restriction drops, and
        with the defect: an estimate of the prediction's error. All three share one transform of the
        state, and the transfers are done in spectral space.
        """
        coarse, grids = self._at(stepping.grid).system, (self._grid, stepping.grid)
        modes = self.values.encode(state)
        held = self._moved(modes, *grids)
        start = coarse.linear.lift(held)
        y = stepping.controller(stepping.integrator, coarse, stepping.intervals, start)
        end = coarse.linear.lower(y)
        predicted = self._moved(end, *grids[::-1])
        results = [self.values.decode(predicted)]
        if needs.dropped:
            results.append(self.values.decode(modes - self._moved(held, *grids[::-1])))
        if needs.defect:
            lift, coarse_change = self.system.linear.lift, coarse.linear.lift(end - held)
            motion = Motion(lift(modes), lift(predicted - modes), start, coarse_change)
            results.append(self._defect(stepping.grid, stepping.intervals).of(motion))
        return results

    def defect(self, state: Array, predicted: Array, coarse: Points, step: _Step) -> list[Array]:
        """Estimate the error of `predicted`, a step from `state` taken on the grid `coarse`.

        The estimate is an exponential midpoint step on this grid, less `predicted`.
        """
        return [self._defect(coarse, step)(state, predicted)]

    def project(self, state: Array, t: float) -> list[Array]:
        """A state with the wall conditions and constraints of the time `t` imposed."""
        return [self.system.projected(state, t)]

    def residual(self, before: Array, after: Array, step: _Step, halvings: int) -> list[Array]:
        """The weak residual (Eq. 16) between the states at both ends of a step."""
        return [weak_residual(self.system, step, halvings, before, after)]

    def propagate(self, increment: Array, tau: float) -> list[Array]:
        """Evolve a difference of two states for a time `tau` under the linear terms alone."""
        system = self.system
        return [system.decode_change(propagated(system, tau, system.encode_change(increment)))]

    def resample(self, state: Array, old: Points, new: Points) -> list[Array]:
        """Move a state from this grid, `old`, to the grid `new` by copying spectral modes.

        The Dedalus problem is built on both grids.
        """
        return [self._at(new).values.decode(self._moved(self.values.encode(state), old, new))]

    def rescale(self, state: Array, old: Points, new: Points) -> list[Array]:
        """Interpolate a state from the grid `old` to `new` by changing Dedalus's grid scales.

        Unlike `resample`, it needs no Dedalus problem on either grid.
        """
        return [self.values.decode(self.values.encode(state, old), new)]

    def damp(self, state: Array, strength: float) -> list[Array]:
        """The change that scales a state's modes by `exp(-strength * sum((|k|/k_max)**12))`."""
        factors = np.expm1(-strength * self._filter_profile())
        return [self.values.decode(self.values.encode(state) * factors)]

    def tasks(self, state: Array, t: float) -> list[Array]:
        """Evaluate the user's Dedalus analysis tasks on a state at `t`, stacked as channels."""
        return [self.system.tasks(state, t)]

    def crossing_rate(self, state: Array) -> float:
        """The most cells that the flow crosses in a unit of time, as Dedalus's CFL counts them."""
        frame, rate = self.values.frame, 0.0
        for member in state:
            self.values.put(member, frame.points)
            for field in (self.values.fields[k] for k in velocities(self.system.built)):
                rate = max(rate, np.nan_to_num(_crossing_rates(field, frame)).max(initial=0))
        return float(frame.ranks.highest(rate))

    def read_coefficients(self, index: int, path: Any, task: str, write: int) -> list[Array]:
        """Read the state's field number `index` from spectral coefficients in a Dedalus file.

        `task` names the HDF5 data set, and `write` numbers the output time. Returns grid values.
        """
        field, frame = self.values.fields[index], self.values.frame
        with open_hdf5(path) as file:
            field["c"] = file[task][write, ..., *frame.dist.coeff_layout.slices(field.domain, 1)]
        return [FieldChannels([field], frame).take(frame.points)[None]]

    def start_march(self, state: Array, scheme: str, t: float, size: float, steps: int) -> None:
        """Hands a state at `t` to Dedalus's own timestepper, and takes `steps` steps of `size`."""
        solver = self.system.linear.ivp_solver
        self.system.linear.write(self.system.encode(state, t)[:, 0])
        solver.sim_time = t
        if scheme in MULTISTEP or type(solver.timestepper) is not schemes[scheme]:
            solver.timestepper = schemes[scheme](solver)
        for part in [*_START_UP_PARTS, *[1] * (steps - 1)] if steps else ():
            solver.step(size * part)

    def march(self, size: float, steps: int) -> list[Array]:
        """The state after `steps` further steps of `size` by the timestepper of `start_march`."""
        for _ in range(steps):
            self.system.linear.ivp_solver.step(size)
        return [self.system.decode_change(self.system.linear.read()[:, None])]
