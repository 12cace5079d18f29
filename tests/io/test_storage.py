"""Saved models, and runs that are killed or run out of disk."""

import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import safetensors
import safetensors.torch
import torch

import hybridflow as hf
from helpers import ENVIRONMENT, SMALL_CASE_FILE, small_case
from hybridflow.analysis.figures import plots
from hybridflow.backends import FiniteDifferencePrior
from hybridflow.cli import main
from hybridflow.io import tensor_files


@pytest.fixture
def saved(trained, tmp_path):
    trained.save(tmp_path / "model.safetensors")
    return tmp_path / "model.safetensors"


def test_a_loaded_model_is_the_same_model(trained, saved):
    for loaded in (
        hf.Hybrid.load(saved),
        hf.Hybrid.load(saved, small_case("gaussian_mound").model().prior),
    ):
        assert np.array_equal(*(m.rollout(5, progress=False)["u"] for m in (trained, loaded)))


def test_a_model_that_does_not_fit_is_refused_with_the_difference(trained, saved):
    def prior(points=16, **changes):
        description = trained.problem.describe() | {"domain": trained.problem.domain} | changes
        return FiniteDifferencePrior(hf.Problem(**description, initial={"h": 0, "u": 0}), points, 1)

    grid = dict.fromkeys("xy", hf.Axis((0, 2), 64))
    for arguments, message in [
        ((prior(), 0.02), "tau is 0.016 in the file, but 0.02"),
        ((prior(24),), r"prior.points is \[16, 16\]"),
        ((prior(domain=grid),), r"spacing.x is \[0.04"),
        ((prior(parameters={"g": 2, "H": 1}),), "parameters.g is 1.0"),
        ((prior(equations=["dt(h) = 0", "dt(u) = 0"]),), "equations is"),
    ]:
        with pytest.raises(hf.InputError, match=message):
            hf.Hybrid.load(saved, *arguments)


def test_damaged_and_newer_files_are_refused(saved):
    whole = saved.read_bytes()
    with safetensors.safe_open(saved, "pt") as file:
        newer = safetensors.torch.save({"x": torch.ones(1)}, file.metadata() | {"version": "99"})
    for data, message in [
        (whole[:-10], "truncated"),
        (whole[:40], "truncated"),
        (b"", "truncated"),
        (newer, "Upgrade"),
    ]:
        saved.write_bytes(data)
        with pytest.raises(hf.InputError, match=message):
            hf.Hybrid.load(saved)


RUN = ["run", "case.toml", "--out"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The hybrid gains little")
def test_a_run_resumes_after_a_full_disk_sigkill_and_sigterm(tmp_path, monkeypatch):
    def holds_steps(path):
        return path.exists() and len(hf.Trajectory(path)) > 1

    def has_trained(path):
        return path.exists() and tensor_files.read(path, "checkpoint")["record"]["iterations"] > 0

    def fill_disk():
        """A limit on the size of files makes writes fail as a full disk does."""
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, resource.RLIM_INFINITY))

    monkeypatch.chdir(tmp_path)
    Path("case.toml").write_text(SMALL_CASE_FILE)
    folder, resume = Path("broken"), [*RUN, "broken", "--resume"]
    command = [sys.executable, "-m", "hybridflow", *resume]
    options = {"env": ENVIRONMENT, "stderr": subprocess.PIPE, "text": True}
    full = subprocess.run(command, preexec_fn=fill_disk, **options)
    assert full.returncode == 1 and "--resume" in full.stderr and "Traceback" not in full.stderr
    assert not list(folder.iterdir())
    for number, reached in [
        (signal.SIGKILL, lambda: has_trained(folder / "checkpoint.safetensors")),
        (signal.SIGKILL, lambda: holds_steps(folder / "hybrid.h5")),
        (signal.SIGTERM, lambda: holds_steps(folder / "prior.h5")),
    ]:
        with subprocess.Popen(command, **options) as job:
            while job.poll() is None and not reached():
                time.sleep(0.02)
            job.send_signal(number)
            assert "Traceback" not in job.communicate(timeout=30)[1]
        assert job.returncode in (-signal.SIGKILL, 143) and not (folder / "report.json").exists()

    monkeypatch.setattr(plots, "save_all", lambda *_: None)
    main(resume)
    main([*RUN, "unbroken"])
    for file in ("hybrid.h5", "prior.h5"):
        first, second = (hf.Trajectory(Path(run, file)) for run in ("unbroken", folder))
        assert np.array_equal(first["u"], second["u"])
        assert np.array_equal(first.estimated_error, second.estimated_error)


def test_a_rollout_that_cannot_grow_keeps_what_it_had(trained, tmp_path):
    path, options = tmp_path / "run.h5", {"resume": True, "progress": False}
    short = trained.rollout(3, out=path, **options)["h"]
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (600_000, before[1]))
    try:
        with pytest.raises(hf.HybridflowError, match="Cannot write"):
            trained.rollout(40, out=path, **options)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert np.array_equal(hf.Trajectory(path)["h"], short)
    assert np.array_equal(trained.rollout(40, out=path, **options)["h"], trained.rollout(40)["h"])


@pytest.mark.filterwarnings("ignore:The guard fell back|The hybrid gains little")
@pytest.mark.slow
def test_the_papers_recipe_resumes_exactly(tmp_path, monkeypatch):
    def fit(**options):
        return (
            small_case("taylor_green")
            .model()
            .fit(10, recipe="paper", iterations=16, width=4, blocks=1, **options)
        )

    def write_then_stop(decomp, path, kind, tree):
        write(decomp, path, kind, tree)
        if tree["record"]["iterations"]:
            raise KeyboardInterrupt

    write, path = tensor_files.write, tmp_path / "checkpoint"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(tensor_files, "write", write_then_stop)
        fit(checkpoint=path)
    assert fit(checkpoint=path, resume=True)["checkpoints"] == fit()["checkpoints"]
