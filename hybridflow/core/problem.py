"""What the rest of the package asks of a problem, and a user's own `Setup` in that form."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, cast

import torch
from torch import Tensor

from hybridflow.core.space import OfTwoStates, Rewrite, Space
from hybridflow.core.system import System
from hybridflow.equations.inputs import NO_INPUTS
from hybridflow.equations.timeline import Piece
from hybridflow.errors import UnsupportedError
from hybridflow.protocols import Array, Fields, Operator, Pair, Points, Prior
from hybridflow.support.layout import WHOLE, Layout

_OF_THE_SPACE = frozenset(
    """padding resample dropper coarsened geometry projections residual defect propagator damper
    metric coordinates timeline""".split()  # noqa: SIM905
)


class BaseProblem(ABC):
    """The space of a target grid, an initial state and a description. It is a `Setup`."""

    points: Points
    state_fields: Fields
    layout: Layout = WHOLE
    inputs = NO_INPUTS
    outputs: Mapping[str, Any] = {}  # named expressions to write beside the state

    @property
    @abstractmethod
    def space(self) -> Space: ...

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Plain data that tells this problem from another."""

    @abstractmethod
    def initial_state(self) -> Tensor: ...

    def state(self, values: Any) -> Tensor:
        """States on the target grid from a user's description of them."""
        return torch.as_tensor(values)

    @property
    def precision(self) -> torch.dtype:
        """The default type of a state."""
        return torch.float64

    @property
    def exceeds_float32(self) -> bool:
        """Whether its units could take a product out of the range of float32."""
        return False

    @property
    def is_driven(self) -> bool:
        """Whether the equations hold the time."""
        return bool(self.timeline.driven)

    @property
    def in_solids(self) -> Array | None:
        """Marks the points of the target grid that solids hold, if there are any."""
        return None

    def on(self, layout: Layout) -> Self:
        """The same problem, with its states in the blocks of `layout`."""
        if layout is self.layout:
            return self
        other = copy.copy(self)
        other.layout = layout
        return other

    def peaks_at(self, state: Tensor, time: float, peaks: Tensor | None = None) -> Tensor | None:
        """If its outputs hold any: the `peaks` of earlier steps, raised by those of this state."""
        return None

    def outputs_at(
        self, state: Tensor, time: float, peaks: Tensor | None = None
    ) -> dict[str, Array]:
        """The `outputs`, each as `(batch, *components, *points)` with size 1 where uniform."""
        return {}

    def followed_outputs(
        self, state: Tensor, time: float, peaks: Tensor | None
    ) -> dict[str, Tensor]:
        """The same as tensors, which have gradients if they can."""
        return {name: torch.tensor(x) for name, x in self.outputs_at(state, time, peaks).items()}

    def followed_state(self, values: Any = None) -> Tensor:
        """A user's states or the initial one, with gradients if they can have any."""
        return self.initial_state() if values is None else self.state(values)

    def margin(self, stop: str) -> Callable[[Tensor, float], float]:
        """A function of a state and its time that is above zero once a condition holds anywhere."""
        raise UnsupportedError('Only a hybridflow.Problem can stop on a condition. "steady" works.')

    def coefficients(self) -> list[Tensor] | None:
        """If a user's function builds it anew in each process: the values of the fields in it."""
        return None

    @property
    def table_check(self) -> Callable[[Tensor, float], None] | None:
        """If tables are read at the state: refuses a state, at a time, that is past their ends."""
        return None

    def __getattr__(self, name: str) -> Any:
        if name not in _OF_THE_SPACE:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self.space, name)


def _timeless(pair: Pair) -> OfTwoStates:
    return lambda first, second, t=0.0, /: pair(first, second)


class _UsersSpace(Space):
    """One with the released protocol, which brings its own residual and defect."""

    def __init__(self, space: Any) -> None:
        self._space = space
        names = "points", "state_fields", "padding", "dropper", "damper", "metric"
        vars(self).update({name: getattr(space, name) for name in names})

    def coordinates(self) -> dict[str, Array]:
        return dict(self._space.coordinates())

    def resample(self, state: Tensor, points: Points, increment: bool = False) -> Tensor:
        return cast(Tensor, self._space.resample(state, points, increment))

    def system(self, points: Points, pieces: Sequence[Piece]) -> System:
        raise NotImplementedError

    def coarsened(self, points: Points) -> Self:
        return type(self)(self._space.coarsened(points))

    def projections(self) -> list[OfTwoStates]:
        return list(map(_timeless, self._space.projections()))

    def residual(self, tau: float, halvings: int = 0) -> OfTwoStates:
        return _timeless(self._space.residual(tau, halvings))

    def defect(self, prior: Prior, tau: float, plain_midpoint: bool = False) -> OfTwoStates:
        return _timeless(self._space.defect(getattr(prior, "_prior", prior), tau))

    def propagator(self, tau: float, t: float = 0.0) -> Operator:
        return cast(Operator, self._space.propagator(tau))

    def geometry(self, rewrite: Rewrite | None = None) -> Tensor:
        return cast(Tensor, self._space.geometry())


class _UsersProblem(BaseProblem):
    def __init__(self, problem: Any) -> None:
        self._problem = problem
        self.points = problem.points
        self.state_fields = problem.state_fields
        space = getattr(problem, "space", problem)
        self._space = space if isinstance(space, Space) else _UsersSpace(space)
        vars(self)["state"] = problem.state

    @property
    def space(self) -> Space:
        return self._space

    @property
    def precision(self) -> torch.dtype:
        return cast(torch.dtype, self._problem.precision)

    def describe(self) -> dict[str, Any]:
        return dict(self._problem.describe())

    def initial_state(self) -> Tensor:
        return cast(Tensor, self._problem.initial_state())


def posed(problem: Any) -> BaseProblem:
    return problem if isinstance(problem, BaseProblem) else _UsersProblem(problem)
