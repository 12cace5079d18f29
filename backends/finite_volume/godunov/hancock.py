"""The kernels of the MUSCL-Hancock scheme for any balance law: its sweeps, sources and step limit.

In a sweep along an axis, limited slopes give two face states in each cell, which move on by half a
step. Between them an HLL solver takes the slowest and the fastest wave, and restores those in the
middle as in HLLEM. A non-conservative product is taken along the straight path between the states.
"""

import itertools
import math
from collections.abc import Container, Sequence

import sympy

from hybridflow.backends.finite_volume import upwinding
from hybridflow.backends.finite_volume.godunov.law import Cell, Family, Law, Stencil, between, value
from hybridflow.backends.finite_volume.kernels.engine import Pass
from hybridflow.backends.finite_volume.kernels.machine import LARGEST
from hybridflow.backends.finite_volume.kernels.tracing import Number, choose, larger, root, smaller
from hybridflow.backends.finite_volume.upwinding import FLOOR
from hybridflow.backends.finite_volume.walls import Boundary

_SAMPLES = 8  # of the speed between two states, to find its extremum where a flux is not convex
_SHOCK = 0.25  # A face is at a shock if the mean speed jumps by this share of the sound speed.
_RESOLVED = 5  # steps in the time in which a source turns or multiplies the state
_DIFFUSIVE = 2.5  # Heun's method is stable up to a step of `h^2/(2 D)`. This leaves a margin.
_MOST_DAMPING = 1e12  # in one step: its square is finite in float32


def flushed(number: Number) -> Number:
    """Flush a tiny `number` to zero, since the subnormal values ahead of a wave are very slow."""
    return choose(FLOOR, abs(number), 0, number)


class Hancock:
    """Builds the stencil kernels of the MUSCL-Hancock scheme for a balance `law`.

    `positive` marks the components whose face values must stay positive. The kernels read the time
    step over the spacing as the uniform number `("ratio", axis)`.
    """

    _has_stiff_drag = False  # whether nonlinear sources that couple channels only ever damp them

    def __init__(self, law: Law, positive: Sequence[bool]) -> None:
        self.law, self._positive = law, positive

    def guarded(self, cell: Cell) -> Cell:
        """A cell's values, made safe for evaluating the law, as by a floor under a depth."""
        return cell

    def _settled(self, cell: Cell) -> Cell:
        """A cell's state brought within physical bounds, such as a non-negative depth."""
        return cell

    def wetness(self, cell: Cell) -> Number:
        """An indicator that is positive where a cell carries waves, which dry land does not."""
        return 1.0

    def on_wall(self, cell: Cell, wall: Boundary, given: Container[int]) -> Cell:
        """The ghost state `cell` at a wall, brought within physical bounds.

        `given` has the components that the boundary conditions have set.
        """
        return cell

    def _bounds(self, family: Family, left: Cell, right: Cell) -> tuple[Number, Number]:
        """The HLL wave speed estimates `slowest <= 0 <= fastest` between two states."""
        shares = [k / _SAMPLES for k in range(1, _SAMPLES) if family.is_nonconvex]
        states = [left, right, *(between(left, right, share) for share in shares)]
        slowest, fastest = zip(*map(family.extremes, states))
        return smaller(0, *slowest), larger(0, *fastest)

    def _speed(self, stencil: Stencil, axis: int) -> Number:
        """The largest wave speed along `axis` in a cell, for the CFL limit.

        If the flux is not convex, the states between the cell and its neighbours count too.
        """
        speeds, here = [], stencil.cell()
        for family in self.law.families(axis):
            for cells in (-1, 1) if family.is_nonconvex else (0,):
                slowest, fastest = self._bounds(family, here, stencil.cell(cells, axis=axis))
                speeds += [-slowest, fastest]
        return larger(*speeds)

    def _jumps(self, axis: int, left: Cell, right: Cell) -> tuple[list[Number], dict[int, Number]]:
        """Each equation's flux jump from `left` to `right`, with its non-conservative products.

        Also returns those products alone, by equation. They are taken by the midpoint rule.
        """
        middle, products = between(left, right), dict[int, Number]()
        for row, factor, carried in self.law.products[axis]:
            product = value(factor, middle) * (value(carried, right) - value(carried, left))
            products[row] = products.get(row, 0) + product
        fluxes = enumerate(self.law.fluxes[axis])
        return [value(f, right) - value(f, left) + products.get(c, 0) for c, f in fluxes], products

    def _admissible(self, axis: int, cell: Cell) -> Number:
        """An indicator that is positive if a state has real wave speeds and keeps positivity."""
        channels = self.law.channels
        positive = [cell[s] for s, marked in zip(channels, self._positive) if marked]
        squares = (x for f in self.law.families(axis) for _, x in f.speeds if x.has(*channels))
        return smaller(1, *positive, *(value(square, cell) for square in squares))

    def _faces(self, stencil: Stencil, axis: int, as_rate: bool) -> Stencil:
        """Record the MUSCL reconstruction and Hancock's half step along `axis` in `stencil`.

        It writes each cell's face states as "low" and "high", and the non-conservative products
        between them as "inside". With `as_rate` the half step is left out.
        """
        law, (before, here, after) = self.law, map(stencil.cell, (-1, 0, 1))
        # A sharper limiter could settle on a shock that breaks the entropy condition.
        gentle = [law.channels[c] for f in law.families(axis) if f.is_nonconvex for c in f.channels]
        low, high = {}, {}
        for symbol, x in here.items():
            limiter = upwinding.half_minmod if symbol in gentle else upwinding.monotonised_central
            change = limiter(x - before[symbol], after[symbol] - x)
            low[symbol], high[symbol] = x - change, x + change
        ratio = 0.0 if as_rate else 0.5 * stencil.over_width("ratio", axis)
        for symbol, jump in zip(law.channels, self._jumps(axis, low, high)[0]):
            low[symbol] -= ratio * jump
            high[symbol] -= ratio * jump
        # Where that fails, as beside a vacuum, the cell is of first order.
        fits = smaller(self._admissible(axis, low), self._admissible(axis, high))
        for name, face in (("low", low), ("high", high)):
            face |= {s: choose(fits, 0, x, here[s]) for s, x in face.items()}
            stencil.write(name, {s: face[s] for s in law.reconstructed(axis)})
        return stencil.write("inside", self._jumps(axis, low, high)[1])

    def _middle_waves(
        self, axis: int, family: Family, left: Cell, right: Cell, jumps: Sequence[Number]
    ) -> dict[int, Number]:
        """The HLLEM anti-diffusion: the part of the jump at a face in contact and shear waves.

        It is given by component, and fades out at a shock. `jumps` has the jumps of the fluxes.
        """
        if not family.pair or len(family.channels) < 3:
            return {}
        law, middle, (mean, square) = self.law, between(left, right), family.pair
        speed, sound_squared = value(mean, middle), larger(value(square, middle), FLOOR)
        steps = {c: right[law.channels[c]] - left[law.channels[c]] for c in family.channels}
        # The projection onto the waves of the mean speed m is `1 - (A - m)^2/c^2`.
        once = {c: jumps[c] - speed * step for c, step in steps.items()}
        twice = law.times_jacobian(axis, middle, once)
        outer = {c: (twice[c] - speed * once[c]) / sound_squared for c in steps}
        slowest, fastest = self._bounds(family, left, right)
        least = root(smaller(value(square, left), value(square, right)))
        calm = larger(0, 1 - abs(value(mean, right) - value(mean, left)) / _SHOCK / least)
        bound = larger(FLOOR, choose(speed, 0, fastest, -slowest))
        share = calm * larger(0, 1 - abs(speed) / bound)
        return {c: share * (step - outer[c]) for c, step in steps.items()}

    def _riemann(self, stencil: Stencil, axis: int) -> Stencil:
        """Record the HLLEM Riemann solver at each cell's high face along `axis` in `stencil`.

        It writes the numerical flux as "flux", and the non-conservative products as "product".
        """
        law, symbols = self.law, self.law.reconstructed(axis)
        left = stencil.cell() | {s: stencil.read("high", s) for s in symbols}
        right = stencil.cell() | {s: stencil.read("low", s, 1) for s in symbols}
        jumps, products = self._jumps(axis, left, right)
        for family in law.families(axis):
            bounds = self._bounds(family, left, right)
            middle = self._middle_waves(axis, family, left, right, jumps)
            for c in family.channels:
                step = right[law.channels[c]] - left[law.channels[c]] - middle.get(c, 0)
                flux = upwinding.hll_flux(value(law.fluxes[axis][c], left), jumps[c], step, *bounds)
                stencil.write("flux", {c: flux})
        return stencil.write("product", products)

    def _update(self, stencil: Stencil, axis: int, as_rate: bool) -> Stencil:
        """Record the update of each cell by its flux differences and non-conservative products.

        It writes the new state as "next", or with `as_rate` only the change.
        """
        ratio = stencil.over_width("ratio", axis)
        for c in range(self.law.size):
            loss = stencil.read("flux", c) - stencil.read("flux", c, -1)
            if any(row == c for row, *_ in self.law.products[axis]):
                loss += stencil.read("inside", c) + stencil.read("product", c, -1)
            start = 0.0 if as_rate else stencil.read("state", c)
            stencil.write("next", {c: flushed(start - ratio * loss)})
        return stencil

    def _sweep(self, axis: int, as_rate: bool) -> Pass:
        """The kernels of one MUSCL-Hancock sweep along `axis`: faces, Riemann solver and update.

        With `as_rate` they give the step's size times the semi-discrete rate, and not a state.
        """
        return (
            self._faces(Stencil(self.law, axis), axis, as_rate).kernel(),
            self._riemann(Stencil(self.law, axis), axis).kernel(),
            self._update(Stencil(self.law, axis), axis, as_rate).kernel(),
        )

    def _source_rates(self, stencil: Stencil, name: str) -> list[Number]:
        """Each equation's source plus its centrally differenced diffusion, for the state `name`."""
        law, here = self.law, self.guarded(stencil.cell(0, name))
        rates = [value(source, here) for source in law.sources]
        for (row, axis, factor, flux), sign in itertools.product(law.conducted, (-1, 1)):
            inverse = sign * stencil.over_width("per cell", axis)
            neighbour = self.guarded(stencil.cell(sign, name, axis))
            face = between(here, neighbour)
            for slope, symbol in zip(law.slopes[axis], law.channels):
                face[slope] = inverse * (neighbour[symbol] - here[symbol])
            rates[row] += inverse * value(factor, here) * value(flux, face)
        return rates

    def _source_pass(self, as_rate: bool) -> Pass:
        """The kernels of one split step of the sources and diffusion, if the law has any.

        The step is Heun's, with each component's own damping z integrated as in an exponential
        scheme, by `exp(-z) = 1/(1 + z + z^2/2)`. So friction in a thin film slows the flow and
        never reverses it. With `as_rate` the kernels give the time derivative instead.
        """
        law = self.law
        if not law.conducted and all(source.is_zero for source in law.sources):
            return ()
        first, second = Stencil(law), Stencil(law)
        rates = self._source_rates(first, "state")
        step, cell = first.number("step"), first.cell()
        if as_rate:
            return (first.write("next", dict(enumerate(rates))).kernel(),)
        after, later = second.cell(0, "guess"), self._source_rates(second, "guess")
        for c, (symbol, rate) in enumerate(zip(law.channels, rates)):
            damping = -step * value(law.sources[c].diff(symbol), self.guarded(cell))
            z = smaller(_MOST_DAMPING, larger(damping, 0))
            growth = 1 + z * (1 + z / 2)
            phi = (1 + z / 2) / growth
            first.write("guess", {c: cell[symbol] + step * phi * rate})
            first.write("expected", {c: rate * (1 - z * phi)})
            first.write("weight", {c: step * (1 + z) / (2 * growth)})
            after[symbol] += second.read("weight", c) * (later[c] - second.read("expected", c))
        after = self._settled(after)
        second.write("next", {c: flushed(after[s]) for c, s in enumerate(law.channels)})
        return first.kernel(), second.kernel()

    def limit_pass(self) -> Pass:
        """The kernel for the inverse of each cell's longest stable step, at a Courant number of 1.

        Waves, diffusion and sources each limit it. It is infinite if the state is not finite.
        """
        law, stencil = self.law, Stencil(self.law)
        cell = self.guarded(stencil.cell()) | dict.fromkeys(itertools.chain(*law.slopes), 0.0)
        rates, spreading = [], 0.0
        for axis in range(law.dimension):
            inverse = stencil.over_width("per cell", axis)
            rates.append(self._speed(stencil, axis) * inverse)
            diffusivities = (abs(value(x, cell)) for x in law.diffusivities(axis))
            spreading += _DIFFUSIVE * larger(0, *diffusivities) * inverse * inverse
        slopes = sympy.Matrix(law.sources).jacobian(law.channels)
        for i, j in itertools.combinations_with_replacement(range(law.size), 2):
            if i == j:
                rates.append(_RESOLVED * value(slopes[i, i], cell))
            elif not (self._has_stiff_drag and slopes[i, j].has(*law.channels)):
                rates.append(_RESOLVED * abs(value(slopes[i, j] * slopes[j, i], cell)) ** 0.5)
        total = sum(abs(stencil.read("state", c)) for c in range(law.size))
        rate = choose(math.inf, total, larger(*rates[::-1], spreading), math.inf)
        return (stencil.write(LARGEST, {0: rate}).kernel(),)

    def passes(self, as_rate: bool) -> tuple[Pass, ...]:
        """The kernel sequences of a split step: a sweep along each axis, then any sources.

        With `as_rate` each gives its part of the semi-discrete time derivative, for a step of 1.
        """
        sweeps = (self._sweep(axis, as_rate) for axis in range(self.law.dimension))
        return tuple(filter(None, (*sweeps, self._source_pass(as_rate))))
