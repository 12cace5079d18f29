"""Turns a problem's equations from text into a `Pde`, and checks that the system is complete."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from hybridflow.errors import InputError
from hybridflow.problem.equations import capacities, lowering, steady
from hybridflow.problem.equations.algebra import Jet, jets, unknowns
from hybridflow.problem.equations.draft import Draft, Pin, with_jets
from hybridflow.problem.equations.inputs import require_fixed
from hybridflow.problem.equations.namespace import Namespace
from hybridflow.problem.equations.operators import Value
from hybridflow.problem.equations.pde import Condition, Pde, SolidCondition, Stage
from hybridflow.problem.equations.splitting import Split, normalise
from hybridflow.problem.equations.stages import build_stage, find_groups, gauges
from hybridflow.problem.equations.walls import Bounds, open_conditions
from hybridflow.support.channels import COMPLEX, UNIFORM, Fields


@dataclass(frozen=True)
class Reading:
    """The result of parsing a problem: its `Pde`, and how the user's fields map to its unknowns."""

    pde: Pde
    state_fields: Fields  # the shape of the components of each evolving field
    values: Mapping[str, Value]  # each declared field, as a tensor of expressions in the channels
    rates: Mapping[int, int]  # the channel that holds a channel's dt, at second order in time
    pins: Mapping[str, Pin]  # by the name of the pinned field
    guess: Mapping[str, float]  # of a steady problem's fields, where the user gives none
    open_ends: Sequence[tuple[int, int]]  # the axis and the side of each `open(x=...)`


def read_pde(
    equations: Sequence[str], kinds: Mapping[str, str], bounds: Bounds, namespace: Namespace
) -> Reading:
    """Turn the text of the equations and their conditions into a `Pde`, or raise `InputError`.

    `kinds` has one of `draft.KINDS` for each field, and `bounds` has the walls of each axis.
    `namespace` holds the parameters and the substitutions, and the fields are added to it.
    """
    draft = Draft(equations, kinds, bounds, namespace)
    lowering.pin_surplus_values(draft)
    is_steady = not draft.evolving()
    level_terms = steady.add_pseudo_time(draft) if is_steady else []
    levels = steady.wall_levels(draft) if is_steady else {}
    guess = {n: levels.get(c[0], 0.0) * (len(c) == 1) for n, c in draft.channels.items()}
    lowering.apply_pins(draft)
    lowering.apply_gauges(draft)
    draft.require_square()
    lowering.write_out_definitions(draft)
    rates = lowering.lower_time_order(draft)
    capacities.take_storage(draft)
    capacities.divide_by_capacities(draft)
    lowering.check_uniform(draft)
    shapes = {"scalar": (), "vector": (len(bounds),), "complex": COMPLEX, "uniform": UNIFORM}
    state_fields = {name: shapes[draft.kinds[name]] for name in draft.evolving()}
    pde, numbers = _assemble(draft)
    pde = replace(pde, is_steady=is_steady, gauges=tuple(numbers[c] for c in level_terms))
    rates = {numbers[channel]: numbers[rate] for channel, rate in rates.items()}
    for axis, side in draft.open_ends:
        if any((c.axis, c.side) == (axis, side) for c in pde.conditions):
            raise InputError(f"An open end of {namespace.axes[axis]} takes no other condition.")
        pde = replace(pde, conditions=(*pde.conditions, *open_conditions(pde, axis, side, rates)))
    for text, name, _ in draft.gauges:
        if not {numbers.get(channel) for channel in draft.channels[name]} <= _gauge_channels(pde):
            raise lowering.not_a_gauge(text, name)
    return Reading(pde, state_fields, draft.values, rates, draft.pins, guess, draft.open_ends)


def _assemble(draft: Draft) -> tuple[Pde, dict[int, int]]:
    """Build the `Pde` from a draft whose equations are already of first order in time.

    The field components are renumbered: evolving ones, then Lagrange multipliers, then those
    derived from the state. Returns the `Pde`, and a map from each old number to the new one.
    """
    state = draft.state()
    groups = find_groups(draft, [channel for channel in draft.names if channel not in state])
    derived = [channel for group in groups for channel in group.channels]
    order = [*state, *(c for c in draft.names if c not in state and c not in derived), *derived]
    numbers = {old: new for new, old in enumerate(order)}
    size, first_derived = len(state), len(order) - len(derived)
    _renumber(draft, numbers, first_derived)
    groups = [group._replace(channels=[numbers[c] for c in group.channels]) for group in groups]
    stages = tuple(build_stage(draft, group, size) for group in groups)
    in_stages = {row for group in groups for row in group.rows}
    splits = [Split(row, draft.names) for row in draft.rows if row not in in_stages]
    names = tuple(draft.names.values())
    _check_constraints(splits, names, range(size, first_derived))
    mass, linear, terms, nested = normalise(splits, names[:size], draft.dimension)
    pde = Pde(
        channels=names[:size],
        multipliers=names[size:first_derived],
        mass=mass,
        linear=linear,
        terms=terms,
        conditions=tuple(dict.fromkeys(_wall_conditions(draft, size))),
        nested=nested,
        lossy=any(row.whole.lossy for row in draft.rows),
        dimension=draft.dimension,
        derived=names[first_derived:],
        stages=stages,
        storage=tuple(content.pointwise for _, content in sorted(draft.storage.items())),
        uniform=frozenset(draft.uniform),
        surfaces=tuple(dict.fromkeys(_solid_conditions(draft, range(size, first_derived)))),
    )
    return pde, numbers


def _renumber(draft: Draft, numbers: Mapping[int, int], first_derived: int) -> None:
    """Renumber the field components throughout a draft, by the map `numbers` from old to new.

    Those from `first_derived` on are computed from the state, so they are marked as `given`.
    """

    def renumbered(jet: Jet) -> Jet:
        new = numbers[jet.channel]
        return jet._replace(channel=new, given=jet.given or new >= first_derived)

    draft.change(partial(with_jets, change=renumbered))
    draft.storage = {numbers[old]: content for old, content in draft.storage.items()}
    reductions = draft.namespace.reductions
    labels = {old: f"mean{count}" for count, old in enumerate(reductions, 1)}
    draft.uniform = {numbers[old] for old in draft.uniform if old in numbers}
    draft.names = {new: (draft.names | labels)[old] for old, new in numbers.items()}
    draft.namespace.reductions = {numbers[old]: reductions[old] for old in reductions}


def _wall_conditions(draft: Draft, size: int) -> Iterator[Condition]:
    """Yield the boundary conditions of the evolving fields, the first `size` components.

    Conditions of fields with no `dt` must have left the draft already. One that holds a time
    derivative or a Lagrange multiplier is refused.
    """
    for row in draft.conditions:
        if any(jet.time for jet in row.jets):
            raise row.text.error(
                "A wall value cannot stand in an equation with dt, unless that field has a "
                "dt(dt(...))."
            )
        expr = (row.left - row.right).pointwise
        if not unknowns(expr) or any(jet.channel >= size for jet in unknowns(expr).values()):
            raise row.text.error(
                "A wall condition is on fields that have a dt or an equation of their own, not on "
                "a pressure."
            )
        assert row.wall is not None
        yield Condition(*row.wall, expr)


def _solid_conditions(draft: Draft, multipliers: range) -> Iterator[SolidCondition]:
    for row in draft.surfaces:
        if not row.jets or any(jet.time or jet.channel in multipliers for jet in row.jets):
            raise row.text.error(
                "A condition on a solid holds fields and their slopes, but no dt and no pressure."
            )
        assert row.solid is not None
        yield SolidCondition(row.solid, (row.left - row.right).pointwise)


def _check_constraints(rows: Sequence[Split], names: Sequence[str], multipliers: range) -> None:
    """Raise `InputError` unless constraints and their Lagrange multipliers are linear.

    A constraint such as `div(u) = 0` must have constant coefficients and no source. Each
    multiplier, such as the pressure, must enter some equation, and only with constant coefficients.
    """
    remedy = (
        "A field without dt needs an equation of its own, like 'lap(psi) = w', or must be the "
        "multiplier of a constraint, like p for 'div(u) = 0'."
    )
    for split in rows:
        for _, expr in split.explicit:
            if not split.mass or any(jet.channel in multipliers for jet in jets(expr).values()):
                require_fixed(expr)
        if not split.mass and (split.explicit or not split.linear):
            raise split.row.text.error(
                "This has no dt, and is not a linear constraint such as 'div(u) = 0'. A nonlinear "
                "constraint must hold a field with no dt that it can be solved for. Or relax it in "
                "time, as in 'eps*dt(p) = 1 - u@u'."
            )
    for split in rows:
        for jet in (jet for _, expr in split.explicit for jet in jets(expr).values()):
            if jet.channel in multipliers:
                raise split.row.text.error(f"{names[jet.channel]} enters nonlinearly. {remedy}")
    for column in multipliers:
        if not any(key[0] == column for split in rows for key in split.linear):
            raise InputError(f"The field {names[column]} is in no equation. {remedy}")


def _gauge_channels(pde: Pde) -> set[int]:
    """The field components that the PDE determines only up to a constant, such as a pressure."""
    free = set(range(pde.size, pde.size + len(pde.multipliers)))
    # The mass acts on dt of the state as a stage's operator does on its channels.
    state = Stage(tuple(range(pde.size)), pde.whole_mass, (), (), pde.conditions)
    for stage in (*pde.stages, state):
        null_space, _ = gauges(stage.channels, stage.linear, stage.terms, stage.conditions)
        free |= {channel for channel, row in zip(stage.channels, null_space) if row.any()}
    return free
