"""What a baseline is to the training loop."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from hybridflow.baselines.task import BaselineTask


class Method(nn.Module):
    """A network and its loss. It is built as `Method(task, **settings)`, for each of `candidates`.

    Adam trains it from `rate` for `adam_share` of the budget, and L-BFGS in float64 for the rest.
    """

    title: ClassVar[str]
    notice: ClassVar[str] = ""
    candidates: ClassVar[Sequence[dict[str, Any]]]
    rate, betas, adam_share = 1e-3, (0.9, 0.999), 1.0
    network: nn.Module

    def __init__(self, task: BaselineTask) -> None:
        super().__init__()
        self.task = task

    @property
    def like(self) -> Tensor:
        """Has the type and the device of the weights."""
        return next(self.network.parameters())

    def prepare(self, progress: float, fixed: bool) -> None:
        """Before each update. L-BFGS needs a loss that stays `fixed` between updates."""

    def loss(self) -> Tensor:
        raise NotImplementedError

    def observe(self) -> None:
        """After each backward pass."""

    def ascending(self) -> list[nn.Parameter]:
        """Parameters that maximise the loss."""
        return []

    def score(self) -> float:
        """A plain residual over the window, to choose among candidates and checkpoints."""
        raise NotImplementedError

    def plain_loss(self) -> float:
        """Its own loss over the whole window, with no curriculum and no weights that adapt."""
        return self.score()

    def forecast(self, steps: Sequence[int]) -> Iterator[Tensor]:
        """The states `(1, channel, *points)` at increasing `steps`, in one run from step 0."""
        raise NotImplementedError


def mean_square(values: Tensor) -> Tensor:
    return values.square().mean() if values.numel() else torch.zeros((), device=values.device)
