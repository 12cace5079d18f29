"""The training loop of all neural baselines, and the choice among their candidate settings."""

import copy
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from hybridflow.baselines.base import Baseline, BaselineTask
from hybridflow.support.numbers import finite_or_none

TRIALS = 0.3  # the share of the budget in which the candidates compete
CHECKS = (0.5, 0.75, 0.9, 1.0)  # the shares of a training after which it is scored


@dataclass(frozen=True)
class Budget:
    """Limits on the seconds and the updates of a training. The first one reached ends it."""

    seconds: float = math.inf
    iterations: float = math.inf


class BaselineTraining:
    """The training of one neural baseline at one setting within `budget`, by Adam and then L-BFGS.

    `first` holds the initial weights, and `best` the weights with the lowest `score` so far.
    """

    def __init__(self, method: Baseline, budget: Budget) -> None:
        self.method, self.budget = method, budget
        self.seconds, self.iterations, self.score = 0.0, 0, math.inf
        self.first = self.best = copy.deepcopy(method.state_dict())
        self._scoring_seconds = 0.0
        self._setbacks = 0
        self._optimiser: torch.optim.Optimizer | None = None
        # On one core, other work on the machine must not take a method's time.
        is_serial = torch.get_num_threads() == 1 and method.task.device.type == "cpu"
        self._clock = time.thread_time if is_serial else time.perf_counter

    @property
    def progress(self) -> float:
        """The share of the training budget that is used, with time kept for the last scoring."""
        spent = (self.seconds + self._scoring_seconds) / self.budget.seconds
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
            self._optimiser = torch.optim.Adam(method.network.parameters(), betas=method.betas)
            self._optimiser.add_param_group({"params": method.ascending(), "maximize": True})
        return self._optimiser

    def _evaluate(self) -> float:
        self.method.train().zero_grad()
        loss = self.method.loss()
        loss.backward()
        self.method.observe()
        return loss.item()

    def update(self) -> None:
        """Take one step of the optimiser.

        A loss that is not finite restores the best weights, and halves Adam's learning rate.
        """
        method, progress = self.method, self.progress
        quasi_newton = progress >= method.adam_share
        optimiser = self._optimiser_for(quasi_newton)
        method.prepare(progress, fixed=quasi_newton)
        if not quasi_newton:
            # Ten updates of warm-up. The authors' long decays are pressed into the budget: the rate
            # falls 30-fold over the second half of Adam's share.
            decay = min(1, 30 ** (1 - 2 * progress / method.adam_share), (self.iterations + 1) / 10)
            for group in optimiser.param_groups:
                group["lr"] = method.rate * decay * 0.5**self._setbacks
        if not math.isfinite(optimiser.step(self._evaluate)):
            method.load_state_dict(self.best)
            self._optimiser = None
            self._setbacks += 1
        self.iterations += 1

    def run(self, until: float, show: Callable[[], object]) -> None:
        """Train up to the share `until` of the budget, and keep the weights if they are the best.

        Weights are judged by the baseline's `score`. `show` is called after each update.
        """
        while self.progress < until or not self.iterations:
            started = self._clock()
            self.update()
            self.seconds += self._clock() - started
            show()
        started = self._clock()
        if (score := self.method.score()) < self.score:  # false for NaN
            self.score, self.best = score, copy.deepcopy(self.method.state_dict())
        self._scoring_seconds = self._clock() - started
        self.seconds += self._scoring_seconds


def train(
    kind: type[Baseline], task: BaselineTask, total: Budget, seed: int, show: Callable[[float], Any]
) -> tuple[Baseline, dict[str, Any]]:
    """Train a neural baseline: each candidate setting briefly, and then the best to the end.

    Returns the baseline with its best weights, and a record of the training for a JSON file.
    `show` is told the share of the `total` budget that is used.
    """
    trial_share = TRIALS / len(kind.candidates)
    winner_share = 1 - TRIALS + trial_share
    each = Budget(winner_share * total.seconds, winner_share * total.iterations)
    trainings: list[BaselineTraining] = []

    def report() -> None:
        show(winner_share * sum(training.progress for training in trainings))

    with torch.random.fork_rng([]), torch.enable_grad():
        for settings in kind.candidates:
            torch.default_generator.manual_seed(seed)
            trainings.append(BaselineTraining(kind(task, **settings).to(task.device), each))
            trainings[-1].run(trial_share / winner_share, report)
        winner = min(trainings, key=lambda training: training.score)
        for share in CHECKS:
            if winner.progress < share:
                winner.run(share, report)
        record: dict[str, Any] = {"settings": kind.candidates[trainings.index(winner)]}
        for key, weights in (("first loss", winner.first), ("loss", winner.best)):
            winner.method.load_state_dict(weights)
            record[key] = finite_or_none(winner.method.plain_loss())
    return winner.method.eval(), record | {
        "residual": finite_or_none(winner.score),
        "iterations": winner.iterations,
        "seconds": sum(training.seconds for training in trainings),
    }
