"""The time of a hybrid step and the peak memory of a rollout, in a process of its own.

    python benchmarks/footprint.py POINTS STEPS

Prints JSON. The memory is what the run adds to the peak after the imports. speed.py runs it.
"""

import json
import sys
import time
from pathlib import Path

import torch

import hybridflow as hf
from hybridflow import cases
from hybridflow.backends import SpectralPrior
from hybridflow.hybrid.correctors import Design, build_corrector


def peak():
    """In MiB, on Linux. getrusage would start from the peak of the parent process."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


points, steps = map(int, sys.argv[1:])
torch.set_num_threads(1)
mound = cases.load("gaussian_mound").problem
before = peak()
description = mound.describe() | {"domain": dict.fromkeys("xy", hf.Axis((0, 2), points))}
problem = hf.Problem(
    **description, initial=mound.space.resample(mound.initial_state(), (points, points))
)
model = hf.Hybrid(SpectralPrior(problem, points // 4, 1), 0.5 / points)
design = Design("default", (points // 2, points // 2), 32, 2, defect=True)
model.parts.stepper = model.parts.stepper.using(
    build_corrector(problem.space, design, model.prior, model.tau)
)
model.rollout(1, progress=False)
started = time.perf_counter()
model.rollout(steps, every=2, progress=False)
print(json.dumps({"ms": 1e3 * (time.perf_counter() - started) / steps, "MiB": peak() - before}))
