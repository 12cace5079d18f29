"""Times hybrids and `solve` on one core and on a GPU, each in a process of its own.

    python benchmarks/gpu.py

A job's time is that from the call to its result, with the start of CUDA but without the imports.
The jobs on the CPU run beside those on the GPU, so the machine needs two free cores. A hybrid's
time is that of a second rollout, of 100 steps.
"""

import concurrent.futures
import dataclasses
import json
import os
import subprocess
import sys
import time

import torch
from common import ROOT, on_one_thread, publish, stored, times

import hybridflow as hf
from hybridflow import cases
from hybridflow.method.corrector import build_corrector
from hybridflow.training.probing import default_design

PART = "gpu"
SCRIPTS = ROOT / "benchmarks" / "processes"
# A title, a case, and the tolerance.
JOBS = {
    "mound": ("A mound, 256²", "gaussian_mound", "0.1%"),
    "layers": ("Thin layers, 512²", SCRIPTS / "thin_layers.toml", "1%"),
    "convection": ("Convection, 512 x 128", SCRIPTS / "convection.toml", "1%"),
    "dam": ("A dam break, 1024²", SCRIPTS / "dam_break.toml", "5%"),
}
# A title, a case, and the points along each axis of the prior and of the working grid.
HYBRIDS = {
    "shear": ("A hybrid on the shear layer, working on 128²", "double_shear_layer", 64, 128),
    "large": ("A hybrid on thin layers, working on 512²", SCRIPTS / "thin_layers.toml", 256, 512),
}
TAU, STEPS = 5e-4, 100


def hybrid_seconds(name, device):
    """The cost of a step does not depend on the weights, so the network is an untrained one."""
    _, source, coarse, working = HYBRIDS[name]
    prior = hf.backends.SpectralPrior(cases.load(source).problem, coarse, substeps=1)
    model, design = hf.Hybrid(prior, TAU, device=device), default_design((working, working))
    stepper, design = model.parts.stepper, dataclasses.replace(design, defect=True)
    corrector = build_corrector(stepper.space, design, stepper.prior, TAU).to(model.device)
    model.parts.use_stepper(stepper.using(corrector))
    model.rollout(20, every=20, progress=False)
    began = time.perf_counter()
    model.rollout(STEPS, every=STEPS, progress=False)
    return time.perf_counter() - began


def seconds(name, device):
    on_one_thread()
    if name in HYBRIDS:
        return hybrid_seconds(name, device)
    _, source, tolerance = JOBS[name]
    case, began = cases.load(source), time.perf_counter()
    hf.solve(case.problem, case.until, tolerance, device=device, progress=False)
    return time.perf_counter() - began


def column(device):
    def measure(name):
        command = [sys.executable, __file__, name, device]
        one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
        return json.loads(subprocess.check_output(command, env=one_thread).splitlines()[-1])

    return [
        stored(f"{PART}/{name}/{device}", lambda name=name: measure(name))
        for name in HYBRIDS | JOBS
    ]


def main():
    if not torch.cuda.is_available():
        return print("There is no GPU, so its table stays as it is.")
    with concurrent.futures.ThreadPoolExecutor() as pool:
        columns = list(pool.map(column, ["cpu", "cuda"]))
    rows = [["Job", "One core (s)", f"{torch.cuda.get_device_name()} (s)", "Times faster"]]
    titles = [title for title, *_ in HYBRIDS.values()]
    titles += [f"`solve`: {title}, at {tolerance}" for title, _, tolerance in JOBS.values()]
    for title, cpu, gpu in zip(titles, *columns):
        rows.append([title, f"{cpu:.1f}", f"{gpu:.1f}", times(cpu / gpu)])
    publish("gpu", PART, rows)


if __name__ == "__main__":
    print(seconds(*sys.argv[1:])) if sys.argv[1:] else main()
