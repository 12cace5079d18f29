"""The hard constraints that follow from a system's equations."""

from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
import sympy
import torch
from torch import Tensor

from hybridflow.backends.spectral.fourier.basis import FourierBasis
from hybridflow.backends.spectral.fourier.system import SeriesSystem
from hybridflow.backends.spectral.fourier.transforms import transformed
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.problem.equations.algebra import FUNCTIONS, TIME, jets, where
from hybridflow.problem.equations.freezing import at_any_time
from hybridflow.support.channels import Fields, channel_slices


class AdmissibleModes:
    """Keeps the modes that meet the walls and the linear constraints, such as `div(u) = 0`."""

    survives_resampling = True

    def __init__(self, system: SeriesSystem) -> None:
        self._basis, self._excess = system.basis, system.excess

    def __call__(self, state: Tensor, previous: Tensor, t: float = 0.0, /) -> Tensor:
        # Only the small excess makes the round trip, so the FFT's round-off does not build up.
        return cast(Tensor, state - self._basis.backward(self._excess(self._basis.encode(state))))


def conserved_channels(system: SeriesSystem, state: Tensor, fields: Fields) -> list[bool]:
    """Which channels keep their mean, whatever the state and the time.

    Terms such as `u@grad(c)` are divergences only thanks to a constraint, so the mean of the
    right-hand side is tried on smooth random states of several sizes around `state`'s mean.
    """
    pde, basis, decomp = system.pde.mapped(at_any_time), system.basis, system.decomp
    if pde != system.pde:
        system = SeriesSystem(basis := FourierBasis(decomp, pde, basis.axes, basis.points))
    lowest = basis.on(tuple(min(n, 5) for n in basis.points))
    random = np.random.default_rng(0)
    level = decomp.grid_mean(state).expand_as(state)
    parts = channel_slices(fields).values()
    sizes = state.new_ones(pde.size, *[1] * len(basis.points))
    for part in parts:
        sizes[part] = float(decomp.largest(state[:, part].abs())) or 1.0
    # The size of a field at rest is a guess, so each field is also tried alone.
    trials = [amplitude * sizes for amplitude in (1e-2, 1e-1, 1.0)]
    for part in parts if len(parts) > 1 else ():
        trials.append(torch.zeros_like(sizes))
        trials[-1][part] = sizes[part] / 100
    tried, conserved = False, torch.ones(pde.size, dtype=torch.bool)
    for size in trials:
        noise = torch.from_numpy(blocks.normal(decomp, random, (1, pde.size), lowest.points))
        modes = basis.encode(level) + size * basis.adopt(lowest.forward(noise), lowest)
        with pde.inputs.jittered():
            rate = basis.backward(system.rate(1.0, system.constrained(modes)))[0]
        if decomp.is_finite(rate):
            tried = True
            peaks = torch.from_numpy(decomp.largest(rate.flatten(1).abs(), 1))
            conserved &= decomp.mean_from(rate, 1).abs() <= 1e-12 * peaks
    # Trials can miss a source that is tiny beside the other terms, or one that has a threshold.
    unsure = (FUNCTIONS["abs"], FUNCTIONS["sign"], where, TIME)
    tables = [
        type(f) for t in pde.terms for f in t.expr.atoms(sympy.Function) if hasattr(f, "table")
    ]
    is_timed = any(t.expr.has(TIME) for stage in pde.stages for t in stage.terms)
    doubtful = {
        t.row for t in pde.terms if not any(t.order) and (is_timed or t.expr.has(*unsure, *tables))
    }
    doubtful |= {t.row for t in pde.stiff if not any(t.order)}
    return [tried and bool(keeps) and row not in doubtful for row, keeps in enumerate(conserved)]


def _nyquist_stands_out(decomp: Decomposition, field: Tensor, dim: int) -> bool:
    """Whether the shortest wave along `dim` is a feature of the field, not the end of a tail."""
    if field.shape[dim] % 2 or field.shape[dim] < 8:
        return False
    power = transformed(torch.fft.rfft, field.movedim(dim, -1), field.shape[dim]).abs().square()
    power = decomp.total(power.flatten(0, -2).sum(0))
    tail = power[len(power) // 2 : -1].mean()
    return bool(power[-1] > 25 * tail and power[-1] > 1e-4 * power[1:].sum() + 1e-20 * power.sum())


def breaches(
    system: SeriesSystem, state: Tensor, fields: Fields, axes: Sequence[str]
) -> Iterator[str]:
    """A sentence for each constraint or wall condition that an initial state breaks."""
    pde, basis = system.pde, system.basis
    if pde.multipliers:
        excess = basis.backward(system.excess(system.filtered(basis.encode(state))))
        for part in channel_slices(fields).values():
            size = basis.decomp.largest(excess[:, part].abs())
            if size > 1e-3 * basis.decomp.largest(state[:, part].abs()):
                yield f"The initial state breaks a constraint by {size:.2g}. It will be projected."
    # A mirror image is no condition on a field that is never differentiated.
    found = [jet for rate in pde.rates for jet in jets(rate).values() if any(jet.order)]
    conditioned = {(j.channel, a, s) for j in found for a in range(len(axes)) for s in (0, 1)}
    conditioned |= {(j.channel, *c[:2]) for c in pde.conditions for j in jets(c.expr).values()}
    unlifted = state if basis.lift is None else state - basis.lift.like(state)
    for axis, label in enumerate(axes):
        extended = basis.extend_along(
            blocks.lines(basis.decomp, unlifted, axis), axis, basis.parity
        )
        for name, field in zip(pde.channels, extended.unbind(1)):
            if _nyquist_stands_out(basis.decomp, field, axis + 1):
                yield (
                    f"The initial {name} holds a wave of two points along {label}, the Nyquist "
                    "mode, which has no derivative and is dropped. Use more points."
                )
    for axis in (index for index, axis in enumerate(basis.axes) if not axis.periodic):
        lines = blocks.lines(basis.decomp, state, axis).unbind(1)
        for name, field, walls in zip(pde.channels, lines, pde.walls):
            for side, wall in enumerate(walls[axis] or ()):
                if (pde.channels.index(name), axis, side) not in conditioned:
                    continue
                inward = (field.flip(axis + 1) if side else field).movedim(axis + 1, 0)
                if _breaks(basis.decomp, inward, wall.sign, wall.value):
                    place = f"{axes[axis]} = {basis.axes[axis].bounds[side]:g}"
                    yield f"The initial {name} breaks its condition at the wall {place}."


def _breaks(decomp: Decomposition, inward: Tensor, sign: int, value: float) -> bool:
    """Whether the value or slope, extrapolated to the wall, is off by more than that can err."""
    a, b, c, d = inward[:4]
    roughness = (a - 3 * b + 3 * c - d).abs() + (a - 2 * b + c).abs() / 2
    slack = decomp.largest(roughness) + 1e-6 * decomp.largest(inward.abs())
    spread = decomp.extent(inward)
    if sign < 0:
        miss = (15 * a - 10 * b + 3 * c) / 8 - value
        return bool(decomp.largest(miss.abs()) > 2 * slack + 1e-3 * spread)
    return bool(decomp.largest((3 * b - 2 * a - c).abs()) > 3 * slack + 1e-2 * spread / len(inward))
