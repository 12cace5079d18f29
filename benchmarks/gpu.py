"""Times `solve` on one core and on a GPU, each in a process of its own.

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

PART = "gpu"
SCRIPTS = ROOT / "benchmarks" / "processes"
# A title, a case, and the tolerance.
JOBS = {
    "mound": ("A mound, 256²", "gaussian_mound", "0.1%"),
    "layers": ("Thin layers, 512²", SCRIPTS / "thin_layers.toml", "1%"),
    "convection": ("Convection, 512 x 128", SCRIPTS / "convection.toml", "1%"),
    "dam": ("A dam break, 1024²", SCRIPTS / "dam_break.toml", "5%"),
    "vortex": ("A vortex, 96³", SCRIPTS / "vortex.toml", "0.2%"),
}


def seconds(name, device):
    on_one_thread()
    _, source, tolerance = JOBS[name]
    case, began = cases.load(source), time.perf_counter()
    hf.solve(case.problem, case.until, tolerance, device=device, progress=False)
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
    for (title, _, tolerance), cpu, gpu in zip(JOBS.values(), *columns):
        rows.append([f"{title}, at {tolerance}", f"{cpu:.1f}", f"{gpu:.1f}", times(cpu / gpu)])
    publish("gpu", PART, rows)


if __name__ == "__main__":
    print(seconds(*sys.argv[1:])) if sys.argv[1:] else main()
