"""Products of a constant sparse matrix with tensors, on the host or on a device."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import embedding_bag

from hybridflow.support.channels import Operator
from hybridflow.support.tensors import linear_map
from hybridflow.support.types import Array

QUARTER_TURN = np.array([[0.0, -1.0], [1.0, 0.0]])  # multiplies a pair (real, imaginary) by i


def real_form(matrix: Any) -> Any:
    """Return the real sparse matrix that acts as a complex one does, on pairs (real, imaginary)."""
    parts = (matrix.real, np.eye(2)), (matrix.imag, QUARTER_TURN)
    real = sparse.csr_matrix(sum(sparse.kron(part, unit, "coo") for part, unit in parts))
    real.eliminate_zeros()
    return real


def selection(indices: Array, size: int, weights: Any = 1.0) -> Any:
    """Return the sparse matrix that takes `weights * x[indices]` from a vector `x` of `size`.

    A negative index gives zero.
    """
    is_taken = indices >= 0
    entries = np.broadcast_to(weights, indices.shape)[is_taken], indices[is_taken]
    return sparse.csr_matrix((*entries, np.r_[0, is_taken.cumsum()]), (len(indices), size))


def in_precision(matrix: Any, dtype: torch.dtype) -> Any:
    """Return a CSR matrix with the entries in `dtype`. It shares the indices with `matrix`."""
    entries = torch.from_numpy(matrix.data).to(dtype).numpy()
    return sparse.csr_matrix((entries, matrix.indices, matrix.indptr), matrix.shape)


def product(matrix: Any, dtype: torch.dtype, device: torch.device) -> Operator:
    """Return the map from columns `(n, batch)` of `dtype` on `device` to `matrix @ columns`."""
    if device.type == "cpu":
        rounded = in_precision(matrix, dtype)
        return lambda columns: torch.from_numpy(rounded @ columns.numpy(force=True))
    if dtype.is_complex:
        real = product(real_form(matrix), dtype.to_real(), device)

        def by_pairs(columns: Tensor) -> Tensor:
            pairs = real(torch.view_as_real(columns.resolve_conj()).mT.flatten(0, 1))
            return torch.view_as_complex(pairs.unflatten(0, (-1, 2)).mT.contiguous())

        return by_pairs
    if not matrix.nnz:
        return lambda columns: columns.new_zeros(matrix.shape[0], columns.shape[1])
    # A weighted sum over each bag of rows is a CSR product, in one launch and with no atomics.
    indices, starts = (torch.tensor(x).to(device) for x in (matrix.indices, matrix.indptr[:-1]))
    weights = torch.tensor(matrix.data).to(device, dtype)
    return lambda x: embedding_bag(indices, x, starts, mode="sum", per_sample_weights=weights)


class LinearMap:
    """A constant linear map of tensors `(n, batch)`, through which gradients flow.

    A subclass says how to apply it in one precision on one device, and gives its adjoint.
    """

    def _prepared(self, dtype: torch.dtype, device: torch.device) -> Operator:
        raise NotImplementedError

    def _adjoint(self) -> "LinearMap":
        raise NotImplementedError

    @functools.cached_property
    def _operator(self) -> Callable[[torch.dtype, torch.device], Operator]:
        return functools.cache(torch.inference_mode(False)(self._prepared))

    @functools.cached_property
    def adjoint(self) -> "LinearMap":
        """The conjugate transpose."""
        return self._adjoint()

    def __call__(self, columns: Tensor) -> Tensor:
        apply = self._operator(columns.dtype, columns.device)
        if not columns.requires_grad:
            return apply(columns)
        return linear_map(columns, apply, lambda gradient: self.adjoint(gradient))


@dataclass(eq=False)
class Sparse(LinearMap):
    """The product with a SciPy `matrix` in CSR format."""

    matrix: Any

    def _prepared(self, dtype: torch.dtype, device: torch.device) -> Operator:
        return product(self.matrix, dtype, device)

    def _adjoint(self) -> "Sparse":
        return Sparse(self.matrix.T.conj().tocsr())
