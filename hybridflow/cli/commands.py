"""The short commands: `rollout`, `check` and `baselines`."""

import dataclasses
from argparse import Namespace
from pathlib import Path

import numpy as np

from hybridflow.backends.registry import text_problem
from hybridflow.baselines import compare as compare_baselines
from hybridflow.cli.shared import (
    MODEL,
    case_model,
    loaded_case,
    set_values,
    training_plan,
)
from hybridflow.errors import InputError, warn
from hybridflow.model import Hybrid
from hybridflow.parallel.launch import echo
from hybridflow.problem.equations.printing import describe_pde
from hybridflow.problem.grid import walls_of
from hybridflow.settings import BASELINES
from hybridflow.support.numbers import spelt
from hybridflow.timestepping.clock import end_time
from hybridflow.training.diagnosis import diagnose


def rollout(options: Namespace) -> None:
    path = options.model / MODEL if options.model.is_dir() else options.model
    names = (
        "initial",
        "out",
        "every",
        "fields",
        "estimate",
        "tile",
        "resume",
        "overwrite",
        "samples",
        "writes",
        "stop",
    )
    model = Hybrid.load(path, device=options.device)
    until, plan = options.until, model.report.get("plan")
    if options.steps is None and end_time(until, options.writes) is None:
        if plan is None:
            raise InputError("Say how far to go, with --steps or --until.")
        until = plan.get("latest") if plan.get("stop") else plan["until"]
    given = {name: getattr(options, name) for name in names}
    single, swept = set_values(options)
    given["parameters"] = [single | member for member in swept] or single
    result = model.rollout(options.steps, until=until, **given)
    if model.report.get("selected", "prior") == "prior":
        echo("This model is its prior: training found nothing better.")
    echo(f"Wrote {len(result)} states to {options.out}, with {result.fallback_steps} fallbacks.")
    if result.stopped:
        echo(f"Stopped at t = {result.times[-1]:.7g}: {result.stopped}")
    if result.estimated_error is not None:
        largest = np.fmax.reduce(result.estimated_error[-1], None)
        echo(f"Estimated RMSE at the last step: {spelt(largest)}")


def check(options: Namespace) -> None:
    case, _ = loaded_case(options)
    model = case_model(case, options)

    def work() -> None:
        problem = text_problem(model.parts.stepper.prior) or case.problem
        for name, axis in problem.domain.items():
            echo(f"{name}: {axis}")
        places = list(problem.domain), walls_of(problem.domain), problem.solids.names
        echo("\n".join(describe_pde(problem.pde, *places)))
        echo(f"Discretisation: {problem.space.name}, because {problem.reason}")
        echo(f"Conserved means: {', '.join(problem.space.conserved_quantities()) or 'none'}")
        echo("Prior:", ", ".join(f"{k} {v}" for k, v in model.parts.identity()["prior"].items()))
        echo(f"Time: tau {case.tau:g}, window {case.window}, steps {case.steps}")
        stepper, state = model.parts.stepper.starting(model.parts.states())
        stepper = dataclasses.replace(stepper, field_scales=stepper.scales_for(state, case.steps))
        steps = [0, *stepper.eventful_steps(case.steps)]
        found = (
            diagnose(stepper, stepper.project(state, state, t), t) for t in map(stepper.time, steps)
        )
        diagnosis = max(found, key=lambda each: each.error)
        error, floor = diagnosis.error, diagnosis.time_floor
        echo(f"The prior's one-step error (RMS of the residual): {error:.2e}")
        echo(f"The residual's own floor, with {diagnosis.time_points} points in time: {floor:.2e}")
        for message in diagnosis.warnings(case.steps):
            warn(message)

    model.parts.group.run(work)


def baselines(options: Namespace) -> None:
    case, _ = loaded_case(options)
    model = case_model(case, options)
    shared = ("budget", "iterations", "seed")
    compare_baselines(
        model,
        training_plan(case, options)["window"],
        case.steps,
        options.out or Path("runs") / f"{case.name}-baselines",
        methods=options.method or BASELINES,
        training={name: value for name, value in case.training.items() if name not in shared},
        **{name: getattr(options, name) for name in (*shared, "every", "overwrite")},
    )
