"""Applies Dedalus's colatitude matrices for all orders in one product.

Dedalus loops over the orders in Python, which is most of a transform's cost on a coarse sphere.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hybridflow.backends.dedalus.imports import transforms
from hybridflow.support.types import Array

_HIGHEST_DEGREE = 100  # Beyond it, the zeros that pad the matrices cost more than the loop.
_PLAN = transforms.SWSHColatitudeTransform
_FORWARD, _BACKWARD = _PLAN.forward_reduced, _PLAN.backward_reduced


class _Stacked(NamedTuple):
    rows: Array  # of the grid's data, one for each pair of matrices
    forward: Array  # (row, degree, point)
    backward: Array  # (row, point, degree)
    held: tuple[Array, Array]  # the rows and degrees that are stored
    places: tuple[Array, Array]  # and where they lie among the coefficients


@functools.cache
def _stacked(plan: Any, grid_rows: int, stored: tuple[int, int]) -> _Stacked | None:
    rows: list[int] = []
    forward, backward, entries = [], [], []
    for order, on_grid, in_modes, degrees in plan.m_maps:
        if abs(order) > plan.Lmax:
            continue
        columns, gap = range(stored[1])[degrees], (0, abs(order))
        for row, place in zip(range(grid_rows)[on_grid], range(stored[0])[in_modes]):
            entries += [(len(rows), k, place, column) for k, column in enumerate(columns)]
            rows.append(row)
            forward.append(np.pad(plan._forward_SWSH_matrices[order], [gap, (0, 0)]))
            backward.append(np.pad(plan._backward_SWSH_matrices[order], [(0, 0), gap]))
    if not rows:
        return None
    first, second, third, fourth = np.array(entries).T
    return _Stacked(
        np.array(rows), np.array(forward), np.array(backward), (first, second), (third, fourth)
    )


def _for(plan: Any, grid: Array, modes: Array) -> _Stacked | None:
    return _stacked(plan, grid.shape[1], modes.shape[1:3]) if plan.Lmax <= _HIGHEST_DEGREE else None


def _forward(plan: Any, grid: Array, modes: Array) -> None:
    if (stack := _for(plan, grid, modes)) is None:
        _FORWARD(plan, grid, modes)
    else:
        modes[:, *stack.places] = (stack.forward @ grid[:, stack.rows])[:, *stack.held]


def _backward(plan: Any, modes: Array, grid: Array) -> None:
    if (stack := _for(plan, grid, modes)) is None:
        _BACKWARD(plan, modes, grid)
        return
    padded = np.zeros((len(modes), *stack.forward.shape[:2], modes.shape[3]), modes.dtype)
    padded[:, *stack.held] = modes[:, *stack.places]
    grid[...] = 0
    grid[:, stack.rows] = stack.backward @ padded


@contextlib.contextmanager
def stacked_transforms() -> Iterator[None]:
    """Outside, Dedalus is as it was, for the user's own runs and for comparisons."""
    _PLAN.forward_reduced, _PLAN.backward_reduced = _forward, _backward
    try:
        yield
    finally:
        _PLAN.forward_reduced, _PLAN.backward_reduced = _FORWARD, _BACKWARD
