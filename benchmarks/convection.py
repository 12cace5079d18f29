"""Times the polynomials against Dedalus on no-slip convection, for docs/performance.md.

    python benchmarks/convection.py

Keep the machine idle. Dedalus runs the script of examples/rayleigh_benard.py, in vector form, as
its own users would. Finished parts are kept in runs/benchmarks/convection.
"""

import dataclasses
import runpy
import warnings

import torch
from common import ROOT, publish, short, stored, times

import hybridflow as hf
from hybridflow import backends, cases
from hybridflow.evaluation.comparison import Comparison, Run, frontier, seconds_to_reach

ERRORS = (1e-3, 1e-4, 1e-5)
SCHEMES = ("RK443", "RK111")  # of the hybrids' priors


def measure():
    case = cases.load(ROOT / "tests" / "problems" / "convection.toml")
    build = runpy.run_path(str(ROOT / "examples" / "rayleigh_benard.py"))["build"]
    hybrid, cheap = (case.model(backend="dedalus", scheme=scheme) for scheme in SCHEMES)
    for model in (hybrid, cheap):
        model.fit(case.window, case.steps, iterations=0, progress=False)
    truth = hf.reference(hybrid, case.steps, every=case.steps // 10, progress=False)
    ours = Comparison(hybrid, case.window, case.steps, 1.5, truth)
    script = backends.DedalusPrior(build, hybrid.prior.points, 1, target=case.problem.points)
    theirs = Comparison(hf.Hybrid(script, case.tau), case.window, case.steps, 1.5, truth)
    runs = [ours.hybrid, ours.time_hybrid(cheap, "hybrid")]
    for comparison, backend in ((ours, "spectral"), (theirs, "dedalus")):
        for run in comparison.rivals([backend], ERRORS[-1], ["SBDF3", "SBDF4", "RK443"]):
            print(run, flush=True)
            runs.append(run)
    return [dataclasses.asdict(run) for run in runs]


def table(*runs):
    solvers = [[run for run in runs if run.solver == name] for name in ("spectral", "dedalus")]
    rows = [["Ours", "At an RMSE of", "Seconds", "Dedalus (s)", "Its setting", "Ours is faster by"]]
    entries = [("Spectral alone", e, seconds_to_reach(solvers[0], e)) for e in ERRORS]
    for scheme, hybrid in zip(SCHEMES, runs):
        entries.append(
            (f"Hybrid, Dedalus prior ({scheme}), network off", hybrid.error, hybrid.seconds)
        )
    for name, error, seconds in entries:
        if seconds and (rival := seconds_to_reach(solvers[1], error)):
            best = next(run for run in frontier(solvers[1]) if run.error <= error)
            cells = [f"{seconds:.2g}", f"{rival:.2g}", best.setting, times(rival / seconds)]
            rows.append([name, short(error), *cells])
    publish("performance.md", "convection", rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", hf.HybridflowWarning)
    table(*(Run(**run) for run in stored("convection/runs", measure)))
