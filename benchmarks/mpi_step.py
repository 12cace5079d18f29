"""Times a 256 x 256 Dedalus prior on the ranks it is started with. speed.py runs it.

Prints JSON: the least milliseconds of a bare Dedalus step, of the prior's step with its transfers,
and of the parts of a hybrid step with a 512 x 512 target.
"""

import json
import time

import torch

import hybridflow as hf
from hybridflow import cases
from hybridflow.backends import DedalusPrior
from hybridflow.hybrid.correctors import Design, build_corrector


def milliseconds(work, repeats=4):
    found = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        found.append(time.perf_counter() - started)
    return 1e3 * min(found)


small = cases.load("gaussian_mound").problem
description = small.describe() | {"domain": dict.fromkeys("xy", hf.Axis((0, 2), 512))}
problem = hf.Problem(**description, initial=small.space.resample(small.initial_state(), (512, 512)))
prior = DedalusPrior(problem, 256, substeps=1)
model = hf.Hybrid(prior, 0.002)
coarse = small.initial_state().float()
prior.step(coarse, model.tau)
solver = prior.service.level(prior.points).solver
# In turn, so that both meet the same moments of a shared machine.
rounds = [
    (
        milliseconds(lambda: solver.step(model.tau)),
        prior.team.run(lambda: milliseconds(lambda: prior.step(coarse, model.tau))),
    )
    for _ in range(6)
]
result = dict(zip(("bare", "prior"), map(min, zip(*rounds))))


@torch.no_grad()
def lead():
    design = Design("default", problem.points, 32, 2, defect=True)
    stepper = model.parts.stepper.using(build_corrector(problem.space, design, prior, model.tau))
    state, transfer = model.parts.states(), stepper.transfer
    predicted = stepper.predict(state)
    return {
        "transfer": milliseconds(lambda: transfer.prolong(transfer.restrict(state))),
        "corrector": milliseconds(lambda: stepper.finish(state, predicted)),
        "threads": torch.get_num_threads(),
    }


hf.echo(json.dumps(result | prior.team.run(lead)))
