"""A run that stays in torch, so that gradients reach its parameters and its initial state."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import sympy
import torch
from torch import Tensor

from hybridflow.errors import InputError, InstabilityError, UnsupportedError, warn
from hybridflow.io.records import Report
from hybridflow.method.prior import adapted
from hybridflow.method.step import Stepper
from hybridflow.parallel.launch import on_its_own
from hybridflow.problem.data.coefficients import is_data, read_data
from hybridflow.problem.equations.algebra import TIME, switches
from hybridflow.problem.equations.inputs import names_in
from hybridflow.problem.equations.tables import Table
from hybridflow.problem.parameters import asks_for_gradients, is_number
from hybridflow.problem.problem import Problem
from hybridflow.simulation import checkpoints
from hybridflow.simulation.legs import Leg, LegSteps, cut_legs, whole_legs
from hybridflow.simulation.loop import Frame, march
from hybridflow.simulation.members import Member, members_of
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.precision import widest_dtype
from hybridflow.simulation.schedule import Schedule, schedule
from hybridflow.simulation.stability import instability
from hybridflow.simulation.variants import (
    alone,
    among_ranks,
    outside,
    parametrised,
    takes_inputs,
    variant,
    varied_problem,
)
from hybridflow.timestepping.clock import Writes, end_time, listable, write_times
from hybridflow.timestepping.timed_state import TimedState

Results = dict[str, Tensor]
Tensors = Sequence[Tensor]
_NEAR = 0.01  # A discretised model is reused for parameter values within this share of its own.
_UNSEEN = 0.1  # A parameter that leaves the model's range by more than this share gets a warning.
_DIFFERENCE = 1e-5  # of a value, in a central difference: near the cube root of round-off
_MOST_DIFFERENCES = 64  # entries of a parameter, each of which costs two runs
_ONE_SLOPE = 1e-3  # Two one-sided differences that agree to this share come from the same steps.


class SimulationRequest(NamedTuple):
    """The arguments of `Hybrid.simulate` other than `parameters`: length, start and output."""

    steps: int | None = None
    until: float | None = None
    initial: Any = None
    every: int = 1
    writes: Writes | None = None
    fields: Sequence[str] | None = None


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


class _SetUp:
    """A copy of a model, discretised for one set of parameter values, to differentiate.

    The `given` parameters are kept symbolic where the solver allows, so that gradients reach them
    and nearby values can reuse the copy. `tensors` has the numerical ones among them as tensors.
    The copy has the most precise dtype that its prior takes.
    """

    def __init__(self, model: ModelParts, given: Member, tensors: Mapping[str, Tensor]) -> None:
        self._source = model.stepper
        self.reference = {name: x.detach().clone() for name, x in tensors.items()}
        self.texts = {name: value for name, value in given.items() if name not in tensors}
        self.is_perturbed = bool(given)  # whether the parameters may differ from the model's
        prior, problem = model.stepper.prior, model.prior.problem
        if isinstance(problem, Problem):
            plain = {n: _plain(problem, n, x, given[n]) for n, x in self.reference.items()}
            problem = varied_problem(model, given | plain, tensors if takes_inputs(model) else ())
            self.parts = variant(model, problem, widest_dtype(model))
        else:
            self.parts = model
        self.problem, self.inputs = self.parts.problem, self.parts.problem.inputs
        if (corrector := self.parts.stepper.corrector) and self.parts is not model:
            corrector.to(self.parts.dtype).requires_grad_(False)  # Float32 drowns a perturbation.
        if given and not corrector:  # Nothing guards these steps, so each substep must be stable.
            prior = self.parts.stepper.prior
            substeps = prior.substeps(model.tau)
            fewest = prior.configured(prior.points, None).substeps(model.tau / substeps)
            self.parts.use_stepper(self.parts.stepper.with_substeps(fewest * substeps))

    def serves(self, model: ModelParts, given: Member, tensors: Mapping[str, Tensor]) -> bool:
        """Whether this copy of `model` can be reused for the `given` values of the parameters.

        `tensors` has the numerical ones as tensors. Those that the discretisation keeps symbolic
        may differ from its reference values by about 1%. All others must be equal.
        """
        if model.stepper is not self._source:  # It has been trained since.
            return False
        texts = {name: value for name, value in given.items() if name not in tensors}
        if texts != self.texts or tensors.keys() != self.reference.keys():
            return False
        for name, then in self.reference.items():
            problem = cast(Problem, self.problem)  # No other kind has parameters.
            slack = _NEAR * (then.abs() + _NEAR * (then.abs().max() or 1))
            slack *= problem.space.follows_inputs and name in self.inputs.reference
            if name in problem.tables:
                slack[:, 0] *= 1e-3  # Steps land on the reference's rows.
            if then.shape != tensors[name].shape or ((tensors[name] - then).abs() > slack).any():
                return False
        return True


def _plain(problem: Problem, name: str, tensor: Tensor, given: Any) -> Any:
    """Convert a parameter's `tensor` to what `Problem` takes: a `Table`, a float or an array.

    `given` is the value as the user passed it, which decides between a float and an array.
    """
    if name in problem.tables:
        table = given if isinstance(given, Table) else problem.tables[name]
        return Table(tensor.numpy(), table.beyond)
    return tensor.item() if is_number(given) else tensor.numpy()


class Simulator:
    """Implements `Hybrid.simulate`, the run through which gradients pass, for one model.

    It keeps the discretised model of the last call, which an optimiser's nearby parameter values
    can reuse. Under MPI each rank takes the whole run by itself.
    """

    def __init__(self, model: ModelParts) -> None:
        self._shared = self.model = model
        self._report: Report | None = None  # of the training that the ranks' copies have
        self._last: _SetUp | None = None

    def __call__(self, parameters: Any, request: SimulationRequest, warns: bool = True) -> Results:
        shared = self._shared
        if not ((ranks := adapted(shared.prior).group_for_members()) and ranks.decomp.distributed):
            return shared.group.run(lambda: self._results(parameters, request, warns))
        if self._report is not shared.report:
            on_each = among_ranks(shared)[0]
            with on_its_own():
                self.model, self._report = alone(on_each), shared.report
        with on_its_own():
            return self._results(parameters, request, warns and ranks.leads)

    def _results(self, parameters: Any, request: SimulationRequest, warns: bool) -> Results:
        wanted = asks_for_gradients([parameters, request.initial]) and torch.is_grad_enabled()
        if wanted and not self.model.stepper.prior.passes_gradients:
            raise UnsupportedError(
                "No gradient passes through Dedalus. Use the spectral or the finite-difference "
                "backend, or detach the tensors."
            )
        members, is_list = members_of(self.model.prior.problem, parameters)
        with torch.set_grad_enabled(wanted):
            runs = [self._member(member, request, warns) for member in members]
        if not is_list:
            return runs[0]
        stacked = {n: torch.stack([run[n] for run in runs], 1) for n in runs[0]}
        return stacked | {"t": runs[0]["t"]}

    def _member(self, given: Member, request: SimulationRequest, warns: bool) -> Results:
        """Simulate one set of parameter values. Returns the fields, outputs and times by name."""
        inputs = {
            n: _as_input(parametrised(self.model.prior.problem), n, value)
            for n, value in given.items()
        }
        tensors = {name: x for name, x in inputs.items() if x is not None}
        if not all(x.isfinite().all() for x in tensors.values()):
            raise InputError("There is NaN or infinity in the parameters.")
        if warns and given:
            self._warn_if_unseen(given)
        set_up = self._last
        if not (set_up and set_up.serves(self.model, given, tensors)):
            set_up = self._last = _SetUp(self.model, given, tensors)
        results = _Simulation(set_up, request).results(tensors)
        asking = [n for n, x in tensors.items() if x.requires_grad and torch.is_grad_enabled()]
        _warn_of_jumps(set_up, asking)
        for name in (name for name in asking if name not in set_up.inputs.reference):
            results = self._with_differences(results, name, given, tensors, request)
        return results

    def _warn_if_unseen(self, given: Member) -> None:
        numbers = {name: value for name, value in given.items() if is_number(value)}
        if self.model.report and (known := list(outside(self.model, numbers, _UNSEEN))):
            warn(
                f"This model was made for {', '.join(known)}, and simulate does not check its "
                "error at other values. Give it ranges, or check with rollout(parameters=...)."
            )

    def _with_differences(
        self,
        results: Results,
        name: str,
        given: Member,
        tensors: Results,
        request: SimulationRequest,
    ) -> Results:
        """Attach a gradient for the parameter `name` to a run's `results`, by central differences.

        This serves a parameter that shapes the discretisation, and so is out of autograd's reach.
        Each of its entries costs two more runs.
        """
        tracked, values = tensors[name], tensors[name].detach()
        if values.numel() > _MOST_DIFFERENCES:
            raise UnsupportedError(
                f"No gradient reaches {name} here: it is part of an operator that is inverted "
                "once, or of a scheme that NumPy runs. Write it with a few numbers as parameters."
            )

        def run_at(value: Tensor) -> Results:
            moved = tensors | {name: value}
            return _Simulation(_SetUp(self.model, given, moved), request).results(moved)

        linked, moves = dict(results), (tracked - values).flatten()
        for entry, unit in enumerate(torch.eye(values.numel(), dtype=values.dtype)):
            size = _DIFFERENCE * float(values.flatten()[entry].abs() or values.abs().max() or 1)
            with torch.no_grad():
                ahead = run_at(values + size * unit.view_as(values))
                behind = run_at(values - size * unit.view_as(values))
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


def _warn_of_jumps(set_up: _SetUp, asking: Sequence[str]) -> None:
    """Warn of each parameter in `asking` that moves a discontinuity, such as a step function's.

    Autograd does not see the jump move, so the gradient for such a parameter misses that effect.
    """
    if isinstance(set_up.problem, Problem) and asking:
        nodes = switches(sympy.Tuple(*set_up.problem.expressions))
        arguments = (node.args[0] for node in nodes if not hasattr(node, "sample"))
        tests = [x for x in arguments if x.free_symbols - {TIME}]
        for name in sorted(names_in(*tests) & set(asking)):
            warn(
                f"{name} moves a switch. If the equations or the initial state jump there, the "
                "gradient misses that move. Smooth the jump over a few cells, with tanh."
            )


class _Simulation:
    """One differentiable run of the model in `set_up`."""

    def __init__(self, set_up: _SetUp, request: SimulationRequest) -> None:
        self.parts, self.request, self._is_perturbed = set_up.parts, request, set_up.is_perturbed
        self.problem, self.inputs = set_up.problem, set_up.inputs

    def _schedule(self, is_cut: bool) -> tuple[Schedule, list[float]]:
        """Return the run's schedule of steps, and its output times counted from the start.

        With `is_cut`, the steps will be subdivided later, so they need not land on those times.
        """
        steps, until, _, every, writes, _ = self.request
        if not is_cut or writes is None:
            whole = schedule(self.parts, steps, until, every, writes)
            return whole, [whole.clock.time(step) for step in whole.written[1:]]
        whole = schedule(self.parts, steps, end_time(until, writes), 1)
        times = write_times(writes, whole.end)
        return whole, sorted({*times[every - 1 :: every], times[-1]})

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
        is_cut = self.parts.stepper.prior.is_configurable and not self.parts.stepper.corrector
        steps, writes = self._schedule(is_cut)
        with self.inputs.having(dict(zip(names, given))):
            target, initial = steps.parts.stepper.starting(self._start())
            peaks = self.problem.peaks_at(initial, target.start)
            working = self._working(target)
            carried = [target.space.resample(initial, working.space.points)]
            carried += [] if peaks is None else [peaks]
        target.space.timeline.require(target.start, target.start + steps.end)
        listable(len(writes), "writes", 2 * initial.nbytes)  # They are stacked into a copy.
        listable(steps.steps, "steps")
        legs = whole_legs(working, steps)
        if is_cut and writes:
            has_peaks = peaks is not None
            legs = list(cut_legs(working, steps, writes, carried[0], self._is_perturbed, has_peaks))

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
