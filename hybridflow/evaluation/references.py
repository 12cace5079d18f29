"""Reference solutions. They serve to report errors, and nothing that trains imports this."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np
import torch

from hybridflow.backends.registry import plain_solver
from hybridflow.errors import count
from hybridflow.hybrid.assembly import Assembly
from hybridflow.model import Hybrid
from hybridflow.running.rollout import Options, write_rollout
from hybridflow.spaces.problem import Problem
from hybridflow.storage.rollout_files import Layout, Restart, Writer
from hybridflow.trajectory import Trajectory, recorded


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
    solver = plain_solver(model.prior, problem.points, substeps)
    solver.adopt_substeps(model.tau, 2 * solver.substeps(model.tau))
    parts = Assembly(solver, model.tau, model.device, torch.float64, team=team)
    parts.initial, label = model.parts.initial, "reference" if progress else None
    return recorded(
        team, lambda path: write_rollout(parts, steps, initial, options, path, label=label)
    )


def _exact(problem: Problem, tau: float, steps: int, every: int, path: Path) -> None:
    fields, start = problem.state_fields, Restart(0, problem.exact_state(0), None, 0)
    layout = Layout(
        fields, problem.coordinates(), start.state, np.float64, tau, every, "", durable=False
    )
    with contextlib.closing(Writer(path, layout, steps, start, keep=False)) as writer:
        for step in layout.written(steps).tolist():
            state = problem.exact_state(step * tau)
            writer.write_state(step, state)
        writer.write_diagnostics(0, fallback=np.zeros(steps + 1))
        writer.commit(Restart(steps, state, None, 0))
