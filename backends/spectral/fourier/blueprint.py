"""A series' problem for an outside solver: periodic, on the box and its mirror images."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import sympy
from torch import Tensor

from hybridflow.backends.spectral.fourier.basis import FourierBasis, mean_weight
from hybridflow.backends.spectral.fourier.mirror import affine_lift
from hybridflow.method.space import Space
from hybridflow.parallel import blocks
from hybridflow.problem.discretisation import Blueprint
from hybridflow.problem.equations.algebra import Expr, coordinate, expand_derivative, jets
from hybridflow.problem.equations.inputs import Data
from hybridflow.problem.equations.pde import Pde, Stage, Term, as_term, merged
from hybridflow.problem.grid import Axis
from hybridflow.support.types import Points


def _weight(axis: Axis, index: int, signs: tuple[int, int]) -> Expr:
    """Turns a mean over the box into one over the box and its mirror images."""
    if signs == (1, 1):
        return sympy.S.One
    sample = staticmethod(functools.partial(mean_weight, axis, signs))
    return type(f"weight{index}", (Data,), {"sample": sample})(coordinate(index))


def _on_rings(pde: Pde, axes: Sequence[Axis]) -> Pde:
    """The system for the state less its wall values, which is what the solver holds."""
    bounds = [None if axis.periodic else axis.bounds for axis in axes]
    lifts = [affine_lift(pde.walls, channel, bounds) for channel in range(len(pde.names))]

    def shifted(term: Term, keep: int = 1) -> Term:
        shifts = {
            symbol: keep * symbol + expand_derivative(jet.order, lifts[jet.channel])
            for symbol, jet in jets(term.expr).items()
        }
        return term._replace(expr=term.expr.xreplace(shifts))

    def staged(stage: Stage) -> Stage:
        terms = merged(map(shifted, stage.terms))
        if stage.averaged:
            weights = (_weight(axes[k], k, stage.signs[0][k]) for k in stage.averaged)
            total = sympy.Add(*(expand_derivative(order, expr) for _, order, expr in terms))
            terms = (Term(stage.channels[0], (0,) * len(axes), sympy.Mul(total, *weights)),)
        return dataclasses.replace(stage, terms=terms, conditions=())

    terms = merged([*map(shifted, pde.terms), *(shifted(as_term(t), 0) for t in pde.stiff)])
    stages = tuple(map(staged, pde.stages))
    return dataclasses.replace(pde, terms=terms, conditions=(), stages=stages)


def _with_images(basis: FourierBasis, field: Tensor) -> Tensor:
    decomp, shape = basis.decomp, list(basis.points)
    for axis in (axis for axis, copies in enumerate(basis.copies) if copies > 1):
        whole = blocks.keeping(decomp, axis, len(shape))
        field = basis.extend_along(
            blocks.recut(decomp, field, shape, decomp.cuts, whole), axis, basis.parity
        )
        shape[axis] = basis.extended[axis]
        field = blocks.recut(decomp, field, shape, whole, decomp.cuts)
    return field


def blueprint(grid: Space, pde: Pde, axes: Sequence[Axis], points: Points) -> Blueprint:
    # A real Fourier basis has an even size. The next one up holds an odd grid's modes.
    even = tuple(n + n % 2 * axis.periodic for n, axis in zip(points, axes))
    basis = FourierBasis(grid.decomp, pde, axes, even)
    starts = [float(axis.coordinates(n)[0]) for axis, n in zip(axes, even)]
    rings = [
        Axis((x, x + copies * axis.length), n)
        for x, copies, axis, n in zip(starts, basis.copies, axes, basis.extended)
    ]

    def embed(state: Tensor) -> Tensor:
        lift = 0 if basis.lift is None else basis.lift.like(state)
        return _with_images(basis, grid.resample(state, even) - lift)

    def extract(values: Tensor) -> Tensor:
        for axis, sizes in enumerate(zip(basis.extended, even)):
            if basis.copies[axis] > 1:
                values = blocks.take(grid.decomp, values, axis, sizes, np.arange)
        return grid.resample(basis.lifted(values), points)

    own = [dataclasses.replace(axis, points=n) for axis, n in zip(axes, even)]
    return Blueprint(_on_rings(pde, own), tuple(rings), embed, extract)
