"""Masks and pictures, messages, files and figures."""

import warnings

import numpy as np
import pytest
from PIL import Image

import hybridflow as hf
from backends.finite_volume.cut.shapes import (
    FLOW,
    OF_FLOW,
    RING,
    from_file,
    mesh,
    rms,
    round_problem,
    solved,
)
from hybridflow import cases
from hybridflow.backends import FiniteDifferencePrior, SpectralPrior
from hybridflow.cli import main

CASE = """
equations = ["dt(T) = lap(T)", "T(x=0)=0", "T(x=2)=0", "T(y=0)=0", "T(y=1)=0", "T(pipe) = 1"]
domain.x = {{ bounds = [0, 2], points = 40, periodic = false }}
domain.y = {{ bounds = [0, 1], points = 20, periodic = false }}
fields = {{ T = "scalar" }}
solids.pipe = {}
initial.T = 0
time = {{ until = 0.2, steps = 4 }}
"""


def pipe(x, y):
    return (x - 0.6) ** 2 + (y - 0.35) ** 2 < 0.04


@pytest.mark.parametrize(
    ("shape", "error"),
    [('"pipe.png"', 3e-3), ('{ file = "pipe.png" }', 3e-3), ('{ file = "pipe.npy" }', 3e-2)],
)
def test_a_file_gives_the_shape_of_its_formula(shape, error, tmp_path):
    x, y = np.meshgrid((np.arange(400) + 0.5) / 200, 1 - (np.arange(200) + 0.5) / 200)
    Image.fromarray(~pipe(x, y)).save(tmp_path / "pipe.png")
    runs = []
    for given in ('"(x - 0.6)^2 + (y - 0.35)^2 < 0.04"', shape):
        (tmp_path / "case.toml").write_text(CASE.format(given))
        problem = cases.load(tmp_path / "case.toml").problem
        np.save(tmp_path / "pipe.npy", pipe(*mesh(problem)))
        runs.append(solved(problem, 0.2)["T"][-1])
    assert rms(runs[0] - runs[1]) < error
    hf.Hybrid(FiniteDifferencePrior(problem), 0.2).save(tmp_path / "model")
    again = hf.Hybrid.load(tmp_path / "model").rollout(1, progress=False)["T"][-1]
    assert np.array_equal(again, runs[1], equal_nan=True)


@pytest.mark.parametrize(
    ("conditions", "solids", "message"),
    [
        (["u(rim) = 0"], RING, "solid core has no condition on u"),
        (["u(rim) = 0", "dn(u)(rim) = 0"], {"rim": "r > 1"}, "Too many conditions on u"),
        (["u(wire) = 0"], {"wire": "r < 0.01"}, "thinner than a cell"),
        (["u(all) = 0"], {"all": "r < 9"}, "fill the whole box"),
        (["u(rim) = 0"], {"rim": "r - 1"}, "comparison"),
        (["u(rim) = 0"], {"rim": "r > 1 + t"}, "without t"),
        (["u(rim) = u(core)"], RING, "one solid"),
        (["u(rim) = 0"], {"rim": np.full((9, 9), 255)}, "must be 1 in it"),
        (["u(rim) = 0"], {"rim": "missing.png"}, "cannot be read"),
    ],
)
def test_bad_solids(conditions, solids, message):
    with pytest.raises(hf.InputError, match=message):
        round_problem(["dt(u) = lap(u)", *conditions], {"u": 0}, 24, solids)


@pytest.mark.parametrize("output", ["u(rim)", "dn(u)", "rim"])
def test_bad_outputs(output):
    with pytest.raises(hf.InputError, match="solid"):
        round_problem(["dt(u) = lap(u)", "u(rim) = 0"], {"u": 0}, 24, outputs={"a": output})


def test_thin_parts_are_warned_of():
    equations = ["dt(u) = lap(u)", "dn(u)(fin) = 0"]
    with pytest.raises(hf.InputError, match=r"fin is thinner.*would leak"):
        round_problem(equations, {"u": 0}, 48, {"fin": "(r < 0.3) | (abs(y - 0.02) < 0.01)"})
    for fin in ("abs(y) < 0.01", "(abs(y - 0.02) < 0.01) & (abs(x) < 0.55)"):  # whole, and short
        with pytest.warns(hf.HybridflowWarning, match="fin is thinner than a cell near"):
            round_problem(equations, {"u": 0}, 48, {"fin": f"(r < 0.3) | ({fin})"})
    problem = round_problem(equations, {"u": 0}, 48, {"fin": "r < 0.1"})
    with pytest.warns(hf.HybridflowWarning, match="on 6 x 6 points"):
        FiniteDifferencePrior(problem, 6)
    with pytest.raises(hf.UnsupportedError, match="finite-difference"):
        SpectralPrior(problem)


def test_commands_show_or_refuse_solids(tmp_path, capsys):
    (path := tmp_path / "case.toml").write_text(CASE.format('"(x - 1)^2 + (y - 0.5)^2 < 0.1"'))
    with warnings.catch_warnings(action="ignore"):
        main(["check", str(path)])
    assert "on pipe: T - 1.0 = 0" in capsys.readouterr().out
    with pytest.raises(hf.UnsupportedError, match="there are solids"):
        hf.baselines.compare(cases.load(path).model(), 2, 4, tmp_path / "out")


def test_a_flow_needs_a_way_out():
    def channel(shape, end="open(x=2)", condition="u(plug) = 0"):
        equations = [*FLOW, "u(x=0) = ex", end, condition]
        domain = {"x": hf.Axis((0, 2), 32, False), "y": hf.Axis((-1, 1), 32)}
        return hf.Problem(equations, domain, OF_FLOW, {"nu": 1}, {"u": 0}, solids={"plug": shape})

    with pytest.raises(hf.InputError, match="sealed off from its outlet"):
        channel("abs(x - 1) < 0.2")
    with pytest.raises(hf.InputError, match="has no outlet"):
        channel("(x - 1)^2 + y^2 < 0.1", "u(x=2) = 0")
    with pytest.warns(hf.HybridflowWarning, match="sealed off"):
        channel("0.1 < (x - 1)^2 + y^2 < 0.3")
    with pytest.raises(hf.UnsupportedError, match="cannot slip"):
        channel("(x - 1)^2 + y^2 < 0.1", condition="(normal@u)(plug) = 0")


def test_a_run_resumes_and_starts_another(tmp_path):
    problem = from_file("cylinder", tmp_path, (110, 20), "auto")[1].problem
    model, path = hf.Hybrid(FiniteDifferencePrior(problem), 0.1), tmp_path / "run.h5"
    model.rollout(2, out=path, progress=False)
    after = model.rollout(2, initial=path, progress=False)
    resumed, whole = model.rollout(4, out=path, resume=True), model.rollout(4)
    assert resumed.rmse(whole).max() < 1e-12 and rms(after["u"][-1] - whole["u"][-1]) < 2e-3
    assert any(axis.patches for axis in whole.plot().axes)  # the arrows of its streamlines


@pytest.mark.slow
def test_a_plan_holds_its_tolerance(tmp_path):
    path, case = from_file("holed_plate", tmp_path, (48, 48), "auto")
    main(["run", str(path), "--tolerance", "0.01", "--out", str(tmp_path / "out")])
    run, (x, y) = hf.Trajectory(tmp_path / "out" / "hybrid.h5"), mesh(case.problem)
    assert rms(run["T"][-1] - x * (1 + 0.16 / (x**2 + y**2))) < 0.01
    assert (tmp_path / "out" / "animation.gif").exists()


@pytest.mark.slow
def test_a_hybrid_gains_and_knows_its_error(tmp_path):
    equations = [*FLOW, "dt(c) + u@grad(c) = nu*lap(c)", "dn(c)(rim) = 0", "c(core) = 1"]
    equations += ["u(rim) = 0", "u(core) = 0"]
    start = {"u": "curl(20*(r - 0.4)^2*(1 - r)^2*(2 + x))", "c": "cos(pi*(r - 0.4)/1.2)^2"}
    fields = OF_FLOW | {"c": "scalar"}
    problem = round_problem(equations, start, 48, RING, fields, parameters={"nu": 0.02})
    model = hf.Hybrid(FiniteDifferencePrior(problem, 16), 0.005)
    model.fit(10, 40, iterations=4, progress=False)
    run, truth = model.rollout(40, estimate=True), hf.reference(model, 40)
    errors, prior = (x.rmse(truth)[11:] for x in (run, model.rollout(40, corrected=False)))
    assert 5 * errors.mean() < prior.mean()
    assert 1 / 3 < run.estimated_error[-1] / errors[-1] < 3
    model.save(tmp_path / "model")
    assert hf.Hybrid.load(tmp_path / "model").rollout(3).rmse(run).max() < 1e-12
