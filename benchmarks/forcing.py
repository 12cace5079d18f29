"""A default hybrid whose forcing after the window is unlike that within it, for docs/results.md.

python benchmarks/forcing.py
"""

import torch
from common import GAINS, gains, publish

import hybridflow as hf
from hybridflow.backends import FiniteDifferencePrior

WINDOW, STEPS = 40, 200
# A gentle ramp in the window. Then a jump, a reversal and a brief spike.
DRIVE = [[0, 0], [0.5, 0.5], [0.5, 1.5], [1, -1], [1.21, -1], [1.22, 3], [1.23, 0], [2, 0.5]]
SOURCE = "drive(t)*exp(2*cos(x - t^2/2) + cos(y) - 3)"


def main():
    torch.set_num_threads(1)
    problem = hf.Problem(
        [f"dt(u) - 0.05*lap(u) = -u*dx(u) - drive(t)/3*sin(x)*dy(u) + {SOURCE}"],
        dict.fromkeys("xy", hf.Axis((0, "2*pi"), 96)),
        {"u": "scalar"},
        {"drive": hf.Table(DRIVE)},
        {"u": "0.5*sin(x)*cos(y) + 0.2*cos(2*y + x)"},
    )
    rows = [["Model", *GAINS]]
    for name, settings in {"Network off": {"iterations": 0}, "Default": {}}.items():
        model = hf.Hybrid(FiniteDifferencePrior(problem, 24), 0.01)
        model.fit(WINDOW, STEPS, progress=False, **settings)
        rows.append([name, *gains(model, WINDOW, STEPS)])
    publish("results.md", "forcing", rows)


if __name__ == "__main__":
    main()
