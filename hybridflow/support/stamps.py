"""The time that a state remembers, so that a loop over `step(state)` need not count it."""

import contextlib
from typing import Any

from torch import Tensor

from hybridflow.errors import InputError, warn

_ATTRIBUTE = "_hybridflow_time"


def stamped(state: Tensor, t: float) -> Tensor:
    """A view of the state that remembers `t`. What is computed from that view does not."""
    view = state.view(state.shape)
    setattr(view, _ATTRIBUTE, t)
    return view


def stamp_of(state: Any) -> float | None:
    return getattr(state, _ATTRIBUTE, None)


def checked_time(t: Any) -> float:
    with contextlib.suppress(TypeError, ValueError, RuntimeError):
        if abs(t) < 1e300:
            return float(t)
    raise InputError(f"A time must be one finite number, not {t!r}.")


def time_of(state: Tensor, t: float | None, driven: bool) -> float:
    """The time that a user gave, or else the state's own."""
    if t is not None:
        return checked_time(t)
    if stamp_of(state) is None and driven:
        warn("The equations hold t, and this state has no time, so it is taken as t = 0. Pass t=.")
    return stamp_of(state) or 0.0
