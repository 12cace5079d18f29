"""Recognises incompressible flow in a PDE, and assigns its wall conditions to its fields."""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import sympy

from hybridflow.backends.finite_volume.terms import summands
from hybridflow.backends.finite_volume.walls import boundaries
from hybridflow.errors import InputError, UnsupportedError
from hybridflow.problem.equations.algebra import Derivative, Expr, Jet, jets, raised, unknowns
from hybridflow.problem.equations.pde import Condition, Pde
from hybridflow.problem.equations.waves import diffusivities
from hybridflow.problem.grid import Axis


class Flow(NamedTuple):
    """Identifies the velocity and the pressure of an incompressible flow among a PDE's fields.

    `velocity` has the field number of the component along each axis, and `factor` is the
    coefficient of `grad(p)`. The pressure is the first field after those of the state.
    """

    velocity: tuple[int, ...]
    factor: float


def flow_of(pde: Pde) -> Flow | None:
    """Recognise a PDE whose only constraint is `div(u) = 0`, enforced by a term in `grad(p)`.

    Returns its `Flow`, or None for any other PDE.
    """
    if len(pde.multipliers) != 1 or pde.mass or pde.dimension < 2:
        return None
    axes = {raised((0,) * pde.dimension, axis): axis for axis in range(pde.dimension)}
    divergence = [x for x in pde.linear if x.row == pde.size]
    gradient = [x for x in pde.linear if x.column == pde.size]
    pairs = {(x.order, x.column) for x in divergence} | {(x.order, x.row) for x in gradient}
    velocity = tuple(channel for slope in axes for order, channel in pairs if order == slope)
    if not len(pairs) == len(set(velocity)) == len(divergence) == len(gradient) == len(axes):
        return None
    is_even = all(len({x.coefficient for x in part}) == 1 for part in (divergence, gradient))
    return Flow(velocity, gradient[0].coefficient) if is_even else None


def as_divergence(expr: Expr, flow: Flow) -> Expr:
    """Rewrite each advection term `u@grad(q)` in `expr` as `div(u*q)`, for the velocity of `flow`.

    In that form the staggered grid conserves q and its square.
    """
    speeds = [Jet(channel, (0,) * len(flow.velocity)).symbol for channel in flow.velocity]
    carried: dict[tuple[Expr, Expr], dict[int, Expr]] = defaultdict(dict)
    result = []
    for term in summands(expr):
        number, body = term.as_coeff_Mul()
        slopes = [part for part in sympy.Mul.make_args(body) if part.func is Derivative]
        if len(slopes) == 1 and body == speeds[axis := int(slopes[0].args[1])] * slopes[0]:
            carried[number, slopes[0].args[0]][axis] = term
        else:
            result.append(term)
    for (number, quantity), terms in carried.items():
        whole = [number * Derivative(speed * quantity, axis) for axis, speed in enumerate(speeds)]
        result += whole if len(terms) == len(speeds) else terms.values()
    return sympy.Add(*result)


def diffusing(pde: Pde, axis: int) -> list[int]:
    """The numbers of the state's components that have a nonzero diffusivity along `axis`."""
    channels = range(pde.size)
    return [c for c in channels if any(not x.is_zero for _, x in diffusivities(pde, c, axis))]


def count_channels(expr: Expr) -> int:
    """The number of distinct scalar fields in `expr`.

    Boundary conditions are assigned to fields in increasing order of this number.
    """
    return len({jet.channel for jet in jets(expr).values()})


def with_owners(pde: Pde, flow: Flow, domain: Mapping[str, Axis]) -> Pde:
    """An incompressible flow's PDE, with each wall condition assigned to the field it determines.

    Each wall must give the normal velocity or be an outlet, and have a condition for each field
    that diffuses. Otherwise it raises `InputError`.
    """
    conditions: list[Condition] = []
    for (axis, side), wall in boundaries(pde.conditions, list(domain.values())).items():
        name = list(domain)[axis]
        end, owners = f"{name}={domain[name].bounds[side]:.12g}", []
        for condition in sorted(wall.conditions, key=lambda c: count_channels(c.expr)):
            held = sorted(unknowns(condition.expr).values(), key=lambda jet: -jet.order[axis])
            if not (free := [jet.channel for jet in held if jet.channel not in owners]):
                field = pde.channels[held[0].channel]
                raise InputError(f"Too many conditions on {field} at the wall {end}.")
            owners.append(free[0])
            conditions.append(condition._replace(owner=free[0]))
        for channel in (flow.velocity[axis], *diffusing(pde, axis)):
            if channel not in owners:
                raise InputError(
                    f"Too few conditions at the wall {end}: {pde.channels[channel]} has none. Give "
                    f"a value or a slope, or make it an outlet with 'open({end})'."
                )
    in_rates = (jet for channel in flow.velocity for jet in jets(pde.rates[channel]).values())
    if any(sum(jet.order) > 2 for jet in in_rates if jet.channel in flow.velocity):
        raise UnsupportedError("Enclosed flow takes derivatives of its velocity up to the second.")
    return dataclasses.replace(pde, conditions=tuple(conditions))
