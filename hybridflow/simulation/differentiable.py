"""A run that stays in torch, so that gradients reach its parameters and its initial state."""

import collections
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from hybridflow.errors import InputError, InstabilityError, UnsupportedError, warn
from hybridflow.io.records import Report
from hybridflow.method.prior import adapted
from hybridflow.method.step import Stepper
from hybridflow.parallel.launch import on_its_own
from hybridflow.problem.data.coefficients import is_data, read_data
from hybridflow.problem.equations.tables import Table
from hybridflow.problem.parameters import asks_for_gradients, is_number
from hybridflow.problem.problem import Problem
from hybridflow.problem.switches import TRUTH, Switches, has_moving_jump, is_truth, step_widths
from hybridflow.simulation import checkpoints
from hybridflow.simulation.courses import Course, SimulationRequest, checked_course, is_divisible
from hybridflow.simulation.legs import Leg, LegSteps, cut_legs, whole_legs
from hybridflow.simulation.loop import Frame, march
from hybridflow.simulation.members import Member, members_of
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.precision import widest_dtype
from hybridflow.simulation.request import Certifier
from hybridflow.simulation.stability import instability
from hybridflow.simulation.variants import (
    alone,
    among_ranks,
    parametrised,
    takes_inputs,
    untrained_for,
    variant,
    varied_problem,
)
from hybridflow.timestepping.clock import understood_writes, write_times
from hybridflow.timestepping.timed_state import TimedState

Results = dict[str, Tensor]
Tensors = Sequence[Tensor]
_NEAR = 0.01  # A discretised model is reused for parameter values within this share of its own.
_STILL = 1e-5  # of its range: a change of a field or a state for which a plan needs no new check
_UNSEEN = 0.1  # A parameter that leaves the model's range by more than this share gets a warning.
_DIFFERENCE = 1e-5  # of a value, in a central difference: near the cube root of round-off
_MOST_DIFFERENCES = 64  # entries of a parameter, each of which costs two runs
_ONE_SLOPE = 1e-3  # Two one-sided differences that agree to this share come from the same steps.
_WATCHED = 200  # times in a run at which the switches are looked at. Smoothed runs take twice that.
# A run with smoothed switches is another solution if a field is off by this share of its variation.
_ANOTHER = 0.3
_SMOOTH_IT = "Add points or shorten the steps, or write the switch as a smooth step, with tanh."


def _as_input(problem: Problem, name: str, value: Any) -> Tensor | None:
    """A parameter's value as a float64 tensor on the host, or None for text or a complex number.

    A number has the shape `(1,)`, a field that of the target grid, and a table `(row, 2)`.
    """
    if is_number(value):
        return torch.as_tensor(value, dtype=torch.float64).cpu().reshape(1)
    if name in problem.tables:
        rows = problem.named.replaced({name: value}).tables[name].rows  # It checks them.
        given = value.tensor if isinstance(value, Table) else problem.named.rows(name, value)
        if not isinstance(given, Tensor):
            return torch.tensor(rows)
        return (given if given[0, 0] < given[-1, 0] else given.flip(0)).cpu().double()
    if not is_data(value):
        return None
    field = torch.tensor(read_data(name, value, problem.domain))
    return value.cpu().double().reshape(field.shape) if isinstance(value, Tensor) else field


def _are_near(problem: Any, tensors: Results, reference: Results, share: float = _NEAR) -> bool:
    """Whether each of the parameters' `tensors` is within about a `share` of its `reference`."""
    if tensors.keys() != reference.keys():
        return False
    for name, then in reference.items():
        slack = share * (then.abs() + share * (then.abs().max() or 1))
        if name in getattr(problem, "tables", ()):
            slack[:, 0] *= 1e-3  # Steps land on the reference's rows.
        if then.shape != tensors[name].shape or ((tensors[name] - then).abs() > slack).any():
            return False
    return True


class _Values(NamedTuple):
    """The parameters of one run: as they were `given`, and the numerical ones as `tensors`."""

    given: Member
    tensors: Results

    @classmethod
    def of(cls, model: ModelParts, given: Member) -> "_Values":
        """Read the values that a user has `given` for the parameters of `model`."""
        inputs = {n: _as_input(parametrised(model.prior.problem), n, x) for n, x in given.items()}
        tensors = {name: x for name, x in inputs.items() if x is not None}
        if not all(x.isfinite().all() for x in tensors.values()):
            raise InputError("There is NaN or infinity in the parameters.")
        return cls(given, tensors)

    @property
    def texts(self) -> Member:
        """The values that are not numerical, such as "1/Re"."""
        return {name: x for name, x in self.given.items() if name not in self.tensors}

    def detached(self) -> "_Values":
        """A copy with no gradients, which later changes of the tensors leave as it is."""
        return self._replace(tensors={n: x.detach().clone() for n, x in self.tensors.items()})

    def plain(self, problem: Any) -> Member:
        """The values in the forms that `Problem` takes."""
        tensors = self.detached().tensors.items()
        return self.given | {n: _plain(problem, n, x, self.given[n]) for n, x in tensors}


class _SetUp:
    """A copy of the model of a `course`, discretised for one set of parameter `values`.

    The parameters are kept symbolic where the solver allows, so that gradients reach them and
    nearby values can reuse the copy. It has the most precise dtype that its prior takes. `problem`
    is a rewritten one to take the place of the model's.
    """

    def __init__(self, course: Course, values: _Values, problem: Problem | None = None) -> None:
        model, self.values = course.schedule.parts, values.detached()
        self.parts = model
        if isinstance(model.prior.problem, Problem):
            symbolic = values.tensors if takes_inputs(model) else ()
            varied = varied_problem(model, values.plain(model.problem), symbolic, problem)
            self.parts = variant(model, varied, widest_dtype(model))
        self.course = dataclasses.replace(
            course, schedule=dataclasses.replace(course.schedule, parts=self.parts)
        )
        self.problem, self.inputs = self.parts.problem, self.parts.problem.inputs
        if (corrector := self.parts.stepper.corrector) and self.parts is not model:
            corrector.to(self.parts.dtype).requires_grad_(False)  # Float32 drowns a perturbation.

    def serves(self, values: _Values) -> bool:
        """Whether this copy can be reused for other `values` of the parameters.

        Those that the discretisation keeps symbolic may differ by about 1%. All others may not.
        """
        then, now = self.values.tensors, values.tensors
        if values.texts != self.values.texts or not _are_near(self.problem, now, then):
            return False
        follows = now and cast(Problem, self.problem).space.follows_inputs
        free = self.inputs.reference if follows else ()
        return all(name in free or torch.equal(x, now[name]) for name, x in then.items())


def _plain(problem: Problem, name: str, tensor: Tensor, given: Any) -> Any:
    """Convert a parameter's `tensor` to what `Problem` takes: a `Table`, a float or an array.

    `given` is the value as the user passed it, which decides between a float and an array.
    """
    if name in problem.tables:
        table = given if isinstance(given, Table) else problem.tables[name]
        return Table(tensor.numpy(), table.beyond)
    return tensor.item() if is_number(given) else tensor.numpy()


class _Checked:
    """A model's checked `course` for one run, and the differentiable runs that take its steps."""

    def __init__(
        self, model: ModelParts, certifier: Certifier, values: _Values, request: SimulationRequest
    ) -> None:
        self._model, self._source, self._request = model, model.stepper, request
        self._values, self._start = values.detached(), model.read_states(request.initial)
        self._has_all_scales = "plan" in model.report and torch.is_grad_enabled()
        plain = values.plain(model.prior.problem)
        self.course = checked_course(model, plain, request, certifier, self._has_all_scales)
        self._set_up = _SetUp(self.course, values)

    def serves(self, model: ModelParts, values: _Values, request: SimulationRequest) -> bool:
        """Whether the check holds for another run, whose values and initial state are close.

        On a plan's own grid a field may hardly change, since a small change may be a short wave.
        """
        is_plan = "plan" in model.report
        if model.stepper is not self._source or values.texts != self._values.texts:
            return False
        if self._has_all_scales != (is_plan and torch.is_grad_enabled()):
            return False
        if request._replace(initial=None) != self._request._replace(initial=None):
            return False
        now, then, start = values.tensors, self._values.tensors, model.read_states(request.initial)
        if not _are_near(model.problem, now, then) or start.time != self._start.time:
            return False
        if (request.initial is None) != (self._request.initial is None):
            return False
        share = _STILL if is_plan and not self._has_all_scales else _NEAR
        pairs = [(x, now[name]) for name, x in then.items() if x.numel() > 1]
        pairs += zip(self._start.values.unbind(1), start.values.unbind(1))
        return all(
            a.shape == b.shape and (a - b).abs().max() <= share * (a.max() - a.min())
            for a, b in pairs
        )

    def _set_up_for(self, values: _Values) -> _SetUp:
        if not self._set_up.serves(values):
            self._set_up = _SetUp(self.course, values)
        return self._set_up

    def results(self, values: _Values, request: SimulationRequest) -> Results:
        """Simulate one set of parameter values. Returns the fields, outputs and times by name."""
        asking = [n for n, x in values.tensors.items() if x.requires_grad]
        smoothed = self.smoothed(values, request, asking) if torch.is_grad_enabled() else None
        if smoothed is None:
            return self._run(self._set_up_for(values), values, request)
        with torch.no_grad():
            sharp = self._run(self._set_up_for(values), values, request)
        smooth = smoothed(values)
        for name in sharp.keys() & self._model.problem.state_fields.keys():
            gap, field = (x[name].detach().nan_to_num() for x in (smooth, sharp))
            if (gap - field).norm() > _ANOTHER * (field - field.mean()).norm() > 0:
                raise UnsupportedError(
                    f"No gradient passes a switch here, since {name} changes too much when that is "
                    f"smoothed over a cell. {_SMOOTH_IT}"
                )
        return {n: x + (smooth[n] - smooth[n].detach()) for n, x in sharp.items()}

    def _run(
        self,
        set_up: _SetUp,
        values: _Values,
        request: SimulationRequest,
        problem: Problem | None = None,
        legs: int = 0,
    ) -> Results:
        """Run `set_up`, with gradients for all parameters that ask for them.

        One that shapes the discretisation is out of autograd's reach, and gets central differences.
        Each of its entries costs two more runs, of the rewritten `problem` if there is one.
        """

        def run(set_up: _SetUp, tensors: Results) -> Results:
            is_perturbed = bool(values.given) or self._has_all_scales
            return _Simulation(set_up, request, is_perturbed, legs).results(tensors)

        @torch.no_grad()
        def run_at(name: str, value: Tensor) -> Results:
            moved = values._replace(tensors=values.tensors | {name: value})
            return run(_SetUp(self.course, moved, problem), moved.tensors)

        results = run(set_up, values.tensors)
        for name, tracked in values.tensors.items() if torch.is_grad_enabled() else ():
            if tracked.requires_grad and name not in set_up.inputs.reference:
                results = _with_differences(results, name, tracked, run_at)
        return results

    def smoothed(
        self, values: _Values, request: SimulationRequest, names: Sequence[str]
    ) -> Callable[[_Values], Results] | None:
        """A run whose slopes near `values` include the moves of switches, or None if none moves.

        They move with the state or with the parameters `names`. Each is smoothed over a cell or a
        step, and over two. The error is of first order in that width, so it is extrapolated away.
        """
        problem = self._set_up_for(values).problem
        if not isinstance(problem, Problem) or not self.course.writes:
            return None
        if not has_moving_jump(problem, names, request.initial):
            return None
        switches = Switches(problem, names, request.initial)
        widths, is_timed = self._widths(switches, values, request)
        if not any(widths.values()):
            return None
        runs = []
        for factor, weight in ((1, 2), (2, -1)):
            smooth, initial = switches.smoothed({n: factor * x for n, x in widths.items()})
            runs.append((weight, smooth, request._replace(initial=initial)))
        set_ups = [_SetUp(self.course, values, smooth) for _, smooth, _ in runs]

        def results(near: _Values) -> Results:
            total = collections.defaultdict[str, Any](int)
            for set_up, (weight, smooth, asked) in zip(set_ups, runs):
                set_up = set_up if set_up.serves(near) else _SetUp(self.course, near, smooth)
                try:
                    run = self._run(set_up, near, asked, smooth, 2 * _WATCHED * is_timed)
                except InstabilityError:
                    raise UnsupportedError(
                        "No gradient passes a switch here, since the run fails when that is "
                        f"smoothed. Each branch must be finite on both sides of it. {_SMOOTH_IT}"
                    ) from None
                for name, x in run.items():
                    total[name] = total[name] + weight * x
            return dict(total)

        return results

    @torch.no_grad()
    def _widths(
        self, switches: Switches, values: _Values, request: SimulationRequest
    ) -> tuple[dict[str, float], bool]:
        """Watch a run for the width over which to smooth each of the `switches` that it crosses.

        Also returns whether any is crossed in time.
        """
        if not switches.tests:
            return {}, False
        whole = dataclasses.replace(self.course.schedule, every=1, chosen=None)
        parts, times = whole.parts, whole.clock.times(whole.steps)[1:]
        if is_divisible(parts) and not parts.problem.is_steady:
            times = write_times(_WATCHED, whole.end)
        course = dataclasses.replace(self.course, schedule=whole, writes=times)
        watching = request._replace(fields=list(switches.tests))
        try:
            set_up = _SetUp(course, values, switches.probing())
        except InputError as error:
            raise UnsupportedError(
                f"No gradient passes this switch. {_SMOOTH_IT} {error}"
            ) from None
        run, widths, is_timed = self._run(set_up, values, watching), {}, False
        grids = zip(parts.problem.as_written.points, parts.stepper.prior.points)
        coarsening = max(1, *(n / m for n, m in grids))
        for name in switches.tests:
            test = (
                run[name].cpu().numpy()[int(parts.problem.is_steady) :]
            )  # A guess does not count.
            test = test if len(self._start.values) > 1 else test[:, None]
            in_space, in_time = step_widths(test, coarsening)
            if is_truth(test):
                widths[name] = TRUTH
            elif in_space or in_time:
                widths[name], is_timed = max(in_space, in_time), is_timed or bool(in_time)
        return widths, is_timed


class Simulator:
    """Implements `Hybrid.simulate`, the run through which gradients pass, for one model.

    It keeps the checks and the discretised models of the last calls, which an optimiser's nearby
    values can reuse. A plan's runs are checked by `certifier`. Under MPI each rank takes the whole
    run by itself.

    Attributes:
        is_pinned: Whether the steps of the last check serve all further calls, so that the results
            are a smooth function of the parameters.
        warnings: Those of the last check.
    """

    def __init__(self, model: ModelParts, certifier: Certifier) -> None:
        self._shared = self.model = model
        self._report: Report | None = None  # of the training that the ranks' copies have
        self._certifier, self._checks = certifier, collections.deque[_Checked](maxlen=2)
        self.is_pinned, self.warnings = False, list[str]()

    def __call__(
        self, parameters: Any, request: SimulationRequest, for_slopes: bool = False
    ) -> Results:
        """Simulate the run `request` at the values `parameters`, which may make a sweep.

        With `for_slopes`, the members are close, and their differences are to give derivatives.
        """
        shared = self._shared
        if not ((ranks := adapted(shared.prior).group_for_members()) and ranks.decomp.distributed):
            return shared.group.run(lambda: self._results(parameters, request, for_slopes, True))
        if self._report is not shared.report:
            on_each = among_ranks(shared)[0]
            with on_its_own():
                self.model, self._report = alone(on_each), shared.report
        with on_its_own():
            return self._results(parameters, request, for_slopes, ranks.leads)

    def _results(
        self, parameters: Any, request: SimulationRequest, for_slopes: bool, warns: bool
    ) -> Results:
        wanted = asks_for_gradients([parameters, request.initial]) and torch.is_grad_enabled()
        if wanted and not self.model.stepper.prior.passes_gradients:
            raise UnsupportedError(
                "No gradient passes through Dedalus. Use the spectral or the finite-difference "
                "backend, or detach the tensors."
            )
        if request.writes is not None:
            request = request._replace(writes=understood_writes(request.writes))
        members, is_list = members_of(self.model.prior.problem, parameters)
        runs, smoothed = list[Results](), None
        with torch.set_grad_enabled(wanted):
            for values in (_Values.of(self.model, member) for member in members):
                checked = self._checked(values, request, warns)
                if for_slopes and not runs:
                    smoothed = checked.smoothed(values, request, list(values.tensors))
                runs.append(smoothed(values) if smoothed else checked.results(values, request))
        if not is_list:
            return runs[0]
        stacked = {n: torch.stack([run[n] for run in runs], 1) for n in runs[0]}
        return stacked | {"t": runs[0]["t"]}

    def _checked(self, values: _Values, request: SimulationRequest, warns: bool) -> _Checked:
        """An earlier check that holds for this run, or else a new one."""
        model = self.model
        for checked in self._checks:
            if self.is_pinned or checked.serves(model, values, request):
                return checked
        certifier = self._certifier if "plan" in model.report else Certifier()
        self._checks.appendleft(checked := _Checked(model, certifier, values, request))
        numbers = {name: x for name, x in values.given.items() if is_number(x)}
        self.warnings = [*checked.course.warnings, *untrained_for(model, [numbers], _UNSEEN)]
        for message in self.warnings if warns else ():
            warn(message)
        return checked


def _with_differences(
    results: Results, name: str, tracked: Tensor, run_at: Callable[[str, Tensor], Results]
) -> Results:
    """Attach a gradient for the parameter `name` to a run's `results`, by central differences.

    `tracked` is its value, and `run_at` repeats the run with another.
    """
    values = tracked.detach()
    if values.numel() > _MOST_DIFFERENCES:
        raise UnsupportedError(
            f"No gradient reaches {name} here: it is part of an operator that is inverted "
            "once, or of a scheme that NumPy runs. Write it with a few numbers as parameters."
        )
    linked, moves = dict(results), (tracked - values).flatten()
    for entry, unit in enumerate(torch.eye(values.numel(), dtype=values.dtype)):
        size = _DIFFERENCE * float(values.flatten()[entry].abs() or values.abs().max() or 1)
        ahead, behind = (run_at(name, values + x * unit.view_as(values)) for x in (size, -size))
        for key in linked.keys() - {"t"}:
            middle = results[key].detach()
            slope = _slope((ahead[key] - middle) / size, (middle - behind[key]) / size)
            linked[key] = linked[key] + moves[entry].to(slope.device) * slope
    return linked


def _slope(ahead: Tensor, behind: Tensor) -> Tensor:
    """The derivative from the one-sided differences `ahead` and `behind`: their mean.

    If an adaptive solver has chosen other steps on one side, that shows as a spike, and the smaller
    of the two is taken.
    """
    ahead, behind = ahead.nan_to_num(0), behind.nan_to_num(0)
    if (ahead - behind).norm() <= _ONE_SLOPE * (ahead + behind).norm():
        return (ahead + behind) / 2
    return min(ahead, behind, key=lambda slope: float(slope.norm()))


class _Simulation:
    """One differentiable run of the model in `set_up`, in at least so many `legs`.

    `is_perturbed` says whether it may differ from the run for which its steps were chosen.
    """

    def __init__(
        self, set_up: _SetUp, request: SimulationRequest, is_perturbed: bool, legs: int
    ) -> None:
        self.parts, self.request, self._course = set_up.parts, request, set_up.course
        self.problem, self.inputs = set_up.problem, set_up.inputs
        self._is_perturbed, self._legs = is_perturbed, legs

    def _start(self) -> TimedState:
        """Return the initial states on the model's device, still attached to autograd's graph."""
        start = TimedState.from_user(self.problem.followed_state(self.request.initial))
        is_wanted = asks_for_gradients(self.request.initial) and torch.is_grad_enabled()
        if is_wanted and not start.values.requires_grad:
            raise UnsupportedError(
                "No gradient reaches the initial state of a problem with solids."
            )
        return start.to(self.parts.device, self.parts.dtype)

    def results(self, tensors: Mapping[str, Tensor]) -> Results:
        """Run the model with the parameter values in `tensors`, and return its results by name.

        Each field and output is `(output time, ...)`, and "t" has the times.
        """
        names = list(self.inputs.reference)
        given = [tensors[name] for name in names]
        steps, writes = self._course.schedule, self._course.writes
        with self.inputs.having(dict(zip(names, given))):
            target, initial = steps.parts.stepper.starting(self._start())
            peaks = self.problem.peaks_at(initial, target.start)
            working = self._working(target)
            carried = [target.space.resample(initial, working.space.points)]
            carried += [] if peaks is None else [peaks]
        target.space.timeline.require(target.start, target.start + steps.end)
        legs = whole_legs(working, steps, self._course.uncorrected)
        if is_divisible(self.parts) and writes:
            needs = self._is_perturbed, self._legs, peaks is not None
            legs = list(cut_legs(working, steps, writes, carried[0], *needs))

        def stretch(some: range, carried: Tensors, given: Tensors) -> list[Tensor]:
            with self.inputs.having(dict(zip(names, given))):
                return self._take([legs[step] for step in some], target, carried)

        most = len(legs)
        if most > 1 and torch.is_grad_enabled() and any(x.requires_grad for x in carried + given):
            size = checkpoints.graph_bytes(lambda: stretch(range(1), carried, given))
            most = max(1, checkpoints.MOST_BYTES // max(size, 1))
        results = checkpoints.checkpointed(stretch, range(len(legs)), carried, given, most)
        rows = [initial, *carried[1:], *results[len(carried) :]]
        times = [target.start + time for time in (0, *writes)]
        reached = [None] * len(times) if peaks is None else rows[1::2]
        with self.inputs.having(dict(zip(names, given))):
            return self._named(times, rows[:: len(carried)], reached)

    def _working(self, target: Stepper) -> Stepper:
        """Return the stepper `target` moved to the grid on which a rollout would take its steps.

        Its iterative solves run to round-off, so that their tolerance does not pollute a gradient.
        """
        target = dataclasses.replace(target, prior=target.prior.with_exact_solves())
        if target.corrector:
            return target.on_working_grid()
        return target.on_prior_grid() if "plan" in self.parts.report else target.alone()

    def _take(self, legs: Sequence[Leg], target: Stepper, carried: Tensors) -> list[Tensor]:
        """Take the time steps `legs`, as one stretch of a checkpointed simulation.

        `carried` is the state, followed by the running maxima of any `peak(...)` outputs. Returns
        these tensors after the last step, and then the same for each step that ends at an output
        time, with the state moved to the grid of `target`.
        """
        (state, *peaks), written = carried, list[Tensor]()
        if not legs:
            return list(carried)
        start = Frame(0, legs[0].start, state, legs[0].stepper, target)
        for frame, leg in zip(march(LegSteps(legs, target), start, len(legs)), legs):
            state = frame.state
            if leg.stepper.prior.failure or not target.decomp.is_finite(state):
                raise _blown_up(frame)
            for k, peak in enumerate(peaks):
                peaks[k] = cast(Tensor, self.problem.peaks_at(frame.target_state, frame.time, peak))
            written += [frame.target_state, *peaks] if leg.is_written else []
        return [state, *peaks, *(x.clone() for x in written)]

    def _named(self, times: list[float], states: list[Tensor], peaks: Sequence[Any]) -> Results:
        """Turn the `states` at the output `times` into a dict of fields and outputs by name.

        Each is `(output time, [member,] ...)`, as in a rollout, and "t" has the times. `peaks` has
        the running maxima of any `peak(...)` outputs at each time.
        """
        if check := self.problem.table_check:
            for state, t in zip(states, times):
                check(state, t)
        tasks = self.parts.tasks(states[0], times[0], self.request.fields or None)
        rows = list(map(tasks.tensors, states, times, peaks))
        members = slice(None) if len(states[0]) > 1 else 0
        space_axes, named = tuple(range(-len(self.problem.points), 0)), {}
        for name in rows[0]:
            values = torch.stack([row[name] for row in rows]).to(states[0].device)
            named[name] = values[:, members].squeeze(space_axes)
        return named | {"t": torch.tensor(times, dtype=torch.float64)}


def _blown_up(frame: Frame) -> InstabilityError:
    """Return the error to raise when a differentiable run has failed or overflowed at `frame`."""
    if frame.stepper.prior.failure:
        return instability(frame.stepper, frame.state, frame.step, frame.time)
    return InstabilityError(
        f"The run stopped being finite by t = {frame.time:g}. Its steps or its grid do not suit "
        "these parameters, or the PDE itself blows up. rollout(parameters=...) can refine them."
    )
