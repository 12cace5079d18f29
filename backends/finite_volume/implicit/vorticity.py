"""No-slip walls for a stream function and its vorticity."""

from collections.abc import Sequence

from hybridflow.backends.finite_volume.implicit.terms import spacing
from hybridflow.errors import UnsupportedError
from hybridflow.problem.equations.algebra import jets, raised, unknowns
from hybridflow.problem.equations.pde import Condition, Pde
from hybridflow.problem.grid import Axis


def with_wall_vorticity(pde: Pde, axes: Sequence[Axis]) -> list[Condition]:
    """All conditions. A stream function's slope, and its equation on that wall, become one.

    The grid's slope there is of second order already, but holds no vorticity to solve for. So it
    gets `h^2/8` times the third derivative, as the slope of the vorticity gives that.
    """
    found = list(pde.all_conditions)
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
            bend = jet._replace(order=raised(jet.order, axis), given=True).symbol
            on_wall = next(c for c in found if c[:2] == given[:2] and c.expr.has(bend))
            third = -sum(
                on_wall.expr.diff(s)
                / on_wall.expr.diff(bend)
                * own._replace(order=jet.order).symbol
                for s, own in unknowns(on_wall.expr).items()
                if not any(own.order)
            )
            whole = expr.xreplace({slope: slope + spacing(axis) ** 2 / 8 * third})
            found = [c for c in found if c not in (given, on_wall)] + [on_wall._replace(expr=whole)]
    return found
