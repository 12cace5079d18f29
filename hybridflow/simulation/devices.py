"""Chooses the device on which a model runs: the one that was asked for, or the quicker one."""

import math

import torch

from hybridflow.errors import UnsupportedError
from hybridflow.method.prior import adapted
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.launch import local_rank
from hybridflow.protocols import Prior
from hybridflow.support.channels import channel_count

# The values in a state on the target grid from which a GPU repays the launch of each operation. A
# plain solver needs more, since it has no network and mostly runs on coarser grids.
LEAST_FOR_A_HYBRID, LEAST_FOR_A_PLAIN_SOLVER = 2**14, 2**19


def default_device(prior: Prior, least: int) -> str | None:
    """Return "cpu" if a GPU would be slower, and else None, which stands for a GPU if there is one.

    It is slower for a state of under `least` values, and for implicit steps, which run on the host.
    """
    values = channel_count(prior.problem.state_fields) * math.prod(prior.problem.points)
    return "cpu" if values < least or adapted(prior).is_implicit else None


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
