"""Real Open MPI jobs, oversubscribed and with time limits."""

import subprocess
import sys

import numpy as np
import pytest

import hybridflow as hf
from helpers import ENVIRONMENT, ROOT, small_case_text
from hybridflow.storage import tensor_files

pytestmark = pytest.mark.slow
JOB = ROOT / "tests" / "backends" / "mpi_job.py"


def mpiexec(ranks, *arguments, cwd):
    launcher = ["mpiexec", "--allow-run-as-root", "--oversubscribe", "--bind-to", "none"]
    launcher += ["--mca", "mpi_yield_when_idle", "1", "--timeout", "200", "-n", ranks]
    command = list(map(str, [*launcher, sys.executable, *arguments]))
    # MPI in this process leaves variables behind that would make mpiexec think it is nested.
    clean = {k: v for k, v in ENVIRONMENT.items() if not k.startswith(("OMPI_", "PMIX_"))}
    done = subprocess.run(command, cwd=cwd, env=clean, capture_output=True, text=True, timeout=230)
    assert "time limit" not in done.stderr
    return done


def gap(folder, first, second):
    return hf.Trajectory(folder / first).rmse(hf.Trajectory(folder / second)).max()


def test_one_two_and_four_ranks_agree(tmp_path):
    for ranks, mesh in ((1, []), (2, [2]), (4, [2, 2])):
        out = "serial" if ranks == 1 else str(ranks)
        done = mpiexec(ranks, JOB, "work", out, ranks <= 2, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        assert done.stdout.count("mesh") == 1 and f"mesh {mesh}" in done.stdout
        assert float(done.stdout.split("share")[1].split()[0]) <= 1.2 / ranks
        assert done.stdout.count("distributed over 2 ranks") == (ranks == 2)
        assert done.stderr.count("cannot distribute a 1-D problem") == (ranks > 1)
        for name in (
            "mound-of-serial",
            "convection-of-serial",
            "sphere",
            "truth",
            "box",
            "walled",
            "few",
            "line",
        ):
            assert gap(tmp_path, f"{out}/{name}.h5", f"serial/{name}.h5") < 1e-10
        for name in ("mound", "convection") * (ranks == 2):
            assert gap(tmp_path, f"{out}/{name}.h5", f"serial/{name}.h5") < 1e-6
    assert gap(tmp_path, "2/large.h5", "serial/large.h5") < 1e-12
    loaded = hf.Hybrid.load(tmp_path / "2" / "mound").rollout(3, progress=False)
    assert np.allclose(loaded["h"], hf.Trajectory(tmp_path / "2" / "mound.h5")["h"], atol=1e-10)
    assert all(gap(tmp_path, f"halves/{half}.h5", "serial/box.h5") < 1e-12 for half in (0, 1))


@pytest.mark.parametrize(
    ("kind", "rank", "message"),
    [
        ("error", 0, "MemoryError: no room"),
        ("error", 1, "MemoryError: no room"),
        ("interrupt", 1, "Interrupted"),
        ("nan", 1, "stopped being finite at step 1"),
    ],
)
def test_a_failure_on_any_rank_ends_all_with_one_message(tmp_path, kind, rank, message):
    done = mpiexec(2, JOB, "sabotage", kind, rank, cwd=tmp_path)
    assert done.returncode != 0 and done.stderr.count(message) == 1, done.stderr
    assert tensor_files.read(tmp_path / "checkpoint", "checkpoint")["plan"]["iterations"] == 9


def test_a_step_is_the_same_on_any_grid_and_any_number_of_ranks(tmp_path):
    done = mpiexec(5, JOB, "sweep", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout.split("uneven")[1]) >= 6


def test_every_rank_gets_a_result_of_over_2_gib_and_tensors_on_its_host(tmp_path):
    done = mpiexec(2, JOB, "share", cwd=tmp_path)
    assert done.returncode == 0, done.stderr


def test_run_under_mpiexec(tmp_path):
    (tmp_path / "case.toml").write_text(
        small_case_text("gaussian_mound").replace("= 48\n", "= 12\n")
    )
    run = ["-m", "hybridflow", "run", "case.toml", "--iterations", "0"]
    done = mpiexec(2, *run, cwd=tmp_path)
    assert done.returncode == 2 and done.stderr.count("without mpiexec") == 1
    done = mpiexec(2, *run, "--backend", "dedalus", cwd=tmp_path)
    assert done.returncode == 0 and done.stdout.count("Mean RMSE") == 1, done.stderr
    assert len(hf.Trajectory(tmp_path / "runs" / "case" / "hybrid.h5")) == 13


def test_the_example_under_mpiexec(tmp_path):
    small = ["--backend", "dedalus", "--points", "128", "--steps", "4", "--budget", "1"]
    done = mpiexec(2, ROOT / "examples" / "shallow_water.py", *small, cwd=tmp_path)
    assert done.returncode == 0 and done.stdout.count("gain") == 1, done.stderr
    assert float(done.stdout.split("gain")[1].split()[0]) > 3
    assert len(list((tmp_path / "runs" / "shallow_water").iterdir())) == 3
