"""Dedalus's files as initial states, and ours as Dedalus's."""

import h5py
import numpy as np
import pytest

import hybridflow as hf
from helpers import line, own_line
from hybridflow.backends import DedalusPrior, SpectralPrior
from hybridflow.backends.dedalus import d3
from hybridflow.io.rollouts.writer import Writer

HEAT = ["dt(c) = 0.1*lap(c)"]
heat = own_line(lambda c, _: (d3.dt(c) - 0.1 * d3.lap(c), 0))


def text_problem(initial):
    return line(HEAT, {"c": 0}, 16, fields={"c": "scalar"}).state(initial)


def own_problem(initial):
    return DedalusPrior(heat, 8, 1, target=(16,)).problem.state(initial)


def snapshot(folder, build=heat, **options):
    solver = build((16,)).build_solver(d3.RK222)
    solver.evaluator.add_file_handler(folder / "s", iter=1).add_tasks(solver.state, **options)
    solver.step(0.01)
    return folder / "s" / "s_s1.h5"


@pytest.mark.parametrize("read", [text_problem, own_problem])
@pytest.mark.parametrize("options", [{}, {"scales": 1.5}, {"scales": 0.5}, {"layout": "c"}])
def test_a_snapshot_is_converted_or_refused_by_name(read, options, tmp_path):
    if read is text_problem and "layout" in options:
        with pytest.raises(hf.InputError, match=r"coefficients.*layout='g'"):
            read(snapshot(tmp_path, **options))
    else:
        assert np.allclose(read(snapshot(tmp_path, **options)), np.sin(np.arange(16) * np.pi / 8))


@pytest.mark.parametrize("read", [text_problem, own_problem])
def test_a_chebyshev_snapshot_is_not_taken_for_a_uniform_one(read, tmp_path):
    build = own_line(lambda c, _: (d3.dt(c), 0), basis="ChebyshevT")
    with pytest.raises(hf.InputError, match="Chebyshev"):
        read(snapshot(tmp_path, build))


@pytest.fixture
def model():
    return hf.Hybrid(SpectralPrior(line(HEAT, {"c": "sin(x)"}, 16, fields={"c": "scalar"})), 0.01)


def test_dedalus_restarts_from_the_last_commit_of_a_killed_rollout(model, tmp_path, monkeypatch):
    write, path = Writer.write_state, tmp_path / "run.h5"
    monkeypatch.setattr(
        Writer, "write_state", lambda w, n, *x: write(w, n, *x) if n < 30 else 1 / 0
    )
    with pytest.raises(ZeroDivisionError):
        model.rollout(50, every=2, out=path, progress=False)
    solver = heat((16,)).build_solver(d3.RK222)
    solver.load_state(path)
    solver.state[0].change_scales(1)
    assert (solver.iteration, solver.sim_time) == (20, 0.2)
    assert np.allclose(
        solver.state[0]["g"], np.exp(-0.02) * np.sin(np.arange(16) * np.pi / 8), atol=1e-6
    )


def test_a_file_that_h5py_has_open_can_be_read(model, tmp_path):
    run = model.rollout(2, out=tmp_path / "run.h5", progress=False)
    with h5py.File(tmp_path / "run.h5"):
        assert np.array_equal(run["c"][-1], model.problem.state(tmp_path / "run.h5")[0, 0])
