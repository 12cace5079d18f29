"""Commits reach the disk, damage is noticed, and only one process writes a file."""

import os

import h5py
import numpy as np
import pytest

import hybridflow as hf
from helpers import line, python
from hybridflow.backends import SpectralPrior
from hybridflow.io.rollouts.writer import Writer
from hybridflow.io.safe_writes import locked

QUIET = {"progress": False}


@pytest.fixture
def model():
    return hf.Hybrid(SpectralPrior(line(["dt(u) = 0.1*lap(u) - u*dx(u)"]), 16), 0.01)


def test_a_commit_is_on_the_disk_before_it_is_named(model, tmp_path, monkeypatch):
    events = []
    monkeypatch.setattr(os, "fsync", lambda _: events.append("sync"))
    for put in (Writer._put, Writer._put_field):
        monkeypatch.setattr(
            Writer,
            put.__name__,
            lambda w, name, *x, put=put: events.append(name) or put(w, name, *x),
        )
    model.rollout(3, out=tmp_path / "run.h5", **QUIET)
    assert events[-5:] == ["restart/state", "sync", "restart/record", "restart/position", "sync"]


def test_a_damaged_restart_record_is_never_used(model, tmp_path):
    path = tmp_path / "run.h5"
    model.rollout(40, out=path, **QUIET)
    with h5py.File(path, "r+") as file:
        file["restart/state"][file["restart/position"][0, 1], 0, 0, 3] += 1
    resumed = model.rollout(50, out=path, resume=True, **QUIET)
    assert np.array_equal(resumed["u"], model.rollout(50, **QUIET)["u"])
    with h5py.File(path, "r+") as file:
        file["restart/state"][:] = 0
    with pytest.raises(hf.InputError, match="damaged"):
        model.rollout(60, out=path, resume=True, **QUIET)
    assert len(hf.Trajectory(path)) == 51


def test_another_initial_state_cannot_resume(model, tmp_path):
    model.rollout(2, out=tmp_path / "run.h5", **QUIET)
    with pytest.raises(hf.InputError, match="initial state"):
        model.rollout(4, out=tmp_path / "run.h5", resume=True, initial={"u": "1.001*sin(x)"})


def test_a_second_process_cannot_write_the_same_file(tmp_path):
    script = "from hybridflow.io.safe_writes import *; atomic(Path('a')).__enter__()"
    with locked(tmp_path / "a"):
        assert "Another process is writing" in python("-c", script, cwd=tmp_path).stderr
    assert not list(tmp_path.iterdir())


RESUME = """
import sys, warnings
import numpy as np
import hybridflow as hf
from helpers import example, line
from hybridflow import backends

warnings.simplefilter("ignore")
problem, build = line(["dt(u) = 0.1*lap(u) - u*dx(u)"]), example("rayleigh_benard")["build"]
names = "SpectralPrior", "FiniteDifferencePrior", "DedalusPrior"
priors = [getattr(backends, name)(problem, 8) for name in names]

def jittered(points):
    ivp = build(points)
    ivp.variables[0]["g"] *= 1 + 1e-15 * int(sys.argv[1])  # as measured FFTW plans do
    return ivp

for index, prior in enumerate([*priors, backends.DedalusPrior(jittered, 8, 1, target=(12, 12))]):
    model, options = hf.Hybrid(prior, 0.02), {"resume": True, "progress": False}
    model.fit(1, 1, iterations=0, checkpoint=f"{index}.checkpoint", **options)
    run = model.rollout(int(sys.argv[1]), out=f"{index}.h5", estimate=True, **options)
    assert run.rmse(model.rollout(int(sys.argv[1]), progress=False)).max() < 1e-12
"""


@pytest.mark.slow
def test_training_and_rollouts_resume_in_a_new_process_on_every_backend(tmp_path):
    for steps in (1, 3):
        done = python("-c", RESUME, steps, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    assert [len(hf.Trajectory(tmp_path / f"{index}.h5")) for index in range(4)] == [4] * 4
