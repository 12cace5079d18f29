"""Times the solving alone against SciPy, on the same cells and with no imports or parsing.

    python benchmarks/against_scipy.py

Each side takes its quickest setting whose error in time, at ten writes, is within 0.1% of the
solution's variation. That error is the distance from the same side's tightest run.
"""

import functools
import time

import numpy as np
import torch
from common import ROOT, on_one_thread, publish, stored, times
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu
from stiff_rivals import HotElectrons, RadiatingPlate, by_scipy

import hybridflow as hf
from hybridflow import cases

SHARE, CELLS, SIDE = 1e-3, 1000, 256
LADDER = 10.0 ** np.arange(-1, -7.5, -0.5)  # of the solution's size: each side's step tolerances


def quickest(runs, truth):
    """The least seconds of those `runs`, each a function that times itself, near the `truth`."""
    for run in runs:
        seconds, states = run()
        if np.sqrt(((states - truth) ** 2).reshape(10, -1).mean(1)).max() <= SHARE * truth.std():
            return min(seconds, run()[0], run()[0])
    return np.inf


def timed(work):
    began, states = time.perf_counter(), work()
    return time.perf_counter() - began, np.array(states)


@torch.inference_mode()
def ours(make_problem, until, share):
    problem = make_problem()  # anew, so that no factorisation is kept from the last run
    state = problem.initial_state()
    prior = hf.backends.FiniteDifferencePrior(problem, tolerance=share * float(state.abs().max()))

    def work(u=state):
        return [(u := prior.step(u, until / 10)).numpy() for _ in range(10)]

    return timed(work)


def our_seconds(make_problem, until):
    run = functools.partial(ours, make_problem, until)
    return quickest((functools.partial(run, share) for share in LADDER), run(1e-9)[1])


def stiff(name, rival):
    given = cases.load(ROOT / "tests" / "problems" / "stiff" / f"{name}.toml").problem
    domain = {"x": hf.Axis(given.axes[0].bounds, CELLS, periodic=False)}
    own, writes = rival((CELLS,)), np.arange(1, 11) * rival.until / 10
    posed = given.equations, domain, given.fields, given.all_parameters, {"T": own.start()[:, 0]}

    def run(method, share):
        return timed(lambda: by_scipy(own, writes, method, share, own.start().max()))

    truth = run("LSODA", 1e-11)[1]
    ladders = ((functools.partial(run, m, x) for x in LADDER / 10) for m in ("LSODA", "BDF"))
    mine = our_seconds(lambda: hf.Problem(*posed, scheme="implicit"), rival.until)
    return mine, min(quickest(ladder, truth) for ladder in ladders)


def rough_medium(until=0.05):
    """Heat leaves through cold walls, and the conductivity varies some thousand times."""
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(SIDE, SIDE)), 2)
    k, x = np.exp(noise / noise.std()), (np.arange(SIDE) + 0.5) / SIDE
    start = np.outer(np.sin(np.pi * x), np.sin(np.pi * x))
    equations = ["dt(T) = div(k*grad(T))", *(f"T({a}={end}) = 0" for a in "xy" for end in "01")]
    domain = dict.fromkeys("xy", hf.Axis((0, 1), SIDE, periodic=False))
    posed = equations, domain, {"T": "scalar"}, {"k": k}, {"T": start}

    def sdirk2(steps):
        """Alexander's L-stable method, with one sparse factorisation."""
        line, one = sparse.diags([1.0, -1.0], [0, -1], (SIDE + 1, SIDE)), sparse.identity(SIDE)
        slopes, matrix = (sparse.kron(line, one), sparse.kron(one, line)), 0
        for slope in slopes:  # Resistances add, and a wall lies half a cell away.
            matrix += slope.T @ sparse.diags(2 * SIDE**2 / (abs(slope) @ (1 / k).ravel())) @ slope
        gamma, u, states = 1 - 0.5**0.5, start.ravel(), []
        left = sparse.identity(SIDE**2) + gamma * until / 10 / steps * matrix
        solve = splu(left.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve
        for step in range(1, 10 * steps + 1):
            u = solve(u + (1 - gamma) / gamma * (solve(u) - u))
            states += [u] * (step % steps == 0)
        return states

    runs = (functools.partial(timed, functools.partial(sdirk2, n)) for n in (1, 2, 3, 4, 6, 8))
    mine = our_seconds(lambda: hf.Problem(*posed, scheme="implicit"), until)
    return mine, quickest(runs, np.array(sdirk2(24)))


JOBS = {
    "Hot electrons, 1,000 cells": functools.partial(stiff, "hot_electrons", HotElectrons),
    "A radiating plate, 1,000 cells": functools.partial(stiff, "radiating_plate", RadiatingPlate),
    "A rough medium, 256²": rough_medium,
}

if __name__ == "__main__":
    on_one_thread()
    rows = [["Job", "Ours (s)", "SciPy (s)", "Its time over ours"]]
    for title, job in JOBS.items():
        mine, theirs = stored(f"against_scipy/{title}", job)
        rows.append([title, f"{mine:.2g}", f"{theirs:.2g}", times(theirs / mine)])
    publish("scipy", "against_scipy", rows)
