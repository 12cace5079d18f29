"""What every baseline is given: the equations, the initial state, the window, and scales."""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hybridflow.method.norms import variation
from hybridflow.parallel.decomposition import SERIAL
from hybridflow.problem.equations.algebra import Jet, raised
from hybridflow.problem.problem import Problem
from hybridflow.support.channels import channel_slices


@dataclass(frozen=True)
class BaselineTask:
    """No prior, defect or reference is in here. Sizes come from the initial state and its rate."""

    problem: Problem
    tau: float
    window: int
    device: torch.device

    @property
    def duration(self) -> float:
        return self.window * self.tau

    @property
    def start(self) -> float:
        return self.problem.space.statement.start

    @property
    def dimension(self) -> int:
        return len(self.problem.points)

    @functools.cached_property
    def initial(self) -> Tensor:
        """Projected, as a hybrid's is: `(1, channel, *points)` on the host, in float64."""
        state = self.problem.initial_state()
        for project in self.problem.space.projections():
            state = project(state, state, self.start)
        return state

    @functools.cached_property
    def _all_channels(self) -> Tensor:
        zero = (0,) * self.dimension
        wanted = [Jet(channel, zero) for channel in range(len(self.problem.pde.names))]
        return torch.stack(self.problem.space.jet_values(self.initial, wanted, self.start), 1)

    @functools.cached_property
    def levels(self) -> Tensor:
        """The mean of each of the system's channels, pressures included."""
        return self._all_channels[0].flatten(1).mean(1)

    @functools.cached_property
    def scales(self) -> Tensor:
        """How far each of them departs from its level. A vector's components share one scale."""
        problem, state = self.problem, self.initial
        scales = variation(SERIAL, self._all_channels)[0].flatten(1).square().mean(1)
        # A field at rest gets what its first rate would give it over part of the window.
        times = self.start + self.duration * np.arange(4 if problem.is_driven else 1) / 4
        changes = [problem.space.residual(self.tau)(state, state, t)[0] for t in times.tolist()]
        change = torch.stack(changes, 1).flatten(1).square().mean(1)
        for part in channel_slices(problem.state_fields).values():
            own = scales[part].mean()
            at_rest = own <= 1e-20 * self.levels[part].square().mean()
            scales[part] = change[part].mean() * (self.window / 4) ** 2 if at_rest else own
        largest = float(scales[: problem.pde.size].max()) or 1.0
        return torch.where(scales > 1e-24 * largest, scales, largest).sqrt()

    @functools.cached_property
    def wavenumbers(self) -> list[float]:
        """The typical one along each axis."""
        size, found = self.problem.pde.size, []
        for index, axis in enumerate(self.problem.axes):
            order = raised((0,) * self.dimension, index)
            slopes = self.problem.space.jet_values(
                self.initial, [Jet(c, order) for c in range(size)]
            )
            relative = torch.cat(slopes).flatten(1).square().mean(1).sqrt() / self.scales[:size]
            found.append(max(float(relative.max()), 2 / axis.length))
        return found
