"""Recognises incompressible flow in a system, and settles the conditions on its walls."""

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
    """An incompressible flow: its velocity's channel along each axis, and the factor of grad(p).

    The pressure is the first channel after those of the state.
    """

    velocity: tuple[int, ...]
    factor: float


def flow_of(pde: Pde) -> Flow | None:
    """The flow of a PDE whose one constraint is `div(u) = 0` with `grad(p)`, or else None."""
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
    """`expr` with `div(u*q)` for each `u@grad(q)`, so that the grid conserves q and its square."""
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
    """The channels of the state that diffuse along an axis."""
    channels = range(pde.size)
    return [c for c in channels if any(not x.is_zero for _, x in diffusivities(pde, c, axis))]


def count_channels(expr: Expr) -> int:
    """The number of channels in a condition. Those with the fewest choose their owner first."""
    return len({jet.channel for jet in jets(expr).values()})


def with_owners(pde: Pde, flow: Flow, domain: Mapping[str, Axis]) -> Pde:
    """A flow's PDE in which each wall condition has an owner, the channel that it solves for.

    Each wall must give the normal velocity or be an outlet, and have a condition for each channel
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
