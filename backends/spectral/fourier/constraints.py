"""Constraints in a Fourier series: the projection, conserved means and checks of initial data."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import sympy
import torch
from torch import Tensor

from hybridflow.backends.spectral.fourier.basis import FourierBasis
from hybridflow.backends.spectral.fourier.system import FourierSystem
from hybridflow.backends.spectral.fourier.transforms import transformed
from hybridflow.backends.spectral.space import BREACH
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.problem.discretisation import Statement
from hybridflow.problem.equations.algebra import FUNCTIONS, TIME, jets, where
from hybridflow.problem.equations.freezing import at_any_time
from hybridflow.problem.equations.pde import Wall
from hybridflow.support.channels import channel_slices
from hybridflow.support.tensors import Values

# With constant coefficients, a grid of over the first number of points is tried on the second.
_MANY_POINTS, _ENOUGH_POINTS = 2**17, 2**15
_ZERO_MEAN = 1e-12  # of the peak of a rate: a smaller mean is round-off
_LEAST_POINTS = 8  # Fewer leave under two short waves with which to compare the Nyquist mode.
_NYQUIST_PEAK = 25  # times the mean power of the short waves: white noise does not reach that
_NYQUIST_SHARE = 1e-4  # of the power in all waves: dropping less costs under 1% of their amplitude
_POWER_ROUND_OFF = 1e-20  # of the whole power, with the mean's
_SAMPLE_ROUND_OFF = 1e-6  # of a field's size, since its data may have been float32
_SLOPE_BREACH = 1e-2  # of a field's range over the box: a smaller slope at a wall is harmless


class AdmissibleModes:
    """The projection of a state onto linear constraints, such as `div(u) = 0`, in Fourier space.

    It also removes the Nyquist modes, and keeps the wall values.
    """

    survives_resampling = True

    def __init__(self, system: FourierSystem) -> None:
        self._basis, self._excess = system.basis, system.excess

    def __call__(self, state: Tensor, previous: Tensor, t: float = 0.0, /) -> Values:
        # Only the small excess makes the round trip, so the FFT's round-off does not build up.
        return state - self._basis.backward(self._excess(self._basis.encode(state)))


def conserved(system: FourierSystem, statement: Statement) -> list[bool]:
    """For each scalar component of the state, whether the equations conserve its spatial mean.

    Terms such as `u@grad(c)` are divergences only thanks to a constraint, so the mean of the
    right-hand side is tried on smooth random states of several sizes around the initial mean.
    """
    pde, basis, decomp = system.pde.mapped(at_any_time), system.basis, system.decomp
    points, dimension = basis.points, len(basis.points)
    if math.prod(points) > _MANY_POINTS and not pde.varies_in_space:
        points = tuple(min(n, round(_ENOUGH_POINTS ** (1 / dimension))) for n in points)
    if pde != system.pde or points != basis.points:
        system = FourierSystem(basis := FourierBasis(decomp, pde, basis.axes, points))
    lowest = basis.on(tuple(min(n, 5) for n in basis.points))
    random = np.random.default_rng(0)
    state = statement.initial
    level = basis.encode(decomp.grid_mean(state).expand(1, -1, *decomp.shape(points)))
    parts = channel_slices(statement.fields).values()
    sizes = state.new_ones(pde.size, *[1] * len(basis.points))
    for part in parts:
        sizes[part] = float(decomp.largest(state[:, part].abs())) or 1.0
    # The size of a field at rest is a guess, so each field is also tried alone.
    trials = [amplitude * sizes for amplitude in (1e-2, 1e-1, 1.0)]
    for part in parts if len(parts) > 1 else ():
        trials.append(torch.zeros_like(sizes))
        trials[-1][part] = sizes[part] / 100
    verdicts = []
    for size in trials:
        noise = torch.from_numpy(blocks.normal(decomp, random, (1, pde.size), lowest.points))
        modes = system.constrained(level + size * basis.adopt(lowest.forward(noise), lowest))
        with pde.inputs.jittered():
            rate = basis.backward(system.rate(1.0, modes))[0]
        if decomp.is_finite(rate):
            peaks = torch.from_numpy(decomp.largest(rate.flatten(1).abs(), 1))
            verdicts.append(decomp.mean_from(rate, 1).abs() <= _ZERO_MEAN * peaks)
    # Trials can miss a source that is tiny beside the other terms, or one that has a threshold.
    calls = sympy.Tuple(*(term.expr for term in pde.terms)).atoms(sympy.Function)
    tables = (type(call) for call in calls if hasattr(call, "table"))
    unsure = (FUNCTIONS["abs"], FUNCTIONS["sign"], where, TIME, *tables)
    is_timed = any(t.expr.has(TIME) for stage in pde.stages for t in stage.terms)
    doubtful = {t.row for t in pde.terms if not any(t.order) and (is_timed or t.expr.has(*unsure))}
    doubtful |= {t.row for t in pde.stiff if not any(t.order)}
    kept = [all(column) for column in zip(*verdicts)] or [False] * pde.size
    return [keeps and row not in doubtful for row, keeps in enumerate(kept)]


def _nyquist_stands_out(decomp: Decomposition, field: Tensor, dim: int) -> bool:
    """Whether a periodic field has a peak of power at its Nyquist mode along `dim`.

    The mode must hold a noticeable share of the power, and far more than the other short waves. So
    the tail of a broad spectrum does not count.
    """
    if field.shape[dim] % 2 or field.shape[dim] < _LEAST_POINTS:
        return False
    power = transformed(torch.fft.rfft, field.movedim(dim, -1), field.shape[dim]).abs().square()
    power = decomp.total(power.flatten(0, -2).sum(0))
    floor = _NYQUIST_SHARE * power[1:].sum() + _POWER_ROUND_OFF * power.sum()
    return bool(power[-1] > max(_NYQUIST_PEAK * power[len(power) // 2 : -1].mean(), floor))


def _breaks(decomp: Decomposition, inward: Tensor, wall: Wall) -> bool:
    """Whether a field misses its value or its zero slope at a wall by more than sampling explains.

    The first dimension of `inward` runs over the cells from the wall inwards. A parabola through
    the first three is extrapolated to the wall, and higher differences bound its error.
    """
    a, b, c, d = inward[:4]
    roughness = (a - 3 * b + 3 * c - d).abs() + (a - 2 * b + c).abs() / 2
    slack = decomp.largest(roughness) + _SAMPLE_ROUND_OFF * decomp.largest(inward.abs())
    if wall.sign < 0:
        miss = decomp.largest(((15 * a - 10 * b + 3 * c) / 8 - wall.value).abs())
        return bool(miss > 2 * slack + BREACH * decomp.extent(inward))
    slope = decomp.largest((3 * b - 2 * a - c).abs())
    return bool(slope > 3 * slack + _SLOPE_BREACH * decomp.extent(inward) / len(inward))


def _meets_constraints(basis: FourierBasis, state: Tensor) -> bool:
    """Whether the terms of each constraint, as `div(u) = 0`, cancel to round-off in `state`."""
    pde, modes = basis.pde, basis.encode(state).numpy(force=True)
    for row in range(pde.size, pde.size + len(pde.multipliers)):
        total, size = 0, 0.0
        for _, column, order, factor in (
            x for x in pde.linear if x.row == row and x.column < pde.size
        ):
            term = factor * basis.symbol(order) * modes[:, column]
            total, size = total + term, size + abs(term).sum()
        if basis.decomp.total(np.abs(total).sum() - _SAMPLE_ROUND_OFF * size) > 0:
            return False
    return True


def breaches(
    basis: FourierBasis, built: Callable[[], FourierSystem], statement: Statement, state: Tensor
) -> Iterator[str]:
    """Yield a warning for each constraint or wall condition that an initial state breaks.

    A field with a peak at a Nyquist mode, which the Fourier series drops, gets a warning too.
    `built` gives the system on `basis`, which takes many times the state's memory.
    """
    pde, decomp = basis.pde, basis.decomp
    if pde.multipliers and not _meets_constraints(basis, state):
        system = built()
        excess = basis.backward(system.excess(system.filtered(basis.encode(state))))
        for part in channel_slices(statement.fields).values():
            size = decomp.largest(excess[:, part].abs())
            if size > BREACH * decomp.largest(state[:, part].abs()):
                yield f"The initial state breaks a constraint by {size:.2g}. It will be projected."
    for axis, label in enumerate(statement.domain):
        lines = blocks.lines(decomp, basis.unlifted(state), axis)
        for name, field in zip(pde.channels, basis.transform.with_images(lines, axis).unbind(1)):
            if _nyquist_stands_out(decomp, field, axis + 1):
                yield (
                    f"The initial {name} holds a wave of two points along {label}, the Nyquist "
                    "mode, which has no derivative and is dropped. Use more points."
                )
    # A mirror image is no condition on a field that is never differentiated.
    differentiated = {j.channel for rate in pde.rates for j in jets(rate).values() if any(j.order)}
    given = {(j.channel, c.axis, c.side) for c in pde.conditions for j in jets(c.expr).values()}
    for axis, (label, line) in enumerate(statement.domain.items()):
        if line.periodic:
            continue
        lines = blocks.lines(decomp, state, axis).movedim((1, axis + 2), (0, 1))
        for channel, name in enumerate(pde.channels):
            for side, wall in enumerate(pde.walls[channel][axis] or ()):
                applies = channel in differentiated or (channel, axis, side) in given
                if applies and _breaks(decomp, lines[channel].flip([0] * side), wall):
                    place = f"{label} = {line.bounds[side]:g}"
                    yield f"The initial {name} breaks its condition at the wall {place}."
