"""Reference solutions. They serve to report errors, and nothing that trains imports this."""

import contextlib
import copy
import dataclasses
import itertools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.registry import make_prior, plain_solver
from hybridflow.errors import InputError, count
from hybridflow.io.rollouts.contents import Contents, Restart
from hybridflow.io.rollouts.writer import Writer
from hybridflow.model import Hybrid
from hybridflow.parallel.progress import progress_bar
from hybridflow.problem.grid import nested_points
from hybridflow.problem.problem import Problem
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.rollout import Options, Rollout, write_rollout
from hybridflow.simulation.schedule import Schedule, schedule, steps_or_until
from hybridflow.simulation.trajectory import Trajectory, recorded
from hybridflow.timestepping.timed_state import stamp_of


@steps_or_until
def reference(
    model: Hybrid,
    steps: int | None,
    *,
    until: float | None = None,
    initial: Any = None,
    every: int = 1,
    substeps: int | None = None,
    progress: bool = True,
    refine: int | None = None,
    like: Trajectory | None = None,
) -> Trajectory:
    """The problem's exact solution if it has one, or else a float64 solve on the target grid.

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
    group = model.parts.group
    if like is None:
        own = schedule(model.parts, steps, until, every)
    else:
        parts = model.parts.with_ends(tuple((like.step_times[1:] - like.times[0]).tolist()))
        parts.tau = like.tau
        own = Schedule(parts, int(like.steps[-1]), 1, like.steps.tolist())
    model = copy.copy(model)
    model.tau = own.parts.tau

    def write(path: Path) -> None:
        problem = model.parts.problem
        start = stamp_of(model.parts.states(initial)) or 0.0
        if isinstance(problem, Problem) and problem.exact and initial is None:
            write_states(own, path, lambda n: problem.exact_state(start + own.clock.time(n)), start)
            return
        coarse = problem.space.error_ratio is not None
        small = len(problem.points) < 3 and math.prod(problem.points) <= 10_000
        usual = 3 if coarse and small and substeps is None else 1
        if (factor := usual if refine is None else count("refine", refine)) > 1:
            if not (isinstance(problem, Problem) and coarse and factor % 2):
                raise InputError("refine must be odd, and is for problems in flux form.")
            states = _refined(model, problem, factor, initial, substeps, own, progress)
            write_states(own, path, states, start)
            return
        solver = plain_solver(model.parts.stepper.prior, problem.points, substeps)
        solver.adopt_substeps(
            model.tau, max(2 * solver.substeps(model.tau), _least_substeps(model))
        )
        parts = ModelParts(solver, model.tau, model.device, torch.float64, group=model.parts.group)
        parts.initial = model.parts.initial
        own_steps = dataclasses.replace(own, parts=parts.with_ends(own.parts.ends))
        write_rollout(own_steps, initial, Options(), path, label="reference" if progress else None)

    return recorded(group, write)


def _least_substeps(model: Hybrid) -> int:
    """A plan's steps are as long as its tolerance allows, so stability alone says too little."""
    if "plan" not in model.report:
        return 1
    if model.kind == "hybrid":
        return 8
    plan = model.report["plan"]
    return 8 * max(
        model.parts.stepper.prior.substeps(model.tau), plan.get("steps", 0) // len(plan["times"])
    )


def _refined(
    model: Hybrid,
    problem: Problem,
    factor: int,
    initial: Any,
    substeps: int | None,
    own: Schedule,
    shown: bool,
) -> Callable[[int], Tensor]:
    """From a step to a finer solve's values at the target's points. Ask for the steps in order."""
    solver = make_prior(
        problem.refined(factor, initial), {"backend": problem.space.backend, "substeps": substeps}
    )
    solver.adopt_substeps(model.tau, max(solver.substeps(model.tau), _least_substeps(model)))
    parts = ModelParts(solver, model.tau, model.device, torch.float64, group=model.parts.group)
    steps = own.steps
    run = Rollout.of(Schedule(parts.with_ends(own.parts.ends), steps), None, Options())
    positions = itertools.chain([run.start()], run.positions(run.start(), steps))
    bar = progress_bar("reference", steps, shown)

    @torch.no_grad()
    def state(step: int) -> Tensor:
        found = next(position for position in positions if position.step == step)
        bar.update(step - bar.n)
        if step == steps:
            bar.close()
        values: Tensor = nested_points(found.state, problem.axes, factor, parts.decomp)
        return values

    return state


def write_states(
    schedule: Schedule, path: Path, state_at: Callable[[int], Tensor], t: float = 0.0
) -> None:
    """A file like a rollout's from the time `t`. `state_at` is asked for the steps in order."""
    parts, steps = schedule.parts, schedule.steps
    space, start = parts.stepper.space, Restart(0, state_at(0), None, 0)
    contents = Contents(
        parts.decomp,
        space.state_fields,
        space.coordinates(),
        start.state,
        np.float64,
        parts.tau,
        schedule.written,
        "",
        False,
        parts.problem.outputs_at if parts.problem.outputs else None,
        start=t,
        ends=parts.ends,
        in_solids=parts.problem.in_solids,
    )
    with contextlib.closing(Writer(path, contents, steps, start, keep=False)) as writer:
        state, peaks_at = start.state, parts.problem.peaks_at
        peaks = peaks_at(state, t)
        for step in contents.written(steps).tolist()[1:]:
            peaks = peaks_at(state := state_at(step), contents.time(step), peaks)
            writer.write_state(step, state, peaks)
        writer.write_diagnostics(0, fallback=np.zeros(steps + 1))
        writer.commit(Restart(steps, state, None, 0))
