"""Evaluates expressions on cells and faces, with each derivative taken where it was written."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.cells import Cells, inward, mean, wrapped
from hybridflow.backends.finite_volume.closure import Closure
from hybridflow.backends.finite_volume.terms import differentiates
from hybridflow.problem.equations.algebra import TIME, Derivative, Expr, jets
from hybridflow.problem.equations.evaluation import Node, interpret, joined
from hybridflow.problem.equations.inputs import has_inputs, inputs_of

Place = int | None  # the faces across that axis, but for walls; or the centres


def _varies(expr: Expr) -> bool:
    """Whether it is more than a coefficient."""
    return bool(jets(expr) or expr.has(Derivative))


class StaggeredValues:
    """One state at one time, with all that has been computed from it, each `(batch, 1, *space)`."""

    def __init__(
        self, state: Tensor, t: float, closures: Mapping[tuple[int, int], Closure]
    ) -> None:
        self.state, self.t, self.channels = state, t, state.split(1, 1)
        self.known: dict[Any, Any] = {}
        self.normals = {
            wall: closure.normals(self.channels, t) for wall, closure in closures.items()
        }


class Staggered:
    """Turns derivatives and coefficients on the cells into functions of `StaggeredValues`."""

    def __init__(self, cells: Cells, closures: Mapping[tuple[int, int], Closure]) -> None:
        self.cells, self.closures = cells, closures
        self._nodes: dict[tuple[Expr, Place], Node] = {}

    def node(self, expr: Expr, place: Place = None) -> Node:
        if (expr, place) not in self._nodes:
            compute = self._compile(expr, place)

            def remembered(frame: StaggeredValues) -> Any:
                if compute not in frame.known:
                    frame.known[compute] = compute(frame)
                return frame.known[compute]

            self._nodes[expr, place] = remembered
        return self._nodes[expr, place]

    def field(self, expr: Expr, place: Place = None) -> Node:
        """As `node`, but a number is an array too."""
        return self.node(expr, place) if expr.free_symbols else self._static(expr, place)

    def _static(self, expr: Expr, place: Place, harmonic: bool = False) -> Node:
        cells = self.cells
        found = cells.at_centres(expr) if place is None else cells.at_faces(expr, place, harmonic)
        found.checked()
        return lambda frame: found.like(frame.state, frame.t)

    def beside(self, field: Tensor, axis: int) -> Tensor:
        """The cells on both sides of the faces across `axis`."""
        return wrapped(field, axis + 2) if self.cells.axes[axis].periodic else field

    def with_walls(self, expr: Expr, axis: int) -> Node:
        """A flux on all the faces across `axis`."""
        inner = self.field(expr, axis)
        if self.cells.axes[axis].periodic:
            return inner

        def fluxes(frame: StaggeredValues) -> Tensor:
            ends = []
            for side in (0, 1):
                closure, normals = self.closures[axis, side], frame.normals[axis, side]
                if differentiates(expr):
                    normals = closure.halfway(normals, frame.channels)
                ends.append(closure.value(expr, normals, frame.t))
            middle = inner(frame)
            return torch.cat(
                [ends[0], middle.expand(len(ends[0]), *middle.shape[1:]), ends[1]], axis + 2
            )

        return fluxes

    def _compile(self, expr: Expr, place: Place) -> Node:
        if not (expr.is_Number or _varies(expr)):
            return self._static(expr, place)
        if expr.is_Symbol and any((jet := jets(expr)[expr]).order):
            axis = int(np.flatnonzero(jet.order)[0])
            lower = jet._replace(order=tuple(n - (k == axis) for k, n in enumerate(jet.order)))
            return self.node(Derivative(lower.symbol, axis), place)
        if expr.func is Derivative and place in (None, int(expr.args[1])):
            axis = int(expr.args[1])
            h, dim = self.cells.spacing[axis], axis + 2
            if place is None:
                fluxes = self.with_walls(expr.args[0], axis)
                return lambda frame: torch.diff(fluxes(frame), dim=dim) / h
            inner = self.field(expr.args[0])
            return lambda frame: torch.diff(self.beside(inner(frame), axis), dim=dim) / h
        if place is not None and (expr.is_Symbol or expr.func is Derivative):
            centred = self.node(expr)
            return lambda frame: mean(self.beside(centred(frame), place), place + 2)
        if expr.is_Symbol:
            channel = jets(expr)[expr].channel
            return lambda frame: frame.channels[channel]
        if expr.is_Add or expr.is_Mul:
            return self._joined(expr, place)
        return interpret(expr, torch, lambda part: self.node(part, place))

    def _joined(self, expr: Expr, place: Place) -> Node:
        moving = list(filter(_varies, expr.args))
        static = expr.func(*(part for part in expr.args if part not in moving))
        nodes = [self.node(part, place) for part in moving]
        if static.free_symbols or has_inputs(static):
            # A coefficient of a slope across the face is a conductance.
            across = any(d.args[1] == place for d in expr.atoms(Derivative) if jets(d))
            nodes.append(self._static(static, place, harmonic=expr.is_Mul and across))
        elif float(static) != expr.is_Mul:
            nodes.append(self.node(static))
        return joined(expr, nodes)

    def _extrapolated(self, expr: Expr, axis: int, side: int) -> Node:
        inside, on_wall = self.cells.at_centres(expr), self.cells.at_wall(expr, axis, side)

        @inputs_of(expr).cached
        def at(t: float, dtype: torch.dtype, device: torch.device) -> Tensor:
            vanishes = abs(on_wall.at(t)) < 1e-12 * abs(inside.at(t)).max()
            values = self.closures[axis, side].extrapolated(inside.now(t))
            return torch.where(torch.from_numpy(vanishes), 0, values).to(device, dtype)

        is_timed = expr.has(TIME)
        return lambda frame: at(frame.t * is_timed, frame.state.dtype, frame.state.device)

    def at_wall(self, expr: Expr, axis: int, side: int) -> Node:
        """An expression with no derivative of the state, on a wall.

        Beside waves, coefficients are extrapolated as the state is, so that a balance between them
        holds up to the wall. One that vanishes there, as a radius does, stays zero.
        """
        closure, dim = self.closures[axis, side], axis + 2
        if expr.is_Number:
            return lambda frame: torch.full_like(
                inward(frame.channels[0], dim, side, 0), float(expr)
            )
        if not _varies(expr):
            return self._extrapolated(expr, axis, side)
        if expr.is_Add or expr.is_Mul:
            static = expr.func(*itertools.filterfalse(_varies, expr.args))
            parts = [static, *filter(_varies, expr.args)]
            if any(part.free_symbols - {TIME, *jets(part)} for part in parts):
                return joined(expr, [self.at_wall(part, axis, side) for part in parts])
        return lambda frame: closure.value(expr, frame.normals[axis, side], frame.t)
