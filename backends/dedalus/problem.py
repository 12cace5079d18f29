"""A user's own Dedalus problem: its checks, its initial state, its outputs and its description."""

import functools
import itertools
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.dedalus.edges import kinds_of
from hybridflow.backends.dedalus.imports import d3
from hybridflow.backends.dedalus.service import Service
from hybridflow.backends.dedalus.space import DedalusSpace
from hybridflow.backends.dedalus.system import DedalusSystem
from hybridflow.backends.dedalus.values import components, grid_of
from hybridflow.errors import InputError, UnsupportedError, warn
from hybridflow.io.state_files import StoredField
from hybridflow.method.norms import field_rms
from hybridflow.parallel import blocks
from hybridflow.parallel.launch import is_first_rank
from hybridflow.problem.base import BaseProblem
from hybridflow.problem.data.snapshots import on_grid
from hybridflow.problem.data.state_reader import Reader
from hybridflow.problem.equations.syntax import is_name
from hybridflow.problem.grid import check_memory, digest, label
from hybridflow.support.channels import ComplexShape, Fields
from hybridflow.support.types import Array, Points, T
from hybridflow.timestepping.timed_state import TimedState

_SKETCH = 16  # points along each axis, at which coefficient fields are kept for comparisons


def _transforms_hold(system: DedalusSystem) -> bool:
    """Whether coefficients survive the trip to the grid. In a ball, some shapes lose them."""
    values = system.values
    noise = np.random.default_rng(0).standard_normal((1, *system.initial.shape))
    once = values.encode(noise)
    miss = abs(values.encode(values.decode(once)) - once).max(initial=0)
    return bool(system.frame.dist.comm.allreduce(miss) < 1e-8)


def _state_fields(system: DedalusSystem, points: Points) -> Fields:
    """If the problem is one that we can correct."""
    built, frame = system.built, system.frame
    for field in built.state:
        kinds_of(field.domain)
        sizes = [grid_of(field)[axis] for axis in frame.axes]
        if frame.points != points or any(n not in (1, full) for n, full in zip(sizes, points)):
            raise InputError(
                f"The variable {field.name} has a {label(grid_of(field))} grid, but "
                f"{label(points)} was asked for. Size the bases by `points`."
            )
    if "pole" in kinds_of(frame.domain) and not _transforms_hold(system):
        raise UnsupportedError(
            f"On a {label(points)} grid, Dedalus's own transforms do not return a field as it was. "
            "Give the longitude twice as many points as the colatitude."
        )
    own = built.state
    shapes = {
        field.name or f"field{index}": ComplexShape((*components(field), 2))
        if is_complex
        else components(field)
        for index, (field, is_complex) in enumerate(zip(own, system.values.complex))
    }
    if len(shapes) < len(own):
        raise InputError("Two variables of the Dedalus problem share a name. Rename one.")
    for name in built.tasks:
        if name in shapes or not is_name(name):
            raise InputError(
                f"{name!r} cannot name a task. Use letters, digits and '_', and leave out the "
                "state's own fields, which are written anyway."
            )
    return shapes


def _printed(ivp: Any) -> list[str]:
    # A field with no name prints as its address.
    return [
        re.sub(r"<(Locked)?Field \d+>", "field", f"{e['LHS']} = {e['RHS']}") for e in ivp.equations
    ]


def _coefficients(ivp: Any) -> list[Any]:
    """The fields in the equations that are not variables, in a fixed order."""
    sides = [e[side] for e in ivp.equations for side in ("LHS", "RHS") if hasattr(e[side], "atoms")]
    found = {id(field): field for side in sides for field in side.atoms(d3.Field)}
    return [f for f in found.values() if not any(f is v for v in (*ivp.variables, ivp.time))]


def _sampled(field: Any, scales: Any) -> Array:
    """All of it, on every rank, so at small `scales` only."""
    other = d3.Field(
        field.dist, bases=field.domain.bases, tensorsig=field.tensorsig, dtype=field.dtype
    )
    other.preset_scales(field.scales)
    other.preset_layout(field.layout)
    other.data[...] = field.data
    other.change_scales(scales)
    return np.asarray(other.allgather_data("g"))


def _norm(field: Any) -> float:
    """The RMS on its grid."""
    values = field["g"]
    squares, count = field.dist.comm.allreduce(np.array([(abs(values) ** 2).sum(), values.size]))
    return math.sqrt(squares / count)


class DedalusProblem(BaseProblem):
    """Its states are in float64, or a derivative near a wall would lose what Dedalus achieves."""

    def __init__(self, service: Service, points: Points) -> None:
        check_memory(points, 1, service.job.comm.size)
        self.points, self._service = points, service
        found = self._everywhere(self._inspect)
        self.state_fields, self._equations, self._coordinates, self._sketches, self.outputs = found
        self._is_driven = self._everywhere(
            lambda: self._service.operations.system(points).built.timeline.driven
        )
        self._space = functools.cache(
            lambda decomp: DedalusSpace(service, decomp, self.state_fields, points)
        )
        service.grids.add(points)

    @property
    def space(self) -> DedalusSpace:
        return self._space(self.decomp)

    @property
    def is_driven(self) -> bool:
        return self._is_driven

    def _everywhere(self, work: Callable[[], T]) -> T:
        """On all ranks that Dedalus runs on."""
        return work() if self._service.distributed else self._service.job.group().run(work)

    def _inspect(self) -> tuple[Fields, list[str], dict[str, Array], list[Array], dict[str, Any]]:
        system = self._service.operations.system(self.points)
        fields, frame, ivp = _state_fields(system, self.points), system.frame, system.built.original
        few = frame.scales(tuple(min(n, _SKETCH) for n in self.points))
        sketches = [_sampled(field, few).view(float) for field in _coefficients(ivp)]
        # A task's components, whether it is complex, and the axes along which it is uniform.
        tasks = {
            name: (
                components(task),
                np.dtype(task.dtype).kind == "c",
                [k for k, axis in enumerate(frame.axes) if grid_of(task)[axis] == 1],
            )
            for name, task in system.built.tasks.items()
        }
        return fields, _printed(ivp), frame.coordinates(self.points), sketches, tasks

    def coefficients(self) -> list[Tensor]:
        return [torch.from_numpy(sketch) for sketch in self._sketches]

    def _differences(self, points: Points) -> list[str]:
        coarse, fine = (self._service.operations.system(grid) for grid in (points, self.points))
        _state_fields(coarse, points)
        found = [
            f"'{theirs}' there is '{ours}' here"
            for theirs, ours in itertools.zip_longest(
                _printed(coarse.built.original), self._equations
            )
            if theirs != ours
        ]
        common = tuple(min(n, max(4, n // 4 * 2), 4 * _SKETCH) for n in points)
        pairs = zip(*(_coefficients(system.built.original) for system in (coarse, fine)))
        for there, here in () if found else pairs:
            theirs = _sampled(there, coarse.frame.scales(common))
            ours = _sampled(here, fine.frame.scales(common))
            # A coarse grid samples a field a little differently. A constant must be the same.
            limit = (0.1 if here.domain.bases else 1e-9) * _norm(here)
            if theirs.shape == ours.shape and np.sqrt(np.mean(abs(theirs - ours) ** 2)) > limit:
                found.append(f"the field {here.name or '(unnamed)'} has other values there")
        return found

    def compare_with_grid(self, points: Points) -> None:
        """Warns if the function gives another PDE on `points`, in modes that both grids hold."""
        if (found := self._everywhere(lambda: self._differences(points))) and is_first_rank():
            warn(
                f"Your function gives another PDE on the prior's grid ({label(points)}) than on "
                f"the target: {found[0]}. The hybrid follows the PDE on its working grid. Tie "
                "coefficients and noise to the target grid, not to `points`."
            )

    def outputs_at(
        self, state: Tensor, time: float, peaks: Tensor | None = None
    ) -> dict[str, Array]:
        """The analysis tasks, each as `(batch, *components, *points)` with size 1 where uniform."""
        (channels,) = self._service(self.decomp, "tasks", self.points, [state.cpu().double()], time)
        found = {}
        for name, (shape, is_complex, uniform) in self.outputs.items():
            count = math.prod(shape) * (1 + is_complex)
            own, channels = channels[:, :count], channels[:, count:]
            for axis in uniform:
                own = blocks.take(
                    self.decomp, own, axis, (self.points[axis], 1), lambda *_: np.zeros(1, int)
                )
            values = (torch.complex(own[:, ::2], own[:, 1::2]) if is_complex else own).numpy()
            found[name] = values.reshape(len(state), *shape, *values.shape[2:])
        return found

    def _on_grid(self, name: str, snapshot: StoredField) -> Array:
        if not snapshot.on_grid or any(snapshot.on_grid):
            return on_grid(self.space, name, snapshot)
        index, shape = list(self.state_fields).index(name), self.state_fields[name]
        field = self._service.operations.system(self.points).values.fields[index]
        if snapshot.points != tuple(field.dist.coeff_layout.global_shape(field.domain, 1)):
            raise InputError(
                f"{name} in {snapshot.path} holds the coefficients of another grid. Save it "
                "with layout='g', which can be resampled."
            )
        place = snapshot.path, snapshot.task, snapshot.write
        values = self._service(self.decomp, "read_coefficients", self.points, [], index, *place)[0][
            0
        ].numpy()
        if isinstance(shape, ComplexShape):
            values, shape = values[::2] + 1j * values[1::2], shape[:-1]
        return np.asarray(values.reshape(*shape, *self.decomp.shape(self.points)))

    def __repr__(self) -> str:
        head = f"Dedalus problem for {', '.join(self.state_fields)} on {label(self.points)} points"
        return "\n  ".join([head, *self._equations])

    def coordinates(self) -> dict[str, Array]:
        return dict(self._coordinates)

    def describe(self) -> dict[str, Any]:
        grid = np.concatenate(list(self.coordinates().values())).astype("f4")
        return {"equations": self._equations, "points": list(self.points), "grid": digest(grid)}

    def initial_state(self) -> Tensor:
        run = self._service.job.group().run
        state: Tensor = run(lambda: self._service(self.decomp, "initial", self.points, [])[0])
        return TimedState(state).for_user()

    def state(self, values: Any, *, t: float | None = None) -> Tensor:
        return self._service.job.group().run(lambda: self._read(values, t)).for_user()

    def _read(self, values: Any, t: float | None) -> TimedState:
        periodic = [edge.kind == "periodic" for edge in self.space.padding.edges]
        reader = Reader(
            self.decomp, self.state_fields, self.coordinates(), periodic, timeline=self.timeline
        )
        timed = TimedState.from_user(reader.read(values, self._on_grid), t)
        state = timed.values
        (project,) = self.space.projections()
        miss, size = (
            field_rms(self.decomp, x, self.state_fields)
            for x in (project(state, state, timed.time) - state, state)
        )
        if ((miss > 1e-3 * size) & (size > 0)).any():
            warn("The initial state breaks a wall or a constraint. It will be projected.")
        return timed
