"""What a space asks of Dedalus. Every rank runs each operation, on its own block and its own modes.

Grid values come and go as `(state, batch, channel, *block)`. All between is done on coefficients.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import h5py
import numpy as np

from hybridflow.backends.dedalus.imports import MPI, d3, timesteppers
from hybridflow.backends.dedalus.level import Level
from hybridflow.backends.dedalus.passage import Passage, mode_numbers
from hybridflow.backends.dedalus.rewriting import Built, velocities
from hybridflow.backends.dedalus.values import Frame, Values, components
from hybridflow.protocols import Array, Points
from hybridflow.settings import MULTISTEP

Stepping = tuple[Points, str, float, int]  # a prior's grid, its scheme, a substep and their number


def _crossing_rates(velocity: Any, frame: Frame) -> Array:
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
        self.level: Callable[[Points], Level] = functools.cache(lambda grid: Level(build(grid)))
        self._passage = functools.cache(
            lambda *grids: Passage(*(self.level(g).values.fields for g in grids))
        )
        self._heights = functools.cache(self._mode_heights)

    def _moved(self, coefficients: Array, old: Points, new: Points) -> Array:
        if old == new:
            return coefficients
        return self._passage(*sorted([old, new]))(coefficients, back=old > new)

    def initial(self, _: Array, grid: Points) -> Sequence[Array]:
        return [self.level(grid).initial[None]]

    def step(self, states: Array, grid: Points, *stepping: Any) -> Sequence[Array]:
        level = self.level(grid)
        return [level.values.decode(level.step(level.values.encode(states[0]), *stepping))]

    def predict(
        self,
        states: Array,
        grid: Points,
        stepping: Stepping,
        tau: float,
        dropped: bool,
        defect: bool,
    ) -> Sequence[Array]:
        """Eq. 8, then the part of the state that the prior drops, and then the defect."""
        values, coarse = self.level(grid).values, stepping[0]
        state = values.encode(states[0])
        start = self._moved(state, grid, coarse)
        end = self.level(coarse).step(start, *stepping[1:])
        found = [self._moved(end, coarse, grid)]
        if dropped:
            found.append(state - self._moved(start, coarse, grid))
        if defect:
            found.append(self._defect(state, start, end, grid, coarse, tau))
        return [values.decode(coefficients) for coefficients in found]

    def _defect(
        self, state: Array, start: Array, end: Array, grid: Points, coarse: Points, tau: float
    ) -> Array:
        middle = state + self._moved(end - start, coarse, grid) / 2
        swept = self.level(coarse).sweep(start, (start + end) / 2, tau)
        return np.asarray(
            self.level(grid).sweep(state, middle, tau) - self._moved(swept, coarse, grid)
        )

    def defect(self, states: Array, grid: Points, coarse: Points, tau: float) -> Sequence[Array]:
        values = self.level(grid).values
        state, predicted = map(values.encode, states)
        start, end = (self._moved(x, grid, coarse) for x in (state, predicted))
        return [values.decode(self._defect(state, start, end, grid, coarse, tau))]

    def project(self, states: Array, grid: Points) -> Sequence[Array]:
        level = self.level(grid)
        return [level.values.decode(level.project(level.values.encode(states[0])))]

    def residual(self, states: Array, grid: Points, tau: float, halvings: int) -> Sequence[Array]:
        level = self.level(grid)
        before, after = map(level.values.encode, states)
        return [level.values.decode(level.residual(before, after, tau, halvings))]

    def propagate(self, states: Array, grid: Points, tau: float) -> Sequence[Array]:
        level = self.level(grid)
        return [level.values.decode(level.sweep(level.values.encode(states[0]), None, tau))]

    def resample(self, states: Array, grid: Points, new: Points) -> Sequence[Array]:
        coefficients = self._moved(self.level(grid).values.encode(states[0]), grid, new)
        return [self.level(new).values.decode(coefficients)]

    def rescale(self, states: Array, grid: Points, old: Points, new: Points) -> Sequence[Array]:
        """By Dedalus's change of scales, which needs no problem on either grid."""
        values = self.level(grid).values
        return [values.decode(values.encode(states[0], old), new)]

    def _mode_heights(self, grid: Points) -> Array:
        level, found = self.level(grid), []
        numbers = [abs(np.ma.filled(mode_numbers(field), 0)) for field in level.values.fields]
        own = np.max([n.reshape(len(n), n[0].size).max(axis=1, initial=1) for n in numbers], axis=0)
        tops = np.max(level.frame.dist.comm.allgather(own), axis=0)
        for field, number in zip(level.values.fields, numbers):
            height = sum((k / top) ** 12 for k, top in zip(number, tops))
            found.append(np.broadcast_to(height, (*components(field), *number.shape[1:])).ravel())
        return np.concatenate(found)[:, None]

    def damp(self, states: Array, grid: Points, strength: float) -> Sequence[Array]:
        values = self.level(grid).values
        return [values.decode(values.encode(states[0]) * np.expm1(-strength * self._heights(grid)))]

    def tasks(self, states: Array, grid: Points, time: float) -> Sequence[Array]:
        level = self.level(grid)
        return [level.tasks(level.values.encode(states[0]), time)]

    def crossing_rate(self, states: Array, grid: Points) -> float:
        """Cells in a unit of time, as Dedalus's CFL counts them."""
        level, rate = self.level(grid), 0.0
        for state in states[0]:
            level.values.put(state, level.frame.points)
            for field in (level.values.fields[k] for k in velocities(level.built)):
                rate = max(rate, np.nan_to_num(_crossing_rates(field, level.frame)).max(initial=0))
        return float(level.frame.dist.comm.allreduce(rate, MPI.MAX))

    def read_coefficients(self, _: Array, grid: Points, index: int, *place: Any) -> Sequence[Array]:
        """One field from a file's `place`: its path, dataset and write."""
        level, (path, task, write) = self.level(grid), place
        field = level.values.fields[index]
        field.preset_layout("c")
        with path.open("rb") as raw, h5py.File(raw, "r") as file:
            field.data[...] = file[task][(write, ..., *field.layout.slices(field.domain, 1))]
        return [Values([field], level.frame).take(level.frame.points)[None]]

    def start_march(
        self, states: Array, grid: Points, scheme: str, size: float, steps: int
    ) -> None:
        """Hands a state to Dedalus's own timestepper, and takes its first `steps`.

        A multistep scheme begins at first order, so with a far shorter step.
        """
        level = self.level(grid)
        solver, kind = level.matrices.solver, timesteppers.schemes[scheme]
        level.matrices.write(level.lift(level.values.encode(states[0]))[:, 0])
        if scheme in MULTISTEP or type(solver.timestepper) is not kind:
            solver.timestepper = kind(solver)
        for part in [1, 1, 2, 4, 8, 16, *[32] * (steps - 1)] if steps else ():
            solver.step(size * part / 32)

    def march(self, _: Array, grid: Points, size: float, steps: int) -> Sequence[Array]:
        level = self.level(grid)
        for _step in range(steps):
            level.matrices.solver.step(size)
        return [level.values.decode(level.matrices.lower(level.matrices.read()[:, None]))]
