"""Recognises incompressible flow in a system, and settles the conditions on its walls."""

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Sequence

import sympy

from hybridflow.backends.finite_volume.terms import summands
from hybridflow.errors import InputError, UnsupportedError
from hybridflow.problem.equations.algebra import Derivative, Expr, Jet, jets, raised, unknowns
from hybridflow.problem.equations.pde import Condition, Pde
from hybridflow.problem.equations.walls import Bounds
from hybridflow.problem.equations.waves import diffusivities


@dataclasses.dataclass(frozen=True)
class Flow:
    """The channels of the velocity along each axis, and of the pressure, and that one's factor."""

    velocity: tuple[int, ...]
    pressure: int
    factor: float


def flow_of(pde: Pde) -> Flow | None:
    """If its only constraint is `div(u) = 0`, whose multiplier only enters as `grad(p)`."""
    if len(pde.multipliers) != 1 or pde.mass or pde.dimension < 2:
        return None
    axes = {raised((0,) * pde.dimension, axis): axis for axis in range(pde.dimension)}
    divergence = [
        (axes.get(x.order), x.column, x.coefficient) for x in pde.linear if x.row == pde.size
    ]
    gradient = [
        (axes.get(x.order), x.row, x.coefficient) for x in pde.linear if x.column == pde.size
    ]
    pairs = {(axis, channel) for axis, channel, _ in (*divergence, *gradient)}
    velocity = tuple(channel for axis in axes.values() for a, channel in pairs if a == axis)
    if not len(pairs) == len(set(velocity)) == len(divergence) == len(gradient) == len(axes):
        return None
    is_even = all(len({x[2] for x in part}) == 1 for part in (divergence, gradient))
    return Flow(velocity, pde.size, gradient[0][2]) if is_even else None


def as_divergence(expr: Expr, flow: Flow) -> Expr:
    """With `div(u*q)` for each `u@grad(q)`, in which form the grid conserves q and its square."""
    zero = (0,) * len(flow.velocity)
    speeds = [Jet(channel, zero).symbol for channel in flow.velocity]
    carried: dict[tuple[Expr, Expr], dict[int, Expr]] = defaultdict(dict)
    rest = []
    for term in summands(expr):
        number, body = term.as_coeff_Mul()
        slopes = [part for part in sympy.Mul.make_args(body) if part.func is Derivative]
        if len(slopes) == 1 and body == speeds[axis := int(slopes[0].args[1])] * slopes[0]:
            carried[number, slopes[0].args[0]][axis] = term
        else:
            rest.append(term)
    for (number, quantity), terms in carried.items():
        whole = [number * Derivative(speed * quantity, axis) for axis, speed in enumerate(speeds)]
        rest += whole if len(terms) == len(speeds) else terms.values()
    return sympy.Add(*rest)


def diffusing(pde: Pde, axis: int) -> list[int]:
    return [
        c for c in range(pde.size) if any(not x.is_zero for _, x in diffusivities(pde, c, axis))
    ]


def with_owners(pde: Pde, flow: Flow, names: Sequence[str], bounds: Bounds) -> Pde:
    """Each wall needs the normal velocity or an outlet, and a condition for all that diffuses."""
    found: list[Condition] = []
    for (axis, ends), side in itertools.product(enumerate(bounds), (0, 1)):
        if not ends:
            continue
        end = f"{names[axis]}={ends[side]:.12g}"
        place, owners = f"the wall {end}", []
        own = [c for c in pde.conditions if c[:2] == (axis, side)]
        for condition in sorted(own, key=lambda c: len({j.channel for j in jets(c.expr).values()})):
            held = sorted(unknowns(condition.expr).values(), key=lambda jet: -jet.order[axis])
            if not (free := [jet.channel for jet in held if jet.channel not in owners]):
                raise InputError(
                    f"Too many conditions on {pde.channels[held[0].channel]} at {place}."
                )
            owners.append(free[0])
            found.append(condition._replace(owner=free[0]))
        for channel in (flow.velocity[axis], *diffusing(pde, axis)):
            if channel not in owners:
                raise InputError(
                    f"Too few conditions at {place}: {pde.channels[channel]} has none. Give a "
                    f"value or a slope, or make it an outlet with 'open({end})'."
                )
    if any(
        sum(jet.order) > 2
        for c in flow.velocity
        for jet in jets(pde.rates[c]).values()
        if jet.channel in flow.velocity
    ):
        raise UnsupportedError("Enclosed flow takes derivatives of its velocity up to the second.")
    return dataclasses.replace(pde, conditions=tuple(found))
