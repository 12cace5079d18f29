"""Times hybrids, with their networks on, against plain solvers of the same error.

    python benchmarks/hybrids.py [job ...]

All solvers of a job run in one process on one core, and give ten states. Training is timed apart.
"""

import dataclasses
import functools
import sys

import numpy as np
import torch
from accuracy import load_case, reference, trained
from common import STORE, example, on_one_thread, publish, short, side_by_side, stored, times

import hybridflow as hf
from hybridflow.analysis.comparison import SCHEMES, Comparison, TimedRun, seconds_to_reach
from hybridflow.backends.dedalus import d3

PART = "hybrids"
FLOWS = {"double_shear_layer": "Shear layer", "thin_layers": "Thin layers"}
# A title, the prior's grid, the target's, tau, the window and the steps.
SCRIPTS = {
    "rayleigh_benard": ("Convection, 256 x 64", (64, 16), (256, 64), 0.02, 100, 300),
    "sphere": ("Shallow water on a sphere, 256 x 128", (48, 24), (256, 128), 0.02, 20, 100),
}
SCRIPT_BUDGET = 60  # seconds of training


def in_vorticity_form(comparison, scheme, points, substeps):
    """Dedalus as an expert sets it up for a periodic flow: one field, and no dealiasing."""
    problem, space = comparison.model.problem, comparison.model.parts.stepper.space
    coords = d3.CartesianCoordinates("x", "y")
    dist = d3.Distributor(coords, dtype=np.float64)
    bases = [d3.RealFourier(coords[x], n, bounds=(0, 1)) for x, n in zip("xy", points)]
    w, psi = (dist.Field(bases=bases) for _ in range(2))
    gauge, u = dist.Field(), dist.VectorField(coords, bases=bases)
    velocity = -d3.skew(d3.grad(psi))
    ivp = d3.IVP([w, psi, gauge])
    ivp.add_equation((d3.dt(w) - problem.parameters["nu"] * d3.lap(w), -velocity @ d3.grad(w)))
    ivp.add_equation((d3.lap(psi) + w + gauge, 0))
    ivp.add_equation((d3.integ(psi), 0))
    start = space.resample(problem.initial_state(), points)[0].numpy()
    is_vorticity, step = len(start) == 1, comparison.stride * comparison.model.tau / substeps
    if not is_vorticity:
        u["g"] = start
        start = (-d3.div(d3.skew(u))).evaluate()["g"][None]
    k = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n, 1 / n) for n in points), indexing="ij")
    stream = np.fft.ifft2(np.fft.fft2(start[0]) / np.maximum(k[0] ** 2 + k[1] ** 2, 1)).real
    solver = ivp.build_solver(scheme)

    def states():
        w["g"], psi["g"] = start[0], stream - stream.mean()
        solver.timestepper._iteration = 0  # It starts up again, from its first order.
        for _ in range(comparison.steps // comparison.stride):
            for _ in range(substeps):
                solver.step(step)
            values = w["g"][None] if is_vorticity else velocity.evaluate()["g"]
            yield space.resample(torch.tensor(values)[None], space.points)

    return states


def timed(comparison, hybrids, rivals):
    runs = comparison.retimed(hybrids, list(rivals))
    return {"runs": list(map(dataclasses.astuple, runs)), "report": comparison.model.report}


def flow(name):
    case, model = load_case(name), trained(name)
    comparison = Comparison(model, case.window, case.steps, truth=reference(name))
    goal = comparison.hybrid.error

    def rivals():
        yield from comparison.rivals({"spectral": SCHEMES["spectral"]})
        for scheme in ("SBDF3", "RK443"):
            states = functools.partial(in_vorticity_form, comparison, scheme)
            first = comparison.stride // (1 if scheme == "SBDF3" else 2)
            yield from comparison.climb("dedalus", scheme, states, goal, first=first)

    return timed(comparison, [comparison.hybrid], rivals())


def around_script(name, engine="torch"):
    _, points, target, tau, window, steps = SCRIPTS[name]
    prior = hf.backends.DedalusPrior(example(name)["build"], points, target=target, engine=engine)
    if (path := STORE / PART / f"{name}.safetensors").exists():
        return hf.Hybrid.load(path, prior)
    model = hf.Hybrid(prior, tau)
    model.fit(window, steps, budget=SCRIPT_BUDGET, progress=False)
    model.save(path)
    return model


def prepare(name):
    """Train a script's hybrid, and solve for its reference on the target grid."""
    model, steps = around_script(name), SCRIPTS[name][-1]
    if not (path := STORE / PART / f"{name}.h5").exists():
        hf.reference(model, steps, every=steps // 10, progress=False).save(path)


def script(name):
    truth, models = hf.Trajectory(STORE / PART / f"{name}.h5"), ("dedalus", "torch")
    on_host, in_torch = (around_script(name, engine) for engine in models)
    comparison = Comparison(on_host, *SCRIPTS[name][-2:], patience=3, truth=truth)
    hybrids = [comparison.hybrid, comparison.time_hybrid(in_torch, "hybrid in torch")]
    schemes = [{"scheme": "SBDF3"}, {"scheme": "RK443"}]
    return timed(comparison, hybrids, comparison.rivals({"dedalus": schemes}))


def rows(title, result):
    runs, report = [TimedRun(*run) for run in result["runs"]], result["report"]
    for hybrid in (run for run in runs if run.solver.startswith("hybrid")):
        row = [title + hybrid.solver.removeprefix("hybrid"), short(hybrid.error)]
        row += [times(report["network_gain"]), round(report["seconds"]), f"{hybrid.seconds:.2f}"]
        for solver in ("dedalus", "spectral"):
            own = [run for run in runs if run.solver == solver]
            if seconds := seconds_to_reach(own, hybrid.error):
                row.append(times(seconds / hybrid.seconds))
            else:  # Its ladder ended first, so its most accurate run bounds its time.
                best = min(own, key=lambda run: run.error, default=None)
                row.append(f"over {times(best.seconds / hybrid.seconds)}" if best else "")
        yield row


if __name__ == "__main__":
    names = sys.argv[1:] or [*FLOWS, *SCRIPTS]
    side_by_side(prepare, [name for name in names if name in SCRIPTS])
    on_one_thread()
    for name in names:
        stored(f"{PART}/{name}", functools.partial(flow if name in FLOWS else script, name))
    table = [["Job", "RMSE", "Network adds", "Training (s)", "Run (s)"]]
    table[0] += ["Dedalus's time over it", "Our plain solver's"]
    for name, title in (FLOWS | {name: x[0] for name, x in SCRIPTS.items()}).items():
        table += rows(title, result) if (result := stored(f"{PART}/{name}")) else []
    publish("hybrids", PART, table)
