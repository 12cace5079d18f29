"""Problems that are driven in time give the answers that are known for them."""

import numpy as np
import pytest

import hybridflow as hf
from helpers import problem_file, size
from hybridflow import cases
from hybridflow.analysis.figures import plots
from hybridflow.cli import main


def heater(run):
    assert run["T"][-1].mean(dtype=float) == pytest.approx(307.728, abs=1e-3)


def option(run):
    assert run["price"][-1] == pytest.approx(10.4506, abs=5e-3)


def ramp(run):
    assert abs(run["T"] - run.coordinates["x"] ** 2 - 2 * run.times[:, None]).max() < 2e-4


def pulse(run):
    assert run["u"].mean(1) == pytest.approx(10 * (run.times >= 4), abs=1e-3)


def wavelet(run):
    assert size(run["u"][-1]) == pytest.approx(1.0975e-3, abs=1e-6)
    assert run["u"][-1].max() == pytest.approx(4.321e-3, abs=4e-6)


ANSWERS = {
    "logged_heater": (1e-2, heater),
    "option_price": (1e-3, option),
    "ramped_wall": (1e-4, ramp),
    "short_pulse": (1e-3, pulse),
    "wavelet": (1e-6, wavelet),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ANSWERS)
def test_a_file_gives_its_answer_and_so_does_its_saved_model(name, tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "FRAMES", 2)
    (tolerance, check), path = ANSWERS[name], problem_file(f"time/{name}")
    main(["run", str(path), "--tolerance", str(tolerance), "--out", str(tmp_path)])
    check(run := hf.Trajectory(tmp_path / "hybrid.h5"))
    model = hf.Hybrid.load(tmp_path / "model.safetensors")
    again = model.rollout(until=cases.load(path).until, progress=False)
    assert np.array_equal(again.state(-1), run.state(-1))
