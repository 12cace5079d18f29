"""The boundary closure of the method of lines: the state and its derivatives on a wall.

Along the normal, each component of the state is a polynomial through the nearest cells, with one
more degree for each boundary condition that is assigned to it. A condition that prescribes a whole
flux is not solved for: it sets that flux.
"""

import functools
from collections.abc import Sequence

import numpy as np
import sympy
import torch
from numpy.polynomial import Polynomial
from torch import Tensor

from hybridflow.backends.finite_volume.kernels.recording import in_python
from hybridflow.backends.finite_volume.mesh import Mesh
from hybridflow.backends.finite_volume.terms import Divergence, conductivity, has_slope
from hybridflow.backends.finite_volume.walls import LINEAR_TO_WALL, Boundary
from hybridflow.errors import InputError
from hybridflow.problem.equations import algebra
from hybridflow.problem.equations.algebra import Expr, Jet, is_linear, jets, unknowns, written_out
from hybridflow.problem.equations.evaluation import Pointwise, evaluate
from hybridflow.problem.equations.freezing import at_any_time, factors
from hybridflow.problem.equations.inputs import has_inputs, inputs_of
from hybridflow.problem.equations.pde import Condition, Pde
from hybridflow.problem.grid import Axis
from hybridflow.support.tensors import CachedArray

Normals = list[list[Tensor]]  # layers on a wall: by channel, then by order of normal derivative
_TRIALS = 8  # random states, at which a derivative that is not zero will show
_CANCELLED = 1e-10  # of a derivative: what is left of it below this share is round-off


def _varies_with(part: Expr, whole: Expr, symbols: Sequence[Expr], axes: Sequence[Axis]) -> bool:
    """Whether `part` depends on any of `symbols`, as tested at random values.

    A derivative of `part` counts as zero if it is round-off beside the same derivative of `whole`.
    """
    uniform = functools.partial(np.random.default_rng(0).uniform, size=_TRIALS)
    values = {symbol: uniform(1, 2) for symbol in (*jets(part), *jets(whole))}
    values |= {algebra.coordinate(k): uniform(*axis.bounds) for k, axis in enumerate(axes)}
    values[algebra.TIME] = uniform(0, 2)
    slopes = ((evaluate(at_any_time(e.diff(s)), values) for e in (part, whole)) for s in symbols)
    return any(np.any(abs(slope) > _CANCELLED * abs(scale)) for slope, scale in slopes)


def sort_conditions(
    wall: Boundary, divergences: Sequence[Divergence], axes: Sequence[Axis]
) -> tuple[dict[Divergence, Expr], list[Condition]]:
    """Sort a wall's conditions into prescribed fluxes and equations for the state on the wall.

    Returns the wall flux of each divergence that has one prescribed, and the conditions to solve. A
    condition can prescribe a flux if using it to eliminate its highest normal derivative leaves no
    derivative in that flux. It is then not solved for if that flux is free of the state, or if the
    condition is nonlinear.
    """
    fluxes, solved = {}, list(wall.conditions)
    for condition in wall.conditions:
        held = unknowns(condition.expr)
        top = max(held, key=lambda symbol: held[symbol].order[wall.axis])
        is_tangential = any(sum(jet.order) > jet.order[wall.axis] for jet in held.values())
        for divergence in divergences if held[top].order[wall.axis] and len(held) > 1 else ():
            flux = written_out(divergence.carried + divergence.conducted)
            if divergence.axis != wall.axis or jets(divergence.factor) or top not in jets(flux):
                continue
            given = flux - flux.diff(top) / condition.expr.diff(top) * condition.expr
            symbols = list(unknowns(flux) | held)
            slopes = list(filter(has_slope, symbols))
            if _varies_with(given, flux, slopes, axes):
                continue
            if not (is_linear(condition.expr) and _varies_with(given, flux, symbols, axes)):
                solved = [other for other in solved if other is not condition]
            elif not is_tangential:
                continue
            fluxes[divergence] = given.xreplace(dict.fromkeys(slopes, sympy.S.Zero))
    return fluxes, solved


class WallClosure:
    """Extrapolates a finite-volume state to one `wall` such that the boundary conditions hold.

    `fluxes` has the fluxes that conditions prescribe there, and `fixed` the components with a
    Dirichlet value. `name` is the name of the wall's axis, for messages. Results are single layers
    `(batch, 1, *space)`.
    """

    def __init__(
        self, pde: Pde, divergences: Sequence[Divergence], mesh: Mesh, wall: Boundary, name: str
    ) -> None:
        self.wall, self._mesh, self._name = wall, mesh, name
        self.fluxes, self._solved = sort_conditions(wall, divergences, mesh.axes)
        self.fixed = set(wall.given(0))
        sampled = functools.partial(mesh.at_wall, axis=wall.axis, side=wall.side)
        self._pointwise = functools.cache(lambda expr: Pointwise([written_out(expr)], sampled))
        self._velocities = {c for c, name in enumerate(pde.channels) if name.startswith("dt(")}
        self._set_up_polynomials(pde)
        self._stretches = {  # of the slopes, where the half cell is not of the wall's material
            channel: CachedArray(1 / ratio)
            for channel, mode in self._modes
            if len(mode) == 3 and len(self._weights[channel]) == 1
            if (
                ratio := mesh.wall_resistance(
                    conductivity(divergences, channel, wall.axis), *wall[:2]
                )
            )
            is not None
        }
        exprs = [condition.expr for condition in self._solved]
        self._factors = [
            (row, jet, sampled(expr.diff(symbol)))
            for row, expr in enumerate(exprs)
            for symbol, jet in jets(expr).items()
            # A given value may enter nonlinearly.
            if sum(jet.order) == jet.order[wall.axis] and not jets(expr.diff(symbol))
        ]
        self._is_timed = bool(factors(exprs))
        self._changes = self._is_timed or any(map(has_inputs, exprs))
        self._inverse = inputs_of(*exprs).cached(self._inverted)
        if exprs and not self._is_timed:
            self._inverse(0.0)  # This refuses conditions that are singular.

    def _set_up_polynomials(self, pde: Pde) -> None:
        """Tabulate the normal derivatives, on the wall, of the polynomials that extrapolate to it.

        `_weights[channel][cell][order]` belongs to the Lagrange polynomial of one of the nearest
        cells. `_modes` has, for each condition, a channel and the derivatives of a polynomial that
        vanishes in all those cells. Multiples of these modes are added to meet the conditions.
        """
        held = jets(sympy.Tuple(*pde.rates, *(c.expr for c in self.wall.conditions))).values()
        step = -self.wall.outward * self._mesh.spacing[self.wall.axis]

        def derivatives(polynomial: Polynomial, order: int) -> list[float]:
            return [float(polynomial.deriv(n)(0)) / step**n for n in range(order + 1)]

        self._weights: list[list[list[float]]] = []
        self._modes: list[tuple[int, list[float]]] = []
        for channel in range(pde.size):
            order = max([1, *(j.order[self.wall.axis] for j in held if j.channel == channel)])
            owned = sum(condition.owner == channel for condition in self._solved)
            nodes = np.arange(max(max(order, 2) - owned, 1)) + 0.5
            vanishing = Polynomial.fromroots(nodes)
            basis = [vanishing // Polynomial([-node, 1]) for node in nodes]
            self._weights.append([derivatives(p / p(x), order) for p, x in zip(basis, nodes)])
            for degree in range(owned):
                mode = vanishing * Polynomial.basis(degree)
                self._modes.append((channel, derivatives(mode, order)))

    def _inverted(self, t: float) -> Tensor:
        """Invert the linear system that imposes the boundary conditions at time `t`.

        The result `(mode, condition, *layer)` maps the conditions' residuals at each point of the
        wall to the amplitudes of the correcting polynomials. Raises `InputError` if it is singular.
        """
        shape = [1 if k == self.wall.axis else n for k, n in enumerate(self._mesh.window.shape)]
        matrix = torch.zeros((*shape, len(self._solved), len(self._solved)), dtype=torch.float64)
        for row, jet, factor in self._factors:
            for column, (channel, values) in enumerate(self._modes):
                if channel == jet.channel:
                    entry = factor.now(t)[0, 0] * values[sum(jet.order)]
                    if any(jet.order) and channel in self._stretches:
                        entry = entry * self._stretches[channel].like(entry)
                    matrix[..., row, column] += entry
        try:
            return torch.movedim(torch.linalg.inv(matrix), (-2, -1), (0, 1))
        except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
            place = self._mesh.axes[self.wall.axis].bounds[self.wall.side]
            raise InputError(
                f"The conditions at the wall {self._name} = {place:g} do not fix the state there. "
                "One of them repeats another, or has a factor of zero."
            ) from None

    def normals(self, channels: Sequence[Tensor], t: float) -> Normals:
        """The value and the normal derivatives on the wall of each state component, at time `t`.

        They are extrapolated from the cell values `channels`, and corrected to meet the conditions.
        """
        normals: Normals = []
        for channel, (field, weights) in enumerate(zip(channels, self._weights)):
            first = self.wall.layer(field)
            values = [first, *[torch.zeros_like(first)] * (len(weights[0]) - 1)]
            for depth, of_cell in enumerate(weights[1:], 1):
                change = self.wall.layer(field, depth) - first
                values = [value.add(change, alpha=f) for value, f in zip(values, of_cell)]
            # A wave may bring a shock to the wall. But a string's velocity must stay the rate of
            # its displacement there, or an absorbing end would leave an offset.
            if len(values) == 2 and len(weights) > 1 and channel not in self._velocities:
                values[0] = self.wall.limited_value(field)
            normals.append(values)
        if self._solved:

            def inverted(t: float, like: Tensor = normals[0][0]) -> Tensor:
                inverse: Tensor = self._inverse(t * self._is_timed)
                return inverse.to(like.device, like.dtype)

            inverse = in_python(inverted, t) if self._changes else inverted(0.0)
            misses = [self.value(c.expr, normals, t, channels) for c in self._solved]
            amounts = [sum(map(torch.mul, row, misses)) for row in inverse]
            for amount, (channel, mode) in zip(amounts, self._modes):
                normals[channel] = [v.sub(amount, alpha=f) for v, f in zip(normals[channel], mode)]
                if stretch := self._stretches.get(channel):
                    normals[channel][1] = normals[channel][1] * stretch.like(channels[channel])
        return normals

    def value(self, expr: Expr, normals: Normals, t: float, cells: Sequence[Tensor] = ()) -> Tensor:
        """Evaluate `expr` on the wall, from the state's values and normal derivatives `normals`.

        If those do not yet meet the boundary conditions, pass the state's components in the `cells`
        too. Tangential derivatives are then taken of values extrapolated from these.
        """
        pointwise, axis, values = self._pointwise(expr), self.wall.axis, []
        for jet in pointwise.jets.values():
            value = normals[jet.channel][jet.order[axis]]
            if sum(jet.order) > jet.order[axis]:
                if cells and not jet.order[axis]:
                    value = self.wall.extrapolated(cells[jet.channel], LINEAR_TO_WALL)
                value = self._mesh.derivative(value, (*jet.order[:axis], 0, *jet.order[axis + 1 :]))
            values.append(value)
        result: Tensor = pointwise(values, normals[0][0], t)[0].expand_as(normals[0][0])
        return result

    def for_outputs(self, normals: Normals, wanted: Sequence[Jet], t: float) -> dict[Jet, Tensor]:
        """Those `wanted` derivatives on the wall that the extrapolating polynomials determine.

        A condition that prescribes a flux is first solved for its highest normal derivative, which
        the scheme itself never needs.
        """
        normals, axis = list(map(list, normals)), self.wall.axis
        for expr in (c.expr for c in self.wall.conditions if c not in self._solved):
            symbol, top = max(unknowns(expr).items(), key=lambda item: item[1].order[axis])
            change = self.value(expr, normals, t) / self.value(expr.diff(symbol), normals, t)
            values = normals[top.channel]
            values[top.order[axis]] = values[top.order[axis]] - change.nan_to_num(0, 0, 0)
        held = (jet for jet in wanted if jet.order[axis] < max(2, len(normals[jet.channel]) - 1))
        return {jet: self._mesh.spread(self.value(jet.symbol, normals, t))[:, 0] for jet in held}

    def halfway(self, normals: Normals, channels: Sequence[Tensor]) -> Normals:
        """The wall values `normals`, with Dirichlet values of diffusing fields moved inwards.

        Each becomes its mean with the first cell. The gradient at such a wall is that of the half
        cell, so a conductivity that depends on the state belongs in the middle of that half cell.
        """
        moved = list(map(list, normals))
        for channel in (c for c in self.fixed if len(normals[c]) == 3):
            moved[channel][0] = normals[channel][0].lerp(self.wall.layer(channels[channel]), 0.5)
        return moved
