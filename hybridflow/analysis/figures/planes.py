"""Chooses the plane of a grid that a figure shows, and maps curvilinear cells onto the page."""

from typing import NamedTuple

import numpy as np

from hybridflow.io.rollouts.reader import RolloutReader
from hybridflow.support.types import Array


class Plane(NamedTuple):
    """The part of a grid that a figure shows, and where its cells are drawn."""

    selection: tuple[int | slice, ...]  # the index of the plane in a 3-D grid, or else empty
    x: Array  # the centres along each axis, or the corners of curved cells
    y: Array
    labels: tuple[str, str]  # the names of x and y
    note: list[str]  # where the plane cuts a 3-D grid, for the title


def _corners(centres: Array) -> Array:
    """The n + 1 edges of n cells: midway between their centres, and extrapolated at the ends."""
    ends = [2 * centres[0] - centres[1], *centres, 2 * centres[-1] - centres[-2]]
    return np.convolve(ends, [0.5, 0.5], "valid")


def plane_of(run: RolloutReader) -> Plane:
    """Choose the plane on which a run's fields are drawn.

    A disk or an annulus is drawn as it is, a sphere as a map, and a shell or a ball at its equator.
    A box in 3-D is cut an eighth of the way along its last axis.
    """
    names, lines = list(run.coordinates), list(run.coordinates.values())
    if run.coordinate_system == "sphere":  # Hammer's projection, which keeps areas
        east, south = np.meshgrid(_corners(lines[0]) - np.pi, _corners(lines[1]).clip(0, np.pi))
        scale = np.sqrt(1 + np.sin(south) * np.cos(east / 2))
        x, y = 2 * np.sin(south) * np.sin(east / 2) / scale, np.cos(south) / scale
        return Plane((), x, y, ("", ""), [])
    index: tuple[int | slice, ...] = ()
    note = []
    if len(lines) == 3:
        axis, row = (1, len(lines[1]) // 2) if run.coordinate_system else (2, len(lines[2]) // 8)
        index, note = (*[slice(None)] * axis, row), [f"{names[axis]} = {lines[axis][row]:.3g}"]
    if run.coordinate_system:
        radii = _corners(lines[-1])
        radii[0] *= radii[0] > radii[1] - radii[0]  # A disk has no hole.
        angle, radius = np.meshgrid(_corners(lines[0]), radii)
        return Plane(index, radius * np.cos(angle), radius * np.sin(angle), ("x", "y"), note)
    second = min(1, len(lines) - 1)
    return Plane(index, lines[0], lines[second], (names[0], names[second]), note)
