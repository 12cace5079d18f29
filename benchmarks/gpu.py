"""Times the same jobs on one core and on a GPU, each in a process of its own.

    python benchmarks/gpu.py

A job's time is that from the call to its result, with the start of CUDA but without the imports.
The jobs on the CPU run beside those on the GPU, so the machine needs two free cores.
"""

import concurrent.futures
import json
import os
import subprocess
import sys
import time

import torch
from common import ROOT, on_one_thread, publish, stored, times

import hybridflow as hf
from hybridflow import cases

PART, UPDATES = "gpu", 300
SCRIPTS, PROBLEMS = ROOT / "benchmarks" / "processes", ROOT / "tests" / "problems"
# A title, a case, and the tolerance of `solve`, or None to train a hybrid and roll it out.
JOBS = {
    "mound": ("`solve`: a mound, 256²", "gaussian_mound", "0.1%"),
    "layers": ("`solve`: thin layers, 512²", SCRIPTS / "thin_layers.toml", "1%"),
    "convection": ("`solve`: convection, 512 x 128", SCRIPTS / "convection.toml", "1%"),
    "dam": ("`solve`: a dam break, 1024²", SCRIPTS / "dam_break.toml", "5%"),
    "vortex": ("`solve`: a vortex, 96³", SCRIPTS / "vortex.toml", "0.2%"),
    "heat": ("`solve`: nonlinear heat, 256², implicit", SCRIPTS / "heat.toml", "0.1%"),
    "hybrid-heat": ("A hybrid: heat", "heat", None),
    "hybrid-mound": ("A hybrid: a mound", "gaussian_mound", None),
    "hybrid-shear": ("A hybrid: a shear layer", "double_shear_layer", None),
}


def seconds(name, device):
    on_one_thread()
    _, source, tolerance = JOBS[name]
    case, began = cases.load(source), time.perf_counter()
    if tolerance:
        hf.solve(case.problem, case.until, tolerance, device=device, progress=False)
    else:
        model = case.model(device=device)
        model.fit(case.window, case.steps, iterations=UPDATES, progress=False)
        model.rollout(case.steps, progress=False)
    return time.perf_counter() - began


def column(device):
    def measure(name):
        command = [sys.executable, __file__, name, device]
        one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
        return json.loads(subprocess.check_output(command, env=one_thread).splitlines()[-1])

    return [stored(f"{PART}/{name}/{device}", lambda name=name: measure(name)) for name in JOBS]


def main():
    if not torch.cuda.is_available():
        return print("There is no GPU, so its table stays as it is.")
    with concurrent.futures.ThreadPoolExecutor() as pool:
        columns = list(pool.map(column, ["cpu", "cuda"]))
    rows = [["Job", "One core (s)", f"{torch.cuda.get_device_name()} (s)", "Times faster"]]
    for (title, *_), cpu, gpu in zip(JOBS.values(), *columns):
        rows.append([title, f"{cpu:.1f}", f"{gpu:.1f}", times(cpu / gpu)])
    publish("gpu", PART, rows)


if __name__ == "__main__":
    print(seconds(*sys.argv[1:])) if sys.argv[1:] else main()
