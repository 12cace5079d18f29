"""`Hybrid.simulate`: checked runs whose gradients reach their parameters and initial state."""

import collections
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.errors import InputError, InstabilityError, UnsupportedError, warn
from hybridflow.io.records import Report
from hybridflow.method.prior import adapted
from hybridflow.parallel.launch import on_its_own
from hybridflow.problem.parameters import asks_for_gradients, is_number
from hybridflow.problem.problem import Problem
from hybridflow.problem.switches import TRUTH, Switches, has_moving_jump, is_truth, step_widths
from hybridflow.simulation.courses import SimulationRequest, checked_course, is_divisible
from hybridflow.simulation.members import members_of
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.request import Certifier
from hybridflow.simulation.set_ups import NEAR, Results, RunValues, SetUp, are_near
from hybridflow.simulation.traced_run import TracedRun
from hybridflow.simulation.variants import (
    alone,
    among_ranks,
    untrained_for,
)
from hybridflow.support.types import Array
from hybridflow.timestepping.clock import understood_writes, write_times

_STILL = 1e-5  # of its range: a change of a field or a state for which a plan needs no new check
_UNSEEN = 0.1  # A parameter that leaves the model's range by more than this share gets a warning.
_DIFFERENCE = 1e-5  # of a value, in a central difference: near the cube root of round-off
_MOST_DIFFERENCES = 64  # entries of a parameter, each of which costs two runs
_ONE_SLOPE = 1e-3  # Two one-sided differences that agree to this share come from the same steps.
_WATCHED = 200  # times in a run at which the switches are looked at. Smoothed runs take twice that.
# A run with smoothed switches is another solution if a field is off by this share of its variation.
_ANOTHER = 0.3
_STALLED = 0.01  # A test has stopped once its change per step has fallen to this share.
_SMOOTH_IT = "Add points or shorten the steps, or write the switch as a smooth step, with tanh."


class _Checked:
    """A model's checked `course` for one run, and the differentiable runs that take its steps."""

    def __init__(
        self, model: ModelParts, certifier: Certifier, values: RunValues, request: SimulationRequest
    ) -> None:
        self._model, self._source, self._request = model, model.stepper, request
        self._values, self._start = values.detached(), model.read_states(request.initial)
        self._has_all_scales = "plan" in model.report and torch.is_grad_enabled()
        plain = values.plain(model.prior.problem)
        self.course = checked_course(model, plain, request, certifier, self._has_all_scales)
        self._set_up = SetUp(self.course, values)

    def serves(self, model: ModelParts, values: RunValues, request: SimulationRequest) -> bool:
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
        if not are_near(model.problem, now, then) or start.time != self._start.time:
            return False
        if (request.initial is None) != (self._request.initial is None):
            return False
        share = _STILL if is_plan and not self._has_all_scales else NEAR
        pairs = [(x, now[name]) for name, x in then.items() if x.numel() > 1]
        pairs += zip(self._start.values.unbind(1), start.values.unbind(1))
        return all(
            a.shape == b.shape and (a - b).abs().max() <= share * (a.max() - a.min())
            for a, b in pairs
        )

    def _set_up_for(self, values: RunValues) -> SetUp:
        if not self._set_up.serves(values):
            self._set_up = SetUp(self.course, values)
        return self._set_up

    def results(self, values: RunValues, request: SimulationRequest) -> Results:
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
        set_up: SetUp,
        values: RunValues,
        request: SimulationRequest,
        problem: Problem | None = None,
        legs: int = 0,
    ) -> Results:
        """Run `set_up`, with gradients for all parameters that ask for them.

        One that shapes the discretisation is out of autograd's reach, and gets central differences.
        Each of its entries costs two more runs, of the rewritten `problem` if there is one.
        """

        def run(set_up: SetUp, tensors: Results) -> Results:
            is_perturbed = bool(values.given) or self._has_all_scales
            return TracedRun(set_up, request, is_perturbed, legs).results(tensors)

        @torch.no_grad()
        def run_at(name: str, value: Tensor) -> Results:
            moved = values._replace(tensors=values.tensors | {name: value})
            return run(SetUp(self.course, moved, problem), moved.tensors)

        results = run(set_up, values.tensors)
        for name, tracked in values.tensors.items() if torch.is_grad_enabled() else ():
            if tracked.requires_grad and name not in set_up.inputs.reference:
                results = _with_differences(results, name, tracked, run_at)
        return results

    def smoothed(
        self, values: RunValues, request: SimulationRequest, names: Sequence[str]
    ) -> Callable[[RunValues], Results] | None:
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
        set_ups = [SetUp(self.course, values, smooth) for _, smooth, _ in runs]

        def results(near: RunValues) -> Results:
            total = collections.defaultdict[str, Any](int)
            for set_up, (weight, smooth, asked) in zip(set_ups, runs):
                set_up = set_up if set_up.serves(near) else SetUp(self.course, near, smooth)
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
        self, switches: Switches, values: RunValues, request: SimulationRequest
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
            set_up = SetUp(course, values, switches.probing())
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
            in_time = in_time if in_space or in_time else _stalled_width(test)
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
                "No gradient passes through Dedalus's solver of a Problem. Use the spectral or the "
                "finite-difference backend, or detach the tensors."
            )
        if request.writes is not None:
            request = request._replace(writes=understood_writes(request.writes))
        if isinstance(parameters, Mapping) and not isinstance(self.model.problem, Problem):
            members, is_list = [dict(parameters)], False  # the named fields of a Dedalus script
        else:
            members, is_list = members_of(self.model.prior.problem, parameters)
        runs, smoothed = list[Results](), None
        with torch.set_grad_enabled(wanted):
            for values in (RunValues.of(self.model, member) for member in members):
                checked = self._checked(values, request, warns)
                if for_slopes and not runs:
                    smoothed = checked.smoothed(values, request, list(values.tensors))
                runs.append(smoothed(values) if smoothed else checked.results(values, request))
        if not is_list:
            return runs[0]
        stacked = {n: torch.stack([run[n] for run in runs], 1) for n in runs[0]}
        return stacked | {"t": runs[0]["t"]}

    def _checked(self, values: RunValues, request: SimulationRequest, warns: bool) -> _Checked:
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


def _stalled_width(test: Array) -> float:
    """The change per step with which a switch's `test` `(time, ...)` runs into zero and stays.

    The stages of a step then cross the switch and cancel, so that no state shows the crossing.
    Returns 0 if the test does not do so.
    """
    changes = abs(np.diff(test, axis=0))
    before, last, later = changes[:-3], changes[1:-2], changes[3:]
    has_arrived = (abs(test[2:-2]) < last) & (abs(before - last) < last / 2)
    return float(last.max(initial=0, where=has_arrived & (later < _STALLED * last)))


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
