"""Parameters that stay symbols in the equations, so that they can take a batch or a gradient.

An `Input` has no free symbols of its own, so every analysis sees the constant or the data that it
stands for. NumPy always evaluates it at its *reference* value, from which a discretisation is set
up. torch evaluates it at its *present* value. What cannot follow that value calls `require_fixed`.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Container, Iterator, Mapping
from typing import Any

import sympy
import torch
from torch import Tensor

from hybridflow.support.types import T

Expr = Any
_JITTER = 1e-2


class Data(sympy.Function):  # type: ignore[misc]
    """Each problem makes subclasses of its own, for its fields and its tables."""

    def __hash__(self) -> int:
        """SymPy goes by the name. So a long optimisation would fill each cache with collisions."""
        return hash((super().__hash__(), id(type(self))))


class Input(Data):
    """A subclass has the `inputs` that it belongs to, and the name of its `parameter`.

    `sample` and `present` take its arguments to its two values. `fixed` is it as no input.
    """

    is_number = False


class MustBeFixed(Exception):
    """Its arguments name the parameters that have to be numbers."""


class Inputs:
    """A number is `(batch,)`, a field has the grid's shape, and a table that of its rows."""

    def __init__(self, reference: Mapping[str, Tensor], tables: Container[str] = ()) -> None:
        self.reference = self.values = dict(reference)
        self._tables = tables
        self._versions, self._version = itertools.count(1), 0

    @contextlib.contextmanager
    def having(self, values: Mapping[str, Tensor]) -> Iterator[None]:
        """Those that are not named have their reference values."""
        before = self.values, self._version
        self.values = self.reference | dict(values)
        self._version = next(self._versions) if values else 0
        try:
            yield
        finally:
            self.values, self._version = before

    def jittered(self) -> contextlib.AbstractContextManager[None]:
        """For a trial that must not rely on a special value, such as a source of zero."""
        random, values = torch.Generator().manual_seed(0), {}
        for name, value in self.reference.items():
            noise = _JITTER * (1 + torch.rand(value.shape, generator=random, dtype=value.dtype))
            if name in self._tables:
                noise[:, 0] = 0
            values[name] = value + noise * torch.where(value == 0, 1, value)
        return self.having(values)

    @property
    def is_batch(self) -> bool:
        return any(x.shape != self.reference[name].shape for name, x in self.values.items())

    @property
    def need_gradients(self) -> bool:
        return torch.is_grad_enabled() and any(x.requires_grad for x in self.values.values())

    def cached(self, function: Callable[..., T], kept: int = 3) -> Callable[..., T]:
        """Its results last while the values do, and keep their gradients whoever asks first."""

        @functools.lru_cache(kept)
        def versioned(_: int, *arguments: Any) -> T:
            with torch.inference_mode(False), torch.enable_grad():
                return function(*arguments)

        return lambda *arguments: versioned(self._version, *arguments)

    def function(self, name: str, parameter: str, **members: Any) -> Any:
        return type(name, (Input,), {"inputs": self, "parameter": parameter, **members})

    def number(self, name: str, dimension: int) -> Expr:
        reference = float(self.reference[name])
        return self.function(
            name,
            name,
            sample=staticmethod(lambda _: reference),
            present=staticmethod(lambda _: self.values[name].view(-1, *[1] * dimension)),
            fixed=staticmethod(lambda _: sympy.Float(reference)),
            fdiff=lambda *_: sympy.S.Zero,
        )(0)


NO_INPUTS = Inputs({})


def has_inputs(expr: Expr) -> bool:
    return bool(expr.has(Input))


def inputs_of(*exprs: Expr) -> Inputs:
    return next((node.inputs for node in sympy.Tuple(*exprs).atoms(Input)), NO_INPUTS)


def names_in(*exprs: Expr) -> set[str]:
    return {node.parameter for node in sympy.Tuple(*exprs).atoms(Input)}


def require_fixed(*exprs: Expr) -> None:
    if names := names_in(*exprs):
        raise MustBeFixed(*names)


def at_reference(expr: Expr) -> Expr:
    """With no inputs."""
    return expr.replace(lambda node: isinstance(node, Input), lambda node: node.fixed(*node.args))


def constant_factor(term: Expr) -> tuple[Expr, Expr]:
    """A product's constant factor, and the rest."""
    if not has_inputs(term):
        factor, body = term.as_coeff_Mul()
        return factor, body
    parts = sympy.Mul.make_args(term)
    constant = sympy.Mul(*(part for part in parts if not part.free_symbols))
    return constant, sympy.Mul(*(part for part in parts if part.free_symbols))
