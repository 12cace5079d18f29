"""Earlier results stay as they are until all input is accepted and their replacement is whole."""

import errno
import fcntl

import numpy as np
import pytest

import hybridflow as hf
from helpers import SMALL_CASE_FILE, line, python
from hybridflow.backends import SpectralPrior
from hybridflow.cli import main
from hybridflow.io.safe_writes import locked
from hybridflow.simulation import sweeps

QUIET = {"progress": False}


class Interrupt(hf.Callback):
    def handle(self, frame, previous):
        if frame.step == 25:
            raise KeyboardInterrupt


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def model():
    return hf.Hybrid(SpectralPrior(line(["dt(u) = -k*u"], points=8, parameters={"k": 1})), 0.01)


@pytest.mark.parametrize(
    "mistake",
    [
        {"fields": ["v"]},
        {"stop": "v > 1"},
        {"steps": 10**9},
        {"fields": ["v"], "parameters": {"k": [1, 2]}},
    ],
)
def test_a_refused_rollout_changes_nothing(model, tmp_path, mistake):
    (tmp_path / "run.h5.members").mkdir()
    for name in ("run.h5", "run.h5.members/0.h5"):
        (tmp_path / name).write_text("earlier")
    before = contents(tmp_path)
    with pytest.raises(hf.HybridflowError):
        model.rollout(**{"steps": 2} | mistake, out=tmp_path / "run.h5", overwrite=True, **QUIET)
    assert contents(tmp_path) == before


def test_an_interrupted_replacement_is_resumed_beside_the_earlier_file(model, tmp_path):
    path = tmp_path / "run[1].h5"
    model.rollout(2, out=path, **QUIET)
    options = {"initial": {"u": 2}, "out": path, **QUIET}
    with pytest.raises(KeyboardInterrupt):
        model.rollout(30, overwrite=True, callbacks=[Interrupt()], **options)
    assert len(hf.Trajectory(path)) == 3
    assert len(hf.Trajectory(tmp_path / "run[1].h5.new-1" / path.name)) == 21
    before = contents(tmp_path)
    with pytest.raises(hf.InputError):
        model.rollout(30, overwrite=True, fields=["v"], **options)
    assert contents(tmp_path) == before
    run = model.rollout(30, resume=True, **options)
    assert np.allclose(run["u"][-1], 2 * np.exp(-0.3)) and list(tmp_path.iterdir()) == [path]


def test_an_interrupted_replacement_leaves_the_earlier_file_to_be_resumed(model, tmp_path):
    options = {"out": tmp_path / "run.h5", **QUIET}
    model.rollout(2, **options)
    with pytest.raises(KeyboardInterrupt):
        model.rollout(30, initial={"u": 2}, overwrite=True, callbacks=[Interrupt()], **options)
    run = model.rollout(10, resume=True, **options)
    assert np.allclose(run["u"][-1], run["u"][0] * np.exp(-0.1), atol=1e-6)
    with pytest.raises(hf.InputError, match=r"run\.h5\.new-1\. Remove that"):
        model.rollout(10, initial={"u": 2}, resume=True, **options)
    assert len(model.rollout(30, initial={"u": 2}, resume=True, **options)) == 31


def test_a_sweep_with_no_record_of_its_inputs_keeps_its_members(model, tmp_path, monkeypatch):
    options = {"out": tmp_path / "run.h5", "initial": {"u": 1}, "resume": True, **QUIET}
    values = {"k": [0, 1]}  # The zero keeps them out of one batch.
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(sweeps, "merge", lambda *_: 1 / 0)
        model.rollout(30, parameters=values, **options)
    (tmp_path / "run.h5.members" / "inputs.h5").unlink()
    with pytest.raises(hf.InputError, match="cannot be resumed"):
        model.rollout(30, parameters=values, **options | {"initial": {"u": 2}})
    run = model.rollout(30, parameters=values, callbacks=[Interrupt()], **options)
    assert run["u"][-1, :, 0] == pytest.approx([1, np.exp(-0.3)], 1e-5)


def test_a_study_that_is_refused_keeps_the_earlier_one(model, tmp_path):
    for name in ("baselines.json", "hybrid.h5"):
        (tmp_path / name).write_text("earlier")
    before, options = contents(tmp_path), {"methods": [], "overwrite": True, **QUIET}
    with pytest.raises(hf.InputError, match="widht"):
        hf.baselines.compare(model, 1, 2, tmp_path, training={"widht": 4}, **options)
    assert contents(tmp_path) == before


@pytest.mark.filterwarnings("ignore::hybridflow.HybridflowWarning")
def test_the_command_run_replaces_a_folder_only_with_a_finished_run(tmp_path, monkeypatch):
    monkeypatch.setattr("hybridflow.analysis.figures.plots.save_all", lambda *_, **__: None)
    case, folder = tmp_path / "case.toml", tmp_path / "out"
    case.write_text(SMALL_CASE_FILE.replace("steps = 80", "steps = 10"))
    folder.mkdir()
    for name in ("hybrid.h5", "model.safetensors", "sweep.png", "notes.txt"):
        (folder / name).write_text("earlier")
    before = contents(folder)
    run = ["run", str(case), "--out", str(folder), "--iterations", "0"]
    for mistake in (["--samples", "-1"], ["--regularisers"]):
        with pytest.raises(SystemExit, match="2"):
            main([*run, "--overwrite", *mistake])
        assert contents(folder) == before

    with pytest.raises(SystemExit, match="2"):  # Only the rollout refuses this.
        main([*run, "--overwrite", "--writes", str(10**9)])
    kept = sorted(path.stem for path in (folder / "results.new-1").iterdir())
    assert kept == ["checkpoint", "model"] and contents(folder).items() > before.items()

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(hf.Hybrid, "rollout", lambda *_, **__: 1 / 0)
        main([*run, "--overwrite"])
    assert contents(folder).items() > before.items()
    main([*run, "--resume"])
    assert len(hf.Trajectory(folder / "hybrid.h5")) == 11
    names = "checkpoint", "hybrid", "model", "notes", "prior", "report", "training"
    assert tuple(sorted(path.stem for path in folder.iterdir())) == names


def test_a_lock_is_also_a_record_lock_which_other_nodes_see(tmp_path):
    script = "from fcntl import *; lockf(open('.a.lock', 'a'), LOCK_EX | LOCK_NB)"
    with locked(tmp_path / "a"):
        with locked(tmp_path / "a"):
            pass
        assert "BlockingIOError" in python("-c", script, cwd=tmp_path).stderr


def test_a_file_system_without_locks_is_written_all_the_same(model, tmp_path, monkeypatch):
    def unavailable(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unavailable)
    assert len(model.rollout(2, out=tmp_path / "run.h5", **QUIET)) == 3
    assert [path.name for path in tmp_path.iterdir()] == ["run.h5"]
