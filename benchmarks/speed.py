"""Error against wall time, on one core, beside Dedalus, exponax, py-pde, PyClaw, FiPy and SciPy.

    python benchmarks/speed.py [PROBLEM ...]

Each rival climbs its own ladder of grids, schemes and steps. No set-up or compiling is timed.
"""

import dataclasses
import functools
import logging
import os
import runpy
import sys

if hasattr(os, "sched_setaffinity"):  # JAX has no setting for its number of threads.
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import against_exponax
import against_fipy
import against_py_pde
import against_pyclaw
import jax
from accuracy import trained
from common import FIGURES, ROOT, on_one_thread, publish, short, stored, times, truth_at_writes

import hybridflow as hf
from hybridflow import cases
from hybridflow.analysis.comparison import SCHEMES, Comparison, TimedRun, frontier, seconds_to_reach
from hybridflow.analysis.figures import plots
from hybridflow.analysis.figures.rivals import work_precision
from hybridflow.backends import DedalusPrior

logging.disable(logging.INFO)  # PyClaw turns on every library's log.
PATIENCE = 5  # seconds, at which a rival's ladder ends
# Of Dedalus's timesteppers, those that win on some problem, and those that win on convection.
DEDALUS = {"dedalus": [{"scheme": name} for name in ("SBDF4", "RK443", "SBDF2")]}
MULTISTEP = {"dedalus": [{"scheme": name} for name in ("SBDF3", "SBDF4")]}
DIFFERENCES = {"finite-difference": SCHEMES["finite-difference"]}
EXAMPLES = ROOT / "examples" / "cases"


def planned(name, path, tolerance):
    case = cases.load(path)
    model = hf.plan(case.problem, case.until, tolerance, progress=False)
    steps, truth = round(case.until / model.tau), truth_at_writes(name, case)
    comparison = Comparison(model, 0, steps, truth=truth)
    comparison.patience = max(3, PATIENCE / comparison.hybrid.seconds)
    return case, comparison


def with_defect(case, **prior):
    model = case.model(**prior)
    model.fit(case.window, case.steps, iterations=0, progress=False)
    return model


def shear_layer():
    case, contest = planned(name := "double_shear_layer", name, 1e-3)
    ours = [contest.hybrid, contest.time_hybrid(trained(name), "hybrid")]
    rivals = [*contest.rivals(DEDALUS), *against_exponax.flow(contest, case)]
    return contest.retimed(ours, [*rivals, *contest.rivals(DIFFERENCES)])


def droplets():
    case, contest = planned(name := "two_droplets", name, 3e-3)
    ours = [contest.hybrid, contest.time_hybrid(trained(name), "hybrid")]
    rivals = [*contest.rivals(DEDALUS), *against_exponax.phases(contest, case)]
    return contest.retimed(ours, [*rivals, *against_py_pde.droplets(contest)])


@jax.enable_x64()  # py-pde has float64 both alone and as a prior.
def excitable():
    case, contest = planned(name := "fitzhugh_nagumo", EXAMPLES / f"{name}.toml", 3e-3)
    around = hf.plan(
        case.problem, case.until, 3e-3, backend=against_py_pde.prior(case.problem), progress=False
    )
    ours = [contest.hybrid, contest.time_hybrid(around, "hybrid around py-pde")]
    rivals = [*contest.rivals(DIFFERENCES), *against_py_pde.excitable(contest)]
    return contest.retimed(ours, rivals)


def convection():
    """Dedalus runs the script in vector form, as its own users would."""
    case, contest = planned(name := "convection", ROOT / f"tests/problems/{name}.toml", 1e-3)
    build = runpy.run_path(str(ROOT / "examples" / "rayleigh_benard.py"))["build"]
    script = DedalusPrior(build, case.prior["points"], target=case.problem.points)
    own = hf.Hybrid(script, case.tau)
    own.fit(case.window, case.steps, iterations=0, progress=False)
    theirs = Comparison(own, 0, case.steps, 1.5, truth_at_writes(name, case))
    around = contest.time_hybrid(with_defect(case, backend="dedalus"), "hybrid around Dedalus")
    goal = min(run.error for run in (contest.hybrid, around, theirs.hybrid))
    rivals = list(theirs.rivals(MULTISTEP, goal))
    mine, *rivals = theirs.retimed([theirs.hybrid], rivals)
    mine = dataclasses.replace(mine, solver="hybrid around its script")
    return [*contest.retimed([contest.hybrid, around], []), mine, *rivals]


CONTESTS = {
    "Shear layer": shear_layer,
    "Droplets": droplets,
    "Excitable medium": excitable,
    "Convection": convection,
    "Round dam break": functools.partial(against_pyclaw.contest, "Round dam break"),
    "Four shocks": functools.partial(against_pyclaw.contest, "Four shocks"),
    "Hot electrons": functools.partial(against_fipy.contest, "hot_electrons"),
    "Radiating plate": functools.partial(against_fipy.contest, "radiating_plate"),
}


def runs_of(name):
    found = stored(f"speed/{name}", lambda: list(map(dataclasses.asdict, CONTESTS[name]())))
    return [TimedRun(**run) for run in found]


def is_ours(run):
    return run.solver.startswith(("plan", "hybrid", "Godunov"))


def ratio(own, runs):
    """The rival's time over ours. If its ladder ended short of our error, that is a lower bound."""
    if seconds := seconds_to_reach(runs, own.error):
        return times(seconds / own.seconds)
    return ">" + times(frontier(runs)[-1].seconds / own.seconds)


def table(panels):
    rows = [["Problem", "Ours", "Error", "Seconds", "Rival's time over ours"]]
    for name, runs in panels.items():
        rivals = dict.fromkeys(run.solver for run in runs if not is_ours(run))
        for own in {run.solver: run for run in runs if is_ours(run)}.values():
            ratios = (f"{x} {ratio(own, [r for r in runs if r.solver == x])}" for x in rivals)
            rows.append(
                [name, own.solver, short(own.error), f"{own.seconds:.2g}", ", ".join(ratios)]
            )
    publish("speed", "speed", rows)


if __name__ == "__main__":
    on_one_thread()
    panels = {name: runs_of(name) for name in sys.argv[1:] or CONTESTS}
    if not sys.argv[1:]:
        plots.save(work_precision(panels, "error"), FIGURES / "speed.png")
        table(panels)
