"""The fields with no dt, and the integrals, in flux form. Sparse solves run on the host."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.explicit.probing import reach_of, sparse_jacobian
from hybridflow.errors import InputError, UnsupportedError
from hybridflow.problem.equations.algebra import unknowns, written_out
from hybridflow.problem.equations.freezing import factors
from hybridflow.problem.equations.inputs import inputs_of
from hybridflow.problem.equations.pde import Pde, Stage
from hybridflow.problem.equations.stages import gauges
from hybridflow.support.channels import Operator
from hybridflow.timestepping.sparse import inverse

_REFINEMENTS = 8  # of a solve whose matrix has the inputs at their reference
Rows = Callable[[Tensor, float, tuple[int, ...]], Tensor]  # all channels and t, to some rows


def as_one(pde: Pde) -> Pde:
    """With the stages' channels, rows and conditions as if they were the state's."""
    for stage in pde.stages:
        for channel, row in zip(stage.channels, stage.nested):
            own = [jet for jet in unknowns(written_out(row)).values() if jet.channel == channel]
            if not stage.averaged and not any(sum(jet.order) in (2, 4) for jet in own):
                raise UnsupportedError(
                    f"In flux form, {pde.names[channel]} needs an equation of second or fourth "
                    'order. Give the walled axis spacing = "chebyshev".'
                )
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
    """Fills in one stage's channels, which must be zero, from those before them."""

    def __init__(self, stage: Stage, rows: Rows, name: str) -> None:
        self._stage, self._rows, self._name = stage, rows, name
        self._moves = bool(factors([*stage.nested, *(c.expr for c in stage.conditions)]))
        exprs = [*map(written_out, stage.nested), *(c.expr for c in stage.conditions)]
        self._inputs = inputs_of(*(e.diff(symbol) for e in exprs for symbol in unknowns(e)))
        self._inverses: dict[float, Operator] = {}  # the last one, by its time

    def _with(self, fields: Tensor, own: Tensor) -> Tensor:
        first, last = self._stage.channels[0], self._stage.channels[-1]
        fields = fields.expand(len(own), *fields.shape[1:])
        return torch.cat([fields[:, :first], own, fields[:, last + 1 :]], 1)

    def _inverse(self, fields: Tensor, t: float) -> Operator:
        from scipy import sparse  # slow to import, and rarely needed

        stage, cells = self._stage, math.prod(fields.shape[2:])
        base = fields.new_zeros((1, len(stage.channels), *fields.shape[2:]))
        function: Operator = lambda own: self._rows(self._with(fields, own), t, stage.channels)  # noqa: E731
        # The rows are affine, so a huge step is exact, and drowns the round-off of any source.
        steps = base.new_full(base.shape[1:2], 2.0**200)
        reach = reach_of(map(written_out, stage.nested))
        rows, columns, values = sparse_jacobian(function, base, steps, reach)
        matrix = sparse.coo_matrix((values, (rows, columns)), (base.numel(),) * 2)
        constants = gauges(stage.channels, stage.linear, stage.terms, stage.conditions)
        unseen, unmade = (abs(values).max() / cells * np.repeat(x, cells, 0) for x in constants)
        if unseen.size:
            matrix = sparse.bmat([[matrix, unmade], [unseen.T, None]])
        try:
            return inverse(matrix)
        except RuntimeError:
            raise InputError(
                f"The equation and conditions of {self._name} do not fix it."
            ) from None

    def __call__(self, fields: Tensor, t: float) -> Tensor:
        found = self._rows(fields, t, self._stage.channels)
        if self._stage.averaged:
            mean = found.mean([axis + 2 for axis in self._stage.averaged], keepdim=True)
            return self._with(fields, mean.expand_as(found))
        if (key := t * self._moves) not in self._inverses:
            with self._inputs.having({}), torch.no_grad():
                self._inverses = {key: self._inverse(fields[:1].detach().cpu().double(), t)}
        own = -self._inverses[key](found)
        for _ in range(_REFINEMENTS * bool(self._inputs.reference)):
            misfit = self._rows(self._with(fields, own), t, self._stage.channels)
            own = own - (change := self._inverses[key](misfit))
            if change.abs().max() <= 1e-10 * own.abs().max():
                break
        return self._with(fields, own)
