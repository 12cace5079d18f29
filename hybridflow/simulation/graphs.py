"""Replays a hybrid's step on a GPU as a CUDA graph: one launch in place of some hundreds."""

import contextlib
import dataclasses
import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from hybridflow.method.step import Stages, Stepper
from hybridflow.method.transfer import SpaceTransfer

_WARM_UP = 2  # steps that fill the caches before a capture. A shorter run gains nothing by one.


class _Operands(TorchFunctionMode):
    """Notes every tensor that an operation reads, without keeping it alive."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: list[weakref.ref[Tensor]] = []

    def __torch_function__(self, function: Any, _: Any, given: Any = (), named: Any = None) -> Any:
        self.seen += [weakref.ref(x) for x in tree_leaves((given, named)) if isinstance(x, Tensor)]
        return function(*given, **named or {})


@contextlib.contextmanager
def _refusing_to_wait() -> Iterator[None]:
    """Within it, an operation that waits for the GPU raises a `RuntimeError`."""
    before = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings(action="ignore"):  # torch calls the mode a prototype.
        torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode(before)


class _Graph:
    """The operations of `step`, captured for states that are shaped and typed as `like`.

    Raises `RuntimeError` if the step waits for the GPU, as one that chooses its substeps does.
    """

    def __init__(self, step: Callable[[Tensor], Stages], like: Tensor) -> None:
        self._state, self._graph = like.clone(), torch.cuda.CUDAGraph()
        with _refusing_to_wait(), _Operands() as operands:
            step(self._state)
        # A graph holds only addresses, and a cache may later drop the tensors that lie there.
        self._constants = [reference() for reference in operands.seen]
        with torch.cuda.device(like.device), torch.cuda.graph(self._graph):
            self._stages = step(self._state)

    def __call__(self, state: Tensor) -> Stages:
        self._state.copy_(state)
        self._graph.replay()
        predicted, fused, projected = self._stages
        return Stages(predicted.clone(), fused.clone(), projected.clone())


@dataclasses.dataclass(frozen=True)
class _Graphed(Stepper):
    """A stepper that replays its step once it has taken a few. An adjusted copy starts anew."""

    _calls: list[None] = dataclasses.field(default_factory=list, init=False)
    _graphs: dict[Any, _Graph | None] = dataclasses.field(default_factory=dict, init=False)

    def stages(self, state: Tensor, t: float) -> Stages:
        eager, kind = super().stages, (state.shape, state.dtype)
        if self.ends or torch.is_grad_enabled():
            return eager(state, t)
        if kind not in self._graphs and len(self._calls) < _WARM_UP:
            self._calls.append(None)
            return eager(state, t)
        if kind not in self._graphs:
            self._graphs[kind] = None
            with contextlib.suppress(RuntimeError):
                self._graphs[kind] = _Graph(lambda x: eager(x, t), state)
        return graph(state) if (graph := self._graphs[kind]) else eager(state, t)


def graphed(stepper: Stepper, like: Tensor) -> Stepper:
    """Return a stepper for states such as `like` that replays its step, if that is always the same.

    So the equations must not hold the time, and no part may be a user's code or run on other ranks.
    """
    prior, design = stepper.prior, stepper.corrector and stepper.corrector.design
    is_ours = (
        design
        and not (design.own or design.frequencies or stepper.extra)
        and isinstance(stepper.transfer, SpaceTransfer)
        and not getattr(prior, "has_own_step", True)
    )
    is_shared = stepper.decomp.distributed or getattr(prior.group, "size", 1) > 1
    if not (like.is_cuda and is_ours) or is_shared or stepper.space.timeline.driven:
        return stepper
    return _Graphed(**{x.name: getattr(stepper, x.name) for x in dataclasses.fields(Stepper)})
