"""A rollout for a list of parameter values. Members run as one batch where they can.

Each batch, or single member, is a rollout to a file of its own, and those are merged at the end.
So a member that fails loses no other, and ranks can share the members out.
"""

import collections
import contextlib
import dataclasses
import functools
import json
import shutil
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from hybridflow.errors import (
    HybridflowError,
    HybridflowWarning,
    InputError,
    InstabilityError,
    OtherRunError,
    muted,
)
from hybridflow.io.migrations.upgrade import sweep_choices
from hybridflow.io.rollouts.sweeps import Part, SweepInputs, merge
from hybridflow.io.safe_writes import StorageError, locked
from hybridflow.io.tensor_files import fingerprint
from hybridflow.method.snapshots import snapshot
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.launch import on_its_own
from hybridflow.parallel.progress import progress_bar
from hybridflow.problem.data.initial_values import texts_in
from hybridflow.problem.problem import Problem
from hybridflow.simulation.loop import final_frame, frames_from
from hybridflow.simulation.members import Member, columns, described, digests, spelt
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.request import PreparedRun, RolloutRequest
from hybridflow.simulation.rollout import Options
from hybridflow.simulation.schedule import Schedule
from hybridflow.simulation.shocks import may_need_flux_form
from hybridflow.simulation.trajectory import Trajectory
from hybridflow.simulation.variants import (
    alone,
    parametrised,
    takes_inputs,
    variant,
    varied_problem,
)
from hybridflow.support.types import Array
from hybridflow.timestepping.clock import understood_writes
from hybridflow.timestepping.timed_state import TimedState

_MOST_VALUES = 2**21  # in the state of one batch. A larger one falls out of the caches.


@contextlib.contextmanager
def _collecting_warnings(messages: list[str]) -> Iterator[None]:
    """Append our warnings to `messages` in place of showing them, on any rank."""
    with warnings.catch_warnings(record=True) as caught, muted(False, strictly=True):
        warnings.simplefilter("always", HybridflowWarning)
        yield
    messages += [str(x.message) for x in caught if issubclass(x.category, HybridflowWarning)]


class _MemberRunner:
    """Runs members of a sweep in this process, each batch or single member to a file in `folder`.

    Members are named by their places in the list `members`.
    """

    def __init__(
        self, parts: ModelParts, members: Sequence[Member], request: RolloutRequest, folder: Path
    ) -> None:
        self._parts, self._members, self._folder = parts, members, folder
        self._request = dataclasses.replace(request, shown=False)
        self._columns = columns(members)
        self._states = parts.problem.as_written.timed_state(request.initial)
        if len(self._states.values) not in (1, len(members)):
            raise InputError(
                f"Give one initial state, or one for each of the {len(members)} members, not "
                f"{len(self._states.values)}."
            )

    def _initial(self, places: Sequence[int]) -> Any:
        """Return the initial states of the sweep's members with the indices `places`.

        They stay in the form that the user gave, such as formulas, where that is possible.
        """
        given, states = self._request.initial, self._states
        if len(states.values) == 1:
            return given
        if isinstance(given, (list, tuple)) and len(given) == len(self._members):
            return [given[k] for k in places]
        return TimedState(states.values[list(places)], states.time)

    def _part(self, places: list[int]) -> Part:
        return Part(places, self._folder / f"{places[0]}-{places[-1]}-{len(places)}.h5")

    def run(self, places: Sequence[int]) -> Iterator[Part]:
        """Run the sweep's members with the indices `places`, and yield a record of each file.

        They run in batches where they can, and otherwise one by one.
        """
        size = max(1, _MOST_VALUES // self._states.values[0].numel())
        for first in range(0, len(places), size):
            left = set(stretch := places[first : first + size])
            if part := self._as_batch([k for k in stretch if self._may_join(k)]):
                left -= set(part.members)
                yield part
            yield from map(self._by_itself, sorted(left))

    def _may_join(self, place: int) -> bool:
        """Whether the sweep's member with the index `place` may run in a batch with others.

        All its parameters must be numbers, and none a zero that drops a term which others have.
        """
        are_numbers = self._columns.keys() == self._members[0].keys()
        return are_numbers and all(x[place] or not x.any() for x in self._columns.values())

    def _by_itself(self, place: int) -> Part:
        """Run the sweep's member with the index `place` alone, and return the record of its file.

        A `HybridflowError`, unless it is about the file, is only noted as the record's `failure`.
        """
        request = dataclasses.replace(self._request, initial=self._initial([place]))
        part, model = self._part([place]), self._parts
        try:
            with _collecting_warnings(part.messages):
                # A solver that follows its waves runs in compiled kernels. With symbols for the
                # values, all members share one set of them.
                is_compiled = model.stepper.prior.chooses_steps
                symbolic = self._columns if is_compiled and takes_inputs(model) else ()
                parts = variant(model, varied_problem(model, self._members[place], symbolic))
                part.messages += request.execute(request.schedule(parts), part.path)
            part.messages += request.certifier.warnings(request, parts, Trajectory(part.path))
        except (StorageError, OtherRunError):
            raise
        except HybridflowError as error:
            part.failure = str(error).partition(" Steps 0 to ")[0]
        return part

    def _as_batch(self, places: list[int]) -> Part | None:
        """Run the sweep's members with the indices `places` as one batch, as far as they allow.

        Returns the record of the file, which lists the members that it holds, or None if they
        cannot share a discretisation and its steps.
        """
        parts, request = self._parts, self._request
        may_change_scheme = may_need_flux_form(parts.stepper) and not parts.report
        if len(places) < 2 or request.options.stop or may_change_scheme:
            return None
        if not (takes_inputs(parts) and parts.stepper.prior.problem.space.takes_batches):
            return None
        if not request.certifier.takes_batches(parts):
            return None
        messages: list[str] = []
        with contextlib.suppress(InputError, InstabilityError), _collecting_warnings(messages):
            return self._batch(places, messages)
        return None

    def _batch(self, places: list[int], messages: list[str]) -> Part | None:
        request, values = self._request, {n: x[places] for n, x in self._columns.items()}
        ends = sorted({places[k] for x in values.values() for k in (x.argmin(), x.argmax())})
        model = request.certifier.for_extremes(
            request, self._parts, [self._members[k] for k in ends], self._initial(places)
        )
        # The set-up is for an uneven mean, so that no special value such as zero decides anything.
        weights = 1 + np.sqrt(np.arange(len(places)) + 2) % 1
        means = {n: float(x[0] + np.average(x - x[0], weights=weights)) for n, x in values.items()}
        names = [name for name, x in values.items() if np.ptp(x)]
        problem = varied_problem(model, means, names)
        if len(problem.inputs.reference) < len(names) or problem.timeline.holds_inputs:
            return None
        if not (problem.space.takes_batches and request.certifier.takes_batches(model)):
            return None
        schedule = request.schedule(variant(model, problem))

        def start(chosen: list[int], on: Problem = problem) -> TimedState:
            states = TimedState.from_user(on.followed_state(self._initial(chosen)))
            shape = (len(chosen), *states.values.shape[1:])
            return TimedState(states.values.expand(shape), states.time)

        @contextlib.contextmanager
        def batch(chosen: list[int]) -> Iterator[TimedState]:
            inputs = {name: torch.from_numpy(self._columns[name][chosen]) for name in names}
            with problem.inputs.having(inputs):
                yield start(chosen)

        def write(mask: Array, options: Options) -> Part | None:
            if not mask.any():
                return None
            part = self._part(np.array(places)[mask].tolist())
            with batch(part.members) as initial:
                run = PreparedRun(schedule, options)
                dataclasses.replace(request, initial=initial).write(run, part.path)
            messages.extend(request.certifier.warnings(request, model, Trajectory(part.path)))
            return dataclasses.replace(part, messages=messages)

        with batch(places):
            states = functools.partial(start, places)
            options, is_accurate = request.certifier.for_batch(request, schedule, states)
        try:
            return write(np.broadcast_to(is_accurate, len(places)), options)
        except InstabilityError:
            with batch(places) as initial:
                is_finite = _stay_finite(schedule, initial)
            return None if options.known_errors or is_finite.all() else write(is_finite, options)


@torch.inference_mode()
def _stay_finite(schedule: Schedule, initial: TimedState) -> Array:
    """For each member of a batch, whether it is still finite at the end of an unguarded run."""
    stepper, states = schedule.parts.stepper.starting(schedule.parts.timed_states(initial))
    last = final_frame(frames_from(stepper, states, schedule.steps))
    return (last.state if last else states).isfinite().flatten(1).all(1).cpu().numpy()


def _messages(parts: Sequence[Part], members: Sequence[Member]) -> Iterator[str]:
    """Yield each distinct warning of a sweep's runs, prefixed with the members it concerns."""
    about = collections.defaultdict[str, list[int]](list)
    for part in parts:
        failure = f"Its values are NaN from where it failed. {part.failure}"
        for message in [failure] if part.failure else dict.fromkeys(part.messages):
            about[message] += part.members
    for message, places in about.items():
        more = f" and {len(places) - 1} more" if len(places) > 1 else ""
        whose = f"Member {places[0]} ({spelt(members[places[0]])}){more}: "
        yield message if len(places) == len(members) > 1 else whose + message


def _fingerprint(model: ModelParts, members: Sequence[Member], request: RolloutRequest) -> str:
    start = model.problem.timed_state(request.initial).values
    sizes = [f"{x:.6g}" for x in model.decomp.rms(start).tolist()]
    choices = sweep_choices(vars(request), vars(request.options))
    covered = [model.identity(), snapshot(model.stepper), choices, sizes]
    return fingerprint({"": [*covered, list(map(described, members))]})


def _inputs(
    parts: ModelParts, members: Sequence[Member], request: RolloutRequest, mark: str
) -> SweepInputs:
    """Collect the inputs of a sweep with the fingerprint `mark`, for a model in one process."""
    problem, plan = parametrised(parts.problem).as_written, parts.report.get("plan", {})
    start, given = problem.timed_state(request.initial), request.initial
    # Formulas that agree at the problem's own parameters may differ at those of a member.
    each = given if isinstance(given, (list, tuple)) else [given]
    formulas = [
        problem.initial_texts if x is None else texts_in(x, problem.state_fields) for x in each
    ]
    derived = {name: x for name, x in problem.named.written.items() if isinstance(x, str)}
    details = [problem.outputs, derived, formulas, start.time, str(parts.dtype)]
    writes = None if request.writes is None else understood_writes(request.writes)
    details += [plan.get("tolerance"), plan.get("times"), writes]
    details += [digests(problem, member) for member in members]
    text = json.dumps(details, sort_keys=True, default=str)
    return SweepInputs(mark, fingerprint({"": text}), start.values.numpy())


def write_sweep(
    model: ModelParts,
    members: Sequence[Member],
    request: RolloutRequest,
    path: Path,
    decomp: Decomposition,
) -> list[str]:
    """Run a parameter sweep into the file `path`, and return its warnings.

    The `members` are dealt out in turn to the MPI ranks of `decomp`.
    """
    folder, mark = path.with_name(f"{path.name}.members"), _fingerprint(model, members, request)
    with on_its_own():
        parts = alone(model)
        runner = _MemberRunner(parts, members, request, folder)
        inputs = _inputs(parts, members, request, mark)

    def begin() -> bool:
        """Make the folder for the members' files, and return whether there is any work left."""
        record = folder / "inputs.h5"
        earlier = next((x for x in (record, path) if request.resume and x.exists()), None)
        if earlier and not inputs.are_in(earlier):
            raise OtherRunError(
                f"{path} is another run, with other parameters, initial states or options. So it "
                "cannot be resumed. Choose another name, or use --overwrite."
            )
        # Older versions wrote no record, so each member's file is checked when its turn comes.
        if earlier is None and not (request.resume and any(folder.glob("*.h5"))):
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir(parents=True, exist_ok=True)
            inputs.save(record)
        return earlier != path

    def finish() -> list[str]:
        notes = (json.loads((folder / f"{k}.json").read_text()) for k in range(decomp.size))
        done = [Part(**note | {"path": folder / note["path"]}) for some in notes for note in some]
        if all(part.failure for part in done):
            shutil.rmtree(folder)
            raise InstabilityError(f"Every member failed. The first: {done[0].failure}")
        with on_its_own():
            start, stop = parts.read_states(request.initial), request.options.stop
            steps = Schedule(parts.with_ends(()), 1, stop=stop) if stop else request.schedule(parts)
            shared = steps.contents(parts.tasks(start.values, start.time))
        sweep = dataclasses.replace(shared, parameters=columns(members))
        merge(path, sweep, done, inputs)
        shutil.rmtree(folder)
        return list(_messages(done, members))

    with locked(path, decomp):
        if not decomp.first(begin):
            return []
        places, notes = range(decomp.rank, len(members), decomp.size), []
        with progress_bar(request.name, len(places), request.shown, "member") as bar, on_its_own():
            for part in runner.run(places):
                notes.append(dataclasses.asdict(part) | {"path": part.path.name})
                bar.update(len(part.members))
        (folder / f"{decomp.rank}.json").write_text(json.dumps(notes))
        decomp.everywhere(True)  # Every rank has written its notes.
        return decomp.first(finish)
