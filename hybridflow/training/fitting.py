"""One whole training of a corrector: checks, trial rollouts, optimisation and model selection."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from hybridflow.errors import warn
from hybridflow.io.records import CheckpointScore, Report
from hybridflow.method.corrector import Corrector, Design, UserCorrector, build_corrector
from hybridflow.method.snapshots import Snapshot, revive, snapshot
from hybridflow.method.step import Stepper
from hybridflow.parallel import blocks
from hybridflow.parallel.progress import progress_bar
from hybridflow.protocols import TestFunctions
from hybridflow.settings import LEAST_GAIN, Settings
from hybridflow.support.numbers import finite_or_none
from hybridflow.training.balanced import BalancedLearner
from hybridflow.training.default import DefaultLearner, OwnLearner
from hybridflow.training.diagnosis import diagnose
from hybridflow.training.forecast import forecast, told
from hybridflow.training.loop import Hooks, Learner, Loop, Record
from hybridflow.training.paper import PaperLearner
from hybridflow.training.probing import Prober, default_design
from hybridflow.training.ranges import Draw, Pool, RangeLearner, RangeValidator
from hybridflow.training.selection import PriorRollout, Validator, window_states

MARKS = (0.5, 1.0)  # the shares of the training after which the model is validated
# A network must lower the defect's score by this factor. Else it is given up after so many updates.
PATIENCE, _LEAST_NETWORK_GAIN = 500, 1.02
# If those updates are under this share of all, a validation is added, since it may save much.
_EARLY = 0.3

Progress = dict[str, Any]  # all that it takes to go on with a training


@dataclasses.dataclass(frozen=True)
class TrainingTask:
    """The inputs of a corrector's training: the solver's step, initial states and settings."""

    stepper: Stepper  # Any corrector that it has is ignored.
    draw: Draw  # gives the initial states. The first draw also serves selection.
    window: int  # Gradients come from so many steps.
    horizon: int  # Selection sees the residuals of so many steps.
    settings: Settings
    module: UserCorrector | None = None  # the user's own corrector
    tests: Sequence[TestFunctions] | None = None  # the user's own test functions
    design: Design | None = None  # in place of the probes' choice
    pool: Pool | None = None  # for ranges of parameters. `stepper` and `draw` are its leader's.
    hooks: Hooks = dataclasses.field(default_factory=Hooks)


class Fitting:
    """Trains a corrector for a `TrainingTask`, and keeps the model with the lowest residual.

    The candidates are the prior (the coarse solver) alone, the prior with a numerical correction,
    and the network at each validation.
    """

    def __init__(self, task: TrainingTask, shown: bool) -> None:
        self.task, self.settings, self._shown = task, task.settings, shown
        self._is_default = task.settings.recipe == "default"
        self.base = task.stepper.using(None)  # the uncorrected step
        self.initial = self._draw(0)
        self.base.space.timeline.require(self.base.start, self.base.time(task.horizon))
        self.report: Report = {}
        self.best: Snapshot | None = None  # None while nothing has beaten the prior

    def _draw(self, round_: int) -> Tensor:
        """Draw the initial states for one round of training, seeded by the round's number.

        It also sets the starting time of the uncorrected step, `base`, to theirs.
        """
        random = np.random.default_rng([self.settings.seed, round_, 0])
        self.base, states = self.base.starting(self.task.draw(random))
        return states

    def run(
        self, resumed: Progress | None, save: Callable[[Callable[[], Progress]], None]
    ) -> tuple[Stepper, Report]:
        """Train to the end, and return the stepper of the best model and the training report.

        After each stretch of updates, `save` is given a function that returns the whole state of
        the training. To go on from such a state, pass it as `resumed`.
        """
        with torch.random.fork_rng([]), torch.enable_grad():
            torch.default_generator.manual_seed(self.settings.seed)
            if resumed is None:
                self._begin()
            else:
                self._resume(resumed)
            self._optimise(lambda: save(self._progress))
        self.report |= cast(Report, dataclasses.asdict(self.loop.record))
        self.report["design"] = None if self.best is None else self.best["design"]
        self._report_shares()
        if self.best is None:
            warn("Training found nothing better than the prior, so this model is the prior.")
        elif (gain := self.report["prior_score"] / (self.report["score"] or 1e-300)) < LEAST_GAIN:
            warn(
                f"The hybrid gains little: its residual is only {gain:.2f} times below the "
                "prior's, so expect about the prior's error. Refine the prior, or lower tau."
            )
        return revive(self.base, self.best, self.task.module, self.initial), self.report

    def _report_shares(self) -> None:
        """Record what the network adds to the best model, and whether that works on the target."""
        report, target = self.report, self.base.space.points
        without = report.get("numerical_score") or report["prior_score"]
        has_network = report["selected"] == "network"
        report["network_gain"] = without / (report["score"] or 1e-300) if has_network else 1.0
        design = report["design"] or {"points": target}
        report["works_on_target"] = self.best is not None and tuple(design["points"]) == target

    @torch.no_grad()
    def _begin(self) -> None:
        """Set up a new training: examine the prior, build the corrector, and scale it."""
        started = self.base.decomp.clock()
        with progress_bar("probing", 2, self._shown) as bar:
            self._examine_prior()
            bar.update()
            stepper = self._probed(started) if self._is_default else self._papers_stepper()
            self.report["numerical_score"] = self.report["score"] if self._is_default else None
            untrained = self.report["score"]
            record = Record(seconds=self.base.decomp.clock() - started)
            if self.report["score"] <= self.validator.round_off:
                record.marks_passed = len(MARKS)  # A network has nothing left to learn.
            self.loop = Loop(self._learner(stepper), self.settings, record, self.task.hooks)
            corrector = cast(Corrector, self.loop.learner.stepper.corrector)
            corrector.network_on = False  # A user's module may be trained, but has no scale yet.
            self._renew_window()
            self.loop.learner.calibrate(np.random.default_rng(self.settings.seed))
            corrector.network_on = True
            if not self._is_default:  # The paper's recipe has a score of its own.
                self.report["prior_score"] = self.report["score"] = self.loop.learner.score(0)
            bar.update()
        if self.base.decomp.anywhere(self._shown) and not self.task.pool:
            with self.loop.paused():
                self._forecast(untrained)

    def _forecast(self, score: float) -> None:
        """Say what a run will cost beside a plain solver's that has the mean residual `score`."""
        if costs := forecast(self.validator, self.loop.learner.stepper, score):
            self.report["forecast"] = costs
            if self.base.decomp.leads:
                print(told(costs, self.task.horizon), flush=True)

    def _resume(self, progress: Progress) -> None:
        """Set up a training that goes on from a saved state."""
        self.report, self.best = progress["report"], progress["best"]
        self._follow_report()
        stepper = revive(self.base, progress["current"], self.task.module, self.initial)
        record = Record(**progress["record"])
        self.loop = Loop(self._learner(stepper), self.settings, record, self.task.hooks)
        self.loop.restore(progress["tensors"])
        if not self._is_default:  # The paper's recipe holds out part of its first window.
            self._use_window(*window_states(self.base, self.initial, self.task.window))
        states = blocks.local_block(
            self.base.decomp, progress["window"]["states"], self.initial.ndim - 2
        )
        self._use_window(states.to(self.initial, copy=True), progress["window"]["left"])

    def _examine_prior(self) -> None:
        """Run the uncorrected solver to the horizon, as the baseline that training must beat.

        It records the fields' scales and the mean residual in the report, and warns if the residual
        cannot measure the solver's error.
        """
        window, horizon = self.task.window, self.task.horizon
        rollout = PriorRollout(self.base, self.initial[:2], window, horizon)
        self.report["field_scales"] = rollout.field_scales.flatten().tolist()
        self.report["growth"] = rollout.growth
        base = self.base = rollout.stepper.with_report(self.report, self.initial.device)
        diagnoses = [diagnose(base, self.initial, base.start)]
        diagnoses.append(diagnose(base, rollout.window_end, base.time(window)))
        if horizon > window and all(d.error <= d.round_off for d in diagnoses):
            last, _, t = rollout.samples[-1][1]
            diagnoses.append(diagnose(base, last, t))
        diagnosis = max(diagnoses, key=lambda d: d.error)
        self.report["halvings"] = diagnosis.halvings
        self._follow_report()
        score, largest = self.validator.prior_figures(rollout)
        if diagnosis.error <= diagnosis.round_off and largest > 2 * diagnosis.round_off:
            # The error comes and goes after the window, and those states missed it.
            diagnosis = dataclasses.replace(diagnosis, error=largest)
        self.report |= {"prior_residual": largest, "warnings": diagnosis.warnings(horizon)}
        self.report |= {"prior_score": score, "score": score, "selected": "prior"}
        for message in self.report["warnings"]:
            warn(message)

    def _follow_report(self) -> None:
        """Rebuild the uncorrected stepper and the validator from the training report.

        The report gives the fields' typical sizes, and the residual's quadrature in time.
        """
        self.base = self.base.with_report(self.report, self.initial.device)
        given, pool = (self.base, self.initial[:2], self.task.horizon), self.task.pool
        self.validator = RangeValidator(*given, pool) if pool else Validator(*given)

    def _sized(self, design: Design) -> Design:
        """Return the network's `design` with any width, depth and dilation set by the user."""
        sizes = {name: getattr(self.settings, name) for name in ("width", "blocks", "dilation")}
        return dataclasses.replace(design, **{k: n for k, n in sizes.items() if n is not None})

    def _probed(self, started: float) -> Stepper:
        """Return a stepper with the default corrector, ready to have its network trained.

        Trial rollouts with the network off choose the corrector's grid and numerical part, unless
        the task gives a design. Their time limit counts from the clock time `started`.
        """
        given = self.task.design
        design = self._sized(given or default_design(self.base.space.points, self.settings.defect))
        design = dataclasses.replace(design, own=(users := self.task.module) is not None)
        if pool := self.task.pool:
            ranges = tuple((name, *ends) for name, ends in pool.ranges.items())
            design = dataclasses.replace(design, ranges=ranges)
            self.report["ranges"] = pool.ranges
            self.report["prior_residual"] *= pool.largest
        prober = Prober(self.validator, design, self.settings, self.report["score"], users)
        stepper = prober.take() if given else prober.choose(started)
        self.report["probes"] = prober.log
        self._keep_if_best(stepper, prober.score, "numerical correction")
        return stepper

    def _papers_stepper(self) -> Stepper:
        """Return a stepper with the user's corrector module, or else a new CNN as in the paper."""
        base = self.base
        corrector: Corrector | None = self.task.module
        is_balanced = corrector is None and not self.task.tests and self.settings.loss != "paper"
        if corrector is None:
            # It must see the prior's stencil, but a wide dilation cannot tell high modes from low.
            ratio = max(n // m for n, m in zip(base.space.points, base.prior.points))
            dilation = min(max(ratio - 1, 1), 3) if is_balanced else 1
            design = Design("paper", base.space.points, 16, 2, dilation, balanced=is_balanced)
            corrector = build_corrector(base.space, self._sized(design), base.prior, base.tau)
        scale = self.initial.new_ones(self.initial.shape[1], *[1] * len(base.space.points))
        return base.using(corrector.to(self.initial.device), None if is_balanced else scale)

    def _learner(self, stepper: Stepper) -> Learner:
        """Return the recipe that trains the corrector of `stepper`."""
        window, growth = self.task.window, self.report.get("growth", 1.0)
        if self._is_default:
            given = stepper.on_working_grid(), self.validator, window, growth
            kind = OwnLearner if self.task.module else DefaultLearner
            return RangeLearner(*given) if self.task.pool else kind(*given)
        design = stepper.corrector and stepper.corrector.design
        unroll, regularised = self.settings.unroll, self.settings.regularisers
        if design and design.balanced:
            return BalancedLearner(stepper, self.validator, window, unroll or 4, bool(regularised))
        return PaperLearner(stepper, window, unroll or 2, self.task.tests, regularised is not False)

    def _optimise(self, save: Callable[[], None]) -> None:
        """Run the optimiser until training ends, and validate at the shares `MARKS` of the way.

        `save` is called at the start, and after each stretch of at most `STRETCH` updates.
        """
        loop, record = self.loop, self.loop.record
        loop.progress()
        save()
        with progress_bar("training", 100, self._shown, unit="%") as bar:
            while record.marks_passed < len(MARKS):
                if loop.progress() < MARKS[record.marks_passed]:
                    loop.stretch(MARKS[record.marks_passed], bar)
                progress = loop.progress()
                passed = sum(progress >= mark for mark in MARKS)
                is_due = not record.checkpoints and record.iterations >= PATIENCE
                if passed > record.marks_passed or (is_due and progress < _EARLY):
                    record.marks_passed = max(passed, record.marks_passed)
                    self._validate(record)
                loop.progress()
                save()
            bar.update(100 - bar.n)

    @torch.no_grad()
    def _validate(self, record: Record) -> None:
        """Score the network, keep it if it is the best so far, and give up if it is hopeless."""
        learner, started = self.loop.learner, self.base.decomp.clock()
        if record.iterations:
            score = learner.score(self.report["score"])
            mark = CheckpointScore(iteration=record.iterations, score=finite_or_none(score))
            record.checkpoints.append(mark)
            is_best = score < self._worth_a_network() and self._keep_if_best(
                learner.stepper, score, "network"
            )
            if is_best and record.marks_passed < len(MARKS):
                self._renew_window()
        record.judging_seconds = self.base.decomp.clock() - started
        # A network that adds nothing to a defect by now never will. Without a defect, it may yet.
        if record.iterations >= PATIENCE and self.report["score"] >= self._worth_a_network():
            record.marks_passed = len(MARKS)

    def _worth_a_network(self) -> float:
        """Return the score below which a network repays its cost: any, unless there is a defect."""
        numerical, design = self.report["numerical_score"], self.best and self.best["design"]
        has_defect = numerical and design and design["defect"]
        return cast(float, numerical) / _LEAST_NETWORK_GAIN if has_defect else math.inf

    def _keep_if_best(self, stepper: Stepper, score: float, name: str) -> bool:
        """Keep `stepper` as the best model if its `score` is the lowest yet. Return True if so.

        `name` says in the report which kind of model was selected.
        """
        if is_best := score < self.report["score"]:
            self.best = snapshot(stepper)
            self.report |= {"score": score, "selected": name}
        return is_best

    def _renew_window(self) -> None:
        """Replace the training states by the current model's rollout from new initial states."""
        initial = self._draw(self.loop.record.marks_passed)
        self._use_window(*window_states(self.loop.learner.stepper, initial, self.task.window))

    def _use_window(self, states: Tensor, left: list[int]) -> None:
        self._window = {"states": states, "left": left}
        self.loop.learner.use_window(states, left)

    def _progress(self) -> Progress:
        """Return the whole state of the training, under the keys of a checkpoint file."""
        return {
            "report": self.report,
            "best": self.best,
            "current": snapshot(self.loop.learner.stepper),
            "record": dataclasses.asdict(self.loop.record),
            "tensors": self.loop.tensors(),
            "window": self._window,
        }
