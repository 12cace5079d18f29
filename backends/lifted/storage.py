"""Turns a lifted problem into a tree of plain data and tensors for a model's file, and back.

Only the classes that are listed here are ever built, so a file holds no code.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from hybridflow.backends.lifted import (
    description,
    matrices,
    operations,
    program,
    script,
    states,
    transforms,
)
from hybridflow.backends.lifted.sparse import Sparse
from hybridflow.parallel.decomposition import SERIAL
from hybridflow.parallel.padding import Edge
from hybridflow.problem.equations.tables import Table
from hybridflow.support.tensors import CachedArray
from hybridflow.support.types import Points

_RECORDS = (
    *(description.Description, description.FieldShape, Edge, matrices.Matrices, matrices.Stack),
    *(operations.Channels, operations.Combination, operations.Function, operations.Join),
    *(operations.Product, operations.Sum, operations.StagedTransform, program.Instruction),
    *(
        program.LiftedProgram,
        script.CoefficientField,
        script.Equations,
        script.Resolution,
        script.LiftedTasks,
    ),
    *(script.StoredScript, script.Terms, states.StateLayout, states.StateTransform, Sparse),
    *(transforms.Dense, transforms.DenseByMode, transforms.Fourier, transforms.MixByMode),
    transforms.Strip,
)


def _matrix(entries: Any, indices: Any, starts: Any, shape: Any) -> Any:
    matrix = sparse.csr_matrix((entries, indices, starts), shape)
    matrix.check_format()  # SciPy's kernels trust the indices.
    if (np.diff(starts) < 0).any():
        raise ValueError("the rows of a matrix overlap")
    return matrix


_BUILDERS: dict[str, Any] = {
    **{kind.__name__: kind for kind in (*_RECORDS, CachedArray, Table)},
    "csr_matrix": _matrix,
    "ndarray": Tensor.numpy,
    "tuple": lambda *items: items,
}


def _arguments(value: Any) -> Sequence[Any]:
    """The arguments from which its entry of `_BUILDERS` makes `value` again."""
    if isinstance(value, _RECORDS):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, np.ndarray):
        return [torch.tensor(value)]
    if isinstance(value, CachedArray):
        return [value.array]
    if isinstance(value, Table):
        return [value.rows, value.beyond]
    return (
        value
        if isinstance(value, tuple)
        else [value.data, value.indices, value.indptr, value.shape]
    )


def stored(live: script.Script, grids: Sequence[Points], initial: Tensor) -> list[Any] | None:
    """Return a script at some resolutions as plain data, or None if Dedalus evaluates any term.

    The data are a list of records, each a class's name and its arguments. `{"record": k}` stands
    for an earlier one, so that shared matrices are stored once. The last is the script.
    """
    facts, resolutions = live.description, []
    for grid in grids:
        coefficients = {name: live.coefficient(grid, name) for name in facts.coefficients}
        parts = live.transform(grid, SERIAL, grid), live.equations(grid, SERIAL), coefficients
        resolutions.append(script.Resolution(grid, live.coordinates(grid), *parts))
    tasks = live.tasks(SERIAL) if facts.tasks else None
    if any(x.equations.forcing.program.unlifted for x in resolutions) or (
        tasks and tasks.terms.program.unlifted
    ):
        return None
    records: list[Any] = []
    numbers: dict[int, tuple[int, Any]] = {}  # It keeps each value, so that its id stays its own.

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {"entries": {name: plain(x) for name, x in value.items()}}
        if isinstance(value, list):
            return list(map(plain, value))
        if type(value).__name__ not in _BUILDERS:
            return value.item() if isinstance(value, np.generic) else value
        if id(value) not in numbers:
            records.append([type(value).__name__, *map(plain, _arguments(value))])
            numbers[id(value)] = len(records) - 1, value
        return {"record": numbers[id(value)][0]}

    plain(script.StoredScript(facts, resolutions, tasks, initial))
    return records


def restored(records: Sequence[Any]) -> script.StoredScript:
    """Rebuild a script from the data that `stored` has returned."""
    built: list[Any] = []

    def value(plain: Any) -> Any:
        if isinstance(plain, dict) and "record" in plain:
            return built[plain["record"]]
        if isinstance(plain, dict):
            return {name: value(x) for name, x in plain["entries"].items()}
        return list(map(value, plain)) if isinstance(plain, list) else plain

    for name, *arguments in records:
        built.append(_BUILDERS[name](*map(value, arguments)))
    last: script.StoredScript = built[-1]
    return last
