"""From a problem's text to its `Pde`."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from hybridflow.errors import InputError
from hybridflow.problem.equations import lowering
from hybridflow.problem.equations.algebra import Jet, jets, unknowns
from hybridflow.problem.equations.capacities import take_storage
from hybridflow.problem.equations.draft import Draft, Pin, with_jets
from hybridflow.problem.equations.inputs import require_fixed
from hybridflow.problem.equations.lumps import apply_pins, check_uniform
from hybridflow.problem.equations.namespace import Namespace
from hybridflow.problem.equations.operators import Value
from hybridflow.problem.equations.pde import Condition, Pde, SolidCondition
from hybridflow.problem.equations.splitting import Split, normalise, split_row
from hybridflow.problem.equations.stages import build_stage, gauges, take_groups
from hybridflow.problem.equations.syntax import Source
from hybridflow.problem.equations.walls import Bounds, open_conditions
from hybridflow.support.channels import COMPLEX, UNIFORM, Fields


@dataclass(frozen=True)
class Reading:
    """A system, and what the user's names mean in it."""

    pde: Pde
    state_fields: Fields
    values: Mapping[str, Value]  # of each declared field, in the system's channels
    rates: Mapping[int, int]  # the channel that holds a channel's dt, at second order in time
    pins: Mapping[str, Pin]


def _apply_gauges(draft: Draft, evolving: Sequence[str]) -> None:
    """We give a gauge a mean of zero, so a field with another mean is shifted by it."""
    for text, name, mean in draft.gauges:
        if name not in draft.values or (name in evolving and mean):
            raise _not_a_gauge(text, name)
        for channel in draft.channels[name] if mean else ():
            draft.substitute(channel, draft.jet(channel).nested + mean)


def _not_a_gauge(text: Source, name: str) -> InputError:
    return text.error(
        "A constant integral, or a value at one point, can only fix the gauge of a multiplier or "
        f"a potential, as in 'integ(p) = 0'. That of {name} follows from its equation: drop "
        "this line."
    )


def _check_gauges(draft: Draft, pde: Pde, numbers: Mapping[int, int]) -> None:
    free = set(range(pde.size, pde.size + len(pde.multipliers)))
    operators = [(s.channels, s.linear, s.terms, s.conditions) for s in pde.stages]
    operators.append((tuple(range(pde.size)), pde.whole_mass, (), pde.conditions))
    for channels, *operator in operators:
        unseen, _ = gauges(channels, *operator)  # type: ignore[arg-type]
        free |= {channel for channel, own in zip(channels, unseen) if own.any()}
    for text, name, _ in draft.gauges:
        if not {numbers.get(channel) for channel in draft.channels[name]} <= free:
            raise _not_a_gauge(text, name)


def _renumber(draft: Draft, order: Sequence[int], first_derived: int) -> dict[int, int]:
    numbers = {old: new for new, old in enumerate(order)}

    def renumbered(jet: Jet) -> Jet:
        new = numbers[jet.channel]
        return jet._replace(channel=new, given=jet.given or new >= first_derived)

    draft.change(partial(with_jets, change=renumbered))
    draft.storage = {numbers[old]: stored for old, stored in draft.storage.items()}
    reductions = draft.space.reductions
    labels = {old: f"mean{count}" for count, old in enumerate(reductions, 1)}
    draft.uniform = {numbers[old] for old in draft.uniform if old in numbers}
    draft.names = {new: (draft.names | labels)[old] for old, new in numbers.items()}
    draft.space.reductions = {numbers[old]: found for old, found in reductions.items()}
    return numbers


def _conditions(draft: Draft, size: int) -> tuple[Condition, ...]:
    found = []
    for row in draft.conditions:
        expr = (row.left - row.right).pointwise
        if any(jet.time for jet in jets(expr).values()):
            raise row.text.error(
                "A wall value cannot stand in an equation with dt, unless that field has a "
                "dt(dt(...))."
            )
        inside = unknowns(expr).values()
        if not inside or any(jet.channel >= size for jet in inside):
            raise row.text.error(
                "A wall condition is on fields that have a dt or an equation of their own, not on "
                "a pressure."
            )
        assert row.wall is not None
        found.append(Condition(*row.wall, expr))
    return tuple(dict.fromkeys(found))


def _surfaces(draft: Draft, multipliers: range) -> tuple[SolidCondition, ...]:
    found = []
    for row in draft.surfaces:
        if not row.jets or any(jet.time or jet.channel in multipliers for jet in row.jets):
            raise row.text.error(
                "A condition on a solid holds fields and their slopes, but no dt and no pressure."
            )
        assert row.solid is not None
        found.append(SolidCondition(row.solid, (row.left - row.right).pointwise))
    return tuple(dict.fromkeys(found))


def _check_constraints(rows: Sequence[Split], names: Mapping[int, str], multipliers: range) -> None:
    remedy = (
        "A field without dt needs an equation of its own, like 'lap(psi) = w', or must be the "
        "multiplier of a constraint, like p for 'div(u) = 0'."
    )
    for split in rows:
        for _, expr in split.rest:
            if not split.mass or any(jet.channel in multipliers for jet in jets(expr).values()):
                require_fixed(expr)
        if not split.mass and (split.rest or not split.linear):
            raise split.row.text.error(
                "This has no dt, and is not a linear constraint such as 'div(u) = 0'. A nonlinear "
                "constraint must hold a field with no dt that it can be solved for. Or relax it in "
                "time, as in 'eps*dt(p) = 1 - u@u'."
            )
    for split in rows:
        for jet in (jet for _, expr in split.rest for jet in jets(expr).values()):
            if jet.channel in multipliers:
                raise split.row.text.error(f"{names[jet.channel]} enters nonlinearly. {remedy}")
    for column in multipliers:
        if not any(key[0] == column for split in rows for key in split.linear):
            raise InputError(f"The field {names[column]} is in no equation. {remedy}")


def read_pde(
    equations: Sequence[str], kinds: Mapping[str, str], bounds: Bounds, namespace: Namespace
) -> Reading:
    """`kinds` has one of `draft.KINDS` for each field."""
    draft = Draft(equations, kinds, bounds, namespace)
    if not draft.evolving():
        raise InputError("No equation has a time derivative. Write one such as 'dt(u) = lap(u)'.")
    apply_pins(draft)
    _apply_gauges(draft, draft.evolving())
    if len(draft.rows) != len(draft.names):
        raise InputError(
            f"There are {len(draft.rows)} scalar equations for {len(draft.names)} unknowns "
            f"({', '.join(draft.names.values())}). Each field needs one equation, and wall "
            "conditions are extra."
        )
    lowering.write_out_definitions(draft)
    rates = lowering.lower_time_order(draft)
    take_storage(draft)
    lowering.divide_by_capacities(draft)
    check_uniform(draft)

    evolving = draft.evolving()
    state = [channel for name in evolving for channel in draft.channels[name]]
    free = [channel for channel in draft.names if channel not in state]
    groups = take_groups(draft, free)
    derived = [channel for group in groups for channel in group.channels]
    multipliers = [channel for channel in free if channel not in derived]
    size, first_derived = len(state), len(state) + len(multipliers)

    # The rows of the groups have left the draft, but take the new numbers too.
    rows, draft.rows = draft.rows, [*draft.rows, *(row for group in groups for row in group.rows)]
    numbers = _renumber(draft, [*state, *multipliers, *derived], first_derived)
    stages = [
        build_stage(draft, group._replace(channels=[numbers[c] for c in group.channels]), size)
        for group in groups
    ]
    splits, names = [split_row(row, draft.names) for row in rows], tuple(draft.names.values())
    _check_constraints(splits, draft.names, range(size, first_derived))
    mass, linear, terms, nested = normalise(splits, names[:size], len(bounds))
    pde = Pde(
        channels=names[:size],
        multipliers=names[size:first_derived],
        mass=mass,
        linear=linear,
        terms=terms,
        conditions=_conditions(draft, size),
        nested=nested,
        lossy=any(row.whole.lossy for row in draft.rows),
        dimension=len(bounds),
        derived=names[first_derived:],
        stages=tuple(stages),
        storage=tuple(stored.pointwise for _, stored in sorted(draft.storage.items())),
        uniform=frozenset(draft.uniform),
        surfaces=_surfaces(draft, range(size, first_derived)),
    )
    rates = {numbers[channel]: numbers[rate] for channel, rate in rates.items()}
    for end in draft.open_ends:
        if any((c.axis, c.side) == end for c in pde.conditions):
            raise InputError(f"An open end of {namespace.axes[end[0]]} takes no other condition.")
        pde = dataclasses.replace(
            pde, conditions=(*pde.conditions, *open_conditions(pde, *end, rates))
        )
    if draft.gauges:
        _check_gauges(draft, pde, numbers)
    shapes = {"scalar": (), "vector": (len(bounds),), "complex": COMPLEX, "uniform": UNIFORM}
    return Reading(
        pde,
        {name: shapes[draft.kinds[name]] for name in evolving},
        draft.values,
        rates,
        draft.pins,
    )
