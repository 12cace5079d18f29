"""Makes every table and picture of the manual anew. Keep the machine idle.

    make figures [ONLY="accuracy scaling"] [RESUME=1] [MONAI=FOLDER]

Results are kept in runs/benchmarks. With --resume, those that are there are not measured again.
"""

import argparse
import shutil
import subprocess
import sys

from common import ROOT, STORE

# `baselines`, `hybrids` and `pictures` use the models that `accuracy` has trained.
PARTS = (
    "accuracy",
    "baselines",
    "losses",
    "hybrids",
    "tolerances",
    "parameters",
    "whole_processes",
    "against_scipy",
    "lifted",
    "scaling",
    "gpu",
    "monai",
    "pictures",
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", metavar="|".join(PARTS))
    parser.add_argument("--resume", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"There is no part {', '.join(unknown)}. Choose among {', '.join(PARTS)}.")
    for part in options.parts or PARTS:
        if not options.resume:
            shutil.rmtree(STORE / part, ignore_errors=True)
        subprocess.run([sys.executable, ROOT / "benchmarks" / f"{part}.py"], check=True)
