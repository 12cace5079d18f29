"""Reference solutions. They serve to report errors, and nothing that trains imports this."""

import contextlib
import functools
from pathlib import Path
from typing import Any

import numpy as np
import torch

from hybridflow.backends.registry import plain_solver
from hybridflow.errors import InstabilityError, count
from hybridflow.hybrid.assembly import Assembly
from hybridflow.model import Hybrid
from hybridflow.running.rollout import Options, write_rollout
from hybridflow.spaces.problem import Problem
from hybridflow.storage.rollout_files import Layout, Writer
from hybridflow.support.tensors import rms
from hybridflow.trajectory import Trajectory, recorded


def _plain(model: Hybrid, substeps: int | None) -> Assembly:
    """The most accurate backend for the model's problem, alone and in float64."""
    prior = plain_solver(model.prior, model.problem.points, substeps)
    return Assembly(prior, model.tau, model.device, torch.float64, team=model.parts.team)


def reference(
    model: Hybrid,
    steps: int,
    *,
    initial: Any = None,
    every: int = 1,
    substeps: int | None = None,
    progress: bool = True,
) -> Trajectory:
    """The problem's exact solution if it has one, or else a float64 solve on the target grid.

        truth = reference(model, 200)
        errors = model.rollout(200).rmse(truth)

    `steps`, `initial`, `every` and `progress` are those of `Hybrid.rollout`. Unless `substeps` is
    given, the solve takes twice as many as are stable at the start, and more if it turns
    unstable. It has converged only if more substeps, and more points, do not change it.
    """
    problem, team = model.problem, model.parts.team
    steps, options = count("steps", steps, 0), Options(count("every", every))
    if isinstance(problem, Problem) and problem.exact and initial is None:
        return recorded(team, lambda path: _exact(problem, model.tau, steps, every, path))
    stable = plain_solver(model.prior, problem.points, substeps).substeps(model.tau)
    for taken in (2 * stable, 4 * stable, 8 * stable) if substeps is None else (stable,):
        with contextlib.suppress(InstabilityError):
            solve = functools.partial(write_rollout, _plain(model, taken), steps, initial, options)
            run = recorded(team, functools.partial(solve, label="reference" if progress else None))
            if substeps is not None or team.run(functools.partial(_ends_stable, model, run, taken)):
                return run
    raise InstabilityError(
        f"The reference solve on the target grid is unstable with {taken} substeps. Give "
        "`reference` more. If that fails, the grid is too coarse, or the PDE itself blows up."
    )


def _ends_stable(model: Hybrid, run: Trajectory, substeps: int) -> bool:
    """An unstable run can end before it overflows. Its next step then depends on the substeps."""
    first, last = (torch.from_numpy(run.state(row)).to(model.device) for row in (0, -1))
    same, finer = (_plain(model, n).stepper(last) for n in (substeps, 2 * substeps))
    allowed = 1e-2 * rms(finer - last) + 1e-10 * rms(first)
    return bool((allowed.isfinite() & (rms(same - finer) <= allowed)).all())


def _exact(problem: Problem, tau: float, steps: int, every: int, path: Path) -> None:
    layout = Layout(
        problem.state_fields, problem.coordinates(), 1, np.float64, tau, every, False, ""
    )
    with contextlib.closing(Writer(path, layout, steps, problem.initial_state(), False)) as writer:
        for step in layout.written(steps).tolist():
            state = problem.exact_state(step * tau)
            writer.write_state(step, state)
        writer.commit(steps, state, None)
