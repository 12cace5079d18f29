"""Finds the totals that the equations keep, and restores them after a step."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from scipy.linalg import null_space
from torch import Tensor

from hybridflow.backends.finite_volume.implicit.dae import on_host
from hybridflow.backends.finite_volume.implicit.system import ReducedSystem
from hybridflow.parallel import blocks
from hybridflow.support.types import Array


def conserved_mixes(system: ReducedSystem, initial: Tensor) -> Array:
    """The sums of the channels' means that no state changes, as `(sum, channel)`.

    They are tried on random states.
    """
    balance, totals, values = system.balance, system.balance.totals, initial[0].numpy()
    decomp, points = balance.decomp, balance.mesh.points
    sizes = decomp.largest(abs(values), tuple(range(1, values.ndim))).reshape(
        -1, *[1] * len(points)
    )
    sizes, random, trials = (
        np.where(sizes > 0, sizes, sizes.max() or 1),
        np.random.default_rng(0),
        [],
    )
    for share in np.geomspace(1e-3, 1, 4 + 2 * len(values)):
        ripples = np.tanh(blocks.normal(decomp, random, [len(values)], points)) / 20
        shifts = random.uniform(size=sizes.shape) * (1 + ripples)
        y = system.completed(0.0, balance.gathered(values + share * sizes * shifts))
        rates = balance.forcing(0.0, y)[: balance.evolving]
        trials.append(decomp.total(np.array([totals @ rates, abs(totals) @ abs(rates)])))
    trials = [trial for trial in trials if np.isfinite(trial).all()]
    if len(trials) <= len(values):
        return np.zeros((0, len(values)))
    changes, bounds = np.swapaxes(trials, 0, 1)
    units = bounds.max(0) + 1e-300
    scaled = changes / units / ((bounds / units).max(1, keepdims=True) + 1e-300)
    mixes = null_space(scaled, 1e-13 / (np.linalg.norm(scaled, 2) + 1e-300)).T
    mixes = np.where((abs(mixes) > 1e-9) & (decomp.total(abs(totals).sum(1)) > 0), mixes, 0)
    return np.asarray(mixes[mixes.any(1)] / np.where(bounds.any(0), units, 1))


class ConservedTotals:
    """Shifts each channel, in proportion to its size, until the totals are as a step earlier."""

    survives_resampling = True

    def __init__(self, system: Callable[[], ReducedSystem], mixes: Array) -> None:
        """The matrices wait for the first step."""
        self._system, self._mixes = system, mixes

    @functools.cached_property
    def _totals(self) -> Array:
        return np.asarray(self._mixes @ self._system().balance.totals)

    def _of(self, stored: Array) -> Array:
        return self._system().summed(self._totals @ stored[: self._totals.shape[1]])

    @np.errstate(all="ignore")
    def __call__(self, state: Tensor, previous: Tensor, t: float = 0.0, /) -> Tensor:
        if state is previous:
            return state
        gathered = self._system().balance.gathered
        pairs = zip(*(gathered(on_host(x.detach())) for x in (state, previous)))
        shifts = np.array([self._shifts(y, before, t) for y, before in pairs])
        return state + torch.from_numpy(shifts).to(state).view(
            *shifts.shape, *[1] * (state.ndim - 2)
        )

    def _shifts(self, y: Array, before: Array, t: float) -> Array:
        balance = self._system().balance
        rest = 0, balance.mesh.size - len(y)
        y, shifts = np.pad(y, rest), np.zeros(self._mixes.shape[1])
        wanted = self._of(balance.stored(t, np.pad(before, rest)))
        directions = self._mixes * balance.moments(y)[1]
        spread = [balance.spread(direction, 0) for direction in directions]
        for _ in range(3 if balance.has_capacity else 1):
            moved = y + balance.spread(shifts, 0)
            misfit = wanted - self._of(balance.stored(t, moved))
            masses = balance.masses(t, moved) if balance.has_capacity else None
            added = [x if masses is None else balance.times(masses, x) for x in spread]
            matrix = self._of(np.transpose(added))
            if not (np.isfinite(matrix).all() and np.isfinite(misfit).all()):
                break
            units = abs(matrix.diagonal()) ** 0.5 + 1e-150
            scaled = np.linalg.lstsq(matrix / units / units[:, None], misfit / units, 1e-12)[0]
            shifts = shifts + (scaled / units) @ directions
        return shifts
