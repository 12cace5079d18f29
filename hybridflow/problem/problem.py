"""A PDE, its domain and its initial state, as the user writes them."""

import contextlib
import copy
import functools
import uuid
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import sympy
import torch
from torch import Tensor

from hybridflow.errors import InputError, choice, suggest, warn
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import SERIAL
from hybridflow.parallel.launch import is_first_rank, launched_ranks
from hybridflow.problem import grid
from hybridflow.problem.admissibility import warn_if_inadmissible
from hybridflow.problem.cell_means import Cells
from hybridflow.problem.choice import SMOOTH, discretise, table
from hybridflow.problem.data.coefficients import Noise, as_function
from hybridflow.problem.data.initial_values import Texts, overwritten, texts_in
from hybridflow.problem.data.snapshots import on_grid
from hybridflow.problem.data.state_reader import Reader
from hybridflow.problem.discretisation import Discretisation, Statement
from hybridflow.problem.discretised import DiscretisedProblem
from hybridflow.problem.equations import operators
from hybridflow.problem.equations.algebra import Expr, jets
from hybridflow.problem.equations.draft import KINDS
from hybridflow.problem.equations.evaluation import follow
from hybridflow.problem.equations.features import balanced_parts, common_capacity
from hybridflow.problem.equations.inputs import Data, MustBeFixed
from hybridflow.problem.equations.namespace import Namespace
from hybridflow.problem.equations.reading import read_pde
from hybridflow.problem.equations.tables import lookups
from hybridflow.problem.equations.timeline import DataTimeline
from hybridflow.problem.grid import Axis
from hybridflow.problem.outputs import Outputs
from hybridflow.problem.parameters import Parameters, asks_for_gradients
from hybridflow.problem.sampling import Averaging, Entries, Sampler
from hybridflow.problem.solids import Solids
from hybridflow.problem.thin_features import require_visible, with_regional_sources
from hybridflow.support.channels import channel_slices
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.timed_state import TimedState, checked_time

# A refined initial state is the same one if it agrees on the coarse points to these shares of each
# value and of the largest. They allow for a state that was stored in float32.
_SAME_VALUE, _SAME_ZERO = 1e-6, 1e-9


def _table(what: str, value: object) -> dict[str, Any]:
    """Copy a user's mapping to a dict. Anything else raises an `InputError` that names `what`."""
    if not isinstance(value, Mapping):
        raise InputError(f"{what} must be a table of names and values, not {value!r}.")
    return dict(value)


def _strings(what: str, value: object) -> list[str]:
    """A user's string, or list of strings, as a list. Errors call it `what`."""
    items = [value] if isinstance(value, str) else value
    if not isinstance(items, (list, tuple)) or not all(isinstance(item, str) for item in items):
        raise InputError(f"{what} must be a list of strings, not {value!r}.")
    return list(items)


def _rate_of(value: Any) -> Any:
    """The text of the time derivative of an expression, or of each in a list."""
    return list(map(_rate_of, value)) if isinstance(value, (list, tuple)) else f"dt({value})"


class Problem(DiscretisedProblem):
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
            If no equation has a `dt`, the problem is steady, and this is an optional first guess.
        substitutions: Named expressions.
        exact: Expressions in the coordinates and `t`. They only ever serve to report errors.
        outputs: Named expressions that a rollout writes beside the state, such as "curl(u)".
        solids: Named shapes: a condition such as "x^2 + y^2 < 1", a mask, or `{"file": "a.png"}`.
        positive: The scalar fields that must not fall below zero.
        discretisation: "series", "flux", "polynomial" or a registered one, in place of our choice.
        scheme: "godunov", "lines" or "implicit" for the flux form, in place of our choice.
        upwinding: "on" or "off" for the flux form, in place of a choice for each cell and step.
        sampling: "points" takes formulas at the grid's points, with no "means" over sharp cells.

    A state is a tensor `(batch, channel, *points)`. Its channels are the components of the fields
    in `state_fields`, which maps each evolving field to the shape of its components. A complex
    field has a real and an imaginary channel, and `dt(dt(u))` adds the field "dt(u)".
    """

    _coarse: "Problem | None" = None  # for a refined problem, the one on the user's grid
    _inherited = ""  # and the name of that one's discretisation
    _is_varied = False  # whether its parameters may differ from those of a stored initial state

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
        sampling: str = "means",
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
        parameters = _table("parameters", parameters or {})
        self._shapes = _table("solids", solids or {})
        self.positive = _strings("positive", positive)
        names = ["auto", *(row.name for row in table())]
        self.discretisation = choice("discretisation", discretisation, names)
        if isinstance(upwinding, bool):
            upwinding = "on" if upwinding else "off"
        self.upwinding = choice("upwinding", upwinding, ("auto", "on", "off"))
        self.scheme = choice("scheme", scheme, ["auto", *(x for r in table() for x in r.schemes)])
        self.exact = _table("exact", exact or {})
        self.outputs = _table("outputs", outputs or {})
        self._set_sampling(sampling)
        self.points = tuple(axis.points for axis in self.axes)
        grid.check_memory(self.points, len(self.fields), launched_ranks())
        if asks_for_gradients([parameters, initial]):
            warn(
                "A Problem keeps only the values of its parameters and its initial state. For "
                "their gradients, give the tensors to model.simulate(parameters=..., initial=...)."
            )
        self._read(Parameters(parameters, self.domain))
        if self.is_steady and (initial is None or isinstance(initial, dict)):
            initial = {name: self._reading.guess[name] for name in self.state_fields} | (
                initial or {}
            )
        if initial is None:
            raise InputError(f"Give initial values for {', '.join(self.state_fields)}.")
        self._given: Any = initial
        # None for a model from a file that does not say.
        self.initial_texts: Texts | None = texts_in(initial, self.state_fields)
        self._origin = uuid.uuid4()  # which its copies in other discretisations share
        self._by_decomp = {}
        if launched_ranks() == 1:
            self._prepare()
        elif isinstance(initial, (Mapping, np.ndarray)):
            # Under MPI the grid waits for the prior, which says what each rank's block is.
            self._given = copy.deepcopy(initial)

    def _set_sampling(self, name: str) -> None:
        """Give the problem the kind of axes by which every grid made from them knows `name`."""
        self.sampling = choice("sampling", name, ("means", "points"))
        kind = Axis if name == "means" else grid.PointAxis
        self.domain = {n: kind(**vars(axis)) for n, axis in self.domain.items()}
        self.axes = tuple(self.domain.values())

    def at_points(self) -> "Problem":
        """The problem with `sampling="points"`, as the files of formats 1 to 3 were made."""
        if self.sampling == "points" or self._coarse:  # Those formats had no finer grids.
            return self
        problem = self._unsettled()
        problem._set_sampling("points")
        problem._read(self.named)
        problem._origin = uuid.uuid4()
        if SERIAL in self._by_decomp and not self.initial_texts:  # A function may be random.
            problem._given = self.on(SERIAL).timed_state()
        return problem

    def _read(self, parameters: Parameters) -> None:
        """Parse the solids, the equations and the outputs, with these values of the parameters."""
        self.named, self.inputs = parameters, parameters.inputs
        self.tables, self.arrays = parameters.tables, parameters.arrays
        self.solids = Solids({}, self.domain, Namespace())
        number = self._namespace(fixed=True).complex_number
        numbers = {name: number(name, f"The parameter '{name}'") for name in parameters.written}
        constants = {n: z if z.imag else z.real for n, z in numbers.items()}
        storable = {name: repr(z) if z.imag else z for name, z in constants.items()}
        self.parameters: dict[str, Any] = storable  # JSON has no complex numbers.
        self.all_parameters: dict[str, Any] = constants | self.arrays | self.tables
        if self._shapes:
            if self.inputs.reference:
                raise MustBeFixed(*self.inputs.reference)
            self.solids = Solids(self._shapes, self.domain, self._namespace())
        walls = grid.walls_of(self.domain)
        self._reading = read_pde(self.equations, self.fields, walls, self._namespace())
        self.pde = with_regional_sources(self._reading.pde, Cells.of(self.axes))
        self.state_fields = dict(self._reading.state_fields)
        self.is_steady = self.pde.is_steady
        if self.is_steady:  # A field that was eliminated is part of the answer too.
            eliminated = (
                n for n in self.fields if n not in (*self.state_fields, *self.pde.multipliers)
            )
            self.outputs = {**{name: name for name in eliminated}, **self.outputs}
        self._outputs = Outputs(self.outputs, self._reading, self._namespace())
        for name in self.positive:
            if self.state_fields.get(name) != ():
                hint = suggest(name, [n for n, shape in self.state_fields.items() if not shape])
                raise InputError(f"positive takes evolving scalar fields, not '{name}'. {hint}")
        self._timeline = DataTimeline(self.pde.expressions, grid.sample_places(self.axes))

    def _namespace(self, fixed: bool = False, has_noise: bool = False) -> Namespace:
        """Build the table of coordinates, parameters, solids and substitutions for expressions.

        If `fixed`, symbolic parameters have their reference values. `has_noise` allows
        `noise(seed)`.
        """
        namespace = Namespace(list(self.domain), [axis.bounds for axis in self.axes])
        namespace.define_solids(self.solids.names, self.solids.fluid_share)
        self.named.define(namespace, fixed)
        namespace.define_all("substitution", self.substitutions)
        namespace.noise = functools.cache(self._noise) if has_noise else None
        return namespace

    def _noise(self, seed: int) -> Expr:
        """The function of position that `noise(seed)` stands for in an initial state."""
        values = Noise(seed, self.points, self.decomp.distributed)
        return as_function(f"noise{seed}", values, self.axes)

    def _statement(self, initial: TimedState, name: str, scheme: str) -> Statement:
        """Collect the PDE, the domain and an `initial` state for building a discretisation.

        `name` and `scheme` say which discretisation is wanted, and each may be "auto".
        """
        positive = [channel in self.positive for channel in self.pde.channels]
        posed = self.pde, self.domain, self.state_fields, self.decomp, self.timeline
        choices = self.upwinding, scheme, name
        return Statement(*posed, initial.values, initial.time, positive, self.solids, *choices)

    def _prepare(self) -> None:
        is_first = not self._by_decomp
        grid.check_memory(self.points, self.pde.size, self.decomp.size)
        if is_first:
            self.warn_if_thin(self.points)
        if SERIAL in self._by_decomp:
            whole = self._by_decomp[SERIAL].space.statement
            block = blocks.local_block(self.decomp, whole.initial, len(self.axes))
            initial = TimedState(block, whole.start)
        else:
            initial = self._assemble(self._given)
        if len(initial.values) != 1:
            raise InputError("A problem has one initial state. Give a batch to fit or rollout.")
        if is_first and not self._coarse and self.sampling == "means":
            require_visible(self.pde, self.domain, initial.time)
        name = (self._inherited or self.discretisation) if is_first else self._known.space.name
        self._settle(self._statement(initial, name, self.scheme))
        if is_first:
            self._check(initial)
            if self.discretisation != "auto":
                self._report_flaw()
            if self.exact:
                self.exact_state(initial.time)  # It refuses what cannot be read.

    @property
    def timeline(self) -> DataTimeline:
        return self._timeline

    def expressions_from(self, given: Any = None) -> list[Expr]:
        """The SymPy expressions of the equations, the outputs, and the initial states `given`."""
        each = given if isinstance(given, (list, tuple)) else [given]
        formulas = (
            self.initial_texts if x is None else texts_in(x, self.state_fields) for x in each
        )
        texts = (text for some in formulas for text in (some or {}).values())
        namespace = self._namespace(has_noise=True)
        parts = (part for x in texts for part in ([x] if isinstance(x, str) else x) if part)
        values = (namespace.expression(text, "the initial state") for text in parts)
        initial = [x.nested for value in values for x in operators.real_entries(value, True)]
        return [*self.pde.expressions, *self._outputs.expressions, *initial]

    def present_value(self, name: str) -> Callable[[], Tensor]:
        """Build a function that returns the current value `(batch,)` of a real scalar parameter.

        The value follows the symbolic parameters on which the parameter `name` depends.
        """
        expr = self._namespace().lookup(name).item().pointwise
        return self.inputs.cached(lambda: follow(expr, {}).reshape(-1))

    def coordinates(self) -> dict[str, Array]:
        """The coordinates of the target grid's points along each named axis."""
        return grid.coordinates_of(self.domain)

    @property
    def in_solids(self) -> Array | None:
        return self.solids.inside(self.decomp) if self.solids else None

    def warn_if_thin(self, points: Points) -> None:
        """Warn of each solid that is thinner somewhere than a cell of a grid of `points`.

        One that would leak on the user's own grid is refused, unless it is sampled at points.
        """
        refuses = points == self.points and not self._coarse and self.sampling != "points"
        self.solids.warn_if_thin(self.decomp, points, list(self.domain), refuses)

    def shares_origin(self, problem: "Problem") -> bool:
        """Whether `problem` is this one on the same grid, perhaps in another discretisation."""
        return self._origin == problem._origin and self.points == problem.points

    def with_parameters(
        self, values: Mapping[str, Any], symbolic: Collection[str] = (), alike: bool = True
    ) -> "Problem":
        """A copy of the problem with new `values` of some parameters.

        Initial values that are expressions are evaluated again. If `alike`, the copy keeps this
        problem's discretisation and scheme. The parameters named in `symbolic` stay symbols in the
        equations (its `inputs`), except for those that the discretisation needs as numbers.
        """
        if self._coarse:
            finer = self.as_written.with_parameters(values, symbolic, alike).refined(
                self.refinement
            )
            finer._given, finer._is_varied = self._given, True
            return finer
        varied = self._unsettled()
        varied._origin = uuid.uuid4()
        if self.initial_texts is None:
            warn(
                "This model's file is too old to say whether its initial state or other parameters "
                "follow from these. They keep their values. If they should not, give them too."
            )
        try:
            varied._read(self.named.replaced(values, symbolic))
            varied.warn_if_thin(self.points)
            start = self.timed_state()
            state = varied._followed(start.values, self.initial_texts)
            state = torch.from_numpy(varied.solids.filled(self.decomp, state.numpy()))
            if not self.decomp.is_finite(state):
                raise InputError(
                    "There is NaN or infinity in the initial state with these parameters."
                )
            name = self.space.name if alike else self.discretisation
            scheme = self.space.scheme if alike else self.scheme
            varied._settle(varied._statement(TimedState(state, start.time), name, scheme))
        except MustBeFixed as error:
            return self.with_parameters(values, [n for n in symbolic if n not in error.args], alike)
        return varied

    def refined(self, factor: int, stored: TimedState | None = None) -> "Problem":
        """A copy of the problem that is solved on `factor` times the points along each axis.

        It still reads states that are given on the user's grid, and its runs are written there.
        So that each of the user's points is one of its own, `factor` is odd if there are walls.
        `stored` is the initial state on the finer grid, if a model file has it.
        """
        finer, space = self._unsettled(), self._known.space
        finer._coarse, finer.refinement = self._coarse or self, factor * self.refinement
        finer.points = tuple(factor * n for n in self.points)
        finer.domain = grid.resized(self.domain, finer.points)
        finer.axes = tuple(finer.domain.values())
        finer.solids = self.solids.on(finer.points)
        finer._inherited, finer.scheme = space.name, space.scheme
        finer._given = stored or self._given
        return finer

    def like_this(self, problem: "Problem") -> "Problem":
        """A `problem` on the user's grid, with any refinement and layers that this one has."""
        return problem.refined(self.refinement) if self.refinement > 1 else problem

    @property
    def as_written(self) -> "Problem":
        return self._coarse.on(self.decomp) if self._coarse else self

    def at_written_points(self, state: Tensor) -> Tensor:
        nested: Tensor = grid.nested_points(state, self.axes, self.refinement, self.decomp)
        return nested

    def sampled_state(self, values: Any = None) -> Tensor:
        """The initial state, or the states `values`, on the grid. No discretisation is built."""
        return self._assemble(self._given if values is None else values).values

    def _refined_states(self, values: Any, time: float) -> TimedState:
        """Read the user's initial `values` on the grid of a refined problem.

        Expressions and functions are evaluated on that grid, for each component where they give the
        same values at the user's points, which random ones do not. All else is interpolated.
        """
        coarse, is_own = self.as_written, values is self._given
        anew = None
        with contextlib.suppress(InputError):  # An array fits only one of the grids.
            anew = self._read_states(values, "initial", time)
        try:
            given = coarse.timed_state() if is_own else coarse._read_states(values, "initial", time)
        except InputError:
            if anew is None:
                raise
            return anew
        zero = _SAME_ZERO * float(self.decomp.largest(given.values.abs()))

        state = coarse.space.resample(given.values, self.points)
        texts = self.initial_texts if is_own else texts_in(values, self.state_fields)
        if anew is None and self.solids:
            return TimedState(state, given.time)
        fresh = anew.values if anew else self._followed(state, texts).detach()
        if anew and is_own and self._is_varied and isinstance(values, TimedState):
            followed = self._followed(fresh, texts).detach().numpy()
            fresh = torch.from_numpy(self.solids.filled(self.decomp, followed))
        close = torch.isclose(self.at_written_points(fresh), given.values, _SAME_VALUE, zero)
        agrees = [self.decomp.everywhere(channel.all()) for channel in close.unbind(1)]
        for name, part in channel_slices(self.state_fields).items():
            members = values if isinstance(values, (list, tuple)) and not is_own else [values]
            given_texts = [texts] if is_own else [texts_in(x, self.state_fields) for x in members]
            if all(self._is_formula((x or {}).get(name)) for x in given_texts):
                agrees[part] = [True] * len(agrees[part])  # Its means over cells need not agree.
        is_fresh = torch.tensor(agrees).view(-1, *[1] * len(self.points))
        return TimedState(torch.where(is_fresh, fresh, state), given.time)

    def _is_formula(self, texts: str | list[str | None] | None) -> bool:
        """Whether a field's initial value has `texts`, none of which holds noise."""
        namespace = self._namespace(has_noise=True)
        parts = [texts] if isinstance(texts, str) else list(filter(None, texts or ()))
        values = (namespace.expression(text, "the initial state") for text in parts)
        entries = (x.nested for value in values for x in operators.real_entries(value, True))
        calls = sympy.Tuple(*entries).atoms(Data)
        return bool(parts) and not any(call.func.__name__.startswith("noise") for call in calls)

    def initial_state(self) -> Tensor:
        """The initial state on the target grid, `(1, channel, *points)` in float64."""
        return self.timed_state().for_user()

    def state(self, values: Any, *, t: float | None = None) -> Tensor:
        """Convert a user's `values` to checked states `(batch, channel, *space)`.

        `values` is anything that the constructor's `initial` takes, or a list of such for a batch.
        A run from the states starts at the time `t`. By default that is 0, or the time in their
        file.
        """
        return self._described(values, t).for_user()

    def timed_state(self, values: Any = None) -> TimedState:
        if values is None:
            return TimedState(self.space.statement.initial.clone(), self.space.statement.start)
        return self._described(values)

    def _described(self, values: Any, t: float | None = None) -> TimedState:
        """Read a user's initial `values` as states, and check them against the equations.

        The states' time is `t`, if that is given.
        """
        state = self._assemble(values, time=0.0 if t is None else checked_time(t))
        state = state if t is None else TimedState(state.values, float(t))
        self._check(state)
        return state

    def followed_state(self, values: Any = None) -> Tensor:
        with self.inputs.having({}):
            state = self.timed_state(values)
        if self.solids or not (self.inputs.reference or asks_for_gradients(values)):
            return state.for_user()
        if self._coarse:  # What moves with the tensors and the parameters is interpolated.
            moved = self.as_written.followed_state(values) - self.at_written_points(state.values)
            moved = self.space.resample(moved, self.points, increment=True)
            return TimedState(state.values + moved, state.time).for_user()
        followed = self._followed(state.values, self.initial_texts if values is None else values)
        return TimedState(followed, state.time).for_user()

    def exact_state(self, time: float) -> Tensor:
        """Evaluate the user's `exact` solution at `time`, as `(1, channel, *points)`."""
        exact = dict(self.exact)
        for name in self.state_fields:
            if name.startswith("dt(") and name[3:-1] in exact:
                exact.setdefault(name, _rate_of(exact[name[3:-1]]))
        return self._assemble(exact, "exact", time).values

    def _evaluator(self, time: float, follows: bool, averages: bool = True) -> Callable[..., Any]:
        """Build a function `evaluate(text, label)` for an expression's grid values at `time`.

        If `follows`, the values are tensors that are differentiable in the symbolic parameters.
        Otherwise they are NumPy arrays. `label` names the expression in errors. If it `averages`,
        a cell with a jump or a narrow feature gets its mean, so that integrals are right.
        """
        namespace = self._namespace(fixed=not follows, has_noise=True)
        which = "hidden" if balanced_parts(self.pde) else "misread"
        averaging = Averaging(Cells.of(self.axes), common_capacity(self.pde), which)

        def evaluate(text: str, label: str = "the initial state") -> Any:
            value = namespace.expression(text, label)
            sampler = Sampler(self.decomp, self.axes, time, namespace.reductions, follows)
            sampler.averaging = averaging if averages else None
            values = sampler.tensor(Entries.of(value))
            return values if follows else values + np.zeros(self.decomp.shape(self.points))

        return evaluate

    def _followed(self, state: Tensor, values: Any) -> Tensor:
        """Rebuild an initial `state` in torch from the expressions and tensors in `values`.

        The result has the parameters' current values, and passes gradients to them and the tensors.
        """
        return overwritten(state, values, self.state_fields, self._evaluator(0.0, follows=True))

    def _assemble(self, values: Any, role: str = "initial", time: float = 0.0) -> TimedState:
        """Read a user's expressions, functions, arrays or files as states on this rank's points.

        Expressions are evaluated at `time`. `role` says in errors what the values are for.
        """
        if self._coarse and role == "initial":
            return self._refined_states(values, time)
        return self._read_states(values, role, time)

    def _read_states(self, values: Any, role: str, time: float) -> TimedState:
        """Read a user's `values` as `_assemble` does, but only those that fit this very grid."""

        def space() -> Discretisation:
            """The discretisation that resamples a field from a file to this problem's grid.

            If the problem has none yet, a provisional one is built for an initial state of ones.
            """
            if self.decomp in self._by_decomp:
                return self.space
            ones = torch.ones(1, self.pde.size, *self.decomp.shape(self.points)).double()
            statement = self._statement(TimedState(ones), self.discretisation, self.scheme)
            return discretise(statement)[0]

        reader = Reader(
            self.decomp,
            self.state_fields,
            self.coordinates(),
            [axis.periodic for axis in self.axes],
            self._evaluator(time, follows=False, averages=role == "initial"),
            role,
            ignored=set(self.fields) - set(self.state_fields),
            timeline=self.timeline,
            filled=functools.partial(self.solids.filled, self.decomp),
        )
        return reader.read(values, lambda name, field: on_grid(space(), name, field))

    def _check(self, state: TimedState) -> None:
        """Check an initial state: raise if it takes a lookup table out of range, and else warn.

        The warnings are of wall conditions, constraints and positivity that the state violates.
        """
        if check := self.table_check:
            check(state.values, state.time)
        if is_first_rank() or self.decomp.distributed:
            warn_if_inadmissible(self.space, state.values, state.time)

    @property
    def table_check(self) -> Callable[[Tensor, float], None] | None:
        calls = [call for call in lookups(self.pde.expressions) if jets(call)]

        def check(state: Tensor, t: float) -> None:
            space = self.space.coarsened(self.decomp.points(state))
            axes = list(grid.resized(self.domain, space.points).values())
            state = state.detach().cpu().double()
            Sampler(self.decomp, axes, t, {}, space=space, state=state).require_within_tables(calls)

        return check if calls else None

    def outputs_at(
        self, state: Tensor, time: float, peaks: Tensor | None = None
    ) -> dict[str, Array]:
        """Evaluate the problem's named output expressions in `state`, as NumPy arrays.

        Each is `(batch, *components, *points)`, with size 1 along the axes where it is uniform.
        """
        outputs = self.followed_outputs(state, time, peaks)
        return {name: values.detach().numpy() for name, values in outputs.items()}

    def followed_outputs(
        self, state: Tensor, time: float, peaks: Tensor | None, names: Collection[str] | None = None
    ) -> dict[str, Tensor]:
        return self._outputs(self.space, state, time, peaks, names)

    def peaks_at(self, state: Tensor, time: float, peaks: Tensor | None = None) -> Tensor | None:
        return self._outputs.raised(self.space, state, time, peaks) if self._outputs.peaks else None

    def margin(self, stop: str) -> Callable[[Tensor, float], float]:
        condition = Outputs(self.outputs, self._reading, self._namespace(), stop)

        def largest(state: Tensor, t: float) -> float:
            margins = condition(self.space, state, t, None)[stop].numpy()
            return float(self.decomp.largest(np.fmax(margins, -np.inf)))  # Solids hold NaN.

        return largest

    def __repr__(self) -> str:
        lines = [f"Problem for {', '.join(self.state_fields)} on {grid.label(self.points)} points"]
        lines += [f"{name}: {axis}" for name, axis in self.domain.items()]
        named = self.parameters | self.tables | self.substitutions | self.solids.describe()
        return "\n  ".join([*lines, *self.equations, *(f"{k} = {v}" for k, v in named.items())])

    def describe(self) -> dict[str, Any]:
        """Plain data that identify the problem, by which a stored model is matched to it.

        They are the constructor's arguments without `initial`, `exact` and `outputs`, and with
        hashes in place of arrays and tables. Options at the values that the first release assumed
        are left out, so that its files still match.
        """
        space = self._known.space
        domain = {
            name: {"bounds": list(axis.bounds), "points": axis.points, "periodic": axis.periodic}
            | ({} if axis.spacing == "uniform" else {"spacing": axis.spacing})
            for name, axis in self.as_written.domain.items()
        }
        return {
            "equations": self.equations,
            "domain": domain,
            "fields": self.fields,
            "parameters": self.parameters | self.named.digests(),
            "substitutions": self.substitutions,
            "positive": self.positive,
            **({"solids": self.solids.describe()} if self.solids else {}),
            **({} if space.name == SMOOTH else {"discretisation": space.name}),
            **({} if space.scheme in ("auto", "lines") else {"scheme": space.scheme}),
            **({} if self.upwinding == "auto" else {"upwinding": self.upwinding}),
            **({"refinement": self.refinement} if self._coarse else {}),
        }
