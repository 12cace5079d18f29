"""Our side, which is told nothing but the problem and the tolerance.

python with_hybridflow.py CASE FILE TOLERANCE
"""

import json
import sys
import time

import hybridflow as hf
from hybridflow import cases

if __name__ == "__main__":
    path, out, tolerance = sys.argv[1:]
    case = cases.load(path)
    began = time.perf_counter()
    run = hf.solve(case.problem, case.until, tolerance, out=out, progress=False)
    seconds = {"solve": time.perf_counter() - began, "last run": run.report["plan"]["seconds"]}
    print(json.dumps(seconds))
