"""A rollout for a list of parameter values. Members run as one batch where they can.

Each batch, or single member, is a rollout to a file of its own, and those are merged at the end.
So a member that fails loses no other, and ranks can share the members out.
"""

import contextlib
import dataclasses
import json
import shutil
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.accuracy.covering import batch_errors, covering
from hybridflow.accuracy.runs import Run
from hybridflow.errors import (
    HybridflowError,
    HybridflowWarning,
    InputError,
    InstabilityError,
    muted,
)
from hybridflow.io.rollouts.files import open_output
from hybridflow.io.rollouts.sweeps import Part, Sweep, merge
from hybridflow.io.safe_writes import StorageError, locked
from hybridflow.io.tensor_files import fingerprint
from hybridflow.method.snapshots import snapshot
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.launch import on_its_own
from hybridflow.parallel.progress import progress_bar
from hybridflow.simulation.members import Member, columns, described, spelt
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.planned import diagnostics
from hybridflow.simulation.request import Order
from hybridflow.simulation.schedule import Schedule
from hybridflow.simulation.trajectory import Trajectory
from hybridflow.simulation.variants import alone, is_within, takes_inputs, variant, varied_problem
from hybridflow.timestepping.timed_state import stamp_of, stamped

_MOST_VALUES = 2**21  # in the state of one batch


@contextlib.contextmanager
def _heard(messages: list[str]) -> Iterator[None]:
    """Our warnings go to a list, on any rank."""
    with warnings.catch_warnings(record=True) as caught, muted(False, strictly=True):
        warnings.simplefilter("always", HybridflowWarning)
        yield
    messages += [str(x.message) for x in caught if issubclass(x.category, HybridflowWarning)]


class _Share:
    """The members that one rank runs."""

    def __init__(
        self, parts: ModelParts, members: Sequence[Member], order: Order, folder: Path
    ) -> None:
        self.parts, self.members, self.folder = parts, members, folder
        self.order = dataclasses.replace(order, shown=False)
        self._columns, self._plan = columns(members), order.plan(parts)
        self._states: Tensor | None = None  # if each member has one of its own
        if order.initial is not None and len(states := parts.problem.state(order.initial)) > 1:
            if len(states) != len(members):
                raise InputError(
                    f"Give one initial state, or one for each of the {len(members)} members, not "
                    f"{len(states)}."
                )
            self._states = states

    def _initial(self, own: Sequence[int]) -> Any:
        if self._states is None:
            return self.order.initial
        if isinstance(given := self.order.initial, (list, tuple)) and len(given) == len(
            self.members
        ):
            return [given[k] for k in own]
        return stamped(self._states[list(own)], stamp_of(self._states) or 0.0)

    def _path(self, own: Sequence[int]) -> Path:
        return self.folder / f"{own[0]}-{own[-1]}-{len(own)}.h5"

    def run(self, own: Sequence[int], done: Any) -> Iterator[Part]:
        size = max(1, _MOST_VALUES // self.parts.initial_state().numel())
        for first in range(0, len(own), size):
            left = set(stretch := own[first : first + size])
            if part := self._as_batch([k for k in stretch if self._may_join(k)]):
                left -= set(part.members)
                done(len(part.members))
                yield part
            for member in sorted(left):
                yield self._by_itself(member)
                done(1)

    def _may_join(self, member: int) -> bool:
        """A value of zero drops terms, and with them what the others are watched for."""
        are_numbers = self._columns.keys() == self.members[0].keys()
        return are_numbers and all(x[member] or not x.any() for x in self._columns.values())

    def _by_itself(self, member: int) -> Part:
        order = dataclasses.replace(self.order, initial=self._initial([member]))
        part, values = Part([member], self._path([member])), self.members[member]
        try:
            with _heard(part.messages):
                # With inputs, all members have the same kernels.
                is_compiled = getattr(self.parts.stepper.space, "scheme", "") == "godunov"
                symbolic = self._columns if is_compiled and takes_inputs(self.parts) else ()
                parts = variant(self.parts, varied_problem(self.parts, values, symbolic))
                part.messages += (run := order.prepared(order.schedule(parts))).warnings
                order.write(run, part.path)
            part.messages += order.doubts(parts, Trajectory(part.path))
        except StorageError:
            raise
        except HybridflowError as error:
            part.failure = str(error).partition(" Steps 0 to ")[0]
        return part

    def _as_batch(self, own: list[int]) -> Part | None:
        """Of those that turn out fit for it."""
        stepper, order = self.parts.stepper, self.order
        may_steepen = (
            stepper.prior.takes_shocks and stepper.space.can_steepen and not self.parts.report
        )
        is_fit = getattr(stepper.space, "takes_batches", False) and takes_inputs(self.parts)
        if (
            len(own) < 2
            or not is_fit
            or order.stop
            or may_steepen
            or (self._plan and stepper.corrector)
        ):
            return None
        part = Part(own, self._path(own))
        with contextlib.suppress(InputError, InstabilityError), _heard(part.messages):
            parts, known = self._for_extremes(own, part.messages)
            return self._batch(parts, part, known)
        return None

    def _for_extremes(self, own: list[int], messages: list[str]) -> tuple[ModelParts, Any]:
        """The model with all that the outermost members need, and their largest errors."""
        ends = {own[k] for x in self._columns.values() for k in (x[own].argmin(), x[own].argmax())}
        members, parts = [self.members[k] for k in sorted(ends)], self.parts
        if not self._plan:
            others = (variant(parts, varied_problem(parts, member)) for member in members)
            return max(others, key=lambda other: other.stepper.prior.substeps(other.tau)), 0.0
        order, is_seen = self.order, all(is_within(parts, member) for member in members)
        if not order.certify:
            messages += [_UNKNOWN] * (not is_seen)
            return parts, 0.0
        if (
            is_seen
            and order.initial is None
            and (run := order.prepared(order.schedule(parts))).certificate
        ):
            runs: Sequence[Run | None] = [run]
            parts = run.schedule.parts
        else:
            first = dataclasses.replace(order, initial=self._initial(own[:1]))
            parts, runs, _ = covering(parts, members, first)
        steps = order.schedule(parts).steps
        known = [
            np.array(x.certificate["field_errors"])[:steps] for x in runs if x and x.certificate
        ]
        return parts, np.max(known, 0) if known else np.inf

    def _batch(self, model: ModelParts, part: Part, known: Any) -> Part | None:
        own = part.members
        # No special value, such as a middle of zero, must decide anything for the others.
        weights = 1 + np.sqrt(np.arange(len(own)) + 2) % 1
        reference = {
            n: float(x[own[0]] + np.average(x[own] - x[own[0]], weights=weights))
            for n, x in self._columns.items()
        }
        names = [name for name, x in self._columns.items() if np.ptp(x[own])]
        problem = varied_problem(model, reference, names)
        if len(problem.inputs.reference) < len(names) or problem.timeline.holds_inputs:
            return None
        if not problem.space.takes_batches or (model.stepper.corrector and self._plan):
            return None
        schedule = self.order.schedule(variant(model, problem))

        @contextlib.contextmanager
        def batch(own: list[int]) -> Iterator[Tensor]:
            with problem.inputs.having({n: torch.from_numpy(self._columns[n][own]) for n in names}):
                start = problem.followed_state(self._initial(own))
                yield stamped(start.expand(len(own), *start.shape[1:]), stamp_of(start) or 0.0)

        def write(own: list[int], **options: Any) -> Part:
            chosen = dataclasses.replace(self.order.options, **options)
            with batch(own) as initial:
                order = dataclasses.replace(self.order, initial=initial)
                order.write(Run(schedule, chosen), path := self._path(own))
            part.messages.extend(order.doubts(schedule.parts, Trajectory(path)))
            return Part(own, path, part.messages)

        if self._plan and self.order.certify and schedule.steps:
            with batch(own) as initial:
                errors, sizes, holds = batch_errors(schedule, initial, known)
            if not holds.any():
                return None
            times, fields = schedule.clock.times(schedule.steps), problem.state_fields
            certificate: Any = {"field_errors": errors[:, holds], "field_sizes": sizes[holds]}
            found = diagnostics(certificate, fields, times[1:], times)
            return write(
                np.array(own)[holds].tolist(), rehearsed=True, estimate=False, diagnostics=found
            )
        try:
            return write(
                own,
                rehearsed=bool(self._plan),
                estimate=self.order.options.estimate and not self._plan,
            )
        except InstabilityError:
            with batch(own) as initial:
                calm = [k for k, stays in zip(own, _stay_finite(schedule, initial)) if stays]
            return write(calm, rehearsed=bool(self._plan)) if 0 < len(calm) < len(own) else None


_UNKNOWN = "The plan has not seen these values, so their error is unknown. Leave certify on."


@torch.inference_mode()
def _stay_finite(schedule: Schedule, initial: Tensor) -> list[bool]:
    stepper, state = schedule.parts.stepper.starting(schedule.parts.states(initial))
    for step in range(schedule.steps):
        state = stepper(state, stepper.time(step))
    return list(state.isfinite().flatten(1).all(1).tolist())


def _messages(parts: Sequence[Part], members: Sequence[Member]) -> list[str]:
    """Each once, with the members that it is about."""
    about: dict[str, list[int]] = {}
    for part in parts:
        failure = [f"Its values are NaN from where it failed. {part.failure}"] * bool(part.failure)
        for message in dict.fromkeys([*failure, *part.messages * (not failure)]):
            about.setdefault(message, []).extend(part.members)
    found = []
    for message, own in about.items():
        more = f" and {len(own) - 1} more" * (len(own) > 1)
        found.append(
            message
            if len(own) == len(members) > 1
            else f"Member {own[0]} ({spelt(members[own[0]])}){more}: {message}"
        )
    return found


def write_sweep(
    model: ModelParts, members: Sequence[Member], order: Order, path: Path, decomp: Decomposition
) -> list[str]:
    """The ranks of `decomp` take the members in turn. Returns what the user must be told."""
    folder = path.with_name(f"{path.name}.members")
    choices = dataclasses.replace(order, initial=None, resume=False, shown=False, name="")
    start = (
        model.problem.initial_state()
        if order.initial is None
        else model.problem.state(order.initial)
    )
    sizes = [f"{x:.6g}" for x in model.decomp.rms(start).tolist()]
    mark = fingerprint(
        {
            "": [
                model.identity(),
                snapshot(model.stepper),
                repr(choices),
                sizes,
                list(map(described, members)),
            ]
        }
    )
    with locked(path, decomp):
        if order.resume and decomp.first(path.exists):
            with open_output(path) as file:
                if file.attrs["fingerprint"] != mark:
                    raise InputError(
                        f"{path} is another run, so it cannot be resumed. Use --overwrite."
                    )
            return []
        decomp.first(lambda: None if order.resume else shutil.rmtree(folder, ignore_errors=True))
        decomp.first(lambda: folder.mkdir(parents=True, exist_ok=True))
        own = list(range(decomp.rank, len(members), decomp.size))
        with progress_bar(order.name, len(own), order.shown, "member") as bar, on_its_own():
            parts = alone(model)
            found = list(_Share(parts, members, order, folder).run(own, bar.update))
        notes = [dataclasses.asdict(part) | {"path": part.path.name} for part in found]
        (folder / f"{decomp.rank}.json").write_text(json.dumps(notes))
        decomp.everywhere(True)

        def finish() -> list[str]:
            notes = (
                json.loads((folder / f"{rank}.json").read_text()) for rank in range(decomp.size)
            )
            found = [
                Part(**note | {"path": folder / note["path"]}) for own in notes for note in own
            ]
            if all(part.failure for part in found):
                shutil.rmtree(folder)
                raise InstabilityError(f"Every member failed. The first: {found[0].failure}")
            with on_its_own():
                whole, space = order.schedule(parts), parts.stepper.space
            steps = [0, 1] if order.stop else whole.written
            sweep = Sweep(
                space.state_fields, whole.clock, steps, columns(members), mark, order.stop
            )
            merge(path, sweep, found)
            shutil.rmtree(folder)
            return _messages(found, members)

        return decomp.first(finish)
