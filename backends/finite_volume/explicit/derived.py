"""Solves for the fields with no time derivative, and takes integrals. Solves run on the host."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor

from hybridflow.errors import InputError
from hybridflow.problem.equations.algebra import Expr, jets, unknowns, written_out
from hybridflow.problem.equations.freezing import factors
from hybridflow.problem.equations.inputs import inputs_of
from hybridflow.problem.equations.pde import Pde, Stage
from hybridflow.problem.equations.stages import gauges
from hybridflow.support.channels import Operator
from hybridflow.timestepping.sparse import inverse, sparse_jacobian

# The matrix has the inputs at their reference values, so a solve at other values is refined:
_REFINEMENTS = 8  # at most so many times,
_CONVERGED = 1e-10  # until it changes by less than this share.
_HUGE_STEP = 2.0**200  # It differences affine rows exactly, and drowns the round-off of any source.


def reach_of(rates: Iterable[Expr]) -> int:
    """How many cells to each side the central stencils of some right-hand sides can reach."""
    return max([2, *(max(jet.order) for rate in rates for jet in jets(written_out(rate)).values())])


def with_stages_merged(pde: Pde) -> Pde:
    """`pde` with the channels, rows and conditions of its derived fields added to the state's."""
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
    """Computes the channels of one `stage`, the field called `name`, from those before them.

    `rows(fields, t, channels)` gives the residuals of those channels' equations.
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
        """`fields` with `values` in this stage's channels."""
        first, last = self._stage.channels[0], self._stage.channels[-1]
        fields = fields.expand(len(values), *fields.shape[1:])
        return torch.cat([fields[:, :first], values, fields[:, last + 1 :]], 1)

    def _residual(self, fields: Tensor, values: Tensor, t: float) -> Tensor:
        """The residuals of this stage's equations, if its channels of `fields` had `values`."""
        return self._rows(self._filled(fields, values), t, self._stage.channels)

    def _inverse(self, fields: Tensor, t: float) -> Operator:
        """Factorise the stage's matrix, bordered so that each free constant gets a mean of zero."""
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
        """Fill in this stage's channels of `(batch, channel, *space)`, which must be zero."""
        right = self._rows(fields, t, self._stage.channels)
        if self._stage.averaged:
            mean = right.mean([axis + 2 for axis in self._stage.averaged], keepdim=True)
            return self._filled(fields, mean.expand_as(right))
        if (key := t * self._is_timed) not in self._inverses:
            with self._inputs.having({}), torch.no_grad():
                self._inverses = {key: self._inverse(fields[:1].detach().cpu().double(), t)}
        values = -self._inverses[key](right)
        for _ in range(_REFINEMENTS if self._inputs.reference else 0):
            values = values - (change := self._inverses[key](self._residual(fields, values, t)))
            if change.abs().max() <= _CONVERGED * values.abs().max():
                break
        return self._filled(fields, values)
