"""A corrector as plain data and tensors, and back."""

import copy
from typing import Any, TypedDict

import torch
from torch import Tensor

from hybridflow.method.corrector import Corrector, Design, build_corrector
from hybridflow.method.step import Stepper


class Snapshot(TypedDict):
    design: dict[str, Any] | None  # the fields of a `Design`; None for a user's corrector
    network: bool
    weights: dict[str, Tensor]
    scale: Tensor | None


def snapshot(stepper: Stepper) -> Snapshot | None:
    corrector = stepper.corrector
    if corrector is None:
        return None
    return {
        "design": None if corrector.design is None else corrector.design.as_dict(),
        "network": corrector.network_on,
        "weights": copy.deepcopy(corrector.state_dict()),
        "scale": None if stepper.scale is None else stepper.scale.clone(),
    }


def revive(
    stepper: Stepper, saved: Snapshot | None, own: Corrector | None, like: Tensor
) -> Stepper:
    """The stepper with the corrector of a snapshot. `own` is the user's, if it was one."""
    if saved is None:
        return stepper.using(None)
    corrector = own
    if saved["design"] is not None:
        with torch.random.fork_rng([]):
            design = Design.of(saved["design"])
            corrector = build_corrector(stepper.space, design, stepper.prior, stepper.tau)
        corrector.network_on = saved["network"]
    assert corrector is not None
    corrector.to(like.device).load_state_dict(saved["weights"])
    return stepper.using(corrector, None if saved["scale"] is None else saved["scale"].to(like))
