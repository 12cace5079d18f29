"""Evaluates expressions on a staggered grid, differencing each derivative as it was written.

So `dx(k*dx(u))` is a difference of fluxes on the faces, and the product rule is never applied. A
`Node` is a function from a `GridFrame` to values `(batch, 1, *space)`, or to a number.
"""

import itertools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.explicit.closure import WallClosure
from hybridflow.backends.finite_volume.mesh import Mesh
from hybridflow.backends.finite_volume.stencils import mean, wrapped
from hybridflow.backends.finite_volume.terms import depends_on_state, differentiates
from hybridflow.problem.equations.algebra import TIME, Derivative, Expr, jets
from hybridflow.problem.equations.evaluation import Node, interpret, joined
from hybridflow.problem.equations.inputs import has_inputs, inputs_of

Location = int | None  # the faces across that axis that are no walls, or None for the centres
_VANISHES = 1e-12  # of a coefficient's largest value: less than this on a wall is round-off


class GridFrame:
    """A state `(batch, channel, *space)` at time `t`, for evaluating expressions on its grid.

    It includes the halo. `normals` has its values and normal derivatives on each wall, and `known`
    caches the subexpressions that have been evaluated.
    """

    def __init__(self, state: Tensor, t: float, closures: Sequence[WallClosure]) -> None:
        self.state, self.t, self.channels = state, t, state.split(1, 1)
        self.known: dict[Node, Any] = {}
        self.normals = {closure: closure.normals(self.channels, t) for closure in closures}

    def on_wall(self, expr: Expr, closure: WallClosure) -> Tensor:
        """Evaluate `expr` on one wall. A diffusive flux takes its conductivity in the half cell."""
        normals = self.normals[closure]
        if differentiates(expr):
            normals = closure.halfway(normals, self.channels)
        return closure.value(expr, normals, self.t)


def _between(inner: Node, axis: int, low: Node, high: Node) -> Node:
    """A function that joins a low wall's, the interior and a high wall's values along `axis`."""

    def layers(frame: GridFrame) -> Tensor:
        parts = low(frame), inner(frame), high(frame)
        return torch.cat([x.expand(len(frame.state), *x.shape[1:]) for x in parts], axis + 2)

    return layers


class StaggeredGrid:
    """Compiles SymPy expressions into functions that evaluate them at a mesh's centres or faces.

    `walls[axis]` has the boundary closures of the two walls of an axis, or none if it is periodic.
    A grid for sources has the `weight` under which their integrals are kept.
    """

    def __init__(
        self, mesh: Mesh, closures: Sequence[WallClosure], weight: Expr | None = None
    ) -> None:
        self.mesh, self._weight = mesh, weight
        self.walls = [[c for c in closures if c.wall.axis == k] for k in range(len(mesh.axes))]
        self._nodes: dict[tuple[Expr, Location], Node] = {}

    def node(self, expr: Expr, place: Location = None) -> Node:
        """A function that evaluates `expr` for a state (a `GridFrame`), at most once for each.

        `place` is None for the cell centres, or an axis for the interior faces normal to it.
        """
        if (expr, place) not in self._nodes:
            compute = self._compile(expr, place)

            def remembered(frame: GridFrame) -> Any:
                if compute not in frame.known:
                    frame.known[compute] = compute(frame)
                return frame.known[compute]

            self._nodes[expr, place] = remembered
        return self._nodes[expr, place]

    def field(self, expr: Expr, place: Location = None) -> Node:
        """A function that evaluates `expr` at centres or faces, as a tensor even if constant."""
        return self.node(expr, place) if expr.free_symbols else self._coefficient(expr, place)

    def _coefficient(self, expr: Expr, place: Location, harmonic: bool = False) -> Node:
        """A function that gives a state-independent coefficient at centres or interior faces."""
        mesh = self.mesh
        values = (
            mesh.at_centres(expr, self._weight)
            if place is None
            else mesh.at_faces(expr, place, harmonic)
        )
        values.checked()
        return lambda frame: values.like(frame.state, frame.t)

    def flux(self, expr: Expr, axis: int) -> Node:
        """A function that evaluates a flux `expr` on all faces normal to `axis`, walls too."""

        ends = [operator.methodcaller("on_wall", expr, closure) for closure in self.walls[axis]]
        inner = self.field(expr, axis)
        return _between(inner, axis, *ends) if ends else inner

    def padded(self, expr: Expr, axis: int) -> Node:
        """A function that evaluates `expr` in the cells, with one more layer at each end of `axis`.

        That layer has the value on the wall, or the periodic neighbour. `expr` must hold no
        derivative of the state.
        """
        inner = self.field(expr)
        if self.walls[axis]:
            return _between(inner, axis, *(self._on_wall(expr, x) for x in self.walls[axis]))
        return lambda frame: wrapped(inner(frame), axis + 2, periodic=True)

    def _compile(self, expr: Expr, place: Location) -> Node:
        """Build the function that evaluates `expr` at centres or faces, from those of its parts.

        A derivative is a difference from faces to centres, or from centres to faces. Any other
        value of the state on a face is the mean of the two cells beside it.
        """
        if not (expr.is_Number or depends_on_state(expr)):
            return self._coefficient(expr, place)
        if expr.is_Symbol and any((jet := jets(expr)[expr]).order):
            axis = int(np.flatnonzero(jet.order)[0])
            lower = jet._replace(order=tuple(n - (k == axis) for k, n in enumerate(jet.order)))
            return self.node(Derivative(lower.symbol, axis), place)
        if expr.func is Derivative and place in (None, axis := int(expr.args[1])):
            inner = self.flux(expr.args[0], axis) if place is None else self.field(expr.args[0])
            h, dim = self.mesh.spacing[axis], axis + 2
            wraps = place is not None and self.mesh.periodic[axis]
            return lambda frame: torch.diff(wrapped(inner(frame), dim, wraps), dim=dim) / h
        if place is not None and (expr.is_Symbol or expr.func is Derivative):
            centred, periodic = self.node(expr), self.mesh.periodic[place]
            return lambda frame: mean(wrapped(centred(frame), place + 2, periodic), place + 2)
        if expr.is_Symbol:
            return lambda frame: frame.channels[jet.channel]
        if not (expr.is_Add or expr.is_Mul):
            return interpret(expr, torch, lambda part: self.node(part, place))
        nodes = [self.node(part, place) for part in filter(depends_on_state, expr.args)]
        static = expr.func(*itertools.filterfalse(depends_on_state, expr.args))
        if static.free_symbols or has_inputs(static):
            # A coefficient of a slope across the face is a conductance.
            across = any(d.args[1] == place for d in expr.atoms(Derivative) if jets(d))
            nodes.append(self._coefficient(static, place, harmonic=expr.is_Mul and across))
        elif float(static) != expr.is_Mul:  # It is not the 0 of a sum, or the 1 of a product.
            nodes.append(self.node(static))
        return joined(expr, nodes)

    def _on_wall(self, expr: Expr, closure: WallClosure) -> Node:
        """A function that evaluates on a wall an expression with no derivative of the state.

        Coefficients are extrapolated to the wall as the state is, so that a balance between them,
        as in a lake at rest, holds up to it. One that vanishes there, as a radius does, stays zero.
        """
        wall = closure.wall
        if expr.is_Number:
            return lambda frame: torch.full_like(wall.layer(frame.channels[0]), float(expr))
        if depends_on_state(expr):
            if expr.is_Add or expr.is_Mul:
                static = expr.func(*itertools.filterfalse(depends_on_state, expr.args))
                parts = [static, *filter(depends_on_state, expr.args)]
                if any(part.free_symbols - {TIME, *jets(part)} for part in parts):
                    return joined(expr, [self._on_wall(part, closure) for part in parts])
            return lambda frame: frame.on_wall(expr, closure)
        inside, exact = self.mesh.at_centres(expr), self.mesh.at_wall(expr, wall.axis, wall.side)
        is_timed = expr.has(TIME)

        @inputs_of(expr).cached
        def extrapolated(t: float, dtype: torch.dtype, device: torch.device) -> Tensor:
            vanishes = torch.from_numpy(abs(exact.at(t)) < _VANISHES * abs(inside.at(t)).max())
            return torch.where(vanishes, 0, wall.limited_value(inside.now(t))).to(device, dtype)

        return lambda frame: extrapolated(frame.t * is_timed, frame.state.dtype, frame.state.device)
