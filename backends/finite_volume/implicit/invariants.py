"""Finds the integrals that the implicit scheme's equations conserve, and restores them."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.linalg import null_space
from torch import Tensor

from hybridflow.backends.finite_volume.implicit.dae import GridDae
from hybridflow.backends.finite_volume.implicit.system import ReducedSystem
from hybridflow.parallel import blocks
from hybridflow.support.types import TINY, Array

_CONSERVED = 1e-13  # A total's rate is round-off below this share of the sizes of its summands.
_ABSENT, _DEPENDENT = 1e-9, 1e-12  # round-off in a channel's weight, and in a singular value


def conserved_mixes(system: ReducedSystem, initial: Tensor) -> Array:
    """Find the linear combinations of the state components' means that the equations conserve.

    Returns their weights as `(combination, channel)`. These span the null space of the means' rates
    of change, sampled at random states near `initial`.
    """
    dae, decomp, values = system.dae, system.decomp, initial[0].numpy()
    count, totals = len(values), system.dae.totals
    sizes = decomp.largest(abs(values), tuple(range(1, values.ndim)))
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1).reshape(-1, *[1] * (values.ndim - 1))
    random, trials = np.random.default_rng(0), []
    for share in np.geomspace(1e-3, 1, 4 + 2 * count):
        ripples = np.tanh(blocks.normal(decomp, random, [count], dae.mesh.points)) / 20
        shifts = random.uniform(size=sizes.shape) * (1 + ripples)
        y = system.completed(0.0, dae.numbering.gathered(values + share * sizes * shifts))
        rates = dae.forcing(0.0, y)[: dae.evolving]
        trials.append(decomp.total(np.array([totals @ rates, abs(totals) @ abs(rates)])))
    trials = [trial for trial in trials if np.isfinite(trial).all()]
    if len(trials) <= count:
        return np.zeros((0, count))
    changes, bounds = np.swapaxes(trials, 0, 1)
    units = bounds.max(0) + TINY
    scaled = changes / units / ((bounds / units).max(1, keepdims=True) + TINY)
    mixes = null_space(scaled, _CONSERVED / (np.linalg.norm(scaled, 2) + TINY)).T
    mixes = np.where((abs(mixes) > _ABSENT) & (decomp.total(abs(totals).sum(1)) > 0), mixes, 0)
    return np.asarray(mixes[mixes.any(1)] / np.where(bounds.any(0), units, 1))


class ConservedTotals:
    """A projection that restores conserved integrals to their values in the previous state.

    Each row of `mixes`, `(total, channel)`, weights the means of the state's components in one such
    integral. Each component is shifted by a constant, in proportion to its mean square. `dae`
    builds the discrete equations, and is not called before the first step.
    """

    survives_resampling = True

    def __init__(self, dae: Callable[[], GridDae], mixes: Array) -> None:
        self._dae, self._mixes = dae, mixes

    def _totals(self, m: Array) -> Array:
        dae = self._dae()
        return np.asarray(self._mixes @ dae.decomp.total(dae.totals @ m[: dae.evolving]))

    @np.errstate(all="ignore")
    def __call__(self, state: Tensor, previous: Tensor, t: float = 0.0, /) -> Tensor:
        if state is previous:
            return state
        pairs = zip(*(self._dae().gathered(x.detach()) for x in (state, previous)))
        shifts = torch.from_numpy(np.array([self._shifts(y, before, t) for y, before in pairs]))
        return state + shifts.to(state).view(*shifts.shape, *[1] * (state.ndim - 2))

    def _shifts(self, evolving: Array, before: Array, t: float) -> Array:
        """The constants `(channel,)` to add to `evolving` to give it the totals of `before`.

        Both are the evolving unknowns of one state. If the conserved quantity is nonlinear in the
        state, it takes three Newton iterations.
        """
        dae, shifts = self._dae(), np.zeros(self._mixes.shape[1])
        wanted = self._totals(dae.conserved(t, dae.padded(before)))
        directions = self._mixes * dae.moments(evolving)[1]
        changes = [dae.spread(direction, 0) for direction in directions]
        for _ in range(3 if dae.has_capacity else 1):
            y = dae.padded(evolving) + dae.spread(shifts, 0)
            missing = wanted - self._totals(dae.conserved(t, y))
            mass = dae.mass(t, y) if dae.has_capacity else None
            gains = [x if mass is None else dae.times(mass, x) for x in changes]
            matrix = self._totals(np.transpose(gains))
            if not (np.isfinite(matrix).all() and np.isfinite(missing).all()):
                break
            units = abs(matrix.diagonal()) ** 0.5 + TINY**0.5
            scaled = np.linalg.lstsq(matrix / units / units[:, None], missing / units, _DEPENDENT)
            shifts = shifts + (scaled[0] / units) @ directions
        return shifts
