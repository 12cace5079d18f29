"""What both schemes in flux form share: cells, transfers and projections."""

import functools
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.cells import Cells, centred
from hybridflow.backends.finite_volume.terms import coefficients
from hybridflow.backends.finite_volume.transfer import CellTransfer
from hybridflow.errors import UnsupportedError
from hybridflow.method.projection import ConservedMeans, Positivity
from hybridflow.method.space import OfTwoStates, Rewrite
from hybridflow.parallel.padding import Edge, Padding
from hybridflow.problem.discretisation import Discretisation, Statement
from hybridflow.problem.equations.algebra import Jet, has_jump
from hybridflow.problem.equations.pde import Pde, Wall
from hybridflow.problem.equations.walls import as_mirror
from hybridflow.problem.grid import holds_jump
from hybridflow.support.types import Array, Points, T


class CellSpace(Discretisation):
    name, backend = "flux", "finite-difference"

    def __init__(self, statement: Statement, pde: Pde) -> None:
        super().__init__(statement)
        self.pde = pde
        self.padding = Padding([self._edge(axis) for axis in range(len(self.axes))], self.decomp)
        self.is_rough = any(
            holds_jump(self.decomp, x, self.axes) for x in statement.initial[0].numpy()
        )
        # These serve all grids.
        self._transfer = self.set_up_once(self._new_transfer)
        self._conserved = self.set_up_once(self._conserved_weights)

    def set_up_once(self, make: Callable[..., T], kept: int | None = None) -> Callable[..., T]:
        """What it gives may serve a training later, and other values of the inputs."""

        @functools.lru_cache(kept)
        def made(*arguments: Any) -> T:
            with torch.inference_mode(False), torch.no_grad(), self.pde.inputs.having({}):
                return make(*arguments)

        return made

    def cells(self, points: Points, margin: int = 0) -> Cells:
        return Cells(self.axes, points, self.decomp, margin)

    @abstractmethod
    def _new_transfer(self) -> CellTransfer: ...

    @abstractmethod
    def _conserved_weights(self) -> list[Array | None]:
        """Each channel's weight in a conserved integral, if it has one."""

    def _edge(self, axis: int) -> Edge:
        """A network sees a fixed constant as an odd mirror, and any other wall as an even one."""
        if self.axes[axis].periodic:
            return Edge("periodic")
        walls = [[Wall(1), Wall(1)] for _ in self.pde.channels]
        for condition in self.pde.conditions:
            if condition.axis == axis and (image := as_mirror(condition)):
                walls[image[0]][condition.side] = image[1]
        signs = tuple((low.sign, high.sign) for low, high in walls)
        return Edge("mirror", signs, tuple((low.value, high.value) for low, high in walls))

    def resample(self, state: Tensor, points: Points, increment: bool = False) -> Tensor:
        return (
            state
            if self.decomp.points(state) == points
            else self._transfer()(state, points, increment)
        )

    def geometry(self, rewrite: Rewrite | None = None) -> Tensor:
        """The coefficients, and nearness to each wall."""
        cells = self.cells(self.points)
        rows = map(rewrite or (lambda x: x), self.pde.all_nested)
        exprs = sorted({c for expr in rows for c in coefficients(expr)}, key=str)
        fields = [np.nan_to_num(cells.at_centres(e).at(0)[0, 0], posinf=0, neginf=0) for e in exprs]
        places = np.meshgrid(*cells.window.rows, indexing="ij")
        for place, size, axis in zip(places, self.points, self.axes):
            if not axis.periodic:
                fields.append(np.exp(-place / 2) - np.exp((place + 1 - size) / 2))
        return self._geometry(fields)

    def _positivity(self, points: Points) -> Positivity | None:
        if not any(marked := self.statement.positive):
            return None
        return Positivity(self.decomp, marked, len(points), self._transfer().weights(points))

    def projections(self) -> list[OfTwoStates]:
        kept = [w is not None for w in self._conserved()]
        weights = self._transfer().weights(self.points)
        means = ConservedMeans(self.decomp, kept, len(self.points), weights) if any(kept) else None
        return [projection for projection in (means, self._positivity(self.points)) if projection]

    def jet_values(self, state: Tensor, wanted: Sequence[Jet], t: float = 0.0) -> list[Tensor]:
        reach = max((n for jet in wanted for n in jet.order), default=0)
        cells = self.cells(self.points, reach and max(reach, 4))
        state, found = cells.window.widen(state), []
        for jet in wanted:
            found.append(state[:, jet.channel])
            for axis, (times, h) in enumerate(zip(jet.order, cells.spacing)):
                found[-1] = centred(found[-1], axis + 1, times, self.axes[axis].periodic) / h**times
        return list(map(cells.window.crop, found))

    def conserved_quantities(self) -> list[str]:
        pairs = zip(self.pde.channels, self._conserved())
        return [
            name + " (weighted)" * bool(self.decomp.extent(w)) for name, w in pairs if w is not None
        ]

    def refusal(self, backend: str) -> UnsupportedError:
        fix = ', or give the walled axis spacing = "chebyshev"' * (
            not any(map(has_jump, self.pde.nested))
        )
        return UnsupportedError(
            f"The {backend} backend cannot solve this problem, which is in flux form. Use the "
            f"finite-difference backend of order 2{fix}."
        )
