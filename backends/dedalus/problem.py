"""A user's own Dedalus problem: its checks, its initial state, its outputs and its description."""

import functools
import itertools
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.dedalus.edges import kinds_of
from hybridflow.backends.dedalus.rewriting import coefficient_fields
from hybridflow.backends.dedalus.service import Service
from hybridflow.backends.dedalus.space import DedalusSpace
from hybridflow.backends.dedalus.system import DedalusSystem
from hybridflow.backends.dedalus.values import by_field, components, grid_of, is_complex
from hybridflow.errors import InputError, UnsupportedError, warn
from hybridflow.io.formats import StoredField
from hybridflow.method.norms import field_rms
from hybridflow.parallel.exchange import Rows
from hybridflow.parallel.launch import is_first_rank
from hybridflow.problem.base import BaseProblem
from hybridflow.problem.data.snapshots import on_grid
from hybridflow.problem.data.state_reader import Reader
from hybridflow.problem.equations.syntax import is_name
from hybridflow.problem.grid import check_memory, digest, label
from hybridflow.support.channels import ComplexShape, Fields
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.timed_state import TimedState

# Every rank holds all of a sampled coefficient field, so it has few points along each axis.
_SKETCH_POINTS = 16  # in a model's file
_COMPARED_POINTS = 64  # at most, to compare two resolutions
_LEAST_COMPARED_POINTS = 4  # which still hold a wave
_FIELD_MISMATCH = 0.1  # of its RMS, since a coarse grid samples a field a little differently
_CONSTANT_MISMATCH = 1e-9  # of its size, since a constant may differ by round-off alone
_TRANSFORM_LOSS = 1e-8  # of coefficients of order one. A sound transform loses only round-off.
_INADMISSIBLE = 1e-3  # of a field's RMS. Truncation alone makes smaller projections.


def _transforms_hold(system: DedalusSystem) -> bool:
    """Test that spectral coefficients survive a transform to the grid and back.

    Dedalus's transforms fail this at some resolutions of a ball.
    """
    values = system.values
    once = values.encode(np.random.default_rng(0).standard_normal((1, *system.initial.shape)))
    loss = abs(values.encode(values.decode(once)) - once).max(initial=0)
    return bool(system.decomp.total(loss) < _TRANSFORM_LOSS)


def _state_fields(system: DedalusSystem, points: Points) -> Fields:
    """Return the name and tensor shape of each state field of a user's Dedalus problem.

    Raises an error for unknown bases, a grid other than `points`, lossy transforms or bad names.
    """
    frame, shapes = system.frame, {}
    for index, field in enumerate(system.built.state):
        kinds_of(field.domain)  # It refuses bases that we do not know.
        sizes = frame.shape_of(field)
        if frame.points != points or any(n not in (1, full) for n, full in zip(sizes, points)):
            raise InputError(
                f"The variable {field.name} has a {label(grid_of(field))} grid, but "
                f"{label(points)} was asked for. Size the bases by `points`."
            )
        shape = ComplexShape((*components(field), 2)) if is_complex(field) else components(field)
        shapes[field.name or f"field{index}"] = shape
    if "pole" in kinds_of(frame.domain) and not _transforms_hold(system):
        raise UnsupportedError(
            f"On a {label(points)} grid, Dedalus's own transforms do not return a field as it was. "
            "Give the longitude twice as many points as the colatitude."
        )
    if len(shapes) < len(system.built.state):
        raise InputError("Two variables of the Dedalus problem share a name. Rename one.")
    for name in system.built.tasks:
        if name in shapes or not is_name(name):
            raise InputError(
                f"{name!r} cannot name a task. Use letters, digits and '_', and leave out the "
                "state's own fields, which are written anyway."
            )
    return shapes


def _printed(system: DedalusSystem) -> list[str]:
    """The user's equations as text, without the addresses by which unnamed fields print."""
    texts = (f"{e['LHS']} = {e['RHS']}" for e in system.built.original.equations)
    return [re.sub(r"<(Locked)?Field \d+>", "field", text) for text in texts]


def _coefficients(system: DedalusSystem) -> list[Any]:
    """The fields in the user's equations that are neither variables nor time, in a fixed order."""
    ivp = system.built.original
    sides = [equation[side] for equation in ivp.equations for side in ("LHS", "RHS")]
    return [field for field in coefficient_fields(ivp, *sides) if field is not ivp.time]


def _sampled(system: DedalusSystem, field: Any, points: Points) -> Array:
    """Return a Dedalus field's values on a small grid of `points`, gathered on every MPI rank."""
    copy = field.copy()
    copy.change_scales(system.frame.scales(points))
    return np.asarray(copy.allgather_data("g"))


class DedalusProblem(BaseProblem):
    """The problem that a user's function builds in Dedalus, on a target grid of `points`.

    Its states are in float64, or a derivative near a wall would lose what Dedalus achieves.
    """

    def __init__(self, service: Service, points: Points) -> None:
        check_memory(points, 1, service.job.comm.size)
        self.points, self._service = points, service
        self._system = system = service.operations(points).system
        self.state_fields = _state_fields(system, points)
        # Each task's components, whether it is complex, and the axes along which it is uniform.
        self.outputs = {
            name: (components(task), is_complex(task), system.frame.axes_lacked_by(task))
            for name, task in system.built.tasks.items()
        }
        self._equations = _printed(system)
        few = tuple(min(n, _SKETCH_POINTS) for n in points)
        self._sketches = [_sampled(system, field, few) for field in _coefficients(system)]
        self._space = functools.cache(lambda x: DedalusSpace(service, x, self.state_fields, points))
        service.grids.add(points)

    @property
    def space(self) -> DedalusSpace:
        return self._space(self.decomp)

    def coefficients(self) -> list[Tensor]:
        return [torch.from_numpy(sketch.view(float)) for sketch in self._sketches]

    def _differences(self, points: Points) -> Iterator[str]:
        """Describe, in phrases, how the user's PDE on a grid of `points` differs from the target.

        It compares the printed equations, and then the values of the coefficient fields.
        """
        coarse, fine = self._service.operations(points).system, self._system
        _state_fields(coarse, points)
        for theirs, ours in itertools.zip_longest(_printed(coarse), self._equations):
            if theirs != ours:
                yield f"'{theirs}' there is '{ours}' here"
        halves = (max(_LEAST_COMPARED_POINTS, n // 4 * 2) for n in points)
        common = tuple(min(n, half, _COMPARED_POINTS) for n, half in zip(points, halves))
        for there, here in zip(_coefficients(coarse), _coefficients(fine)):
            first, second = _sampled(coarse, there, common), _sampled(fine, here, common)
            count = math.prod(components(here) + grid_of(here, here.scales))
            rms = here.allreduce_data_norm("g") / math.sqrt(count)
            limit = (_FIELD_MISMATCH if here.domain.bases else _CONSTANT_MISMATCH) * rms
            if first.shape == second.shape and np.sqrt(np.mean(abs(first - second) ** 2)) > limit:
                yield f"the field {here.name or '(unnamed)'} has other values there"

    def compare_with_grid(self, points: Points) -> None:
        """Warns if the user's function gives another PDE on `points`, in modes both grids hold."""
        if (difference := next(self._differences(points), None)) and is_first_rank():
            warn(
                f"Your function gives another PDE on the prior's grid ({label(points)}) than on "
                f"the target: {difference}. The hybrid follows the PDE on its working grid. Tie "
                "coefficients and noise to the target grid, not to `points`."
            )

    def outputs_at(
        self, state: Tensor, time: float, peaks: Tensor | None = None
    ) -> dict[str, Array]:
        """Evaluate the user's Dedalus analysis tasks on `state` at `time`, keyed by name.

        Each is `(batch, *components, *block)` on this rank's part of the grid, with size 1 along
        any axis on which it does not depend.
        """
        (channels,) = self._service(self.decomp, "tasks", self.points, [state.cpu().double()], time)
        parts, outputs = by_field(self._system.built.tasks.values(), channels.numpy()), {}
        for (name, (shape, _, uniform)), values in zip(self.outputs.items(), parts):
            for axis in uniform:  # Every rank takes the first row.
                values = Rows(self.decomp, axis, self.points[axis], lambda *_: np.arange(1))(values)
            outputs[name] = values.reshape(len(state), *shape, *values.shape[2:])
        return outputs

    def _on_grid(self, name: str, snapshot: StoredField) -> Array:
        """Read the field `name` from a file's grid values or Dedalus's spectral coefficients.

        Returns its values `(*components, *block)` on this rank's part of the target grid.
        """
        if not snapshot.on_grid or any(snapshot.on_grid):
            return on_grid(self.space, name, snapshot)
        index = list(self.state_fields).index(name)
        field = self._system.values.fields[index]
        if snapshot.points != tuple(field.dist.coeff_layout.global_shape(field.domain, 1)):
            raise InputError(
                f"{name} in {snapshot.path} holds the coefficients of another grid. Save it "
                "with layout='g', which can be resampled."
            )
        place = index, snapshot.path, snapshot.task, snapshot.write
        (channels,) = self._service(self.decomp, "read_coefficients", self.points, [], *place)
        (values,) = by_field([field], channels.numpy())
        return values.reshape(*components(field), *values.shape[2:])

    def __repr__(self) -> str:
        head = f"Dedalus problem for {', '.join(self.state_fields)} on {label(self.points)} points"
        return "\n  ".join([head, *self._equations])

    def describe(self) -> dict[str, Any]:
        grid = np.concatenate(list(self.coordinates().values())).astype("f4")
        return {"equations": self._equations, "points": list(self.points), "grid": digest(grid)}

    def initial_state(self) -> Tensor:
        """The state that the user's function sets, `(1, channel, *points)`, at the time 0."""
        run = self._service.job.group().run
        (state,) = run(lambda: self._service(self.decomp, "initial", self.points, []))
        return TimedState(state).for_user()

    def state(self, values: Any, *, t: float | None = None) -> Tensor:
        """States `(batch, channel, *points)` from arrays, fields by name or a file, at a time `t`.

        By default the time is that of the values, or 0. It warns if they break a wall condition.
        """
        return self._service.job.group().run(lambda: self._read(values, t)).for_user()

    def _read(self, values: Any, t: float | None) -> TimedState:
        """Reads states from a user's `values`, and warns if they break a wall or a constraint."""
        periodic = [edge.kind == "periodic" for edge in self.space.padding.edges]
        fields, decomp = self.state_fields, self.decomp
        reader = Reader(decomp, fields, self.coordinates(), periodic, timeline=self.timeline)
        timed = reader.read(values, self._on_grid)
        timed = timed if t is None else TimedState.from_user(timed.values, t)
        (project,) = self.space.projections()
        change = project(timed.values, timed.values, timed.time) - timed.values
        size = field_rms(decomp, timed.values, fields)
        if ((field_rms(decomp, change, fields) > _INADMISSIBLE * size) & (size > 0)).any():
            warn("The initial state breaks a wall or a constraint. It will be projected.")
        return timed
