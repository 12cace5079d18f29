"""A run that stays in torch, so that gradients reach its parameters and its initial state."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import sympy
import torch
from torch import Tensor

from hybridflow.errors import InputError, InstabilityError, UnsupportedError, suggest, warn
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
from hybridflow.simulation.legs import Leg, cut_legs, whole_legs
from hybridflow.simulation.members import Member, members_of
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.records import Report
from hybridflow.simulation.rollout import on_target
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
from hybridflow.support.channels import ComplexShape, UniformShape, channel_slices
from hybridflow.timestepping.clock import Writes, end_time, write_times
from hybridflow.timestepping.timed_state import stamp_of, stamped

Results = dict[str, Tensor]
_NEAR = 0.01  # A set-up serves all values that are so near its reference.
_UNSEEN = 0.1  # By so much a value may differ from those that a model was made for, unremarked.
_DIFFERENCE, _MOST_DIFFERENCES = 1e-5, 64


class Request(NamedTuple):
    """The arguments of `Hybrid.simulate`, but for its parameters."""

    steps: int | None = None
    until: float | None = None
    initial: Any = None
    every: int = 1
    writes: Writes | None = None
    fields: Sequence[str] | None = None


def _as_input(problem: Problem, name: str, value: Any) -> Tensor | None:
    """In float64 on the host, shaped as in `Inputs`. None for text or a complex number."""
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
    found = torch.tensor(read_data(name, value, problem.domain))
    return value.cpu().double().reshape(found.shape) if isinstance(value, Tensor) else found


class _SetUp:
    """A model in float64 whose problem has the `given` parameters as inputs, where it can."""

    def __init__(self, model: ModelParts, given: Member, tensors: Mapping[str, Tensor]) -> None:
        self.reference = {name: x.detach().clone() for name, x in tensors.items()}
        self.texts = {name: value for name, value in given.items() if name not in tensors}
        prior, problem = model.stepper.prior, model.prior.problem
        if isinstance(problem, Problem):
            plain = {n: _plain(problem, n, x, given[n]) for n, x in self.reference.items()}
            problem = varied_problem(model, given | plain, tensors if takes_inputs(model) else ())
            self.parts = variant(model, problem, torch.float64 if prior.is_ours else None)
        else:
            self.parts = model
        self.problem, self.inputs = self.parts.problem, self.parts.problem.inputs
        if (corrector := self.parts.stepper.corrector) and self.parts is not model:
            corrector.to(self.parts.dtype).requires_grad_(False)  # Float32 drowns a perturbation.
        own = self.parts.stepper.prior
        if given and own.is_ours and not corrector:  # Nothing watches these steps.
            fewest = own.configured(own.points, None).substeps(model.tau / own.substeps(model.tau))
            own.adopt_substeps(model.tau, fewest * own.substeps(model.tau))

    def serves(self, given: Member, tensors: Mapping[str, Tensor]) -> bool:
        texts = {name: value for name, value in given.items() if name not in tensors}
        if texts != self.texts or tensors.keys() != self.reference.keys():
            return False
        follows = getattr(self.problem.space, "follows_inputs", False)
        for name, then in self.reference.items():
            slack = _NEAR * (then.abs() + _NEAR * (then.abs().max() or 1))
            slack *= follows and name in self.inputs.reference
            if name in getattr(self.problem, "tables", ()):
                slack[:, 0] *= 1e-3  # Steps land on the reference's rows.
            if then.shape != tensors[name].shape or ((tensors[name] - then).abs() > slack).any():
                return False
        return True


def _plain(problem: Problem, name: str, tensor: Tensor, given: Any) -> Any:
    if name in problem.tables:
        return Table(
            tensor.numpy(),
            given.beyond if isinstance(given, Table) else problem.tables[name].beyond,
        )
    return tensor.item() if is_number(given) else tensor.numpy()


class Simulator:
    """It keeps its last set-up, so that an optimiser's nearby values need no other.

    Under MPI each rank takes the whole run by itself.
    """

    def __init__(self, model: ModelParts) -> None:
        self._shared = self.model = model
        self._stepper: Stepper | None = None
        self._report: Report | None = None  # of the training that the ranks' copies have
        self._last: _SetUp | None = None

    def __call__(self, parameters: Any, request: Request, warns: bool = True) -> Results:
        shared = self._shared
        if not ((ranks := adapted(shared.prior).group_for_members()) and ranks.decomp.distributed):
            return shared.group.run(lambda: self._results(parameters, request, warns))
        if self._report is not shared.report:
            own = among_ranks(shared)[0]
            with on_its_own():
                self.model, self._report = alone(own), shared.report
        with on_its_own():
            return self._results(parameters, request, warns and ranks.leads)

    def _results(self, parameters: Any, request: Request, warns: bool) -> Results:
        wanted = asks_for_gradients([parameters, request.initial]) and torch.is_grad_enabled()
        if wanted and not self.model.stepper.prior.passes_gradients:
            raise UnsupportedError(
                "No gradient passes through Dedalus. Use the spectral or the finite-difference "
                "backend, or detach the tensors."
            )
        members, is_list = (
            members_of(parametrised(self.model), parameters) if parameters else ([{}], False)
        )
        with torch.set_grad_enabled(wanted):
            runs = [self._member(member, request, warns) for member in members]
        if not is_list:
            return runs[0]
        return {
            n: x if n == "t" else torch.stack([run[n] for run in runs], 1)
            for n, x in runs[0].items()
        }

    def _member(self, given: Member, request: Request, warns: bool) -> Results:
        found = {n: _as_input(parametrised(self.model), n, value) for n, value in given.items()}
        tensors = {name: x for name, x in found.items() if x is not None}
        if not all(x.isfinite().all() for x in tensors.values()):
            raise InputError("There is NaN or infinity in the parameters.")
        if warns and given:
            self._warn_if_unseen(given)
        if self._stepper is not self.model.stepper or not (
            self._last and self._last.serves(given, tensors)
        ):
            self._stepper, self._last = self.model.stepper, _SetUp(self.model, given, tensors)
        set_up = self._last
        results = _Run(set_up, request, bool(given)).results(tensors)
        asking = [
            name for name, x in tensors.items() if x.requires_grad and torch.is_grad_enabled()
        ]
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
        self, results: Results, name: str, given: Member, tensors: Results, request: Request
    ) -> Results:
        """For a parameter that shapes the discretisation, each entry takes two more runs."""
        own, values = tensors[name], tensors[name].detach()
        if own.numel() > _MOST_DIFFERENCES:
            raise UnsupportedError(
                f"No gradient reaches {name} here: it is part of an operator that is inverted "
                "once, or of a scheme that NumPy runs. Write it with a few numbers as parameters."
            )
        found, moves = dict(results), (own - values).flatten()
        for entry, unit in enumerate(torch.eye(own.numel(), dtype=own.dtype)):
            size = _DIFFERENCE * float(values.flatten()[entry].abs() or values.abs().max() or 1)
            with torch.no_grad():
                moved = [tensors | {name: values + s * size * unit.view_as(own)} for s in (1, -1)]
                runs = [_Run(_SetUp(self.model, given, x), request, True).results(x) for x in moved]
            for key in found.keys() - {"t"}:
                middle = results[key].detach()
                slope = _slope((runs[0][key] - middle) / size, (middle - runs[1][key]) / size)
                found[key] = found[key] + moves[entry].to(slope.device) * slope
        return found


def _slope(ahead: Tensor, behind: Tensor) -> Tensor:
    """Their mean, unless a solver has chosen other steps on one side, which shows as a spike."""
    ahead, behind = ahead.nan_to_num(0), behind.nan_to_num(0)
    if (ahead - behind).norm() <= 1e-3 * (ahead + behind).norm():
        return (ahead + behind) / 2
    return min(ahead, behind, key=lambda slope: float(slope.norm()))


def _warn_of_jumps(set_up: _SetUp, asking: Sequence[str]) -> None:
    if isinstance(set_up.problem, Problem) and asking:
        found = switches(sympy.Tuple(*set_up.problem.expressions))
        tests = [
            x.args[0] for x in found if not hasattr(x, "sample") and x.args[0].free_symbols - {TIME}
        ]
        for name in sorted(names_in(*tests) & set(asking)):
            warn(
                f"{name} moves a switch. If the equations or the initial state jump there, the "
                "gradient misses that move. Smooth the jump over a few cells, with tanh."
            )


class _Run:
    def __init__(self, set_up: _SetUp, request: Request, is_perturbed: bool) -> None:
        self.parts, self.request, self._is_perturbed = set_up.parts, request, is_perturbed
        self.problem, self.inputs = set_up.problem, set_up.inputs

    def _schedule(self, is_cut: bool) -> tuple[Schedule, list[float]]:
        """A solver's own steps, which a cut one need not end at the writes, and those."""
        steps, until, _, every, writes, _ = self.request
        if not is_cut or writes is None:
            own = schedule(self.parts, steps, until, every, writes)
            return own, [own.clock.time(step) for step in own.written[1:]]
        own = schedule(self.parts, steps, end_time(until, writes), 1)
        times = write_times(writes, own.end)
        return own, sorted({*times[every - 1 :: every], times[-1]})

    def _start(self) -> Tensor:
        state = self.problem.followed_state(self.request.initial)
        if (
            asks_for_gradients(self.request.initial)
            and torch.is_grad_enabled()
            and not state.requires_grad
        ):
            raise UnsupportedError(
                "No gradient reaches the initial state of a problem with solids."
            )
        return stamped(state.to(self.parts.device, self.parts.dtype), stamp_of(state) or 0.0)

    def results(self, tensors: Mapping[str, Tensor]) -> Results:
        names = list(self.inputs.reference)
        given = [tensors[name] for name in names]
        stepper = self.parts.stepper
        is_cut = stepper.prior.is_ours and not stepper.corrector
        own, writes = self._schedule(is_cut)
        with self.inputs.having(dict(zip(names, given))):
            self._target, initial = own.parts.stepper.starting(self._start())
            peaks = self.problem.peaks_at(initial, start := self._target.start)
            working = self._working(self._target)
            carried = [self._target.space.resample(initial, working.space.points)]
            carried += [] if peaks is None else [peaks]
        self._target.space.timeline.require(start, start + own.end)
        legs = whole_legs(working, own)
        if is_cut and writes:
            rest = self._is_perturbed, peaks is not None
            legs = list(cut_legs(working, own, writes, carried[0], *rest))

        def march(steps: range, carried: Sequence[Tensor], given: Sequence[Tensor]) -> list[Tensor]:
            with self.inputs.having(dict(zip(names, given))):
                return self._march([legs[step] for step in steps], list(carried))

        most = len(legs)
        if (
            torch.is_grad_enabled()
            and any(x.requires_grad for x in (*carried, *given))
            and most > 1
        ):
            size = checkpoints.graph_bytes(lambda: march(range(1), carried, given))
            most = max(1, checkpoints.MOST_BYTES // max(size, 1))
        found = checkpoints.checkpointed(march, range(len(legs)), carried, given, most)
        rows = [initial, *carried[1:], *found[len(carried) :]]
        times = [start + time for time in (0, *writes)]
        with self.inputs.having(dict(zip(names, given))):
            return self._named(
                times, rows[:: len(carried)], rows[1::2] if len(carried) > 1 else None
            )

    def _working(self, target: Stepper) -> Stepper:
        """On the grid that a rollout would use."""
        target = dataclasses.replace(target, prior=target.prior.smooth())
        if target.corrector:
            return target.on_working_grid()
        if "plan" in self.parts.report:
            return target.on(target.space.coarsened(target.prior.points))
        return target.alone()

    def _march(self, legs: Sequence[Leg], carried: list[Tensor]) -> list[Tensor]:
        (state, *peaks), written = carried, list[Tensor]()
        for stepper, t, is_written in legs:
            state, t = stepper(state, t), t + stepper.tau
            if stepper.prior.failure or not stepper.decomp.is_finite(state):
                raise _blown_up(stepper, state, t)
            if peaks or is_written:
                whole = on_target(self._target, state, t)
                peaks = [cast(Tensor, self.problem.peaks_at(whole, t, x)) for x in peaks]
                written += [whole, *peaks] * is_written
        return [state, *peaks, *(x.clone() for x in written)]

    def _named(
        self, times: list[float], states: list[Tensor], peaks: list[Tensor] | None
    ) -> Results:
        """Each as a rollout gives it."""
        whole, fields, chosen = torch.stack(states), self.problem.state_fields, self.request.fields
        dimension, found = len(self.problem.points), {}
        if check := self.problem.table_check:
            for state, t in zip(states, times):
                check(state, t)
        for name, part in channel_slices(fields).items():
            values = whole[:, :, part]
            if isinstance(fields[name], ComplexShape):
                values = torch.complex(*values.unbind(2))
            elif isinstance(fields[name], UniformShape):
                values = values.flatten(2)[..., 0]
            elif not fields[name]:
                values = values[:, :, 0]
            if (solids := self.problem.in_solids) is not None and values.ndim > 2:
                values = values.masked_fill(torch.from_numpy(solids).to(values.device), torch.nan)
            found[name] = values
        if self.problem.outputs and (chosen is None or set(chosen) - set(found)):
            reached: Iterable[Tensor | None] = peaks or itertools.repeat(None)
            rows = list(map(self.problem.followed_outputs, states, times, reached))
            for name in rows[0]:
                values = torch.stack([row[name] for row in rows]).to(whole.device)
                found[name] = values.squeeze(tuple(range(-dimension, 0)))
        for name in chosen or ():
            if name not in found:
                raise InputError(f"There is no field or output {name!r}. {suggest(name, found)}")
        found = {
            n: x if len(states[0]) > 1 else x[:, 0]
            for n, x in found.items()
            if n in (chosen or found)
        }
        return found | {"t": torch.tensor(times, dtype=torch.float64)}


def _blown_up(stepper: Stepper, state: Tensor, t: float) -> InstabilityError:
    if stepper.prior.failure:
        return instability(stepper, state, 0)
    return InstabilityError(
        f"The run stopped being finite by t = {t:g}. Its steps or its grid do not suit these "
        "parameters, or the PDE itself blows up. rollout(parameters=...) can refine them."
    )
