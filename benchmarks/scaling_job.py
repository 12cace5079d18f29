"""One measurement on the ranks that it is started with. ranks.py runs it, and reads its JSON.

python benchmarks/ranks_job.py train|rollout|time|count
"""

import collections
import json
import resource
import runpy
import sys
import time
import warnings
from unittest import mock

import numpy as np
import pytorch_optimizer  # noqa: F401  Its memory counts among the imports.
import torch
from common import ROOT

import hybridflow as hf
from hybridflow.backends import DedalusPrior
from hybridflow.backends.dedalus.imports import MPI
from hybridflow.backends.group import MpiLink
from hybridflow.hybrid.correctors import Design, build_corrector
from hybridflow.running.rollout import Options, Rollout
from hybridflow.running.schedule import Schedule
from hybridflow.support import blocks
from hybridflow.support.padding import Padding

TARGET, PRIOR, WORKING = 128, 24, 48
WORLD = MPI.COMM_WORLD


def fresh(target=TARGET, prior=PRIOR, **options):
    problem = runpy.run_path(str(ROOT / "examples" / "turbulence.py"))["box"](target)
    return hf.Hybrid(DedalusPrior(problem, prior, 1, **options), 0.04)


def with_corrector(model, working):
    """Untrained, which changes neither its messages nor its time."""

    def work():
        stepper = model.parts.stepper
        design = Design("default", (working,) * 3, 32, 2, defect=True, quasilinear=True)
        model.parts.stepper = stepper.using(
            build_corrector(stepper.space, design, stepper.prior, stepper.tau)
        )

    model.parts.group.run(work)
    return model


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def train():
    """From a state with small eddies, so that the prior errs at once."""
    eddies = {
        "u": ["sin(y) + cos(6*y + 5*z)/5", "sin(z) + cos(7*z - 6*x)/5", "cos(x) + sin(7*x + y)/5"]
    }
    report = fresh(TARGET // 2, 16).fit(2, 2, initial=eddies, iterations=20, progress=False)
    return {key: report[key] for key in ("design", "iterations", "selected")}


def rollout():
    with_corrector(fresh(), WORKING).rollout(1, estimate=True, progress=False)
    return {}


def whole_step(model):
    """Takes a step, and brings its result to the target grid."""
    run = Rollout.of(Schedule(model.parts, 1), None, Options())
    now = run.start()._replace(step=1)
    stepper = run.guard.stepper
    return stepper, now.state, lambda: run.on_target(now._replace(state=stepper(now.state, 0.0)))


def least(layout, work, repeats=5):
    work()
    found = []
    for _ in range(repeats):
        started = layout.clock()
        work()
        layout.total(0)
        found.append(layout.clock() - started)
    return 1e3 * min(found)


@torch.no_grad()
def times():
    model = with_corrector(fresh(), WORKING)
    tiny, layout = with_corrector(fresh(8, 4), 8), model.parts.layout

    def work():
        stepper, state, step = whole_step(model)
        predicted, corrector = stepper.predict(state, 0.0), stepper.corrector
        features = corrector.features(state, predicted, 0 * state, 0.0)
        return {
            "whole": least(layout, step),
            "working": least(layout, lambda: stepper(state, 0.0)),
            "prior": least(layout, lambda: stepper.predict(state, 0.0)),
            "network": least(layout, lambda: corrector.learned(features)),
            "fixed": least(layout, whole_step(tiny)[2]),
        }

    def message():
        route = layout, torch.zeros(1, 2), (2, 2), (0,), (1,)
        return least(layout, lambda: [blocks.recut(*route) for _ in range(20)]) / 20

    found = model.parts.group.run(work)
    if WORLD.size == 2:
        found |= {"message": model.parts.group.run(message)}
    return found


@torch.no_grad()
def counted(step):
    """The messages and bytes that this rank sends, by their kind."""
    counts, kinds = collections.Counter(), ["transforms"]
    transpose = sys.modules["dedalus.core.distributor"].Transpose

    def spy(owner, name, note):
        original = getattr(owner, name)

        def call(self, *arguments):
            if sent := note(self, *arguments):
                counts.update({f"{sent[0]} messages": sent[1], f"{sent[0]} bytes": sent[2]})
            kinds.append("halo" if name == "_with_halo" else kinds[-1])
            result = original(self, *arguments)
            kinds.pop()
            return result

        return mock.patch.object(owner, name, call)

    def transposed(path, fields):
        moved = [f for f in fields if not all(f.domain.constant[path.axis : path.axis + 2])]
        peers, groups = (
            path.comm_sub.size - 1,
            len(moved) if "increment_group" in vars(path) else bool(moved),
        )
        return "Dedalus", peers * groups, sum(f.data.nbytes for f in moved) * peers // (peers + 1)

    step()
    with (
        spy(
            MpiLink,
            "exchange",
            lambda _, sends, __: (kinds[-1], len(sends), sum(x.nbytes for _, x in sends)),
        ),
        spy(MpiLink, "reduce", lambda _, values, *__: ("sums", 1, values.nbytes)),
        spy(Padding, "_with_halo", lambda *_: None),
        spy(transpose, "increment", transposed),
        spy(transpose, "decrement", transposed),
    ):
        step()
    return counts


def count():
    found = {}
    for size in (2, 4, 8, 16):
        comm = WORLD.Split(0 if WORLD.rank < size else MPI.UNDEFINED)
        if WORLD.rank < size:
            model = with_corrector(fresh(comm=comm), WORKING)
            own = model.parts.group.run(lambda model=model: counted(whole_step(model)[2]))
            found[size] = {"mesh": model.parts.layout.mesh, "ranks": comm.gather(own)}
        waiting = WORLD.Ibarrier()
        while not waiting.Test():
            time.sleep(0.05)
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", hf.HybridflowWarning)
    imports = peak()
    result = {"train": train, "rollout": rollout, "time": times, "count": count}[sys.argv[1]]()
    hf.echo(
        json.dumps(
            result | {"MiB": WORLD.allreduce(peak() - imports, MPI.MAX)}, default=np.ndarray.tolist
        )
    )
