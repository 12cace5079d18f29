"""Lifts a Dedalus problem at one resolution: its state's transforms, equations and tasks."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from hybridflow.backends.dedalus import internals
from hybridflow.backends.dedalus.expressions import LiftedExpressions, lift, unlifted
from hybridflow.backends.dedalus.fields import for_program, mode_count, values_of
from hybridflow.backends.dedalus.graph import GraphValue, OperationGraph
from hybridflow.backends.dedalus.grids import THIN, StateGrid
from hybridflow.backends.dedalus.rewriting import PreparedIvp, is_constraint, mentions
from hybridflow.backends.dedalus.unknowns import Unknowns, transforms_for
from hybridflow.backends.lifted.program import Varies
from hybridflow.backends.lifted.script import CoefficientField, Equations, LiftedTasks, Terms
from hybridflow.backends.lifted.sparse import Sparse
from hybridflow.backends.lifted.states import StateTransform
from hybridflow.support.types import Array, Points

_BITS = 17  # for an axis: a mode's signed number, and whether it is the cosine or the sine
_FILTER_ORDER = 12  # high enough to leave the lower half of the spectrum nearly untouched
_LONG_MESSAGE = 4096  # values of one field between two ranks, from which copies outweigh latency


def mode_keys(fields: Sequence[Any]) -> Array:
    """Return an integer key for each of this rank's real coefficients of Dedalus `fields`.

    A mode has the same key at every resolution. Invalid modes and Nyquist modes get -1.
    """
    keys, channel = [], 0
    for field in fields:
        spectrum = internals.spectrum(field, 1)
        key = np.arange(channel, channel := channel + spectrum.channels).reshape(
            -1, *[1] * field.dist.dim
        )
        for number, sine in zip(np.ma.getdata(spectrum.numbers), spectrum.sines):
            key = (key << _BITS) + (2 * number.astype(np.int64) + sine) % (1 << _BITS)
        is_valid = field.valid_modes.reshape(spectrum.components, *key.shape[1:]).repeat(
            1 + spectrum.is_complex, 0
        )
        keys.append(np.where(is_valid & (spectrum.places()[0] >= 0), key, -1).ravel())
    return np.concatenate(keys)


def _terms(lifted: LiftedExpressions) -> Terms:
    names = [field.name or "" for field in lifted.fields]
    return Terms(lifted.program, lifted.constants(), names, lifted.on_grid)


class Lifting:
    """Makes the lifted parts of the `built` problem, each on the ranks of its distributor.

    Where a method takes `boxes`, they are the part of a state on each rank, as `(rank, axis, 2)`.
    """

    def __init__(self, built: PreparedIvp) -> None:
        self.built, self.grid = built, StateGrid(built.state)
        self._initial = [field.copy() for field in built.state]
        self._transforms = transforms_for(self.grid.dist)
        if math.prod(self.grid.points) >= _LONG_MESSAGE * self.grid.ranks.size**2:
            internals.transpose_singly(self.grid.dist)

    def _graph(self) -> OperationGraph:
        return OperationGraph(self._transforms, self.grid.ranks)

    def _scales(self, points: Points) -> tuple[float, ...]:
        """The scales of a state on `points`, which have one point along each thin axis."""
        return self.grid.scales(points, 1 / THIN)

    def _shortness(self, fields: Sequence[Any]) -> Array:
        """Return a filter's exponent `sum((|k|/k_max)**12)` for each coefficient of `fields`."""
        spectra = list(map(internals.spectrum, fields))
        numbers = [abs(np.ma.filled(x.numbers, 0)) for x in spectra]
        tops = self.grid.ranks.largest([[axis.max(initial=1) for axis in x] for x in numbers], 0)
        sums = (sum((k / top) ** _FILTER_ORDER for k, top in zip(x, tops)) for x in numbers)
        return np.concatenate(
            [np.tile(np.ravel(x), spectrum.channels) for x, spectrum in zip(sums, spectra)]
        )

    def transform(self, fields: Sequence[Any], points: Points, boxes: Array) -> StateTransform:
        """Build the transform between the coefficients of `fields` and their values on `points`."""
        spectra = [internals.spectrum(field, self._scales(points)) for field in fields]
        starts = np.cumsum([0, *map(mode_count, fields)])
        whole = sparse.identity(starts[-1], format="csr")
        parts = [whole[start:stop] for start, stop in zip(starts, starts[1:])]
        forward, backward = self._graph(), self._graph()
        modes = [forward.transformed(forward.input(Varies.WITH_STATE), x) for x in spectra]
        to_modes = forward.program([forward.linear([x.T.tocsr() for x in parts], modes)])
        given = backward.input(Varies.WITH_STATE, int(starts[-1]))
        values = [
            backward.transformed(backward.linear([x], [given]), spectrum)
            for x, spectrum in zip(parts, spectra)
        ]
        layout = self.grid.layout(fields, points, boxes)
        return StateTransform(
            layout, to_modes, backward.program(values), mode_keys(fields), self._shortness(fields)
        )

    def state_of(self, fields: Sequence[Any], boxes: Array) -> Tensor:
        """Return the present values of Dedalus `fields` as a state `(1, channel, *block)`."""
        values = (values_of(field, "g", self._scales(self.grid.points)) for field in fields)
        layout = self.grid.layout(fields, self.grid.points, boxes)
        return layout.joined([torch.from_numpy(for_program(x, True)) for x in values])

    def initial(self, boxes: Array) -> Tensor:
        """Return the state that the fields held when the problem was built."""
        return self.state_of(self._initial, boxes)

    def coefficient(self, field: Any) -> CoefficientField:
        """Lift a field that is no variable, in one process, so that its values can be replaced."""
        graph, whole = self._graph(), np.array([[(0, n) for n in self.grid.points]])
        values = graph.transformed(
            graph.input(Varies.WITH_STATE, mode_count(field)), internals.spectrum(field)
        )
        return CoefficientField(
            self.transform([field], self.grid.points, whole), graph.program([values])
        )

    def _prepare(self, t: float) -> None:
        self.built.update(t)
        for solve in self.built.explicit_solves:
            solve()

    @functools.cached_property
    def solver(self) -> Any:
        """Dedalus's own solver of the problem, which has its matrices."""
        solver = self.built.ivp.build_solver("RK111", enforce_real_cadence=None, entry_cutoff=0)
        for field in solver.state:  # It keeps views of their buffers at these scales.
            field.preset_scales(field.domain.dealias)
        internals.before_evaluating(solver, self._prepare)
        return solver

    @functools.cached_property
    def unknowns(self) -> Unknowns:
        """The modes of all variables on this rank."""
        return Unknowns(self.solver, self._transforms, self._prepare)

    def equations(self, in_torch: bool) -> Equations:
        """Return the equations, with a right side `in_torch` or else evaluated by Dedalus."""
        unknowns, built = self.unknowns, self.built
        forcing = (lift if in_torch else unlifted)(
            unknowns, unknowns.sides, unknowns.right_side, "the whole right side"
        )
        embedding = sparse.vstack(list(map(unknowns.to_field, built.state))).T.tocsr()
        constraints = filter(is_constraint, built.ivp.equations)
        is_steady = not (
            built.has_moving_walls or any(mentions(x["F"], *built.state) for x in constraints)
        )
        return Equations(
            unknowns.linear, Sparse(embedding), _terms(forcing), built.has_moving_walls, is_steady
        )

    def tasks(self, boxes: Array) -> LiftedTasks:
        """Lift the script's analysis tasks."""
        tasks, points = list(self.built.tasks.values()), self.grid.points

        def on_grid(graph: OperationGraph, modes: Sequence[GraphValue]) -> list[GraphValue]:
            spectra = (internals.spectrum(task, self._scales(points)) for task in tasks)
            return list(map(graph.transformed, modes, spectra))

        others = [x for x in self.built.ivp.variables if x not in self.built.state]
        terms = _terms(lift(self.unknowns, tasks, on_grid, "the analysis tasks"))
        return LiftedTasks(
            terms,
            self.grid.layout(tasks, points, boxes),
            any(mentions(task, *others) for task in tasks),
        )
