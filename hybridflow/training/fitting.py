"""One whole training: diagnosis, probes, optimisation, and the choice of the best checkpoint."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict, cast

import numpy as np
import torch
from torch import Tensor

from hybridflow.errors import warn
from hybridflow.io.records import Report
from hybridflow.method.corrector import Corrector, Design, build_corrector
from hybridflow.method.snapshots import Snapshot, revive, snapshot
from hybridflow.method.step import Stepper
from hybridflow.parallel import blocks
from hybridflow.parallel.progress import progress_bar
from hybridflow.protocols import TestFunctions
from hybridflow.settings import LEAST_GAIN, Settings
from hybridflow.support.ranges import Ranges
from hybridflow.timestepping.timed_state import TimedState
from hybridflow.training.balanced import BalancedLearner
from hybridflow.training.default import DefaultLearner
from hybridflow.training.diagnosis import diagnose
from hybridflow.training.loop import MARKS, Learner, Loop, Record
from hybridflow.training.paper import PaperLearner
from hybridflow.training.probing import Prober, default_design, probing_seconds
from hybridflow.training.ranges import Pool, RangeLearner, RangeValidator
from hybridflow.training.selection import PriorRollout, Validator, window_states


class Window(TypedDict):
    states: Tensor
    left: list[int]  # how many of the window's steps each state has before it


class Progress(TypedDict):
    """All that it takes to go on with a training."""

    report: Report
    best: Snapshot | None
    current: Snapshot | None
    record: dict[str, Any]  # the fields of a `Record`
    tensors: dict[str, Any]
    window: Window


@dataclass(frozen=True)
class TrainingTask:
    """What to train on. `draw` gives initial states; the first draw also serves selection."""

    stepper: Stepper
    draw: Callable[[np.random.Generator], TimedState]
    window: int
    horizon: int
    settings: Settings
    module: Corrector | None = None
    tests: Sequence[TestFunctions] | None = None
    design: Design | None = None  # in place of the probes' choice
    ranges: Ranges | None = None
    pool: Pool | None = None  # for those. Its leading member is the `stepper`.


class Fitting:
    def __init__(self, task: TrainingTask, shown: bool) -> None:
        self.task, self._shown = task, shown
        self.base, self.settings = task.stepper.using(None), task.settings
        self._probes = task.module is None and task.settings.recipe == "default"
        self.decomp = task.stepper.decomp
        self.initial = self._draw(0)
        self.base.space.timeline.require(self.base.start, self.base.time(task.horizon))
        self.report: Report = {}
        self.best: Snapshot | None = None

    def _draw(self, round_: int) -> Tensor:
        drawn = self.task.draw(np.random.default_rng([self.settings.seed, round_, 0]))
        self.base, states = self.base.starting(drawn)
        return states

    def run(
        self, resumed: Progress | None, save: Callable[[Callable[[], Progress]], None]
    ) -> tuple[Stepper, Report]:
        """After each stretch `save` is offered the whole state. `resumed` is one such state."""
        started = self.decomp.clock()
        with torch.random.fork_rng([]), torch.enable_grad():
            torch.default_generator.manual_seed(self.settings.seed)
            if resumed is None:
                with progress_bar("probing", 2, self._shown) as bar:
                    self._begin(started, bar.update)
            else:
                self._resume(resumed)
            self.loop.run(self._judge, self._hopeless, lambda: save(self._state), self._shown)
        self.report |= cast(Report, dataclasses.asdict(self.loop.record))
        self.report["design"] = None if self.best is None else self.best["design"]
        if self.best is None:
            warn("Training found nothing better than the prior, so this model is the prior.")
        elif (gain := self.report["prior_score"] / (self.report["score"] or 1e-300)) < LEAST_GAIN:
            warn(
                f"The hybrid gains little: its residual is only {gain:.2f} times below the "
                "prior's, so expect about the prior's error. Refine the prior, or lower tau."
            )
        return revive(self.base, self.best, self.task.module, self.initial), self.report

    def _follow_report(self) -> None:
        self.base = self.base.with_report(self.report, self.initial.device)
        own = self.base, self.initial[:2], self.task.horizon
        self.judge = RangeValidator(*own, self.task.pool) if self.task.pool else Validator(*own)

    def _learner(self, stepper: Stepper) -> Learner:
        if self._probes:
            growth = self.report.get("growth", 1.0)
            if isinstance(self.judge, RangeValidator):
                return RangeLearner(stepper.on_working_grid(), self.judge, self.task.window, growth)
            return DefaultLearner(stepper.on_working_grid(), self.judge, self.task.window, growth)
        design = stepper.corrector and stepper.corrector.design
        window, unroll, asked = self.task.window, self.settings.unroll, self.settings.regularisers
        if design and design.balanced:
            return BalancedLearner(stepper, self.judge, window, unroll or 4, bool(asked))
        return PaperLearner(stepper, window, unroll or 2, self.task.tests, asked is not False)

    def _sized(self, design: Design) -> Design:
        """With the sizes that the user has set."""
        sizes = {name: getattr(self.settings, name) for name in ("width", "blocks", "dilation")}
        return dataclasses.replace(design, **{k: n for k, n in sizes.items() if n is not None})

    @torch.no_grad()
    def _begin(self, started: float, advance: Callable[[], object]) -> None:
        horizon, settings = self.task.horizon, self.settings
        survey = PriorRollout(self.base, self.initial[:2], self.task.window, horizon)
        self.base = survey.stepper
        self.report = {
            "field_scales": survey.field_scales.flatten().tolist(),
            "growth": survey.growth,
        }
        self._follow_report()
        ends = (
            (self.initial, self.base.start),
            (survey.window_end, self.base.time(self.task.window)),
        )
        diagnoses = [diagnose(self.base, *end) for end in ends]
        if horizon > self.task.window and all(d.error <= d.round_off for d in diagnoses):
            last, _, t = survey.samples[-1][1]
            diagnoses.append(diagnose(self.base, last, t))
        diagnosis = max(diagnoses, key=lambda found: found.error)
        self.report["halvings"] = diagnosis.halvings
        self._follow_report()
        base, (score, largest) = self.base, self.judge.prior_figures(survey)
        if diagnosis.error <= diagnosis.round_off and largest > 2 * diagnosis.round_off:
            # The error comes and goes after the window, and those states missed it.
            diagnosis = dataclasses.replace(diagnosis, error=largest)
        advance()
        for message in diagnosis.warnings(horizon):
            warn(message)
        self.report |= {"prior_residual": largest, "warnings": diagnosis.warnings(horizon)}
        self.report |= {"prior_score": score, "score": score, "selected": "prior"}
        if self._probes:
            given = self.task.design
            design = self._sized(given or default_design(base.space.points, settings.defect))
            if (pool := self.task.pool) and (ranges := self.task.ranges):
                design = dataclasses.replace(
                    design, ranges=tuple((n, *x) for n, x in ranges.items())
                )
                self.report |= {"ranges": ranges, "prior_residual": largest * pool.largest}
            prober = Prober(self.judge, design, score, settings)
            deadline = started + probing_seconds(settings.limits()[1])
            found, stepper = prober.take() if given else prober.choose(settings.defect, deadline)
            self.report["probes"] = prober.log
            if found < score:
                self._keep(stepper, found, "numerical correction")
        elif self.task.module is None and not self.task.tests:
            # It must see the prior's stencil, but a wide dilation cannot tell high modes from low.
            ratio = max(n // m for n, m in zip(base.space.points, base.prior.points))
            dilation = min(max(ratio - 1, 1), 3)
            design = self._sized(
                Design(settings.recipe, base.space.points, 16, 2, dilation, balanced=True)
            )
            corrector = build_corrector(base.space, design, base.prior, base.tau)
            stepper = base.using(corrector.to(self.initial.device))
        else:
            module = self.task.module
            if module is None:
                design = self._sized(Design(settings.recipe, base.space.points, 16, 2))
                module = build_corrector(base.space, design, base.prior, base.tau)
            scale = self.initial.new_ones(self.initial.shape[1], *[1] * len(base.space.points))
            stepper = base.using(module.to(self.initial.device), scale)
        self.report["numerical_score"] = self.report["score"]
        self.loop = Loop(self._learner(stepper), settings, started)
        if self.report["score"] <= self.judge.round_off:
            self.loop.record.marks_passed = len(MARKS)  # a network has nothing left to learn
        self._renew_window()
        self.loop.learner.calibrate(np.random.default_rng(settings.seed))
        if not self._probes:  # The paper's recipe has a score of its own.
            self.report["prior_score"] = self.report["score"] = self.loop.learner.score(0)
            self.report["numerical_score"] = None
        advance()

    def _resume(self, state: Progress) -> None:
        self.report, self.best = state["report"], state["best"]
        self._follow_report()
        stepper = revive(self.base, state["current"], self.task.module, self.initial)
        self.loop = Loop(self._learner(stepper), self.settings, 0.0)
        self.loop.resume(Record(**state["record"]), state["tensors"])
        if not self._probes:  # The paper's recipe holds out part of its first window.
            self._use_window(*window_states(self.base, self.initial, self.task.window))
        states = blocks.own(self.decomp, state["window"]["states"], len(self.base.space.points))
        self._use_window(states.to(self.initial, copy=True), state["window"]["left"])

    def _state(self) -> Progress:
        return {
            "report": self.report,
            "best": self.best,
            "current": snapshot(self.loop.learner.stepper),
            "record": dataclasses.asdict(self.loop.record),
            "tensors": self.loop.tensors(),
            "window": self._window,
        }

    def _keep(self, stepper: Stepper, score: float, name: str) -> None:
        self.best = snapshot(stepper)
        self.report |= {"score": score, "selected": name}

    def _use_window(self, states: Tensor, left: list[int]) -> None:
        self._window: Window = {"states": states, "left": left}
        self.loop.learner.use_window(states, left)

    def _renew_window(self) -> None:
        """The window's states come from the model's own rollout."""
        initial = self._draw(self.loop.record.marks_passed)
        self._use_window(*window_states(self.loop.learner.stepper, initial, self.task.window))

    def _hopeless(self) -> bool:
        """Whether the network adds next to nothing to a defect. Without one it may yet."""
        numerical, design = self.report["numerical_score"], self.best and self.best["design"]
        return bool(
            numerical and design and design["defect"] and self.report["score"] > numerical / 1.02
        )

    @torch.no_grad()
    def _judge(self, final: bool) -> float:
        learner = self.loop.learner
        score = learner.score(self.report["score"])
        if score < self.report["score"]:
            self._keep(learner.stepper, score, "network")
            if not final:
                self._renew_window()
        return score
