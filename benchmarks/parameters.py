"""Sweeps, gradients, hybrids for a range and calibration, each beside what it replaces.

python benchmarks/parameters.py [MEASUREMENT ...]
"""

import concurrent.futures
import functools
import math
import multiprocessing
import os
import resource
import sys

if hasattr(os, "sched_setaffinity") and "JOBS" not in os.environ:  # One core, for JAX too.
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import numpy as np
import torch
from accuracy import trained
from common import ROOT, best_of, on_one_thread, publish, stored, times
from scipy.optimize import brentq

import hybridflow as hf
from hybridflow import cases
from hybridflow.backends import FiniteDifferencePrior, SpectralPrior

QUIET = {"progress": False}


def burgers(dimension, points):
    names = "xy"[:dimension]
    waves = ["*".join(f"sin(2*pi*{x} + {k + 1})" for x in names) for k in range(dimension)]
    return hf.Problem(
        ["dt(u) - nu*lap(u) = -u@grad(u)"],
        dict.fromkeys(names, hf.Axis((0, 1), points)),
        {"u": "vector"},
        {"nu": 0.02},
        {"u": waves},
    )


def sweep(dimension, points, count):
    """All take the same ETDRK4 steps with the same modes, so their errors are equal."""
    import exponax
    import jax

    values, until, steps = np.geomspace(0.01, 0.1, count), 1.0, 500
    model = hf.Hybrid(SpectralPrior(burgers(dimension, points), substeps=steps // 10), until / 10)

    def run(nu):
        return model.rollout(10, parameters={"nu": nu}, **QUIET)["u"][-1]

    size = 3 * points // 2
    start = model.problem.space.resample(model.problem.initial_state(), (size,) * dimension)

    def theirs(nu):
        own = exponax.stepper.Burgers(dimension, 1.0, size, until / steps, diffusivity=nu, order=4)
        return exponax.rollout(exponax.repeat(own, steps // 10), 10)(start[0].float().numpy())

    batched = jax.jit(jax.vmap(theirs))
    other = torch.tensor(np.asarray(batched(values))[:, -1])
    batch, found = best_of(lambda: run(values))
    assert (
        abs(model.problem.space.resample(other, model.problem.points).numpy() - found).max() < 1e-2
    )
    singly = best_of(lambda: list(map(run, values)))[0]
    rival = best_of(lambda: batched(values).block_until_ready())[0]
    return f"Single runs take {times(singly / batch)}x its time, exponax {times(rival / batch)}x"


def _forward_and_back(model, name, steps):
    value = torch.tensor(model.problem.parameters[name], dtype=torch.float64, requires_grad=True)

    def run(given):
        found = model.simulate(steps, every=steps, parameters={name: given})
        return found[next(iter(model.problem.state_fields))].square().mean()

    run(value).backward()
    return best_of(lambda: run(value).backward())[0] / best_of(lambda: run(value.detach()))[0]


def gradient_cost():
    walls = ["u(x=0) = 1", "(k*dx(u) + u)(x=1) = 0", "dy(u)(y=0) = 0", "dy(u)(y=1) = 0"]
    plate = (
        dict.fromkeys("xy", hf.Axis((0, 1), 48, False)),
        {"u": "scalar"},
        {"k": 0.01},
        {"u": "1 - x"},
    )
    ring = dict.fromkeys("xy", hf.Axis((0, 1), 96)), {"u": "scalar"}, {"k": 0.5}, {"u": "x < 0.4"}
    schemes = {
        "lines": (["dt(u) + dx(u) = k*lap(u)", *walls], *plate),
        "implicit": (["dt(u) = k*div((1 + u^2)*grad(u))", *walls], *plate),
        "godunov": (["dt(u) + dx(k*u^2) = 0"], *ring),
    }
    found = {
        "series": _forward_and_back(hf.Hybrid(SpectralPrior(burgers(2, 96)), 0.002), "nu", 100)
    }
    for scheme, posed in schemes.items():
        model = hf.Hybrid(FiniteDifferencePrior(hf.Problem(*posed, scheme=scheme)), 0.02)
        found[scheme] = _forward_and_back(model, "k", 20)
    return ", ".join(f"{name} {times(ratio)}" for name, ratio in found.items())


def _long_gradient():
    on_one_thread()
    plane = dict.fromkeys("xy", hf.Axis((0, 1), 128))
    posed = {"u": "scalar"}, {"k": 1e-3}, {"u": "sin(2*pi*x)*cos(4*pi*y)/2"}
    problem = hf.Problem(["dt(u) - k*lap(u) = u - u^2*u"], plane, *posed)
    k = torch.tensor(1e-3, dtype=torch.float64, requires_grad=True)
    model = hf.Hybrid(SpectralPrior(problem, substeps=1, dealias=False), 1e-4)
    model.simulate(10_000, every=10_000, parameters={"k": k})["u"].square().mean().backward()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def gradient_memory():
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return f"{pool.submit(_long_gradient).result():.2g} GiB, with the imports"


def ranged(path, ranges, values, single):
    """At `values`, which training never drew, beside a hybrid that was trained for them."""
    case, model = cases.load(path, parameters=values), cases.load(path).model()
    seconds = model.fit(case.window, case.steps, ranges=ranges, **QUIET)["seconds"]
    own, span = single(case), {"steps": case.steps, "every": 10, **QUIET}
    truth = hf.reference(own, **span)

    def error(run):
        return run.rmse(truth)[truth.steps > case.window].mean()

    prior = error(own.rollout(corrected=False, **span))
    gains = [
        prior / error(run)
        for run in (model.rollout(parameters=values, **span), own.rollout(**span))
    ]
    cost = seconds / own.report["seconds"]
    return (
        f"Gains {times(gains[0])}x, against {times(gains[1])}x. Trains {times(cost)}x as long, "
        f"which {math.floor(cost) + 1} values repay"
    )


def shear_range():
    name = "double_shear_layer"
    return ranged(name, {"nu": (1e-4, 1e-3)}, {"nu": 2e-4}, lambda _: trained(name))


def reaction_range():
    def single(case):
        model = case.model()
        model.fit(case.window, case.steps, **QUIET)
        return model

    ranges, path = {"F": (0.03, 0.05), "k": (0.057, 0.063)}, ROOT / "examples/cases/gray_scott.toml"
    return ranged(path, ranges, {"F": 0.036, "k": 0.061}, single)


def coverage(trials=100, k=0.5, h=1.2):
    """A slab that cools through one face, by its eigenfunctions, with noise of 1% of its start."""
    ends = ((n * np.pi, (n + 0.5) * np.pi - 1e-9) for n in range(30))
    roots = np.array([brentq(lambda z: z * np.tan(z) - h / k, *own) for own in ends])
    t, places = np.linspace(0.1, 2, 20), {"core": 0.1, "skin": 0.9}
    modes = np.exp(-k * np.outer(t, roots**2)) * 4 * np.sin(roots) / (2 * roots + np.sin(2 * roots))
    problem = hf.Problem(
        ["dt(T) = k*lap(T)", "dx(T)(x=0) = 0", "(k*dx(T) + h*T)(x=1) = 0"],
        {"x": hf.Axis((0, 1), 16, False, "chebyshev")},
        {"T": "scalar"},
        {"k": 0.3, "h": 2.0},
        {"T": 1},
        outputs={name: f"T(x={x})" for name, x in places.items()},
    )
    model, covered = hf.plan(problem, 2, 1e-4, **QUIET), np.zeros(2, int)
    for random in map(np.random.default_rng, range(trials)):
        data = {
            n: modes @ np.cos(roots * x) + random.normal(0, 0.01, 20) for n, x in places.items()
        }
        found = hf.calibrate(model, {"t": t, **data}, "k,h", **QUIET).intervals.values()
        covered += [low < truth < high for (low, high), truth in zip(found, (k, h))]
    return "k in {}, h in {}".format(*covered)


MEASUREMENTS = {
    "sweep-1d": ("Sweep of 64 values, 128 points", functools.partial(sweep, 1, 128, 64)),
    "sweep-2d": ("Sweep of 16 values, 64²", functools.partial(sweep, 2, 64, 16)),
    "cost": ("A gradient, in forward runs", gradient_cost),
    "memory": ("Gradient through 10,000 steps at 128²", gradient_memory),
    "shear": ("Shear layer, tenfold range of viscosity", shear_range),
    "reaction": ("Gray-Scott, ranges of F and k", reaction_range),
    "coverage": ("Cooling slab: 95% intervals that hold the truth, of 100", coverage),
}

if __name__ == "__main__":
    on_one_thread()
    rows = [["What", "Result"]]
    for name in sys.argv[1:] or MEASUREMENTS:
        title, measure = MEASUREMENTS[name]
        rows.append([title, stored(f"parameters/{name}", measure)])
        print(*rows[-1], sep=": ", flush=True)
    if not sys.argv[1:]:
        publish("parameters", "parameters", rows)
