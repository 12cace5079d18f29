"""Converts a corrector to plain data and tensors, to store or send, and rebuilds it from them."""

import copy
from typing import Any, TypedDict

import torch
from torch import Tensor

from hybridflow.method.corrector import Corrector, Design, UserCorrector, build_corrector
from hybridflow.method.step import Stepper


class Snapshot(TypedDict):
    """A copy of a corrector that can be stored or sent. The keys are those of a model file."""

    design: dict[str, Any] | None  # from `Design.as_dict`, or None for a user's corrector
    network: bool  # whether the network is on
    weights: dict[str, Tensor]  # the corrector's `state_dict`
    scale: Tensor | None  # the s of Eq. 12


def snapshot(stepper: Stepper) -> Snapshot | None:
    """Return a copy of the stepper's corrector as plain data, or None if it has no corrector."""
    if (corrector := stepper.corrector) is None:
        return None
    return {
        "design": None if corrector.design is None else corrector.design.as_dict(),
        "network": corrector.network_on,
        "weights": copy.deepcopy(corrector.state_dict()),
        "scale": None if stepper.scale is None else stepper.scale.clone(),
    }


def has_own_module(saved: Snapshot | None) -> bool:
    """Whether a snapshot holds the weights of a user's module, whose code it lacks."""
    return saved is not None and bool(saved["design"] is None or saved["design"].get("own"))


def revive(
    stepper: Stepper, saved: Snapshot | None, users: UserCorrector | None, like: Tensor
) -> Stepper:
    """Return `stepper` with the corrector of a snapshot, on the device of the state `like`.

    A snapshot holds no code, so if it is of a user's module, its weights go into that of `users`.
    """
    if saved is None:
        return stepper.using(None)
    corrector: Corrector | None = users
    if saved["design"] is not None:
        design = Design.of(saved["design"])
        with torch.random.fork_rng([]):
            corrector = build_corrector(stepper.space, design, stepper.prior, stepper.tau, users)
        corrector.network_on = saved["network"]
    assert corrector is not None
    corrector.to(like.device).load_state_dict(saved["weights"])
    return stepper.using(corrector, None if saved["scale"] is None else saved["scale"].to(like))
