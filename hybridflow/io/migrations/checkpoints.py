"""Support for checkpoints of format version 1, which hold only a hash of the initial states."""

from torch import Tensor

from hybridflow.io.tensor_files import fingerprint


def initial_stamp(states: Tensor) -> str:
    """The short hash by which a version 1 checkpoint identifies its initial `states`.

    It is taken in half precision, of the states on the whole grid.
    """
    return fingerprint({"": states.half()})[:12]
