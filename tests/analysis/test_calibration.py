"""Calibration, against a slab's exact solution and against linear least squares."""

import json

import numpy as np
import pytest
from scipy.optimize import brentq

import hybridflow as hf
from helpers import line
from hybridflow.backends import SpectralPrior
from hybridflow.cli import main
from hybridflow.io.measurements import read_measurements

SLAB = """
equations = ["dt(T) = k*lap(T)", "dx(T)(x=0) = 0", "(k*dx(T) + h*T)(x=L) = 0"]
domain.x = { bounds = [0, "L"], points = 40, periodic = false }
fields.T = "scalar"
parameters = { k = 0.2, h = 3.0, L = 1 }
initial.T = 1
outputs = { core = "T(x=0.1)", skin = "T(x=0.9)" }
time.until = 2
"""
GAUGE = {"gauge": "u(x=1)"}
TIMES = np.linspace(0.1, 2, 20)


def slab(x, t, k=0.5, h=1.2):
    ends = ((n * np.pi, (n + 0.5) * np.pi - 1e-9) for n in range(30))
    roots = np.array([brentq(lambda z: z * np.tan(z) - h / k, *pair) for pair in ends])
    weights = 4 * np.sin(roots) / (2 * roots + np.sin(2 * roots))
    return np.exp(-k * np.outer(t, roots**2)) @ (weights * np.cos(roots * x))


def decay(equation="dt(u) = s - a*u", **values):
    problem = line(
        [equation], "0*x", 4, parameters={"s": 1.0, "a": 1.0} | values, outputs={"U": "ave(u)"}
    )
    return hf.Hybrid(SpectralPrior(problem), 0.5)


def noisy(values, noise=0.01):
    return values + noise * np.random.default_rng(0).normal(size=np.shape(values))


@pytest.mark.slow
def test_the_command_recovers_a_conductivity_and_a_transfer_coefficient(tmp_path, capsys):
    values = noisy([slab(0.1, TIMES), slab(0.9, TIMES)], 0.005)
    rows = [f"{t:.2f};{a:.4f};{b:.4f}".replace(".", ",") for t, a, b in zip(TIMES, *values)]
    rows[3], rows[8] = rows[3].rsplit(";", 1)[0] + ";", "0,90;#N/A;" + rows[8].split(";")[2]
    (tmp_path / "log.csv").write_text(
        "\r\n".join(["Run 7", "Time (s);Core [K];skin", *rows]), "utf-8-sig"
    )
    (tmp_path / "slab.toml").write_text(SLAB)
    case, data = str(tmp_path / "slab.toml"), str(tmp_path / "log.csv")
    main(["calibrate", case, "--data", data, "--fit", "k,h", "--out", str(tmp_path)])
    result = json.loads((tmp_path / "calibration.json").read_text())
    for name, truth in {"k": 0.5, "h": 1.2}.items():
        low, high = result["parameters"][name]["interval_95"]
        assert low < truth < high < low + 0.1 * truth
    assert "38 measurements" in capsys.readouterr().out and (tmp_path / "fit.png").exists()
    assert not result["warnings"] and result["noise"]["core"] == pytest.approx(0.005, 0.3)


def test_remarks_and_dates_beside_the_measurements_are_left_out(tmp_path):
    text = "Run,A,,\nLogger,42,,\nTime,t,core,Remarks\n"
    text += "12:00,0,5,door open\n12:01,60,,\n12:02,120,3.5,\n"
    (tmp_path / "log.csv").write_text(text)
    times, values = read_measurements(tmp_path / "log.csv", ["core"])
    assert times.tolist() == [0, 120] and values["core"].tolist() == [5, 3.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,core\n0,about 5\n1,4\n2,3\n", "line 2"),
        ("t,core\n0,5\n1,#DIV/0!\n2,3\n", "line 3"),
        ("t,core\n0,5.5 K\n1,4.5 K\n", "'core' of .* holds text"),
        ("Date,run,core\n2026-01-01,1,5\n2026-01-02,2,4\n", 'unit = "h"'),
    ],
)
def test_a_measurement_that_is_no_number_is_named(text, message, tmp_path):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(hf.InputError, match=message):
        read_measurements(tmp_path / "log.csv", ["core"])


def test_the_standard_error_is_that_of_linear_least_squares():
    shape = 1 - np.exp(-TIMES)
    data = noisy(2.5 * shape)
    result = hf.calibrate(decay(), {"t": TIMES, "U": data}, "s", progress=False)
    (best,), (left,), *_ = np.linalg.lstsq(shape[:, None], data, rcond=None)
    assert result.values["s"] == pytest.approx(best, 1e-5)
    assert result.errors["s"] == pytest.approx(np.sqrt(left / 19 / (shape @ shape)), 1e-3)


def test_a_fit_to_a_log_with_dates_counts_time_in_its_unit():
    hours = np.arange(1, 5)
    data = {"when": [f"2026-01-31 {9 + h}:00" for h in hours], "U": 2.5 * (1 - np.exp(-hours))}
    data["U"] += [1e-4, -1e-4, 1e-4, -1e-4]
    result = hf.calibrate(decay(), data, "s", unit="h", start="09:00", progress=False)
    assert result.values["s"] == pytest.approx(2.5, 1e-3)


def test_it_says_when_the_data_cannot_tell_two_parameters_apart():
    model, data = (
        decay("dt(u) = s*b - a*u", b=1.0),
        {"t": TIMES, "U": noisy(1 - np.exp(-2 * TIMES))},
    )
    with pytest.warns(hf.HybridflowWarning, match="cannot tell s and b apart"):
        result = hf.calibrate(model, data, ["s", "b", "a"], progress=False)
    assert result.errors["s"] == result.errors["b"] == np.inf
    assert abs(result.values["a"] - 2) < 3 * result.errors["a"] < 0.2


def test_it_says_when_a_parameter_has_no_effect_or_the_equations_do_not_fit():
    with pytest.warns(hf.HybridflowWarning) as caught:
        data = {"t": TIMES, "U": 1 - np.exp(-1.1 * TIMES)}
        hf.calibrate(decay(b=1.0), data, "s,b", progress=False)
    text = " ".join(str(x.message) for x in caught)
    assert "do not depend on b" in text and "is not noise" in text


def test_a_fit_no_better_than_the_mean_fails_unless_the_data_are_a_level():
    with pytest.raises(hf.HybridflowError, match="no better than the data's mean"):
        hf.calibrate(decay(), {"t": TIMES, "U": np.sin(2 * TIMES) + 1}, "s", progress=False)
    data = noisy(np.full(20, 0.25))
    result = hf.calibrate(decay(a=10.0), {"t": TIMES + 2, "U": data}, "s", progress=False)
    assert result.values["s"] == pytest.approx(10 * data.mean(), 1e-4)


def test_one_row_of_several_gauges_is_fitted():
    gauges = {f"g{x}": f"u(x={x})" for x in (1, 2, 4)}
    problem = line(["dt(u) = -a*u"], "sin(x)", 8, parameters={"a": 0.7}, outputs=gauges)
    data = {f"g{x}": [np.sin(x) / np.e * off] for x, off in ((1, 1.01), (2, 0.99), (4, 1.005))}
    result = hf.calibrate(
        hf.Hybrid(SpectralPrior(problem), 0.25), {"t": [1.0], **data}, "a", progress=False
    )
    assert result.values["a"] == pytest.approx(1, 0.015)


def test_another_start_is_tried_past_a_local_minimum():
    problem = line(["dt(u) + c*dx(u) = 0"], "sin(x)", 8, parameters={"c": 1.4}, outputs=GAUGE)
    times, model = np.arange(1.0, 7), hf.Hybrid(SpectralPrior(problem), 1.0)
    data = {"t": times, "gauge": noisy(np.sin(1 - 2.5 * times))}
    assert hf.calibrate(model, data, "c", progress=False).values["c"] == pytest.approx(2.5, 0.01)


def test_a_plan_is_checked_at_the_times_of_the_data():
    """The short wave has died out by the plan's first write, but it is what gives the value."""
    start = "sin(x) + 0.1*sin(12*x)"
    problem = line(["dt(u) = k*lap(u)"], start, 32, parameters={"k": 1.0}, outputs=GAUGE)
    model, times = hf.plan(problem, 2, "0.1%", runs=100, progress=False), np.arange(1, 9) / 1000
    gauge = np.exp(-1.2 * times) * np.sin(1) + 0.1 * np.exp(-1.2 * 144 * times) * np.sin(12)
    result = hf.calibrate(model, {"t": times, "gauge": gauge}, "k", progress=False)
    assert result.values["k"] == pytest.approx(1.2, 1e-3)


@pytest.mark.parametrize(
    ("data", "fit", "message"),
    [
        ({"t": [1, 2], "V": [1, 2]}, "s", "No column"),
        ({"t": [1, 2], "U": [1, 2]}, "S", "Did you mean 's'"),
        ({"t": [-1, 2], "U": [1, 2]}, "s", "starts at t = 0"),
        ({"t": [1, 2], "U": [1, np.nan]}, "s", "more measurements"),
    ],
)
def test_data_that_cannot_be_fitted_are_refused(data, fit, message):
    with pytest.raises(hf.InputError, match=message):
        hf.calibrate(decay(), data, fit, progress=False)


@pytest.mark.slow
def test_the_command_line_sweeps_and_refuses_a_size(tmp_path, capsys):
    (tmp_path / "slab.toml").write_text(SLAB)
    run = ["run", str(tmp_path / "slab.toml"), "--tolerance", "1e-3", "--out", str(tmp_path)]
    main([*run, "--set", "h=0.6,1.2", "--set", "k=0.5"])
    core = hf.Trajectory(tmp_path / "hybrid.h5").to_xarray()["core"]
    assert np.allclose(core.sel(h=1.2)[1:], slab(0.1, core.t[1:]), 0, 2e-3)
    assert np.allclose(core.sel(h=0.6)[1:], slab(0.1, core.t[1:], h=0.6), 0, 2e-3)
    for given, message in (("L=1,2", "sets the domain"), ("H=1,2", "Did you mean 'h'")):
        with pytest.raises(SystemExit):
            main([*run, "--overwrite", "--set", given])
        assert message in capsys.readouterr().err
