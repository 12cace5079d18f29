"""A problem's named parameters: numbers, coefficient fields and lookup tables."""

import numbers
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.errors import InputError, suggest
from hybridflow.problem.data.coefficients import as_function, is_data, open_data
from hybridflow.problem.equations import operators
from hybridflow.problem.equations.algebra import Scalar
from hybridflow.problem.equations.inputs import NO_INPUTS, Inputs
from hybridflow.problem.equations.namespace import Namespace
from hybridflow.problem.equations.tables import Table
from hybridflow.problem.grid import Axis, digest
from hybridflow.timestepping.timed_state import TimedState

# The keys of a value such as {"table": "power.csv"}.
TABLE_KEYS = ("table", "beyond", "column", "argument", "unit", "start")


def _table_of(name: str, value: object) -> Table | None:
    """Convert a parameter's `value`, such as `{"table": "power.csv"}`, to a lookup `Table`.

    Returns None if the value is no table. Errors call the parameter `name`.
    """
    if not (isinstance(value, Mapping) and "table" in value):
        return value if isinstance(value, Table) else None
    for key in value.keys() - set(TABLE_KEYS):
        raise InputError(f"Unknown key '{key}' in the parameter {name}. {suggest(key, TABLE_KEYS)}")
    try:
        return Table(**value)
    except InputError as error:
        raise InputError(f"In the parameter {name}: {error}") from None


def asks_for_gradients(value: Any) -> bool:
    """Whether `value` is or holds a tensor that requires gradients, at any depth."""
    if isinstance(value, (Mapping, list, tuple)):
        return any(map(asks_for_gradients, value.values() if isinstance(value, Mapping) else value))
    value = value.values if isinstance(value, TimedState) else value
    value = value.tensor if isinstance(value, Table) else value
    return isinstance(value, Tensor) and value.requires_grad


def is_number(value: Any) -> bool:
    """Whether `value` is one real number, which may be an array or a tensor of no dimensions."""
    value = _plain(value)
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _plain(value: Any) -> Any:
    """An array of no dimensions as a Python number, and any other value unchanged."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


class Parameters:
    """A problem's parameters by name: numbers (`written`), fields (`arrays`) and lookup `tables`.

    A number stays as it was written, so that "1/Re" follows a new Re. The `symbolic` parameters
    become `inputs`: they stay symbols in the equations, so their values can be batched and
    differentiated.
    """

    def __init__(
        self, given: Mapping[str, Any], domain: Mapping[str, Axis], symbolic: Collection[str] = ()
    ) -> None:
        data = {name: value for name, value in given.items() if is_data(value)}
        self.written = {name: _plain(value) for name, value in given.items() if name not in data}
        self.tables = {n: table for n, value in data.items() if (table := _table_of(n, value))}
        self.arrays = {n: open_data(n, v, domain) for n, v in data.items() if n not in self.tables}
        self._domain, self.inputs = domain, NO_INPUTS
        if symbolic:
            self.inputs = Inputs({name: self.tensor(name) for name in symbolic}, self.tables)
        self._symbols = self._defined(self.inputs)
        self._fixed = self._defined(NO_INPUTS) if symbolic else self._symbols

    def _defined(self, inputs: Inputs) -> dict[str, Any]:
        """The SymPy function or symbol of each field, table and symbolic number, by name."""
        axes = tuple(self._domain.values())
        return (
            {n: inputs.number(n, len(axes)) for n in self.written if n in inputs.reference}
            | {n: as_function(n, values, axes, (), inputs) for n, values in self.arrays.items()}
            | {n: table.function(n, inputs) for n, table in self.tables.items()}
        )

    @property
    def names(self) -> list[str]:
        """The names of all the parameters: numbers, fields and tables."""
        return [*self.written, *self.arrays, *self.tables]

    def digests(self) -> dict[str, str]:
        """A fingerprint of each field and table, by which a stored model recognises them."""
        tables = {n: f"table {digest(t.rows)}, beyond: {t.beyond}" for n, t in self.tables.items()}
        return {
            name: f"array {digest(x) if isinstance(x, np.ndarray) else x.digest}"
            for name, x in self.arrays.items()
        } | tables

    def tensor(self, name: str) -> Tensor:
        """The value of the parameter `name` as a tensor.

        Its shape is `(1,)` for a number, `(*points)` for a field and `(row, 2)` for a table.
        """
        if name in self.written:
            return torch.tensor([self.written[name]], dtype=torch.float64)
        values = self.arrays[name] if name in self.arrays else self.tables[name].rows
        return torch.tensor(np.asarray(values))

    def require_known(self, names: Collection[str]) -> None:
        """Raise `InputError` if any of `names` is not a parameter."""
        for name in names:
            if name not in self.names:
                hint = suggest(name, self.names) if self.names else "This problem has none."
                raise InputError(f"There is no parameter {name!r}. {hint}")

    def replaced(self, values: Mapping[str, Any], symbolic: Collection[str] = ()) -> "Parameters":
        """A copy of these parameters in which those named in `values` have new values.

        A table may be given as its rows, or as a new value for each of its present arguments.
        """
        self.require_known(values)
        given = self.written | self.arrays | self.tables | dict(values)
        for name in values.keys() & self.tables.keys():
            if not isinstance(values[name], (Table, Mapping)):
                given[name] = Table(self.rows(name, values[name]), self.tables[name].beyond)
        return Parameters(given, self._domain, symbolic)

    def rows(self, name: str, value: Any) -> Any:
        """The rows `(argument, value)` of the lookup table `name` once a user sets it to `value`.

        A vector with one entry for each row is paired with the present arguments. Anything else is
        taken to be rows already, and is returned unchanged.
        """
        knots = self.tables[name].rows[:, 0]
        if getattr(value, "shape", None) != knots.shape:
            return value
        return torch.stack([torch.tensor(knots), torch.as_tensor(value).cpu().double()], 1)

    def define(self, namespace: Namespace, fixed: bool = False) -> None:
        """Define all parameters in `namespace`, so that expressions can use their names.

        If `fixed`, those that are kept symbolic are defined by their reference values instead.
        """
        symbols = self._fixed if fixed else self._symbols
        constants = {name: x for name, x in self.written.items() if name not in symbols}
        namespace.define_all("parameter", constants)
        for name, symbol in symbols.items():
            if name in self.tables:
                namespace.define_table(name, symbol)
            else:
                value = operators.tensor(Scalar.of(symbol, len(self._domain)))
                namespace.define(name, "a parameter", value)
