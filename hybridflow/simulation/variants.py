"""A model's solver and corrector, for other values of its problem's parameters."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import torch

from hybridflow.errors import InputError, UnsupportedError
from hybridflow.method.prior import adapted
from hybridflow.method.snapshots import snapshot
from hybridflow.parallel.decomposition import SERIAL
from hybridflow.parallel.groups import Alone, ProcessGroup
from hybridflow.problem.parameters import is_number
from hybridflow.problem.problem import Problem
from hybridflow.simulation.parts import ModelParts
from hybridflow.support.ranges import Ranges

_SAME = 1e-9  # Values that differ by less than this share count as one.


def parametrised(problem: Any) -> Problem:
    """Return `problem`, or raise `UnsupportedError` unless it has parameters that can change."""
    if not isinstance(problem, Problem):
        raise UnsupportedError(
            "Only a hybridflow.Problem has parameters to change. For a problem of your own, make "
            "a prior for each value. model.simulate takes a Dedalus script's named fields."
        )
    return problem


def varied_problem(
    parts: ModelParts,
    values: Mapping[str, Any],
    symbolic: Collection[str] = (),
    rewritten: Problem | None = None,
) -> Problem:
    """Return the model's problem, or a `rewritten` one, with other parameter `values`.

    The parameters named in `symbolic` stay symbols, so that they can take a batch of values or a
    gradient. The problem keeps the model's discretisation, unless that cannot take the values and
    no corrector needs it.
    """
    parametrised(parts.prior.problem)
    problem: Problem = rewritten or parts.stepper.prior.problem
    try:
        varied = problem.with_parameters(values, symbolic)
    except UnsupportedError:
        if parts.stepper.corrector:
            raise
        return problem.with_parameters(values, symbolic, alike=False)
    if (flaw := varied.flaw()) and not problem.flaw() and problem.discretisation == "auto":
        if parts.report.get("selected", "plain solver") != "plain solver":
            raise UnsupportedError(
                f"With these parameters {flaw}, where this model's series is wrong. Make a new "
                "Problem for them."
            )
        return problem.with_parameters(values, symbolic, alike=False)
    return varied


def _rebuilt(
    parts: ModelParts, problem: Problem, dtype: torch.dtype | None, group: ProcessGroup
) -> ModelParts:
    """Copy a model, with its trained corrector, for another `problem` and process `group`.

    The copy's prior takes at least as many substeps as the original's.
    """
    prior = parts.stepper.prior
    rebuilt = parts.around(prior.with_parameters_of(problem), dtype, group)
    substeps = prior.substeps(parts.tau)
    if not ("plan" in parts.report or parts.stepper.corrector):
        substeps = max(substeps, rebuilt.stepper.prior.substeps(parts.tau))
    rebuilt.restore(parts.report, snapshot(parts.stepper), substeps)
    return rebuilt


def variant(parts: ModelParts, problem: Problem, dtype: torch.dtype | None = None) -> ModelParts:
    """Copy a model, with its corrector, for a `problem` that differs in its parameters' values.

    `varied_problem` makes such a problem. The copy notes which parameters differ in `varied`.
    """
    rebuilt = _rebuilt(parts, problem, dtype, parts.group)
    before, written = (
        parts.problem.describe()["parameters"],
        parametrised(parts.prior.problem).named.written,
    )
    changed = {n for n, value in problem.describe()["parameters"].items() if value != before[n]}
    # A parameter that is written in terms of others has only followed them.
    derived = {
        n for n, x in problem.named.written.items() if isinstance(x, str) and x == written.get(n)
    }
    rebuilt.varied |= (changed - derived) | problem.inputs.reference.keys()
    return rebuilt


def traced(parts: ModelParts, fields: Mapping[str, torch.Tensor]) -> ModelParts:
    """Copy a model of a Dedalus script so that it passes gradients, with other named `fields`."""
    return _rebuilt(parts, parts.stepper.prior.problem.traced(fields), torch.float64, parts.group)


def alone(parts: ModelParts) -> ModelParts:
    """Return the model as one that runs in this process alone, with the whole grid and no MPI."""
    if isinstance(parts.group, Alone):
        return parts
    whole = _rebuilt(parts, parts.prior.problem.on(SERIAL), None, Alone())
    whole.rehearsal = ()  # Its frames hold only this rank's part of the grid.
    return whole


def among_ranks(parts: ModelParts) -> tuple[ModelParts, ProcessGroup]:
    """Prepare a model for a sweep under MPI, in which each rank runs whole members by itself.

    Returns a model that every rank has, and the group of ranks that share out the members.
    """
    prior = adapted(parts.prior)
    group = prior.group_for_members()
    if group is None or parts.group is not prior.group or not group.decomp.distributed:
        return parts, parts.group
    corrector, substeps = parts.group.run(
        lambda: (snapshot(parts.stepper), parts.stepper.prior.substeps(parts.tau))
    )
    on_each = parts.around(prior, None, Alone())
    on_each.restore(parts.report, corrector, substeps)
    return on_each, group


def takes_inputs(parts: ModelParts) -> bool:
    """Whether the model's steps can keep parameters as symbols, for a batch or a gradient."""
    stepper = parts.stepper
    is_followed = not stepper.corrector or stepper.prior.problem.space.follows_inputs
    return stepper.prior.follows_inputs and is_followed


def understood_ranges(problem: Problem, given: Any) -> Ranges:
    """Check a user's `ranges` argument, and return `(low, high)` for each parameter's name."""
    if not isinstance(given, Mapping) or not given:
        raise InputError(f'ranges must be as in {{"nu": (0.01, 0.05)}}, not {given!r}.')
    problem.named.require_known(given)
    ranges = {}
    for name, ends in given.items():
        if not isinstance(problem.parameters.get(name), float):
            raise InputError(f"Only a real number can have a range, and {name} is none.")
        try:
            low, high = map(float, ends)
        except (TypeError, ValueError):
            low = high = math.nan
        if not -math.inf < low < high < math.inf:
            raise InputError(f"The range of {name} needs two rising numbers, not {ends!r}.")
        ranges[name] = low, high
    return ranges


def outside(parts: ModelParts, values: Mapping[str, Any], slack: float = _SAME) -> Iterator[str]:
    """Find the parameter `values` that lie outside what a model was trained or planned for.

    For each, it yields a phrase for a warning that says what the model was made for, such as "nu =
    0.01 to 0.05". `slack` widens each range by that share of its ends.
    """
    ranges, usual = parts.report.get("ranges", {}), parametrised(parts.prior.problem).parameters
    for name, value in values.items():
        if not (is_number(value) and isinstance(usual.get(name), float)):
            yield f"another {name}"
            continue
        low, high = ranges.get(name) or (usual[name], usual[name])
        number = float(torch.as_tensor(value, dtype=torch.float64).detach())
        if not low - slack * abs(low) <= number <= high + slack * abs(high):
            yield f"{name} = {low:g}" + f" to {high:g}" * (high > low)


def untrained_for(
    parts: ModelParts, members: Sequence[Mapping[str, Any]], slack: float = _SAME
) -> Iterator[str]:
    """A warning, if a trained model is to run at values of parameters that it has not seen."""
    if not parts.report or "plan" in parts.report or not isinstance(parts.problem, Problem):
        return
    ranged = {name: parts.problem.parameters[name] for name in parts.report.get("ranges", {})}
    phrases = (x for member in members for x in outside(parts, ranged | dict(member), slack))
    if known := dict.fromkeys(phrases):
        yield (
            f"This model was trained for {', '.join(known)}. At other values its correction may "
            "gain less, and only the guard keeps it from doing harm. Train it with ranges that "
            "hold them."
        )
