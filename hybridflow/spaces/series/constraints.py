"""The hard constraints that follow from a system's equations."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.equations.algebra import FUNCTIONS
from hybridflow.spaces.series.basis import Basis
from hybridflow.spaces.series.dynamics import Dynamics
from hybridflow.support.mode_matrices import ModeMatrix, compact


class AdmissibleModes:
    """Keeps the modes that meet the walls and the linear constraints, such as `div(u) = 0`."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.basis, identity = dynamics.basis, np.eye(dynamics.system.size)
        admissible = identity if dynamics.admissible is None else dynamics.admissible
        kept = self.basis.kept.array[..., None, None]
        self._excess = ModeMatrix(compact(identity - kept * admissible))

    def excess(self, modes: Tensor) -> Tensor:
        return self._excess(modes)

    def __call__(self, state: Tensor, previous: Tensor, /) -> Tensor:
        # Only the small excess makes the round trip, so the FFT's round-off does not build up.
        return state - self.basis.backward(self._excess(self.basis.encode(state)))


def conserved_channels(dynamics: Dynamics, state: Tensor) -> list[bool]:
    """Which channels keep their mean, whatever the state.

    Terms such as `u@grad(c)` are divergences only thanks to a constraint, so the mean of the
    right-hand side is tried on smooth random states of several sizes around `state`'s mean.
    """
    system, basis = dynamics.system, dynamics.basis
    lowest = Basis(system, basis.axes, tuple(min(n, 5) for n in basis.points))
    generator = torch.Generator().manual_seed(0)
    project = AdmissibleModes(dynamics)
    level = state.mean(basis.dims, keepdim=True).expand_as(state)
    size = float(state.abs().max()) or 1.0
    tried, conserved = False, torch.ones(system.size, dtype=torch.bool)
    for amplitude in (1e-2, 1e-1, 1.0):
        noise = torch.randn((1, system.size, *lowest.points), generator=generator).double()
        modes = basis.encode(level) + amplitude * size * basis.adopt(lowest.forward(noise), lowest)
        modes = modes - project.excess(modes)
        rate = basis.backward(dynamics.forcing(modes) - ModeMatrix(dynamics.rate)(modes))[0]
        if rate.isfinite().all():
            tried = True
            conserved &= rate.flatten(1).mean(1).abs() <= 1e-12 * rate.flatten(1).abs().amax(1)
    # Trials can miss a source that is tiny beside the other terms, or one that has a threshold.
    switches = (FUNCTIONS["abs"], FUNCTIONS["sign"])
    doubtful = {t.row for t in system.terms if not any(t.order) and t.expr.has(*switches)}
    doubtful |= {t.row for t in system.stiff if not any(t.order)}
    return [tried and bool(keeps) and row not in doubtful for row, keeps in enumerate(conserved)]


def breaches(dynamics: Dynamics, state: Tensor, axes: Sequence[str]) -> Iterator[str]:
    """A sentence for each constraint or wall condition that an initial state breaks."""
    system, basis = dynamics.system, dynamics.basis
    if system.multipliers:
        modes = basis.encode(state) * basis.kept.like(state)
        excess = float(basis.backward(AdmissibleModes(dynamics).excess(modes)).abs().max())
        if excess > 1e-3 * float(state.abs().max()):
            yield f"The initial state breaks a constraint by {excess:.2g}. It will be projected."
    for name, field, walls in zip(system.channels, state.unbind(1), system.walls):
        for axis, pair in enumerate(walls):
            for side, wall in enumerate(pair or ()):
                inward = (field.flip(axis + 1) if side else field).movedim(axis + 1, 0)
                if _breaks(inward, wall.sign, wall.value):
                    place = f"{axes[axis]} = {basis.axes[axis].bounds[side]:g}"
                    yield f"The initial {name} breaks its condition at the wall {place}."


def _breaks(inward: Tensor, sign: int, value: float) -> bool:
    """Whether the value or slope, extrapolated to the wall, is off by more than that can err."""
    a, b, c, d = inward[:4]
    roughness = (a - 3 * b + 3 * c - d).abs() + (a - 2 * b + c).abs() / 2
    slack = float(roughness.max()) + 1e-6 * float(inward.abs().max())
    spread = float(inward.max() - inward.min())
    if sign < 0:
        miss = (15 * a - 10 * b + 3 * c) / 8 - value
        return float(miss.abs().max()) > 2 * slack + 1e-3 * spread
    return float((3 * b - 2 * a - c).abs().max()) > 3 * slack + 1e-2 * spread / len(inward)
