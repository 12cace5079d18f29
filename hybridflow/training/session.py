"""Trains a model's parts, with a checkpoint on disk to go on from."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import numpy as np
from torch import Tensor

from hybridflow.hybrid.assembly import Assembly
from hybridflow.hybrid.records import Report
from hybridflow.storage import tensor_files
from hybridflow.training.fitting import Fitting, Progress, Task

SAMPLER_DRAWS = 6


def initial_states(parts: Assembly, initial: Any) -> Callable[[np.random.Generator], Tensor]:
    """From one state, a list of them, or a sampler."""
    if callable(initial):
        return lambda random: parts.states([initial(random) for _ in range(SAMPLER_DRAWS)])
    fixed = parts.states(initial)
    return lambda _: fixed


def train(
    parts: Assembly, task: Task, checkpoint: Path | None, resume: bool, shown: bool
) -> Report:
    """Gives `parts` the best corrector that is found."""
    fitting, resumed = Fitting(task, shown), None
    plan = {"window": task.window, "horizon": task.horizon, **dataclasses.asdict(task.settings)}
    stamp = plan | {"initial state": tensor_files.fingerprint({"": fitting.initial.half()})[:12]}
    if checkpoint is not None and resume and checkpoint.exists():
        saved = tensor_files.read(checkpoint, "checkpoint")
        remedy = "Resume with the same settings, or start again with --overwrite."
        identity = parts.identity_beside(saved["identity"])
        tensor_files.require_same(checkpoint, saved["identity"], identity, remedy)
        tensor_files.require_same(checkpoint, saved["plan"], stamp, remedy)
        resumed = cast(Progress, saved)

    def save(progress: Callable[[], Progress]) -> None:
        if checkpoint is not None:
            whole = {**progress(), "identity": parts.identity(), "plan": stamp}
            tensor_files.write(checkpoint, "checkpoint", whole)

    parts.stepper, report = fitting.run(resumed, save)
    report["settings"] = plan
    return report
