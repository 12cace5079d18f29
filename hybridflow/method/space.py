"""A problem on one grid. From its `system` and its transfers follows all that a hybrid needs."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from hybridflow.method.defect import Defect, TwoGrid
from hybridflow.method.norms import medians
from hybridflow.method.prior import BasePrior, adapted
from hybridflow.method.residual import propagated, weak_residual
from hybridflow.parallel.decomposition import SERIAL, Decomposition
from hybridflow.parallel.padding import Padding
from hybridflow.problem.equations.algebra import Expr
from hybridflow.problem.equations.pde import Linear
from hybridflow.protocols import Prior
from hybridflow.support.channels import Fields, Operator
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.intervals import AUTONOMOUS, Interval, Timeline
from hybridflow.timestepping.system import System

Rewrite = Callable[[Expr], Expr]


class OfTwoStates(Protocol):
    def __call__(self, first: Tensor, second: Tensor, t: float = ..., /) -> Tensor:
        """For a projection, `t` is the time of the first. For a step, it is that of its start."""


class Prediction(NamedTuple):
    """The result of Eq. 8, with what a corrector would compute from it, where that was at hand."""

    state: Tensor
    dropped: Tensor | None = None  # the part of the state that the prior's grid does not hold
    defect: Tensor | None = None


class Needs(NamedTuple):
    """Which of those a corrector would use, and how its defect takes the midpoint."""

    dropped: bool = False
    defect: bool = False
    plain_midpoint: bool = False


class Modes(Protocol):
    """A transform to coefficients `(batch, channel, *shape)`."""

    @property
    def shape(self) -> Points: ...

    def forward(self, field: Tensor) -> Tensor: ...

    def backward(self, modes: Tensor) -> Tensor: ...


class Space(ABC):
    """A discretisation gives the first three attributes and the abstract methods."""

    points: Points
    state_fields: Fields
    padding: Padding
    decomp: Decomposition = SERIAL
    timeline: Timeline = AUTONOMOUS
    # By how much its error falls when the cells are halved, if even the target grid's counts.
    error_ratio: float | None = None
    coordinate_system = ""  # "polar", "sphere" or "spherical", if it is not drawn as it is
    fluid_share = 1.0  # of the cells. The others are in solids, and an RMS must not count them.
    has_lossy_transfers = False  # whether going up and down again changes a coarse state
    has_shore = False  # whether it starts with dry land, whose edge a coarser grid would move
    is_costly = False  # whether a residual costs far more than an update of the network
    has_waves = False  # whether a defect's `plain_midpoint` makes a difference
    can_steepen = False  # whether the equations can make a shock that it cannot hold
    can_alias = False  # whether its spectral solver can save the dealiasing
    has_few_harmonics = False  # whether it is periodic, and its terms are at most quadratic

    @abstractmethod
    def coordinates(self) -> dict[str, Array]: ...

    @abstractmethod
    def resample(self, state: Tensor, points: Points, increment: bool = False) -> Tensor:
        """A state on another grid. An `increment` is a difference of states: 0 at fixed walls."""

    @abstractmethod
    def system(self, points: Points, intervals: Sequence[Interval]) -> System:
        """The equations on a grid, with all in L that is stiff during one step of those pieces."""

    def coarsened(self, points: Points) -> Self:
        """The same equations on another grid."""
        space = copy.copy(self)
        space.points = points
        return space

    def suited(self, points: Points, coarse: Points) -> Points:
        """A grid near `points` whose angles are in the proportion of those of `coarse`."""
        return points

    def projections(self) -> list[OfTwoStates]:
        """The factors of Eq. 13, each a function of the new state, the one before and the time."""
        return []

    def predict(
        self, prior: BasePrior, state: Tensor, t: float, tau: float, needs: Needs
    ) -> Prediction:
        """Eq. 8. A discretisation may share its transforms with what else is needed."""
        stepped = prior.advance(self.resample(state, prior.points), t, tau)
        return Prediction(self.resample(stepped, self.points))

    def residual(self, tau: float, halvings: int = 0) -> OfTwoStates:
        """Eq. 16 from the states at both ends of a step, with `2**halvings` Simpson rules in it."""

        def residual(before: Tensor, after: Tensor, t: float = 0.0) -> Tensor:
            intervals = self.timeline.intervals(t, tau)
            found: Tensor = weak_residual(
                self.system(self.points, intervals), intervals, halvings, before, after
            )
            return found.to(after)

        return residual

    def two_grid(self, prior: BasePrior, intervals: Sequence[Interval]) -> TwoGrid:
        fine, coarse = (self.system(points, intervals) for points in (self.points, prior.points))
        return TwoGrid(fine, coarse, (self.points, prior.points), self.resample)

    def defect_at(self, prior: BasePrior, t: float, tau: float, plain_midpoint: bool) -> Defect:
        intervals, driven = self.timeline.intervals(t, tau), self.timeline.driven
        return Defect(
            self.two_grid(prior, intervals), intervals, driven, prior.is_imitated, plain_midpoint
        )

    def defect(self, prior: Prior, tau: float, plain_midpoint: bool = False) -> OfTwoStates:
        """From a state and the prior's prediction to their defect."""
        own = adapted(prior)

        def defect(state: Tensor, predicted: Tensor, t: float = 0.0) -> Tensor:
            found: Tensor = self.defect_at(own, t, tau, plain_midpoint)(state, predicted)
            return found.to(state)

        return defect

    def propagator(self, tau: float, t: float = 0.0) -> Operator:
        """Moves an increment over one step by the linear part of the equations alone."""
        system = self.system(self.points, self.timeline.intervals(t, tau))
        return lambda x: system.decode_change(propagated(system, tau, system.encode_change(x))).to(
            x
        )

    def high_pass_filter(self, points: Points) -> Operator:
        """The part of a state that a coarser grid does not hold."""
        return lambda state: state - self.resample(self.resample(state, points), self.points)

    def geometry(self, rewrite: Rewrite | None = None) -> Tensor:
        """Fields `(1, n, *points)` that tell a network where the equations vary."""
        return torch.zeros((1, 0, *self.decomp.shape(self.points)), dtype=torch.float64)

    def data_at(self, t: float) -> list[Tensor]:
        """The values `(*points)` of each coefficient and source whose shape changes in time."""
        return []

    def damper(self, strength: float) -> Operator:
        """The change to a state that scales its shortest wave by about `1/(1 + strength)`."""
        scalars, axes = self.padding.for_scalars(), range(len(self.points))
        share = strength / (1 + strength) / (16 * len(axes))

        def change(state: Tensor) -> Tensor:
            total = torch.zeros_like(state)
            for axis in axes:
                widths = [(2, 2) if other == axis else (0, 0) for other in axes]
                total = total - share * torch.diff(scalars(state, widths), n=4, dim=axis + 2)
            return total

        return change

    def metric(self, tau: float, steps: int) -> Operator:
        """Weights a one-step error by how much of it is left over `steps` further steps."""
        return lambda error: error

    def modes(self) -> Modes | None:
        """Those that do not interact near a `uniform` state, if there are such."""
        return None

    def uniform(self, state: Tensor) -> Tensor:
        """A uniform state near `state`, as a batch of one in float64."""
        return medians(self.decomp, state.double()).expand(1, *state.shape[1:])

    def stiffness_weights(self, tau: float) -> Operator | None:
        """Undoes the factor by which a plain residual magnifies an error in each stiff mode."""
        return None

    def tendency(self, state: Tensor, t: float = 0.0) -> Tensor:
        """G of Eq. 1."""
        system = self.system(self.points, [Interval(t, 0)])
        found: Tensor = system.decode_change(
            system.rate(t, system.filtered(system.encode(state, t)))
        )
        return found.to(state.dtype)

    def cells_crossed(self, state: Tensor, tau: float) -> float:
        """The Courant number of a step, where nothing else watches it."""
        return 0.0

    def roughness(self, state: Tensor, scales: Tensor) -> float:
        """If it `can_steepen`, the largest share of a channel's squared slopes in short waves."""
        return 0.0

    def split(self, states: Tensor, times: Sequence[float]) -> tuple[Linear, ...]:
        """Linear terms worth adding to both sides, for a solution that passes through `states`."""
        return ()

    def growing_waves(self, states: Tensor, times: Sequence[float], span: float) -> Points:
        """The least grid that holds the short waves that would grow near `states` within `span`."""
        return (0,) * len(self.points)

    def coarser_solver(self, tau: float) -> tuple[Points, Callable[[Tensor, float], Tensor]] | None:
        """With an `error_ratio`: a grid of half the cells, and a plain step on it from a time."""
        return None
