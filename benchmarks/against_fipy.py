"""Plans of stiff problems beside FiPy and SciPy, which search their own settings and grids.

An error is the largest RMSE at ten writes, in each field's variation. The truth is SciPy's.
"""

import itertools
import math

import numpy as np
import stiff_rivals as rivals
import torch
from common import ROOT, best_of
from scipy.interpolate import CubicSpline

import hybridflow as hf
from hybridflow import cases
from hybridflow.analysis.comparison import TimedRun
from hybridflow.simulation.rollout import Options, Rollout
from hybridflow.simulation.schedule import Schedule

# The rival's form, the tolerance, and the cells of the truth.
PROBLEMS = {
    "hot_electrons": (rivals.HotElectrons, 3e-3, 4096),
    "radiating_plate": (rivals.RadiatingPlate, 1e-4, 512),
}
PATIENCE = 1.5  # seconds for one run of a rival


def moved(own, values, places):
    """By cubic splines, from `(write, *cells, field)`. Places past the end are mirrored."""
    for axis, (old, new, length) in enumerate(zip(own.centres, places, own.lengths), 1):
        values = CubicSpline(old, values, axis)(length - abs(length - new))
    return values


class Contest:
    def __init__(self, name):
        self.form, self.tolerance, cells = PROBLEMS[name]
        self.problem = cases.load(ROOT / f"tests/problems/stiff/{name}.toml").problem
        self.times = self.form.until * np.arange(1, 11) / 10
        self.places = list(self.problem.coordinates().values())
        size = abs(self.form((cells,)).start()).max(keepdims=True).ravel()
        # Richardson's rule, on two grids.
        coarse, fine = (
            moved(own, rivals.by_scipy(own, self.times, "BDF", 1e-8, size), self.places)
            for own in (self.form((n,)) for n in (cells, 2 * cells))
        )
        self.truth = fine + (fine - coarse) / 3
        self.scales = self.truth.reshape(-1, self.form.fields).std(0)

    def error(self, values):
        gaps = ((values - self.truth) / self.scales).reshape(10, -1, self.form.fields)
        return float(np.nan_to_num(np.sqrt((gaps**2).mean(1)).max(), nan=math.inf))

    def planned(self):
        model = hf.plan(self.problem, self.times[-1], f"{100 * self.tolerance}%", progress=False)
        plan = model.report["plan"]
        run = Rollout(Schedule(model.parts, 10 * plan["stride"]), None, Options(is_trusted=True))

        @torch.inference_mode()
        def work():
            return [x.target_state for x in run.frames() if x.step % plan["stride"] == 0]

        work()
        seconds, states = best_of(work)
        error = self.error(torch.cat(states).movedim(1, -1).numpy())
        return TimedRun("plan", str(model.prior.points[0]), error, seconds)

    def ladder(self, rival, cells, solve, settings, goal):
        """Ever finer settings on one grid, until they reach the goal or no longer help."""
        own, before = self.form((cells,)), math.inf
        for setting in settings:

            def work(setting=setting):
                return moved(own, np.nan_to_num(solve(own, self.times, *setting)), self.places)

            with np.errstate(all="ignore"):
                seconds, values = best_of(work)
            if (error := self.error(values)) < 1:
                yield TimedRun(rival, f"{cells}, {setting[:2]}", error, seconds)
            if error <= goal or seconds > PATIENCE or 0.9 * before < error < min(1.1 * before, 0.1):
                return
            before = error


def contest(name):
    own = Contest(name)
    runs = [plan := own.planned()]
    for cells in (round(own.problem.points[0] * x) for x in (0.2, 0.35, 0.6, 1, 2)):
        for method in ("LSODA", "BDF"):
            settings = [(method, own.tolerance / 3.0**k, own.scales) for k in range(-2, 7)]
            runs += own.ladder("SciPy", cells, rivals.by_scipy, settings, plan.error)
        for sweeps, onset in itertools.product((1, 2), (0.1, 1e-3)):
            settings = [(round(12 * 1.7**k), sweeps, onset) for k in range(12)]
            runs += own.ladder("FiPy", cells, rivals.by_fipy, settings, plan.error)
    return runs
