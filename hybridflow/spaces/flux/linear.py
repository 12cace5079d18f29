"""The stiff linear part of a flux form as a sparse matrix, and its flow over a step."""

import copy
import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from hybridflow.equations.waves import diffusivities
from hybridflow.protocols import Array, Operator
from hybridflow.spaces.flux.probing import reach_of, sparse_jacobian
from hybridflow.spaces.flux.rates import Rates
from hybridflow.spaces.residual import in_powers
from hybridflow.support.mode_matrices import phi_functions
from hybridflow.support.tensors import CachedArray, white_noise

_DENSE = 400  # unknowns, up to which matrix functions are dense


def diffusion(rates: Rates, state: Tensor) -> Tensor:
    """How fast each channel diffuses across each cell."""
    frame = rates.frame(state)
    rows = [torch.zeros_like(channel) for channel in frame.channels[: state.shape[1]]]
    for row, (axis, h) in itertools.product(range(len(rows)), enumerate(rates.cells.spacing)):
        for order, factor in diffusivities(rates.system, row, axis):
            rows[row] = (
                rows[row] + rates.grid.field(factor)(frame).abs().nan_to_num(0, 0) / h**order
            )
    return torch.cat(rows, 1)


def _most_diffusive(rates: Rates, state: Tensor) -> Tensor:
    """A uniform state, with the values of the cell or wall where diffusion is strongest."""
    states = torch.cat(rates.with_wall_states(state))
    total = diffusion(rates, states).sum(1)
    values = states.transpose(0, 1).flatten(1)[:, total.argmax()]
    return values.view(1, -1, *[1] * (state.ndim - 2)).expand_as(state).clone()


class Stiff:
    """The Jacobian of the conducted fluxes, or of everything if that is linear and central."""

    _local: Tensor | None = None  # the entries for each member of a batch, once turned down

    def __init__(self, rates: Rates, state: Tensor) -> None:
        self.whole = rates.is_linear and not rates.crossings(state)[1]
        size, points = state.shape[1], rates.cells.points
        base, exact = _most_diffusive(rates, state), self.whole or rates.conducts_linearly
        sizes = torch.cat(rates.with_wall_states(state)).transpose(0, 1).flatten(1).abs().amax(1)
        steps = torch.where(sizes > 0, sizes, 1.0) * (1 if exact else 1e-5)
        reach, cells = reach_of(rates.system.rates), math.prod(points)
        central = functools.partial(rates, upwind=False, stiff_only=not self.whole)
        self._pack(size * cells, *sparse_jacobian(central, base, steps, reach))
        own = self._columns.array // cells == np.arange(size * cells)[:, None] // cells
        self.diagonal_bound = float((abs(self._values.array) * own).sum(1).max())
        vector, growth = white_noise(state) * steps.view(-1, *[1] * len(points)), 0.0
        for _ in range(20):
            vector = self(self(vector / (vector.abs().max() or 1)))
            growth = float(vector.abs().max()) ** 0.5
        self._rates, self._strongest = rates, CachedArray(diffusion(rates, base).numpy())
        # Where diffusion depends on the state, the matrix can be turned down to follow it.
        self.adapts = not exact and reach == 2 and 1.1 * growth <= 1.5 * self.diagonal_bound
        self.radius = max(self.diagonal_bound, 1.1 * growth)
        if self.radius > 1.5 * self.diagonal_bound:  # Waves leave an explicit scheme less room.
            self.radius *= 1.25

    def _pack(self, size: int, rows: Array, columns: Array, values: Array) -> None:
        """The same number of entries for each row, so that a product is one gather."""
        order = np.argsort(rows, kind="stable")
        rows = rows[order]
        places = np.arange(len(rows)) - np.searchsorted(rows, rows)
        table = np.zeros((size, places.max(initial=0) + 1))
        where = np.zeros(table.shape, dtype=np.int64)
        table[rows, places], where[rows, places] = values[order], columns[order]
        self._values, self._columns = CachedArray(table), CachedArray(where)

    def shares(self, states: Sequence[Tensor]) -> Tensor:
        """In each cell, the strongest diffusion among `states` over the matrix's own."""
        found = torch.stack([diffusion(self._rates, state) for state in states]).amax(0)
        return (found / self._strongest.like(found)).nan_to_num(1).clamp(max=1)

    def turned_down(self, shares: Tensor) -> "Stiff":
        """For one batch: each exchange between two cells is scaled by their mean share."""
        flat, other = shares.flatten(1), copy.copy(self)
        columns, values = self._columns.like(flat), self._values.like(flat)
        scaled = values * (flat[:, columns] + flat[..., None]) / 2
        on_diagonal = (columns == torch.arange(len(columns), device=flat.device)[:, None]) & (
            values != 0
        )
        # What a row does not pass to another cell, it loses to a wall.
        missing = values.sum(1) * (1 + flat) / 2 - scaled.sum(2)
        other._local = scaled + on_diagonal * missing[..., None]
        return other

    def __call__(self, state: Tensor) -> Tensor:
        columns, flat = self._columns.like(state), state.flatten(1)
        picked = flat.index_select(1, columns.flatten()).view(-1, *columns.shape)
        if self._local is not None:
            return (picked.view(-1, *self._local.shape) * self._local).sum(3).view(state.shape)
        return (picked * self._values.like(state)).sum(2).view(state.shape)

    def dense(self) -> Array | None:
        values, columns = self._values.array, self._columns.array
        if len(values) > _DENSE or self.adapts:
            return None
        matrix = np.zeros((len(values), len(values)))
        np.add.at(matrix, (np.arange(len(values))[:, None], columns), values)
        return matrix

    @property
    def has_flow(self) -> bool:
        """A polynomial in the matrix needs its eigenvalues near the negative real axis."""
        return len(self._values.array) <= _DENSE or self.radius <= 1.5 * self.diagonal_bound


def _responses(z: Array, tau: float) -> Array:
    """To the state and the forcings 1, s and s**2, at half and all of the step: `(2, 4, ...)`."""
    found = []
    for part in (0.5, 1.0):
        growth, *phis = phi_functions(part * z, 3)
        found.append(
            [growth, *(tau * f * phi for f, phi in zip((part, part**2, 2 * part**3), phis))]
        )
    return np.array(found)


class Flow:
    """The `LinearFlow` of the weak residual for `dt(u) = stiff(u) + forcing(u)`.

    On a small grid the matrix functions are dense. On a large one they are Chebyshev series in the
    matrix, whose length grows only with the root of its stiffness.
    """

    def __init__(self, rate: Operator, stiff: Stiff | None, tau: float) -> None:
        self.rate, self.stiff, self._dense = rate, stiff, None
        if stiff is None:
            self._series = CachedArray(
                _responses(np.zeros((1, 1, 1)), tau)[..., 0, 0].transpose(2, 0, 1)
            )
        elif (matrix := stiff.dense()) is not None:
            self._dense = CachedArray(_responses(tau * matrix, tau).transpose(1, 3, 0, 2))
        else:
            degree = math.ceil(math.sqrt(30 * tau * stiff.radius)) + 8
            nodes = chebyshev.chebpts1(degree)
            values = _responses((tau * stiff.radius * (nodes - 1) / 2)[:, None, None], tau)
            series = chebyshev.chebfit(nodes, values.reshape(8, -1).T, degree - 1).reshape(-1, 2, 4)
            needed = (abs(series) > 1e-11 * abs(series).max(axis=0)).any(axis=(1, 2))
            series = series[: np.flatnonzero(needed)[-1] + 1]
            # Exact at an eigenvalue of zero, which is that of a conserved integral.
            series[0] += _responses(np.zeros((1, 1)), tau)[..., 0, 0] - series.sum(axis=0)
            self._series = CachedArray(series)

    def turned_down(self, shares: Tensor) -> "Flow":
        assert self.stiff is not None
        other = copy.copy(self)
        other.stiff = self.stiff.turned_down(shares)
        return other

    def forcing(self, modes: Tensor) -> Tensor:
        return self.rate(modes) if self.stiff is None else self.rate(modes) - self.stiff(modes)

    def _combined(self, inputs: Tensor, ends: slice) -> Tensor:
        """The responses `(end, batch, ...)` to `inputs`, which are `(kind, batch, ...)`."""
        if self._dense is not None:
            matrices = self._dense.like(inputs)[: len(inputs), :, ends]
            flat = inputs.flatten(2).transpose(0, 1).flatten(1)
            found = flat @ matrices.flatten(0, 1).flatten(1)
            return torch.unflatten(found, 1, (-1, *inputs.shape[2:])).transpose(0, 1)
        series = self._series.like(inputs)[:, ends, : len(inputs)]
        mixed: Operator = functools.partial(torch.tensordot, b=inputs, dims=1)
        if self.stiff is None:
            return mixed(series[0])
        # Clenshaw's recurrence, in the variable 1 + 2*stiff/radius.
        later = now = torch.zeros_like(mixed(series[0]))
        for index, factors in reversed(list(enumerate(series))):
            moved = now + self.stiff(now.flatten(0, 1)).view(now.shape) * (2 / self.stiff.radius)
            later, now = now, mixed(factors).add(moved, alpha=2 if index else 1) - later
        return now

    def change(self, start: Tensor, forcing: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        halfway, whole = self._combined(torch.stack([start, *in_powers(forcing)]), slice(None))
        return halfway, whole

    def end(self, start: Tensor, forcing: Sequence[Tensor]) -> Tensor:
        """The change over the whole step alone."""
        return self._combined(torch.stack([start, *in_powers(forcing)]), slice(1, None))[0]
