"""The hard constraints that follow from a system's equations."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.equations.algebra import FUNCTIONS, where
from hybridflow.protocols import Fields, Values
from hybridflow.spaces.series.basis import Basis
from hybridflow.spaces.series.dynamics import Dynamics
from hybridflow.spaces.series.pencils import transformed
from hybridflow.support import blocks, ranks
from hybridflow.support.channels import channel_slices
from hybridflow.support.mode_matrices import ModeMatrix, compact
from hybridflow.support.tensors import grid_mean, is_finite, mean_from


class AdmissibleModes:
    """Keeps the modes that meet the walls and the linear constraints, such as `div(u) = 0`."""

    survives_resampling = True

    def __init__(self, dynamics: Dynamics) -> None:
        self.basis, identity = dynamics.basis, np.eye(dynamics.system.size)
        admissible = identity if dynamics.admissible is None else dynamics.admissible
        kept = self.basis.kept.array[..., None, None]
        self._excess = ModeMatrix(compact(identity - kept * admissible))

    def excess(self, modes: Values) -> Values:
        return self._excess(modes)

    def __call__(self, state: Tensor, previous: Tensor, /) -> Tensor:
        # Only the small excess makes the round trip, so the FFT's round-off does not build up.
        return state - self.basis.backward(self._excess(self.basis.encode(state)))


def conserved_channels(dynamics: Dynamics, state: Tensor, fields: Fields) -> list[bool]:
    """Which channels keep their mean, whatever the state.

    Terms such as `u@grad(c)` are divergences only thanks to a constraint, so the mean of the
    right-hand side is tried on smooth random states of several sizes around `state`'s mean.
    """
    system, basis = dynamics.system, dynamics.basis
    lowest = Basis(system, basis.axes, tuple(min(n, 5) for n in basis.points))
    random = np.random.default_rng(0)
    project = AdmissibleModes(dynamics)
    level = grid_mean(state).expand_as(state)
    parts = channel_slices(fields).values()
    sizes = state.new_ones(system.size, *[1] * len(basis.points))
    for part in parts:
        sizes[part] = float(ranks.largest(state[:, part].abs())) or 1.0
    # The size of a field at rest is a guess, so each field is also tried alone.
    trials = [amplitude * sizes for amplitude in (1e-2, 1e-1, 1.0)]
    for part in parts if len(parts) > 1 else ():
        trials.append(torch.zeros_like(sizes))
        trials[-1][part] = sizes[part] / 100
    tried, conserved = False, torch.ones(system.size, dtype=torch.bool)
    for size in trials:
        noise = torch.from_numpy(blocks.normal(random, (1, system.size), lowest.points))
        modes = basis.encode(level) + size * basis.adopt(lowest.forward(noise), lowest)
        modes = modes - project.excess(modes)
        rate = basis.backward(dynamics.forcing(modes) - ModeMatrix(dynamics.rate)(modes))[0]
        if is_finite(rate):
            tried = True
            peaks = torch.from_numpy(ranks.largest(rate.flatten(1).abs(), 1))
            conserved &= mean_from(rate, 1).abs() <= 1e-12 * peaks
    # Trials can miss a source that is tiny beside the other terms, or one that has a threshold.
    switches = (FUNCTIONS["abs"], FUNCTIONS["sign"], where)
    doubtful = {t.row for t in system.terms if not any(t.order) and t.expr.has(*switches)}
    doubtful |= {t.row for t in system.stiff if not any(t.order)}
    return [tried and bool(keeps) and row not in doubtful for row, keeps in enumerate(conserved)]


def _nyquist_stands_out(field: Tensor, dim: int) -> bool:
    """Whether the shortest wave along `dim` is a feature of the field, not the end of a tail."""
    if field.shape[dim] % 2 or field.shape[dim] < 8:
        return False
    power = transformed(torch.fft.rfft, field, field.shape[dim], dim).abs().square()
    power = ranks.total(power.movedim(dim, 0).flatten(1).sum(1))
    tail = power[len(power) // 2 : -1].mean()
    return bool(power[-1] > 25 * tail and power[-1] > 1e-4 * power[1:].sum() + 1e-20 * power.sum())


def breaches(basis: Basis, state: Tensor, fields: Fields, axes: Sequence[str]) -> Iterator[str]:
    """A sentence for each constraint or wall condition that an initial state breaks."""
    system = basis.system
    if system.multipliers:
        modes = basis.encode(state) * basis.kept.like(state)
        excess = basis.backward(AdmissibleModes(Dynamics(system, basis)).excess(modes))
        for part in channel_slices(fields).values():
            size = ranks.largest(excess[:, part].abs())
            if size > 1e-3 * ranks.largest(state[:, part].abs()):
                yield f"The initial state breaks a constraint by {size:.2g}. It will be projected."
    unlifted = state if basis.lift is None else state - basis.lift.like(state)
    for axis, label in enumerate(axes):
        extended = basis.extend_along(blocks.lines(unlifted, axis), axis, basis.parity)
        for name, field in zip(system.channels, extended.unbind(1)):
            if _nyquist_stands_out(field, axis + 1):
                yield (
                    f"The initial {name} holds a wave of two points along {label}, the Nyquist "
                    "mode, which has no derivative and is dropped. Use more points."
                )
    for axis in (index for index, axis in enumerate(basis.axes) if not axis.periodic):
        lines = blocks.lines(state, axis).unbind(1)
        for name, field, walls in zip(system.channels, lines, system.walls):
            for side, wall in enumerate(walls[axis] or ()):
                inward = (field.flip(axis + 1) if side else field).movedim(axis + 1, 0)
                if _breaks(inward, wall.sign, wall.value):
                    place = f"{axes[axis]} = {basis.axes[axis].bounds[side]:g}"
                    yield f"The initial {name} breaks its condition at the wall {place}."


def _breaks(inward: Tensor, sign: int, value: float) -> bool:
    """Whether the value or slope, extrapolated to the wall, is off by more than that can err."""
    a, b, c, d = inward[:4]
    roughness = (a - 3 * b + 3 * c - d).abs() + (a - 2 * b + c).abs() / 2
    slack = ranks.largest(roughness) + 1e-6 * ranks.largest(inward.abs())
    spread = ranks.extent(inward)
    if sign < 0:
        miss = (15 * a - 10 * b + 3 * c) / 8 - value
        return bool(ranks.largest(miss.abs()) > 2 * slack + 1e-3 * spread)
    return bool(ranks.largest((3 * b - 2 * a - c).abs()) > 3 * slack + 1e-2 * spread / len(inward))
