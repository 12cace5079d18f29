"""Measures the tables and figures of docs/baselines.md.

    python benchmarks/rivals.py [CASE | longer | burgers | paper:CASE ...]

Each part takes one core, so two of these commands may run at once. Finished parts are kept in
runs/benchmarks/rivals, and the page is written from whatever is there.
"""

import json
import sys
import warnings

import numpy as np
import torch
from common import FIGURES, PAPER_CASES, STORE, publish, short, stored, times

import hybridflow as hf
from hybridflow import baselines, cases
from hybridflow.baselines.loop import Budget, Training
from hybridflow.baselines.pinn import Pinn
from hybridflow.baselines.report import COLUMNS
from hybridflow.baselines.study import TITLES
from hybridflow.baselines.task import Task
from hybridflow.figures import plots, rivals

PAGE, FOLDER = "baselines.md", STORE / "rivals"
BUDGET, EVERY, LONGER = 45, 10, "taylor_green"
PAPER_LIMITS = {"iterations": 1600, "budget": 480}


def study(name, factor=1):
    case, folder = cases.load(name), FOLDER / f"{name}-{factor}"
    options = {"budget": factor * BUDGET, "every": EVERY, "progress": False}
    baselines.compare(case.model(), case.window, case.steps, folder, **options)


def results(name, factor=1):
    path = FOLDER / f"{name}-{factor}" / "baselines.json"
    runs = json.loads(path.read_text())["runs"] if path.exists() else {}
    return runs if "errors" in runs.get("hybrid", {}) else None


def cole_hopf(x, t, viscosity):
    """Burgers's solution from -sin(pi x), by Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite.hermgauss(150)
    y = x[:, None] - np.sqrt(4 * viscosity * t) * nodes
    kernel = weights * np.exp(-np.cos(np.pi * y) / (2 * np.pi * viscosity))
    return -(np.sin(np.pi * y) * kernel).sum(1) / kernel.sum(1)


def burgers():
    """The published set-up: 4 layers of 20, 10,000 points and L-BFGS alone."""
    problem = hf.Problem(
        ["dt(u) + u*dx(u) = 0.01/pi*lap(u)", "u(x=-1) = 0", "u(x=1) = 0"],
        {"x": hf.Axis((-1, 1), 256, periodic=False)},
        {"u": "scalar"},
        initial={"u": "-sin(pi*x)"},
    )
    torch.manual_seed(0)
    method = Pinn(Task(problem, 0.01, 100, torch.device("cpu")), 20, 4, adam_share=0)
    method.count, method.fixed_factor = 10_000, 1
    training = Training(method, Budget(iterations=500))
    training.run(1, lambda: None)
    found = torch.cat(list(method.forecast(range(100))))[:, 0].numpy()
    exact = np.array(
        [cole_hopf(problem.coordinates()["x"], n / 100, 0.01 / np.pi) for n in range(100)]
    )
    return {
        "error": np.linalg.norm(found - exact) / np.linalg.norm(exact),
        "seconds": training.seconds,
    }


def paper(name):
    case = cases.load(name)
    model = case.model()
    report = model.fit(case.window, case.steps, recipe="paper", **PAPER_LIMITS, progress=False)
    truth = hf.reference(model, case.steps, substeps=2, progress=False)
    runs = (
        model.rollout(case.steps, guard=False, corrected=c, progress=False) for c in (False, True)
    )
    prior, hybrid = (run.rmse(truth)[case.window + 1 :] for run in runs)
    return {"prior": prior, "hybrid": hybrid, "iterations": report["iterations"]}


def cell(record, columns):
    return (
        "refused"
        if "refused" in record
        else " / ".join(short(record["errors"][c]) for c in columns)
    )


def publish_studies():
    done = {name: found for name in PAPER_CASES if (found := results(name))}
    for marker, columns in (("inside", COLUMNS[:2]), ("after", COLUMNS[2:])):
        rows = [[TITLES[m], *(cell(runs[m], columns) for runs in done.values())] for m in TITLES]
        publish(PAGE, marker, [["Method", *done], *rows])
    panels = {}
    for name in done:
        runs = {TITLES[m]: hf.Trajectory(FOLDER / f"{name}-1" / f"{m}.h5") for m in TITLES}
        truth, case = hf.Trajectory(FOLDER / f"{name}-1" / "reference.h5"), cases.load(name)
        errors = {title: run.rmse(truth) for title, run in runs.items()}
        panels[name] = truth.times, case.window * case.tau, errors
        del runs["Zero"], runs["Initial state held"]
        if name in ("double_shear_layer", "two_droplets"):
            figure = rivals.last_fields({"Reference": truth, **runs})
            plots.save(figure, FIGURES / f"baselines_{name}.png")
    if panels:
        plots.save(rivals.curves(panels), FIGURES / "baselines.png")
    if (longer := results(LONGER, 4)) and LONGER in done:
        heads = [f"{where}, {n * BUDGET} s" for where in ("Inside", "After") for n in (1, 4)]
        rows = [
            [TITLES[m], *(cell(r[m], [c]) for c in COLUMNS[::2] for r in (done[LONGER], longer))]
            for m in (*baselines.METHODS, "hybrid")
        ]
        publish(PAGE, "longer", [["RMSE", *heads], *rows])


def publish_rest():
    if found := stored("rivals/burgers"):
        row = ["9.4e-4", short(found["error"]), round(found["seconds"])]
        publish(PAGE, "burgers", [["Published", "Ours", "Seconds"], row])
    rows = [
        [
            "Case",
            "Updates",
            "Prior alone",
            "`paper`",
            "Mean gain",
            "Least gain",
            "Eq. 19 is positive on",
        ]
    ]
    for name in PAPER_CASES:
        if found := stored(f"rivals/paper-{name}"):
            prior, hybrid = np.array(found["prior"]), np.array(found["hybrid"])
            gains = [times(prior.mean() / hybrid.mean()), times((prior / hybrid).min())]
            steps = f"{(hybrid < prior).sum()} of {len(prior)} steps"
            rows.append(
                [
                    name,
                    found["iterations"],
                    short(prior.mean()),
                    short(hybrid.mean()),
                    *gains,
                    steps,
                ]
            )
    publish(PAGE, "paper", rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", hf.HybridflowWarning)
    for part in sys.argv[1:] or [
        *PAPER_CASES,
        "longer",
        "burgers",
        *(f"paper:{n}" for n in PAPER_CASES),
    ]:
        if part == "burgers":
            stored("rivals/burgers", burgers)
        elif part.startswith("paper:"):
            stored(f"rivals/paper-{part[6:]}", lambda name=part[6:]: paper(name))
        else:
            study(*((LONGER, 4) if part == "longer" else (part,)))
    publish_studies()
    publish_rest()
