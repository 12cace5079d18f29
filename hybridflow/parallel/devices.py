"""Gives each rank its device."""

import torch

from hybridflow.errors import UnsupportedError
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.launch import local_rank


def chosen_device(name: str | torch.device | None, decomp: Decomposition) -> torch.device:
    """The device with that name, or with none a GPU if there is one.

    The ranks of a node take its GPUs in turn.
    """
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
        place = decomp.place if decomp.distributed else local_rank()
        if place is not None and device == torch.device("cuda") and torch.cuda.device_count():
            device = torch.device("cuda", place % torch.cuda.device_count())
            torch.cuda.set_device(device)  # Or each would also make a context on the first.
        torch.zeros(1, dtype=torch.float64, device=device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise UnsupportedError(
            f"The device {name!r} cannot be used ({str(error).splitlines()[0]}). Use 'cpu', or "
            "see what `hybridflow doctor` finds."
        ) from None
    return device


def all_have(device: str | torch.device | None, decomp: Decomposition) -> bool:
    """Whether every rank can use `device`."""
    try:
        chosen_device(device, decomp)
    except UnsupportedError:
        return decomp.everywhere(False)
    return decomp.everywhere(True)
