"""The discretisation of a lifted problem, as the training and the corrector see it."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.lifted.script import Script
from hybridflow.backends.lifted.states import StateTransform
from hybridflow.backends.lifted.system import LiftedSystem
from hybridflow.method.defect import USUAL_RULE, DefectRule, Motion, TwoGrid
from hybridflow.method.prior import BasePrior
from hybridflow.method.space import Needs, OfTwoStates, Prediction, Rewrite, Space
from hybridflow.parallel.blocks import local_block
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.padding import Padding
from hybridflow.problem.equations.inputs import Inputs
from hybridflow.protocols import Prior
from hybridflow.support.channels import Operator
from hybridflow.support.tensors import CachedArray
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.intervals import Interval, Timeline


def _with_identity_gradient(value: Tensor, state: Tensor) -> Tensor:
    """Return `value`, with the identity as its derivative with respect to `state` in autograd."""
    return value + (state - state.detach()) if state.requires_grad else value


class _ModalTwoGrid(TwoGrid):
    """A lifted problem on a fine and a coarse grid, whose transfers copy the shared modes."""

    fine: LiftedSystem
    coarse: LiftedSystem

    def prolong(self, change: Tensor) -> Tensor:
        fine, coarse = self.fine, self.coarse
        return fine.embedded(coarse.transform.transfer_to(fine.transform)(coarse.extracted(change)))

    def _restrict(self, y: Tensor) -> Tensor:
        """Return the coarse grid's modes of the fine grid's `y`."""
        fine, coarse = self.fine, self.coarse
        return coarse.embedded(fine.transform.transfer_to(coarse.transform)(fine.extracted(y)))

    def motion(self, state: Tensor, predicted: Tensor, t: float, later: float) -> Motion:
        start, change = self.fine.encode(state, t), self.fine.encode_change(predicted - state)
        return Motion(start, change, self._restrict(start), self._restrict(change))


class LiftedSpace(Space):
    """The discretisation of a Dedalus `script` on its target grid.

    `inputs` has the values of named fields that take the place of the script's. If it `is_traced`,
    gradients are exact. Otherwise a projection and a residual pass them on unchanged, which is near
    enough for training and needs no adjoint.
    """

    is_costly = follows_inputs = True

    def __init__(
        self,
        script: Script,
        decomp: Decomposition,
        timeline: Timeline,
        inputs: Inputs,
        is_traced: bool,
    ) -> None:
        facts = script.description
        self._script, self.decomp, self._inputs, self._is_traced = script, decomp, inputs, is_traced
        self.points = self._target = facts.points
        self.state_fields = {name: shape.in_state for name, shape in facts.fields.items()}
        self.padding, self.timeline = Padding(facts.edges, decomp), timeline
        self.coordinate_system = facts.coordinate_system
        self._systems = functools.cache(self._system)

    def _replacement(self, points: Points, name: str, on_grid: bool) -> Tensor:
        """The present value of the field `name`, as the equations on `points` take it."""
        given, here = (self._script.coefficient(grid, name) for grid in (self._target, points))
        modes = given.transform.transfer_to(here.transform)(
            given.transform.encode(self._inputs.values[name])
        )
        return here.to_dealiased.given([], modes.dtype)(modes)[0] if on_grid else modes

    def _system(self, points: Points) -> LiftedSystem:
        replaced = {
            name: functools.partial(self._replacement, points, name)
            for name in self._inputs.reference
        }
        equations = self._script.equations(points, self.decomp)
        return LiftedSystem(equations, self._transform(points, points), self._inputs, replaced)

    def system(self, points: Points, intervals: Sequence[Interval] = ()) -> LiftedSystem:
        return self._systems(points)

    def _transform(self, grid: Points, points: Points) -> StateTransform:
        return self._script.transform(grid, self.decomp, points)

    def _followed(self, state: Tensor) -> Tensor:
        """`state`, without its gradient unless gradients are exact."""
        return state if self._is_traced else state.detach()

    def suited(self, points: Points, coarse: Points) -> Points:
        sizes, kinds = list(points), [edge.kind for edge in self.padding.edges]
        for axis, kind in enumerate(kinds):
            # Dedalus pairs the modes of a series, and those of an azimuth twice.
            unit = (
                (4 if self.coordinate_system or kinds[axis + 1 : axis + 2] == ["centre"] else 2)
                if kind == "periodic"
                else 1
            )
            sizes[axis] = min(
                unit * math.ceil(sizes[axis] / unit), max(sizes[axis], self._target[axis])
            )
            if kind == "pole" and coarse[axis - 1] == 2 * coarse[axis]:
                sizes[axis] = min(sizes[axis - 1] // 2, self._target[axis])
        return tuple(sizes)

    def coordinates(self) -> dict[str, Array]:
        return self._script.coordinates(self.points)

    def resample(self, state: Tensor, points: Points, increment: bool = False) -> Tensor:
        old = self.decomp.points(state)
        if old == points:
            return state
        grids = old, points
        if not set(grids) <= self._script.grids:  # One problem's modes serve for both.
            fits = all(max(pair) <= n for n, *pair in zip(self.points, *grids))
            grids = (self.points, self.points) if fits else (self._target, self._target)
        source, target = map(self._transform, grids, (old, points))
        return target.decode(
            source.transfer_to(target)(source.encode(self._followed(state).double()))
        ).to(state.dtype)

    def coarsened(self, points: Points) -> Self:
        if all(n <= limit for n, limit in zip(points, self._target)):
            self._script.grids.add(points)
        return super().coarsened(points)

    def geometry(self, rewrite: Rewrite | None = None) -> Tensor:
        """Return the network inputs that describe the grid, as `(1, n, *block)` on this rank.

        Each non-periodic axis gives two: the centred position and the local spacing, of order one.
        """
        fields, block = [], self.decomp.shape(self.points)
        for axis, (x, edge) in enumerate(zip(self.coordinates().values(), self.padding.edges)):
            if edge.kind != "periodic":
                spacing = np.sin(x) if edge.kind == "pole" else abs(np.gradient(x))
                for line in (2 * (x - x.mean()) / np.ptp(x), spacing / spacing.max()):
                    fields.append(line[self.decomp.box(self.points)[axis]][np.indices(block)[axis]])
        return torch.from_numpy(np.reshape(fields, (1, len(fields), *block)))

    def _project(self, state: Tensor, previous: Tensor, t: float = 0.0, /) -> Tensor:
        projected = self.system(self.points).projected(self._followed(state), t).to(state.dtype)
        return projected if self._is_traced else _with_identity_gradient(projected, state)

    def projections(self) -> list[OfTwoStates]:
        return [self._project]

    def residual(self, tau: float, halvings: int = 0) -> OfTwoStates:
        exact = super().residual(tau, halvings)

        def residual(before: Tensor, after: Tensor, t: float = 0.0) -> Tensor:
            value = exact(before.detach().double(), after.detach().double(), t)
            return _with_identity_gradient(value.to(after.dtype), after)

        return residual

    def two_grid(self, prior: BasePrior, intervals: Sequence[Interval]) -> _ModalTwoGrid:
        grids = self.points, prior.points
        return _ModalTwoGrid(self.system(grids[0]), self.system(grids[1]), grids, self.resample)

    def predict(
        self, prior: BasePrior, state: Tensor, t: float, tau: float, needs: Needs
    ) -> Prediction:
        """Eq. 8, with one transform of the state for the prediction and all of its by-products."""
        if not prior.steps_modes:
            return super().predict(prior, self._followed(state), t, tau, needs)
        here, there = (self._transform(x, x) for x in (self.points, prior.points))
        restrict, prolong = here.transfer_to(there), there.transfer_to(here)
        modes = here.encode(self._followed(state).double())
        end = prior.advance_modes(start := restrict(modes), t, tau)
        predicted, dropped, defect = prolong(end), None, None
        if needs.dropped:
            dropped = here.decode(modes - prolong(start)).to(state.dtype)
        if needs.defect:
            fine, coarse = (self.system(x).embedded for x in (self.points, prior.points))
            motion = Motion(
                fine(modes), fine(predicted - modes), coarse(start), coarse(end - start)
            )
            defect = self.defect_at(prior, t, tau, needs.defect).of(motion).to(state.dtype)
        return Prediction(here.decode(predicted).to(state.dtype), dropped, defect)

    def defect(self, prior: Prior, tau: float, rule: DefectRule = USUAL_RULE) -> OfTwoStates:
        exact = super().defect(prior, tau, rule)
        return lambda state, predicted, t=0.0, /: exact(
            self._followed(state), self._followed(predicted), t
        )

    def damper(self, strength: float) -> Operator:
        transform = self._transform(self.points, self.points)
        factors = CachedArray(np.expm1(-strength * transform.shortness)[:, None])

        def change(state: Tensor) -> Tensor:
            modes = transform.encode(self._followed(state).double())
            return transform.decode(modes * factors.like(modes)).to(state.dtype)

        return change

    def cells_crossed(self, state: Tensor, tau: float) -> float:
        facts, lines = self._script.description, np.ix_(*self.coordinates().values())
        spacings: list[Any] = [abs(np.gradient(x.ravel())).reshape(x.shape) for x in lines]
        if (
            self.coordinate_system
        ):  # The shortest wave is as long at a pole or a centre as elsewhere.
            has_radius = self.coordinate_system != "sphere"
            radius = (
                facts.radius
                if not has_radius
                else lines[-1].max()
                if facts.edges[-1].kind == "centre"
                else lines[-1]
            )
            for axis in range(len(lines) - has_radius):
                spacings[axis] = 2 * radius / self.points[0]
        rate = 0.0
        for channels in facts.velocities:
            blocks = (
                local_block(self.decomp, np.broadcast_to(x, self.points), len(lines))
                for x in spacings
            )
            speeds = state[:, list(channels)].abs().numpy(force=True).swapaxes(0, 1)
            rate = max(
                rate, self.decomp.largest(np.nan_to_num(sum(map(np.divide, speeds, blocks))))
            )
        return tau * float(rate)
