"""Planned solves of stiff problems beside FiPy and SciPy at equal error, for docs/stiff.md.

    pip install fipy
    python benchmarks/stiff.py [fipy] [scipy] [scaling] [hybrids]

Keep the machine idle. An error is the largest RMSE at ten writes, in each field's variation. The
truth is SciPy's. Each rival searches its own settings and grids, and no set-up is timed.
"""

import functools
import itertools
import math
import multiprocessing
import re
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import stiff_rivals as rivals
import torch
from common import GAINS, ROOT, gains, publish, short, stored, times
from scipy.interpolate import CubicSpline

import hybridflow as hf
from hybridflow import cases
from hybridflow.backends import FiniteDifferencePrior
from hybridflow.running.rollout import Options, Rollout
from hybridflow.running.schedule import Schedule

# The rival's form, the tolerance, the target grid against FiPy, and the grids of the truth.
PROBLEMS = {
    "fast_reactions": (rivals.FastReactions, 1e-3, (64,), 256),
    "hot_electrons": (rivals.HotElectrons, 3e-3, (256,), 4096),
    "melting": (rivals.Melting, 3e-3, (200,), 1024),
    "radiating_plate": (rivals.RadiatingPlate, 1e-4, (64,), 512),
    "radiating_square": (rivals.RadiatingSquare, 1e-4, (256, 256), 64),
}
PATIENCE = 12  # seconds for one run of a rival


def problem_on(name, points, scheme=None):
    sizes, text = iter(points), (ROOT / f"tests/problems/stiff/{name}.toml").read_text()
    text = re.sub(r"points = \d+", lambda _: f"points = {next(sizes)}", text)
    text = re.sub(r"scheme = .*", "", text) + f'\nscheme = "{scheme or "auto"}"'
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "case.toml").write_text(text)
        return cases.load(Path(folder, "case.toml")).problem


def moved(own, values, places):
    """By cubic splines, from `(write, *cells, field)`. Places past the end are mirrored."""
    for axis, (old, new, length) in enumerate(zip(own.centres, places, own.lengths), 1):
        values = CubicSpline(old, values, axis)(length - abs(length - new))
    return values


def best_of(work):
    """The seconds and the result, of up to five runs while they are short."""
    spent = []
    while len(spent) < 5 and sum(spent) < 0.3:
        began, result = time.perf_counter(), work()
        spent.append(time.perf_counter() - began)
    return min(spent), result


class Contest:
    def __init__(self, name, points):
        self.form, self.tolerance, _, cells = PROBLEMS[name]
        self.problem, self.times = problem_on(name, points), self.form.until * np.arange(1, 11) / 10
        self.places = list(self.problem.coordinates().values())
        self.points = (points[0] // 2,) if self.form is rivals.FastReactions else points
        self.scales = (
            np.array([1, 1e-5, 1])[: self.form.fields] * abs(self.form(points).start()).max()
        )
        # Richardson's rule, on two grids.
        coarse, fine = (
            moved(own, rivals.by_scipy(own, self.times, "BDF", 1e-8, self.scales), self.places)
            for own in (self.form((n,) * len(points)) for n in (cells, 2 * cells))
        )
        self.truth = fine + (fine - coarse) / 3
        self.scales = self.truth.reshape(-1, self.form.fields).std(0)

    def error(self, values):
        gaps = ((values - self.truth) / self.scales).reshape(10, -1, self.form.fields)
        return float(np.nan_to_num(np.sqrt((gaps**2).mean(1)).max(), nan=math.inf))

    def planned(self):
        model = hf.plan(self.problem, self.times[-1], f"{100 * self.tolerance}%", progress=False)
        plan = model.report["plan"]
        run = Rollout.of(Schedule(model.parts, plan["steps"]), None, Options(rehearsed=True))

        @torch.inference_mode()
        def work():
            positions = run.positions(run.start(), 10 * plan["stride"])
            return [run.on_target(x) for x in positions if x.step % plan["stride"] == 0]

        work()
        seconds, states = best_of(work)
        return self.error(torch.cat(states).movedim(1, -1).numpy()), seconds, model.prior.points

    def tried(self, points, solve, *settings):
        own = self.form(points)

        def work():
            values = solve(own, self.times, *settings)
            return moved(own, np.nan_to_num(values), self.places)

        with np.errstate(all="ignore"):
            seconds, values = best_of(work)
        return self.error(values), seconds

    def ladders(self, rival):
        """The name, the solver and its ever finer settings."""
        if rival == "scipy":
            for method in ("LSODA", "BDF", "Radau")[len(self.points) - 1 :]:
                tolerances = self.tolerance * 3.0 ** np.arange(2, -7, -1)
                yield (
                    method,
                    rivals.by_scipy,
                    [(method, x, self.scales, PATIENCE) for x in tolerances],
                )
        onsets = [1e-5] if self.form is rivals.FastReactions else [0.1, 1e-3]
        counts = (2, 4) if self.form is rivals.Melting else (1, 2)
        if len(self.points) > 1:  # There its runs are dear, and these do best on 48 x 48.
            counts, onsets = [1], [0.1]
        for sweeps, onset in itertools.product(counts, onsets) if rival == "fipy" else ():
            settings = [(round(12 * 1.7**k), sweeps, onset) for k in range(12)]
            yield f"{sweeps} sweep{'s' * (sweeps > 1)}", rivals.by_fipy, settings

    def quickest(self, rival, points, error, best=(math.inf, "")):
        """The seconds and the setting by which it reaches an error on a grid, or else `best`."""
        for name, solve, settings in self.ladders(rival):
            before = math.inf, 0
            for setting in settings:
                found, seconds = self.tried(points, solve, *setting)
                if found <= error:
                    if before[0] < math.inf:  # A gap in the ladder does not count against it.
                        logs = np.log([[found, seconds], before]).T
                        seconds = min(seconds, np.exp(np.interp(np.log(error), *logs)))
                    best = min(best, (seconds, f"{name} on {' x '.join(map(str, points))}"))
                is_stuck = 0.9 * before[0] < found < min(before[0] / 0.9, 30 * error)
                if found <= error or 1.5 * seconds > min(best[0], PATIENCE) or is_stuck:
                    break
                before = found, seconds
        return best

    def against(self, rival):
        error, seconds, points = self.planned()
        error = max(error, self.tolerance / 2)  # It need not match what we give in excess.
        best = own = self.quickest(rival, self.points, error)
        is_too_coarse, futile = own[0] == math.inf and len(self.points) == 1, 0
        for factor in [2, 4] if is_too_coarse else 0.6 ** np.arange(1, 12):
            grid, before = tuple(max(4, round(n * factor)) for n in self.points), best
            best = self.quickest(rival, grid, error, best)
            futile = (futile + 1) * (best == before != (math.inf, ""))
            if futile > (rival == "scipy"):  # Its times are short, and so noisy.
                break
        return {"error": error, "seconds": seconds, "points": points, "own": own, "best": best}


def table(rival, grids):
    rows = [["Problem", "Target grid", "Error", "The plan's grid", "Seconds"]]
    rows[0] += ["Faster than the rival on the target grid by", "The rival's best", "Faster by"]
    for name, points in grids:
        grid = " x ".join(map(str, points))
        found = stored(f"stiff/{rival} {name} {grid}", lambda: Contest(name, points).against(rival))  # noqa: B023
        own, best = (found[key][0] / found["seconds"] for key in ("own", "best"))
        row = [name, grid, short(found["error"]), " x ".join(map(str, found["points"]))]
        row += [
            f"{found['seconds']:.2g}",
            *(times(own) if own < math.inf else f"not reached in {PATIENCE} s",),
        ]
        rows.append(
            [
                *row,
                found["best"][1],
                times(best) if best < math.inf else f"not reached in {PATIENCE} s",
            ]
        )
        print(rows[-1], flush=True)
    publish("stiff.md", rival, rows)


def cost(name, points):
    """The seconds, and the peak of NumPy's memory, with the solver held to the target grid."""
    problem, until = problem_on(name, points, "implicit"), PROBLEMS[name][0].until
    prior, start = FiniteDifferencePrior(problem), problem.initial_state()
    tracemalloc.start()
    prior.step(start, until * 1e-9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return best_of(lambda: prior.step(start, until))[0], peak


def scaling():
    rows = [["Problem", "Points", "Seconds", "Ten times the points: time", "Memory"]]
    for name, *grids in [
        ("fast_reactions", (3000,), (30000,)),
        ("hot_electrons", (3000,), (30000,)),
        ("radiating_square", (81, 81), (256, 256)),
    ]:
        small, large = (np.array(cost(name, points)) for points in grids)
        rows.append([name, math.prod(grids[0]), f"{small[0]:.2g}", *map(times, large / small)])
    publish("stiff.md", "scaling", rows)


def _hybrid_rows(name):
    torch.set_num_threads(1)
    case, rows = cases.load(ROOT / f"tests/problems/stiff/{name}.toml"), []
    for label, settings in {"Network off": {"iterations": 0}, "Default": {}}.items():
        model = case.model()
        selected = model.fit(case.window, case.steps, progress=False, **settings)["selected"]
        rows.append([name, label, selected, *gains(model, case.window, case.steps)])
    return rows


def hybrids():
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        found = pool.map(_hybrid_rows, ["stiff_patterns", "radiating_square"])
    publish(
        "stiff.md", "hybrids", [["Problem", "Model", "Selected", *GAINS], *itertools.chain(*found)]
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    flat = [name for name in PROBLEMS if name != "radiating_square"]
    jobs = {
        "fipy": functools.partial(table, "fipy", [(n, x[2]) for n, x in PROBLEMS.items()]),
        "scipy": functools.partial(
            table,
            "scipy",
            [*((n, (p,)) for n in flat for p in (1000, 10000)), ("radiating_square", (256, 256))],
        ),
        "scaling": scaling,
        "hybrids": hybrids,
    }
    for job in sys.argv[1:] or jobs:
        jobs[job]()
