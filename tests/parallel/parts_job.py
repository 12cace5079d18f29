"""What must not be whole on a rank: data from files, and the paper's recipe.

test_mpi.py starts this under mpiexec, and runs the same in serial.
"""

import tracemalloc
from pathlib import Path
from unittest import mock

import numpy as np
import torch
import xarray

import hybridflow as hf
from hybridflow.backends import FiniteDifferencePrior, SpectralPrior
from hybridflow.training.balanced import BalancedLearner
from parallel import mpi_job

DOMAIN = {"x": hf.Axis((0, 1), 21), "y": hf.Axis((0, 2), 26, False)}


def write_files(folder):
    """On the grid and off it, transposed and reversed, smooth and with a step."""
    x, y = np.meshgrid(*(axis.coordinates() for axis in DOMAIN.values()), indexing="ij")
    np.save(folder / "k.npy", 0.01 + 0.02 * (x > 0.6))
    start = np.asfortranarray(np.cos(2 * np.pi * x) * np.cos(np.pi * y))
    np.savez_compressed(folder / "start.npz", c=start, w=1 + 0.3 * start.copy("C"))
    x, y = np.linspace(0, 1, 90, endpoint=False), np.linspace(2.1, -0.1, 130)
    source = np.sin(2 * np.pi * x) * np.exp(-y[:, None]) + 0.1 * (y[:, None] > 1.3)
    data = xarray.Dataset(
        {"s": (("y", "x"), source), "d": (("y", "x"), source**2)}, {"x": x, "y": y}
    )
    data.to_netcdf(folder / "source.nc", engine="h5netcdf")
    np.savez(folder / "large.npz", k=1 + np.outer(np.arange(1500), np.ones(1500)) / 1e4)


def from_files(folder, out):
    files = {"k": "k.npy", "s": "source.nc", "w": "start.npz"}
    problem = hf.Problem(
        ["dt(c) = div(k*w*grad(c)) + s - d", "dt(d) = -d", "dy(c)(y=0) = 0", "c(y=2) = s"],
        DOMAIN,
        {"c": "scalar", "d": "scalar"},
        {name: {"file": folder / file} for name, file in files.items()},
        {"c": {"file": folder / "start.npz"}, "d": {"file": folder / "source.nc"}},
        outputs={"made": "s*c", "slope": "dx(w)"},
    )
    hf.Hybrid(FiniteDifferencePrior(problem, (10, 13)), 0.02, dtype=torch.float64).save(
        out / "model"
    )
    hf.Hybrid.load(out / "model").rollout(2, out=out / "files.h5", progress=False)
    hf.reference(hf.Hybrid(FiniteDifferencePrior(problem), 0.02), 1, progress=False).save(
        out / "fine.h5"
    )
    return problem.describe()


def share_held(folder):
    """Of a large parameter's bytes, at the peak of setting up its problem."""
    tracemalloc.start()
    plane, given = (
        dict.fromkeys("xy", hf.Axis((0, 1), 1500, False)),
        {"k": {"file": folder / "large.npz"}},
    )
    hf.Problem(["dt(c) = -k*c"], plane, {"c": "scalar"}, given, {"c": 1})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / (8 * 1500**2)


def by_the_paper(out):
    """Its regularisers pass gradients through the projection's means."""
    problem = hf.Problem(
        ["dt(u) - 0.02*lap(u) = -dx(u^2) - dy(u^2)/2"],
        {"x": hf.Axis((0, 1), 4), "y": hf.Axis((0, 1), 14)},
        {"u": "scalar"},
        initial={"u": "sin(2*pi*x)/3 + cos(2*pi*y) + sin(6*pi*y)/4"},
    )
    model = hf.Hybrid(SpectralPrior(problem, (4, 6), 2), 0.02, dtype=torch.float64)
    settings = {"recipe": "paper", "regularisers": True, "width": 4, "blocks": 1, "dilation": 1}
    # A whitening optimiser would turn round-off into other weights.
    plain = mock.patch.object(
        BalancedLearner, "optimiser", lambda own: torch.optim.SGD(own.trained.parameters())
    )
    with mpi_job.recorded_gradients(model, out), plain:
        model.fit(3, 3, iterations=3, progress=False, **settings)
    return model


def on_three():
    with mpi_job.NoWholeField((4, 14)):
        assert by_the_paper(Path("shared")).parts.decomp.size == 3
    hf.echo(from_files(Path(), Path("shared")))
    assert share_held(Path()) < 0.5
