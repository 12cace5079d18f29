"""Reference solutions. They serve to report errors, and nothing that trains imports this."""

import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from hybridflow.backends.registry import make_prior, plain_solver
from hybridflow.errors import InputError, count
from hybridflow.method.prior import BasePrior
from hybridflow.model import Hybrid
from hybridflow.parallel.progress import progress_bar
from hybridflow.problem.grid import nested_points
from hybridflow.problem.problem import Problem
from hybridflow.simulation.checks import ProgressCallback
from hybridflow.simulation.output import write_rollout, write_states
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.rollout import Options, Rollout
from hybridflow.simulation.schedule import Schedule, schedule
from hybridflow.simulation.trajectory import Trajectory, recorded

_SMALL = 10_000  # cells, up to which a reference in flux form can afford a finer grid
_FINER_STEPS = 8  # for each step of a plan, which puts the error in time far below the plan's


def reference(
    model: Hybrid,
    steps: int | None = None,
    *,
    until: float | None = None,
    initial: Any = None,
    every: int = 1,
    substeps: int | None = None,
    progress: bool = True,
    refine: int | None = None,
    like: Trajectory | None = None,
) -> Trajectory:
    """A reference solution on the target grid: the exact one if known, or else a float64 solve.

        truth = reference(model, 200)
        errors = model.rollout(200).rmse(truth)

    `steps`, `until`, `initial`, `every` and `progress` are those of `Hybrid.rollout`. Unless
    `substeps` is given, the solve takes twice as many as are stable at the start, at least eight
    for each of a plan, and more if it turns unstable. It has converged only if more substeps,
    and more points, do not change it. For a run with a stop or with given writes, pass that run as
    `like`, in place of `steps`.

    In flux form that grid's own error is as large as a hybrid's, so the solve has `refine` times
    the cells along each axis, an odd number. The default is 3 for up to 10,000 cells. It is 1
    for more, in 3-D, and with `substeps`.
    """
    if like is None:
        planned = schedule(model.parts, steps, until, every)
    else:
        parts = model.parts.with_ends(tuple((like.step_times[1:] - like.times[0]).tolist()))
        parts.tau = like.tau
        planned = Schedule(parts, int(like.steps[-1]), 1, like.steps.tolist())
    tau, label = planned.parts.tau, "reference" if progress else None

    def solving_with(solver: BasePrior, safety: int) -> Schedule:
        """The run's schedule for `solver` in float64, with `safety` times its stable substeps."""
        least = max(safety * solver.substeps(tau), _least_substeps(model))
        solver = solver.with_substeps(tau, least)
        parts = ModelParts(solver, tau, model.device, torch.float64, group=model.parts.group)
        parts.initial = model.parts.initial
        return dataclasses.replace(planned, parts=parts.with_ends(planned.parts.ends))

    def write(path: Path) -> None:
        problem, start = model.parts.problem, model.parts.read_states(initial).time
        if isinstance(problem, Problem) and problem.exact and initial is None:
            times = (start + planned.clock.time(step) for step in planned.written)
            write_states(planned, path, map(problem.exact_state, times), start)
            return
        is_low_order = problem.space.error_ratio is not None
        is_small = len(problem.points) < 3 and math.prod(problem.points) <= _SMALL
        usual = 3 if is_low_order and is_small and substeps is None else 1
        if (factor := usual if refine is None else count("refine", refine)) == 1:
            solver = plain_solver(model.parts.stepper.prior, problem.points, substeps)
            write_rollout(solving_with(solver, 2), initial, Options(), path, label=label)
            return
        if not (isinstance(problem, Problem) and is_low_order and factor % 2):
            raise InputError("refine must be odd, and is for problems in flux form.")
        settings = {"backend": problem.space.backend, "substeps": substeps}
        finer = solving_with(make_prior(problem.refined(factor), settings), 1)
        states = _written_states(finer, initial, progress)
        nested = (nested_points(x, problem.axes, factor, finer.parts.decomp) for x in states)
        write_states(planned, path, nested, start)

    return recorded(model.parts.group, write)


def _least_substeps(model: Hybrid) -> int:
    """The fewest substeps for each model step that make a reference solve beat a planned model."""
    if "plan" not in model.report:
        return 1
    if model.kind == "hybrid":
        return _FINER_STEPS
    plan, substeps = model.report["plan"], model.parts.stepper.prior.substeps(model.tau)
    return _FINER_STEPS * max(substeps, plan.get("steps", 0) // len(plan["times"]))


@torch.no_grad()
def _written_states(steps: Schedule, initial: Any, shown: bool) -> Iterator[Tensor]:
    """Run the schedule `steps` from `initial`, and yield the state at each output time."""
    rollout, written = Rollout(steps, initial, Options()), set(steps.written)
    yield rollout.initial
    with progress_bar("reference", steps.steps, shown) as bar:
        frames = rollout.frames(None, [ProgressCallback(bar)])
        yield from (frame.state for frame in frames if frame.step in written)
