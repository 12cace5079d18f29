"""The parts of an initial state that follow the parameters, or that pass gradients."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from hybridflow.support.channels import ComplexShape, Fields, channel_slices
from hybridflow.timestepping.timed_state import TimedState

Texts = dict[str, str | list[str | None]]  # of a field, or of each of its components


def texts_in(initial: Any, fields: Fields) -> Texts:
    """Those of the values that are expressions."""
    found: Texts = {}
    for name, value in _named(initial, fields).items() if isinstance(initial, Mapping) else ():
        if isinstance(value, str):
            found[name] = value
        elif isinstance(value, (list, tuple)) and any(isinstance(part, str) for part in value):
            found[name] = [part if isinstance(part, str) else None for part in value]
    return found


def _named(values: Mapping[str, Any], fields: Fields) -> dict[str, Any]:
    named = {str(name).replace(" ", ""): value for name, value in values.items()}
    return {name: value for name, value in named.items() if name in fields}


def overwritten(
    state: Tensor, values: Any, fields: Fields, evaluate: Callable[[str], Any]
) -> Tensor:
    """`state` was read from `values`. This takes their expressions and tensors again, in torch.

    `evaluate` gives `(batch, *components, *space)`, with a size of 1 where that is uniform.
    """
    again, space = functools.partial(overwritten, fields=fields, evaluate=evaluate), state.shape[2:]
    if isinstance(values, (list, tuple)) and len(values) == len(state):
        return torch.cat([again(*member) for member in zip(state.split(1), values)])
    values = values.values if isinstance(values, TimedState) else values
    if isinstance(values, Tensor):
        if not values.is_complex():
            return values.to(state).reshape(state.shape)
        values = dict.fromkeys(fields, values)

    def channels(value: Any, known: Tensor, is_complex: bool) -> Tensor:
        if isinstance(value, (list, tuple)):
            pairs = zip(value, known.chunk(len(value), 1))
            return _joined([channels(part, own, False) for part, own in pairs])
        if isinstance(value, str):
            value = torch.as_tensor(evaluate(value))
            value = value.expand(*value.shape[: -len(space)], *space)
            value = value.reshape(len(value), -1, *space)
        elif isinstance(value, Tensor):
            count = known.shape[1] // (1 + is_complex)
            value = (value if value.ndim else value.expand(count, *space)).reshape(
                -1, count, *space
            )
        else:
            return known
        if is_complex:
            value = torch.cat([(value + 0j).real, (value + 0j).imag], 1)
        return torch.as_tensor(value.to(known).expand(-1, *known.shape[1:]))

    given = _named(values, fields) if isinstance(values, Mapping) else {}
    return _joined(
        [
            channels(given.get(name), state[:, part], isinstance(fields[name], ComplexShape))
            for name, part in channel_slices(fields).items()
        ]
    )


def _joined(parts: list[Tensor]) -> Tensor:
    batch = max(map(len, parts))
    return torch.cat([part.expand(batch, *part.shape[1:]) for part in parts], 1)
