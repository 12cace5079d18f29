"""*Inputs*: parameters that stay symbols in the equations, so they can take a batch or a gradient.

To sweep `nu` in `dt(u) = nu*lap(u)`, `nu` becomes an `Input`. That has no free symbols, so every
analysis sees a constant. NumPy always evaluates it at its *reference* value, such as 0.1, from
which the discretisation is set up. torch evaluates it at its *present* value, such as the batch
`[0.05, 0.1, 0.2]`. Code that cannot follow the present value calls `require_fixed`.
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
_JITTER = 1e-2  # a relative change far above round-off, which leaves the problem much the same


class Data(sympy.Function):  # type: ignore[misc]
    """A SymPy function whose values come from data: a table, or a parameter that varies in space.

    Each problem makes its own subclasses. Their `sample` maps arrays of arguments to the values,
    and `jumps` says whether the function is discontinuous.
    """

    def __hash__(self) -> int:
        """Hash by the class's identity too, so that data of the same name do not collide.

        A parameter fit makes many such classes, which would otherwise slow every cache.
        """
        return hash((super().__hash__(), id(type(self))))


class Input(Data):
    """A SymPy function for a parameter that is kept symbolic, to take a batch or a gradient.

    Each parameter has its own subclass, which holds its name as `parameter` and the problem's
    `Inputs` as `inputs`. `sample` evaluates it in NumPy at the reference values used for the
    set-up. `present` evaluates it in torch at this call's values. `fixed` gives an expression for
    the reference values that is no longer symbolic.
    """

    is_number = False


class MustBeFixed(Exception):
    """Raised when a solver's set-up needs the numerical values of parameters kept symbolic.

    Its arguments are their names. The caller then reads the problem again, with those parameters as
    plain values.
    """


class Inputs:
    """The values of the parameters that one problem keeps symbolic, for batches and gradients.

    `reference` has, by name, the values for which the discretisation is set up. `values` has those
    of the present call. A number is a tensor `(batch,)`, a field has the grid's shape, and a table
    is `(row, 2)`. `tables` has the names of the tables.
    """

    def __init__(self, reference: Mapping[str, Tensor], tables: Container[str] = ()) -> None:
        self.reference = self.values = dict(reference)
        self._tables = tables
        self._versions, self._version = itertools.count(1), 0

    @contextlib.contextmanager
    def having(self, values: Mapping[str, Tensor]) -> Iterator[None]:
        """A context in which the named symbolic parameters take `values`.

        All others take their reference values.
        """
        before = self.values, self._version
        self.values = self.reference | dict(values)
        self._version = next(self._versions) if values else 0
        try:
            yield
        finally:
            self.values, self._version = before

    def jittered(self) -> contextlib.AbstractContextManager[None]:
        """A context in which each symbolic parameter is 1 to 2% off its reference value.

        The random draw is fixed, and a zero becomes 0.01 to 0.02. So a numerical test of the
        equations cannot rely on a special value, such as a source of zero.
        """
        random, values = torch.Generator().manual_seed(0), {}
        for name, value in self.reference.items():
            noise = _JITTER * (1 + torch.rand(value.shape, generator=random, dtype=value.dtype))
            if name in self._tables:
                noise[:, 0] = 0  # A table's arguments must stay in order.
            values[name] = value + noise * torch.where(value == 0, 1, value)
        return self.having(values)

    @property
    def is_batch(self) -> bool:
        """True if some symbolic parameter holds a batch: its shape is not its reference's."""
        return any(x.shape != self.reference[name].shape for name, x in self.values.items())

    @property
    def need_gradients(self) -> bool:
        """True if autograd is on, and the value of some symbolic parameter requires a gradient."""
        return torch.is_grad_enabled() and any(x.requires_grad for x in self.values.values())

    def cached(self, function: Callable[..., T], kept: int = 3) -> Callable[..., T]:
        """Memoise the last `kept` results of `function`, until the parameters' values change.

        It runs with autograd on, so that a result has its gradients whoever asks for it first.
        """

        @functools.lru_cache(kept)
        def versioned(_: int, *arguments: Any) -> T:
            with torch.inference_mode(False), torch.enable_grad():
                return function(*arguments)

        return lambda *arguments: versioned(self._version, *arguments)

    def function(self, name: str, parameter: str, **members: Any) -> Any:
        """Make the SymPy function class `name`, which stands for `parameter` in expressions.

        `members` are its attributes, such as `sample`. It derives from `Input` if the parameter is
        kept symbolic, and otherwise from plain `Data`.
        """
        fixed = type(name, (Data,), members)
        if parameter not in self.reference:
            return fixed
        links = {"inputs": self, "parameter": parameter, "fixed": fixed}
        return type(name, (Input,), links | members)

    def number(self, name: str, dimension: int) -> Expr:
        """The SymPy expression that stands for the symbolic scalar parameter `name`.

        torch evaluates it to the shape `(batch, 1, ...)`, with a 1 for each of `dimension` axes.
        """
        reference = float(self.reference[name])
        members = {
            "sample": staticmethod(lambda _: reference),
            "present": staticmethod(lambda _: self.values[name].view(-1, *[1] * dimension)),
            "fixed": staticmethod(lambda _: sympy.Float(reference)),
            "fdiff": lambda *_: sympy.S.Zero,
        }
        return self.function(name, name, **members)(0)  # A SymPy function needs an argument.


NO_INPUTS = Inputs({})


def has_inputs(expr: Expr) -> bool:
    """True if `expr` holds a parameter that stays a symbol, which is an `Input`."""
    return bool(expr.has(Input))


def inputs_of(*exprs: Expr) -> Inputs:
    """The `Inputs` that the symbolic parameters in `exprs` belong to, or `NO_INPUTS` if none do."""
    return next((node.inputs for node in sympy.Tuple(*exprs).atoms(Input)), NO_INPUTS)


def names_in(*exprs: Expr) -> set[str]:
    """The names of the parameters that are kept symbolic in any of `exprs`."""
    return {node.parameter for node in sympy.Tuple(*exprs).atoms(Input)}


def require_fixed(*exprs: Expr) -> None:
    """Demand plain values for all parameters in `exprs`: raise `MustBeFixed` if any is symbolic."""
    if names := names_in(*exprs):
        raise MustBeFixed(*names)


def at_reference(expr: Expr) -> Expr:
    """Replace each symbolic parameter in `expr` by the value for which the solver is set up."""
    return expr.replace(lambda node: isinstance(node, Input), lambda node: node.fixed(*node.args))


def constant_factor(term: Expr) -> Any:
    """Split a product into `(constant, varying)`. A symbolic scalar parameter is a constant."""
    if not has_inputs(term):
        return term.as_coeff_Mul()
    varying, constant = sympy.sift(sympy.Mul.make_args(term), lambda x: bool(x.free_symbols), True)
    return sympy.Mul(*constant), sympy.Mul(*varying)
