"""Raises a run to float64 where the round-off of float32 would swallow what changes in it."""

import contextlib
import copy

import torch
from torch import Tensor

from hybridflow.errors import InputError
from hybridflow.method.norms import field_rms
from hybridflow.simulation.guard import BLOCK
from hybridflow.simulation.loop import Callback, Frame
from hybridflow.simulation.parts import ModelParts
from hybridflow.timestepping.timed_state import TimedState

# Each step may lose a field's last digit, and always in the same direction. A whole run's loss may
# be this share of how much the field varies, and of how much it changes.
_MOST_LOST = 0.01
_FIRST_STEPS = 3  # A field may start from rest, so its change is judged in up to so many steps.
STEPS_TO_A_STOP = 1000  # assumed of a run whose number of steps is only a limit
_GROWN = 10  # A field that is so many times its initial size may have gained an offset.


def in_dtype(parts: ModelParts, dtype: torch.dtype) -> ModelParts:
    """A copy of a model whose runs keep to `dtype`, or the model itself if that was not open."""
    if not parts.may_raise_precision:
        return parts
    other = copy.copy(parts)
    other.dtype, other.may_raise_precision = dtype, False
    return other


def _rounds_away(parts: ModelParts, start: TimedState, steps: int) -> bool:
    """Whether round-off may spoil any field of any member in so many `steps` from `start`."""
    stepper, fields = parts.stepper, parts.problem.state_fields
    after, eps = stepper.transfer.restrict(start.values), torch.finfo(start.values.dtype).eps

    def rms(states: Tensor) -> Tensor:
        return field_rms(parts.decomp, states, fields)

    for step in range(min(steps, _FIRST_STEPS)):
        before, t = after, start.time + stepper.clock.time(step)
        after = stepper.prior.advance(before, t, stepper.clock.size(step))
        change, spread = rms(after - before), rms(after - parts.decomp.grid_mean(after))
        seen = torch.minimum(steps * change, spread + _FIRST_STEPS * change)
        if not (steps * eps * rms(after) > _MOST_LOST * seen).any():
            return False
    return True


def _steps_in_float64(parts: ModelParts, start: TimedState) -> bool:
    """Whether the model's prior, which may be a user's own, takes and returns float64."""
    stepper = parts.stepper
    with contextlib.suppress(RuntimeError):  # as torch raises if two types meet
        coarse = stepper.transfer.restrict(start.values.double())
        return stepper.prior.advance(coarse, start.time, stepper.tau).dtype == torch.float64
    return False


@torch.no_grad()
def dtype_for(parts: ModelParts, start: TimedState, steps: int) -> torch.dtype:
    """The type in which a model should take so many `steps` from the states `start`.

    That is its own, unless its user left the choice open and float32 is too coarse for the run.
    """
    is_open = parts.may_raise_precision and parts.dtype == torch.float32 and steps
    if not (is_open and _rounds_away(parts, start, steps)):
        return parts.dtype
    return _float64(parts, start)


def _float64(parts: ModelParts, start: TimedState) -> torch.dtype:
    """Return float64, or refuse the run from `start` if the model's prior cannot take that."""
    if not (parts.stepper.prior.widest_dtype or _steps_in_float64(parts, start)):
        raise InputError(
            f"{type(parts.prior).__name__}.step works only in float32, whose round-off would "
            "swallow the changes in this run. Let it keep the type of its state, or subtract the "
            "field's offset. If the changes do not matter, pass dtype=torch.float32 to Hybrid."
        )
    return torch.float64


@torch.no_grad()
def widest_dtype(parts: ModelParts) -> torch.dtype:
    """The most precise type that a model can run in: float64, unless a user's prior prevents it."""
    if parts.stepper.prior.widest_dtype or parts.dtype == torch.float64:
        return torch.float64
    start = parts.timed_states()
    is_free = parts.may_raise_precision and _steps_in_float64(parts, start)
    return torch.float64 if is_free else dtype_for(parts, start, _FIRST_STEPS)


class OffsetArose(Exception):
    """Raised if a run in float32 needs more precision. The argument is its model in float64."""


class OffsetWatch(Callback):
    """Raises `OffsetArose` once a field has grown into an offset that swamps its variation.

    `parts` is the model as the run was asked of it. The run takes `steps` from `initial`.
    """

    def __init__(self, parts: ModelParts, initial: Tensor, steps: int) -> None:
        self._parts, self._steps = parts, steps
        is_open = parts.may_raise_precision and initial.dtype == torch.float32
        self._first = self._rms(initial) if is_open else None

    def _rms(self, states: Tensor) -> Tensor:
        return field_rms(self._parts.decomp, states, self._parts.problem.state_fields)

    def handle(self, frame: Frame, previous: Frame) -> None:
        is_due = frame.step % BLOCK == 0 or frame.step == self._steps or frame.stop
        if self._first is None or not is_due:
            return
        parts, state, sizes = self._parts, frame.state, self._rms(frame.state)
        spread = self._rms(state - parts.decomp.grid_mean(state))
        is_lost = frame.step * torch.finfo(state.dtype).eps * sizes > _MOST_LOST * spread
        if (is_lost & (sizes > _GROWN * self._first.to(sizes))).any():
            raise OffsetArose(in_dtype(parts, _float64(parts, parts.timed_states())))
