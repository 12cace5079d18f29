"""One call of `Hybrid.rollout`: from its arguments to its file, and to its user's warnings."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hybridflow.errors import InstabilityError, PastTableError
from hybridflow.io.records import EstimatedErrors
from hybridflow.simulation.members import Member, columns
from hybridflow.simulation.output import Ending, has_known_end, write_rollout
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.rollout import Options, up_to_stop
from hybridflow.simulation.schedule import Schedule, schedule, towards_stop
from hybridflow.simulation.shocks import prepare_for_shocks
from hybridflow.simulation.stops import unmet
from hybridflow.simulation.trajectory import Trajectory, warnings_about
from hybridflow.simulation.variants import variant, varied_problem
from hybridflow.support.types import Array
from hybridflow.timestepping.clock import Writes
from hybridflow.timestepping.timed_state import TimedState


@dataclass(frozen=True)
class PreparedRun:
    """What is to be run, and the warnings that are known beforehand.

    A plan adds its `certificate` of the run's errors, which holds up to the time `valid_until`.
    """

    schedule: Schedule
    options: Options
    warnings: tuple[str, ...] = ()
    certificate: EstimatedErrors | None = None
    valid_until: float = math.inf


def with_known_end(run: PreparedRun, initial: Any) -> PreparedRun:
    """`run` cut short at its stop, which a run with no file finds first.

    If that run fails before the stop, `run` is left whole, to write what it can.
    """
    cut = run.schedule
    with contextlib.suppress(InstabilityError, PastTableError):
        cut = up_to_stop(run.schedule, initial, run.options) if run.options.stop else cut
    return dataclasses.replace(run, schedule=cut, options=dataclasses.replace(run.options, stop=""))


class Certifier:
    """Decides what a model must run to keep its accuracy. This one is for a model with no plan."""

    def prepare(self, request: "RolloutRequest", whole: Schedule, is_one_pass: bool) -> PreparedRun:
        """The run for `request` on the steps `whole`. Unless `is_one_pass`, its end is known."""
        run = PreparedRun(whole, request.options)
        return run if is_one_pass else with_known_end(run, request.initial)

    def warnings(self, request: "RolloutRequest", parts: ModelParts, run: Trajectory) -> list[str]:
        """The warnings that only the finished `run` can give."""
        return list(warnings_about(run, request.name))

    def takes_batches(self, parts: ModelParts) -> bool:
        """Whether the members of a sweep may run as one batch."""
        return True

    def for_extremes(
        self, request: "RolloutRequest", parts: ModelParts, members: Sequence[Member], first: Any
    ) -> tuple[ModelParts, Any]:
        """A model that serves a batch with those outermost `members`, and what it found of them.

        `first` is the initial state of the batch's first member.
        """
        models = (variant(parts, varied_problem(parts, member)) for member in members)
        return max(models, key=lambda model: model.stepper.prior.substeps(model.tau)), None

    def for_batch(
        self, request: "RolloutRequest", steps: Schedule, initial: TimedState, extremes: Any
    ) -> tuple[Options, Array]:
        """The options for a batch, and a mask of the members that are accurate enough in it.

        `extremes` is what `for_extremes` has found.
        """
        return request.options, np.ones(len(initial.values), bool)


@dataclass(frozen=True)
class RolloutRequest:
    """The arguments of `Hybrid.rollout`, checked.

    Attributes:
        is_durable: Whether the file is the user's own, so that each commit must reach the disk.
        name: What messages and the progress bar call the run.
        shown: Whether to show that bar.
    """

    steps: int | None
    until: float | None
    initial: Any = None
    every: int = 1
    writes: Writes | None = None
    options: Options = field(default_factory=Options)
    certifier: Certifier = field(default_factory=Certifier)
    certify: bool = True
    resume: bool = False
    is_durable: bool = False
    name: str = "hybrid"
    shown: bool = False

    def schedule(self, parts: ModelParts) -> Schedule:
        """The steps that the model takes at most. Raises `InputError` if the arguments clash."""
        if self.options.stop and self.steps is None:
            return towards_stop(parts, self.until, self.every, self.writes)
        return schedule(parts, self.steps, self.until, self.every, self.writes)

    def prepared(self, whole: Schedule, is_one_pass: bool = True) -> PreparedRun:
        """What is to be run for the steps `whole`, once the certifier has checked it."""
        parts = whole.parts
        if not parts.report:
            prepare_for_shocks(parts, lambda: parts.timed_states(self.initial), whole.steps)
        return self.certifier.prepare(self, whole, is_one_pass)

    def write(self, run: PreparedRun, path: Path, values: Member | None = None) -> Ending:
        """Take a prepared run to the file `path`, which records those `values` of parameters."""
        options = dataclasses.replace(run.options, parameters=columns([values or {}]))
        label = self.name if self.shown else None
        return write_rollout(
            run.schedule, self.initial, options, path, self.resume, label, self.is_durable
        )

    def execute(self, whole: Schedule, path: Path, values: Member | None = None) -> list[str]:
        """Prepare a run of the steps `whole` and write it, and return its warnings."""
        stop, decomp = self.options.stop, whole.parts.decomp
        is_one_pass = not (stop and self.resume and decomp.first(lambda: has_known_end(path)))
        run, ending = self.prepared(whole, is_one_pass), None
        try:
            ending = self.write(run, path, values)
        except InstabilityError:
            if whole.end <= run.valid_until:
                raise
        if ending is None or ending.time > run.valid_until:
            # The stop has come later than the plan's estimate of the error reaches.
            run = self.prepared(whole, is_one_pass=False)
            ending = dataclasses.replace(self, resume=False).write(run, path, values)
        if stop and not (ending.stop or run.schedule.stop):
            return [*run.warnings, unmet(stop, whole.end)]
        return list(run.warnings)
