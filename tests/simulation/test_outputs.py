"""What a rollout writes: outputs, complex fields, chosen fields, and no phase of a forcing."""

import pickle

import h5py
import numpy as np
import pytest
import torch

import hybridflow as hf
from helpers import line, problem_file, size
from hybridflow import cases
from hybridflow.analysis.figures import plots
from hybridflow.backends import FiniteDifferencePrior, SpectralPrior

QUIET = {"progress": False}


def driven(**more):
    """A = exp(1j*x)*exp(3j*t)."""
    return line(
        ["dt(A) = lap(A) + (c + 3j)*exp(1j*(x + 3*t))*abs(A)^2"],
        {"A": "exp(1j*x)"},
        16,
        fields={"A": "complex"},
        parameters={"c": 1 + 0j},
        outputs={"mass": "integ(abs(A)^2)", "probe": "A(x=1)", "slope": "imag(dx(A))", "u": "t"},
        **more,
    )


def test_outputs_are_written_read_and_drawn(tmp_path, monkeypatch):
    from dedalus.tools.post import load_tasks_to_xarray

    monkeypatch.setattr(plots, "FRAMES", 2)
    model = hf.Hybrid(SpectralPrior(driven(exact={"A": "exp(1j*(x + 3*t))"}), 8), 0.02)
    run = model.rollout(5, out=tmp_path / "run.h5", estimate=True, **QUIET)
    x, t = run.coordinates["x"], run.times
    assert (run.fields, run.series) == (["A"], ["mass", "probe", "u"])
    assert np.allclose(run["A"], np.exp(1j * (x + 3 * t[:, None])), atol=1e-5)
    assert np.allclose(run["slope"], np.cos(x + 3 * t[:, None]), atol=1e-5)
    assert np.allclose(run["probe"], np.exp(1j * (1 + 3 * t)), atol=1e-5)
    assert np.allclose(run["mass"], 2 * np.pi, atol=1e-4) and np.allclose(run["u"], t)
    assert load_tasks_to_xarray(tmp_path / "run.h5")["mass"].shape == (6, 1)
    assert run.to_xarray()["mass"].dims == ("t",)
    truth = hf.reference(model, 5, **QUIET)
    assert run.rmse(truth).max() < 1e-5 and run.rmse(truth, "probe").max() < 1e-5
    hf.summarise(run, run, truth, folder=tmp_path)
    assert (tmp_path / "series.png").exists()
    titles = [axis.get_title() for axis in run.plot().axes]
    assert titles == ["|A|", "real(A)", "imag(A)", "slope"]
    assert len(run.plot_series("mass", prior=run).axes[0].lines) == 2


def test_chosen_fields_resume_and_a_file_gives_the_phase_of_its_time(tmp_path):
    hf.Hybrid(SpectralPrior(driven(), 8), 0.02).save(tmp_path / "model")
    model, path = hf.Hybrid.load(tmp_path / "model"), tmp_path / "run.h5"
    whole = model.rollout(6, **QUIET)
    model.rollout(3, out=path, fields=["probe"], **QUIET)
    resumed = model.rollout(6, out=path, fields=["probe"], resume=True, **QUIET)
    assert np.array_equal(resumed["probe"], whole["probe"])
    with h5py.File(path) as file:
        assert list(file["tasks"]) == ["probe"]
    model.rollout(3, out=path, overwrite=True, **QUIET)
    assert size(abs(model.rollout(3, initial=path, **QUIET)["A"][-1] - whole["A"][-1])) < 1e-6
    with pytest.raises(hf.InputError, match="Did you mean 'mass'"):
        model.rollout(1, fields=["mas"], **QUIET)


@pytest.mark.parametrize(("spacing", "tolerance"), [("uniform", 5e-3), ("chebyshev", 1e-10)])
def test_a_nusselt_number_and_a_profile(spacing, tolerance):
    problem = hf.Problem(
        ["dt(T) = lap(T)", "T(z=0) = 1 + cos(x)", "(dz(T) + T)(z=1) = 0"],
        {"x": hf.Axis((0, "2*pi"), 8), "z": hf.Axis((0, 1), 24, False, spacing)},
        {"T": "scalar"},
        initial={"T": "exp(-z)*(1 + cos(x))"},
        outputs={"Nu": "-ave(dz(T)(z=0))", "profile": "ave(T, x)", "heat": "integ(profile, z)"},
    )
    found = problem.outputs_at(problem.initial_state(), 0)
    expected = {"Nu": 1, "profile": np.exp(-problem.coordinates()["z"]), "heat": 1 - np.exp(-1)}
    assert found["profile"].shape == (1, 1, 24)
    assert all(abs(found[name] - value).max() < tolerance for name, value in expected.items())


def test_the_whole_method_on_a_soliton():
    case = cases.load(problem_file("soliton"))
    model = case.model()
    model.fit(3, 10, iterations=0, **QUIET)
    truth, run = hf.reference(model, 10, **QUIET), model.rollout(10, estimate=True, **QUIET)
    error, prior = run.rmse(truth)[-1], model.rollout(10, corrected=False, **QUIET).rmse(truth)[-1]
    assert prior > 20 * error and 1 / 3 < run.estimated_error[-1] / error < 3


def test_a_potential_in_flux_form_is_differentiable():
    problem = cases.load(problem_file("ions")).problem
    prior, state = FiniteDifferencePrior(problem, 6, 1), 1 + torch.rand(1, 2, 6).double() / 10
    assert torch.autograd.gradcheck(
        lambda x: prior.step(x, 0.01), state.requires_grad_(), fast_mode=True
    )


class Payload:
    def __reduce__(self):
        return open, ("unpickled", "w")


def test_a_parameter_file_is_never_unpickled_and_its_faults_are_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("objects.npy", np.array([Payload()] * 32), allow_pickle=True)
    np.savez("objects.npz", k=np.array([Payload()] * 32))
    (tmp_path / "plain.npy").write_bytes(pickle.dumps(Payload()))
    np.save("short.npy", np.ones(31))
    np.save("nan.npy", np.where(np.arange(32) == 5, np.nan, 1))
    messages = dict.fromkeys(["objects.npy", "objects.npz", "plain.npy"], "Cannot read")
    messages |= {
        "short.npy": r"parameter k is \(31,\), not \(32,\)",
        "nan.npy": r"NaN.*parameter k.*\(5,\)",
    }
    for name, message in messages.items():
        with pytest.raises(hf.InputError, match=message):
            line(["dt(u) = k*u"], parameters={"k": {"file": name}})
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize(
    ("output", "exact"), [("peak(u(x=1))", 1), ("peak(ave(u^2))", 0.5), ("2*peak(-u(x=1))", 2)]
)
def test_the_peak_of_a_series_is_a_series(output, exact):
    problem = line(["dt(u) + dx(u) = 0"], "sin(x - 2)", outputs={"most": output, "top": "peak(u)"})
    run = hf.Hybrid(SpectralPrior(problem), 0.02).rollout(350, every=50, samples=2)
    assert run.series == ["most"] and run["most"][-1] == pytest.approx(exact, abs=1e-3)
    assert np.allclose(run["top"][-1], 1, atol=1e-3)
    assert np.allclose(run["u"][-1], np.sin(run.coordinates["x"] - 9), atol=1e-4)


def test_an_output_that_changes_its_shape_is_never_written(monkeypatch, tmp_path):
    def outputs(self, state, time, peaks, names=None):
        return {"mean": torch.ones((1, 32 if time else 1))}

    monkeypatch.setattr(hf.Problem, "followed_outputs", outputs)
    model = hf.Hybrid(SpectralPrior(line(["dt(u) = -u"], outputs={"mean": "ave(u)"})), 0.1)
    with pytest.raises(ValueError, match="do not fit tasks/mean"):
        model.rollout(2, out=tmp_path / "run.h5")
    assert hf.Trajectory(tmp_path / "run.h5")["mean"].tolist() == [1]
