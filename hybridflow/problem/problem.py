"""A PDE, its domain and its initial state, as the user writes them."""

import contextlib
import copy
import functools
import uuid
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybridflow.errors import InputError, UnsupportedError, choice, suggest, warn
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import SERIAL, Decomposition
from hybridflow.parallel.launch import is_first_rank, launched_ranks
from hybridflow.problem.base import BaseProblem
from hybridflow.problem.choice import (
    DISCRETISATIONS,
    FOR_SHOCKS,
    SCHEMES,
    SMOOTH,
    discretise,
    flaw_of_series,
)
from hybridflow.problem.data.coefficients import Noise, as_function
from hybridflow.problem.data.initial_values import Texts, overwritten, texts_in
from hybridflow.problem.data.snapshots import on_grid
from hybridflow.problem.data.state_reader import Reader
from hybridflow.problem.discretisation import Discretisation, Statement
from hybridflow.problem.equations import operators
from hybridflow.problem.equations.algebra import Expr, jets
from hybridflow.problem.equations.draft import KINDS
from hybridflow.problem.equations.evaluation import follow
from hybridflow.problem.equations.inputs import MustBeFixed
from hybridflow.problem.equations.magnitudes import decades
from hybridflow.problem.equations.namespace import Namespace
from hybridflow.problem.equations.reading import read_pde
from hybridflow.problem.equations.tables import lookups
from hybridflow.problem.equations.timeline import DataTimeline
from hybridflow.problem.grid import (
    Axis,
    check_memory,
    label,
    nested_points,
    resized,
    sample_places,
    walls_of,
)
from hybridflow.problem.outputs import TABLE_SLACK, Outputs, Sampler, unsolvable
from hybridflow.problem.parameters import Parameters, asks_for_gradients
from hybridflow.problem.solids import Solids
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.timed_state import TimedState, checked_time

_NO_TEXTS = (
    "This model's file is too old to say whether its initial state or other parameters follow from "
    "these. They keep their values. If they should not, give them too."
)


def _table(what: str, value: object) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{what} must be a table of names and values, not {value!r}.")
    return dict(value)


def _strings(what: str, value: object) -> list[str]:
    items = [value] if isinstance(value, str) else value
    if not isinstance(items, (list, tuple)) or not all(isinstance(item, str) for item in items):
        raise InputError(f"{what} must be a list of strings, not {value!r}.")
    return list(items)


def _rate_of(value: Any) -> Any:
    return list(map(_rate_of, value)) if isinstance(value, (list, tuple)) else f"dt({value})"


class _Prepared(NamedTuple):
    """What a problem has on the target grid, or on one rank's block of it."""

    initial: TimedState
    space: Discretisation
    reason: str
    exceeds_float32: bool


class Problem(BaseProblem):
    """A PDE on a box. docs/equations.md has the whole syntax.

        problem = Problem(
            equations=["dt(u) - nu*lap(u) = -u*dx(u)", "u(x=0) = 0", "u(x=1) = 0"],
            domain={"x": Axis((0, 1), 64, periodic=False)},
            fields={"u": "scalar"},
            parameters={"nu": 0.05},
            initial={"u": "sin(pi*x)"},
        )

    Args:
        equations: One for each field, and the wall conditions.
        domain: One to three named axes. Their points are the target grid.
        fields: The kind of each field: "scalar", "vector", "complex", or "uniform" for one number.
        parameters: Named constants. One that varies is an array on the target grid, a function of
            the coordinates, or `{"file": "depth.npy"}`. A `Table` is called, as in "power(t)".
        initial: For each evolving field an expression, a function of the coordinates or an array
            `([component,] *points)`; a vector may list its components. Or the path of a file.
        substitutions: Named expressions.
        exact: Expressions in the coordinates and `t`. They only ever serve to report errors.
        outputs: Named expressions that a rollout writes beside the state, such as "curl(u)".
        solids: Named shapes: a condition such as "x^2 + y^2 < 1", a mask, or `{"file": "a.png"}`.
        positive: The scalar fields that must not fall below zero.
        discretisation: "series", "flux" or "polynomial", in place of our choice.
        scheme: "godunov", "lines" or "implicit" for the flux form, in place of our choice.
        upwinding: "on" or "off" for the flux form, in place of a choice for each cell and step.

    A state is a tensor `(batch, channel, *points)`. Its channels are the components of the fields
    in `state_fields`, which maps each evolving field to the shape of its components. A complex
    field has a real and an imaginary channel, and `dt(dt(u))` adds the field "dt(u)".
    """

    def __init__(
        self,
        equations: Sequence[str],
        domain: Mapping[str, Axis],
        fields: Mapping[str, str],
        parameters: Mapping[str, Any] | None = None,
        initial: Mapping[str, Any] | Array | Tensor | TimedState | str | Path | None = None,
        *,
        substitutions: Mapping[str, str] | None = None,
        exact: Mapping[str, Any] | None = None,
        positive: Sequence[str] = (),
        discretisation: str = "auto",
        upwinding: str | bool = "auto",
        outputs: Mapping[str, str] | None = None,
        scheme: str = "auto",
        solids: Mapping[str, Any] | None = None,
    ) -> None:
        self.equations = _strings("equations", equations)
        self.domain: dict[str, Axis] = _table("domain", domain)
        if not 1 <= len(domain) <= 3 or not all(isinstance(a, Axis) for a in domain.values()):
            raise InputError("domain needs one to three axes, such as {'x': Axis((0, 1), 64)}.")
        self.fields = {
            name: choice(f"kind for the field '{name}':", kind, KINDS)
            for name, kind in _table("fields", fields).items()
        }
        self.substitutions = _table("substitutions", substitutions or {})
        parameters, self._shapes = (
            _table("parameters", parameters or {}),
            _table("solids", solids or {}),
        )
        self.positive = _strings("positive", positive)
        self.discretisation = choice("discretisation", discretisation, DISCRETISATIONS)
        upwinding = (
            {True: "on", False: "off"}[upwinding] if isinstance(upwinding, bool) else upwinding
        )
        self.upwinding = choice("upwinding", upwinding, ("auto", "on", "off"))
        self.scheme = choice("scheme", scheme, SCHEMES)
        self.exact = _table("exact", exact or {})
        self.outputs = _table("outputs", outputs or {})
        self.axes = tuple(self.domain.values())
        self.points = tuple(axis.points for axis in self.axes)
        check_memory(self.points, len(self.fields), launched_ranks())
        if asks_for_gradients([parameters, initial]):
            warn(
                "A Problem keeps only the values of its parameters and its initial state. For "
                "their gradients, give the tensors to model.simulate(parameters=..., initial=...)."
            )
        self._read(Parameters(parameters, self.domain))
        if initial is None:
            raise InputError(f"Give initial values for {', '.join(self.state_fields)}.")
        self._given: Any = initial
        # None for a model from a file that does not say.
        self.initial_texts: Texts | None = texts_in(initial, self.state_fields)
        self._origin = uuid.uuid4()  # which its copies in other discretisations share
        self._by_decomp: dict[
            Decomposition, _Prepared
        ] = {}  # shared with its views `on` other layouts
        self._ringing = "A series is wrong where {}. Leave the discretisation to us."
        if launched_ranks() == 1:
            self._prepare()
        elif isinstance(initial, (Mapping, np.ndarray)):
            # Under MPI the grid waits for the prior, which says what each rank's block is.
            self._given = copy.deepcopy(initial)

    def _read(self, parameters: Parameters) -> None:
        self.named, self.inputs = parameters, parameters.inputs
        self.tables, self.arrays = parameters.tables, parameters.arrays
        self.solids, self._fluid_share = Solids({}, self.domain, Namespace()), 1.0
        namespace = self._namespace(fixed=True)
        numbers = {
            n: namespace.complex_number(n, f"The parameter '{n}'") for n in parameters.written
        }
        self.parameters: dict[str, Any] = {
            n: repr(z) if z.imag else z.real for n, z in numbers.items()
        }
        constants = {n: z if z.imag else z.real for n, z in numbers.items()}
        self.all_parameters: dict[str, Any] = constants | self.arrays | self.tables
        if self._shapes and self.inputs.reference:
            raise MustBeFixed(*self.inputs.reference)
        if self._shapes:
            self._add_solids(Solids(self._shapes, self.domain, self._namespace()))
        reading = read_pde(self.equations, self.fields, walls_of(self.domain), self._namespace())
        pde, self.state_fields = reading.pde, dict(reading.state_fields)
        self._reading, self._outputs = reading, Outputs(self.outputs, reading, self._namespace())
        for name in self.positive:
            if self.state_fields.get(name) != ():
                hint = suggest(name, [n for n, shape in self.state_fields.items() if not shape])
                raise InputError(f"positive takes evolving scalar fields, not '{name}'. {hint}")
        self.pde, self._timeline = pde, DataTimeline(pde.expressions, sample_places(self.axes))

    @property
    def timeline(self) -> DataTimeline:
        return self._timeline

    def _add_solids(self, solids: Solids) -> None:
        solids.check()
        self.solids, self._fluid_share = solids, solids.fluid_share()

    def warn_if_thin(self, points: Points) -> None:
        """Of each solid that is thinner than a cell of that grid."""
        for message in self.solids.thin_parts(self.decomp, points, list(self.domain)):
            warn(message)

    def _prepare(self) -> _Prepared:
        decomp, first = self.decomp, not self._by_decomp
        if decomp in self._by_decomp:
            return self._by_decomp[decomp]
        check_memory(self.points, self.pde.size, decomp.size)
        if first:
            self.warn_if_thin(self.points)
        if whole := self._by_decomp.get(SERIAL):
            block = blocks.own(decomp, whole.initial.values, len(self.points))
            initial = TimedState(block, whole.initial.time)
        else:
            initial = self._assemble(self._given)
        if len(initial.values) != 1:
            raise InputError("A problem has one initial state. Give a batch to fit or rollout.")
        self._settle(initial, self.discretisation if first else self._known.space.name)
        if first:
            self._warn_if_inadmissible(initial)
            if self.discretisation != "auto" and (flaw := self.flaw()):
                warn(self._ringing.format(flaw))
            if self.exact:
                self.exact_state(initial.time)
        return self._by_decomp[decomp]

    def _settle(self, initial: TimedState, name: str) -> None:
        sizes = self.decomp.largest(initial.values[0].flatten(1).abs(), 1).tolist()
        wide = decades(self.pde, sizes, [axis.length / axis.points for axis in self.axes]) > 30
        start = initial.time
        self.timeline.require(start, start)
        space, reason = discretise(self._statement(initial.values[:1], start), name)
        self._by_decomp[self.decomp] = _Prepared(initial, space, reason, wide)

    @property
    def _known(self) -> _Prepared:
        """For what is the same on every block."""
        return next(iter(self._by_decomp.values())) if self._by_decomp else self._prepare()

    @property
    def _initial(self) -> TimedState:
        return self._prepare().initial

    @property
    def space(self) -> Discretisation:
        return self._prepare().space

    @property
    def chooses_steps(self) -> bool:
        return self._known.space.chooses_steps

    @property
    def is_implicit(self) -> bool:
        return self._known.space.scheme == "implicit"

    @property
    def reason(self) -> str:
        return self._known.reason

    @property
    def exceeds_float32(self) -> bool:
        return self._known.exceeds_float32

    @property
    def precision(self) -> torch.dtype:
        return torch.float64 if self.exceeds_float32 else self._known.space.precision

    def _copy(self) -> "Problem":
        other = copy.copy(self)
        other._by_decomp = {}
        return other

    def _statement(self, initial: Tensor, start: float = 0.0) -> Statement:
        marked = [channel in self.positive for channel in self.pde.channels]
        posed = self.pde, self.domain, self.state_fields, self.decomp, self.timeline
        return Statement(*posed, initial, start, marked, self.solids, self.upwinding, self.scheme)

    def shares_origin(self, other: "Problem") -> bool:
        """Whether both are one problem on one grid, perhaps in two discretisations."""
        return self._origin == other._origin and self.points == other.points

    def discretised(self, name: str, scheme: str = "auto") -> "Problem":
        """The same problem in another discretisation."""
        own = self._known.space
        if name == own.name and (name != FOR_SHOCKS or scheme in ("auto", own.scheme)):
            return self
        other = self._copy()
        other.scheme = scheme
        other._settle(self._initial, name)
        other.discretisation = name
        return other

    def with_parameters(
        self, values: Mapping[str, Any], symbolic: Collection[str] = (), alike: bool = True
    ) -> "Problem":
        """With other values. It keeps its discretisation if it is to be `alike`.

        The `symbolic` ones become its `inputs`, as far as that discretisation can follow them.
        """
        other = self._copy()
        other._origin = uuid.uuid4()
        if self.initial_texts is None:
            warn(_NO_TEXTS)
        try:
            other._read(self.named.replaced(values, symbolic))
            other.warn_if_thin(self.points)
            start = self.timed_state()
            initial = other._overwritten(start.values, self.initial_texts)
            other.scheme = self.space.scheme if alike else self.scheme
            name = self.space.name if alike else self.discretisation
            other._settle(TimedState(other._finite(initial), start.time), name)
        except MustBeFixed as error:
            return self.with_parameters(values, [n for n in symbolic if n not in error.args], alike)
        other.scheme = self.scheme
        return other

    def _finite(self, state: Tensor) -> Tensor:
        state = torch.from_numpy(self.solids.filled(self.decomp, state.numpy()))
        if not self.decomp.is_finite(state):
            raise InputError("There is NaN or infinity in the initial state with these parameters.")
        return state

    def _overwritten(self, state: Tensor, values: Any) -> Tensor:
        namespace = self._namespace()
        namespace.noise = functools.cache(self._noise)

        def evaluate(text: str) -> Tensor:
            value = namespace.expression(text, "the initial state")
            sampler = Sampler(self.decomp, self.axes, namespace.reductions, 0.0)
            sampler.follows = True
            found: Tensor = sampler.tensor(value)
            return found

        return overwritten(state, values, self.state_fields, evaluate)

    @property
    def expressions(self) -> list[Expr]:
        """Those of the equations, the outputs and the initial state."""
        namespace, texts = self._namespace(), list((self.initial_texts or {}).values())
        namespace.noise = functools.cache(self._noise)
        texts = [part for x in texts for part in ([x] if isinstance(x, str) else x) if part]
        values = (namespace.expression(text, "the initial state") for text in texts)
        initial = [x.nested for value in values for x in operators.real_entries(value, True)]
        return [*self.pde.expressions, *self._outputs.expressions, *initial]

    def present_value(self, name: str) -> Callable[[], Tensor]:
        """That of a real number, as `(batch,)`."""
        expr = self._namespace().lookup(name).item().pointwise
        return self.inputs.cached(lambda: follow(expr, {}).reshape(-1))

    def followed_state(self, values: Any = None) -> Tensor:
        """As `state`, or the initial one, with the inputs' present values and with gradients."""
        with self.inputs.having({}):
            state = self.timed_state(values)
        if self.solids or not (self.inputs.reference or asks_for_gradients(values)):
            return state.for_user()
        followed = self._overwritten(state.values, self.initial_texts if values is None else values)
        return TimedState(followed, state.time).for_user()

    def for_spectral_solvers(self) -> "Problem":
        """As a series, where the flux form was our own choice. It warns if that will ring."""
        ringing = "A series rings where {}. Use the finite-difference backend."
        if self.discretisation != "auto" or any(axis.spacing != "uniform" for axis in self.axes):
            return self
        if not self._by_decomp:
            other = self._copy()
            other.discretisation, other._ringing = SMOOTH, ringing
            return other
        if self._known.space.name != FOR_SHOCKS or self.is_implicit or self.solids:
            return self
        try:
            other = self.discretised(SMOOTH)
        except UnsupportedError:
            return self
        other.space.blueprints()  # It refuses what a series cannot do.
        if flaw := other.flaw():
            warn(ringing.format(flaw))
        return other

    def for_shocks(self) -> "Problem | None":
        """In flux form, if a series was our own choice."""
        chosen = self.discretisation == "auto" and self.upwinding == "auto"
        return self.discretised(FOR_SHOCKS) if chosen else None

    def for_stiffness(self) -> "Problem | None":
        """With the implicit scheme, if the scheme was left to us."""
        is_free = self.scheme == "auto" and self.discretisation in ("auto", FOR_SHOCKS)
        return self.discretised(FOR_SHOCKS, "implicit") if is_free else None

    def flaw(self) -> str | None:
        """Why the discretisation gives this problem a wrong answer, if it does."""
        return flaw_of_series(self.space.statement) if self.space.name == SMOOTH else None

    def refined(self, factor: int, initial: Any = None) -> "Problem":
        """The problem on a finer grid. Expressions and functions give the initial state anew."""
        other, values = self._copy(), self._given if initial is None else initial
        other.points, other.scheme = tuple(factor * n for n in self.points), self.space.scheme
        other.domain = resized(self.domain, other.points)
        other.axes, other.solids = tuple(other.domain.values()), self.solids.on(other.points)
        check_memory(other.points, self.pde.size, self.decomp.size)
        start = self.timed_state(initial)
        coarse = start.values
        fine = self.space.resample(coarse, other.points)
        with contextlib.suppress(InputError):
            anew = other._assemble(values).values
            seen, top = (
                nested_points(anew, self.axes, factor, self.decomp),
                self.decomp.largest(coarse.abs()),
            )
            if self.decomp.everywhere(torch.allclose(seen, coarse, 1e-6, 1e-9 * float(top))):
                fine = anew
        other._settle(TimedState(fine, start.time), self.space.name)
        return other

    def __repr__(self) -> str:
        lines = [f"Problem for {', '.join(self.state_fields)} on {label(self.points)} points"]
        lines += [f"{name}: {axis}" for name, axis in self.domain.items()]
        named = self.parameters | self.tables | self.substitutions | self.solids.describe()
        return "\n  ".join([*lines, *self.equations, *(f"{k} = {v}" for k, v in named.items())])

    def initial_state(self) -> Tensor:
        """The initial state on the target grid, `(1, channel, *points)` in float64."""
        return self.timed_state().for_user()

    def _namespace(self, fixed: bool = False) -> Namespace:
        namespace = Namespace(list(self.domain), [axis.bounds for axis in self.axes])
        namespace.define_solids(self.solids.names, self._fluid_share)
        self.named.define(namespace, fixed)
        namespace.define_all("substitution", self.substitutions)
        return namespace

    def coordinates(self) -> dict[str, Array]:
        """The target grid's points along each axis."""
        return {name: axis.coordinates() for name, axis in self.domain.items()}

    def _noise(self, seed: int) -> Expr:
        return as_function(
            f"noise{seed}", Noise(seed, self.points, self.decomp.distributed), self.axes
        )

    def _assemble(self, values: Any, role: str = "initial", time: float = 0.0) -> TimedState:
        namespace = self._namespace(fixed=True)
        namespace.noise = functools.cache(self._noise)

        def evaluate(text: str, what: str) -> Array:
            value = namespace.expression(text, what)
            array: Array = Sampler(self.decomp, self.axes, namespace.reductions, time).tensor(value)
            return array + np.zeros(self.decomp.shape(self.points))

        without_dt = set(self.fields) - set(self.state_fields)
        periodic = [axis.periodic for axis in self.axes]

        def grid() -> Discretisation:
            if self.decomp in self._by_decomp:
                return self.space
            ones = torch.ones(
                1, self.pde.size, *self.decomp.shape(self.points), dtype=torch.float64
            )
            return discretise(self._statement(ones), self.discretisation)[0]

        reader = Reader(
            self.decomp,
            self.state_fields,
            self.coordinates(),
            periodic,
            evaluate,
            role,
            without_dt,
            self.timeline,
            functools.partial(self.solids.filled, self.decomp),
        )
        return reader.read_timed(values, lambda name, snapshot: on_grid(grid(), name, snapshot))

    def state(self, values: Any, *, t: float | None = None) -> Tensor:
        """States `(batch, channel, *space)` from anything that `initial` takes, or a list of it.

        A run from them starts at the time `t`. By default that is 0, or the time in their file.
        """
        return self.timed_state(values, t).for_user()

    def timed_state(self, values: Any = None, t: float | None = None) -> TimedState:
        if values is None:
            return TimedState(self._initial.values.clone(), self._initial.time)
        state = self._assemble(values, time=0.0 if t is None else checked_time(t))
        state = state if t is None else TimedState(state.values, float(t))
        self._warn_if_inadmissible(state)
        return state

    def exact_state(self, time: float) -> Tensor:
        """The solution given as `exact`, at `time`."""
        exact = dict(self.exact)
        for name in self.state_fields:
            if name.startswith("dt(") and name[3:-1] in exact:
                exact.setdefault(name, _rate_of(exact[name[3:-1]]))
        return self._assemble(exact, "exact", time).values

    def outputs_at(
        self, state: Tensor, time: float, peaks: Tensor | None = None
    ) -> dict[str, Array]:
        """The `outputs`, each as `(batch, [component,] *points)` with size 1 where uniform."""
        return {
            name: x.detach().numpy()
            for name, x in self.followed_outputs(state, time, peaks).items()
        }

    def followed_outputs(
        self, state: Tensor, time: float, peaks: Tensor | None
    ) -> dict[str, Tensor]:
        return self._outputs(self.space, state, time, peaks)

    @property
    def in_solids(self) -> Array | None:
        return self.solids.inside(self.decomp) if self.solids else None

    def margin(self, stop: str) -> Callable[[Tensor, float], float]:
        condition = Outputs(self.outputs, self._reading, self._namespace(), stop)
        return lambda state, t: float(
            self.decomp.largest(
                np.fmax(condition(self.space, state, t, None)[stop].numpy(), -np.inf)
            )
        )

    def peaks_at(self, state: Tensor, time: float, peaks: Tensor | None = None) -> Tensor | None:
        return self._outputs.raised(self.space, state, time, peaks) if self._outputs.peaks else None

    @property
    def table_check(self) -> Callable[[Tensor, float], None] | None:
        calls = [call for call in lookups(self.pde.expressions) if jets(call)]

        def check(state: Tensor, t: float) -> None:
            space = self.space.coarsened(self.decomp.points(state))
            axes = list(resized(self.domain, space.points).values())
            fields = functools.partial(space.jet_values, state.detach().cpu().double())
            Sampler(self.decomp, axes, {}, t, fields).require_within_tables(calls, TABLE_SLACK)

        return check if calls else None

    def _warn_if_inadmissible(self, timed: TimedState) -> None:
        state, t = timed.values, timed.time
        if check := self.table_check:
            check(state, t)
        if not (is_first_rank() or self.decomp.distributed):
            return
        with self.inputs.having({}):
            unsolved = unsolvable(self.pde, self.space, self.axes, state[:1], t)
        for message in (*self.space.breaches(state, t), *unsolved):
            warn(message)
        for channel, name in enumerate(self.pde.channels):
            if name in self.positive and self.decomp.anywhere((state[:, channel] < 0).any()):
                warn(f"The initial {name} is negative in places. It will be clipped.")

    def describe(self) -> dict[str, Any]:
        """The arguments that build this problem again, but for `initial`, `outputs` and its data.

        What is as in the first release is left out, so that its files still fit.
        """
        domain, kind, scheme = {}, self._known.space.name, self._known.space.scheme
        for name, axis in self.domain.items():
            domain[name] = {
                "bounds": list(axis.bounds),
                "points": axis.points,
                "periodic": axis.periodic,
            }
            domain[name] |= {} if axis.spacing == "uniform" else {"spacing": axis.spacing}
        return {
            "equations": self.equations,
            "domain": domain,
            "fields": self.fields,
            "parameters": self.parameters | self.named.digests(),
            "substitutions": self.substitutions,
            "positive": self.positive,
            **({"solids": self.solids.describe()} if self.solids else {}),
            **({} if kind == SMOOTH else {"discretisation": kind}),
            **({} if scheme in ("auto", "lines") else {"scheme": scheme}),
            **({} if self.upwinding == "auto" else {"upwinding": self.upwinding}),
        }
