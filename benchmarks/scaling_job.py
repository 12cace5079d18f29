"""One measurement on the ranks that it is started with. scaling.py runs it, and reads its JSON."""

import collections
import json
import resource
import runpy
import sys
import warnings
from unittest import mock

import pytorch_optimizer  # noqa: F401  Its memory counts among the imports.
import torch
from common import ROOT
from mpi4py import MPI

import hybridflow as hf
from hybridflow.backends import DedalusPrior, FiniteDifferencePrior, SpectralPrior
from hybridflow.backends.group import MpiLink
from hybridflow.hybrid.correctors import Design, build_corrector
from hybridflow.support.blocks import Rows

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


def run_dam():
    model = hf.Hybrid(FiniteDifferencePrior(dam(1024)), 0.24)
    return least(lambda: model.rollout(10, guard=False, **QUIET), 1)


@torch.inference_mode()
def step(backend, points, steps):
    return least(stepping(solver(backend, int(points)), int(steps)), 2) / int(steps)


def step_of_dedalus(points):
    """By SBDF3, which takes one right side in a step."""
    model = solver("dedalus", int(points))
    prior, state = model.parts.stepper.prior, model.parts.states()

    def work():
        states = prior.configured(prior.points, 5).march(state, 5 * model.tau, "SBDF3")
        return least(lambda: next(states), 1) / 5

    return model.parts.group.run(work)


def message():
    """What it costs to pack, send and unpack one, beside its bytes."""
    layout = solver("godunov", 16).parts.layout
    swap = Rows(layout, 0, 2, lambda _, place: torch.tensor([1 - place]).numpy())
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
