"""A PDE, its domain and its initial state, as the user writes them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import sympy
import torch
from torch import Tensor

from hybridflow import states
from hybridflow.box.constraints import AdmissibleModes
from hybridflow.box.space import BoxSpace
from hybridflow.errors import InputError, choice, suggest, warn
from hybridflow.grid import Axis, check_memory
from hybridflow.launch import is_first_rank
from hybridflow.protocols import Array
from hybridflow.symbolic import operators
from hybridflow.symbolic.algebra import Scalar
from hybridflow.symbolic.equations import read_system
from hybridflow.symbolic.evaluation import on_mesh
from hybridflow.symbolic.namespace import Namespace

_RANKS = {"scalar": 0, "vector": 1}


def _table(what: str, value: object) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{what} must be a table of names and values, not {value!r}.")
    return dict(value)


def _strings(what: str, value: object) -> list[str]:
    items = [value] if isinstance(value, str) else value
    if not isinstance(items, (list, tuple)) or not all(isinstance(item, str) for item in items):
        raise InputError(f"{what} must be a list of strings, not {value!r}.")
    return list(items)


class Problem(BoxSpace):
    """An autonomous PDE on a box. docs/equations.md has the syntax.

    `initial` gives each evolving field an expression, a function of the coordinates or an array
    (a vector may list one for each component), or it is the path of a file. `exact` holds
    expressions in the coordinates and `t`, and only ever serves to report errors. `positive`
    names the scalar fields that must not fall below zero.
    """

    def __init__(
        self,
        equations: Sequence[str],
        domain: Mapping[str, Axis],
        fields: Mapping[str, str],
        parameters: Mapping[str, float | str] | None = None,
        initial: Mapping[str, Any] | Array | Tensor | str | Path | None = None,
        *,
        substitutions: Mapping[str, str] | None = None,
        exact: Mapping[str, Any] | None = None,
        positive: Sequence[str] = (),
    ) -> None:
        self.equations = _strings("equations", equations)
        self.domain: dict[str, Axis] = _table("domain", domain)
        if not 1 <= len(domain) <= 3 or not all(isinstance(a, Axis) for a in domain.values()):
            raise InputError("domain needs one to three axes, such as {'x': Axis((0, 1), 64)}.")
        self.fields = {
            name: choice(f"kind for the field '{name}':", kind, _RANKS)
            for name, kind in _table("fields", fields).items()
        }
        self.substitutions = _table("substitutions", substitutions or {})
        self.parameters = _table("parameters", parameters or {})
        self.positive = _strings("positive", positive)
        self.exact = _table("exact", exact or {})
        self.axes = tuple(self.domain.values())
        self.points = tuple(axis.points for axis in self.axes)
        check_memory(self.points, len(self.fields))
        namespace = self._namespace()
        self.parameters = {n: namespace.number(n, f"The parameter '{n}'") for n in self.parameters}
        system, ranks = read_system(
            self.equations,
            {name: _RANKS[kind] for name, kind in self.fields.items()},
            [None if axis.periodic else axis.bounds for axis in self.axes],
            self._namespace,
        )
        self.state_fields = {name: (len(domain),) * rank for name, rank in ranks.items()}
        check_memory(self.points, system.size)
        for name in self.positive:
            if self.state_fields.get(name) != ():
                hint = suggest(name, [n for n, shape in self.state_fields.items() if not shape])
                raise InputError(f"positive takes evolving scalar fields, not '{name}'. {hint}")
        marked = [channel in self.positive for channel in system.channels]
        super().__init__(system, self.axes, self.state_fields, torch.empty(0), marked)
        if initial is None:
            raise InputError(f"Give initial values for {', '.join(self.state_fields)}.")
        self._initial = self.state(initial)
        if len(self._initial) != 1:
            raise InputError("A problem has one initial state. Give a batch to fit or rollout.")
        if self.exact:
            self.exact_state(0.0)

    def _namespace(self) -> Namespace:
        namespace = Namespace(list(self.domain))
        namespace.define_all("parameter", self.parameters)
        namespace.define_all("substitution", self.substitutions)
        return namespace

    def coordinates(self) -> dict[str, Array]:
        return {name: axis.coordinates() for name, axis in self.domain.items()}

    def _assemble(self, values: Any, namespace: Namespace, role: str) -> Tensor:
        def evaluate(text: str, label: str) -> Array:
            value = namespace.expression(text, label)
            points = list(self.coordinates().values())
            entries = [on_mesh(entry.pointwise, points) for entry in value.flat]
            return np.reshape(entries, (*value.shape, *self.points))

        multipliers = set(self.fields) - set(self.state_fields)
        return states.Reader(self, evaluate, role, ignored=multipliers).read(values)

    def state(self, values: Any) -> Tensor:
        """States `(batch, channel, *space)` from anything that `initial` takes, or a list of it."""
        state = self._assemble(values, self._namespace(), "initial")
        if is_first_rank():
            self._warn_if_inadmissible(state)
        return state

    def exact_state(self, time: float) -> Tensor:
        namespace = self._namespace()
        namespace.at_time(operators.tensor(Scalar.of(sympy.Float(time), len(self.axes))))
        return self._assemble(self.exact, namespace, "exact")

    def _warn_if_inadmissible(self, state: Tensor) -> None:
        size = float(state.abs().max())
        if self.system.multipliers:
            basis = self.dynamics.basis
            modes = basis.encode(state) * basis.kept.like(state)
            excess = float(basis.backward(AdmissibleModes(self.dynamics).excess(modes)).abs().max())
            if excess > 1e-3 * size:
                warn(
                    f"The initial state breaks a constraint by {excess:.2g}. It will be projected."
                )
        for channel, name in enumerate(self.system.channels):
            field = state[:, channel]
            if name in self.positive and field.min() < 0:
                warn(f"The initial {name} is negative in places. It will be clipped.")
            for axis, pair in enumerate(self.system.walls[channel]):
                for side, wall in enumerate(pair or ()):
                    inward = (field.flip(axis + 1) if side else field).movedim(axis + 1, 0)
                    if _breaks(inward, wall.sign, wall.value):
                        place = f"{list(self.domain)[axis]} = {self.axes[axis].bounds[side]:g}"
                        warn(f"The initial {name} breaks its condition at the wall {place}.")

    def describe(self) -> dict[str, Any]:
        """The arguments that build this problem again, but for its initial state."""
        return {
            "equations": self.equations,
            "domain": {
                name: {
                    "bounds": list(axis.bounds),
                    "points": axis.points,
                    "periodic": axis.periodic,
                }
                for name, axis in self.domain.items()
            },
            "fields": self.fields,
            "parameters": self.parameters,
            "substitutions": self.substitutions,
            "positive": self.positive,
        }


def _breaks(inward: Tensor, sign: int, value: float) -> bool:
    """Whether the value or slope, extrapolated to the wall, is off by more than that can err."""
    a, b, c, d = inward[:4]
    roughness = (a - 3 * b + 3 * c - d).abs() + (a - 2 * b + c).abs() / 2
    slack = float(roughness.max()) + 1e-6 * float(inward.abs().max())
    spread = float(inward.max() - inward.min())
    if sign < 0:
        miss = (15 * a - 10 * b + 3 * c) / 8 - value
        return float(miss.abs().max()) > 2 * slack + 1e-3 * spread
    return float((3 * b - 2 * a - c).abs().max()) > 3 * slack + 1e-2 * spread / len(inward)
