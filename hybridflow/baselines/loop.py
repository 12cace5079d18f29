"""The one training loop of all baselines, and the choice among a method's candidates."""

import copy
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hybridflow.baselines.method import Method
from hybridflow.baselines.task import BaselineTask
from hybridflow.support.numbers import finite_or_none

TRIALS = 0.3  # the share of the budget in which the candidates compete
CHECKS = (0.5, 0.75, 0.9, 1.0)  # the shares of a training after which it is scored


@dataclass(frozen=True)
class Budget:
    """Seconds, updates or both. Whichever is used up first ends the training."""

    seconds: float = math.inf
    iterations: float = math.inf

    def part(self, share: float) -> "Budget":
        return Budget(share * self.seconds, share * self.iterations)


class Training:
    """One candidate on its way through `budget`. It remembers its best weights."""

    def __init__(self, method: Method, budget: Budget) -> None:
        self.method, self.budget = method, budget
        self.seconds, self.iterations, self.score = 0.0, 0, math.inf
        self.first = self.best = copy.deepcopy(method.state_dict())
        self._scoring, self._setbacks = 0.0, 0
        self._optimiser: torch.optim.Optimizer | None = None
        # On one core, other work on the machine must not take a method's time.
        is_serial = torch.get_num_threads() == 1 and method.task.device.type == "cpu"
        self._clock = time.thread_time if is_serial else time.perf_counter

    @property
    def progress(self) -> float:
        # The last scoring has to fit in the budget too.
        spent = (self.seconds + self._scoring) / self.budget.seconds
        return min(1.0, max(spent, self.iterations / self.budget.iterations))

    def _optimiser_for(self, quasi_newton: bool) -> torch.optim.Optimizer:
        method = self.method
        if quasi_newton and not isinstance(self._optimiser, torch.optim.LBFGS):
            # In float32 the line search stalls early, and looks converged.
            self._optimiser = torch.optim.LBFGS(
                method.double().network.parameters(),
                max_iter=10,
                max_eval=25,
                history_size=50,
                tolerance_grad=0,
                tolerance_change=0,
                line_search_fn="strong_wolfe",
            )
        if self._optimiser is None:
            groups = [{"params": list(method.network.parameters())}]
            groups += [{"params": own, "maximize": True} for own in [method.ascending()] if own]  # type: ignore[dict-item]
            self._optimiser = torch.optim.Adam(groups, betas=method.betas)
        return self._optimiser

    def _evaluate(self) -> Tensor:
        self.method.train().zero_grad()
        loss = self.method.loss()
        loss.backward()
        self.method.observe()
        return loss.detach()

    def update(self) -> None:
        method, progress = self.method, self.progress
        quasi_newton = progress >= method.adam_share
        optimiser = self._optimiser_for(quasi_newton)
        method.prepare(progress, fixed=quasi_newton)
        if not quasi_newton:
            # The authors' long decays, pressed into the budget: by 30 times over its second half.
            decay = min(1, 30 ** (1 - 2 * progress / method.adam_share), (self.iterations + 1) / 10)
            for group in optimiser.param_groups:
                group["lr"] = method.rate * decay * 0.5**self._setbacks
        loss = optimiser.step(self._evaluate)  # type: ignore[arg-type]
        self.iterations += 1
        if not (loss is not None and math.isfinite(loss)):
            method.load_state_dict(self.best)
            self._optimiser, self._setbacks = None, self._setbacks + 1

    def run(self, until: float, show: Callable[[], object]) -> None:
        """Trains to that share of the budget, then scores."""
        while self.progress < until or not self.iterations:
            started = self._clock()
            self.update()
            self.seconds += self._clock() - started
            show()
        started = self._clock()
        if (score := self.method.score()) < self.score:
            self.score, self.best = score, copy.deepcopy(self.method.state_dict())
        self._scoring = self._clock() - started
        self.seconds += self._scoring


def train(
    kind: type[Method],
    task: BaselineTask,
    budget: Budget,
    seed: int = 0,
    show: Callable[[float], object] = lambda _: None,
) -> tuple[Method, dict[str, Any]]:
    """Each candidate starts, and the one of lowest residual goes on. Returns it and a record."""
    trial = TRIALS / len(kind.candidates)
    own, trainings = 1 - TRIALS + trial, list[Training]()

    def report() -> None:
        show(own * sum(training.progress for training in trainings))

    with torch.random.fork_rng([]), torch.enable_grad():
        for settings in kind.candidates:
            torch.default_generator.manual_seed(seed)
            trainings.append(Training(kind(task, **settings).to(task.device), budget.part(own)))
            trainings[-1].run(trial / own, report)
        scores = [training.score for training in trainings]
        chosen = trainings[index := scores.index(min(scores))]
        for share in CHECKS:
            if chosen.progress < share:
                chosen.run(share, report)
        losses = {}
        for key, weights in (("first loss", chosen.first), ("loss", chosen.best)):
            chosen.method.load_state_dict(weights)
            losses[key] = finite_or_none(chosen.method.plain_loss())
    return chosen.method.eval(), {
        "settings": kind.candidates[index],
        **losses,
        "residual": chosen.score,
        "iterations": chosen.iterations,
        "seconds": sum(training.seconds for training in trainings),
    }
