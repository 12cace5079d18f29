"""What only some priors and spaces can do. Each ability is asked for here, and nowhere else."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, cast, runtime_checkable

from torch import Tensor

from hybridflow.protocols import (
    Array,
    Operator,
    Pair,
    Points,
    Posed,
    Prior,
    Projection,
    Space,
    Team,
)

Advance = Callable[[Tensor, float, int], Tensor]  # a state, a substep's length and their number
# Linear terms that are added to both sides: each a row, a column, a derivative and a factor.
Split = tuple[tuple[int, int, tuple[int, ...], float], ...]


class Tuning(NamedTuple):
    """How a spectral solver departs from the equations as they were written, to save time."""

    split: Split = ()
    dealias: bool = True


UNTUNED = Tuning()


@runtime_checkable
class Tunable(Protocol):
    """A space whose spectral solver takes a `Tuning`."""

    def tuned_solver(self, points: Points, tuning: Tuning) -> Advance: ...

    @property
    def can_alias(self) -> bool: ...

    def split(self, states: Tensor) -> Split:
        """One that is worth a trial, for a solution that passes through `states`."""


@runtime_checkable
class Distributed(Protocol):
    """A prior that runs on several processes."""

    @property
    def team(self) -> Team: ...


@runtime_checkable
class Spreading(Protocol):
    """A prior that can step a state that lies in blocks on several ranks."""

    def team_for_blocks(self) -> Team | None: ...


class Known(NamedTuple):
    """What a corrector would compute from a state and its prediction, where that is at hand."""

    dropped: Tensor | None = None
    defect: Tensor | None = None


UNKNOWN = Known()


@runtime_checkable
class Fused(Protocol):
    """A space that can take a prior's step and its defect without leaving the coefficients.

    Its residual costs far more than an update of the network.
    """

    def predicted(
        self, prior: Prior, state: Tensor, tau: float, dropped: bool, defect: bool
    ) -> tuple[Tensor, Known] | None:
        """Eq. 8, and what else is asked for. None if the prior is not the space's own."""


@runtime_checkable
class FusedDefect(Protocol):
    """A defect that shares its transforms with the prior's step."""

    def with_prediction(self, step: Operator, state: Tensor, dropped: bool) -> tuple[Tensor, Known]:
        """Eq. 8 around the prior's `step`, the defect, and the `dropped` part if that is wanted."""


@runtime_checkable
class Advected(Protocol):
    def cells_crossed(self, state: Tensor, tau: float) -> float:
        """The Courant number of a step on the state's own grid."""


@runtime_checkable
class Curved(Protocol):
    @property
    def coordinate_system(self) -> str:
        """ "polar", "sphere", "spherical", or "" for axes that are drawn as they are."""

    def suited(self, points: Points, coarse: Points) -> Points:
        """A grid near `points` whose angles are in the proportion of those of `coarse`."""


@runtime_checkable
class Described(Protocol):
    def settings(self, tau: float) -> dict[str, Any]:
        """The backend's name and the arguments that build this prior again."""


@runtime_checkable
class Substepped(Protocol):
    """A prior that covers `tau` in equal substeps."""

    def substeps(self, tau: float) -> int: ...

    def can_refine(self, tau: float) -> bool:
        """Whether the number of substeps was left to the prior, and can still be doubled."""

    def is_unstable(self, state: Tensor, tau: float, scales: Tensor) -> bool:
        """Whether a step from `state`, on the prior's grid, needs more substeps."""

    def adopt_substeps(self, tau: float, substeps: int) -> None:
        """Take so many substeps, if their number was left to the prior."""

    def configured(self, points: Points, substeps: int | None) -> "Prior":
        """The same solver on another grid, or with other substeps."""


@runtime_checkable
class KnownMake(Protocol):
    """A prior whose derivatives a space can imitate."""

    @property
    def accuracy(self) -> int | None:
        """The order of its stencils, or None if it is spectral."""


class Modes(Protocol):
    """A transform to coefficients `(batch, channel, *shape)`."""

    @property
    def shape(self) -> Points: ...

    def forward(self, field: Tensor) -> Tensor: ...

    def backward(self, modes: Tensor) -> Tensor: ...


@runtime_checkable
class Modal(Protocol):
    """A space whose modes do not interact near a uniform state."""

    def modes(self) -> Modes: ...

    def uniform(self, state: Tensor) -> Tensor:
        """Such a state, near `state`, as a batch of one in float64."""


@runtime_checkable
class Turning(Protocol):
    """A space whose defect turns linear waves on the way to its midpoint."""

    @property
    def has_waves(self) -> bool: ...

    def still_defect(self, prior: Prior, tau: float) -> Pair:
        """Without that, for short waves that F holds in place, as in a soliton."""


@runtime_checkable
class Explicit(Protocol):
    """A space that can evaluate its equations' right-hand side on the grid."""

    def tendency(self, state: Tensor) -> Tensor:
        """G of Eq. 1."""

    def stiffness_weights(self, tau: float) -> Operator:
        """Undoes the factor by which a plain residual magnifies an error in each stiff mode."""


@runtime_checkable
class Ranged(Protocol):
    @property
    def exceeds_float32(self) -> bool:
        """Whether the problem's units could take a product out of the range of float32."""


@runtime_checkable
class BuiltByCode(Protocol):
    """A problem that a user's function builds anew in each process, perhaps differently."""

    def coefficients(self) -> list[Tensor]:
        """The grid values of the fields in its equations that are not variables."""


@runtime_checkable
class HasOutputs(Protocol):
    """A problem with named expressions to write beside the state."""

    @property
    def outputs(self) -> dict[str, Any]: ...

    def outputs_at(self, state: Tensor, time: float) -> dict[str, Array]: ...


@runtime_checkable
class Steepening(Protocol):
    """A space that cannot hold a shock."""

    @property
    def can_steepen(self) -> bool:
        """Whether the equations can make one."""

    def roughness(self, state: Tensor, scales: Tensor) -> float:
        """The largest share of a channel's squared slopes in the upper half of its grid's modes."""


@runtime_checkable
class LowOrder(Protocol):
    """A space whose own error on the target grid is large enough to count."""

    error_ratio: float  # by how much that error falls when the cells are halved

    def coarser_solver(self, tau: float) -> tuple[Points, Operator]:
        """A grid with half the cells along each axis, and a plain step on it."""


@runtime_checkable
class Bounded(Protocol):
    """An `Advance` that knows its own limit of stability."""

    def least_substeps(self, tau: float) -> int:
        """For the initial state, with a margin."""

    def outruns(self, state: Tensor, size: float) -> bool:
        """Whether `state` has used up the margin of a substep of `size`."""


@runtime_checkable
class Rebuilt(Protocol):
    """One of our priors."""

    takes_shocks: bool

    def for_problem(self, problem: Posed) -> Prior:
        """The same prior for another discretisation of its problem."""


def tunable(space: Space) -> Tunable | None:
    return space if isinstance(space, Tunable) else None


def survives_resampling(projection: Projection) -> bool:
    """Whether a state that meets it on one grid still does on a finer one."""
    return bool(getattr(projection, "survives_resampling", False))


def with_outputs(problem: Posed) -> HasOutputs | None:
    return problem if isinstance(problem, HasOutputs) and problem.outputs else None


def steepening(space: Space) -> Steepening | None:
    return space if isinstance(space, Steepening) and space.can_steepen else None


def low_order(space: Space) -> LowOrder | None:
    return space if isinstance(space, LowOrder) else None


def bounded(advance: Advance) -> Bounded | None:
    return advance if isinstance(advance, Bounded) else None


def takes_shocks(prior: Prior) -> bool:
    return isinstance(prior, Rebuilt) and prior.takes_shocks


def for_problem(prior: Prior, problem: Posed) -> Prior:
    if problem is prior.problem:
        return prior
    if isinstance(prior, Rebuilt):
        return prior.for_problem(problem)
    other = copy.copy(prior)
    object.__setattr__(other, "problem", problem)
    return other


def exceeds_float32(problem: Posed) -> bool:
    return isinstance(problem, Ranged) and problem.exceeds_float32


def built_by_code(problem: Posed) -> BuiltByCode | None:
    return problem if isinstance(problem, BuiltByCode) else None


def team_of(prior: Prior) -> Team | None:
    return prior.team if isinstance(prior, Distributed) else None


def team_for_blocks(prior: Prior) -> Team | None:
    return prior.team_for_blocks() if isinstance(prior, Spreading) else None


def fused(space: Space) -> Fused | None:
    return cast(Fused, space) if hasattr(space, "predicted") else None  # quicker, for each step


def fused_defect(defect: object) -> FusedDefect | None:
    return defect if isinstance(defect, FusedDefect) else None


def advected(space: Space) -> Advected | None:
    return space if isinstance(space, Advected) else None


def coordinate_system(space: Space) -> str:
    return space.coordinate_system if isinstance(space, Curved) else ""


def suited(space: Space, points: Points, coarse: Points) -> Points:
    return space.suited(points, coarse) if isinstance(space, Curved) else points


def settings_of(prior: Prior, tau: float) -> dict[str, Any]:
    if isinstance(prior, Described):
        return prior.settings(tau)
    return {"backend": type(prior).__name__, "points": list(prior.points)}


def substepped(prior: Prior) -> Substepped | None:
    return prior if isinstance(prior, Substepped) else None


def known_make(prior: Prior) -> KnownMake | None:
    return prior if isinstance(prior, KnownMake) else None


def space_of(problem: Posed) -> Space:
    """A user's own `Setup` may be its own space."""
    return cast(Space, getattr(problem, "space", problem))


def modal(space: Space) -> Modal | None:
    return space if isinstance(space, Modal) else None


def turning(space: Space) -> Turning | None:
    return space if isinstance(space, Turning) and space.has_waves else None


def explicit(space: Space) -> Explicit | None:
    return space if isinstance(space, Explicit) else None
