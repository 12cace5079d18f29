"""What a model's file holds. `tensor_files` has its encoding."""

from pathlib import Path
from typing import Any, NotRequired, TypedDict, cast

from torch import Tensor

from hybridflow.io import tensor_files
from hybridflow.io.records import Identity, Report


class SavedModel(TypedDict):
    """The entries of a model's file. Those that are not required came with later versions."""

    identity: Identity
    dtype: str
    initial: Tensor
    corrector: Any  # a `Snapshot`, or None
    report: Report
    coefficients: NotRequired[list[Tensor]]  # of a user's own Dedalus problem
    arrays: NotRequired[dict[str, Any]]  # the parameters that vary in space
    outputs: NotRequired[dict[str, str]]  # A model does not depend on them.
    tables: NotRequired[dict[str, dict[str, Any]]]  # the arguments of each `Table`
    masks: NotRequired[dict[str, Tensor]]  # of solids
    texts: NotRequired[dict[str, Any]]  # of the initial state and the parameters
    start: NotRequired[float]  # the time of `initial`


def read_model(path: Path) -> SavedModel:
    """The entries of the model's file at `path`, as they are stored."""
    return cast(SavedModel, tensor_files.read(path, "model"))
