"""What a space asks of Dedalus. Every rank runs each operation, on its own block and its own modes.

Grid values come and go as `(state, batch, channel, *block)`. The numerics are those of `core`.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hybridflow.backends.dedalus.imports import MPI, d3, timesteppers
from hybridflow.backends.dedalus.rewriting import Built, velocities
from hybridflow.backends.dedalus.system import DedalusSystem
from hybridflow.backends.dedalus.transfer import ModeTransfer, mode_numbers
from hybridflow.backends.dedalus.values import ComponentFrame, Values, components
from hybridflow.io.state_files import open_hdf5
from hybridflow.method.defect import Defect, Motion, TwoGrid
from hybridflow.method.residual import propagated, weak_residual
from hybridflow.method.space import Needs
from hybridflow.settings import MULTISTEP
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.control import Controller, Solver
from hybridflow.timestepping.integrators import ImplicitExplicit, Integrator
from hybridflow.timestepping.intervals import Interval

Pieces = Sequence[Interval]


class Stepping(NamedTuple):
    """A prior's step."""

    grid: Points
    scheme: str
    intervals: Pieces
    controller: Controller

    @property
    def integrator(self) -> Integrator:
        scheme = timesteppers.schemes[self.scheme]
        return ImplicitExplicit(scheme.A, scheme.H)


@dataclass
class _InModes(TwoGrid):
    """`resample` takes the state's own coefficients from one grid to the other."""

    fine: DedalusSystem
    coarse: DedalusSystem

    def prolong(self, change: Array) -> Array:
        return self.fine.linear.lift(
            self.resample(self.coarse.linear.lower(change), *self.points[::-1])
        )

    def restrict(self, y: Array) -> Array:
        return self.coarse.linear.lift(self.resample(self.fine.linear.lower(y), *self.points))

    def motion(self, state: Array, predicted: Array, t: float, later: float) -> Motion:
        start, change = self.fine.encode(state, t), self.fine.encode_change(predicted - state)
        return Motion(start, change, self.restrict(start), self.restrict(change))


def _crossing_rates(velocity: Any, frame: ComponentFrame) -> Array:
    system, dist = velocity.tensorsig[0], frame.dist
    if velocity.domain.bases != frame.domain.bases:
        return np.zeros(0)
    if isinstance(system, d3.CartesianCoordinates):  # Dedalus's operator fails on a thin axis.
        rates, lines = np.zeros(velocity["g"].shape[1:]), frame.coordinates(frame.points)
        for speed, coordinate in zip(abs(velocity["g"]), system.coords):
            if coordinate.name in lines:
                axis = dist.get_axis(coordinate)
                own = velocity.layout.slices(velocity.domain, 1)[axis]
                spacing = np.gradient(lines[coordinate.name])[own]
                rates += speed / np.expand_dims(spacing, tuple(range(1, dist.dim - axis)))
        return rates
    if len(frame.domain.bases) > 1 or len(frame.axes) < frame.domain.bases[0].dim:
        return np.zeros(0)  # Dedalus has no CFL for products of curved bases.
    return np.asarray(abs(d3.AdvectiveCFL(velocity, system).evaluate()["g"]))


class Operations:
    """Builds the problem at each resolution on first use, and keeps it."""

    def __init__(self, build: Callable[[Points], Built]) -> None:
        self.system: Callable[[Points], DedalusSystem] = functools.cache(
            lambda grid: DedalusSystem(build(grid))
        )
        self._transfer = functools.cache(
            lambda *grids: ModeTransfer(*(self.system(g).values.fields for g in grids))
        )
        self._heights = functools.cache(self._mode_heights)

    def _moved(self, coefficients: Array, old: Points, new: Points) -> Array:
        if old == new:
            return coefficients
        return self._transfer(*sorted([old, new]))(coefficients, back=old > new)

    def initial(self, _: Array, grid: Points) -> Sequence[Array]:
        return [self.system(grid).initial[None]]

    def step(self, states: Array, grid: Points, stepping: Stepping) -> Sequence[Array]:
        solver = Solver(stepping.integrator, lambda _: self.system(grid))
        return [solver(states[0], stepping.intervals, stepping.controller)]

    def _defect(self, grid: Points, coarse: Points, intervals: Pieces) -> Defect:
        grids = _InModes(self.system(grid), self.system(coarse), (grid, coarse), self._moved)
        return Defect(grids, intervals, grids.fine.built.timeline.driven, imitates=True)

    def predict(
        self, states: Array, grid: Points, stepping: Stepping, needs: Needs
    ) -> Sequence[Array]:
        """Eq. 8, and then what else is needed."""
        values = self.system(grid).values
        coarse = self.system(stepping.grid)
        intervals = stepping.intervals
        state = values.encode(states[0])
        held = self._moved(state, grid, stepping.grid)
        start = coarse.linear.lift(held)
        end = coarse.linear.lower(
            stepping.controller(stepping.integrator, coarse, intervals, start)
        )
        found = [values.decode(predicted := self._moved(end, stepping.grid, grid))]
        if needs.dropped:
            found.append(values.decode(state - self._moved(held, stepping.grid, grid)))
        if needs.defect:
            lift = self.system(grid).linear.lift
            motion = Motion(
                lift(state), lift(predicted - state), start, coarse.linear.lift(end - held)
            )
            found.append(self._defect(grid, stepping.grid, intervals).of(motion))
        return found

    def defect(
        self, states: Array, grid: Points, coarse: Points, intervals: Pieces
    ) -> Sequence[Array]:
        return [self._defect(grid, coarse, intervals)(*states)]

    def project(self, states: Array, grid: Points, t: float) -> Sequence[Array]:
        return [self.system(grid).projected(states[0], t)]

    def residual(
        self, states: Array, grid: Points, intervals: Pieces, halvings: int
    ) -> Sequence[Array]:
        return [weak_residual(self.system(grid), intervals, halvings, *states)]

    def propagate(self, states: Array, grid: Points, tau: float) -> Sequence[Array]:
        system = self.system(grid)
        return [system.decode_change(propagated(system, tau, system.encode_change(states[0])))]

    def resample(self, states: Array, grid: Points, new: Points) -> Sequence[Array]:
        coefficients = self._moved(self.system(grid).values.encode(states[0]), grid, new)
        return [self.system(new).values.decode(coefficients)]

    def rescale(self, states: Array, grid: Points, old: Points, new: Points) -> Sequence[Array]:
        """By Dedalus's change of scales, which needs no problem on either grid."""
        values = self.system(grid).values
        return [values.decode(values.encode(states[0], old), new)]

    def _mode_heights(self, grid: Points) -> Array:
        system, found = self.system(grid), []
        numbers = [abs(np.ma.filled(mode_numbers(field), 0)) for field in system.values.fields]
        own = np.max([n.reshape(len(n), n[0].size).max(axis=1, initial=1) for n in numbers], axis=0)
        tops = np.max(system.frame.dist.comm.allgather(own), axis=0)
        for field, number in zip(system.values.fields, numbers):
            height = sum((k / top) ** 12 for k, top in zip(number, tops))
            found.append(np.broadcast_to(height, (*components(field), *number.shape[1:])).ravel())
        return np.concatenate(found)[:, None]

    def damp(self, states: Array, grid: Points, strength: float) -> Sequence[Array]:
        values = self.system(grid).values
        return [values.decode(values.encode(states[0]) * np.expm1(-strength * self._heights(grid)))]

    def tasks(self, states: Array, grid: Points, time: float) -> Sequence[Array]:
        return [self.system(grid).tasks(states[0], time)]

    def crossing_rate(self, states: Array, grid: Points) -> float:
        """Cells in a unit of time, as Dedalus's CFL counts them."""
        system, rate = self.system(grid), 0.0
        for state in states[0]:
            system.values.put(state, system.frame.points)
            for field in (system.values.fields[k] for k in velocities(system.built)):
                rate = max(rate, np.nan_to_num(_crossing_rates(field, system.frame)).max(initial=0))
        return float(system.frame.dist.comm.allreduce(rate, MPI.MAX))

    def read_coefficients(self, _: Array, grid: Points, index: int, *place: Any) -> Sequence[Array]:
        """One field from a file's `place`: its path, dataset and write."""
        system, (path, task, write) = self.system(grid), place
        field = system.values.fields[index]
        field.preset_layout("c")
        with open_hdf5(path) as file:
            field.data[...] = file[task][(write, ..., *field.layout.slices(field.domain, 1))]
        return [Values([field], system.frame).take(system.frame.points)[None]]

    def start_march(
        self, states: Array, grid: Points, scheme: str, t: float, size: float, steps: int
    ) -> None:
        """Hands a state to Dedalus's own timestepper, and takes its first `steps`.

        A multistep scheme begins at first order, so with a far shorter step.
        """
        system = self.system(grid)
        solver, kind = system.linear.own, timesteppers.schemes[scheme]
        system.linear.write(system.encode(states[0], t)[:, 0])
        solver.sim_time = t
        if scheme in MULTISTEP or type(solver.timestepper) is not kind:
            solver.timestepper = kind(solver)
        for part in [1, 1, 2, 4, 8, 16, *[32] * (steps - 1)] if steps else ():
            solver.step(size * part / 32)

    def march(self, _: Array, grid: Points, size: float, steps: int) -> Sequence[Array]:
        system = self.system(grid)
        for _step in range(steps):
            system.linear.own.step(size)
        return [system.decode_change(system.linear.read()[:, None])]
