"""Converts models, checkpoints and rollouts of earlier format versions as they are loaded.

Version 1 lacks some entries. In version 2 a state ends with two uniform channels for each
frequency of a periodic forcing: its phase, as a cosine and a sine. A network saw them too. Up to
version 3, formulas were taken at the grid's points, and never averaged over cells.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from hybridflow.support.types import Array

Tree = dict[str, Any]

_FIRST_WITH_MEANS = 4  # the format version from which formulas are averaged over cells
_SAME_PHASE = 1e-5  # radians: a smaller difference in misfit may be the round-off of float32


def mark_sampling(saved: Tree, version: int) -> None:
    """Note in the contents of a model or checkpoint file if its `version` sampled at points."""
    if version < _FIRST_WITH_MEANS and "report" in saved:
        saved["report"]["sampling"] = "points"


def state(
    values: Array, channels: int, dimension: int, frequencies: Sequence[float]
) -> tuple[Array, float]:
    """Strip the channels `cos(w t)` and `sin(w t)` from states that format version 2 stored.

    Returns the states `([batch,] channel, *space)`, and the earliest time `t` that fits those
    channels. States without them are returned unchanged, with the time 0.
    """
    axis = values.ndim - dimension - 1
    if axis < 0 or not frequencies or values.shape[axis] != channels + 2 * len(frequencies):
        return values, 0.0
    fields, phases = np.split(values, [channels], axis)
    cos, sin = np.moveaxis(phases, axis, 0).reshape(len(frequencies), 2, -1)[..., 0].T
    angles, rates = np.arctan2(sin, cos) % (2 * np.pi), np.array(frequencies)
    times = np.sort(np.outer(angles[0] + 2 * np.pi * np.arange(1000), 1 / rates).ravel())
    misses = abs(np.exp(1j * np.outer(times, rates))[..., None] - np.exp(1j * angles))
    misses = misses.min(axis=1).sum(axis=1)
    return fields, float(times[np.argmax(misses < misses.min() + _SAME_PHASE)])


def _weights(weights: Tree, channels: int, extra: int) -> Tree:
    """Convert the state dict of a version 2 corrector network to the present layout.

    Its scales and levels also covered `extra` channels, a forcing's `cos(w t)` and `sin(w t)`.
    Those of the inputs move to the "phases." keys, and those of the outputs are dropped.
    """
    if "input_scale" not in weights:  # It is the user's own.
        return weights
    level, scales = weights["level"], weights["input_scale"].unflatten(0, (-1, channels + extra))
    upgraded = weights | {
        name: weights[name][:channels]
        for name in {"level", "output_scale", "offset"} & set(weights)
    }
    if "matrices" in weights:
        upgraded["matrices"] = weights["matrices"][:channels, :channels]
    return upgraded | {
        "input_scale": scales[:, :channels].flatten(0, 1),
        "phases.level": level[channels:].flatten(),
        "phases.input_scale": scales[:, channels:].flatten(1),
    }


def _snapshot(saved: Tree | None, channels: int, frequencies: Sequence[float]) -> Tree | None:
    """Convert a stored version 2 corrector of a periodically forced PDE to the present layout.

    The forcing's `cos(w t)` and `sin(w t)` become separate inputs, and leave the state's channels.
    """
    if saved is None or saved["design"] is None:
        return saved
    weights = _weights(saved["weights"], channels, 2 * len(frequencies))
    # The order of the frequencies was not stored, but a faster phase changes more in a step.
    places = weights["phases.input_scale"][1, ::2].argsort(stable=True).argsort().tolist()
    ordered = sorted(frequencies)
    design = saved["design"] | {"frequencies": [ordered[place] for place in places]}
    scale = None if saved["scale"] is None else saved["scale"][:channels]
    return saved | {"design": design, "weights": weights, "scale": scale}


def tree(saved: Tree, channels: int, frequencies: Sequence[float]) -> Tree:
    """Convert the contents of a model or checkpoint file of any version to the present format.

    Its problem has `channels` in a state, and a periodic forcing with those `frequencies`.
    """
    saved = saved | {"report": dict(saved["report"])}
    if "plan" in saved and "initial state" in saved["plan"]:  # A checkpoint of version 1.
        saved["initial stamp"] = saved["plan"].pop("initial state")
        saved["report"]["field_scales"] = [1.0] * channels
        return saved
    initial, t = saved["initial"], saved.get("start", 0.0)
    if frequencies and initial.shape[1] == channels + 2 * len(frequencies):
        t = state(initial.numpy(), channels, initial.ndim - 2, frequencies)[1]
        initial = initial[:, :channels]
        for name in {"corrector", "best", "current"} & set(saved):
            saved[name] = _snapshot(saved[name], channels, frequencies)
        if "field_scales" in saved["report"]:
            saved["report"]["field_scales"] = saved["report"]["field_scales"][:channels]
        if "window" in saved:
            saved["window"]["states"] = saved["window"]["states"][:, :channels]
            saved["tensors"]["corrector"] = _weights(
                saved["tensors"]["corrector"], channels, 2 * len(frequencies)
            )
    return saved | {"initial": initial, "start": t}


def axes(file: Any) -> list[str]:
    """The names of the grid's axes in a rollout's `file`. Version 1 does not list them."""
    if "axes" in file.attrs:
        return list(file.attrs["axes"])
    task = file["tasks"][file.attrs["fields"][0]]
    return [dim.label for dim in task.dims][-len(task.attrs["scales"]) :]


def fingerprinted(
    file: Any,
    model: list[object],
    choices: list[object],
    as_stored: object,
    initial: Callable[[], Tensor],
) -> list[object]:
    """The items that are hashed to tell whether a rollout's `file` belongs to the run resuming it.

    They depend on the file's format version. `as_stored` is the corrector before any upgrade.
    """
    version = file.attrs["hybridflow_version"]
    if version == 1:
        return [*model, initial(), *choices]
    return [model[0], as_stored if version == 2 and as_stored else model[1], *choices]


def restart(file: Any, values: Array, channels: int) -> Array:
    """Strip the channels `cos(w t)` and `sin(w t)` from the restart states of a version 2 rollout.

    `values` is `(batch, channel, *space)`, and may hold several states side by side along its
    second axis. Each keeps its first `channels`. Values of other versions are returned unchanged.
    """
    stored = file["restart/state"].shape[2]
    if file.attrs["hybridflow_version"] != 2 or values.shape[1] % stored:
        return values
    states = values.reshape(len(values), -1, stored, *values.shape[2:])
    return states[:, :, :channels].reshape(len(values), -1, *values.shape[2:])


def commits(file: Any) -> list[tuple[int, int, int, int | None]]:
    """List the restart points in a rollout's `file` of any version, the latest first.

    Each is `(slot, step, substeps, checksum)`. The slot says which of the file's two restart
    buffers holds it. The checksum is None in a file that recorded none.
    """
    step, latest = file["restart/position"][0].tolist()
    if step < 0:
        return []
    if "record" not in file["restart"]:
        return [(latest % 2, step, 0, None)]
    return [
        (slot, *file["restart/record"][slot].tolist()) for slot in (latest % 2, (latest + 1) % 2)
    ]


def sweep_choices(request: Mapping[str, Any], options: Mapping[str, Any]) -> str:
    """Format the arguments of a parameter sweep as the text that its fingerprint hashes.

    The spelling is that of format version 3. It must not change, or stored sweeps would not match.
    """
    return (
        "Order(steps={steps!r}, until={until!r}, initial=None, every={every!r}, writes={writes!r}, "
        "stop={stop!r}, options=Options(estimate={estimate!r}, guard={guard!r}, "
        "corrected={corrected!r}, tile={tile!r}, fields={fields!r}, rehearsed=False, "
        "diagnostics=None, samples={samples!r}, parameters=None), certify={certify!r}, "
        "resume=False, is_durable={is_durable!r}, name='', shown=False)"
    ).format(**request, **options)
