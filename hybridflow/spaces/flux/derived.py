"""The fields with no dt, and the integrals, in flux form. Sparse solves run on the host."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.equations.algebra import unknowns, written_out
from hybridflow.equations.stages import gauges
from hybridflow.equations.system import Stage, System
from hybridflow.errors import InputError, UnsupportedError
from hybridflow.protocols import Operator
from hybridflow.spaces.flux.probing import reach_of, sparse_jacobian

Rows = Callable[[Tensor, tuple[int, ...]], Tensor]  # from all channels to the given rows' values


def as_one(system: System) -> System:
    """With the stages' channels, rows and conditions as if they were the state's."""
    for stage in system.stages:
        for channel, row in zip(stage.channels, stage.nested):
            own = [jet for jet in unknowns(written_out(row)).values() if jet.channel == channel]
            if not stage.averaged and not any(sum(jet.order) in (2, 4) for jet in own):
                raise UnsupportedError(
                    f"In flux form, {system.names[channel]} needs an equation of second or fourth "
                    'order. Give the walled axis spacing = "chebyshev".'
                )
    return dataclasses.replace(
        system,
        channels=system.names,
        derived=(),
        linear=(*system.linear, *(term for stage in system.stages for term in stage.linear)),
        terms=system.all_terms,
        conditions=system.all_conditions,
        nested=system.all_nested,
        stages=(),
    )


class _Inverse(torch.autograd.Function):
    """Applies the inverse of a factorised matrix to each row of a tensor."""

    @staticmethod
    def forward(context: Any, values: Tensor, factors: Any, transposed: bool) -> Tensor:
        context.factors, context.transposed = factors, transposed
        right = np.zeros((factors.shape[0], len(values)))
        right[: values.shape[1]] = values.detach().cpu().numpy().T
        found = factors.solve(right, "T" if transposed else "N")[: values.shape[1]]
        return torch.from_numpy(found.T.copy()).to(values)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _solve(gradient, context.factors, not context.transposed), None, None


_solve: Callable[[Tensor, Any, bool], Tensor] = _Inverse.apply


class Step:
    """Fills in one stage's channels, which must be zero, from those before them."""

    def __init__(self, stage: Stage, rows: Rows, name: str) -> None:
        self._stage, self._rows, self._name = stage, rows, name
        self._factors: Any = None

    def _with(self, fields: Tensor, own: Tensor) -> Tensor:
        first, last = self._stage.channels[0], self._stage.channels[-1]
        fields = fields.expand(len(own), *fields.shape[1:])
        return torch.cat([fields[:, :first], own, fields[:, last + 1 :]], 1)

    def _factorised(self, fields: Tensor) -> Any:
        from scipy import sparse  # slow to import, and rarely needed
        from scipy.sparse.linalg import splu

        stage, cells = self._stage, math.prod(fields.shape[2:])
        base = fields.new_zeros((1, len(stage.channels), *fields.shape[2:]))
        function: Operator = lambda own: self._rows(self._with(fields, own), stage.channels)  # noqa: E731
        # The rows are affine, so a huge step is exact, and drowns the round-off of any source.
        steps, reach = (
            base.new_full(base.shape[1:2], 2.0**200),
            reach_of(map(written_out, stage.nested)),
        )
        rows, columns, values = sparse_jacobian(function, base, steps, reach)
        matrix = sparse.coo_matrix((values, (rows, columns)), (base.numel(),) * 2)
        constants = gauges(stage.channels, stage.linear, stage.terms, stage.conditions)
        unseen, unmade = (abs(values).max() / cells * np.repeat(x, cells, 0) for x in constants)
        if unseen.size:
            matrix = sparse.bmat([[matrix, unmade], [unseen.T, None]])
        try:
            return splu(matrix.tocsc())
        except RuntimeError:
            raise InputError(
                f"The equation and conditions of {self._name} do not fix it."
            ) from None

    def __call__(self, fields: Tensor) -> Tensor:
        found = self._rows(fields, self._stage.channels)
        if self._stage.averaged:
            mean = found.mean([axis + 2 for axis in self._stage.averaged], keepdim=True)
            return self._with(fields, mean.expand_as(found))
        if self._factors is None:
            self._factors = self._factorised(fields[:1].detach().cpu().double())
        own = _solve(found.flatten(1), self._factors, False)
        return self._with(fields, -own.view_as(found))
