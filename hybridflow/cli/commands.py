"""The commands `rollout`, `check`, `calibrate`, `baselines` and `doctor`."""

import dataclasses
import importlib.util
import math
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import torch

import hybridflow as hf
from hybridflow.backends.registry import make_prior, text_problem
from hybridflow.cli import shared
from hybridflow.errors import warn
from hybridflow.io.safe_writes import refuse_existing
from hybridflow.io.sheets import omissions
from hybridflow.parallel.launch import echo, is_first_rank
from hybridflow.problem.equations.printing import describe_pde
from hybridflow.problem.grid import walls_of
from hybridflow.settings import BACKENDS
from hybridflow.support.numbers import spelt
from hybridflow.timestepping.clock import end_time
from hybridflow.training.diagnosis import diagnose

_DOCTOR_LIMIT = 1e-4  # the error allowed in the step that `doctor` tries: 5% of that step's change


def rollout(options: Namespace) -> None:
    """Run a saved model forward in time into the file --out: the command `rollout`.

    Without --steps or --until, a planned model runs to the end time of its plan.
    """
    path = options.model / shared.MODEL if options.model.is_dir() else options.model
    model = hf.Hybrid.load(path, device=options.device)
    until, plan = options.until, model.report.get("plan")
    if options.steps is None and end_time(until, options.writes) is None:
        if plan is None:
            raise hf.InputError("Say how far to go, with --steps or --until.")
        until = plan.get("latest") if plan.get("stop") else plan["until"]
    single, members = shared.set_values(options)
    result = model.rollout(
        options.steps,
        until=until,
        parameters=[single | member for member in members] or single,
        **shared.given(options, "initial", "writes", "stop", "estimate", "tile", "network"),
        **shared.given(options, "out", "every", "fields", "samples", "resume", "overwrite"),
    )
    if model.report.get("selected", "prior") == "prior":
        echo("This model is its prior: training found nothing better.")
    echo(f"Wrote {len(result)} states to {options.out}, with {result.fallback_steps} fallbacks.")
    if result.stopped:
        echo(f"Stopped at t = {result.times[-1]:.7g}: {result.stopped}")
    if result.estimated_error is not None:
        largest = np.fmax.reduce(result.estimated_error[-1], None)
        echo(f"Estimated RMSE at the last step: {spelt(largest)}")


def check(options: Namespace) -> None:
    """Print a case's parsed equations and discretisation, and its solver's one-step residual."""
    with omissions(echo):
        case, _ = shared.load_case(options)
        model = shared.untrained_model(case, options)
        model.parts.group.run(model.parts.timed_states)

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
        stepper, state = model.parts.stepper.starting(model.parts.timed_states())
        stepper = dataclasses.replace(stepper, field_scales=stepper.scales_for(state, case.steps))
        times = map(stepper.time, [0, *stepper.eventful_steps(case.steps)])
        diagnoses = (diagnose(stepper, stepper.project(state, state, t), t) for t in times)
        worst = max(diagnoses, key=lambda diagnosis: diagnosis.error)
        echo(f"The prior's one-step error (RMS of the residual): {worst.error:.2e}")
        floor = f"with {worst.time_points} points in time: {worst.time_floor:.2e}"
        echo(f"The residual's own floor, {floor}")
        for message in worst.warnings(case.steps):
            warn(message)

    model.parts.group.run(work)


def calibrate(options: Namespace) -> None:
    """Fit the parameters --fit to the table --data, and write calibration.json and fit.png."""
    from hybridflow.analysis.figures import plots  # matplotlib is slow to import.

    case, _ = shared.load_case(options)
    folder = options.out or Path("runs") / f"{case.name}-calibration"
    for name in ("calibration.json", "fit.png"):
        refuse_existing(folder / name, options.overwrite)
    settings = shared.given(options, "noise", "tolerance", "backend", "unit", "start")
    names = " ".join(options.fit)
    with omissions(echo):
        result = hf.calibrate(case.problem, options.data, names, ranges=case.ranges, **settings)
    errors, intervals = result.errors, result.intervals
    parameters = {
        name: {"value": value, "standard_error": errors[name], "interval_95": intervals[name]}
        for name, value in result.values.items()
    }
    report = {
        "case": case.name,
        "parameters": parameters,
        "correlation": result.correlation,
        "noise": result.noise,
        "warnings": result.warnings,
        "versions": shared.versions(),
    }
    if is_first_rank():
        shared.write_report(folder / "calibration.json", report)
        plots.save(result.plot(), folder / "fit.png")
    values = " ".join(f"--set {name}={value:.8g}" for name, value in result.values.items())
    echo(f"The report and fit.png are in {folder}. To run with these values, give: {values}")


def baselines(options: Namespace) -> None:
    """Train the baselines and the case's hybrid with one budget, and compare their errors."""
    case, _ = shared.load_case(options)
    common = ("budget", "iterations", "seed")
    hf.baselines.compare(
        shared.untrained_model(case, options),
        shared.fit_arguments(case, options)["window"],
        case.steps,
        options.out or Path("runs") / f"{case.name}-baselines",
        training={name: value for name, value in case.training.items() if name not in common},
        **shared.given(options, *common, "methods", "every", "overwrite"),
    )


def doctor(_: Namespace) -> None:
    """Print which backends, MPI and devices work here. Raises if a backend's test step is wrong."""
    echo(", ".join(f"{name} {version}" for name, version in shared.versions().items()))
    axis = hf.Axis((0, 2 * math.pi), 32)
    domain, initial = {"x": axis, "y": axis}, {"u": "sin(x)*cos(y)"}
    problem = hf.Problem(["dt(u) = lap(u)"], domain, {"u": "scalar"}, initial=initial)
    state, faults, ranks = problem.initial_state(), [], None
    for name in BACKENDS:
        try:
            prior: Any = make_prior(problem, {"backend": name, "substeps": 1})
        except hf.UnsupportedError as error:
            echo(f"{name}: not available. {error}")
            continue
        miss = float((prior.step(state, 1e-3) - state * math.exp(-2e-3)).abs().max())
        status = "works" if miss < _DOCTOR_LIMIT else "WRONG"
        echo(f"{name}: {status} (a step of the heat equation is off by {miss:.0e})")
        if not miss < _DOCTOR_LIMIT:
            faults.append(f"The {name} backend gives a wrong result. Reinstall it.")
        if prior.group:
            ranks = prior.group.size
            echo(f"MPI: {prior.group.library()}")
    if ranks is None:
        echo("MPI: not available. It comes with the dedalus backend. The others need only mpi4py.")
    elif ranks > 1:
        echo(f"MPI: that Dedalus step used a transform distributed over {ranks} ranks")
    else:
        echo("MPI: 1 rank. Try a distributed transform with `mpiexec -n 2 hybridflow doctor`.")
    has_petsc = importlib.util.find_spec("petsc4py")
    echo(f"PETSc, for implicit steps on several ranks: {'found' if has_petsc else 'not available'}")
    echo(f"cpu: {torch.get_num_threads()} threads")
    for index in range(torch.cuda.device_count()):
        echo(f"cuda:{index}: {torch.cuda.get_device_name(index)}")
    if not torch.cuda.is_available():
        echo("cuda: no GPU found. One needs NVIDIA's driver and a CUDA build of torch.")
    if faults:
        raise hf.HybridflowError(" ".join(faults))
