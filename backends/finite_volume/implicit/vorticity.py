"""No-slip walls for a stream function and its vorticity."""

from collections.abc import Sequence

from hybridflow.backends.finite_volume.implicit.terms import spacing
from hybridflow.errors import UnsupportedError
from hybridflow.problem.equations.algebra import jets, raised, unknowns
from hybridflow.problem.equations.pde import Condition, Pde
from hybridflow.problem.grid import Axis


def with_wall_vorticity(pde: Pde, axes: Sequence[Axis]) -> list[Condition]:
    """The PDE's wall conditions, with no-slip on a stream function turned into one on vorticity.

    The stream function's discrete slope at a wall does not involve the wall's vorticity. To make it
    do so, `h^2/8` times the third derivative is added, which Poisson's equation expresses by the
    vorticity's slope. The new condition replaces both the given slope and Poisson's equation on the
    wall.
    """
    conditions = list(pde.all_conditions)
    for given in (c for stage in pde.stages if stage.is_clamped for c in stage.conditions):
        axis, _, expr, owner = given
        for slope, jet in jets(expr).items():
            if jet.channel != owner or not jet.order[axis]:
                continue
            if axes[axis].spacing != "uniform":
                raise UnsupportedError(
                    "On a chebyshev axis, write a flow with no-slip walls in its velocity, or in "
                    "dt(lap(psi)) alone. A stream function and vorticity need uniform axes."
                )
            second = jet._replace(order=raised(jet.order, axis), given=True).symbol
            poisson = next(c for c in conditions if c[:2] == given[:2] and c.expr.has(second))
            values = {s: x for s, x in unknowns(poisson.expr).items() if not any(x.order)}
            gains = {x: poisson.expr.diff(s) / poisson.expr.diff(second) for s, x in values.items()}
            third = -sum(gain * x._replace(order=jet.order).symbol for x, gain in gains.items())
            joined = expr.xreplace({slope: slope + spacing(axis) ** 2 / 8 * third})
            conditions = [c for c in conditions if c not in (given, poisson)]
            conditions.append(poisson._replace(expr=joined))
    return conditions
