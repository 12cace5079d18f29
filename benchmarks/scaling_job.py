"""One measurement on the ranks that it is started with. scaling.py runs it, and reads its JSON."""

import collections
import json
import logging
import resource
import runpy
import sys
import time
import warnings
from unittest import mock

import numpy as np
import pytorch_optimizer  # noqa: F401  Its memory counts among the imports.
import torch
from common import ROOT, STORE
from mpi4py import MPI

import hybridflow as hf
from hybridflow.backends import DedalusPrior, FiniteDifferencePrior, SpectralPrior
from hybridflow.method.corrector import Design, build_corrector
from hybridflow.parallel.exchange import Rows
from hybridflow.parallel.mpi import MpiLink
from hybridflow.timestepping.timed_state import TimedState

WORLD, QUIET = MPI.COMM_WORLD, {"progress": False}
box = runpy.run_path(str(ROOT / "examples" / "turbulence.py"))["box"]


def dam(points, scheme="godunov"):
    return hf.Problem(
        ["dt(h) + div(q) = 0", "dt(q) + div(q*q/h) + grad(h^2/2) = 0"]
        + [f"(e{a}@q)({a}={x}) = 0" for a in "xy" for x in (-2.5, 2.5)],
        dict.fromkeys("xy", hf.Axis((-2.5, 2.5), points, False)),
        {"h": "scalar", "q": "vector"},
        initial={"h": "1 + (x^2 + y^2 < 0.25)", "q": [0, 0]},
        scheme=scheme,
    )


def solver(backend, points):
    """A plain solver whose step is one of its scheme's."""
    if backend in ("godunov", "lines"):
        return hf.Hybrid(FiniteDifferencePrior(dam(points, backend), substeps=1), 0.5 / points)
    kind = SpectralPrior if backend == "spectral" else DedalusPrior
    return hf.Hybrid(kind(box(points), substeps=1), 1 / points)


def least(work, repeats=3):
    work()
    found = []
    for _ in range(repeats):
        WORLD.Barrier()
        started = MPI.Wtime()
        work()
        found.append(WORLD.allreduce(MPI.Wtime() - started, MPI.MAX))
    return min(found)


def stepping(model, steps=1):
    """Takes so many substeps in one step, as a rollout does between two writes."""
    prior, state = model.parts.stepper.prior, model.parts.states()
    prior = prior.configured(prior.points, steps)
    return lambda: model.parts.group.run(lambda: prior.advance(state, 0.0, steps * model.tau).shape)


PLANNED = {"dam": (lambda: dam(1024), 2.4, 2e-3), "flow": (lambda: box(128), 1, 1e-3)}


def plan(name):
    """The grid that it chooses. All numbers of ranks then run the same plan."""
    problem, until, tolerance = PLANNED[name]
    model = hf.plan(problem(), until, tolerance, runs=10, **QUIET)
    model.save(STORE / "scaling" / f"{name}.safetensors", overwrite=True)
    return model.prior.points


def planned(name):
    return hf.Hybrid.load(STORE / "scaling" / f"{name}.safetensors")


def run(name):
    """With its writes to a file."""
    model = planned(name)
    return least(lambda: model.rollout(until=PLANNED[name][1], **QUIET), 1)


def run_of_pyclaw():
    """A fiftieth of the dam break, scaled up. Its steps hardly change in cost or length."""
    from clawpack import petclaw

    sys.path.append(str(ROOT / "benchmarks" / "processes"))
    import with_pyclaw

    logging.disable(logging.INFO)
    solver, solution = with_pyclaw.posed(1024, "MC", 0.9, True, petclaw)
    began = time.perf_counter()
    solver.evolve_to_time(solution, PLANNED["dam"][1] / 50)
    seconds = time.perf_counter() - began
    return 50 * WORLD.allreduce(seconds, MPI.MAX)


@torch.inference_mode()
def beside_dedalus():
    """The flow's error at its end, and the seconds of its steps: the plan's, and then Dedalus's.

    Dedalus takes the plan's grid, and more steps of each scheme until it is as accurate.
    """
    model, until = planned("flow"), PLANNED["flow"][1]
    points, problem = model.prior.points, model.prior.problem
    finer = tuple(min(128, 2 * n) for n in points)
    priors = SpectralPrior(problem, finer), DedalusPrior(problem, points)
    decomp, steps = model.parts.decomp, model.report["plan"]["steps"]

    def work():
        space, state, own = (
            model.parts.stepper.space,
            model.parts.states(),
            model.parts.stepper.prior,
        )
        fine, rival = priors[0].on(decomp).configured(finer, 2 * steps), priors[1].on(decomp)
        truth = fine.advance(space.resample(state, finer), 0.0, until).double()
        start = space.resample(state, points)

        def scored(solver, setting, states):
            """The first half holds the set-up, so the second counts twice."""
            next(states)
            began, end = decomp.clock(), next(states)
            seconds, gap = 2 * (decomp.clock() - began), space.resample(end, finer) - truth
            return [solver, setting, float(decomp.rms(gap)), seconds]

        def halves(state):
            for step in range(10):
                state = own.advance(state, step * model.tau, model.tau)
                if step % 5 == 4:
                    yield state

        runs = [scored("plan", "", halves(start))]
        for scheme, fewest in {"SBDF4": max(steps, 10), "RK443": steps // 2}.items():
            for count in fewest * 2 ** np.arange(4):
                states = rival.configured(points, count).march(
                    TimedState(start.double()), until / 2, scheme
                )
                runs.append(scored("dedalus", f"{scheme}, {2 * count} steps", states))
                if runs[-1][2] < 1.1 * runs[0][2]:
                    break
        return runs

    return model.parts.group.run(work)


def sparse(name):
    """The seconds of a short run, once it is set up."""
    walls = ["u(x=0) = 4*y*(1 - y)*ex", "open(x=4)", "u(y=0) = 0", "u(y=1) = 0", "u(rod) = 0"]
    flow = ["dt(u) + u@grad(u) + grad(p) = 0.003*lap(u)", "div(u) = 0", *walls]
    heat = ["dt(T) = div((1 + T^2)*grad(T))", "(dx(T) + T^4)(x=1) = 0", "dx(T)(x=0) = 0"]
    if name == "cylinder":
        domain = {"x": hf.Axis((0, 4), 768, False), "y": hf.Axis((0, 1), 192, False)}
        posed = flow, domain, {"u": "vector", "p": "scalar"}, {}, {"u": ["4*y*(1 - y)", 0]}
        problem = hf.Problem(*posed, solids={"rod": "(x - 1)^2 + (y - 0.5)^2 < 0.02"})
    else:
        domain = {"x": hf.Axis((0, 1), 256, False), "y": hf.Axis((0, 1), 256)}
        start = {"T": "1 + sin(2*pi*y)*(1 - x^2)^2/2"}
        problem = hf.Problem(heat, domain, {"T": "scalar"}, {}, start, scheme="implicit")
    return least(stepping(hf.Hybrid(FiniteDifferencePrior(problem), 0.01)), 1)


@torch.inference_mode()
def step(backend, points, steps):
    return least(stepping(solver(backend, int(points)), int(steps)), 2) / int(steps)


def message():
    """What it costs to pack, send and unpack one, beside its bytes."""
    decomp = solver("godunov", 16).parts.decomp
    swap = Rows(decomp, 0, 2, lambda _, place: torch.tensor([1 - place]).numpy())
    block = torch.zeros(1, 3, 1, 8)
    return least(lambda: [swap(block) for _ in range(500)]) / 500


@torch.inference_mode()
def count(backend, points, steps):
    """The messages, bytes and sums of a step, on the busiest rank."""
    work, counts = stepping(solver(backend, int(points)), int(steps)), collections.Counter()

    def spy(owner, name, note):
        original = getattr(owner, name)

        def call(self, *arguments):
            counts.update(note(self, *arguments))
            return original(self, *arguments)

        return mock.patch.object(owner, name, call)

    def sent(_, sends, __):
        return {"messages": len(sends), "bytes": sum(x.nbytes for _, x in sends)}

    def transposed(path, fields):
        moved = [f for f in fields if not all(f.domain.constant[path.axis : path.axis + 2])]
        peers, size = path.comm_sub.size - 1, sum(f.data.nbytes for f in moved)
        groups = len(moved) if "increment_group" in vars(path) else bool(moved)
        return {"messages": peers * groups, "bytes": size * peers // (peers + 1)}

    work()
    transpose = sys.modules["dedalus.core.distributor"].Transpose
    with (
        spy(MpiLink, "exchange", sent),
        spy(MpiLink, "reduce", lambda *_: {"sums": 1}),
        spy(transpose, "increment", transposed),
        spy(transpose, "decrement", transposed),
    ):
        work()
    return {
        n: WORLD.allreduce(counts[n], MPI.MAX) / int(steps) for n in ("messages", "bytes", "sums")
    }


def memory(task):
    """MiB above the imports, for a hybrid of 128³ points with a prior of 24³."""

    def peak():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    def correct():  # Weights that are untrained take as much.
        stepper = model.parts.stepper
        design = Design("default", (48,) * 3, 32, 2, defect=True, quasilinear=True)
        corrector = build_corrector(stepper.space, design, stepper.prior, stepper.tau)
        model.parts.stepper = stepper.using(corrector)

    imports, model = peak(), hf.Hybrid(SpectralPrior(box(128), 24, 1), 0.02)
    if task == "rollout":
        model.parts.group.run(correct)
        model.rollout(1, estimate=True, **QUIET)
    else:  # From a state with small eddies, so that the prior errs at once.
        eddies = ["sin(y) + cos(9*y + 8*z)/5", "sin(z) + cos(10*z - 9*x)/5", "sin(10*x + y)/5"]
        model.fit(2, 2, initial={"u": eddies}, iterations=2, **QUIET)
    return WORLD.allreduce(peak() - imports, MPI.MAX)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hf.HybridflowWarning)
    hf.echo(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
