"""The operations of which a lifted right side is made.

They act on coefficients `(mode, batch)`, or on grid values `(batch, channel, *reversed axes)` in
which an axis without a basis has size 1. A batch of one stands for any batch.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.lifted.sparse import Sparse
from hybridflow.backends.lifted.transforms import as_complex, as_real, restored
from hybridflow.errors import UnsupportedError
from hybridflow.problem.equations.tables import Table
from hybridflow.support.channels import Operator
from hybridflow.support.tensors import CachedArray, power
from hybridflow.support.types import Array, Points

_TRIGONOMETRIC = [
    f"{a}{name}{h}" for name in ("sin", "cos", "tan") for a in ("", "arc") for h in ("", "h")
]
_EXPONENTIAL = "erf", "erfc", "exp", "exp2", "expm1", "log", "log10", "log1p", "log2"
_OTHERS = "absolute", "ceil", "floor", "negative", "positive", "reciprocal", "square"
# By their names in NumPy and SciPy.
FUNCTIONS: dict[str, Operator] = {
    **{name: getattr(torch, name) for name in (*_TRIGONOMETRIC, *_EXPONENTIAL, *_OTHERS)},
    "conjugate": torch.conj_physical,
    "sign": torch.sgn,
    "sqrt": lambda x: power(x, 0.5),
}


@dataclass(eq=False)
class Combination:
    """The sum of the products of sparse `matrices` with as many arrays of coefficients."""

    matrices: Sequence[Sparse]

    def __call__(self, *modes: Tensor) -> Tensor:
        return functools.reduce(torch.add, (matrix(x) for matrix, x in zip(self.matrices, modes)))


@dataclass(eq=False)
class StagedTransform:
    """A spectral transform in `stages`, to the grid or from it.

    The coefficients form an array of `shape = (channel, *reversed axes)`, which is flattened with
    its dimensions in `order`. That counts the batch as dimension 0, and leaves it out.
    """

    stages: Sequence[Operator]
    shape: Points
    order: Points
    to_grid: bool

    def __call__(self, values: Tensor) -> Tensor:
        order = (*self.order, 0)
        if self.to_grid:
            sizes = (values.shape[1], *self.shape)
            values = restored(values.view([sizes[dim] for dim in order]), order)
        for stage in self.stages:
            values = stage(values)
        return values if self.to_grid else values.permute(order).flatten(0, -2)


@dataclass(eq=False)
class Channels:
    """Takes the channels from `start` to `stop`."""

    start: int
    stop: int

    def __call__(self, values: Tensor) -> Tensor:
        return values[:, self.start : self.stop]


@dataclass(eq=False)
class Join:
    """Joins the channels of several fields, each broadcast to a grid of `shape`."""

    shape: Points

    def __call__(self, *fields: Tensor) -> Tensor:
        batch = max(map(len, fields))
        whole = [field.expand(batch, -1, *self.shape) for field in fields]
        return whole[0] if len(whole) == 1 else torch.cat(whole, 1)


@dataclass(eq=False)
class Sum:
    """The sum of fields, with real `weights`."""

    weights: Sequence[float]

    def __call__(self, first: Tensor, *others: Tensor) -> Tensor:
        total = first if self.weights[0] == 1 else first * self.weights[0]
        for field, weight in zip(others, self.weights[1:]):
            total = torch.add(total, field, alpha=weight)
        return total


def _picked(values: Tensor, channels: CachedArray) -> Tensor:
    """Return `values[:, channels]`, as a view that broadcasts to it if they are evenly spaced."""
    first, last, steps = channels.array[0], channels.array[-1], set(np.diff(channels.array)) or {0}
    if len(steps) > 1 or min(steps) < 0:
        return values.index_select(1, channels.like(values))
    return values[:, int(first) : int(last) + 1 : int(min(steps)) or 1]


@dataclass(eq=False)
class Product:
    """A pointwise product of two fields, such as a dot, cross, tensor or complex product.

    Each of its `terms` adds `weights * first[:, left] * second[:, right]` to all the result's
    channels, and is `(weights, left, right)`.
    """

    terms: Sequence[Sequence[CachedArray]]

    @classmethod
    def of(cls, tensor: Array) -> "Product":
        """The product whose channel k is the sum of `tensor[i, j, k] * first[i] * second[j]`."""
        pairs = [np.argwhere(tensor[..., k]) for k in range(tensor.shape[2])]
        terms = []
        for turn in range(max(map(len, pairs))):
            left, right = np.transpose([x[turn] if turn < len(x) else (0, 0) for x in pairs])
            weights = tensor[left, right, range(len(pairs))] * [turn < len(x) for x in pairs]
            terms.append([CachedArray(x) for x in (weights.astype(float), left, right)])
        return cls(terms)

    def __call__(self, first: Tensor, second: Tensor) -> Tensor:
        total = None
        for weights, left, right in self.terms:
            a, b, weight = _picked(first, left), _picked(second, right), float(weights.array[0])
            if (weights.array != weight).any() or (total is None and weight != 1):
                a, weight = a * weights.like(a).view(-1, *[1] * (a.ndim - 2)), 1
            total = a * b if total is None else total.addcmul_(a, b, value=weight)
        assert total is not None
        return total


@dataclass(eq=False)
class Function:
    """A pointwise `function`: the name of one of `FUNCTIONS`, an exponent, or a table."""

    function: str | float | Table
    is_complex: bool

    def __call__(self, values: Tensor) -> Tensor:
        values = as_complex(values) if self.is_complex else values
        if isinstance(self.function, Table):
            result: Tensor = self.function(values.real)
        elif isinstance(self.function, str):
            result = FUNCTIONS[self.function](values)
        else:
            result = power(values, self.function)
        return as_real(result.to(values.dtype)) if self.is_complex else result


@dataclass(eq=False)
class OnHost:
    """A term that Dedalus evaluates, for one member of a batch at a time.

    `evaluate(y, t)` takes the modes `(mode,)` and the time. It returns coefficients `(mode, 1)`, or
    if `on_grid` a batch of one.
    """

    name: str
    evaluate: Callable[[Array, float], Array]
    on_grid: bool

    def __call__(self, y: Tensor, t: Tensor) -> Tensor:
        if y.requires_grad:
            raise UnsupportedError(
                f"No gradient passes {self.name}, since Dedalus evaluates that. Write it with "
                "Dedalus's operators, NumPy's functions or an hf.Table."
            )
        members: list[Any] = [self.evaluate(x, float(t)) for x in y.numpy(force=True).T]
        return torch.from_numpy(np.concatenate(members, 0 if self.on_grid else 1)).to(y)
