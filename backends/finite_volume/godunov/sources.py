"""The step of the sources and the diffusion, and the longest step that the scheme may take."""

import itertools

import sympy

from hybridflow.backends.finite_volume.godunov.hancock import Hancock, flushed
from hybridflow.backends.finite_volume.godunov.law import between, value
from hybridflow.backends.finite_volume.godunov.shores import Shores
from hybridflow.backends.finite_volume.kernels.engine import Pass
from hybridflow.backends.finite_volume.kernels.machine import LARGEST
from hybridflow.backends.finite_volume.kernels.tracing import (
    UNIFORM,
    Graph,
    Kernel,
    Number,
    Place,
    choose,
    larger,
    smaller,
)
from hybridflow.problem.equations.algebra import Jet, raised

_RESOLVED = 5  # steps in the time in which a source turns or multiplies the state


def _rates(scheme: Hancock, graph: Graph, name: str) -> list[Number]:
    law = scheme.law
    here = scheme.guarded(law.cell(graph, name=name))
    rates = [value(source, here) for source in law.sources]
    for row, axis, factor, flux in law.conducted:
        inverse = graph.read(UNIFORM, ("per cell", axis))
        for sign in (-1, 1):
            other = scheme.guarded(law.cell(graph, axis, sign, name))
            face = between(here, other)
            for c, symbol in enumerate(law.channels):
                slope = Jet(c, raised((0,) * law.dimension, axis)).symbol
                face[slope] = sign * inverse * (other[symbol] - here[symbol])
            rates[row] += sign * inverse * value(factor, here) * value(flux, face)
    return rates


def source_pass(scheme: Hancock, as_rate: bool) -> Pass:
    """Heun's method, with each channel's own damping integrated as in an exponential scheme.

    So friction in a thin film only slows it. There is no pass if there are no such terms.
    """
    law, graph = scheme.law, Graph()
    if not law.conducted and all(source.is_zero for source in law.sources):
        return ()
    rates, step, cell = _rates(scheme, graph, "state"), graph.read(UNIFORM, "step"), law.cell(graph)
    if as_rate:
        return (Kernel.of(graph, {Place("next", c): rate for c, rate in enumerate(rates)}),)
    outputs, guess = {}, dict(cell)
    for c, (symbol, rate) in enumerate(zip(law.channels, rates)):
        z = smaller(
            1e12, larger(-step * value(law.sources[c].diff(symbol), scheme.guarded(cell)), 0)
        )
        bottom = 1 + z * (1 + z / 2)
        first = (1 + z / 2) / bottom
        guess[symbol] += step * first * rate
        outputs[Place("expected", c)] = rate * (1 - z * first)
        outputs[Place("weight", c)] = step * (1 + z) / (2 * bottom)
    outputs |= {Place("guess", c): guess[symbol] for c, symbol in enumerate(law.channels)}
    last = Graph()
    after = law.cell(last, name="guess")
    for c, rate in enumerate(_rates(scheme, last, "guess")):
        after[law.channels[c]] += last.read("weight", c) * (rate - last.read("expected", c))
    after = scheme.settled(after)
    results = {Place("next", c): flushed(after[symbol]) for c, symbol in enumerate(law.channels)}
    return Kernel.of(graph, outputs), Kernel.of(last, results)


def pace_pass(scheme: Hancock) -> Pass:
    """The inverse of the longest stable step. It is infinite if the state is not finite."""
    law, graph = scheme.law, Graph()
    cell, paces, spreading = scheme.guarded(law.cell(graph)), [], 0.0
    cell |= {
        Jet(c, raised((0,) * law.dimension, k)).symbol: 0.0
        for c in range(law.size)
        for k in range(law.dimension)
    }
    for axis in range(law.dimension):
        inverse = graph.read(UNIFORM, ("per cell", axis))
        paces.append(scheme.speed(graph, axis) * inverse)
        factors = (abs(value(factor, cell)) for factor in law.diffusivity(axis))
        spreading += 2.5 * larger(0, *factors) * inverse * inverse
    slopes = sympy.Matrix(law.sources).jacobian(law.channels)
    for i, j in itertools.combinations_with_replacement(range(law.size), 2):
        if i == j:
            paces.append(_RESOLVED * value(slopes[i, i], cell))
        elif not (isinstance(scheme, Shores) and slopes[i, j].free_symbols & set(law.channels)):
            paces.append(_RESOLVED * abs(value(slopes[i, j] * slopes[j, i], cell)) ** 0.5)
    total = sum(abs(graph.read("state", c)) for c in range(law.size))
    pace = choose(float("inf"), total, larger(*paces[::-1], spreading), float("inf"))
    return (Kernel.of(graph, {Place(LARGEST): pace}),)
