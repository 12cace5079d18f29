"""One rollout of a model: from a user's arguments to its file, and to what they must be told."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hybridflow.accuracy.runs import Run, network_doubts, prepared_run
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.records import Plan
from hybridflow.simulation.rollout import Options, write_rollout
from hybridflow.simulation.schedule import Schedule, schedule, towards_stop
from hybridflow.simulation.shocks import prepare_for_shocks
from hybridflow.simulation.trajectory import Trajectory, doubts
from hybridflow.timestepping.clock import Writes


@dataclass(frozen=True)
class Order:
    """The arguments of `Hybrid.rollout`, checked."""

    steps: int | None
    until: float | None
    initial: Any = None
    every: int = 1
    writes: Writes | None = None
    stop: str = ""
    options: Options = Options()  # noqa: RUF009
    certify: bool = True
    resume: bool = False
    is_durable: bool = False
    name: str = "hybrid"  # of the run, in messages
    shown: bool = False

    def plan(self, parts: ModelParts) -> Plan | None:
        return parts.report.get("plan") if self.options.corrected else None

    def schedule(self, parts: ModelParts) -> Schedule:
        if self.stop and self.steps is None:
            return towards_stop(parts, self.until, self.every, self.writes)
        return schedule(parts, self.steps, self.until, self.every, self.writes)

    def prepared(self, whole: Schedule) -> Run:
        """What is to be run, once a plan has certified it."""
        parts = whole.parts
        if not parts.report:
            prepare_for_shocks(parts, lambda: parts.states(self.initial), whole.steps)
        rest = self.plan(parts), self.stop, self.certify, self.shown
        return prepared_run(whole, self.initial, self.options, *rest)

    def write(self, run: Run, path: Path) -> None:
        label = self.name if self.shown else None
        write_rollout(
            run.schedule, self.initial, run.options, path, self.resume, label, self.is_durable
        )

    def doubts(self, parts: ModelParts, run: Trajectory) -> Iterator[str]:
        """Those that only the finished run can raise."""
        if not (plan := self.plan(parts)) or parts.report["selected"] == "network":
            yield from doubts(run, self.name)
            yield from network_doubts(parts, plan, run) if plan else ()
