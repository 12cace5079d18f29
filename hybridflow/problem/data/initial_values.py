"""Evaluates an initial state again in torch, for new parameter values or for gradients."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from hybridflow.problem.data.state_reader import without_spaces
from hybridflow.support.channels import ComplexShape, Fields, channel_slices
from hybridflow.timestepping.timed_state import TimedState

# The expression of each field, or of each of its components, with None for one that has none.
Texts = dict[str, str | list[str | None]]


def texts_in(initial: Any, fields: Fields) -> Texts:
    """Pick out those of a user's `initial` values that are expressions in text, by field name."""
    texts: Texts = {}
    given = without_spaces(initial) if isinstance(initial, Mapping) else {}
    for name, value in given.items():
        if isinstance(value, str):
            texts[name] = value
        elif isinstance(value, (list, tuple)) and any(isinstance(part, str) for part in value):
            texts[name] = [part if isinstance(part, str) else None for part in value]
    return {name: text for name, text in texts.items() if name in fields}


def overwritten(
    state: Tensor, values: Any, fields: Fields, evaluate: Callable[[str], Any]
) -> Tensor:
    """Rebuild an initial `state` in torch from the expressions and tensors in `values`.

    `state`, of shape `(batch, channel, *space)`, was read from `values` through NumPy, which
    loses gradients. `evaluate` gives an expression as `(batch, *components, *space)`, with a
    size of 1 where it is uniform.
    """
    space = state.shape[2:]
    if isinstance(values, (list, tuple)) and len(values) == len(state):
        members = zip(state.split(1), values)
        return torch.cat([overwritten(*member, fields, evaluate) for member in members])
    values = values.values if isinstance(values, TimedState) else values
    if isinstance(values, Tensor):
        if not values.is_complex():
            return values.to(state).reshape(state.shape)
        values = dict.fromkeys(fields, values)

    def channels(value: Any, known: Tensor, is_complex: bool) -> Tensor:
        """Evaluate one field's initial `value`, an expression or a tensor, shaped as `known` is.

        A list gives one value for each component. Any other kind of value keeps `known`, the
        field's components `(batch, channel, *space)` as they were read through NumPy.
        """
        if isinstance(value, (list, tuple)):
            return _joined([channels(*x, False) for x in zip(value, known.chunk(len(value), 1))])
        if isinstance(value, str):
            value = torch.as_tensor(evaluate(value))
            value = value.expand(*value.shape[: -len(space)], *space)
            value = value.reshape(len(value), -1, *space)
        elif isinstance(value, Tensor):
            shape = (known.shape[1] // (1 + is_complex), *space)
            value = (value if value.ndim else value.expand(shape)).reshape(-1, *shape)
        else:
            return known
        if is_complex:
            value = torch.stack([(value + 0j).real, (value + 0j).imag], 2).flatten(1, 2)
        return torch.as_tensor(value.to(known).expand(-1, *known.shape[1:]))

    given = without_spaces(values) if isinstance(values, Mapping) else {}
    parts = [
        channels(given.get(name), state[:, part], isinstance(fields[name], ComplexShape))
        for name, part in channel_slices(fields).items()
    ]
    return _joined(parts)


def _joined(parts: list[Tensor]) -> Tensor:
    """Concatenate tensors `(batch, channel, *space)` along axis 1, broadcasting a batch of one."""
    batch = max(map(len, parts))
    return torch.cat([part.expand(batch, *part.shape[1:]) for part in parts], 1)
