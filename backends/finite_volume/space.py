"""The base class of the finite-volume discretisations: their mesh, transfer and projections."""

import functools
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.mesh import Mesh
from hybridflow.backends.finite_volume.terms import (
    coefficients,
    conductance,
    conductivity,
    sort_terms,
)
from hybridflow.backends.finite_volume.transfer import SLOPE_CELLS, remap, slopes
from hybridflow.backends.finite_volume.walls import (
    WALL_CELLS,
    Boundary,
    boundaries,
    padding_edge,
)
from hybridflow.errors import UnsupportedError
from hybridflow.method.projection import ConservedMeans, Positivity
from hybridflow.method.space import OfTwoStates, Rewrite
from hybridflow.parallel.padding import Padding
from hybridflow.problem.discretisation import Discretisation, Statement
from hybridflow.problem.equations.algebra import Expr, Jet, has_jump, jets
from hybridflow.problem.equations.evaluation import Pointwise
from hybridflow.problem.equations.inputs import has_inputs, require_fixed
from hybridflow.problem.equations.pde import Pde
from hybridflow.problem.equations.walls import is_open
from hybridflow.problem.equations.waves import is_inviscid
from hybridflow.problem.grid import MIN_POINTS
from hybridflow.support.tensors import CachedArray
from hybridflow.support.types import Array, Points, T
from hybridflow.timestepping.control import Controller

Layers = dict[Jet, Tensor]  # derivatives on a wall, each repeated along its normal
_CORRECTIONS = 2  # After so many, restriction undoes a prolongation to well below its error.
_COATED = 0.25  # A wall is coated if its half cell resists otherwise than it does, by this share.


def is_coated(statement: Statement, k: Expr, wall: Boundary) -> bool:
    """Whether the conductivity `k` changes much within the half cell at `wall`, on any MPI rank."""
    axes, decomp = list(statement.domain.values()), statement.decomp
    ratio = Mesh(axes, tuple(x.points for x in axes), decomp).wall_resistance(k, *wall[:2])
    return decomp.anywhere(ratio is not None and (abs(ratio - 1) > _COATED).any())


class CellSpace(Discretisation):
    """The base class of the finite-volume discretisations on a box of uniform cells.

    It provides transfers between grids, derivatives, and projections that restore conservation and
    positivity. `pde` has the wall conditions that the scheme imposes. A subclass adds its `system`,
    its `difference_solver` and its `_conserved_weights`.
    """

    name, backend, has_wall_values = "flux", "finite-difference", True

    def __init__(self, statement: Statement, pde: Pde) -> None:
        super().__init__(statement)
        self.pde = pde
        edges = [padding_edge(pde, k, axis.periodic) for k, axis in enumerate(self.axes)]
        self.padding = Padding(edges, self.decomp)
        self.is_rough, self._is_inviscid = statement.starts_rough(), is_inviscid(pde)
        # The schemes are of second order, and of first where waves carry a jump.
        self.error_ratio = 2.0 if self.is_rough and self._is_inviscid else 4.0
        divergences = sort_terms(pde.all_nested)[0] if pde.inputs.reference else []
        for wall in boundaries((), self.axes).values():
            for k in (conductivity(divergences, c, wall.axis) for c in range(len(pde.names))):
                if has_inputs(k) and is_coated(statement, k, wall):  # Its resistance is a number.
                    require_fixed(k)
        self._conductance = self.set_up_once(self._new_conductance)
        self._conserved = self.set_up_once(self._conserved_weights)
        self._weights = self.set_up_once(self._transfer_weights)
        self._at_rest = self.set_up_once(self._rest_state)

    def set_up_once(self, make: Callable[..., T], kept: int | None = None) -> Callable[..., T]:
        """Wrap a set-up function `make` in a cache of its last `kept` results, by default all.

        Results are computed without autograd and with symbolic parameters at their reference
        values, so that they can serve any later training or sweep. Coarsened copies of this space
        share them.
        """

        @functools.lru_cache(kept)
        def made(*arguments: Any) -> T:
            with torch.inference_mode(False), torch.no_grad(), self.pde.inputs.having({}):
                return make(*arguments)

        return made

    def mesh(self, points: Points, margin: int = 0) -> Mesh:
        """The mesh of `points` cells in the domain, with a halo of `margin` cells on each rank."""
        return Mesh(self.axes, points, self.decomp, margin, balanced=self.statement.balanced)

    @abstractmethod
    def _conserved_weights(self) -> list[Array | None]:
        """For each state component u, a weight w `(*space)` such that `sum(w u)` is conserved.

        The entry is None for a component with no conserved integral.
        """

    def _rest_state(self, points: Points) -> CachedArray | None:
        """A steady state `(1, channel, *points)` that transfers between grids keep, or None."""
        return None

    def _transfer_weights(self, points: Points) -> CachedArray | None:
        """The weights w `(1, channel, *points)` such that moving u between grids keeps `mean(w u)`.

        They are scaled to a mean of 1. The result is None if all are 1.
        """
        conserved = self._conserved()
        if self.decomp.everywhere(all(w is None or (w == 1).all() for w in conserved)):
            return None
        ones = np.ones(self.decomp.shape(self.points))
        weights = torch.tensor(np.array([[ones if w is None else w for w in conserved]]))
        weights = weights / self.decomp.grid_mean(weights)
        return CachedArray(self.remap(weights, points).numpy())

    def resample(self, state: Tensor, points: Points, increment: bool = False) -> Tensor:
        """Restrict a state by cell averages, or prolong it by slopes such that averaging undoes it.

        Only the departure from a steady state is moved, so that a lake at rest stays at rest. An
        `increment`, which is a difference of states, moves linearly.
        """
        if (old := self.decomp.points(state)) == points:
            return state
        before, after = self._at_rest(old), self._at_rest(points)
        values = state.double()
        if increment or before is None or after is None:
            return self._moved(values, points, not increment).to(state.dtype)
        moved: Tensor = self._moved(values - before.like(values), points, True) + after.like(values)
        return moved.to(state.dtype)

    def _averaged(self, state: Tensor, points: Points, limited: bool) -> Tensor:
        """Restrict `state` to a coarser grid of `points`, by weighted cell averages."""
        if (weights := self._weights(self.decomp.points(state))) is None:
            return self.remap(state, points, limited)
        total = self.remap(state * weights.like(state), points, limited=False)
        return total / self.remap(weights.like(state), points, limited=False)

    def _moved(self, state: Tensor, points: Points, limited: bool) -> Tensor:
        """Restrict or prolong `state` to a grid of `points`, keeping its weighted integral.

        A prolongation is corrected iteratively, so that restricting it gives `state` back.
        """
        old, grid_mean = self.decomp.points(state), self.decomp.grid_mean
        before, after = self._weights(old), self._weights(points)
        if all(n <= m for n, m in zip(points, old)):
            result = self._averaged(state, points, limited)
        else:
            result = self.remap(state, points, limited)
            sizes = zip(points, old, self.axes)
            is_nested = all(n % m == 0 and (n // m % 2 or not a.periodic) for n, m, a in sizes)
            for _ in range(0 if is_nested and before is None else _CORRECTIONS):
                missed = state - self._averaged(result, old, limited)
                result = result + self.remap(missed, points, limited)
        if before is None or after is None:
            return result
        total: Tensor = grid_mean(state * before.like(state))
        return result + total - grid_mean(result * after.like(state))

    def remap(self, field: Tensor, points: Points, limited: bool = True) -> Tensor:
        """Remap cell averages `(batch, channel, *space)` conservatively to a grid of `points`."""
        return remap(field, points, self.axes, self.decomp, limited)

    def cell_slopes(self, state: Tensor, axis: int, limited: bool) -> Tensor:
        """The derivative of `state` along `axis` in each cell: central, or MC-`limited`."""
        mesh = self.mesh(self.decomp.points(state), SLOPE_CELLS)
        changes = slopes(mesh.window.widen(state), axis, mesh.periodic[axis], limited)
        return mesh.window.crop(changes) / mesh.spacing[axis]

    def geometry(self, rewrite: Rewrite | None = None) -> Tensor:
        """The static input fields `(1, n, *space)` that describe the problem to a neural network.

        They are the coefficients that vary in space, and for each walled axis a function that
        decays away from its walls. `rewrite` is applied to the equations first.
        """
        mesh = self.mesh(self.points)
        rows = map(rewrite or (lambda x: x), self.pde.all_nested)
        exprs = sorted({c for expr in rows for c in coefficients(expr)}, key=str)
        fields = [np.nan_to_num(mesh.at_centres(e).at(0)[0, 0], posinf=0, neginf=0) for e in exprs]
        places = np.meshgrid(*mesh.window.rows, indexing="ij")
        for place, size, axis in zip(places, self.points, self.axes):
            if not axis.periodic:
                fields.append(np.exp(-place / 2) - np.exp((place + 1 - size) / 2))
        return self._geometry(fields)

    def _positivity(self, points: Points) -> Positivity | None:
        """The projection that keeps fields declared `positive` non-negative, or None if none."""
        if not any(marked := self.statement.positive):
            return None
        return Positivity(self.decomp, marked, len(points), self._weights(points))

    def projections(self) -> list[OfTwoStates]:
        kept = [w is not None for w in self._conserved()]
        weights = self._weights(self.points)
        means = ConservedMeans(self.decomp, kept, len(self.points), weights) if any(kept) else None
        return [projection for projection in (means, self._positivity(self.points)) if projection]

    def _with_derived(self, state: Tensor, t: float) -> Tensor:
        """`state` with the derived fields (those with no time derivative) appended as channels."""
        return state

    def _derivatives(self, state: Tensor, wanted: Sequence[Jet]) -> list[Tensor]:
        """The `wanted` partial derivatives of `state` by central differences, `(batch, *space)`."""
        reach = max((n for jet in wanted for n in jet.order), default=0)
        mesh = self.mesh(self.points, reach and max(reach, WALL_CELLS))
        state = mesh.window.widen(state)
        values = (mesh.derivative(state[:, jet.channel, None], jet.order) for jet in wanted)
        return [mesh.window.crop(value[:, 0]) for value in values]

    def jet_values(self, state: Tensor, wanted: Sequence[Jet], t: float = 0.0) -> list[Tensor]:
        if any(jet.channel >= self.pde.size for jet in wanted):
            state = self._with_derived(state, t)
        return self._derivatives(state, wanted)

    @abstractmethod
    def _closed(self, state: Tensor, wanted: Sequence[Jet], wall: Boundary, t: float) -> Layers:
        """Those `wanted` derivatives on `wall` that the scheme's boundary closure determines."""

    def wall_values(
        self, state: Tensor, wanted: Sequence[Jet], axis: int, side: int, t: float
    ) -> Layers:
        wall, layers = boundaries(self.pde.all_conditions, self.axes)[axis, side], {}
        if self._is_inviscid:  # A cubic would overshoot beside a shock.
            mesh = self.mesh(self.points, WALL_CELLS)
            values = mesh.spread(wall.curved_value(mesh.window.widen(state)))
            plain = (jet for jet in wanted if jet.channel < self.pde.size and not any(jet.order))
            layers = {jet: values[:, jet.channel] for jet in plain}
            if is_open(self.pde, axis, side):  # Its zero slopes only serve to let waves out.
                wall = wall.without_zero_slopes()
        fixed = wall.given(0)
        slopes = [x for x in wanted if x.channel in fixed and sum(x.order) == x.order[axis] == 1]
        if t == self.statement.start:
            # The half cell gives a slope of second order only once the scheme has made the state.
            return layers | self._closed(state, [x for x in wanted if x not in slopes], wall, t)
        layers |= self._closed(state, wanted, wall, t)
        for jet in slopes:
            if factor := self._conductance(self.points, jet.channel, axis, side):
                layers[jet] = layers[jet] * self._halfway_over_wall(factor, state, wall, t)
        return layers

    def _new_conductance(
        self, points: Points, channel: int, axis: int, side: int
    ) -> Pointwise | None:
        """A component's `conductance` on a wall, if it varies with the state's values alone."""
        factor = conductance(sort_terms(self.pde.all_nested)[0], channel, axis)
        held = jets(factor).values()
        if not held or any(any(jet.order) or jet.channel >= self.pde.size for jet in held):
            return None
        return Pointwise(
            [factor], functools.partial(self.mesh(points).at_wall, axis=axis, side=side)
        )

    def _halfway_over_wall(
        self, factor: Pointwise, state: Tensor, wall: Boundary, t: float
    ) -> Tensor:
        """A conductance `factor` in the middle of the half cell, over that on the `wall`.

        The flux is the same in both places, so this turns the half cell's slope into the wall's.
        """
        held = list(factor.jets.values())
        given = self._closed(state, held, wall, t)
        on_wall = [given.get(jet, state[:, jet.channel])[:, None] for jet in held]
        halfway = [(x + state[:, jet.channel, None]) / 2 for x, jet in zip(on_wall, held)]
        ratio: Tensor = factor(halfway, state, t)[0] / factor(on_wall, state, t)[0]
        return ratio[:, 0]

    def conserved_quantities(self) -> list[str]:
        pairs = (pair for pair in zip(self.pde.channels, self._conserved()) if pair[1] is not None)
        return [name + " (weighted)" * bool(self.decomp.extent(w)) for name, w in pairs]

    def _plain_controller(self, points: Points, state: Tensor, t: float, tau: float) -> Controller:
        """A time-step controller for the plain scheme on `points`, stable from `t` to `t + tau`."""
        return Controller(tau, fewest=2)

    def coarser_solver(self, tau: float) -> tuple[Points, Callable[[Tensor, float], Tensor]]:
        points = tuple(max(MIN_POINTS, n // 2) for n in self.points)
        solver = self.difference_solver(points, 2)

        def step(state: Tensor, t: float) -> Tensor:
            controller = self._plain_controller(points, state, t, tau)
            return solver(state, self.timeline.intervals(t, tau), controller).to(state.dtype)

        return points, step

    def refusal(self, backend: str) -> UnsupportedError:
        is_smooth = not any(map(has_jump, self.pde.nested))
        fix = ', or give the walled axis spacing = "chebyshev"' if is_smooth else ""
        return UnsupportedError(
            f"The {backend} backend cannot solve this problem, which is in flux form. Use the "
            f"finite-difference backend of order 2{fix}."
        )
