"""Shallow water with shores and open ends, and other waves, in the Godunov scheme."""

from unittest import mock

import numpy as np
import pytest
import torch
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import hybridflow as hf
from helpers import example, orders, problem_file, size
from hybridflow import cases
from hybridflow.backends import FiniteDifferencePrior

MASS, WALLS = "dt(h) + dx(q) = 0", ["q(x=0) = 0", "q(x=25) = 0"]
MOMENTUM = "dt(q) + dx(q^2/h) + 9.81*h*dx(h + bed) = 0"


def channel(equations, initial, points=200, length=25, bed="0", **more):
    return hf.Problem(
        equations,
        {"x": hf.Axis((0, length), points, False)},
        dict.fromkeys(initial, "scalar"),
        initial=initial,
        substitutions={"bed": bed} | more.pop("substitutions", {}),
        **more,
    )


def end(problem, until):
    assert problem.space.scheme == "godunov"
    return FiniteDifferencePrior(problem).step(problem.initial_state(), until)[0].numpy()


def planned(name, tolerance):
    case = cases.load(problem_file(f"shores/{name}"))
    return case.problem, hf.plan(case.problem, case.until, tolerance).rollout(until=case.until)


def test_a_bowl_sloshes_as_thacker_found():
    problem, run = planned("bowl", 5e-3)
    h = run["h"].astype(float)
    assert size(h[-1] - problem.exact_state(run.times[-1])[0, 0].numpy()) < 1e-3
    assert h.min() >= 0 and np.ptp(h.sum(1)) < 1e-6 * h[0].sum()


def test_a_lake_rests_round_an_island_on_any_grid():
    problem, run = planned("island", 1e-4)
    coarse = hf.Hybrid(FiniteDifferencePrior(problem, 24), 10.0, dtype=torch.float64).rollout(30)
    for each, round_off in ((run, 1e-5), (coarse, 1e-11)):
        assert abs(each["h"] - each["h"][0]).max() < round_off > abs(each["q"]).max() / 10
    assert run["h"][:, run["h"][0] == 0].max() < 1e-9


def test_water_displaces_oil_with_the_entropy_solution():
    _, run = planned("oil_water", 0.02)
    s, x = run["s"][-1], run.coordinates["x"]
    assert s.mean() == pytest.approx(0.5, abs=1e-5)
    assert x[s > 0.3].max() == pytest.approx(0.683, abs=0.006)
    assert np.interp(0.66, x, s) == pytest.approx(0.583, abs=0.005)


@pytest.mark.parametrize("ends", [None, ["open(x=0)", "open(x=10)"]])
def test_both_halves_of_a_hump_leave(ends):
    problem = cases.load(problem_file("shores/open_ends")).problem
    if ends:
        problem = channel(problem.equations[:2] + ends, {"h": problem._given["h"], "q": 0}, 200, 10)
    assert abs(end(problem, 10)[0] - 1).max() < 1e-4


@pytest.mark.parametrize("right", ["open(x=1)", "(dt(u) + 2*dx(u))(x=1) = 0"])
def test_an_absorbing_end_of_a_string_leaves_no_offset(right):
    problem = hf.Problem(
        ["dt(dt(u)) = 4*lap(u)", "open(x=0)", right],
        {"x": hf.Axis((0, 1), 100, False)},
        {"u": "scalar"},
        initial={"u": "exp(-((x - 0.5)/0.08)^2)", "dt(u)": 0},
    )
    u = hf.Hybrid(FiniteDifferencePrior(problem, substeps=400), 1.0).rollout(3)["u"][-1]
    assert abs(u.mean()) < 1e-5 and abs(u).max() < 1e-3


BEACH = {"h": "max(1 + 0.3*exp(-(x - 8)^2) - bed, 0)", "q": 0}


@pytest.mark.parametrize(
    "momentum",
    [
        "dt(q) + dx(q*q/h + 9.81*h^2/2) = -9.81*h*dx(bed)",
        "dt(q) = -dx(q^2/h) - 9.81*h*(dx(h) + dx(bed))",
        "2*dt(q) + 2*dx(q^2/h) + 9.81*dx(h^2) + 19.62*h*dx(bed) = 0",
        None,
    ],
)
def test_the_ways_of_writing_it_give_one_answer(momentum):
    usual = end(channel([MASS, MOMENTUM, *WALLS], BEACH, bed="x^2/400"), 6)
    if momentum:
        found = end(channel([MASS, momentum, *WALLS], BEACH, bed="x^2/400"), 6)
    else:
        level = "dt(q) + dx(q^2/(s - bed)) + 9.81*(s - bed)*dx(s) = 0"
        initial = {"s": f"{BEACH['h']} + bed", "q": 0}
        problem = channel(["dt(s) + dx(q) = 0", level, *WALLS], initial, bed="x^2/400")
        found = end(problem, 6) - [[1], [0]] * problem.coordinates()["x"] ** 2 / 400
    assert abs(found - usual).max() < 1e-7


def test_a_velocity_at_a_shore_is_refused_with_the_form_that_can():
    equations = ["dt(h) + dx(h*q) = 0", "dt(q) + q*dx(q) + 9.81*dx(h + bed) = 0", *WALLS]
    with pytest.raises(hf.UnsupportedError, match=r"discharge q = h\*u"):
        channel(equations, BEACH, bed="x^2/400")


def test_a_transcritical_flow_over_a_bump_has_its_jump():
    """Goutal and Maurel's case, by Bernoulli's law and the jump condition."""
    ends, bed = ["q(x=0) = 0.18", "h(x=25) = 0.33"], "max(0, 0.2 - 0.05*(x - 10)^2)"
    problem = channel([MASS, MOMENTUM, *ends], {"h": "0.33 - bed", "q": 0}, 400, bed=bed)
    (h, q), x, critical = end(problem, 400), problem.coordinates()["x"], (0.18**2 / 9.81) ** (1 / 3)

    def depth(x):
        head = 1.5 * critical + 0.2 if x < 11.666 else 0.33 + critical**3 / 2 / 0.33**2
        head -= max(0, 0.2 - 0.05 * (x - 10) ** 2)
        branch = (1e-3, critical) if 10 < x < 11.666 else (critical, 1)
        return brentq(lambda h: h + critical**3 / (2 * h**2) - head, *branch)

    away = abs(x - 11.666) > 0.15
    assert abs(h - list(map(depth, x)))[away].max() < 3e-3 and abs(q - 0.18)[away].max() < 5e-3


def test_rain_and_friction_give_the_kinematic_wave():
    momentum = MOMENTUM.replace("= 0", "= -9.81*0.03^2*q*abs(q)/h^(7/3)")
    equations = ["dt(h) + dx(q) = 1e-4", momentum, "q(x=0) = 0", "open(x=25)"]
    problem = channel(equations, {"h": 0, "q": 0}, 400, bed="-0.02*x")
    h, x = end(problem, 400)[0], problem.coordinates()["x"]
    assert h[100:300] == pytest.approx((0.03 * 1e-4 * x[100:300] / 0.02**0.5) ** 0.6, rel=0.04)


def test_coriolis_turns_a_current_and_a_tracer_keeps_its_bounds():
    problem = hf.Problem(
        [
            "dt(h) + div(q) = 0",
            "dt(q) + div(q*q/h) + grad(h^2/2) = -2*skew(q) + 0.001*lap(q)",
            "dt(c) + div(q*c/h) = 0",
        ],
        dict.fromkeys("xy", hf.Axis((0, 1), 32)),
        {"h": "scalar", "q": "vector", "c": "scalar"},
        initial={"h": 1, "q": [0.5, 0], "c": "x < 0.5"},
        scheme="godunov",
    )
    _, u, v, c = end(problem, np.pi / 4)
    assert abs(u).max() < 1e-3 > abs(v + 0.5).max() and c.min() >= 0 and c.max() <= 1 + 1e-12


def gas(initial, points, walls=("m(x=0) = 0", "m(x=1) = 0")):
    rows = ["dt(rho) + dx(m) = 0", "dt(m) + dx(m^2/rho + p) = 0", "dt(E) + dx((E + p)*m/rho) = 0"]
    pressure = {"p": "0.4*(E - m^2/(2*rho))"}
    return channel([*rows, *walls], initial, points, 1, substitutions=pressure)


def test_two_blast_waves_match_woodward_and_colella():
    problem = gas(
        {"rho": 1, "m": 0, "E": "where(x < 0.1, 1000, where(x > 0.9, 100, 0.01))/0.4"}, 4000
    )
    rho, x = end(problem, 0.038)[0], problem.coordinates()["x"]
    assert rho.max() == pytest.approx(6.45, rel=0.02)
    assert 0.765 < x[rho > 6.3].min() < x[rho > 6.3].max() < 0.79
    assert rho[x < 0.7].max() == pytest.approx(5.3, rel=0.02)
    assert x[rho > 0.6].max() == pytest.approx(0.866, abs=0.003)


def test_a_sound_wave_enters_and_leaves_at_second_order():
    def error(points):
        rows = ["dt(p) + 4*dx(u) = 0", "dt(u) + dx(p) = 0", "p(x=0) = sin(4*t)^4", "open(x=1)"]
        problem = channel(rows, {"p": 0, "u": 0}, points, 1)
        return size(end(problem, 1)[0] - np.sin(4 - 2 * problem.coordinates()["x"]) ** 4)

    assert orders([error(n) for n in (100, 200, 400)]).min() > 1.4 and error(400) < 1e-3


@settings(max_examples=4)
@given(seed=st.integers(0, 2**16), dimension=st.integers(1, 3), is_water=st.booleans())
def test_the_machine_code_and_torch_take_the_same_steps(seed, dimension, is_water):
    random, axes = np.random.default_rng(seed), "xyz"[:dimension]
    force = "h*grad(h + 0.3*sin(3*x))" if is_water else "grad(h^1.4)"
    rows = ["dt(h) + div(q) = 0.1*t", f"dt(q) + div(q*q/h) + {force} = -tanh(h)*q + 0.001*lap(q)"]
    shape = random.integers(5, 12, dimension)
    problem = hf.Problem(
        [*rows, "q(x=0) = 0", "open(x=1)"],
        {a: hf.Axis((0, 1), int(n), a != "x") for a, n in zip(axes, shape)},
        {"h": "scalar", "q": "vector"},
        initial={
            "h": random.uniform(0.5, 1.5, shape),
            "q": random.normal(0, 0.1, (dimension, *shape)),
        },
        scheme="godunov",
    )
    prior, start = FiniteDifferencePrior(problem), problem.initial_state().clone().requires_grad_()
    change = 1e-7 * torch.from_numpy(random.normal(size=start.shape))
    found = prior.step(start, 0.2, t=0)
    assert size(found.detach() - prior.step(start.detach(), 0.2, t=0)) < 1e-12
    fixed = FiniteDifferencePrior(problem, substeps=20)
    fixed.step(start, 0.2, t=0).square().sum().backward()
    up, down = (fixed.step(start.detach() + k * change, 0.2, t=0).square().sum() for k in (1, -1))
    assert float((start.grad * change).sum()) == pytest.approx(float(up - down) / 2, rel=1e-3)


def test_threads_and_a_damaged_cache_change_nothing(tmp_path, monkeypatch):
    from hybridflow.backends.finite_volume.kernels import machine

    def run(threads):
        machine._loaded.cache_clear(), machine.compiled.cache_clear(), machine.driver.cache_clear()
        problem = channel([MASS, MOMENTUM, *WALLS], BEACH, 70_000, bed="x/20")
        monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
        return end(problem, 0.002)

    monkeypatch.setenv("HYBRIDFLOW_CACHE", str(tmp_path))
    first = run(1)
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:100])
    assert np.array_equal(first, run(2)) and all(p.stat().st_size > 100 for p in tmp_path.iterdir())


def test_another_system_with_the_same_processor_shares_no_cached_code(tmp_path, monkeypatch):
    from hybridflow.backends.finite_volume.kernels import machine

    monkeypatch.setenv("HYBRIDFLOW_CACHE", str(tmp_path))
    for triple in ("x86_64-unknown-linux-gnu", "x86_64-apple-darwin"):
        monkeypatch.setattr(machine._llvm(), "get_process_triple", lambda triple=triple: triple)
        compiler = mock.Mock(emit_object=lambda _, triple=triple: triple.encode())
        assert machine._object_code("", compiler) == triple.encode()


def test_a_host_that_forbids_executable_memory_is_named_as_the_cause(monkeypatch):
    from hybridflow.backends.finite_volume.kernels import machine

    denied = mock.Mock(side_effect=PermissionError)
    monkeypatch.setattr(machine._llvm(), "check_jit_execution", denied)
    for cached in (machine._llvm, machine._loaded, machine.compiled):
        monkeypatch.setattr(machine, cached.__name__, cached.__wrapped__)
    with pytest.raises(hf.HybridflowError, match="forbids executable memory"):
        end(channel([MASS, MOMENTUM, *WALLS], BEACH, 20, bed="x/20"), 0.002)


def test_peaks_and_gauges_see_between_the_writes_and_resume(tmp_path):
    outputs = {"most": "peak(u)", "gauge": "u(x=1)", "largest": "peak(u)(x=1)"}
    ring = {"x": hf.Axis((0, "2*pi"), 32)}
    problem = hf.Problem(
        ["dt(u) = -dx(u)"], ring, {"u": "scalar"}, {}, {"u": "sin(x)"}, outputs=outputs
    )
    model = hf.plan(problem, 4 * np.pi, 1e-4, writes=2)
    model.rollout(1, samples=20, out=tmp_path / "run.h5")
    run = model.rollout(2, samples=20, out=tmp_path / "run.h5", resume=True)
    t, gauge = run.history("gauge")
    assert len(t) == 41 and abs(gauge - np.sin(1 - t)).max() < 1e-3
    assert abs(run["most"][1:] - 1).max() < 1e-3 and run["largest"][-1] == pytest.approx(
        1, abs=1e-3
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hybridflow.HybridflowWarning")
def test_a_hybrid_on_a_beach_keeps_its_depth_and_is_no_worse_than_its_prior(tmp_path):
    problem = channel([MASS, MOMENTUM, "open(x=0)", "q(x=25) = 0"], BEACH, 256, bed="x^2/400")
    model = hf.Hybrid(FiniteDifferencePrior(problem, 64), 0.02)
    model.fit(40, 100, iterations=40, progress=False)
    model.save(tmp_path / "model")
    model, truth = hf.Hybrid.load(tmp_path / "model"), hf.reference(model, 300, progress=False)
    run, plain = model.rollout(300, estimate=True), model.rollout(300, corrected=False)
    error, estimate = run.rmse(truth)[41:].mean(), run.estimated_error[41:].mean()
    assert run["h"].min() >= 0 and error <= plain.rmse(truth)[41:].mean()
    assert error / 3 < estimate < 3 * error


@pytest.mark.slow
def test_the_example_floods_a_coast_from_files_in_degrees(tmp_path):
    lon, lat = np.linspace(140, 140.02, 41), np.linspace(40.01, 40, 21)
    depth = 10 - 700 * (lon - 140) + 0 * lat[:, None]
    xarray.DataArray(depth, {"lat": lat, "lon": lon}, name="z").to_netcdf(tmp_path / "bed.nc")
    (tmp_path / "wave.csv").write_text("t,level\n0,0\n100,1\n3000,1\n")
    coast = example("coast")
    bed, wave = coast["read_bed"](tmp_path / "bed.nc"), hf.Table(tmp_path / "wave.csv")
    gauges = coast["near_the_shore"](bed)
    run = coast["solve"](coast["flood"](bed, wave, gauges, 40, manning=0.2), 3000)
    assert float(bed.x[-1]) == pytest.approx(1703, rel=1e-3)
    assert run["gauge1"][-1] == pytest.approx(1, abs=0.1)
    coast["Chart"](run, gauges).save(tmp_path)
    assert (tmp_path / "animation.gif").stat().st_size > 10_000
