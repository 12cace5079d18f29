"""The sweep for shallow water over a bed, with wetting and drying.

It reconstructs the surface, the depth and the velocities, and lowers the depths on a face to its
higher bed (Audusse and others, 2004). So a lake stays at rest beside dry land. No cell gives more
water than it has (Bollermann and others, 2013), so the depth stays non-negative and mass exact.
"""

from collections.abc import Container

from hybridflow.backends.finite_volume import upwinding
from hybridflow.backends.finite_volume.godunov.hancock import Hancock, flushed
from hybridflow.backends.finite_volume.godunov.law import Cell, Law, Stencil, value
from hybridflow.backends.finite_volume.godunov.water import ShallowWater
from hybridflow.backends.finite_volume.kernels.engine import Pass
from hybridflow.backends.finite_volume.kernels.tracing import Number, choose, larger, root, smaller
from hybridflow.backends.finite_volume.upwinding import FLOOR
from hybridflow.backends.finite_volume.walls import Boundary

_WET = 100  # times the dry depth: the waves of a thinner film are too ill defined to split
_BLOCKED = 16  # With this exponent, a step of the bed stops a film only if it nearly blocks it.


def _blocking(depth: Number, passing: Number, speed: Number, fall: Number) -> Number:
    """The momentum flux with which a step in the bed stops a thin film of water at a face.

    Of the film's `depth`, only `passing` clears the step. Limited slopes can leave such a step on a
    downhill bed, where the surface has a positive `fall` towards the face. Without this force the
    film behind it would only gain `speed`.
    """
    share = (1 - passing / larger(depth, FLOOR)) ** _BLOCKED
    return choose(fall, 0, depth * share * larger(0, speed) ** 2, 0)


class Shores(Hancock):
    """Builds the well-balanced MUSCL-Hancock kernels for shallow water with wetting and drying.

    `law` is written in the depth and the discharges. A cell with a depth of at most `dry` has no
    velocity.
    """

    _has_stiff_drag = True

    def __init__(self, law: Law, water: ShallowWater, dry: float) -> None:
        super().__init__(law, [c == water.mass for c in range(law.size)])
        self._water, self._g, self._dry = water, water.gravity, dry
        self._depth, self._bed = law.channels[water.mass], law.hoisted(water.bed)
        self._carried = [c for c in range(law.size) if c != water.mass]

    def guarded(self, cell: Cell) -> Cell:
        return self._settled(cell) | {self._depth: larger(self._dry, cell[self._depth])}

    def _settled(self, cell: Cell) -> Cell:
        h, momenta = cell[self._depth], (self.law.channels[c] for c in self._water.momenta)
        discharges = {s: choose(h, self._dry, cell[s], 0) for s in momenta}
        return cell | discharges | {self._depth: larger(0, h)}

    def wetness(self, cell: Cell) -> Number:
        return cell[self._depth] - _WET * self._dry

    def on_wall(self, cell: Cell, wall: Boundary, given: Container[int]) -> Cell:
        if self._water.mass not in given:  # A discharge alone enters at its critical depth or more.
            discharge = cell[self.law.channels[self._water.momenta[wall.axis]]]
            inflow = larger(0, -wall.outward * discharge)
            critical = larger(FLOOR, inflow * inflow / self._g) ** (1 / 3)
            cell = cell | {self._depth: larger(cell[self._depth], critical)}
        return self._settled(cell)

    def _per_depth(self, cell: Cell, channel: int) -> Number:
        """A state component over the water's depth: a velocity or a concentration, or 0 if dry."""
        h = cell[self._depth]
        return cell[self.law.channels[channel]] * choose(h, self._dry, 1 / larger(h, self._dry), 0)

    def _speed(self, stencil: Stencil, axis: int) -> Number:
        u = self._per_depth(cell := stencil.cell(), self._water.momenta[axis])
        return upwinding.fastest_speed(u, self._g * cell[self._depth], FLOOR)

    def _faces(self, stencil: Stencil, axis: int, as_rate: bool) -> Stencil:
        """Record the reconstruction of depth, surface and velocities, and Hancock's half step.

        It writes them as "low" and "high" for each cell's two faces. "inside" gets the force of the
        surface's slope, and the speed of a front over dry land.
        """
        g, normal, cells = self._g, self._water.momenta[axis], list(map(stencil.cell, (-1, 0, 1)))
        depths = [cell[self._depth] for cell in cells]
        carried = {c: [self._per_depth(cell, c) for cell in cells] for c in self._carried}
        surfaces = [h + value(self._bed, cell) for h, cell in zip(depths, cells)]
        h, u = depths[1], carried[normal][1]
        ratio = 0.0 if as_rate else stencil.over_width("ratio", axis)

        def half_slope(before: Number, here: Number, after: Number) -> Number:
            change = upwinding.monotonised_central(here - before, after - here)
            return choose(h, self._dry, change, 0)

        deepens, rises = half_slope(*depths), half_slope(*surfaces)
        # Dry land has no velocity to take a slope from.
        inner = smaller(depths[0], depths[2]) - self._dry
        slopes = {c: choose(inner, 0, half_slope(*x), 0) for c, x in carried.items()}
        gain = larger(-ratio * (u * deepens + h * slopes[normal]), abs(deepens) - h)
        for name, sign in (("low", -1), ("high", 1)):
            stencil.write(name, {"depth": h + gain + sign * deepens})
            stencil.write(name, {"surface": surfaces[1] + gain + sign * rises})
            for c, slope in slopes.items():
                change = ratio * (u * slope + g * rises * (c == normal))
                stencil.write(name, {c: carried[c][1] - change + sign * slope})
        front = abs(u) + 2 * root(g * h) + 2 * ratio * g * abs(rises)  # its speed over dry land
        return stencil.write("inside", {"force": 2 * g * (h + gain) * rises, "speed": front})

    def _riemann(self, stencil: Stencil, axis: int) -> Stencil:
        """Record the HLL fluxes at each cell's high face, with hydrostatic reconstruction.

        The depths on both sides are measured from the higher of the two beds.
        """
        g, normal, keys = self._g, self._water.momenta[axis], ("depth", "surface", *self._carried)
        left = {key: stencil.read("high", key) for key in keys}
        right = {key: stencil.read("low", key, 1) for key in keys}
        step = (right["surface"] - left["surface"]) - (right["depth"] - left["depth"])  # of the bed
        hl = larger(0, left["depth"] - larger(step, 0))
        hr = larger(0, right["depth"] + smaller(step, 0))
        ul, ur = left[normal], right[normal]
        ql, qr = hl * ul, hr * ur
        cl, cr = root(g * hl), root(g * hr)
        # Einfeldt's speeds, from Roe's average.
        u, c = (cl * ul + cr * ur) / (cl + cr), root(0.5 * g * (hl + hr))
        bounds = smaller(0, ul - cl, u - c), larger(0, ur + cr, u + c)
        pressure = 0.5 * g * (hr + hl) * (hr - hl)
        mass = upwinding.hll_flux(ql, qr - ql, hr - hl, *bounds)
        momentum = upwinding.hll_flux(ql * ul, qr * ur - ql * ul + pressure, qr - ql, *bounds)
        upwind = {k: choose(mass, 0, left[k], right[k]) for k in self._carried}

        on_left = _blocking(left["depth"], hl, ul, stencil.read("low", "surface") - left["surface"])
        fall = stencil.read("high", "surface", 1) - right["surface"]
        on_right = _blocking(right["depth"], hr, -ur, fall)
        stencil.write("upwind", upwind).write("flux", {"mass": mass})
        # The momentum that leaves the left cell, but for its own pressure and what the mass takes.
        stencil.write("flux", {"momentum": momentum - mass * upwind[normal] + on_left})
        return stencil.write("flux", {"pressure": pressure + on_left - on_right})

    def _shares(self, stencil: Stencil, axis: int, as_rate: bool) -> Stencil:
        """Record, as "share", the fraction of a step's outflow that each cell has water for."""
        low, high = stencil.read("flux", "mass", -1), stencil.read("flux", "mass")
        out = (larger(high, 0) - smaller(low, 0)) * stencil.over_width("ratio", axis)
        h = stencil.read("state", self._water.mass)
        share = 1.0 if as_rate else choose(out, h, larger(h, 0) / larger(out, FLOOR), 1)
        return stencil.write("share", {0: share})

    def _update(self, stencil: Stencil, axis: int, as_rate: bool) -> Stencil:
        """Record the shallow-water update, with each mass flux cut to what its donor cell holds."""
        channels, normal, read = self.law.channels, self._water.momenta[axis], stencil.read

        def supplied(face: int) -> Number:
            flux = read("flux", "mass", face)
            return flux * choose(flux, 0, read("share", 0, face), read("share", 0, face + 1))

        low, high = supplied(-1), supplied(0)
        losses = {c: high * read("upwind", c) - low * read("upwind", c, -1) for c in self._carried}
        losses[self._water.mass] = high - low
        losses[normal] += read("flux", "momentum") - read("flux", "momentum", -1)
        losses[normal] += read("flux", "pressure", -1) + read("inside", "force")
        ratio, cell = stencil.over_width("ratio", axis), stencil.cell()
        after = {s: cell[s] * (not as_rate) - ratio * losses[c] for c, s in enumerate(channels)}
        if not as_rate:  # A cell that is all but drained keeps no more speed than could reach it.
            after = self._settled(after)
            most = after[self._depth] * larger(*(read("inside", "speed", k) for k in (-1, 0, 1)))
            after[channels[normal]] = smaller(most, larger(-most, after[channels[normal]]))
        return stencil.write("next", {c: flushed(after[s]) for c, s in enumerate(channels)})

    def _sweep(self, axis: int, as_rate: bool) -> Pass:
        faces, riemann, update = super()._sweep(axis, as_rate)
        return faces, riemann, self._shares(Stencil(self.law, axis), axis, as_rate).kernel(), update
