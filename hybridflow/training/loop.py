"""The optimisation loop, in short seeded stretches so that it can stop and resume exactly."""

import contextlib
import copy
import functools
import inspect
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from hybridflow.errors import InputError
from hybridflow.io.records import CheckpointScore
from hybridflow.method.step import Stepper
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.settings import Settings
from hybridflow.support.numbers import finite_or_none

STRETCH = 250  # the most updates between two checkpoints, and so the most that a NaN can undo
# The learning rate rises over so many updates, and falls to zero over this last share of all.
_WARM_UP, _DECAY = 30, 0.7
# Each of the first few setbacks multiplies the learning rate by this factor.
_CAUTION, _MOST_SETBACKS = 0.7, 6


class Learner(Protocol):
    """A training recipe: a stream of losses for the optimiser, and a score for the result."""

    rate: float  # the peak learning rate
    stepper: Stepper  # the step with the corrector that is being trained
    trained: nn.Module  # the module whose parameters the optimiser moves

    def optimiser(self) -> torch.optim.Optimizer:
        """Return a new optimiser for `trained`. The loop sets its learning rate."""

    def use_window(self, states: Tensor, left: list[int]) -> None:
        """Set the training states, `(state, channel, *space)`, from the first steps of a run.

        `left[k]` is the number of steps from state `k` to the end of that training window.
        """

    def calibrate(self, random: np.random.Generator) -> None:
        """Set the corrector's input and output scales from the training states, before training."""

    def losses(self, random: np.random.Generator) -> Iterator[Tensor]:
        """Yield scalar losses without end. The optimiser makes an update after each."""

    def score(self, bound: float) -> float:
        """Return the validation residual of the current model. Lower is better.

        A model that is worse than `bound` may be given up early, and score infinity.
        """


@dataclass(frozen=True)
class Hooks:
    """A user's own parts of the optimisation loop: the arguments of `Hybrid.fit` of those names."""

    optimiser: Callable[[list[nn.Parameter]], torch.optim.Optimizer] | None = None
    callback: Callable[[int, float], object] | None = None

    optimiser_name: str = field(default="", init=False)  # by which a checkpoint knows it

    def __post_init__(self) -> None:
        if not (self.callback is None or callable(self.callback)):
            raise InputError("callback must be a function of the update's number and its loss.")
        if self.optimiser is None:
            return
        made = callable(self.optimiser) and self.optimiser([nn.Parameter(torch.zeros(2, 2))])
        if not isinstance(made, torch.optim.Optimizer):
            raise InputError(
                "optimiser must make one from a list of weights, as torch.optim.AdamW or "
                "lambda weights: torch.optim.SGD(weights, 0.01, momentum=0.9) does."
            )
        vars(self)["optimiser_name"] = type(made).__name__
        closure = inspect.signature(made.step).parameters.get("closure")
        if closure and closure.default is closure.empty:
            raise InputError(
                f"{type(made).__name__} must evaluate one loss many times, but each update has "
                "other samples. Take a stochastic optimiser, such as torch.optim.AdamW."
            )


@dataclass
class Record:
    """A training's counters, timings and validation scores, as kept in checkpoints and reports."""

    iterations: int = 0
    seconds: float = 0.0
    marks_passed: int = 0  # how many of the planned validations are done
    setbacks: int = 0  # how often a stretch was undone because it stopped being finite
    judging_seconds: float = 0.0  # how long the latest validation took
    checkpoints: list[CheckpointScore] = field(default_factory=list)  # the score of each validation
    losses: list[float | None] = field(default_factory=list)  # of each update
    is_stopped: bool = False  # whether the user's callback has ended the training


@torch.no_grad()
def _sum_over_ranks(decomp: Decomposition, tensors: Sequence[Tensor], weight: float = 1) -> None:
    """Replace each tensor by the sum of each rank's `weight` times it, in one message."""
    if decomp.distributed:
        joined = decomp.total(weight * torch.cat([tensor.flatten() for tensor in tensors]))
        for tensor, part in zip(tensors, joined.split([tensor.numel() for tensor in tensors])):
            tensor.copy_(part.view_as(tensor))


class Loop:
    """The optimisation loop that trains a `learner`, with a learning rate schedule and rollback.

    It counts iterations and seconds in `record`, and resumes from the counts that it finds there.
    """

    def __init__(self, learner: Learner, settings: Settings, record: Record, hooks: Hooks) -> None:
        self.learner, self.settings, self.record, self.hooks = learner, settings, record, hooks
        self.decomp = learner.stepper.decomp
        self._started = self.decomp.clock() - record.seconds

    @functools.cached_property
    def _parts(self) -> dict[str, Any]:
        """The corrector, the trained module and the optimiser, whose states a checkpoint saves.

        They are gathered on first use, because the SOAP optimiser takes seconds to import.
        """
        corrector, trained = self.learner.stepper.corrector, self.learner.trained
        own = self.hooks.optimiser
        optimiser = own(list(trained.parameters())) if own else self.learner.optimiser()
        rates = [group["lr"] if own else self.learner.rate for group in optimiser.param_groups]
        self._peak_rates = [self.settings.learning_rate or rate for rate in rates]
        return {"corrector": corrector, "trained": trained, "optimiser": optimiser}

    def tensors(self) -> dict[str, Any]:
        """Return a copy of the weights and of the optimiser's state."""
        return {name: copy.deepcopy(part.state_dict()) for name, part in self._parts.items()}

    def restore(self, tensors: dict[str, Any]) -> None:
        """Go back to the weights and the optimiser's state that `tensors()` has returned."""
        for name, part in self._parts.items():
            part.load_state_dict(copy.deepcopy(tensors[name]))

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """The time that is spent within it does not count against the budget."""
        began = self.decomp.clock()
        yield
        self._started += self.decomp.clock() - began

    def progress(self) -> float:
        """Update the record's seconds, and return the share of the training that is done."""
        record = self.record
        record.seconds = self.decomp.clock() - self._started
        if record.is_stopped:
            return 1.0
        # The last validation has to fit in the budget too.
        return self.settings.progress(record.iterations, record.seconds + record.judging_seconds)

    def _update(self, loss: Tensor, parameters: list[nn.Parameter], progress: float) -> bool:
        """Take a step of the optimiser. Return False if the loss or its gradient is not finite."""
        optimiser, record = self._parts["optimiser"], self.record
        optimiser.zero_grad()
        if not loss.isfinite():
            return False
        (loss / self.decomp.size).backward()  # Each rank has the whole loss.
        _sum_over_ranks(self.decomp, [p.grad for p in parameters if p.grad is not None])
        if not nn.utils.clip_grad_norm_(parameters, 1.0).isfinite():
            return False
        schedule = min(record.iterations / _WARM_UP, 1, (1.01 - progress) / _DECAY)
        caution = _CAUTION ** min(record.setbacks, _MOST_SETBACKS)
        for group, rate in zip(optimiser.param_groups, self._peak_rates):
            group["lr"] = rate * schedule * caution
        optimiser.step()
        # All take the first rank's weights, because devices need not round alike.
        _sum_over_ranks(self.decomp, parameters, self.decomp.leads)
        return True

    def stretch(self, mark: float, bar: Any) -> None:
        """Make up to `STRETCH` optimiser updates, until the share `mark` of training is done.

        The progress is shown on `bar`. If a loss, a gradient or a weight stops being finite, all of
        these updates are undone.
        """
        before, parameters = self.tensors(), list(self.learner.trained.parameters())
        random = np.random.default_rng([self.settings.seed, self.record.iterations])
        torch.default_generator.manual_seed(int(random.integers(2**62)))
        for loss in itertools.islice(self.learner.losses(random), STRETCH):
            self.record.iterations += 1
            progress = self.progress()
            is_finite = self._update(loss, parameters, progress)
            self.record.losses.append(finite_or_none(float(f"{(value := loss.item()):.4g}")))
            answer = self.hooks.callback and self.hooks.callback(self.record.iterations, value)
            self.record.is_stopped = self.decomp.anywhere(answer is True or answer is np.True_)
            bar.set_postfix_str(f"loss {value:.3f}", refresh=False)
            bar.update(int(100 * progress) - bar.n)
            if not is_finite or progress >= mark or self.record.is_stopped:
                break
        if not (is_finite and all(parameter.isfinite().all() for parameter in parameters)):
            self.restore(before)
            self.record.setbacks += 1
