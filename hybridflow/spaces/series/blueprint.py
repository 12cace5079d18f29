"""A series' problem for an outside solver: periodic, on the box and its mirror images."""

import dataclasses
from collections.abc import Sequence

from torch import Tensor

from hybridflow.equations.algebra import expand_derivative, jets
from hybridflow.equations.system import System, Term, as_term, merged
from hybridflow.protocols import Grid, Points
from hybridflow.spaces.discretisation import Blueprint
from hybridflow.spaces.grid import Axis
from hybridflow.spaces.series.basis import Basis
from hybridflow.spaces.series.mirror import affine_lift
from hybridflow.support.padding import crop


def _terms_about_lift(system: System, axes: Sequence[Axis]) -> tuple[Term, ...]:
    """The right-hand side for the state less its wall values, which is what the solver holds."""
    bounds = [None if axis.periodic else axis.bounds for axis in axes]
    lifts = [affine_lift(system.walls, channel, bounds) for channel in range(system.size)]

    def shifted(term: Term, keep: int) -> Term:
        shifts = {
            symbol: keep * symbol + expand_derivative(jet.order, lifts[jet.channel])
            for symbol, jet in jets(term.expr).items()
        }
        return term._replace(expr=term.expr.xreplace(shifts))

    return merged(
        [
            *(shifted(term, 1) for term in system.terms),
            *(shifted(as_term(t), 0) for t in system.stiff),
        ]
    )


def blueprint(grid: Grid, system: System, axes: Sequence[Axis], points: Points) -> Blueprint:
    # A real Fourier basis has an even size. The next one up holds an odd grid's modes.
    even = tuple(n + n % 2 * axis.periodic for n, axis in zip(points, axes))
    basis = Basis(system, axes, even)
    rings = [
        Axis((float(x[0]), float(x[0]) + copies * axis.length), n)
        for x, copies, axis, n in zip(basis.coordinates(), basis.copies, axes, basis.extended)
    ]

    def embed(state: Tensor) -> Tensor:
        lift = 0 if basis.lift is None else basis.lift.like(state)
        return basis.extend(grid.resample(state, even) - lift)

    def extract(values: Tensor) -> Tensor:
        return grid.resample(basis.lifted(crop(values, even)), points)

    shifted = dataclasses.replace(system, terms=_terms_about_lift(system, axes), conditions=())
    return Blueprint(shifted, tuple(rings), embed, extract)
