"""Real Open MPI jobs, oversubscribed and with time limits.

Starting a rank takes seconds, so the jobs of all selected tests share one launch for each number of
ranks.
"""

import contextlib
import functools
import importlib
import itertools
import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import hybridflow as hf
from helpers import ENVIRONMENT, small_case_text
from hybridflow.io import tensor_files
from parallel import agreement_job, mpi_job, parts_job, torch_job

pytestmark = pytest.mark.slow
DRIVER = "-m", "parallel.driver"
RUNS = {
    f"{name}-{size}": (name, size, *more)
    for name, size, *more in itertools.chain(*agreement_job.ROUNDS)
}


def mpiexec(ranks, *arguments, cwd):
    launcher = ["mpiexec", "--allow-run-as-root", "--oversubscribe", "--bind-to", "none"]
    launcher += ["--mca", "mpi_yield_when_idle", "1", "--timeout", "400", "-n", ranks]
    command = list(map(str, [*launcher, sys.executable, *arguments]))
    # MPI in this process leaves variables behind that would make mpiexec think it is nested.
    clean = {k: v for k, v in ENVIRONMENT.items() if not k.startswith(("OMPI_", "PMIX_"))}
    done = subprocess.run(command, cwd=cwd, env=clean, capture_output=True, text=True, timeout=430)
    assert "time limit" not in done.stderr
    return done


def printed(folder, stream):
    return "".join(path.read_text() for path in sorted(folder.rglob(f"*.{stream}")))


def job(ranks, name, prepare=lambda folder: None, is_fatal=False):
    """Gives a test the fixture `done`: the outcome of the driver's job `name` on so many ranks.

    `prepare` fills the job's folder first. A job that `is_fatal` ends its launch.
    """
    entry = SimpleNamespace(ranks=ranks, name=name, prepare=prepare, is_fatal=is_fatal)
    entry.folder = name.split(":")[1]
    return pytest.mark.parametrize("done", [entry], indirect=True, ids=[entry.folder])


def selected(request, argument):
    """The values of an `argument` in those tests of this file that are to run."""
    tests = (x for x in request.session.items if x.module is request.module)
    specifications = (x.callspec.params for x in tests if hasattr(x, "callspec"))
    return [values[argument] for values in specifications if argument in values]


@pytest.fixture(scope="module")
def launch(request, tmp_path_factory):
    """A function that runs the selected jobs of so many ranks, once."""
    root = tmp_path_factory.mktemp("jobs")

    @functools.cache
    def launched(ranks):
        jobs = [x for x in selected(request, "done") if x.ranks == ranks]
        jobs.sort(key=lambda x: x.is_fatal)
        for entry in jobs:
            (root / entry.folder).mkdir()
            entry.prepare(root / entry.folder)
        outcome = mpiexec(ranks, *DRIVER, *(x.name for x in jobs), cwd=root)
        return root, outcome, jobs[-1].is_fatal

    return launched


@pytest.fixture
def done(request, launch):
    entry = request.param
    root, outcome, is_fatal = launch(entry.ranks)
    folder = root / entry.folder
    everything = outcome.stderr + printed(root, "err")
    assert (outcome.returncode != 0) == is_fatal, everything
    assert len(list(folder.glob("*.done"))) == entry.ranks * (not entry.is_fatal), everything
    out, err = printed(folder, "out"), printed(folder, "err")
    return SimpleNamespace(folder=folder, stdout=out, stderr=err, of_launch=outcome.stderr)


def assert_same(first, second, atol=1e-9):
    """To round-off: of float64, and of the network's small float32 part."""
    first, second = hf.Trajectory(first), hf.Trajectory(second)
    assert first.dims == second.dims and len(first) == len(second)
    assert all(np.allclose(first[n], second[n], 1e-9, atol, equal_nan=True) for n in first.dims)
    assert all(np.isfinite(first[name][-1]).any() for name in first.dims)
    if first.estimated_error is not None:
        assert np.allclose(first.estimated_error, second.estimated_error, 1e-5, atol / 1000)


@pytest.fixture(scope="module")
def agreed(request, tmp_path_factory):
    """The folder of the selected `RUNS`, and the models of the same runs in one process."""
    folder, runs, models = tmp_path_factory.mktemp("five") / "agree", selected(request, "run"), {}
    jobs = [":".join(["agreement_job:agree", *(run for run in runs if run in RUNS)])]
    jobs += ["mpi_job:uneven_grids"] * ("uneven" in runs)
    with ThreadPoolExecutor() as pool:  # The ranks start meanwhile, and wait for each serial run.
        running = pool.submit(mpiexec, 5, *DRIVER, *jobs, cwd=folder.parent)
        names = dict.fromkeys(RUNS[run][0] for run in runs if run in RUNS)
        with contextlib.ExitStack() as stack:
            stack.callback(lambda: [release(folder / "serial" / name) for name in names])
            for name in names:
                out = folder / "serial" / name
                if name in mpi_job.PRIORS:
                    models[name] = mpi_job.exercise(name, out)
                else:
                    torch_job.exercise(name, out, name in dict(torch_job.TRAINED))
                release(out)
    outcome = running.result()
    assert outcome.returncode == 0, outcome.stderr + printed(folder.parent, "err")
    return folder, models


def release(serial):
    serial.mkdir(parents=True, exist_ok=True)
    (serial / "done").touch()


def assert_same_gradients(shared, serial):
    ours, theirs = (np.load(folder / "gradients.npy") for folder in (shared, serial))
    assert abs(ours[0] - theirs[0]).max() < 1e-4 * abs(theirs[0]).max()


@pytest.mark.filterwarnings("ignore::hybridflow.HybridflowWarning")
@pytest.mark.parametrize("run", [run for run in RUNS if RUNS[run][0] in mpi_job.PRIORS])
def test_rollouts_gradients_and_files_agree_on_up_to_five_ranks(agreed, run):
    (folder, models), (name, _, options) = agreed, RUNS[run]
    serial, shared = folder / "serial" / name, folder / run
    for file in ("short.h5", "long.h5", "restarted.h5"):
        assert_same(shared / file, serial / file)
    if name in mpi_job.TRAINED and not options:
        assert_same_gradients(shared, serial)
        saved = (tensor_files.read(x / "checkpoint", "checkpoint") for x in (shared, serial))
        assert np.allclose(*(x["window"]["states"] for x in saved), atol=1e-6)
    # One process goes on from what the ranks wrote.
    model = hf.Hybrid.load(shared / "model", models[name].prior)
    model.rollout(2, out=shared / "short.h5", resume=True, estimate=True, guard=False)
    assert_same(shared / "short.h5", serial / "long.h5")
    if name == "box":
        post = importlib.import_module("dedalus.tools.post")
        assert post.load_tasks_to_xarray(shared / "long.h5")["u"].shape == (3, 3, 10, 10, 9)


@pytest.mark.filterwarnings("ignore::hybridflow.HybridflowWarning")
@pytest.mark.parametrize("run", [run for run in RUNS if RUNS[run][0] in torch_job.PRIORS])
def test_each_of_our_discretisations_agrees_on_up_to_five_ranks(agreed, run):
    name = RUNS[run][0]
    serial, shared = agreed[0] / "serial" / name, agreed[0] / run
    assert_same(shared / "plain.h5", serial / "plain.h5")
    for file in ("short.h5", "long.h5", "restarted.h5"):
        # In an implicit flow's defect, the pressure's penalty magnifies round-off.
        assert_same(shared / file, serial / file, 1e-5 if name == "creeping" else 1e-9)
    if RUNS[run] in torch_job.TRAINED:
        assert_same_gradients(shared, serial)


@pytest.mark.parametrize("run", ["uneven"])
def test_dedalus_steps_agree_on_grids_with_uneven_shares(agreed, run):
    assert len(list((agreed[0].parent / "uneven_grids").glob("*.done"))) == 5


@pytest.mark.filterwarnings("ignore::hybridflow.HybridflowWarning")
@job(3, "parts_job:on_three", parts_job.write_files)
def test_data_and_the_papers_recipe_are_whole_on_no_rank(done):
    serial, shared = done.folder / "serial", done.folder / "shared"
    parts_job.by_the_paper(serial)
    description = parts_job.from_files(done.folder, serial)
    assert description["parameters"]["k"] in done.stdout
    for file in ("files.h5", "fine.h5"):
        assert_same(shared / file, serial / file)
    hf.Hybrid.load(shared / "model").rollout(2, out=shared / "again.h5", progress=False)
    assert_same(shared / "again.h5", serial / "files.h5")
    ours, theirs = (np.load(folder / "gradients.npy") for folder in (shared, serial))
    for part in (slice(None), slice(100)):  # The first layer's are far smaller than the last's.
        assert abs(ours - theirs)[:, part].max() < 1e-3 * abs(theirs[:, part]).max()


@job(3, "mpi_job:lifted")
def test_a_lifted_solver_agrees_with_dedalus_on_several_ranks(done):
    assert done.stdout.count("agreed") == 3


@job(3, "small_jobs:on_nfs")
def test_on_nfs_the_first_rank_writes_for_all(done):
    assert len(hf.Trajectory(done.folder / "run.h5")) == 3


@job(3, "small_jobs:killed", is_fatal=True)
def test_a_file_that_grows_survives_a_kill_and_resumes_on_other_ranks(done, tmp_path):
    assert done.of_launch.count("signal 9") == 1
    assert tensor_files.read(done.folder / "checkpoint", "checkpoint")["plan"]["iterations"] == 0
    assert hf.Trajectory(done.folder / "killed.h5").steps[-1] == 40
    path = shutil.copytree(done.folder, tmp_path / "resumed") / "killed.h5"
    outcome = mpiexec(2, *DRIVER, "small_jobs:resumed", cwd=tmp_path)
    assert outcome.returncode == 0, outcome.stderr
    assert_same(path, done.folder / "whole.h5", 1e-6)
    run = hf.Trajectory(path)
    times, gauge = run.history("gauge")
    assert run.times[-1] == pytest.approx(np.log(10) / 4, 1e-5) and "most" in run.series
    assert np.allclose(gauge, np.exp(-2 * times) * np.sin(3), 0, 1e-6)


def with_heat(folder):
    (folder / "case.toml").write_text(small_case_text("heat"))


@job(2, "small_jobs:run_a_plan", with_heat)
def test_a_plan_under_mpiexec(done):
    assert done.stdout.count("A plain spectral") == 1
    report = json.loads((done.folder / "runs" / "case" / "report.json").read_text())
    assert max(report["largest_rmse"].values()) < 2e-4


def with_mound_and_earlier_results(folder):
    (folder / "case.toml").write_text(small_case_text("gaussian_mound").replace("= 48\n", "= 12\n"))
    (folder / "runs" / "case").mkdir(parents=True)
    (folder / "runs" / "case" / "hybrid.h5").touch()


@job(2, "small_jobs:run_a_hybrid", with_mound_and_earlier_results)
def test_run_under_mpiexec(done):
    assert done.stdout.count("Mean RMSE") == 1
    assert len(hf.Trajectory(done.folder / "runs" / "case" / "hybrid.h5")) == 13


@job(2, "small_jobs:beside_a_users_petsc")
def test_petsc_tests_the_true_residual_and_leaves_a_scripts_own_solvers_alone(done):
    assert not done.stderr


@job(2, "torch_job:plans")
def test_plans_stops_and_sweeps_of_our_solvers_under_mpiexec(done):
    folder = done.folder
    assert done.stderr.count("it has one axis") == done.stderr.count("cannot share out") == 1
    coast = hf.Trajectory(folder / "coast.h5")
    assert coast.stopped and 0 < coast.times[-1] < 0.3
    for name, rate in {"plane": 2, "rod": 1}.items():
        u = hf.Trajectory(folder / f"{name}.h5")["u"].reshape(-1, 3, 48 * 9 if rate > 1 else 32)
        assert np.allclose(u[-1], u[0] * np.exp(-rate * np.array([[0.5], [1], [2]])), atol=2e-5)
    # In equilibrium, the two diffuse together at half the rate.
    b = hf.Trajectory(folder / "stiff.h5")["b"] - 1
    assert np.allclose(b[-1], b[0] * np.exp(-0.04 * np.pi**2), atol=1e-2)
    # Along a characteristic, u = sin(x - u t). The shock stands at pi.
    u, x = hf.Trajectory(folder / "burgers.h5")["u"][-1, :20, 0], np.arange(20) * np.pi / 24
    assert np.allclose(u, np.sin(x - 2 * u), atol=0.06)


@job(2, "mpi_job:released")
def test_programs_that_need_whole_fields_still_run(done):
    assert done.stdout.count("distributed over 2 ranks") == 1
    for message in ("cannot distribute a 1-D problem", "does not work point by point"):
        assert done.stderr.count(message) == 1


@job(2, "small_jobs:cluster_example")
def test_the_cluster_example_runs_at_a_small_size(done):
    assert done.stdout.count("Mean RMSE") == 1
    folder = done.folder / "runs" / "turbulence"
    hybrid, prior = (hf.Trajectory(folder / f"{name}.h5") for name in ("hybrid", "prior"))
    assert hybrid.estimated_error[-1] < prior.estimated_error[-1] / 3
    assert hybrid["energy"].shape == (5,)


@pytest.mark.parametrize(
    ("kind", "rank", "message"),
    [
        ("error", 0, "MemoryError: no room"),
        ("SIGINT", 1, "Interrupted"),
        ("nan", 1, "stopped being finite at step 1"),
    ],
)
def test_a_failure_on_any_rank_ends_all_with_one_message(tmp_path, kind, rank, message):
    outcome = mpiexec(2, *DRIVER, f"mpi_job:sabotage:{kind}:{rank}", cwd=tmp_path)
    errors = outcome.stderr + printed(tmp_path, "err")
    assert outcome.returncode != 0 and errors.count(message) == 1, errors
    saved = tensor_files.read(tmp_path / "sabotage" / "checkpoint", "checkpoint")
    assert saved["plan"]["iterations"] == 0


NO_SIZE = """
import os
from hybridflow.parallel import launch

os.environ = {"PMIX_RANK": os.environ["PMIX_RANK"]}
assert launch.launched_ranks() == 2 and not launch.run_alone()
launch.echo("once")
"""


def test_the_first_rank_finds_the_others_if_the_launcher_names_no_size(tmp_path):
    outcome = mpiexec(2, "-c", NO_SIZE, cwd=tmp_path)
    assert (outcome.returncode, outcome.stdout) == (0, "once\n"), outcome.stderr
