"""Splits the user's `parameters` argument into one set of values for each run of a sweep."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hybridflow.errors import InputError
from hybridflow.problem.data.coefficients import is_data
from hybridflow.problem.equations.tables import Table
from hybridflow.problem.grid import digest
from hybridflow.problem.parameters import is_number
from hybridflow.problem.problem import Problem
from hybridflow.simulation.variants import parametrised

Member = dict[str, Any]  # the values of the parameters that one member of a sweep changes


def _is_list(problem: Problem, name: str, value: Any) -> bool:
    """Whether `value` lists a parameter's value for each member, and is not one field or table.

    For a parameter that is a number, any row of values is a list, even one as long as the grid.
    """
    if not isinstance(value, (list, tuple, range)) and not getattr(value, "ndim", 0):
        return False
    if name in problem.tables:
        return len(value) > 0 and isinstance(value[0], (Table, Mapping))
    dimensions = value.ndim if hasattr(value, "ndim") else 1 + _depth(value[0] if value else 0)
    if name in problem.arrays:
        is_field = dimensions == 1 and problem.as_written.points == (len(value),)
        return dimensions > len(problem.points) or (dimensions == 1 and not is_field)
    return dimensions in (1, len(problem.points) + 1)


def _depth(value: Any) -> int:
    """The number of axes of an array, or of nested lists."""
    return 1 + _depth(value[0]) if isinstance(value, (list, tuple)) else getattr(value, "ndim", 0)


def members_of(problem: Any, given: Any) -> tuple[list[Member], bool]:
    """Split the `parameters` that a user has `given` into one dict for each member of a sweep.

    Also returns whether they were given as a list. Lists for several parameters are zipped.
    """
    if not given:
        return [{}], False
    problem = parametrised(problem)
    if isinstance(given, (list, tuple)) and given and all(isinstance(x, Mapping) for x in given):
        names = dict.fromkeys(name for member in given for name in member)
        problem.named.require_known(names)
        usual = problem.all_parameters
        return [{name: member.get(name, usual[name]) for name in names} for member in given], True
    if not isinstance(given, Mapping):
        raise InputError(
            f'parameters must map names to values, as in {{"nu": [0.01, 0.02]}}, not {given!r}.'
        )
    problem.named.require_known(given)
    lists = {name: value for name, value in given.items() if _is_list(problem, name, value)}
    lengths = {len(value) for value in lists.values()} or {1}
    if len(lengths) > 1 or 0 in lengths:
        counts = ", ".join(f"{name} has {len(value)}" for name, value in lists.items())
        raise InputError(
            f"Each list of parameters needs one value for each member, but {counts}. For all "
            "combinations, give a list of dicts."
        )
    members = [dict(given) | {n: x[k] for n, x in lists.items()} for k in range(lengths.pop())]
    return members, bool(lists)


def columns(members: Sequence[Member]) -> dict[str, np.ndarray[Any, Any]]:
    """Return an array `(member,)` for each parameter that is a number in all of a sweep's runs."""
    return {
        name: np.array([float(member[name]) for member in members])
        for name in members[0]
        if all(is_number(member[name]) for member in members)
    }


def spelt(member: Member) -> str:
    """Format one sweep member's parameter values for a message, as in "nu = 0.01, its depth"."""
    return ", ".join(
        f"{n} = {float(x):g}" if is_number(x) else f"its {n}" for n, x in member.items()
    )


def digests(problem: Problem, member: Member) -> dict[str, str]:
    """A hash of the values of each field and table, once one sweep member has set its own.

    It is empty if they cannot be read, in which case that member fails by itself.
    """
    try:
        return (
            problem.named.replaced(member).digests() if any(map(is_data, member.values())) else {}
        )
    except InputError:
        return {}


def described(member: Member) -> dict[str, str]:
    """Return one sweep member's parameter values as strings, for the output file's fingerprint.

    An array or a table becomes its digest, a function its name, and anything else its `repr`.
    """

    def text(value: Any) -> str:
        value = value.rows if isinstance(value, Table) else value
        if hasattr(value, "ndim"):
            return digest(np.asarray(value.detach().cpu() if hasattr(value, "detach") else value))
        return getattr(value, "__qualname__", None) or repr(value)

    return {name: text(value) for name, value in member.items()}
