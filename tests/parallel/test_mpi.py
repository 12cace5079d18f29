"""Real Open MPI jobs, oversubscribed and with time limits."""

import importlib
import itertools
import json
import subprocess
import sys

import numpy as np
import pytest

import hybridflow as hf
from helpers import ENVIRONMENT, ROOT, small_case_text
from hybridflow.io import tensor_files
from parallel import mpi_job, parts_job, torch_job

pytestmark = pytest.mark.slow
JOB = mpi_job.__file__


def mpiexec(ranks, *arguments, cwd):
    launcher = ["mpiexec", "--allow-run-as-root", "--oversubscribe", "--bind-to", "none"]
    launcher += ["--mca", "mpi_yield_when_idle", "1", "--timeout", "300", "-n", ranks]
    command = list(map(str, [*launcher, sys.executable, *arguments]))
    # MPI in this process leaves variables behind that would make mpiexec think it is nested.
    clean = {k: v for k, v in ENVIRONMENT.items() if not k.startswith(("OMPI_", "PMIX_"))}
    done = subprocess.run(command, cwd=cwd, env=clean, capture_output=True, text=True, timeout=330)
    assert "time limit" not in done.stderr
    return done


def assert_same(first, second, atol=1e-9):
    """To round-off: of float64, and of the network's small float32 part."""
    first, second = hf.Trajectory(first), hf.Trajectory(second)
    assert first.dims == second.dims and len(first) == len(second)
    assert all(np.allclose(first[n], second[n], 1e-9, atol, equal_nan=True) for n in first.dims)
    assert all(np.isfinite(first[name][-1]).any() for name in first.dims)
    if first.estimated_error is not None:
        assert np.allclose(first.estimated_error, second.estimated_error, 1e-5, atol / 1000)


@pytest.mark.filterwarnings("ignore::hybridflow.HybridflowWarning")
def test_rollouts_gradients_and_files_agree_on_up_to_five_ranks(tmp_path):
    models = {name: mpi_job.exercise(name, tmp_path / "serial" / name) for name in mpi_job.PRIORS}
    done = mpiexec(5, JOB, "on_five", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for name, size, options in itertools.chain(*mpi_job.ROUNDS):
        serial, shared = tmp_path / "serial" / name, tmp_path / f"{name}-{size}"
        for file in ("short.h5", "long.h5", "restarted.h5"):
            assert_same(shared / file, serial / file)
        if name in mpi_job.TRAINED and not options:
            ours, theirs = (np.load(folder / "gradients.npy") for folder in (shared, serial))
            assert abs(ours[0] - theirs[0]).max() < 1e-4 * abs(theirs[0]).max()
            windows = (
                tensor_files.read(f / "checkpoint", "checkpoint")["window"]
                for f in (shared, serial)
            )
            assert np.allclose(*(window["states"] for window in windows), atol=1e-6)
        # One process goes on from what the ranks wrote.
        model = hf.Hybrid.load(shared / "model", models[name].prior)
        model.rollout(3, out=shared / "short.h5", resume=True, estimate=True, guard=False)
        assert_same(shared / "short.h5", serial / "long.h5")
    post = importlib.import_module("dedalus.tools.post")
    assert post.load_tasks_to_xarray(tmp_path / "box-4" / "long.h5")["u"].shape == (4, 3, 10, 10, 9)


@pytest.mark.filterwarnings("ignore::hybridflow.HybridflowWarning")
def test_each_of_our_discretisations_agrees_on_up_to_five_ranks(tmp_path):
    for name in torch_job.PRIORS:
        torch_job.exercise(name, tmp_path / "serial" / name, name in dict(torch_job.TRAINED))
    done = mpiexec(5, torch_job.__file__, "agree", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for name, size in itertools.chain(*torch_job.ROUNDS):
        serial, shared = tmp_path / "serial" / name, tmp_path / f"{name}-{size}"
        assert_same(shared / "plain.h5", serial / "plain.h5")
        for file in ("short.h5", "long.h5", "restarted.h5"):
            # In an implicit flow's defect, the pressure's penalty magnifies round-off.
            assert_same(shared / file, serial / file, 1e-5 if name == "creeping" else 1e-9)
        if (name, size) in torch_job.TRAINED:
            ours, theirs = (np.load(folder / "gradients.npy") for folder in (shared, serial))
            assert abs(ours[0] - theirs[0]).max() < 1e-4 * abs(theirs[0]).max(), name


@pytest.mark.filterwarnings("ignore::hybridflow.HybridflowWarning")
def test_data_and_the_papers_recipe_are_whole_on_no_rank(tmp_path):
    serial, shared = tmp_path / "serial", tmp_path / "shared"
    parts_job.write_files(tmp_path)
    parts_job.by_the_paper(serial)
    description = parts_job.from_files(tmp_path, serial)
    done = mpiexec(3, parts_job.__file__, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert description["parameters"]["k"] in done.stdout
    for file in ("files.h5", "fine.h5"):
        assert_same(shared / file, serial / file)
    hf.Hybrid.load(shared / "model").rollout(2, out=shared / "again.h5", progress=False)
    assert_same(shared / "again.h5", serial / "files.h5")
    ours, theirs = (np.load(folder / "gradients.npy") for folder in (shared, serial))
    for part in (slice(None), slice(100)):  # The first layer's are far smaller than the last's.
        assert abs(ours - theirs)[:, part].max() < 1e-3 * abs(theirs[:, part]).max()


def test_plans_stops_and_sweeps_of_our_solvers_under_mpiexec(tmp_path):
    done = mpiexec(2, torch_job.__file__, "plans", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("it has one axis") == done.stderr.count("cannot share out") == 1
    coast = hf.Trajectory(tmp_path / "coast.h5")
    assert coast.stopped and 0 < coast.times[-1] < 0.3
    for name, rate in {"plane": 2, "rod": 1}.items():
        u = hf.Trajectory(tmp_path / f"{name}.h5")["u"].reshape(-1, 3, 48 * 9 if rate > 1 else 32)
        assert np.allclose(u[-1], u[0] * np.exp(-rate * np.array([[0.5], [1], [2]])), atol=2e-5)
    # In equilibrium, the two diffuse together at half the rate.
    b = hf.Trajectory(tmp_path / "stiff.h5")["b"] - 1
    assert np.allclose(b[-1], b[0] * np.exp(-0.04 * np.pi**2), atol=1e-2)
    # Along a characteristic, u = sin(x - u t). The shock stands at pi.
    u, x = hf.Trajectory(tmp_path / "burgers.h5")["u"][-1, :20, 0], np.arange(20) * np.pi / 24
    assert np.allclose(u, np.sin(x - 2 * u), atol=0.06)


@pytest.mark.parametrize(
    ("kind", "rank", "message"),
    [
        ("error", 0, "MemoryError: no room"),
        ("SIGINT", 1, "Interrupted"),
        ("SIGKILL", 1, "signal 9"),
        ("nan", 1, "stopped being finite at step 1"),
    ],
)
def test_a_failure_on_any_rank_ends_all_with_one_message(tmp_path, kind, rank, message):
    done = mpiexec(2, JOB, "sabotage", kind, rank, cwd=tmp_path)
    assert done.returncode != 0 and done.stderr.count(message) == 1, done.stderr
    assert tensor_files.read(tmp_path / "checkpoint", "checkpoint")["plan"]["iterations"] == 0


def test_programs_that_need_whole_fields_still_run(tmp_path):
    done = mpiexec(2, JOB, "released", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("distributed over 2 ranks") == 1
    for message in ("cannot distribute a 1-D problem", "does not work point by point"):
        assert done.stderr.count(message) == 1


def test_run_under_mpiexec(tmp_path):
    (tmp_path / "case.toml").write_text(
        small_case_text("gaussian_mound").replace("= 48\n", "= 12\n")
    )
    run = ["-m", "hybridflow", "run", "case.toml", "--iterations", "0"]
    done = mpiexec(2, *run, cwd=tmp_path)
    assert done.returncode == 0 and done.stdout.count("Mean RMSE") == 1, done.stderr
    assert len(hf.Trajectory(tmp_path / "runs" / "case" / "hybrid.h5")) == 13


def test_a_plan_under_mpiexec(tmp_path):
    (tmp_path / "case.toml").write_text(small_case_text("heat"))
    done = mpiexec(2, "-m", "hybridflow", "run", "case.toml", "--tolerance", "1e-4", cwd=tmp_path)
    assert done.returncode == 0 and done.stdout.count("A plain spectral") == 1, done.stderr
    report = json.loads((tmp_path / "runs" / "case" / "report.json").read_text())
    assert max(report["largest_rmse"].values()) < 2e-4


ON_NFS = """
import numpy as np, hybridflow as hf
from hybridflow.backends import DedalusPrior
from hybridflow.io.rollouts import shared_files

shared_files.file_system, write = lambda _: "nfs4", shared_files.write_at
shared_files.write_at = lambda *all: write(*all) if prior.group.leads else 1 / 0
ring = hf.Axis((0, "2*pi"), 10)
domain = {"x": ring, "y": ring}
problem = hf.Problem(["dt(u) = -u"], domain, {"u": "scalar"}, {}, {"u": "sin(x + y)"})
run = hf.Hybrid(prior := DedalusPrior(problem), 0.01).rollout(2, out="run.h5")
x = ring.coordinates()
assert abs(run["u"][-1] - np.exp(-0.02) * np.sin(x[:, None] + x)).max() < 1e-5
"""


def test_on_nfs_the_first_rank_writes_for_all(tmp_path):
    done = mpiexec(3, "-c", ON_NFS, cwd=tmp_path)
    assert done.returncode == 0, done.stderr


def test_the_cluster_example_runs_at_a_small_size(tmp_path):
    small = ["--points", "16", "--steps", "4", "--iterations", "1"]
    done = mpiexec(2, ROOT / "examples" / "turbulence.py", *small, cwd=tmp_path)
    assert done.returncode == 0 and done.stdout.count("Mean RMSE") == 1, done.stderr
    hybrid, prior = (
        hf.Trajectory(tmp_path / "runs" / "turbulence" / f"{n}.h5") for n in ("hybrid", "prior")
    )
    assert hybrid.estimated_error[-1] < prior.estimated_error[-1] / 3 and hybrid[
        "energy"
    ].shape == (5,)


GROWING = """
import os, signal, sys
import hybridflow as hf
from hybridflow.simulation import output

output.FIRST_BYTES = 4000

class Kill(hf.Callback):
    def handle(self, frame, previous):
        if frame.step == int(sys.argv[1]) and frame.target.decomp.rank == 1:
            os.kill(os.getpid(), signal.SIGKILL)

ring = hf.Axis((0, "2*pi"), 10)
outputs = {"gauge": "u(x=1, y=2)", "most": "peak(-u(x=1, y=2))", "profile": "ave(u^2, x)"}
problem = hf.Problem(
    ["dt(u) = lap(u)"], {"x": ring, "y": ring}, {"u": "scalar"}, {}, {"u": "sin(x + y)"},
    outputs=outputs,
)
model = hf.Hybrid(hf.backends.SpectralPrior(problem), 0.01)
for name, callbacks in {"whole": [], "killed": [Kill()]}.items():
    model.rollout(
        until=100, stop="ave(u^2) < 0.05", every=4, samples=1, out=f"{name}.h5", resume=True,
        callbacks=callbacks,
    )
"""


def test_a_file_that_grows_survives_a_kill_and_resumes_on_other_ranks(tmp_path):
    assert mpiexec(3, "-c", GROWING, 45, cwd=tmp_path).returncode != 0
    assert hf.Trajectory(tmp_path / "killed.h5").steps[-1] == 40
    done = mpiexec(2, "-c", GROWING, 0, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert_same(tmp_path / "killed.h5", tmp_path / "whole.h5", 1e-6)
    run = hf.Trajectory(tmp_path / "killed.h5")
    times, gauge = run.history("gauge")
    assert run.times[-1] == pytest.approx(np.log(10) / 4, 1e-5) and "most" in run.series
    assert np.allclose(gauge, np.exp(-2 * times) * np.sin(3), 0, 1e-6)
