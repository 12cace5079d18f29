"""One sweep of the MUSCL-Hancock scheme along an axis, for any hyperbolic law.

Limited slopes give two face states in each cell, which move on by half a step. Between them an HLL
solver takes the slowest and the fastest wave, and restores those in the middle as in HLLEM. A
product that is no flux is taken along the straight path between the states.
"""

from collections.abc import Sequence

from hybridflow.backends.finite_volume.godunov.law import (
    Cell,
    Family,
    Law,
    between,
    extremes,
    value,
)
from hybridflow.backends.finite_volume.kernels.engine import Pass
from hybridflow.backends.finite_volume.kernels.tracing import (
    UNIFORM,
    Graph,
    Kernel,
    Number,
    Place,
    choose,
    larger,
    root,
    smaller,
)

_SAMPLES = 8  # of the speed between two states, where a flux is not convex
TINY = 1e-30


def along(axis: int, cells: int, dimension: int) -> tuple[int, ...]:
    return tuple(cells * (k == axis) for k in range(dimension))


def half_slope(before: Number, here: Number, after: Number, gentle: bool = False) -> Number:
    """From a cell's centre to its face, by the monotonised central limiter or a `gentle` minmod."""
    back, ahead = here - before, after - here
    low, high = smaller(back, ahead), larger(back, ahead)
    if gentle:
        return 0.5 * (larger(low, 0) + smaller(high, 0))
    return larger(smaller(0.25 * (back + ahead), larger(low, 0)), smaller(high, 0))


def flushed(number: Number) -> Number:
    """What runs ahead of a wave dwindles to subnormal numbers, on which processors crawl."""
    return choose(TINY, abs(number), 0, number)


class Hancock:
    """A sweep reads the numbers `("ratio", axis)`, which is the step over the spacing.

    With `as_rate`, it gives that times the rate of the semi-discrete scheme, and not a state.
    """

    def __init__(self, law: Law, positive: Sequence[bool]) -> None:
        self.law, self._positive = law, positive

    def _is_wavy(self, family: Family) -> bool:
        """Whether a lone wave's speed may have an extremum between two states."""
        own = [self.law.channels[c] for c in family.channels]
        lone = (mean for mean, reach in family.speeds if reach.is_zero and not family.pair)
        return any(mean.diff(symbol).has(symbol) for mean in lone for symbol in own)

    def _bounds(self, family: Family, left: Cell, right: Cell) -> tuple[Number, Number]:
        shares = [k / _SAMPLES for k in range(1, _SAMPLES)] * self._is_wavy(family)
        states = [left, right, *(between(left, right, share) for share in shares)]
        slowest, fastest = zip(*(extremes(family, state) for state in states))
        return smaller(0, *slowest), larger(0, *fastest)

    def speed(self, graph: Graph, axis: int) -> Number:
        """That of the fastest wave in a cell, or on its way to a neighbour."""
        found, here = [], self.law.cell(graph)
        for family in self.law.families(axis):
            for cells in (-1, 1) if self._is_wavy(family) else (0,):
                slowest, fastest = self._bounds(family, here, self.law.cell(graph, axis, cells))
                found += [-slowest, fastest]
        return larger(*found)

    def guarded(self, cell: Cell) -> Cell:
        """The values at which the law's expressions are taken."""
        return cell

    def settled(self, cell: Cell) -> Cell:
        """A state after the sources or at an end, within the law's bounds."""
        return cell

    def _jumps(self, axis: int, left: Cell, right: Cell) -> tuple[list[Number], list[Number]]:
        """Those of the fluxes, and of the products."""
        law, middle = self.law, between(left, right)
        products: list[Number] = [0.0] * law.size
        for row, factor, carried in law.products[axis]:
            products[row] += value(factor, middle) * (value(carried, right) - value(carried, left))
        return [value(f, right) - value(f, left) for f in law.fluxes[axis]], products

    def _admissible(self, axis: int, cell: Cell) -> Number:
        """Above zero where the positive channels are, and the wave speeds are real."""
        own = [cell[s] for s, marked in zip(self.law.channels, self._positive) if marked]
        reaches = (
            r for f in self.law.families(axis) for _, r in f.speeds if r.has(*self.law.channels)
        )
        return smaller(1, *own, *(value(reach, cell) for reach in reaches))

    def _faces(self, axis: int, as_rate: bool) -> Kernel:
        graph, law = Graph(), self.law
        before, here, after = (law.cell(graph, axis, k) for k in (-1, 0, 1))
        wavy = [law.channels[c] for f in law.families(axis) if self._is_wavy(f) for c in f.channels]
        slopes = {s: half_slope(before[s], x, after[s], s in wavy) for s, x in here.items()}
        low, high = ({s: x + sign * slopes[s] for s, x in here.items()} for sign in (-1, 1))
        ratio = 0.0 if as_rate else 0.5 * graph.read(UNIFORM, ("ratio", axis))
        for symbol, flux, product in zip(law.channels, *self._jumps(axis, low.copy(), high.copy())):
            low[symbol] -= ratio * (flux + product)
            high[symbol] -= ratio * (flux + product)
        # Where that fails, as beside a vacuum, the cell is of first order.
        fits = smaller(self._admissible(axis, low), self._admissible(axis, high))
        low, high = (
            {s: choose(fits, 0, x, here[s]) for s, x in face.items()} for face in (low, high)
        )
        varying = law.reconstructed(axis)
        outputs = {
            Place(n, s): face[s] for n, face in (("low", low), ("high", high)) for s in varying
        }
        inside = self._jumps(axis, low, high)[1]
        rows = {row for row, *_ in law.products[axis]}
        return Kernel.of(graph, outputs | {Place("inside", row): inside[row] for row in rows})

    def _middle_waves(
        self, axis: int, family: Family, left: Cell, right: Cell, jump: Sequence[Number]
    ) -> dict[int, Number]:
        """The part of the state's jump that need not be smeared. Near a shock there is none."""
        if not family.pair or len(family.channels) < 3:
            return {}
        law, middle, (mean, reach) = self.law, between(left, right), family.pair
        speed, square = value(mean, middle), larger(value(reach, middle), TINY)
        steps = {c: right[law.channels[c]] - left[law.channels[c]] for c in family.channels}
        moved = {c: jump[c] - speed * step for c, step in steps.items()}
        twice, (slowest, fastest) = (
            law.times_jacobian(axis, middle, moved),
            self._bounds(family, left, right),
        )
        least = root(smaller(value(reach, left), value(reach, right)))
        calm = larger(0, 1 - 4 * abs(value(mean, right) - value(mean, left)) / least)
        share = calm * larger(0, 1 - abs(speed) / larger(TINY, choose(speed, 0, fastest, -slowest)))
        return {c: share * (x - (twice[c] - speed * moved[c]) / square) for c, x in steps.items()}

    def _riemann(self, axis: int) -> Kernel:
        """On the face after each cell: the flux that leaves it, and any product on that face."""
        graph, law = Graph(), self.law
        left, right, ahead = law.cell(graph), law.cell(graph), along(axis, 1, law.dimension)
        for symbol in law.reconstructed(axis):
            left[symbol], right[symbol] = (
                graph.read("high", symbol),
                graph.read("low", symbol, ahead),
            )
        fluxes, products = self._jumps(axis, left, right)
        jump, outputs = [a + b for a, b in zip(fluxes, products)], {}
        for family in law.families(axis):
            slowest, fastest = self._bounds(family, left, right)
            sharp = self._middle_waves(axis, family, left, right, jump)
            weight = slowest / larger(fastest - slowest, TINY)
            for c in family.channels:
                step = right[law.channels[c]] - left[law.channels[c]] - sharp.get(c, 0)
                flux = value(law.fluxes[axis][c], left)
                outputs[Place("flux", c)] = flux + weight * (fastest * step - jump[c])
        rows = {row for row, *_ in law.products[axis]}
        return Kernel.of(graph, outputs | {Place("product", row): products[row] for row in rows})

    def _update(self, axis: int, as_rate: bool) -> Kernel:
        graph, law, outputs = Graph(), self.law, {}
        back, ratio = along(axis, -1, law.dimension), graph.read(UNIFORM, ("ratio", axis))
        for c in range(law.size):
            loss = graph.read("flux", c) - graph.read("flux", c, back)
            if any(row == c for row, *_ in law.products[axis]):
                loss += graph.read("inside", c) + graph.read("product", c, back)
            start = 0.0 if as_rate else graph.read("state", c)
            outputs[Place("next", c)] = flushed(start - ratio * loss)
        return Kernel.of(graph, outputs)

    def sweep(self, axis: int, as_rate: bool) -> Pass:
        return self._faces(axis, as_rate), self._riemann(axis), self._update(axis, as_rate)
