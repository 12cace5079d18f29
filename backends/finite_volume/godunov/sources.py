"""The kernels for the sources and the diffusion, and for the longest step that is stable."""

import itertools
import math

import sympy

from hybridflow.backends.finite_volume.godunov.hancock import Hancock, flushed
from hybridflow.backends.finite_volume.godunov.law import Stencil, between, value
from hybridflow.backends.finite_volume.kernels.engine import Pass
from hybridflow.backends.finite_volume.kernels.machine import LARGEST
from hybridflow.backends.finite_volume.kernels.tracing import Number, choose, larger, smaller

_RESOLVED = 5  # steps in the time in which a source turns or multiplies the state
_DIFFUSIVE = 2.5  # Heun's method is stable up to a step of `h^2/(2 D)`. This leaves a margin.
_MOST_DAMPING = 1e12  # in one step: its square is finite in float32


def _rates(scheme: Hancock, stencil: Stencil, name: str) -> list[Number]:
    """Each channel's source plus its diffusion, by central differences of the array `name`."""
    law, here = scheme.law, scheme.guarded(stencil.cell(0, name))
    rates = [value(source, here) for source in law.sources]
    for (row, axis, factor, flux), sign in itertools.product(law.conducted, (-1, 1)):
        inverse = sign * stencil.number(("per cell", axis))
        neighbour = scheme.guarded(stencil.cell(sign, name, axis))
        face = between(here, neighbour)
        for slope, symbol in zip(law.slopes[axis], law.channels):
            face[slope] = inverse * (neighbour[symbol] - here[symbol])
        rates[row] += inverse * value(factor, here) * value(flux, face)
    return rates


def source_pass(scheme: Hancock, as_rate: bool) -> Pass:
    """The kernels of one step of the sources and the diffusion, or with `as_rate` of their rate.

    The step is Heun's, with each channel's own damping z integrated as in an exponential scheme,
    by `exp(-z) = 1/(1 + z + z^2/2)`. So friction in a thin film only slows it. A law with no such
    terms has no kernels.
    """
    law = scheme.law
    if not law.conducted and all(source.is_zero for source in law.sources):
        return ()
    first, second = Stencil(law), Stencil(law)
    rates, step, cell = _rates(scheme, first, "state"), first.number("step"), first.cell()
    if as_rate:
        return (first.write("next", dict(enumerate(rates))).kernel(),)
    after, later_rates = second.cell(0, "guess"), _rates(scheme, second, "guess")
    for c, (symbol, rate) in enumerate(zip(law.channels, rates)):
        damping = -step * value(law.sources[c].diff(symbol), scheme.guarded(cell))
        z = smaller(_MOST_DAMPING, larger(damping, 0))
        growth = 1 + z * (1 + z / 2)
        phi = (1 + z / 2) / growth
        first.write("guess", {c: cell[symbol] + step * phi * rate})
        first.write("expected", {c: rate * (1 - z * phi)})
        first.write("weight", {c: step * (1 + z) / (2 * growth)})
        after[symbol] += second.read("weight", c) * (later_rates[c] - second.read("expected", c))
    after = scheme.settled(after)
    second.write("next", {c: flushed(after[symbol]) for c, symbol in enumerate(law.channels)})
    return first.kernel(), second.kernel()


def limit_pass(scheme: Hancock) -> Pass:
    """The kernel of the inverse of each cell's longest stable step, at a Courant number of 1.

    Waves, diffusion and sources each limit it. It is infinite if the state is not finite.
    """
    law, stencil = scheme.law, Stencil(scheme.law)
    cell = scheme.guarded(stencil.cell()) | dict.fromkeys(itertools.chain(*law.slopes), 0.0)
    rates, spreading = [], 0.0
    for axis in range(law.dimension):
        inverse = stencil.number(("per cell", axis))
        rates.append(scheme.speed(stencil, axis) * inverse)
        diffusivities = (abs(value(x, cell)) for x in law.diffusivities(axis))
        spreading += _DIFFUSIVE * larger(0, *diffusivities) * inverse * inverse
    slopes = sympy.Matrix(law.sources).jacobian(law.channels)
    for i, j in itertools.combinations_with_replacement(range(law.size), 2):
        if i == j:
            rates.append(_RESOLVED * value(slopes[i, i], cell))
        elif not (scheme.has_stiff_drag and slopes[i, j].has(*law.channels)):
            rates.append(_RESOLVED * abs(value(slopes[i, j] * slopes[j, i], cell)) ** 0.5)
    total = sum(abs(stencil.read("state", c)) for c in range(law.size))
    rate = choose(math.inf, total, larger(*rates[::-1], spreading), math.inf)
    return (stencil.write(LARGEST, {0: rate}).kernel(),)
