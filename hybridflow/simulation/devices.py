"""Chooses between the CPU and a GPU for a model, if its user has not."""

import math

from hybridflow.method.prior import adapted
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
