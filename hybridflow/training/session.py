"""Trains a model's parts, with a checkpoint on disk to go on from."""

import contextlib
import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import numpy as np

from hybridflow.errors import InputError, UnsupportedError
from hybridflow.io import tensor_files
from hybridflow.io.records import Identity, Report
from hybridflow.io.safe_writes import locked
from hybridflow.io.tensor_files import Spread
from hybridflow.method.corrector import Design
from hybridflow.method.norms import nearly_equal
from hybridflow.method.snapshots import revive, snapshot
from hybridflow.parallel import blocks
from hybridflow.simulation.model_files import upgraded
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.variants import (
    parametrised,
    understood_ranges,
    variant,
    varied_problem,
)
from hybridflow.support.ranges import corners, inside, placed
from hybridflow.timestepping.timed_state import TimedState
from hybridflow.training.fitting import Fitting, Progress, TrainingTask
from hybridflow.training.ranges import Member, Pool

SAMPLER_DRAWS = 6
_POOL = 8  # values inside the ranges, for each parameter


def initial_states(parts: ModelParts, initial: Any) -> Callable[[np.random.Generator], TimedState]:
    """From one state, a list of them, or a sampler."""

    def draw(random: np.random.Generator) -> TimedState:
        return parts.timed_states([initial(random) for _ in range(SAMPLER_DRAWS)])

    if callable(initial):
        return draw
    fixed = parts.timed_states(initial)
    return lambda _: fixed


def for_ranges(parts: ModelParts, task: TrainingTask, initial: Any, given: Any) -> TrainingTask:
    """With a pool of members. Unless it has limits of its own, it gets twice the training."""
    ranges, settings = understood_ranges(parametrised(parts), given), task.settings
    if settings.recipe != "default" or task.module:
        raise UnsupportedError("Only the default recipe and its corrector take ranges.")
    if parts.decomp.distributed and not parts.stepper.prior.varies_on_blocks:
        raise UnsupportedError("Around Dedalus, ranges are trained in one process. Drop mpiexec.")
    if settings.iterations is None and settings.budget is None:
        iterations, budget = settings.limits()
        settings = dataclasses.replace(settings, iterations=2 * int(iterations), budget=2 * budget)

    def member(values: dict[str, float]) -> Member:
        own = variant(parts, varied_problem(parts, values))
        return Member(own.stepper.using(None), initial_states(own, initial))

    judged = list(map(member, [*corners(ranges), placed(ranges, [0.5] * len(ranges))]))
    others = list(map(member, inside(ranges, _POOL * len(ranges), settings.seed)))
    pool = Pool.of(judged, others, task.window, task.horizon, settings.seed)
    stepper, draw = pool.judged[0]
    return dataclasses.replace(
        task, stepper=stepper, draw=draw, settings=settings, ranges=ranges, pool=pool
    )


def has_test_functions(parts: ModelParts, checkpoint: Path) -> bool:
    """Whether a training that it holds has explicit ones, which are written for whole fields."""
    if not parts.decomp.distributed or not parts.group.first(checkpoint.exists):
        return False
    current = tensor_files.read(checkpoint, "checkpoint")["current"]
    design = current and current["design"] and Design.of(current["design"])
    return bool(design and design.recipe == "paper" and not design.balanced)


def train(
    parts: ModelParts, task: TrainingTask, checkpoint: Path | None, resume: bool, shown: bool
) -> Report:
    """Gives `parts` the best corrector that is found."""
    saved = None
    if checkpoint is not None and resume and parts.decomp.first(checkpoint.exists):
        saved = upgraded(parts, tensor_files.read(checkpoint, "checkpoint"))
        # What is left unset is as the checkpoint has it.
        unset = [key for key in ("dilation", "unroll") if getattr(task.settings, key) is None]
        settings = dataclasses.replace(task.settings, **{k: saved["plan"][k] for k in unset})
        task = dataclasses.replace(task, settings=settings)
        if "substeps" in (prior := saved["identity"]["prior"]):
            task = dataclasses.replace(task, stepper=task.stepper.with_substeps(prior["substeps"]))
    fitting, resumed = Fitting(task, shown), None

    def identity() -> Identity:
        return parts.identity(fitting.base.prior.substeps(parts.tau))

    plan = {"window": task.window, "horizon": task.horizon, **dataclasses.asdict(task.settings)}
    plan |= {"ranges": task.ranges} if task.ranges else {}
    if checkpoint is not None and saved is not None:
        remedy = "Resume with the same settings, or start again with --overwrite."
        tensor_files.require_same(checkpoint, saved["identity"], identity(), remedy)
        stamp = saved.get("initial stamp")  # in place of the state itself
        tensor_files.require_same(checkpoint, saved["plan"], plan, remedy)
        if not (
            stamp
            == tensor_files.fingerprint({"": blocks.whole(parts.decomp, fitting.initial).half()})[
                :12
            ]
            if stamp
            else nearly_equal(
                parts.decomp,
                blocks.own(parts.decomp, saved["initial"], len(parts.problem.points)),
                fitting.initial,
                parts.stepper.scales_for(fitting.initial),
            )
        ):
            raise InputError(f"{checkpoint} was trained from another initial state. {remedy}")
        resumed = cast(Progress, saved)

    def save(progress: Callable[[], Progress]) -> None:
        if checkpoint is not None:
            state = progress()
            whole = {
                **state,
                "window": {**state["window"], "states": Spread(state["window"]["states"])},
                "identity": identity(),
                "plan": plan,
                "initial": Spread(fitting.initial),
                "start": fitting.base.start,
            }
            tensor_files.write(parts.decomp, checkpoint, "checkpoint", whole)

    with contextlib.nullcontext() if checkpoint is None else locked(checkpoint, parts.decomp):
        stepper, report = fitting.run(resumed, save)
    if task.pool:  # It was trained around the hardest member.
        own = parts.stepper.with_report(report, parts.device)
        own = own.with_substeps(stepper.prior.substeps(own.tau))
        stepper = revive(own, snapshot(stepper), None, fitting.initial)
    parts.use_stepper(stepper)
    if saved is None:
        parts.as_stored = None
    report["settings"] = plan
    return report
