"""Forced turbulence in a periodic box. It is meant for a cluster, and no rank holds a whole field.

    dt(u) + u . grad(u) = -grad(p) + nu lap(u) + f,    div(u) = 0

The force is an Arnold-Beltrami-Childress flow. The viscosity falls as the grid grows, which keeps
the smallest eddies resolved. The first command takes about 2 minutes on two cores:

    mpiexec -n 2 python examples/turbulence.py
    srun --mpi=pmix python examples/turbulence.py --spectral --points 512 --steps 4000

Run the same command again to go on from where it was stopped.
"""

import argparse
from pathlib import Path

import hybridflow as hf
from hybridflow import backends


def box(points):
    return hf.Problem(
        equations=["dt(u) + grad(p) - nu*lap(u) = cross(u, curl(u)) + f", "div(u) = 0"],
        domain={axis: hf.Axis((0, "2*pi"), points) for axis in "xyz"},
        fields={"u": "vector", "p": "scalar"},
        parameters={"nu": 0.02 * (32 / points) ** (4 / 3)},
        substitutions={
            "f": "0.05*((sin(z) + cos(y))*ex + (sin(x) + cos(z))*ey + (sin(y) + cos(x))*ez)"
        },
        initial={
            "u": [
                "sin(x)*cos(y)*cos(z) + 0.3*sin(2*y + z)",
                "-cos(x)*sin(y)*cos(z)",
                "0.3*cos(x + y)",
            ]
        },
        outputs={"energy": "ave(u@u)/2", "dissipation": "nu*ave(curl(u)@curl(u))"},
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--points", type=int, default=32, help="of the target, along each axis")
    parser.add_argument("--steps", type=int, default=80)
    parser.add_argument("--iterations", type=int, default=100, help="of the training")
    parser.add_argument("--spectral", action="store_true", help="a faster prior than Dedalus")
    parser.add_argument("--correcting", type=int, help="ranks that hold the state; default: all")
    parser.add_argument("--out", type=Path, default=Path("runs/turbulence"))
    options = parser.parse_args()

    points, steps, folder = options.points, options.steps, options.out
    if options.spectral:
        prior = backends.SpectralPrior(box(points), points * 3 // 8)
    else:
        prior = backends.DedalusPrior(box(points), points * 3 // 8, correcting=options.correcting)
    model, window = hf.Hybrid(prior, tau=2 / points), max(1, steps // 4)
    saved = {"checkpoint": folder / "checkpoint.safetensors", "resume": True}
    model.fit(window, steps, iterations=options.iterations, **saved)
    common = {"every": max(1, steps // 20), "estimate": True, "resume": True}
    hybrid = model.rollout(steps, out=folder / "hybrid.h5", **common)
    plain = model.rollout(steps, out=folder / "prior.h5", corrected=False, **common)
    hf.summarise(hybrid, plain, window=window, folder=folder, overwrite=True)
