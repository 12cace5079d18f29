"""What a discretisation of equations in text gives, beyond being a `Space`."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from hybridflow.equations.algebra import Expr, Jet
from hybridflow.equations.counting import settle_conditions
from hybridflow.equations.system import System, Term
from hybridflow.protocols import Array, Fields, Operator, Points, Space
from hybridflow.spaces.grid import Axis, walls_of
from hybridflow.support import blocks
from hybridflow.support.abilities import Advance


@dataclass(frozen=True)
class Blueprint:
    """The problem that an outside spectral solver must build, to step states of one grid.

    A periodic axis starts at its first grid point. `embed` takes our state to that solver's grid
    values, with any walled axis last, and `extract` takes them back.
    """

    system: System
    axes: tuple[Axis, ...]
    embed: Operator
    extract: Operator
    profiles: tuple[Term, ...] = ()  # linear, with a coefficient that varies between the walls


@dataclass(frozen=True)
class Statement:
    """A problem as a discretisation takes it."""

    system: System
    domain: Mapping[str, Axis]
    fields: Fields
    initial: Tensor
    positive: Sequence[bool]  # for each channel
    upwinding: str = "auto"

    def with_settled_conditions(self) -> System:
        sketch, grid = blocks.sketch(
            self.initial, [axis.coordinates() for axis in self.domain.values()]
        )
        names, state = list(self.domain), sketch[0].numpy()
        conditions = settle_conditions(self.system, names, walls_of(self.domain), state, grid)
        return dataclasses.replace(self.system, conditions=conditions)


class Discretisation(Space, Protocol):
    """Each solver raises `UnsupportedError` where it would be wrong, and names one that is not."""

    name: str
    precision: torch.dtype  # the default

    @property
    def backend(self) -> str:
        """The name of the backend that suits it best."""

    def right_side(self, accuracy: int | None) -> Operator:
        """G of Eq. 1. A series takes it from stencils of `accuracy`, if that is given."""

    def jet_values(self, state: Tensor, wanted: Sequence[Jet]) -> list[Tensor]:
        """Each as `(batch, *points)`. They may be of any channel, a pressure too."""

    def weights(self, axis: int, integrand: Expr) -> Array:
        """For the mean of a pointwise expression along an axis."""

    def conserved_quantities(self) -> list[str]: ...

    def breaches(self, state: Tensor) -> list[str]:
        """A sentence for each wall condition or constraint that an initial state breaks."""

    def spectral_solver(self, points: Points) -> Advance: ...

    def difference_solver(self, points: Points, order: int) -> Advance: ...

    def blueprints(self) -> Callable[[Points], Blueprint]: ...


class HasSpace:
    """Forwards the rest of the released protocol `Setup` to a problem's space."""

    _FORWARDED = frozenset(
        """padding resample dropper coarsened geometry projections residual defect propagator
        damper metric""".split()  # noqa: SIM905
    )

    def __getattr__(self, name: str) -> Any:
        if name not in self._FORWARDED:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self.space, name)
