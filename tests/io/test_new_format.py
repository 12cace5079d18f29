"""A file format takes one file: here, arrays by name in JSON, and pictures drawn in text."""

import json

import numpy as np
import pytest

import hybridflow as hf
from helpers import line
from hybridflow.io import formats

X = hf.Axis((0, "2*pi"), 32).coordinates()


def read_json(request):
    return {name: np.array(x) for name, x in json.loads(request.path.read_text()).items()}


def read_drawing(request):
    rows = [[cell == "#" for cell in row] for row in request.path.read_text().split()]
    return np.array(rows, float)[::-1].T


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(formats, "FORMATS", dict(formats.FORMATS))  # for this test alone
    formats.register_format(".json", read_json)
    formats.register_format(".drawing", read_drawing, is_picture=True)


def test_an_initial_state_and_a_coefficient_are_read_from_it(tmp_path):
    path = tmp_path / "data.JSON"
    path.write_text(json.dumps({"u": np.sin(X).tolist(), "rate": np.cos(X).tolist()}))
    parameters = {"k": {"file": path, "variable": "rate"}}
    problem = line(["dt(u) = k*u"], {"u": {"file": path}}, parameters=parameters)
    assert np.array_equal(problem.state(path)[0, 0], np.sin(X))
    run = hf.Hybrid(hf.backends.SpectralPrior(problem), 0.1).rollout(5, progress=False)
    assert run["u"][-1] == pytest.approx(np.sin(X) * np.exp(0.5 * np.cos(X)), abs=1e-5)


def test_a_failure_of_its_reader_names_the_file(tmp_path):
    (tmp_path / "broken.json").write_text("{")
    with pytest.raises(hf.InputError, match=r"Cannot read values from .*broken\.json"):
        line(["dt(u) = -u"], {"u": {"file": tmp_path / "broken.json"}})


def test_a_picture_of_any_size_is_the_mask_of_a_solid(tmp_path):
    (tmp_path / "step.drawing").write_text("....\n....\n##..\n##..")
    axis = hf.Axis((0, 1), 8, False)
    walls = [f"d{name}(T)({name}={side}) = 0" for name in "xy" for side in (0, 1)]
    problem = hf.Problem(
        ["dt(T) = lap(T)", "T(block) = 0", *walls],
        {"x": axis, "y": axis},
        {"T": "scalar"},
        initial={"T": 0},
        solids={"block": str(tmp_path / "step.drawing")},
    )
    assert problem.in_solids[:3, :3].all() and problem.in_solids.sum() <= 16
