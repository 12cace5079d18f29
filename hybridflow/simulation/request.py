"""One call of `Hybrid.rollout`: from its arguments to its file, and to its user's warnings."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hybridflow.errors import InstabilityError, PastTableError
from hybridflow.io.records import EstimatedErrors
from hybridflow.problem.problem import Problem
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
from hybridflow.timestepping.clock import Writes, listable
from hybridflow.timestepping.timed_state import TimedState


@dataclass(frozen=True)
class PreparedRun:
    """A rollout that is ready to start: its schedule, its options, and any warnings so far.

    A model made by `plan` adds a `certificate`: its estimate of the run's errors, which holds up to
    the time `valid_until`.
    """

    schedule: Schedule
    options: Options
    warnings: tuple[str, ...] = ()
    certificate: EstimatedErrors | None = None
    valid_until: float = math.inf


def with_known_end(run: PreparedRun, initial: Any) -> PreparedRun:
    """Return `run` with its schedule cut at the time when its stop condition is met.

    A trial run that writes no file finds that time. If the trial fails sooner, the schedule is left
    whole, so that the real run writes what it can.
    """
    cut = run.schedule
    with contextlib.suppress(InstabilityError, PastTableError):
        cut = up_to_stop(run.schedule, initial, run.options) if run.options.stop else cut
    return dataclasses.replace(run, schedule=cut, options=dataclasses.replace(run.options, stop=""))


class Certifier:
    """The hooks by which a model checks a rollout's accuracy, and refines the run if need be.

    This base class serves models that `plan` did not make, and runs what was asked for as it is.
    """

    def prepare(self, request: "RolloutRequest", whole: Schedule, is_one_pass: bool) -> PreparedRun:
        """Return the schedule and options with which to serve `request`, within the steps `whole`.

        With `is_one_pass`, the run itself seeks any stop condition. Otherwise a trial run finds the
        stop first, and the schedule ends there.
        """
        run = PreparedRun(whole, request.options)
        return run if is_one_pass else with_known_end(run, request.initial)

    def warnings(self, request: "RolloutRequest", parts: ModelParts, run: Trajectory) -> list[str]:
        """Return the warnings about a finished `run`: dropped corrections and large errors."""
        return list(warnings_about(run, request.name))

    def takes_batches(self, parts: ModelParts) -> bool:
        """Whether the members of a sweep may run as one batch."""
        return True

    def for_extremes(
        self, request: "RolloutRequest", parts: ModelParts, members: Sequence[Member], initial: Any
    ) -> ModelParts:
        """Choose a model that suits a whole batch of a parameter sweep, from its extreme `members`.

        These have the least and the largest value of each parameter. Here the model is the one that
        needs the most substeps. `initial` has the initial states of the whole batch.
        """
        models = (variant(parts, varied_problem(parts, member)) for member in members)
        return max(models, key=lambda model: model.stepper.prior.substeps(model.tau))

    def for_batch(
        self, request: "RolloutRequest", steps: Schedule, initial: Callable[[Problem], TimedState]
    ) -> tuple[Options, Array | bool]:
        """Return the rollout options for a batch of a sweep, and a mask of the members to keep.

        The mask `(member,)` marks those that are accurate enough in the batch, and the others run
        alone. `initial` gives the batch's initial states on the grid of a problem.
        """
        return request.options, True


@dataclass(frozen=True)
class RolloutRequest:
    """The arguments of `Hybrid.rollout`, checked.

    Attributes:
        is_durable: Whether the file is the user's own, so that each commit must reach the disk.
        name: What messages and the progress bar call the run.
        shown: Whether to show that bar.
        needs_all_scales: Whether a plan must use the problem's own grid or a finer one. A gradient
            holds short waves that the solution may lack.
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
    needs_all_scales: bool = False

    def schedule(self, parts: ModelParts) -> Schedule:
        """Return the schedule of steps for this rollout, which a stop condition may cut short.

        Raises `InputError` if the arguments clash.
        """
        if self.options.stop and self.steps is None:
            return towards_stop(parts, self.until, self.every, self.writes)
        whole = schedule(parts, self.steps, self.until, self.every, self.writes)
        if "plan" in parts.report and not self.options.stop:
            listable(whole.steps, "steps")  # A plan's trials would start on them first.
        return whole

    def prepared(self, whole: Schedule, is_one_pass: bool = True) -> PreparedRun:
        """Make a rollout over the steps `whole` ready to start, by `Certifier.prepare`.

        An untrained model's prior is first moved to flux form if the run would form a shock.
        """
        parts = whole.parts
        if not parts.report:
            prepare_for_shocks(parts, lambda: parts.timed_states(self.initial), whole.steps)
        return self.certifier.prepare(self, whole, is_one_pass)

    def write(self, run: PreparedRun, path: Path, values: Member | None = None) -> Ending:
        """Execute a prepared rollout into the file `path`, which records the parameter `values`."""
        options = dataclasses.replace(run.options, parameters=columns([values or {}]))
        label = self.name if self.shown else None
        return write_rollout(
            run.schedule, self.initial, options, path, self.resume, label, self.is_durable
        )

    def execute(self, whole: Schedule, path: Path, values: Member | None = None) -> list[str]:
        """Prepare a rollout over the steps `whole`, run it into `path`, and return its warnings."""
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
