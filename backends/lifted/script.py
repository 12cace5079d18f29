"""The interface of a Dedalus script in lifted form, and a script whose parts come from a file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from hybridflow.backends.lifted.description import Description
from hybridflow.backends.lifted.matrices import Matrices
from hybridflow.backends.lifted.program import LiftedProgram
from hybridflow.backends.lifted.sparse import Sparse
from hybridflow.backends.lifted.states import StateLayout, StateTransform
from hybridflow.errors import UnsupportedError
from hybridflow.io.formats import StoredField
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.problem.grid import label
from hybridflow.support.types import Array, Points


@dataclass(eq=False)
class Terms:
    """A `program` of the modes and the time, with the values of the fields that are its constants.

    `names` has each field's name, or "". `on_grid` says whether its value is on the dealiased grid.
    """

    program: LiftedProgram
    constants: Sequence[Array]
    names: Sequence[str]
    on_grid: Sequence[bool]


@dataclass(eq=False)
class CoefficientField:
    """A named field on a right side, whose values a user may replace.

    `transform` gives its coefficients, and `to_dealiased` its values on the grid of the products.
    """

    transform: StateTransform
    to_dealiased: LiftedProgram


@dataclass(eq=False)
class Equations:
    """The lifted `M dt(y) + L y = F` at one resolution, on this MPI rank's modes.

    Attributes:
        embedding: The map from the state's coefficients to `y`. Pressures and tau terms get zero.
        has_moving_walls: Whether a wall condition or a constraint holds the time.
        has_steady_constraints: Whether their right sides hold neither the time nor the state.
    """

    linear: Matrices
    embedding: Sparse
    forcing: Terms
    has_moving_walls: bool
    has_steady_constraints: bool


@dataclass(eq=False)
class LiftedTasks:
    """A script's analysis tasks, and whether any holds a pressure or a tau term."""

    terms: Terms
    layout: StateLayout
    has_multipliers: bool


class Script(Protocol):
    """A Dedalus problem at any resolution, for states that are split as some `decomp` says.

    `grids` are the resolutions that have a problem of their own, or will have. Each result is made
    once, when it is first asked for.
    """

    description: Description
    grids: set[Points]

    def coordinates(self, points: Points) -> dict[str, Array]:
        """The positions of a whole grid's points along each axis, by the axis's name."""

    def transform(self, grid: Points, decomp: Decomposition, points: Points, /) -> StateTransform:
        """The transform between the modes at the resolution `grid` and states on `points`."""

    def equations(self, grid: Points, decomp: Decomposition, /) -> Equations:
        """The equations at the resolution `grid`."""

    def coefficient(self, grid: Points, name: str, /) -> CoefficientField:
        """One of the description's coefficients at the resolution `grid`, in one process."""

    def tasks(self, decomp: Decomposition, /) -> LiftedTasks:
        """The analysis tasks on the target grid."""

    def initial(self, decomp: Decomposition, /) -> Tensor:
        """This rank's block of the state that the script sets, `(1, channel, *block)`."""

    def from_coefficients(
        self, decomp: Decomposition, name: str, snapshot: StoredField, /
    ) -> Tensor:
        """The channels `(1, channel, *block)` of a field of which a file has Dedalus's modes."""


@dataclass(eq=False)
class Resolution:
    """All that a model needs of a script at one resolution, in one process."""

    points: Points
    coordinates: dict[str, Array]
    transform: StateTransform
    equations: Equations
    coefficients: Mapping[str, CoefficientField]


@dataclass(eq=False)
class StoredScript:
    """A `Script` that is data: it has only some `resolutions`, and runs in one process."""

    description: Description
    resolutions: Sequence[Resolution]
    analysis: LiftedTasks | None
    initial_state: Tensor

    def __post_init__(self) -> None:
        self.grids = {x.points for x in self.resolutions}

    def _at(self, points: Points) -> Resolution:
        for resolution in self.resolutions:
            if resolution.points == points:
                return resolution
        held = " and ".join(label(x.points) for x in self.resolutions)
        raise _needs_script(
            f"holds its Dedalus problem on {held} points, and not on {label(points)}"
        )

    def coordinates(self, points: Points) -> dict[str, Array]:
        return self._at(points).coordinates

    def transform(self, grid: Points, _: Any, points: Points) -> StateTransform:
        self._at(points)
        return self._at(grid).transform

    def equations(self, grid: Points, _: Any) -> Equations:
        return self._at(grid).equations

    def coefficient(self, grid: Points, name: str) -> CoefficientField:
        return self._at(grid).coefficients[name]

    def tasks(self, _: Any) -> LiftedTasks:
        assert self.analysis is not None
        return self.analysis

    def initial(self, _: Any) -> Tensor:
        return self.initial_state.clone()

    def from_coefficients(self, _: Any, name: str, snapshot: StoredField) -> Tensor:
        raise _needs_script(f"cannot read the coefficients in {snapshot.path}")


def _needs_script(lack: str) -> UnsupportedError:
    return UnsupportedError(
        f"A model's file {lack}. Load it with your function: Hybrid.load(path, DedalusPrior(...))."
    )
