"""A user's Dedalus problem in lifted form: its states, its outputs and its description."""

import copy
import dataclasses
import functools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.lifted import storage
from hybridflow.backends.lifted.description import FieldShape
from hybridflow.backends.lifted.script import Script
from hybridflow.backends.lifted.space import LiftedSpace
from hybridflow.backends.lifted.transforms import as_complex, as_real
from hybridflow.errors import InputError, UnsupportedError, suggest, warn
from hybridflow.io.formats import StoredField
from hybridflow.method.norms import field_rms
from hybridflow.parallel import blocks
from hybridflow.parallel.exchange import Rows
from hybridflow.problem.base import BaseProblem
from hybridflow.problem.data.initial_values import overwritten
from hybridflow.problem.data.snapshots import on_grid
from hybridflow.problem.data.state_reader import Reader
from hybridflow.problem.equations.inputs import Inputs
from hybridflow.problem.grid import digest, label
from hybridflow.problem.parameters import asks_for_gradients
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.timed_state import TimedState

_INADMISSIBLE = 1e-3  # of a field's RMS. Truncation alone makes smaller projections.
# The most points at which one rank of several lifts a whole problem, to store it with a model.
_MOST_GATHERED = 2**18


def _by_components(channels: Tensor, shape: FieldShape) -> Tensor:
    """Arrange one field's `(batch, channel, *block)` as `(batch, *components, *block)`."""
    values = as_complex(channels) if shape.is_complex else channels
    return values.reshape(len(values), *shape.components, *values.shape[2:])


class LiftedProblem(BaseProblem):
    """The problem of a Dedalus `script`, on its target grid.

    If it `is_traced`, gradients pass through its operations exactly.
    """

    is_traced = False

    def __init__(self, script: Script) -> None:
        self.script, facts = script, script.description
        self.points, self._tasks = facts.points, facts.tasks
        self.outputs = {name: dataclasses.astuple(shape) for name, shape in facts.tasks.items()}
        self.state_fields = {name: shape.in_state for name, shape in facts.fields.items()}
        self._spaces = functools.lru_cache(8)(
            functools.partial(LiftedSpace, script, timeline=facts.timeline())
        )

    @property
    def space(self) -> LiftedSpace:
        return self._spaces(
            self.decomp,
            inputs=self.inputs,
            is_traced=self.is_traced and not self.decomp.distributed,
        )

    def unlifted(self) -> list[str]:
        """The terms of the equations that only Dedalus can evaluate."""
        return self.script.equations(self.points, self.decomp).forcing.program.unlifted

    def coefficients(self) -> list[Tensor]:
        return [torch.from_numpy(sketch.view(float)) for sketch in self.script.description.sketches]

    def stored(self, grids: Sequence[Points]) -> Any:
        if self.decomp.distributed and math.prod(self.points) > _MOST_GATHERED:
            return None
        resolutions = list(dict.fromkeys([self.points, *grids]))
        initial = blocks.whole(self.decomp, self.script.initial(self.decomp))
        return storage.stored(self.script, resolutions, initial) if self.decomp.leads else None

    def as_input(self, name: str, value: Any) -> Tensor:
        """A named field's `value`, `(*components, *points)`, as channels `(1, channel, *points)`.

        It may leave out the axes along which the field has no basis, or broadcast to its shape.
        """
        known = self.script.description.coefficients
        if name not in known:
            raise InputError(
                f"{name!r} is no named field that stands on right sides alone. To make one, write "
                f"dist.Field(name=...). {suggest(name, known)}"
            )
        shape = known[name]
        sizes = [1 if axis in shape.uniform else n for axis, n in enumerate(self.points)]
        whole, dtype = (
            (*shape.components, *sizes),
            torch.complex128 if shape.is_complex else torch.float64,
        )
        given = torch.as_tensor(value, dtype=dtype).cpu()
        if given.shape == tuple(n for n in whole if n > 1):
            given = given.reshape(whole)
        if given.ndim > len(whole) or any(
            n not in (1, m) for n, m in zip(given.shape[::-1], whole[::-1])
        ):
            raise InputError(
                f"{name} needs the shape {whole}, on the target grid, not {tuple(given.shape)}."
            )
        channels = given.expand(*shape.components, *self.points).reshape(1, -1, *self.points)
        return as_real(channels) if shape.is_complex else channels

    def traced(self, values: Mapping[str, Tensor]) -> Self:
        if values and (terms := self.unlifted()):
            raise UnsupportedError(
                f"No field can be replaced here, since Dedalus evaluates {terms[0]}."
            )
        problem = copy.copy(self)
        problem.inputs, problem.is_traced = Inputs(values), True
        return problem

    def followed_outputs(
        self, state: Tensor, time: float, peaks: Tensor | None, names: Collection[str] | None = None
    ) -> dict[str, Tensor]:
        if names is not None and not self.outputs.keys() & set(names):
            return {}
        channels = self.space.system(self.points).analysed(
            self.script.tasks(self.decomp), state, time
        )
        parts, outputs = channels.split([x.channels for x in self._tasks.values()], 1), {}
        for (name, shape), values in zip(self._tasks.items(), parts):
            for axis in shape.uniform:  # Every rank takes the first row.
                values = Rows(self.decomp, axis, self.points[axis], lambda *_: np.arange(1))(values)
            outputs[name] = _by_components(values, shape)
        return outputs

    def outputs_at(
        self, state: Tensor, time: float, peaks: Tensor | None = None
    ) -> dict[str, Array]:
        outputs = self.followed_outputs(state, time, peaks) if self.outputs else {}
        return {name: values.numpy(force=True) for name, values in outputs.items()}

    def __repr__(self) -> str:
        head = f"Dedalus problem for {', '.join(self.state_fields)} on {label(self.points)} points"
        return "\n  ".join([head, *self.script.description.equations])

    def describe(self) -> dict[str, Any]:
        grid, equations = (
            np.concatenate(list(self.coordinates().values())).astype("f4"),
            self.script.description.equations,
        )
        return {"equations": list(equations), "points": list(self.points), "grid": digest(grid)}

    def initial_state(self) -> Tensor:
        """The state that the user's function sets, `(1, channel, *points)`, at the time 0."""
        return TimedState(self.script.initial(self.decomp)).for_user()

    def followed_state(self, values: Any = None) -> Tensor:
        with self.inputs.having({}):
            state = self.timed_state(values)
        if not asks_for_gradients(values):
            return state.for_user()
        return TimedState(
            overwritten(state.values, values, self.state_fields, str), state.time
        ).for_user()

    def _on_grid(self, name: str, snapshot: StoredField) -> Array:
        """Read the field `name` from a file's grid values or Dedalus's spectral coefficients.

        Returns its values `(*components, *block)` on this rank's part of the target grid.
        """
        if not snapshot.on_grid or any(snapshot.on_grid):
            return on_grid(self.space, name, snapshot)
        channels = self.script.from_coefficients(self.decomp, name, snapshot)
        return _by_components(channels, self.script.description.fields[name])[0].numpy()

    def _reader(self) -> Reader:
        periodic = [edge.kind == "periodic" for edge in self.script.description.edges]
        return Reader(
            self.decomp, self.state_fields, self.coordinates(), periodic, timeline=self.timeline
        )

    def state(self, values: Any, *, t: float | None = None) -> Tensor:
        """States `(batch, channel, *points)` from arrays, fields by name or a file, at a time `t`.

        By default the time is that of the values, or 0. It warns if they break a wall condition.
        """
        timed = self._reader().read(values, self._on_grid)
        timed = timed if t is None else TimedState.from_user(timed.values, t)
        change = self.space.system(self.points).projected(timed.values, timed.time) - timed.values
        size, breach = (
            field_rms(self.decomp, x, self.state_fields) for x in (timed.values, change)
        )
        if ((breach > _INADMISSIBLE * size) & (size > 0)).any():
            warn("The initial state breaks a wall or a constraint. It will be projected.")
        return timed.for_user()
