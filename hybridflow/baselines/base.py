"""The task that every neural baseline is given, and the interface through which it is trained."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from hybridflow.method.norms import variation
from hybridflow.parallel.decomposition import SERIAL
from hybridflow.problem.equations.algebra import Jet, raised
from hybridflow.problem.problem import Problem
from hybridflow.support.channels import channel_slices

_AT_REST = 1e-20  # A variance below this share of the squared mean is round-off.
_NEGLIGIBLE = 1e-24  # A variance below this share of the largest is no scale to divide by.


@dataclass(frozen=True)
class BaselineTask:
    """What a neural baseline must learn: a problem's solution over `window` steps of length `tau`.

    It also gives the scales that normalise the network's outputs and residuals. They come from the
    initial state and its rate of change: a baseline sees no numerical solver or reference solution.
    """

    problem: Problem
    tau: float
    window: int
    device: torch.device

    @property
    def duration(self) -> float:
        """The length of the training window, in the problem's unit of time."""
        return self.window * self.tau

    @property
    def start(self) -> float:
        """The time of the initial state."""
        return self.problem.space.statement.start

    @property
    def dimension(self) -> int:
        """The number of spatial axes."""
        return len(self.problem.points)

    @functools.cached_property
    def initial(self) -> Tensor:
        """The initial state `(1, channel, *points)` in float64, projected onto the constraints."""
        state = self.problem.initial_state()
        for project in self.problem.space.projections():
            state = project(state, state, self.start)
        return state

    @functools.cached_property
    def _all_channels(self) -> Tensor:
        """The initial state `(1, channel, *points)`, with diagnostic fields such as a pressure."""
        zero = (0,) * self.dimension
        wanted = [Jet(channel, zero) for channel in range(len(self.problem.pde.names))]
        return torch.stack(self.problem.space.jet_values(self.initial, wanted, self.start), 1)

    @functools.cached_property
    def levels(self) -> Tensor:
        """The initial mean `(channel,)` of each scalar component, pressures included."""
        return self._all_channels[0].flatten(1).mean(1)

    @functools.cached_property
    def scales(self) -> Tensor:
        """The initial RMS deviation `(channel,)` of each scalar component from its mean.

        A vector's components share one scale. A uniform field gets the change that its initial
        rate would make in a quarter of the window.
        """
        problem, state = self.problem, self.initial
        variances = variation(SERIAL, self._all_channels)[0].flatten(1).square().mean(1)
        times = self.start + self.duration * np.arange(4 if problem.is_driven else 1) / 4
        changes = [problem.space.residual(self.tau)(state, state, t)[0] for t in times.tolist()]
        change = torch.stack(changes, 1).flatten(1).square().mean(1)
        for part in channel_slices(problem.state_fields).values():
            variance = variances[part].mean()
            at_rest = variance <= _AT_REST * self.levels[part].square().mean()
            variances[part] = change[part].mean() * (self.window / 4) ** 2 if at_rest else variance
        largest = float(variances[: problem.pde.size].max()) or 1.0
        return torch.where(variances > _NEGLIGIBLE * largest, variances, largest).sqrt()

    @functools.cached_property
    def wavenumbers(self) -> list[float]:
        """The initial state's typical wavenumber along each axis, used to scale derivatives.

        It is the largest `RMS(du/dx) / scale(u)` over the components u, and at least `2 / length`.
        """
        channels, wavenumbers = self.problem.pde.size, []
        for index, axis in enumerate(self.problem.axes):
            wanted = [Jet(c, raised((0,) * self.dimension, index)) for c in range(channels)]
            slopes = torch.cat(self.problem.space.jet_values(self.initial, wanted))
            relative = slopes.flatten(1).square().mean(1).sqrt() / self.scales[:channels]
            wavenumbers.append(max(float(relative.max()), 2 / axis.length))
        return wavenumbers


class Baseline(nn.Module):
    """The base of the neural PDE solvers that a hybrid is compared with: a network and its loss.

    A subclass is built as `cls(task, **settings)`.

    Attributes:
        title: The name in tables and messages.
        notice: What its user must be told before it trains, such as terms of use.
        candidates: The `settings` that compete at the start of a training.
        rate, betas: Adam's learning rate and moment decays.
        adam_share: The share of the budget in which Adam trains. L-BFGS takes the rest, in float64.
    """

    title: ClassVar[str]
    notice: ClassVar[str] = ""
    candidates: ClassVar[Sequence[dict[str, Any]]]
    rate = 1e-3
    betas = (0.9, 0.999)
    adam_share = 1.0
    network: nn.Module

    def __init__(self, task: BaselineTask) -> None:
        super().__init__()
        self.task = task

    def prepare(self, progress: float, fixed: bool) -> None:
        """Set up the next update, at `progress` from 0 to 1 through the training.

        If `fixed` is set, the loss must stay the same function between updates, as L-BFGS needs.
        """

    def loss(self) -> Tensor:
        """The scalar training loss that the optimiser's next update minimises."""
        raise NotImplementedError

    def observe(self) -> None:
        """A hook that follows each backward pass, for methods that adapt to the gradients."""

    def ascending(self) -> list[nn.Parameter]:
        """The parameters outside the network, which are trained to maximise the loss."""
        return []

    def score(self) -> float:
        """An unweighted norm of the PDE's residual over the training window.

        The training keeps the candidate settings and the weights for which it is lowest.
        """
        raise NotImplementedError

    def plain_loss(self) -> float:
        """The method's loss over the whole window, with no curriculum and no adaptive weights."""
        return float(self.loss().detach())

    def forecast(self, steps: Sequence[int]) -> Iterator[Tensor]:
        """Yield the predicted states `(1, channel, *points)` at increasing `steps`."""
        raise NotImplementedError


def mean_square(values: Tensor) -> Tensor:
    """The mean of the squares of all entries, or zero if there are none."""
    return values.square().mean() if values.numel() else torch.zeros((), device=values.device)
