"""A batch of states paired with its time, and how that time travels with a user's tensors.

Inside the package, time is an argument, or the `time` of a `TimedState`. Only the public methods
(`step`, `state` and `initial_state`) hand out tensors that remember their time, so that a user's
loop over `step(state)` need not count it.
"""

import contextlib
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from hybridflow.errors import InputError

_ATTRIBUTE = "_hybridflow_time"
_LARGEST_TIME = 1e300  # A time beyond this is about to overflow float64, and counts as infinite.


@dataclass(frozen=True)
class TimedState:
    """A batch of states `(batch, channel, *space)`, with the time at which they hold."""

    values: Tensor
    time: float = 0.0

    @classmethod
    def from_user(cls, state: Tensor, t: Any = None, default: float = 0.0) -> "TimedState":
        """Pair a user's tensor with its time: `t`, or else that of its tag, or else `default`."""
        return cls(state, getattr(state, _ATTRIBUTE, default) if t is None else checked_time(t))

    def for_user(self) -> Tensor:
        """A view of the state's tensor that is tagged with its time, for a user to pass back in.

        Tensors that are computed from the view lose the tag.
        """
        view = self.values.view(self.values.shape)
        setattr(view, _ATTRIBUTE, self.time)
        return view

    def to(self, *arguments: Any) -> "TimedState":
        """The same states on another device or in another type, as by `Tensor.to`."""
        return TimedState(self.values.to(*arguments), self.time)


def checked_time(t: Any) -> float:
    """`t` as a float. Raises `InputError` unless it is one finite number."""
    with contextlib.suppress(TypeError, ValueError, RuntimeError):
        if abs(t) < _LARGEST_TIME:
            return float(t)
    raise InputError(f"A time must be one finite number, not {t!r}.")
