"""Runs the training of a hybrid model, with a checkpoint file from which it can resume."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from hybridflow.errors import InputError, UnsupportedError
from hybridflow.io import tensor_files
from hybridflow.io.migrations.checkpoints import initial_stamp
from hybridflow.io.records import Identity, Report
from hybridflow.io.tensor_files import Spread
from hybridflow.method.corrector import Design
from hybridflow.method.norms import nearly_equal
from hybridflow.method.snapshots import snapshot
from hybridflow.parallel import blocks
from hybridflow.settings import Settings
from hybridflow.simulation.model_files import upgraded
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.precision import dtype_for
from hybridflow.simulation.variants import parametrised, understood_ranges, variant, varied_problem
from hybridflow.support.ranges import corners, inside, placed
from hybridflow.training.fitting import Fitting, Progress, TrainingTask
from hybridflow.training.ranges import Draw, Member, Pool

SAMPLER_DRAWS = 6  # how many states of a user's sampler make one batch of initial states
_INNER_MEMBERS = 8  # how many sets of values inside the ranges are trained on, for each parameter


def chosen_settings(given: dict[str, Any], has_tests: bool, has_module: bool) -> Settings:
    """Return the settings that a user has `given`, and refuse any that their recipe would ignore.

    With a user's own corrector module and no recipe, a setting of the paper's recipe selects that.
    """
    settings = Settings.of(given)
    asked = {"test_functions": has_tests, "regularisers": settings.regularisers}
    asked |= {
        "loss": settings.loss == "paper",
        "unroll": has_module and settings.unroll is not None,
    }
    for name in (name for name, is_asked in asked.items() if is_asked):
        if has_module and "recipe" not in given:
            settings = dataclasses.replace(settings, recipe="paper")
        if settings.recipe != "paper":
            raise InputError(f"The default recipe does not take this {name}. Use recipe='paper'.")
    if settings.loss == "residual" and settings.recipe == "paper" and (has_tests or has_module):
        raise InputError(
            "With your own corrector or test functions, the paper's recipe has the paper's loss. "
            "For loss='residual', use the default recipe, without test functions."
        )
    return settings


def initial_states(parts: ModelParts, initial: Any) -> Draw:
    """Return a source of initial states, from a user's one state, list of states or sampler."""
    if callable(initial):
        return lambda random: parts.timed_states([initial(random) for _ in range(SAMPLER_DRAWS)])
    fixed = parts.read_states(initial)
    return lambda _: fixed.to(parts.device, parts.dtype)


def training_dtype(
    parts: ModelParts, draw: Draw, horizon: int, seed: int, resumed: Path | None
) -> torch.dtype:
    """The type in which to train from the states of `draw`: that of a `resumed` checkpoint, if any.

    Otherwise it is the type that a run to the `horizon` needs.
    """
    if resumed and parts.may_raise_precision and parts.decomp.first(resumed.exists):
        states: Tensor = tensor_files.read(resumed, "checkpoint")["window"]["states"]
        return states.dtype
    return dtype_for(parts, draw(np.random.default_rng(seed)), horizon)


def with_sampling(parts: ModelParts, report: Report) -> Report:
    """Return `report` for a file, with a note if the model's problem samples at the points."""
    is_at_points = getattr(parts.problem, "sampling", None) == "points"
    return report | {"sampling": "points"} if is_at_points else report


def was_at_points(parts: ModelParts, checkpoint: Path) -> bool:
    """Return whether a `checkpoint` exists, and its training took formulas at the points."""
    exists = parts.decomp.first(checkpoint.exists)
    return exists and "sampling" in tensor_files.read(checkpoint, "checkpoint")["report"]


def for_ranges(parts: ModelParts, task: TrainingTask, initial: Any, given: Any) -> TrainingTask:
    """Return `task` extended to the ranges of parameters that a user has `given`.

    Unless the user has set its length, the training gets twice the default iterations and budget.
    """
    ranges, settings = understood_ranges(parametrised(parts.prior.problem), given), task.settings
    if settings.recipe != "default" or task.module:
        raise UnsupportedError("Only the default recipe and its corrector take ranges.")
    if parts.decomp.distributed and not parts.stepper.prior.varies_on_blocks:
        raise UnsupportedError("Around Dedalus, ranges are trained in one process. Drop mpiexec.")
    if settings.iterations is None and settings.budget is None:
        iterations, budget = settings.limits()
        settings = dataclasses.replace(settings, iterations=2 * int(iterations), budget=2 * budget)

    def member(values: dict[str, float]) -> Member:
        varied = variant(parts, varied_problem(parts, values))
        return Member(varied.stepper.using(None), initial_states(varied, initial), settings.seed)

    outer = list(map(member, [*corners(ranges), placed(ranges, [0.5] * len(ranges))]))
    inner = list(map(member, inside(ranges, _INNER_MEMBERS * len(ranges), settings.seed)))
    pool = Pool(ranges, outer, inner, task.window, task.horizon)
    stepper, draw = pool.leader.stepper, pool.leader.draw
    return dataclasses.replace(task, stepper=stepper, draw=draw, settings=settings, pool=pool)


def has_test_functions(parts: ModelParts, checkpoint: Path) -> bool:
    """Return whether a distributed model's checkpoint was trained with explicit test functions.

    They are written for whole fields, so such a training must go on with the state on one rank.
    """
    if not parts.decomp.distributed or not parts.group.first(checkpoint.exists):
        return False
    current = tensor_files.read(checkpoint, "checkpoint")["current"]
    design = current and current["design"] and Design.of(current["design"])
    return bool(design and design.recipe == "paper" and not design.balanced)


def _continued(task: TrainingTask, saved: Any) -> TrainingTask:
    """Return the training `task` adjusted to resume from the checkpoint `saved`.

    It takes the checkpoint's substeps, and its `dilation` and `unroll` where those are unset.
    """
    unset = [key for key in ("dilation", "unroll") if getattr(task.settings, key) is None]
    settings = dataclasses.replace(task.settings, **{key: saved["plan"][key] for key in unset})
    design = saved["current"] and saved["current"]["design"]
    # A module with no design was trained by the paper's loop, whatever the checkpoint calls it.
    if task.module and not design:
        settings = dataclasses.replace(settings, recipe="paper")
        saved["plan"]["recipe"] = "paper"
    substeps = saved["identity"]["prior"].get("substeps")
    stepper = task.stepper.with_substeps(substeps) if substeps else task.stepper
    return dataclasses.replace(task, settings=settings, stepper=stepper)


def _started_from(parts: ModelParts, saved: Any, initial: Tensor) -> bool:
    """Return whether the training in a checkpoint began with the `initial` states."""
    if "initial stamp" in saved:
        return bool(saved["initial stamp"] == initial_stamp(blocks.whole(parts.decomp, initial)))
    theirs = blocks.local_block(parts.decomp, saved["initial"], len(parts.problem.points))
    return nearly_equal(parts.decomp, theirs, initial, parts.stepper.scales_for(initial))


def train(
    parts: ModelParts, task: TrainingTask, checkpoint: Path | None, resume: bool, shown: bool
) -> Report:
    """Train a corrector as `task` says, put the best in the model's `parts`, and return a report.

    The training is saved to any `checkpoint` as it goes. With `resume`, it goes on from that file
    if it exists, and if it holds the same model, settings and initial states.
    """
    saved = None
    if checkpoint and resume and parts.decomp.first(checkpoint.exists):
        saved = upgraded(parts, tensor_files.read(checkpoint, "checkpoint"))
        task = _continued(task, saved)
    fitting = Fitting(task, shown)
    plan = {"window": task.window, "horizon": task.horizon, **dataclasses.asdict(task.settings)}
    plan |= {"ranges": task.pool.ranges} if task.pool else {}

    others: dict[str, Any] = {"start": fitting.base.start, "test functions": len(task.tests or ())}
    others["optimiser"] = task.hooks.optimiser_name

    def identity() -> Identity:
        return parts.identity(fitting.base.prior.substeps(parts.tau))

    def save(progress: Callable[[], Progress]) -> None:
        if checkpoint:
            tree = progress() | {"identity": identity(), "plan": plan}
            tree["report"] = with_sampling(parts, cast(Report, tree["report"]))
            tree["window"] = {**tree["window"], "states": Spread(tree["window"]["states"])}
            tree |= {"initial": Spread(fitting.initial), **others}
            tensor_files.write(parts.decomp, checkpoint, "checkpoint", tree)

    if checkpoint and saved:
        remedy = "Resume with the same settings, or start again with --overwrite."
        tensor_files.require_same(checkpoint, saved["identity"], identity(), remedy)
        tensor_files.require_same(checkpoint, saved["plan"], plan, remedy)
        saved.setdefault("optimiser", "")
        recorded = {key: saved.get(key, value) for key, value in others.items()}
        tensor_files.require_same(checkpoint, recorded, others, remedy)
        if not _started_from(parts, saved, fitting.initial):
            raise InputError(f"{checkpoint} was trained from another initial state. {remedy}")
    stepper, report = fitting.run(saved, save)
    if task.pool:  # The corrector moves from the pool's leader to the model's own parameters.
        parts.restore(report, snapshot(stepper), stepper.prior.substeps(parts.tau))
    else:
        parts.use_stepper(stepper)
    if saved is None:
        parts.as_stored = None
    report["settings"] = plan
    return report
