"""A series' linear part where it holds inputs. It stays exact, for a batch and for gradients."""

import functools
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import sympy
import torch
from torch import Tensor

from hybridflow.problem.equations.algebra import Expr, plus, unknowns
from hybridflow.problem.equations.evaluation import evaluate, follow
from hybridflow.problem.equations.inputs import constant_factor, has_inputs, inputs_of
from hybridflow.problem.equations.pde import Linear, Term, merged
from hybridflow.support.tensors import Values
from hybridflow.support.types import Array
from hybridflow.timestepping.linear import Flow, ModalLinear, responses, summed_products
from hybridflow.timestepping.mode_matrices import apply_columns


def split_deviations(terms: Iterable[Term]) -> tuple[dict[Expr, list[Linear]], tuple[Term, ...]]:
    """The linear terms whose factor is zero at the reference, by that factor, and the rest."""
    found, rest = dict[Expr, list[Linear]](), []
    for term in terms:
        for part in sympy.Add.make_args(term.expr):
            factor, body = constant_factor(part)
            jet = unknowns(body).get(body)
            if jet and has_inputs(factor) and not evaluate(factor, {}):
                number, factor = factor.as_coeff_Mul()
                linear = Linear(term.row, jet.channel, plus(term.order, jet.order), -float(number))
                found.setdefault(factor, []).append(linear)
            else:
                rest.append(term._replace(expr=part))
    return found, merged(rest)


def _whole(blocks: Array) -> Array:
    """A diagonal in block form, as one block."""
    if blocks.shape[-3] == 1:
        return blocks
    return np.asarray(blocks[..., None, :, 0, :] * np.eye(blocks.shape[-3]))


class _Matrices:
    """A `ModeMatrix` for each member, from a tensor `(batch, *modes, blocks, n, n)`."""

    def __init__(self, blocks: Tensor) -> None:
        columns = blocks.flatten(-3, -2).movedim((-1, -2), (0, 2))

        @functools.cache
        def like(dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
            with torch.inference_mode(False), torch.enable_grad():
                return columns.to(device, dtype).contiguous().unbind()

        self._columns = like

    def __call__(self, modes: Tensor, plus: Values = None) -> Values:
        return apply_columns(self._columns(modes.dtype, modes.device), modes, plus)


class VaryingLinear(ModalLinear):
    """L is `rate`, plus each of some factors times its matrices."""

    def __init__(self, rate: Array, added: Mapping[Expr, Array], least: int = 16) -> None:
        super().__init__(rate, least)
        parts: Sequence[Array] = [rate, *added.values()]
        if any(part.shape[-1] > 1 for part in parts):
            parts = list(map(_whole, parts))
        if not any(part.imag.any() for part in parts):
            parts = [part.real for part in parts]
        self._first, *rest = (torch.tensor(part)[None] for part in parts)
        self._added, inputs = dict(zip(added, rest)), inputs_of(*added)
        self._present = inputs.cached(self._present_rate, 1)
        self._matrix = inputs.cached(lambda: _Matrices(self._present()), 1)
        self._flows = inputs.cached(self._flow, max(least, 8))

    def _present_rate(self) -> Tensor:
        total = self._first
        for factor, matrices in self._added.items():
            total = total + follow(factor, {}).view(-1, *[1] * (total.ndim - 1)) * matrices
        return total

    def _flow(self, size: float, count: int) -> Flow:
        return summed_products(list(map(_Matrices, responses(self._present(), size, count))))
