"""Gradient checkpointing: backpropagation through n time steps in about sqrt(n) memory."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

# Takes some steps from the carried tensors, with the parameters. Returns the carried tensors after
# them, and then all that those steps write.
March = Callable[[range, Sequence[Tensor], Sequence[Tensor]], Sequence[Tensor]]
MOST_BYTES = 2**28  # the most memory that one autograd graph may hold
_NODE = 700  # bytes that a graph takes beside each tensor that it saves


class _Recomputed(torch.autograd.Function):
    """Runs a function without a graph, and again with one when its gradient is needed.

    Unlike `torch.utils.checkpoint`, the first run has gradients off, and so can be compiled.
    """

    @staticmethod
    def forward(context: Any, function: Callable[..., Sequence[Tensor]], *given: Tensor) -> Any:
        context.function = function
        context.save_for_backward(*given)
        return tuple(function(*(x.detach() for x in given)))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *gradients: Tensor) -> Any:
        needs = context.needs_input_grad[1:]
        leaves = [x.detach().requires_grad_(need) for x, need in zip(context.saved_tensors, needs)]
        with torch.enable_grad():
            pairs = [
                pair for pair in zip(context.function(*leaves), gradients) if pair[0].requires_grad
            ]
        if not pairs:
            return (None,) * (1 + len(needs))
        results, weights = zip(*pairs)
        wanted = [leaf for leaf in leaves if leaf.requires_grad]
        grads = iter(torch.autograd.grad(results, wanted, weights, allow_unused=True))
        return None, *(next(grads) if need else None for need in needs)


def graph_bytes(work: Callable[[], object]) -> int:
    """Estimate the bytes that autograd would keep for the backward pass of the call `work()`."""
    total = 0

    def count(tensor: Tensor) -> None:
        nonlocal total
        total += _NODE + tensor.numel() * tensor.element_size()

    with torch.autograd.graph.saved_tensors_hooks(count, lambda _: torch.zeros(0)):
        work()
    return total


def checkpointed(
    march: March, steps: range, carried: Sequence[Tensor], given: Sequence[Tensor], most: int
) -> list[Tensor]:
    """Take time `steps` by calling `march`, with at most `most` steps in any one autograd graph.

    `carried` are the tensors that pass from step to step, and `given` the parameters. Returns the
    carried tensors after the last step, followed by all that the steps output. A longer run is cut
    into stretches that keep only their first state, and are taken again in the backward pass.
    """
    if len(steps) <= most or not torch.is_grad_enabled():
        return list(march(steps, carried, given))
    size, count, written = max(most, math.isqrt(len(steps))), len(carried), list[Tensor]()

    def stretch(some: range, *tensors: Tensor) -> list[Tensor]:
        return checkpointed(march, some, tensors[:count], tensors[count:], most)

    for first in range(0, len(steps), size):
        function = functools.partial(stretch, steps[first : first + size])
        results = _Recomputed.apply(function, *carried, *given)  # type: ignore[no-untyped-call]
        carried, written = results[:count], [*written, *results[count:]]
    return [*carried, *written]
