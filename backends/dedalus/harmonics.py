"""Applies Dedalus's colatitude matrices for all azimuthal orders in one batched product.

Dedalus loops over the orders in Python, which is most of a transform's cost on a coarse sphere.
Its grid values are `(outer, order, colatitude, inner)`, and its spherical harmonic coefficients
are `(outer, order, degree, inner)`.
"""

import functools
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np
from dedalus.core.transforms import SWSHColatitudeTransform as Plan

from hybridflow.support.scoped import assigned
from hybridflow.support.types import Array

_HIGHEST_DEGREE = 100  # Beyond it, the zeros that pad the matrices cost more than the loop.
_FORWARD, _BACKWARD = Plan.forward_reduced, Plan.backward_reduced


class _Stacked(NamedTuple):
    """The spherical harmonic transform matrices of all azimuthal orders, padded to one shape."""

    rows: Array  # of the grid's data, one for each pair of matrices
    forward: Array  # (row, degree, point)
    backward: Array  # (row, point, degree)
    held: Array  # (2, mode): the row and the degree of each mode that Dedalus stores
    places: Array  # (2, mode): where that mode lies among Dedalus's coefficients


@functools.cache
def _stacked(plan: Any, grid_rows: int, mode_shape: tuple[int, int]) -> _Stacked | None:
    """Stack the matrices of Dedalus's colatitude transform `plan`, one for each azimuthal order.

    Returns None if the degree is too high for stacking to pay, or this MPI rank holds no order.
    """
    rows: list[int] = []
    forward, backward, entries = [], [], []
    for order, on_grid, in_modes, degrees in plan.m_maps:
        if not abs(order) <= plan.Lmax <= _HIGHEST_DEGREE:
            continue
        columns, padding = range(mode_shape[1])[degrees], (0, abs(order))
        for row, place in zip(range(grid_rows)[on_grid], range(mode_shape[0])[in_modes]):
            entries += [(len(rows), k, place, column) for k, column in enumerate(columns)]
            rows.append(row)
            forward.append(np.pad(plan._forward_SWSH_matrices[order], [padding, (0, 0)]))
            backward.append(np.pad(plan._backward_SWSH_matrices[order], [(0, 0), padding]))
    if not rows:
        return None
    held, places = np.split(np.array(entries).T, 2)
    return _Stacked(np.array(rows), np.array(forward), np.array(backward), held, places)


def _forward(plan: Any, grid: Array, modes: Array) -> None:
    """Transform `grid` from colatitudes to spherical harmonic degrees, and write into `modes`.

    It replaces Dedalus's `forward_reduced` by one batched product over the azimuthal orders.
    """
    if (stack := _stacked(plan, grid.shape[1], modes.shape[1:3])) is None:
        _FORWARD(plan, grid, modes)
    else:
        modes[:, *stack.places] = (stack.forward @ grid[:, stack.rows])[:, *stack.held]


def _backward(plan: Any, modes: Array, grid: Array) -> None:
    """Transform `modes` from spherical harmonic degrees to colatitudes, and write into `grid`.

    It replaces Dedalus's `backward_reduced` by one batched product over the azimuthal orders.
    """
    if (stack := _stacked(plan, grid.shape[1], modes.shape[1:3])) is None:
        _BACKWARD(plan, modes, grid)
        return
    padded = np.zeros((len(modes), *stack.forward.shape[:2], modes.shape[3]), modes.dtype)
    padded[:, *stack.held] = modes[:, *stack.places]
    grid[...] = 0
    grid[:, stack.rows] = stack.backward @ padded


def stacked_transforms() -> AbstractContextManager[None]:
    """Return a context in which Dedalus's spherical harmonic transforms are batched over orders."""
    return assigned(Plan, forward_reduced=_forward, backward_reduced=_backward)
