"""Reference solutions. They serve to report errors, and nothing that trains imports this."""

import contextlib
import copy
from pathlib import Path
from typing import Any

import numpy as np
import torch

from hybridflow.constants import rms
from hybridflow.errors import InstabilityError
from hybridflow.model import Hybrid
from hybridflow.output import Layout, Writer
from hybridflow.problem import Problem
from hybridflow.protocols import Points
from hybridflow.registry import make_prior
from hybridflow.trajectory import Trajectory


def plain_solver(model: Hybrid, points: Points, substeps: int | None = None) -> Hybrid:
    """The most accurate backend for the model's problem, alone and in float64."""
    problem = model.problem
    prior: Any
    if isinstance(problem, Problem):
        backend = "finite-difference" if problem.system.unmirrored else "spectral"
        prior = make_prior(problem, {"backend": backend, "points": points, "substeps": substeps})
        prior.team = model._team
    else:
        prior = copy.copy(model.prior)
        prior.configure(points, substeps)
    return Hybrid(prior, model.tau, dtype=torch.float64, device=model.device)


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

    Unless `substeps` is given, that takes twice as many as are stable at the start, and more if it
    turns unstable. It has converged only if more substeps, and more points, do not change it.
    """
    problem = model.problem
    if isinstance(problem, Problem) and problem.exact and initial is None:
        return Trajectory._scratch(
            model._team, lambda path: _exact(problem, model.tau, steps, every, path)
        )
    stable: Any = plain_solver(model, problem.points, substeps).prior
    for factor in (2, 4, 8) if substeps is None else (1,):
        taken = factor * stable.substeps(model.tau)
        with contextlib.suppress(InstabilityError):
            run = plain_solver(model, problem.points, taken).rollout(
                steps, initial=initial, every=every, progress=progress and "reference"
            )
            if substeps is not None or _ends_stable(model, run, taken):
                return run
    raise InstabilityError(
        f"The reference solve on the target grid is unstable with {taken} substeps. Give "
        "`reference` more. If that fails, the grid is too coarse, or the PDE itself blows up."
    )


def _ends_stable(model: Hybrid, run: Trajectory, substeps: int) -> bool:
    """An unstable run can end before it overflows. Its next step then depends on the substeps."""
    first, last = (torch.from_numpy(run.state(row)).to(model.device) for row in (0, -1))
    same, finer = (
        plain_solver(model, model.problem.points, n).step(last) for n in (substeps, 2 * substeps)
    )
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
