"""The optimisation loop, in short seeded stretches so that it can stop and resume exactly."""

import copy
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from hybridflow.io.records import Mark
from hybridflow.method.step import Stepper
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.progress import progress_bar
from hybridflow.settings import Settings
from hybridflow.support.numbers import finite_or_none

STRETCH = 250
# The shares of the training after which the model is judged.
MARKS = (0.5, 1.0)
# After so many updates, a training that has gained nothing yet may be given up.
PATIENCE = 500


class Learner(Protocol):
    """A training recipe: a stream of losses for the optimiser, and a score for the result."""

    rate: float  # the peak learning rate
    stepper: Stepper  # the step with the corrector that is being trained
    trained: nn.Module  # the module whose parameters the optimiser moves

    def optimiser(self) -> torch.optim.Optimizer:
        """Return a new optimiser for `trained`. The loop sets its learning rate."""

    def use_window(self, states: Tensor, left: list[int]) -> None:
        """Train on `states`, `(state, channel, *space)`, each with `left` steps of the window."""

    def calibrate(self, random: np.random.Generator) -> None:
        """Set the corrector's scales from the window's states, before the first update."""

    def losses(self, random: np.random.Generator) -> Iterator[Tensor]:
        """Yield scalar losses without end. The optimiser makes an update after each."""

    def score(self, bound: float) -> float:
        """Return the residual by which a model is selected. Above `bound` it may be infinite."""


@dataclass
class Record:
    """The course of a training, which is all of its state but for tensors."""

    iterations: int = 0
    seconds: float = 0.0
    marks_passed: int = 0
    setbacks: int = 0
    judging_seconds: float = 0.0
    checkpoints: list[Mark] = field(default_factory=list)


@torch.no_grad()
def _combine(
    decomp: Decomposition, tensors: Sequence[Tensor], over_ranks: Callable[[Tensor], Tensor]
) -> None:
    """In place, and in one message."""
    if decomp.distributed:
        joined = over_ranks(torch.cat([tensor.flatten() for tensor in tensors]))
        for tensor, part in zip(tensors, joined.split([tensor.numel() for tensor in tensors])):
            tensor.copy_(part.view_as(tensor))


def _of_first(decomp: Decomposition, values: Tensor) -> Tensor:
    return decomp.total(values * decomp.leads)


class Loop:
    def __init__(self, learner: Learner, settings: Settings, started: float) -> None:
        assert learner.stepper.corrector is not None
        self.learner, self.settings, self.corrector = learner, settings, learner.stepper.corrector
        self.record, self._started, self.decomp = Record(), started, learner.stepper.decomp

    @functools.cached_property
    def optimiser(self) -> torch.optim.Optimizer:
        """Made on first use, because its imports take seconds."""
        return self.learner.optimiser()

    def tensors(self) -> dict[str, Any]:
        parts: tuple[Any, ...] = self.corrector, self.learner.trained, self.optimiser
        names = "corrector", "trained", "optimiser"
        return {name: copy.deepcopy(part.state_dict()) for name, part in zip(names, parts)}

    def restore(self, tensors: dict[str, Any]) -> None:
        self.corrector.load_state_dict(tensors["corrector"])
        self.learner.trained.load_state_dict(tensors["trained"])
        self.optimiser.load_state_dict(copy.deepcopy(tensors["optimiser"]))

    def resume(self, record: Record, tensors: dict[str, Any]) -> None:
        self.record, self._started = record, self.decomp.clock() - record.seconds
        self.restore(tensors)

    def _progress(self) -> float:
        record = self.record
        record.seconds = self.decomp.clock() - self._started
        # The last judging has to fit in the budget too.
        return self.settings.progress(record.iterations, record.seconds + record.judging_seconds)

    def _stretch(self, mark: float, show: Callable[[float, float], None]) -> None:
        record, good = self.record, self.tensors()
        random = np.random.default_rng([self.settings.seed, record.iterations])
        torch.default_generator.manual_seed(int(random.integers(2**62)))
        parameters = list(self.learner.trained.parameters())
        for loss in itertools.islice(self.learner.losses(random), STRETCH):
            record.iterations += 1
            done = self._progress()
            self.optimiser.zero_grad()
            if loss.isfinite():
                (loss / self.decomp.size).backward()  # Each rank has the whole loss.
                _combine(
                    self.decomp,
                    [p.grad for p in parameters if p.grad is not None],
                    self.decomp.total,
                )
            if not (loss.isfinite() and nn.utils.clip_grad_norm_(parameters, 1.0).isfinite()):
                self.restore(good)
                record.setbacks += 1
                return
            schedule = min(record.iterations / 30, 1, (1.01 - done) / 0.7)
            for group in self.optimiser.param_groups:
                group["lr"] = self.learner.rate * schedule * 0.7 ** min(record.setbacks, 6)
            self.optimiser.step()
            _combine(
                self.decomp, parameters, functools.partial(_of_first, self.decomp)
            )  # Devices need not round alike.
            show(done, float(loss.detach()))
            if done >= mark:
                break
        if not all(parameter.isfinite().all() for parameter in parameters):
            self.restore(good)
            record.setbacks += 1

    def _judge(self, judge: Callable[[bool], float], final: bool) -> None:
        record, before = self.record, self.decomp.clock()
        if record.iterations:
            score = finite_or_none(judge(final))
            record.checkpoints.append(Mark(iteration=record.iterations, score=score))
        record.judging_seconds = self.decomp.clock() - before

    def run(
        self,
        judge: Callable[[bool], float],
        hopeless: Callable[[], bool],
        save: Callable[[], None],
        shown: bool,
    ) -> None:
        """Trains to the end. Calls `judge(final)` at each mark, and `save` after each stretch."""
        record = self.record
        self._progress()
        save()
        with progress_bar("training", 100, shown, unit="%") as bar:

            def show(done: float, loss: float) -> None:
                bar.set_postfix_str(f"loss {loss:.3f}", refresh=False)
                bar.update(int(100 * done) - bar.n)

            while record.marks_passed < len(MARKS):
                if self._progress() < MARKS[record.marks_passed]:
                    self._stretch(MARKS[record.marks_passed], show)
                passed = sum(self._progress() >= mark for mark in MARKS)
                # In a long training, the first mark would come too late to save much.
                early = not record.checkpoints and record.iterations >= PATIENCE
                if passed > record.marks_passed or (early and self._progress() < 0.3):
                    record.marks_passed = max(passed, record.marks_passed)
                    self._judge(judge, passed == len(MARKS))
                    if passed < len(MARKS) and record.iterations >= PATIENCE and hopeless():
                        record.marks_passed = len(MARKS)
                self._progress()
                save()
            bar.update(100 - bar.n)
