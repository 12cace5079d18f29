"""All that the method asks of a discretisation: a problem's equations on one grid.

The prediction (Eq. 8), the residual (Eq. 16) and the defect all follow from a space's `system` and
`resample`. A state is `(batch, channel, *points)`, or under MPI this rank's block of that.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self, cast

import numpy as np
import torch
from torch import Tensor

from hybridflow.method.defect import USUAL_RULE, Defect, DefectRule, TwoGrid
from hybridflow.method.norms import medians
from hybridflow.method.prior import BasePrior, adapted
from hybridflow.method.residual import propagated, weak_residual
from hybridflow.parallel.decomposition import SERIAL, Decomposition
from hybridflow.parallel.padding import Padding
from hybridflow.protocols import Prior
from hybridflow.support.channels import Fields, Operator
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.intervals import AUTONOMOUS, Interval, Timeline
from hybridflow.timestepping.system import System

Rewrite = Callable[[Any], Any]  # from one SymPy expression to another

_RIPPLE = 1e-4  # of a field's scale: differences between neighbours that are too small for a shock


class OfTwoStates(Protocol):
    """A function of two states and a time: a projection, a residual or a defect.

    A projection takes the new state, the one before, and the time of the new one. A residual or a
    defect takes the states at the start and at the end of a step, and the time of its start.
    """

    def __call__(self, first: Tensor, second: Tensor, t: float = ..., /) -> Tensor: ...


class Prediction(NamedTuple):
    """The prior's next state on the fine grid (Eq. 8), and by-products that a corrector can use."""

    state: Tensor
    dropped: Tensor | None = None  # the part of the old state that the prior's grid does not hold
    defect: Tensor | None = None


class Needs(NamedTuple):
    """The by-products of a `Prediction` that a corrector would use. A space may leave them out."""

    dropped: bool = False
    defect: DefectRule | None = None


class Modes(Protocol):
    """A spectral transform between fields and their complex coefficients."""

    @property
    def shape(self) -> Points:
        """The number of coefficients along each axis."""

    def forward(self, field: Tensor) -> Tensor:
        """Return the coefficients `(batch, channel, *shape)` of a field on the grid."""

    def backward(self, modes: Tensor) -> Tensor:
        """Return the values on the grid, `(batch, channel, *points)`, of some coefficients."""


class Space(ABC):
    """A problem's equations, discretised on one grid.

    A subclass sets the first three attributes and implements the three abstract methods. All else
    has a default, which it overrides where it knows better or has a faster way.
    """

    points: Points  # the size of the whole grid along each axis
    state_fields: Fields  # the name and the shape of each field, in the order of the channels
    padding: Padding  # how a field continues into ghost cells beyond each edge
    decomp: Decomposition = SERIAL  # how the grid is shared out among ranks
    timeline: Timeline = AUTONOMOUS  # whether the data depend on time, and when they jump or kink
    # The factor by which the error in space falls when the cells are halved: 2 to the power of the
    # order. It is None for a spectral basis, whose error on the target grid is taken as zero.
    error_ratio: float | None = None
    # "polar", "sphere" or "spherical" if the axes are curvilinear, and "" if they are Cartesian.
    coordinate_system = ""
    # The share of the cells that lie outside solids. A mean square is divided by it.
    fluid_share = 1.0
    # True if prolonging a coarse state and restricting it again changes it, as with cut cells.
    has_lossy_transfers = False
    # True if shallow water starts with dry land, whose edge a coarser grid would move.
    has_shore = False
    # True if a residual takes sparse solves, and so costs far more than an update of a network.
    is_costly = False
    # True if L carries waves, so that the two kinds of midpoint of a `Defect` differ.
    has_waves = False
    # True if the solution can steepen into a shock or a kink, which the basis cannot hold.
    can_steepen = False
    # True if the equations multiply fields on a spectral grid, so that dealiasing costs time.
    can_alias = False
    # True if all axes are periodic or polynomial and no term is above quadratic. One evaluation of
    # F then at most doubles the highest wavenumber or degree of a state.
    has_few_harmonics = False

    # What a discretisation must give.

    @abstractmethod
    def coordinates(self) -> dict[str, Array]:
        """Return the positions of the whole grid's points along each axis, by the axis's name."""

    @abstractmethod
    def resample(self, state: Tensor, points: Points, increment: bool = False) -> Tensor:
        """Return a state on any grid of this domain, transferred to the grid of `points`.

        An `increment` is a difference of two states, so it is zero at fixed walls.
        """

    @abstractmethod
    def system(self, points: Points, intervals: Sequence[Interval]) -> System:
        """Return the equations on the grid of `points`, for a step that spans `intervals`.

        Their linear part L holds all that is stiff during such a step.
        """

    # Other grids.

    def counted(self, state: Tensor) -> Tensor:
        """Weight a state on any grid so that its RMS is that over the domain that the user gave."""
        return state

    def coarsened(self, points: Points) -> Self:
        """Return the space of the same equations on the grid of `points`."""
        space = copy.copy(self)
        space.points = points
        return space

    def rearranged(self) -> Self:
        """Return this space, with its terms shared between L and F in the way that costs least.

        The solution is the same, but not the error of a step. So it suits adaptive steps and error
        estimates, but not a trained corrector.
        """
        return self

    def suited(self, points: Points, coarse: Points) -> Points:
        """Adjust a proposed grid size `points` to one that this discretisation can use.

        By default any size will do. On a sphere, it gets the aspect ratio of the grid `coarse`.
        """
        return points

    def high_pass_filter(self, points: Points) -> Operator:
        """Return the map from a state to the part of it that the grid of `points` cannot hold."""
        return lambda state: state - self.resample(self.resample(state, points), self.points)

    # The parts of a step, in the order of the paper's equations.

    def tendency(self, state: Tensor, t: float = 0.0) -> Tensor:
        """Return the time derivative that the PDE gives to `state` at the time `t`: G of Eq. 1."""
        system = self.system(self.points, [Interval(t, 0)])
        rate = system.rate(t, system.filtered(system.encode(state, t)))
        return cast(Tensor, system.decode_change(rate).to(state.dtype))

    def predict(
        self, prior: BasePrior, state: Tensor, t: float, tau: float, needs: Needs
    ) -> Prediction:
        """Restrict a state, advance it by `tau` with the prior, and prolong the result (Eq. 8).

        A subclass may also return what a corrector `needs`, if that saves transforms.
        """
        stepped = prior.advance(self.resample(state, prior.points), t, tau)
        return Prediction(self.resample(stepped, self.points))

    def projections(self) -> list[OfTwoStates]:
        """Return the maps that impose the problem's constraints after a step (Eq. 13), in order."""
        return []

    def residual(self, tau: float, halvings: int = 0) -> OfTwoStates:
        """Return the function `(before, after, t)` that gives a step's weak residual (Eq. 16).

        The step has the length `tau`, and is integrated by `2**halvings` Simpson rules.
        """

        def residual(before: Tensor, after: Tensor, t: float = 0.0) -> Tensor:
            intervals = self.timeline.intervals(t, tau)
            system = self.system(self.points, intervals)
            return cast(Tensor, weak_residual(system, intervals, halvings, before, after).to(after))

        return residual

    def two_grid(self, prior: BasePrior, intervals: Sequence[Interval]) -> TwoGrid:
        """Return the equations on this grid and on the prior's, for a step over `intervals`."""
        fine, coarse = (self.system(points, intervals) for points in (self.points, prior.points))
        return TwoGrid(fine, coarse, (self.points, prior.points), self.resample)

    def defect_at(self, prior: BasePrior, t: float, tau: float, rule: DefectRule) -> Defect:
        """Return the numerical correction to the prior's step from `t` to `t + tau`."""
        intervals = self.timeline.intervals(t, tau)
        grids = self.two_grid(prior, intervals)
        return Defect(grids, intervals, self.timeline.driven, prior.is_imitated, rule)

    def defect(self, prior: Prior, tau: float, rule: DefectRule = USUAL_RULE) -> OfTwoStates:
        """Return a function `(state, predicted, t)` that corrects the prior's step numerically.

        Its result, the defect, is an exponential midpoint step of `tau` on this grid less
        `predicted`.
        """
        coarse_solver = adapted(prior)

        def defect(state: Tensor, predicted: Tensor, t: float = 0.0) -> Tensor:
            correct = self.defect_at(coarse_solver, t, tau, rule)
            return cast(Tensor, correct(state, predicted).to(state))

        return defect

    def damper(self, strength: float) -> Operator:
        """Return the map from a state to the change that damps its short waves.

        By default it is a fourth difference that scales the shortest by `1/(1 + strength)`.
        """
        scalars = self.padding.for_scalars()
        axes = range(len(self.points))
        share = strength / (1 + strength) / (16 * len(axes))

        def change(state: Tensor) -> Tensor:
            total = torch.zeros_like(state)
            for axis in axes:
                widths = [(2, 2) if other == axis else (0, 0) for other in axes]
                total = total - share * torch.diff(scalars(state, widths), n=4, dim=axis + 2)
            return total

        return change

    # What training asks.

    def geometry(self, rewrite: Rewrite | None = None) -> Tensor:
        """Return fixed fields `(1, n, *points)` that show a network where the equations vary.

        Only models in files of version 2 pass `rewrite`, which is applied to the terms of the
        equations before their coefficients are collected.
        """
        return torch.zeros((1, 0, *self.decomp.shape(self.points)), dtype=torch.float64)

    def metric(self, tau: float, steps: int) -> Operator:
        """Return a linear map that weights a step's error for the training loss.

        Each part of the error counts by how much of it lasts for `steps` steps of `tau`. The
        default is the identity.
        """
        return lambda error: error

    def stiffness_weights(self, tau: float) -> Operator | None:
        """Return the map that divides each mode by `1 + tau |L|/2`, or None if there are no modes.

        That is the factor by which the plain residual of Eq. 15 magnifies an error in the mode.
        """
        return None

    def modes(self) -> Modes | None:
        """Return a spectral basis that decouples the equations near a uniform state, or None."""
        return None

    def uniform(self, state: Tensor) -> Tensor:
        """Return a state near `state` that is as uniform as the walls allow, in float64.

        It is a batch of one.
        """
        return medians(self.decomp, state.double()).expand(1, *state.shape[1:])

    # What error estimates, warnings and plans ask.

    def propagator(self, tau: float, t: float = 0.0) -> Operator:
        """Return the map `exp(-L tau)` on increments, for the step that starts at `t`."""
        system = self.system(self.points, self.timeline.intervals(t, tau))

        def propagate(increment: Tensor) -> Tensor:
            moved = propagated(system, tau, system.encode_change(increment))
            return cast(Tensor, system.decode_change(moved).to(increment))

        return propagate

    def data_at(self, t: float) -> list[Tensor]:
        """Return the grid values `(*points)` at `t` of each coefficient that varies in x and t.

        Source terms count as coefficients.
        """
        return []

    def cells_crossed(self, state: Tensor, tau: float) -> float:
        """Return the Courant number of a step of `tau`, or 0 if the solver itself keeps it safe."""
        return 0.0

    def roughness(self, state: Tensor, scales: Tensor) -> float:
        """Return how near a state is to a shock, from 0 to 1, if the solution `can_steepen`.

        It is the largest share of any channel's squared slopes that lies in short waves. A channel
        that is negligible beside its entry in `scales` does not count.
        """
        points = self.decomp.points(state)
        half = tuple(max(min(n, 4), 2 * (n // 4)) for n in points)
        short = state - self.resample(self.resample(state, half), points)

        def squared_slopes(x: Tensor) -> Array:
            steps = (x.diff(dim=axis).square().flatten(2).sum(2) for axis in range(2, x.ndim))
            return np.asarray(self.decomp.total(cast(Tensor, sum(steps)).cpu().numpy()))

        floor = math.prod(points) * (_RIPPLE * scales.flatten().cpu().numpy()) ** 2 + 1e-300
        return float((squared_slopes(short) / (squared_slopes(state) + floor)).max())

    def cannot_carry(self, states: Tensor) -> bool:
        """Return whether any of the `states` has a jump that this basis would turn into ripples."""
        return False

    def split(self, states: Tensor, times: Sequence[float]) -> tuple[Any, ...]:
        """Return linear terms that, moved from F into L in `dt(y) + L y = F`, allow longer steps.

        They are `Linear` objects, chosen for a solution that passes through the batch of `states`,
        each at its entry of `times`.
        """
        return ()

    def growing_waves(self, states: Tensor, times: Sequence[float], span: float) -> Points:
        """Return the least grid that holds the short waves that would grow within the time `span`.

        The equations are linearised about each of the batch of `states`, at its entry of `times`.
        """
        return (0,) * len(self.points)

    def coarser_solver(self, tau: float) -> tuple[Points, Callable[[Tensor, float], Tensor]] | None:
        """Return a grid of half the cells, and an uncorrected solver `(state, t)` for a step on it.

        Richardson's extrapolation with it gives this grid's own error. Returns None for a
        discretisation with no `error_ratio`, such as a spectral one.
        """
        return None
