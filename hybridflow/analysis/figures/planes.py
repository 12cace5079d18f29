"""Chooses the plane of a grid that a figure shows, and maps curvilinear cells onto the page."""

from typing import NamedTuple

import numpy as np

from hybridflow.io.rollouts.reader import RolloutReader
from hybridflow.support.types import Array


class Plane(NamedTuple):
    """The part of a grid that a figure shows, and where its cells are drawn."""

    selection: tuple[int | slice, ...]  # the index of the plane in a 3-D grid, or else empty
    x: Array  # the points of a line, the cells' edges along each axis, or curved cells' corners
    y: Array
    labels: tuple[str, str]  # the names of x and y
    note: list[str]  # where the plane cuts a 3-D grid, for the title
    thinning: tuple[slice, ...]  # the plane's points that are drawn


def _corners(centres: Array) -> Array:
    """The n + 1 edges of n cells: midway between their centres, and extrapolated at the ends."""
    ends = [2 * centres[0] - centres[1], *centres, 2 * centres[-1] - centres[-2]]
    return np.convolve(ends, [0.5, 0.5], "valid")


def plane_of(run: RolloutReader, enough: int = 0) -> Plane:
    """Choose the plane on which a run's fields are drawn.

    A disk or an annulus is drawn as it is, a sphere as a map, and a shell or a ball at its equator.
    A box in 3-D is cut an eighth of the way along its last axis. If so many points are `enough`
    along an axis of the plane, it is thinned to every k-th, of which at least that many remain.
    """
    names, lines = list(run.coordinates), list(run.coordinates.values())
    if len(lines) == 1:
        return Plane((), lines[0], lines[0], (names[0], ""), [], ())
    index: tuple[int | slice, ...] = ()
    note = []
    if len(lines) == 3:
        axis, row = (1, len(lines[1]) // 2) if run.coordinate_system else (2, len(lines[2]) // 8)
        index = (*[slice(None)] * axis, row)
        note = [f"{names.pop(axis)} = {lines.pop(axis)[row]:.3g}"]
    strides = [max(1, len(line) // (enough or len(line))) for line in lines]
    x, y = (np.append(_corners(v)[:-1:k], _corners(v)[-1]) for v, k in zip(lines, strides))
    if run.coordinate_system == "sphere":  # Hammer's projection, which keeps areas
        east, south = np.meshgrid(x - np.pi, y.clip(0, np.pi))
        scale = np.sqrt(1 + np.sin(south) * np.cos(east / 2))
        x, y = 2 * np.sin(south) * np.sin(east / 2) / scale, np.cos(south) / scale
        names = ["", ""]
    elif run.coordinate_system:
        y[0] *= y[0] > y[1] - y[0]  # A disk has no hole.
        angle, radius = np.meshgrid(x, y)
        x, y, names = radius * np.cos(angle), radius * np.sin(angle), ["x", "y"]
    thinning = tuple(slice(None, None, k) for k in strides)
    return Plane(index, x, y, (names[0], names[1]), note, thinning)
