"""The sweep for shallow water over a bed, with wetting and drying.

It reconstructs the surface, the depth and the velocities, and lowers the depths on a face to its
higher bed (Audusse and others, 2004). So a lake stays at rest beside dry land. No cell gives more
water than it has (Bollermann and others, 2013), so the depth stays non-negative and mass exact.
"""

from hybridflow.backends.finite_volume.godunov.hancock import (
    TINY,
    Hancock,
    along,
    flushed,
    half_slope,
)
from hybridflow.backends.finite_volume.godunov.law import Cell, Law, value
from hybridflow.backends.finite_volume.godunov.water import Water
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


class Shores(Hancock):
    """The bed is the law's first extra expression."""

    def __init__(self, law: Law, water: Water, dry: float) -> None:
        super().__init__(law, [c == water.mass for c in range(law.size)])
        self.water, self.g, self.dry = water, water.gravity, dry
        self._depth = law.channels[water.mass]
        self._carried = [c for c in range(law.size) if c != water.mass]

    def guarded(self, cell: Cell) -> Cell:
        return self.settled(cell) | {self._depth: larger(self.dry, cell[self._depth])}

    def settled(self, cell: Cell) -> Cell:
        h, momenta = cell[self._depth], (self.law.channels[c] for c in self.water.momenta)
        return (
            cell
            | {self._depth: larger(0, h)}
            | {s: choose(h, self.dry, cell[s], 0) for s in momenta}
        )

    def _ratios(self, cell: Cell) -> dict[int, Number]:
        """The velocities and the concentrations."""
        h = cell[self._depth]
        inverse = choose(h, self.dry, 1 / larger(h, self.dry), 0)
        return {c: cell[self.law.channels[c]] * inverse for c in self._carried}

    def speed(self, graph: Graph, axis: int) -> Number:
        cell = self.law.cell(graph)
        u = self._ratios(cell)[self.water.momenta[axis]]
        return abs(u) + larger(TINY, self.g * cell[self._depth]) ** 0.5

    def _faces(self, axis: int, as_rate: bool) -> Kernel:
        graph, g, normal = Graph(), self.g, self.water.momenta[axis]
        cells = [self.law.cell(graph, axis, k) for k in (-1, 0, 1)]
        depths, ratios = [cell[self._depth] for cell in cells], list(map(self._ratios, cells))
        surfaces = [h + value(self.law.extra[0], cell) for h, cell in zip(depths, cells)]
        h, surface, u = depths[1], surfaces[1], ratios[1][normal]
        ratio = 0.0 if as_rate else graph.read(UNIFORM, ("ratio", axis))

        def slope(values: list[Number]) -> Number:
            return choose(h, self.dry, half_slope(*values), 0)

        deepens, rises = slope(depths), slope(surfaces)
        # Dry land has no velocity to take a slope from.
        inner = smaller(depths[0], depths[2]) - self.dry
        slopes = {c: choose(inner, 0, slope([r[c] for r in ratios]), 0) for c in self._carried}
        gain = larger(-ratio * (u * deepens + h * slopes[normal]), abs(deepens) - h)
        outputs = {}
        for name, sign in (("low", -1), ("high", 1)):
            outputs[Place(name, "depth")] = h + gain + sign * deepens
            outputs[Place(name, "surface")] = surface + gain + sign * rises
            for c, own in slopes.items():
                change = ratio * (u * own + g * rises * (c == normal))
                outputs[Place(name, c)] = ratios[1][c] - change + sign * own
        outputs[Place("inside", "force")] = 2 * g * (h + gain) * rises
        outputs[Place("inside", "speed")] = abs(u) + 2 * root(g * h) + 2 * ratio * g * abs(rises)
        return Kernel.of(graph, outputs)

    def _riemann(self, axis: int) -> Kernel:
        graph, g, normal = Graph(), self.g, self.water.momenta[axis]
        ahead, keys = along(axis, 1, self.law.dimension), ("depth", "surface", *self._carried)
        left = {key: graph.read("high", key) for key in keys}
        right = {key: graph.read("low", key, ahead) for key in keys}
        step = (right["surface"] - left["surface"]) - (right["depth"] - left["depth"])  # of the bed
        hl, hr = (
            larger(0, left["depth"] - larger(step, 0)),
            larger(0, right["depth"] + smaller(step, 0)),
        )
        ul, ur, cl, cr = left[normal], right[normal], root(g * hl), root(g * hr)
        # Einfeldt's speeds, from Roe's average.
        u, c = (cl * ul + cr * ur) / (cl + cr), root(0.5 * g * (hl + hr))
        slowest, fastest = smaller(0, ul - cl, u - c), larger(0, ur + cr, u + c)
        weight, ql, qr = slowest / (fastest - slowest), hl * ul, hr * ur
        pressure = 0.5 * g * (hr + hl) * (hr - hl)
        mass = ql + weight * (fastest * (hr - hl) - (qr - ql))
        momentum = ql * ul + weight * (fastest * (qr - ql) - (qr * ur - ql * ul + pressure))
        upwind = {c: choose(mass, 0, left[c], right[c]) for c in self._carried}
        outputs = {Place("upwind", c): x for c, x in upwind.items()} | {Place("flux", "mass"): mass}
        # Downhill, limited slopes can leave a step that holds a film back. It would only speed up.
        falls = (
            graph.read("low", "surface") - left["surface"],
            graph.read("high", "surface", ahead) - right["surface"],
        )
        sides = zip((left["depth"], right["depth"]), (hl, hr), (ul, -ur), falls)
        stopped = [
            choose(fall, 0, h * (1 - passing / larger(h, TINY)) ** 16 * larger(0, speed) ** 2, 0)
            for h, passing, speed, fall in sides
        ]
        # The momentum that leaves the left cell, but for its own pressure and what the mass takes.
        outputs[Place("flux", "rest")] = momentum - mass * upwind[normal] + stopped[0]
        outputs[Place("flux", "pressure")] = pressure + stopped[0] - stopped[1]
        return Kernel.of(graph, outputs)

    def _shares(self, axis: int, as_rate: bool) -> Kernel:
        """How much of its outflow each cell can supply."""
        graph, back = Graph(), along(axis, -1, self.law.dimension)
        out = larger(graph.read("flux", "mass"), 0) - smaller(graph.read("flux", "mass", back), 0)
        out, h = out * graph.read(UNIFORM, ("ratio", axis)), graph.read("state", self.water.mass)
        share = 1.0 if as_rate else choose(out, h, larger(h, 0) / larger(out, TINY), 1)
        return Kernel.of(graph, {Place("share"): share})

    def _update(self, axis: int, as_rate: bool) -> Kernel:
        graph, law, normal = Graph(), self.law, self.water.momenta[axis]
        back, here, ahead = (along(axis, k, law.dimension) for k in (-1, 0, 1))
        ratio, cell, masses = graph.read(UNIFORM, ("ratio", axis)), law.cell(graph), []
        for face, beyond in ((back, here), (here, ahead)):
            flux = graph.read("flux", "mass", face)
            masses.append(
                flux * choose(flux, 0, *(graph.read("share", 0, x) for x in (face, beyond)))
            )
        losses = {self.water.mass: masses[1] - masses[0]}
        for c in self._carried:
            losses[c] = masses[1] * graph.read("upwind", c) - masses[0] * graph.read(
                "upwind", c, back
            )
        losses[normal] += graph.read("flux", "rest") - graph.read("flux", "rest", back)
        losses[normal] += graph.read("flux", "pressure", back) + graph.read("inside", "force")
        after = {s: cell[s] * (not as_rate) - ratio * losses[c] for c, s in enumerate(law.channels)}
        if not as_rate:  # A cell that is all but drained keeps no more speed than could reach it.
            after, speeds = (
                self.settled(after),
                (graph.read("inside", "speed", x) for x in (back, here, ahead)),
            )
            most, q = after[self._depth] * larger(*speeds), law.channels[normal]
            after[q] = smaller(most, larger(-most, after[q]))
        return Kernel.of(
            graph, {Place("next", c): flushed(after[s]) for c, s in enumerate(law.channels)}
        )

    def sweep(self, axis: int, as_rate: bool) -> Pass:
        faces, riemann, update = super().sweep(axis, as_rate)
        return faces, riemann, self._shares(axis, as_rate), update
