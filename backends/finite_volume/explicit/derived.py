"""Computes the derived fields of the method of lines: those with no time derivative.

Each is a spatial mean, or the solution of a sparse linear system, which is solved on the host.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.kernels.recording import in_python
from hybridflow.errors import InputError
from hybridflow.problem.equations.algebra import Expr, jets, unknowns, written_out
from hybridflow.problem.equations.freezing import factors
from hybridflow.problem.equations.inputs import inputs_of
from hybridflow.problem.equations.pde import Pde, Stage
from hybridflow.problem.equations.stages import gauges
from hybridflow.support.channels import Operator
from hybridflow.timestepping.sparse import inverse, sparse_jacobian

# The matrix has the parameters at their reference values, so a solve at others is refined:
_REFINEMENTS = 8  # at most so many times,
_CONVERGED = 1e-10  # until it changes by less than this share.
# The finite-difference step that probes the matrix. Any step is exact for affine equations, and
# this one drowns the round-off of any source.
_HUGE_STEP = 2.0**200


def reach_of(rates: Iterable[Expr]) -> int:
    """How many cells to each side the central stencils of some right-hand sides can reach."""
    return max([2, *(max(jet.order) for rate in rates for jet in jets(written_out(rate)).values())])


def with_stages_merged(pde: Pde) -> Pde:
    """`pde` with its derived fields (those with no time derivative) made part of the state."""
    return dataclasses.replace(
        pde,
        channels=pde.names,
        derived=(),
        linear=(*pde.linear, *(term for stage in pde.stages for term in stage.linear)),
        terms=pde.all_terms,
        conditions=pde.all_conditions,
        nested=pde.all_nested,
        stages=(),
    )


class StageSolver:
    """Solves for one field with no time derivative, such as a potential, from the other fields.

    `stage` has its linear equations or its spatial mean, and `name` is for messages.
    `rows(fields, t, channels)` gives the finite-volume residuals of those channels' equations.
    """

    def __init__(
        self, stage: Stage, rows: Callable[[Tensor, float, tuple[int, ...]], Tensor], name: str
    ) -> None:
        self._stage, self._rows, self._name = stage, rows, name
        self._is_timed = bool(factors([*stage.nested, *(c.expr for c in stage.conditions)]))
        exprs = [*map(written_out, stage.nested), *(c.expr for c in stage.conditions)]
        self._inputs = inputs_of(*(e.diff(symbol) for e in exprs for symbol in unknowns(e)))
        self._inverses: dict[float, Operator] = {}  # the last one, by its time

    def _filled(self, fields: Tensor, values: Tensor) -> Tensor:
        """A copy of `fields` with `values` in the channels of the field that is solved for."""
        first, last = self._stage.channels[0], self._stage.channels[-1]
        fields = fields.expand(len(values), *fields.shape[1:])
        return torch.cat([fields[:, :first], values, fields[:, last + 1 :]], 1)

    def _residual(self, fields: Tensor, values: Tensor, t: float) -> Tensor:
        """The residuals of the derived field's equations, if that field had the given `values`."""
        return self._rows(self._filled(fields, values), t, self._stage.channels)

    def _inverse(self, fields: Tensor, t: float) -> Operator:
        """Factorise the sparse matrix of the derived field's equations, and return its solver.

        If the field is fixed only up to a constant, the matrix is bordered to give it a zero mean.
        """
        from scipy import sparse  # slow to import, and rarely needed

        stage, cells = self._stage, math.prod(fields.shape[2:])
        base = fields.new_zeros((1, len(stage.channels), *fields.shape[2:]))
        steps = base.new_full(base.shape[1:2], _HUGE_STEP)
        residual = functools.partial(self._residual, fields, t=t)
        rows, columns, values = sparse_jacobian(residual, base, steps, reach_of(stage.nested))
        matrix = sparse.coo_matrix((values, (rows, columns)), (base.numel(),) * 2)
        constants = gauges(stage.channels, stage.linear, stage.terms, stage.conditions)
        kernel, cokernel = (abs(values).max() / cells * np.repeat(x, cells, 0) for x in constants)
        if kernel.size:
            matrix = sparse.bmat([[matrix, cokernel], [kernel.T, None]])
        try:
            return inverse(matrix)
        except RuntimeError:
            message = f"The equation and conditions of {self._name} do not fix it."
            raise InputError(message) from None

    def __call__(self, fields: Tensor, t: float) -> Tensor:
        """Return `fields`, `(batch, channel, *space)`, with the derived field computed at time `t`.

        That field's channels must be zero on entry.
        """
        right = self._rows(fields, t, self._stage.channels)
        if self._stage.averaged:
            mean = right.mean([axis + 2 for axis in self._stage.averaged], keepdim=True)
            return self._filled(fields, mean.expand_as(right))
        return self._filled(fields, in_python(self._solution, fields, right, t))

    def _solution(self, fields: Tensor, right: Tensor, t: float) -> Tensor:
        """The derived field's values, given the residuals `right` of its equations at zero."""
        if (key := t * self._is_timed) not in self._inverses:
            with self._inputs.having({}), torch.no_grad():
                self._inverses = {key: self._inverse(fields[:1].detach().cpu().double(), t)}
        values = -self._inverses[key](right)
        for _ in range(_REFINEMENTS if self._inputs.reference else 0):
            values = values - (change := self._inverses[key](self._residual(fields, values, t)))
            if change.abs().max() <= _CONVERGED * values.abs().max():
                break
        return values
