"""Checks the problem that a user's function builds in Dedalus, and describes it as plain data."""

import collections
import itertools
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from hybridflow.backends.dedalus.fields import channel_count, components, grid_of, is_complex
from hybridflow.backends.dedalus.grids import StateGrid
from hybridflow.backends.dedalus.internals import kinds_of
from hybridflow.backends.dedalus.lifting import Lifting
from hybridflow.backends.dedalus.rewriting import (
    PreparedIvp,
    coefficient_fields,
    mentions,
    outline,
    velocities,
)
from hybridflow.backends.lifted.description import Description, FieldShape
from hybridflow.errors import InputError, UnsupportedError
from hybridflow.problem.equations.syntax import is_name
from hybridflow.problem.grid import label
from hybridflow.support.types import Array, Points

# Every rank holds all of a sampled coefficient field, so it has few points along each axis.
_SKETCH_POINTS = 16  # in a model's file
_COMPARED_POINTS = 64  # at most, to compare two resolutions
_LEAST_COMPARED_POINTS = 4  # which still hold a wave
_FIELD_MISMATCH = 0.1  # of its RMS, since a coarse grid samples a field a little differently
_CONSTANT_MISMATCH = 1e-9  # of its size, since a constant may differ by round-off alone
_TRANSFORM_LOSS = 1e-8  # of values of order one. A sound transform loses only round-off.


def _survives_transforms(field: Any) -> bool:
    """Test that a field like this one is the same after a transform to its modes and back.

    Dedalus's transforms fail this at some resolutions of a ball.
    """
    trial = field.copy()
    trial.fill_random("g", scales=1, seed=0)
    trial.change_layout("c")
    once = trial["g"].copy()
    trial.change_layout("c")
    trial["g"] -= once
    return bool(trial.allreduce_data_max() < _TRANSFORM_LOSS)


def _state_fields(lifting: Lifting, points: Points) -> dict[str, FieldShape]:
    """Return the name and shape of each state field of a user's Dedalus problem.

    Raises an error for unknown bases, a grid other than `points`, lossy transforms or bad names.
    """
    grid, built, shapes = lifting.grid, lifting.built, {}
    for index, field in enumerate(built.state):
        kinds_of(field.domain)  # It refuses bases that we do not know.
        sizes = grid.sizes_of(field)
        if grid.points != points or any(n not in (1, full) for n, full in zip(sizes, points)):
            raise InputError(
                f"The variable {field.name} has a {label(grid_of(field))} grid, but "
                f"{label(points)} was asked for. Size the bases by `points`."
            )
        shapes[field.name or f"field{index}"] = grid.shape_of(field)
    if "pole" in kinds_of(grid.domain) and not all(map(_survives_transforms, built.state)):
        raise UnsupportedError(
            f"On a {label(points)} grid, Dedalus's own transforms do not return a field as it was. "
            "Give the longitude twice as many points as the colatitude."
        )
    if len(shapes) < len(built.state):
        raise InputError("Two variables of the Dedalus problem share a name. Rename one.")
    for name in built.tasks:
        if name in shapes or not is_name(name):
            raise InputError(
                f"{name!r} cannot name a task. Use letters, digits and '_', and leave out the "
                "state's own fields, which are written anyway."
            )
    return shapes


def _printed(built: PreparedIvp) -> list[str]:
    """The user's equations as text, without the addresses by which unnamed fields print."""
    texts = (f"{e['LHS']} = {e['RHS']}" for e in built.original.equations)
    return [re.sub(r"<(Locked)?Field \d+>", "field", text) for text in texts]


def _coefficients(built: PreparedIvp, sides: tuple[str, ...] = ("LHS", "RHS")) -> list[Any]:
    """The fields in the user's equations that are neither variables nor time, in a fixed order."""
    ivp = built.original
    expressions = [equation[side] for equation in ivp.equations for side in sides]
    return [field for field in coefficient_fields(ivp, *expressions) if field is not ivp.time]


def named_coefficients(built: PreparedIvp) -> dict[str, Any]:
    """The fields that stand on right sides alone, and have a name of their own, by that name."""
    names, left = (
        collections.Counter(x.name for x in _coefficients(built)),
        _coefficients(built, ("LHS",)),
    )
    fields = (x for x in _coefficients(built, ("RHS",)) if x not in left)
    return {x.name: x for x in fields if x.name and x.name.isidentifier() and names[x.name] == 1}


def _sampled(grid: StateGrid, field: Any, points: Points) -> Array:
    """Return a Dedalus field's values on a small grid of `points`, gathered on every MPI rank."""
    copy = field.copy()
    copy.change_scales(grid.scales(points))
    return np.asarray(copy.allgather_data("g"))


def _velocity_channels(lifting: Lifting) -> Iterator[list[int]]:
    """For each real field that advects others, the state's channel along each axis."""
    grid, state = lifting.grid, lifting.built.state
    along = [grid.dist.coords[axis] for axis in grid.axes]
    for index in velocities(lifting.built):
        own, first = state[index].tensorsig[0].coords, sum(map(channel_count, state[:index]))
        if all(x in own for x in along) and (
            grid.coordinate_system or not any(x.curvilinear for x in grid.dist.coordsystems)
        ):
            yield [first + (own.index(x) << is_complex(state[index])) for x in along]


def described(lifting: Lifting, points: Points) -> Description:
    """Check and describe a user's problem, which was asked for on a grid of `points`."""
    built, grid, fields = lifting.built, lifting.grid, _state_fields(lifting, points)
    ivp, few = built.original, tuple(min(n, _SKETCH_POINTS) for n in points)
    timed = [x["RHS"] for x in ivp.equations if mentions(x["RHS"], ivp.time)]
    return Description(
        points=points,
        fields=fields,
        tasks={name: grid.shape_of(task) for name, task in built.tasks.items()},
        coefficients={name: grid.shape_of(x) for name, x in named_coefficients(built).items()},
        equations=_printed(built),
        sketches=[_sampled(grid, field, few) for field in _coefficients(built)],
        edges=list(map(grid.edge, grid.axes)),
        coordinate_system=grid.coordinate_system,
        radius=float(getattr(grid.domain.bases[-1], "radius", None) or 1),
        velocities=list(_velocity_channels(lifting)),
        outlines=[outline(side, ivp) for side in timed],
    )


def differences(coarse: Lifting, fine: Lifting, points: Points) -> Iterator[str]:
    """Describe, in phrases, how a user's PDE on the `coarse` grid of `points` is another one.

    It compares the printed equations, and then the values of the coefficient fields.
    """
    _state_fields(coarse, points)
    for theirs, ours in itertools.zip_longest(_printed(coarse.built), _printed(fine.built)):
        if theirs != ours:
            yield f"'{theirs}' there is '{ours}' here"
    halves = (max(_LEAST_COMPARED_POINTS, n // 4 * 2) for n in points)
    common = tuple(min(n, half, _COMPARED_POINTS) for n, half in zip(points, halves))
    for there, here in zip(_coefficients(coarse.built), _coefficients(fine.built)):
        first, second = _sampled(coarse.grid, there, common), _sampled(fine.grid, here, common)
        count = math.prod(components(here) + grid_of(here, here.scales))
        rms = here.allreduce_data_norm("g") / math.sqrt(count)
        limit = (_FIELD_MISMATCH if here.domain.bases else _CONSTANT_MISMATCH) * rms
        if first.shape == second.shape and np.sqrt(np.mean(abs(first - second) ** 2)) > limit:
            yield f"the field {here.name or '(unnamed)'} has other values there"
