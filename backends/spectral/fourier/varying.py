"""The linear operator of a Fourier system whose coefficients hold symbolic parameters (inputs).

It is still integrated exactly, for a batch of the parameters' values and for their gradients.
"""

from collections.abc import Iterable, Mapping

import numpy as np
import sympy
import torch
from torch import Tensor

from hybridflow.problem.equations.algebra import Expr, plus, unknowns
from hybridflow.problem.equations.evaluation import evaluate, follow
from hybridflow.problem.equations.inputs import constant_factor, has_inputs, inputs_of
from hybridflow.problem.equations.pde import Linear, Term, merged
from hybridflow.support.types import Array
from hybridflow.timestepping.linear import ModalLinear
from hybridflow.timestepping.mode_matrices import ModeMatrix


def split_deviations(terms: Iterable[Term]) -> tuple[dict[Expr, list[Linear]], tuple[Term, ...]]:
    """Separate the linear terms that vanish at the reference values of the symbolic parameters.

    An example is `(nu - 0.1)*lap(u)` with the reference `nu = 0.1`. Returns those terms, moved to
    the left side and keyed by the factor that vanishes, and then all other terms.
    """
    deviations, others = dict[Expr, list[Linear]](), []
    for term in terms:
        for part in sympy.Add.make_args(term.expr):
            factor, body = constant_factor(part)
            jet = unknowns(body).get(body)
            if jet and has_inputs(factor) and not evaluate(factor, {}):
                number, factor = factor.as_coeff_Mul()
                linear = Linear(term.row, jet.channel, plus(term.order, jet.order), -float(number))
                deviations.setdefault(factor, []).append(linear)
            else:
                others.append(term._replace(expr=part))
    return deviations, merged(others)


def linear_part(rate: Array, added: Mapping[Expr, Array], flows: int = 16) -> ModalLinear:
    """The linear operator `L = rate + sum(factor*added[factor])` on Fourier coefficients.

    The matrices are `(*modes, blocks, n, n)`, and each factor is an expression in the symbolic
    parameters. The matrix exponentials of at least `flows` steps are cached.
    """
    return _VaryingLinear(rate, added, flows) if added else ModalLinear(rate, flows)


class _VaryingLinear(ModalLinear):
    """A linear operator on Fourier modes that follows the current values of symbolic parameters.

    It is `rate + sum(factor*added[factor])`, in torch, so gradients reach the parameters.
    """

    def __init__(self, rate: Array, added: Mapping[Expr, Array], least: int) -> None:
        super().__init__(rate, least)
        parts = [rate, *added.values()]
        if any(part.shape[-1] > 1 for part in parts):  # A diagonal becomes one full block too.
            identity = np.eye(rate.shape[-3] * rate.shape[-1])
            parts = [x if x.shape[-3] == 1 else x.swapaxes(-3, -2) * identity for x in parts]
        if not any(part.imag.any() for part in parts):
            parts = [part.real for part in parts]
        fixed, *varying = (torch.tensor(part)[None] for part in parts)

        def present() -> Tensor:
            factors = (follow(factor, {}).view(-1, *[1] * (fixed.ndim - 1)) for factor in added)
            return sum((factor * matrices for factor, matrices in zip(factors, varying)), fixed)

        inputs = inputs_of(*added)
        self._present = inputs.cached(present, 1)
        self._matrix = inputs.cached(lambda: ModeMatrix(self._present()), 1)
        self._flows = inputs.cached(self._flow, max(least, 8))
