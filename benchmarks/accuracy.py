"""Trains and measures everything in docs/results.md, then rewrites its tables and figures.

    python benchmarks/accuracy.py [CASE[/VARIANT] ...]

It runs two jobs at a time, on one thread each. Finished jobs are kept in runs/benchmarks, so a
second call goes on where the first stopped. Delete that folder to measure again.
"""

import concurrent.futures
import multiprocessing
import sys
import warnings

import numpy as np
import torch
from common import CASE_FILES, PAPER_CASES, SCRIPTS, STORE, reference, stored, subject

import hybridflow as hf
from hybridflow.backends.registry import plain_solver

# Each variant's changes to the case: for the prior, and for `fit`.
VARIANTS = {
    "default": ({}, {}),
    "seed1": ({}, {"seed": 1}),
    "seed2": ({}, {"seed": 4711}),
    "no-defect": ({}, {"defect": False, "iterations": 3000, "seed": 4711}),
    "network-off": ({}, {"iterations": 0}),
    "identity": ({}, {"budget": 45}),
    "dedalus-64": ({"backend": "dedalus", "points": 64}, {}),
    "dedalus-32": ({"backend": "dedalus", "points": 32}, {}),
    "dedalus-32-whole-run": ({"backend": "dedalus", "points": 32}, {"window": 500, "budget": 420}),
}
JOBS = [
    ("two_droplets", "dedalus-64"),
    ("double_shear_layer", "dedalus-32"),
    ("double_shear_layer", "dedalus-32-whole-run"),
    *((name, variant) for name in SCRIPTS + CASE_FILES for variant in ("default", "network-off")),
    *((name, variant) for name in PAPER_CASES[::-1] for variant in list(VARIANTS)[:6]),
]


class IdentityPrior:
    """No prior at all: the state stays as it is."""

    def __init__(self, prior):
        self.problem, self.points = prior.problem, prior.points

    def step(self, state, tau):
        return state


def convergence(name):
    """The reference's largest RMSE from a solve with 4/3 of the points and other substeps."""
    truth, found = reference(name), subject(name)
    if found.finer is None:
        return None
    finer, coarse = found.finer(), found.model()
    usual = 2 * plain_solver(coarse.prior, coarse.problem.points, None).substeps(coarse.tau)
    stable = plain_solver(finer.prior, finer.problem.points, None).substeps(coarse.tau)
    options = {"every": found.steps // 10, "progress": False}
    try:
        check = hf.reference(finer, found.steps, substeps=stable + (stable == usual), **options)
    except hf.InstabilityError:  # The flow has sped up since the start.
        check = hf.reference(finer, found.steps, substeps=max(stable, usual) + 1, **options)
    gaps = [
        finer.problem.space.resample(
            torch.from_numpy(check.state(row)), coarse.problem.points
        ).numpy()
        - truth.state(step)
        for row, step in enumerate(check.steps)
        if step > found.window
    ]
    return max(float(np.sqrt(np.mean(gap**2))) for gap in gaps)


def long_run(model, steps):
    """The drift of the conserved means and the largest divergence, over five horizons."""
    try:
        run = model.rollout(5 * steps, every=steps // 2, progress=False)
    except hf.InstabilityError as error:
        return {"failure": str(error).split(" (t =")[0]}
    problem, states = model.problem, np.concatenate([run.state(row) for row in range(len(run))])
    means = states.astype(float).mean(axis=(2, 3))[:, problem.space.conserved]
    result = {"fallbacks": run.fallback_steps, "largest": float(abs(states).max())}
    if means.size:
        result["drift"] = float(abs(means - means[0]).max())
    if problem.pde.multipliers:
        basis = problem.space.basis(problem.points)
        modes = basis.forward(torch.from_numpy(states).double()).numpy()
        divergence = sum(1j * k * modes[:, i] for i, k in enumerate(basis.wavenumbers))
        gradient = np.sqrt(sum(k**2 for k in basis.wavenumbers)) * modes
        result["divergence"] = float(np.linalg.norm(divergence) / np.linalg.norm(gradient))
    return result


def trained(name, variant):
    found, path = subject(name), STORE / "models" / f"{name}-{variant}.safetensors"
    prior, settings = VARIANTS[variant]
    model = found.model(**prior)
    if variant == "identity":
        model = hf.Hybrid(IdentityPrior(model.prior), model.tau)
    if path.exists():
        return hf.Hybrid.load(path, model.prior)
    plan = {"window": found.window, "horizon": found.steps, "initial": found.sampler} | settings
    model.fit(**plan, progress=False)
    model.save(path)
    return model


def measure(name, variant):
    found, truth, model = subject(name), reference(name), trained(name, variant)
    result = {"window": found.window, "training": model.report}
    result["grids"] = model.prior.points, model.problem.points
    initial = found.batch(model.problem)
    for label in ("hybrid", "prior") if variant.startswith(("default", "dedalus")) else ("hybrid",):
        options = {"corrected": label == "hybrid", "initial": initial, "progress": False}
        try:
            run = model.rollout(found.steps, **options)
        except hf.InstabilityError:
            continue
        result[label] = {"rmse": run.rmse(truth), "mae": run.mae(truth)}
        result[label]["fallbacks"] = run.fallback_steps
        if variant == "default":
            np.save(STORE / "models" / f"{name}-{label}.npy", run.state(-1))
    return result


def estimates(name):
    found, model = subject(name), trained(name, "default")
    options = {"initial": found.batch(model.problem), "every": found.steps, "progress": False}
    result = {}
    for label in ("hybrid", "prior"):
        run = model.rollout(found.steps, corrected=label == "hybrid", estimate=True, **options)
        result[label] = (run.estimated_error.reshape(found.steps + 1, -1) ** 2).mean(axis=1) ** 0.5
    return result


def long_runs(name):
    variants = [v for n, v in JOBS if n == name and v not in ("network-off", "identity")]
    return {variant: long_run(trained(name, variant), subject(name).steps) for variant in variants}


def another_state(problem):
    """The initial state under a smooth change of coordinates, and a tenth weaker."""
    state = problem.initial_state().numpy()
    for axis, x in enumerate(problem.axes, 2):
        place = (x.coordinates() - x.bounds[0]) / x.length
        moved = place + 0.03 * np.sin(2 * np.pi * (axis - 1) * place)
        if x.periodic:
            k = 2j * np.pi * np.fft.fftfreq(x.points, 1 / x.points)
        else:
            k = np.pi * np.arange(1, x.points + 1)
        basis = np.exp if x.periodic else np.sin
        matrix = (basis(np.outer(moved, k)) @ np.linalg.inv(basis(np.outer(place, k)))).real
        state = np.moveaxis(np.tensordot(matrix, state, (1, axis)), 0, axis)
    return 0.9 * state


def unseen(name):
    """Mean RMSEs on steps that neither training nor selection has seen."""
    found, model = subject(name), trained(name, "default")
    trials = {
        "seen": (None, found.window, found.steps),
        "later": (None, found.steps, 3 * found.steps),
        "elsewhere": (another_state(model.problem), 0, found.steps),
    }
    result = {}
    for trial, (initial, first, last) in trials.items():
        options = {"initial": initial, "every": 20, "progress": False}
        truth = hf.reference(model, last, **options)
        runs = (model.rollout(last, corrected=c, **options) for c in (False, True))
        result[trial] = [run.rmse(truth)[run.steps > first].mean() for run in runs]
    return result


CHECKS = {
    "convergence": convergence,
    "estimates": estimates,
    "long-runs": long_runs,
    "unseen": unseen,
}


def run_job(job):
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", hf.HybridflowWarning)  # the results record what they say
    name, variant = job
    if variant == "reference":
        reference(name)
        return f"{name}: reference"
    if variant in CHECKS:
        stored(f"accuracy/{name}-{variant}", lambda: CHECKS[variant](name))
        return f"{name}/{variant}: done"
    result = stored(f"accuracy/{name}-{variant}", lambda: measure(name, variant))
    errors = {
        label: f"{np.mean(result[label]['rmse'][result['window'] + 1 :]):.2e}"
        for label in ("prior", "hybrid")
        if label in result
    }
    return f"{name}/{variant}: {errors}, trained for {result['training']['seconds']:.0f} s"


def main(wanted):
    names = list(dict.fromkeys(name for name, _ in JOBS))
    checks = [
        (n, c) for c in CHECKS for n in (PAPER_CASES if c in ("long-runs", "unseen") else names)
    ]
    everything = JOBS + checks
    jobs = [job for w in wanted for job in everything if w in (*job, "/".join(job))] or everything
    references = list(dict.fromkeys((name, "reference") for name, v in jobs if v != "unseen"))
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for stage in (references, *([j for j in jobs if j in part] for part in (JOBS, checks))):
            for done in concurrent.futures.as_completed([pool.submit(run_job, j) for j in stage]):
                print(done.exception() or done.result(), flush=True)
    from accuracy_report import report, unseen_table

    if not wanted:
        report()
    elif "unseen" in wanted:
        unseen_table()


if __name__ == "__main__":
    main(sys.argv[1:])
