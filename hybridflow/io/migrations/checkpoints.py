"""Checkpoints of version 1, which hold a stamp of the initial states in place of the states."""

from torch import Tensor

from hybridflow.io.tensor_files import fingerprint


def initial_stamp(states: Tensor) -> str:
    """Return the short hash of whole `states`, in half precision, that version 1 stored."""
    return fingerprint({"": states.half()})[:12]
