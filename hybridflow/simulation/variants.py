"""A model's solver and corrector, for other values of its problem's parameters."""

import copy
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import torch

from hybridflow.backends.registry import text_problem, with_problem
from hybridflow.errors import InputError, UnsupportedError, warn
from hybridflow.method.prior import adapted
from hybridflow.method.snapshots import Snapshot, revive, snapshot
from hybridflow.parallel.decomposition import SERIAL
from hybridflow.parallel.groups import Alone, ProcessGroup
from hybridflow.problem.parameters import is_number
from hybridflow.problem.problem import Problem
from hybridflow.simulation.parts import ModelParts
from hybridflow.support.ranges import Ranges


def parametrised(parts: ModelParts) -> Problem:
    """The problem, if its parameters can be changed."""
    if (problem := text_problem(parts.prior)) is None:
        raise UnsupportedError(
            "Only a hybridflow.Problem has parameters to change. For a problem of your own, make "
            "a prior for each value."
        )
    return problem


def varied_problem(
    parts: ModelParts, values: Mapping[str, Any], symbolic: Collection[str] = ()
) -> Problem:
    """In the model's discretisation, unless that cannot hold them and no corrector needs it."""
    prior = parts.stepper.prior
    problem = prior.problem if prior.is_ours else parametrised(parts)
    try:
        found: Problem = problem.with_parameters(values, symbolic)
    except UnsupportedError:
        if parts.stepper.corrector:
            raise
        return problem.with_parameters(values, symbolic, alike=False)
    if flaw := found.flaw():
        warn(f"With these parameters {flaw}, where a series is wrong. Make a new Problem for them.")
    return found


def _rebuilt(
    parts: ModelParts, problem: Problem, dtype: torch.dtype | None, group: ProcessGroup
) -> ModelParts:
    own = parts.stepper.prior
    other = parts.around(with_problem(own if own.is_ours else parts.prior, problem), dtype, group)
    prior, substeps = other.stepper.prior, own.substeps(parts.tau)
    if not ("plan" in parts.report or parts.stepper.corrector):
        substeps = max(substeps, prior.substeps(parts.tau))
    prior.adopt_substeps(parts.tau, substeps)
    return _corrected(other, snapshot(parts.stepper))


def _corrected(parts: ModelParts, saved: Snapshot | None) -> ModelParts:
    like = torch.zeros(0, dtype=parts.dtype, device=parts.device)
    base = parts.stepper.with_report(parts.report, parts.device)
    parts.stepper = revive(base, saved, copy.deepcopy(parts.own), like)
    return parts


def variant(parts: ModelParts, problem: Problem, dtype: torch.dtype | None = None) -> ModelParts:
    """The model for a `varied_problem`. It has no fewer substeps."""
    other, before = (
        _rebuilt(parts, problem, dtype, parts.group),
        parts.problem.describe()["parameters"],
    )
    # One that is written in terms of others has only followed them.
    changed = {n for n, value in problem.describe()["parameters"].items() if value != before[n]}
    other.varied |= changed - {
        n
        for n, x in problem.named.written.items()
        if isinstance(x, str) and x == parametrised(parts).named.written.get(n)
    }
    other.varied |= problem.inputs.reference.keys()
    return other


def alone(parts: ModelParts) -> ModelParts:
    """The model on whole states in this process."""
    if isinstance(parts.group, Alone):
        return parts
    return _rebuilt(parts, parametrised(parts).on(SERIAL), None, Alone())


def among_ranks(parts: ModelParts) -> tuple[ModelParts, ProcessGroup]:
    """The ranks that share out a sweep, and a model that each of them has."""
    group = adapted(parts.prior).group_for_members()
    if (
        group is None
        or parts.group is not adapted(parts.prior).group
        or not group.decomp.distributed
    ):
        return parts, parts.group
    saved, substeps = parts.group.run(
        lambda: (snapshot(parts.stepper), parts.stepper.prior.substeps(parts.tau))
    )
    other = parts.around(parts.prior, None, Alone())
    other.stepper.prior.adopt_substeps(parts.tau, substeps)
    return _corrected(other, saved), group


def varies_on_blocks(parts: ModelParts) -> bool:
    """Whether the ranks can share out a run with other parameters."""
    return parts.stepper.prior.passes_gradients  # All but Dedalus, which builds each anew.


def takes_inputs(parts: ModelParts) -> bool:
    prior, space = parts.stepper.prior, parts.stepper.space
    is_torch = prior.is_ours and prior.passes_gradients and not getattr(prior, "has_own_step", True)
    return is_torch and (getattr(space, "follows_inputs", False) or not parts.stepper.corrector)


def understood_ranges(problem: Problem, given: Any) -> Ranges:
    if not isinstance(given, Mapping) or not given:
        raise InputError(f'ranges must be as in {{"nu": (0.01, 0.05)}}, not {given!r}.')
    problem.named.require_known(given)
    found = {}
    for name, ends in given.items():
        if not isinstance(problem.parameters.get(name), float):
            raise InputError(f"Only a real number can have a range, and {name} is none.")
        try:
            low, high = map(float, ends)
        except (TypeError, ValueError):
            low = high = math.nan
        if not -math.inf < low < high < math.inf:
            raise InputError(f"The range of {name} needs two rising numbers, not {ends!r}.")
        found[name] = low, high
    return found


def outside(parts: ModelParts, values: Mapping[str, Any], slack: float = 1e-9) -> Iterator[str]:
    """For each value that a model was not made for, those that it was."""
    ranges, own = parts.report.get("ranges", {}), parametrised(parts).parameters
    for name, value in values.items():
        if not (is_number(value) and isinstance(own.get(name), float)):
            yield f"another {name}"
            continue
        low, high = ranges.get(name) or (own[name], own[name])
        number = float(torch.as_tensor(value, dtype=torch.float64).detach())
        if not low - slack * abs(low) <= number <= high + slack * abs(high):
            yield f"{name} = {low:g}" + f" to {high:g}" * (high > low)


def is_within(parts: ModelParts, values: Mapping[str, Any]) -> bool:
    return not any(outside(parts, values))


def untrained_for(parts: ModelParts, members: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    """A sentence, if a trained model is to run at values that it has not seen."""
    if not parts.report or "plan" in parts.report or not (problem := text_problem(parts.prior)):
        return
    own = {name: problem.parameters[name] for name in parts.report.get("ranges", {})}
    if known := dict.fromkeys(x for member in members for x in outside(parts, own | dict(member))):
        yield (
            f"This model was trained for {', '.join(known)}. At other values its correction may "
            "gain less, and only the guard keeps it from doing harm. Train it with ranges that "
            "hold them."
        )
