"""Each baseline's defining mechanism against its formula, and that it learns a known solution."""

import contextlib
import itertools
import json

import numpy as np
import pytest
import torch

import hybridflow as hf
from helpers import TWO_PI, line, problem_file, size
from hybridflow import cases
from hybridflow.analysis.baseline_study import KINDS
from hybridflow.baselines import causal, pinnsformer, pino, pointwise, ropinn, vpinn
from hybridflow.baselines.base import BaselineTask
from hybridflow.baselines.loop import BaselineTraining, Budget
from hybridflow.cli import main
from hybridflow.problem.equations.algebra import Jet
from remote_device import REMOTE, remote_device

HEAT = "dt(u) + dx(u) = 0.5*lap(u)"


@pytest.fixture
def few_points(monkeypatch):
    for kind in KINDS.values():
        monkeypatch.setattr(kind, "count", 64, raising=False)
        monkeypatch.setattr(kind, "fixed_factor", 1, raising=False)


def task_of(problem, tau=0.1, window=5, device="cpu"):
    return BaselineTask(problem, tau, window, torch.device(device))


def built(name, problem=None, **settings):
    torch.manual_seed(0)
    kind = KINDS[name]
    return kind(task_of(problem or line([HEAT], points=16)), **kind.candidates[0] | settings)


def exact_jets(task, function, points):
    def values(scaled):
        half = torch.tensor(pointwise.half_widths(task), dtype=torch.float64)
        return torch.stack(function(*((scaled + 1) * half).T), 1)

    return pointwise.AutogradJets(task, values, points)


def test_the_residual_vanishes_on_a_vortex_with_its_pressure_and_not_without():
    ring = hf.Axis((0, TWO_PI), 8)
    problem = hf.Problem(
        ["dt(u) + grad(p) + 0.1*lap(lap(u)) = -u@grad(u)", "div(u) = 0"],
        {"x": ring, "y": ring},
        {"u": "vector", "p": "scalar"},
        initial={"u": "curl(sin(x)*sin(y))"},
    )
    task, points = task_of(problem), torch.rand(20, 3, dtype=torch.float64)

    def residual(share):
        def vortex(t, x, y):
            decay, pressure = torch.exp(-0.4 * t), share * ((2 * x).cos() + (2 * y).cos()) / 4
            return x.sin() * y.cos() * decay, -x.cos() * y.sin() * decay, pressure * decay**2

        return pointwise.interior(task, "")(exact_jets(task, vortex, points), points).abs().max()

    assert residual(1) < 1e-12 and residual(0) > 0.1


def test_a_mirror_images_condition_is_in_the_loss():
    walls = ["u(x=0) = 0", "u(x=1) = 0"]
    residuals = pointwise.at_walls(
        task_of(line(["dt(u) = -lap(lap(u))", *walls], "sin(pi*x)", walls=True))
    )
    assert {Jet(0, (2,)).symbol} < set(residuals[0, 1].exprs)


def test_pinn_adds_its_three_misfits():
    problem = line(["dt(u) = 3 + lap(u)", "u(x=0) = 1", "u(x=1) = 1"], "1 + sin(pi*x)", 16, True)
    method = built("pinn", problem)
    torch.nn.init.zeros_(method.network[-1].weight)  # Now u is the initial mean, everywhere.
    start = problem.initial_state()
    mean, deviation = float(start.mean()), float(start.std(correction=0))
    expected = (3 * 0.5 / deviation) ** 2 + 1 + ((mean - 1) / deviation) ** 2
    assert method.loss().item() == pytest.approx(expected, rel=1e-5)


def test_pinnsformer_differentiates_each_token_by_a_common_shift():
    method = built("pinnsformer").double()
    points, tokens = method.uniform(10), torch.arange(10) % pinnsformer.TOKENS
    shift = torch.tensor([1e-6, 0], dtype=torch.float64)
    later, earlier = (method.scaled(points + s, tokens) * method.scales for s in (shift, -shift))
    slope = (later - earlier)[:, 0] / 2e-6 / (method.task.duration / 2)
    torch.testing.assert_close(method.jets(points)(Jet(0, (0,), 1)), slope)
    assert (method.scaled(points, tokens) != method.scaled(points)).any()
    assert torch.allclose(pinnsformer.Wavelet()(shift), shift.sin() + shift.cos())


def test_ropinn_calibrates_its_region_from_the_spread_of_gradients():
    method = built("ropinn")
    for value in (1.0, 3.0):  # The deviation is half of the mean.
        for parameter in method.network.parameters():
            parameter.grad = torch.full_like(parameter, value)
        method.observe()
        method.prepare(0, fixed=True)
    assert method.region == pytest.approx(2 * ropinn.FIRST, rel=1e-4)
    moves = method.moved() - method.points
    assert moves.min() >= 0 and 0.99 * method.region < moves.max() <= method.region


def test_gpinn_adds_the_gradient_of_the_residual_and_starts_exactly():
    method = built("gpinn", line([HEAT + " + sin(x)*u^2"], points=16), weight=0.3).double()
    points, shifts = method.points, 1e-5 * torch.eye(2, dtype=torch.float64)
    slopes = [(method.residuals(points + s) - method.residuals(points - s)) / 2e-5 for s in shifts]
    expected = method.residuals(points).square().mean() + 0.3 * sum(
        s.square().mean() for s in slopes
    )
    assert method.loss().item() == pytest.approx(expected.item(), rel=1e-6)
    assert torch.equal(next(method.forecast([0])), method.task.initial)


def test_causal_weights_see_only_earlier_times_and_carry_no_gradient():
    losses = torch.tensor([1.0, 2.0, 4.0], requires_grad=True)
    weights = causal.causal_weights(torch.tensor(0.5), losses, 0.1)
    assert torch.allclose(weights, torch.exp(-0.1 * torch.tensor([0.5, 1.5, 3.5])))
    assert not weights.requires_grad and (built("causal-pinn").points[:, 0].diff() >= 0).all()


def test_vpinn_integrates_against_differences_of_legendre_polynomials():
    places, matrix = vpinn.quadrature(2, 8)
    # On each element x = centre + z/2, and only P2 - P0 and P3 - P1 see 1 and z.
    expected = [[-2 * centre, -1 / 3, 0, 0, 0, 0] for centre in (-0.5, 0.5)]
    assert np.allclose(matrix @ places, np.ravel(expected))


def test_the_self_adaptive_weights_climb():
    method = built("sa-pinn")
    before = [weights.detach().clone() for weights in method.ascending()]
    BaselineTraining(method, Budget(iterations=100)).update()
    assert all(
        (new >= old).all() and new.sum() > old.sum() for new, old in zip(method.ascending(), before)
    )


def test_pinos_layer_is_a_truncated_fourier_multiplier():
    layer, x = pino.SpectralConvolution(2, (2, 3)), torch.randn(6, 8, 2)
    modes, result = torch.fft.rfft2(x, dim=(0, 1)), torch.zeros(6, 5, 2, dtype=torch.complex64)
    for (i, k), j in itertools.product(enumerate((-1, 0, 1)), range(3)):
        result[k, j] = modes[k, j] @ torch.view_as_complex(layer.weight)[i, j]
    torch.testing.assert_close(layer(x), torch.fft.irfft2(result, (6, 8), dim=(0, 1)))


def test_denseeds_target_is_crank_nicolson_on_three_points():
    method, h = built("ar-denseed", line(["dt(u) = lap(u)"], points=16)), TWO_PI / 16
    z, before = 0.1 * 4 * np.sin(h / 2) ** 2 / h**2, method.scaled(method.task.initial)
    assert method.misfit(before, before * (1 - z / 2) / (1 + z / 2), [0], 1).abs().max() < 1e-6
    assert method.misfit(before, before * (1 - z), [0], 1).abs().max() > 1e-3


def test_denseed_normalises_by_each_batch_and_forecasts_with_running_statistics():
    method = built("ar-denseed")
    norm = next(m for m in method.modules() if isinstance(m, torch.nn.BatchNorm1d))
    seen = []
    norm.register_forward_hook(lambda _, given, output: seen.append(output.detach()))
    training = BaselineTraining(method, Budget(iterations=100))
    for _ in range(30):
        weights = norm.weight.detach().clone()
        training.update()
    assert len(seen[-1]) > 1
    assert torch.allclose(seen[-1].std((0, 2), correction=0), weights.abs(), rtol=1e-2)
    before = norm.running_mean.clone()
    next(method.forecast([2]))
    assert torch.equal(norm.running_mean, before)


def test_phycrnet_starts_with_no_memory_and_so_knows_no_place():
    method = built("phycrnet")
    state, memory = method.scaled(method.task.initial), method.network.first_memory
    rate, shifted = (method.network(x, *memory)[0] for x in (state, state.roll(8, -1)))
    assert not memory.any()
    torch.testing.assert_close(shifted, rate.roll(8, -1))


def test_phycrnet_has_central_differences_of_fourth_order_and_a_memory():
    method, h = built("phycrnet", line(["dt(u) = dx(u)"], points=16)), TWO_PI / 16
    states = torch.cat(list(itertools.islice(method.states(), 3))).detach()
    u = states[1, 0]
    slope = (8 * (u.roll(-1) - u.roll(1)) - u.roll(-2) + u.roll(2)) / (12 * h)
    residual = 0.5 * ((states[2, 0] - states[0, 0]) / 0.2 - slope)
    modes = torch.fft.rfft(residual) / (1 + 0.1 * torch.arange(9.0) * (torch.arange(9) < 8) / 2)
    weighted = torch.fft.irfft(modes).square().mean().item()
    assert method.loss().item() == pytest.approx(weighted, rel=1e-2)
    first, *memory = method.network(states[:1], *method.network.first_memory)
    assert size((method.network(states[:1], *memory)[0] - first).detach()) > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "iterations"),
    {"pinn": 8, "pinnsformer": 12, "ropinn": 16, "gpinn": 12, "causal-pinn": 100, "hp-vpinn": 10,
     "sa-pinn": 10, "pino": 90, "ar-denseed": 400, "phycrnet": 80}.items(),
)  # fmt: skip
def test_a_method_learns_a_damped_wave(name, iterations, few_points):
    method = built(name, **{"depth": 2} if "depth" in KINDS[name].candidates[0] else {})
    untrained = method.plain_loss()
    BaselineTraining(method, Budget(iterations=iterations)).run(1, lambda: None)
    assert method.plain_loss() < untrained / 4
    x = method.task.problem.coordinates()["x"]
    exact = np.sin(x - 0.5) * np.exp(-0.25)
    error, held = size(next(method.forecast([5])).numpy() - exact), size(np.sin(x) - exact)
    assert error < held / (2.5 if name == "ar-denseed" else 4)  # Its batch statistics are noisy.


def kinds_of_problem():
    box = {name: hf.Axis((0, 1), n, name == "x") for name, n in zip("xyz", (4, 5, 4))}
    walls = ["u(y=0) = sin(3*t)", "(dy(u) + u)(y=1) = 0", "u(z=0) = 0", "u(z=1) = 0"]
    yield hf.Problem(["dt(u) = lap(u)", *walls], box, {"u": "scalar"}, initial={"u": "y*z"})
    fields = {"A": "complex", "phi": "scalar"}
    yield line(
        ["dt(A) = 1j*(lap(A) + phi*A)", "lap(phi) - phi = abs(A)^2"],
        {"A": "sin(x)"},
        9,
        fields=fields,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "device"),
    list(zip(kinds_of_problem(), ["cpu", REMOTE])),
    ids=["walls in 3-D", "complex"],
)
def test_every_method_takes_other_kinds_of_problem(problem, device, few_points):
    for kind in KINDS.values():
        with contextlib.nullcontext() if device == "cpu" else remote_device():
            task = task_of(problem, 0.01, 2, device)
            method = kind(task, **kind.candidates[0]).to(device)
            method.loss().backward()
            (state,) = method.forecast([3])
            assert state.shape == task.initial.shape and state.cpu().isfinite().all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hybridflow.HybridflowWarning")
def test_the_command_compares_refuses_by_name_and_resumes(tmp_path, capsys):
    run = ["baselines", str(problem_file("competition")), "--out", str(tmp_path), "--every", "10"]
    main([*run, "--iterations", "2", "--method", "causal-pinn", "pino"])
    printed, first = capsys.readouterr().out, (tmp_path / "pino.h5").stat().st_mtime_ns
    assert "patented" in printed and "Causal PINN works point by point" in printed
    main([*run, "--iterations", "2", "--method", "PINO", "gpinn"])
    runs = json.loads((tmp_path / "baselines.json").read_text())["runs"]
    assert (tmp_path / "pino.h5").stat().st_mtime_ns == first
    held = hf.Trajectory(tmp_path / "held.h5")
    exact = cases.load(problem_file("competition")).problem.exact_state
    errors = [size(exact(t).numpy() - held.state(0)) for t in held.times[2:]]
    assert runs["held"]["errors"]["RMSE after"] == pytest.approx(np.mean(errors))
    assert hf.Trajectory(tmp_path / "pino.h5").steps.tolist() == [0, 10, 20, 30, 40, 50]
    with pytest.raises(SystemExit):
        main([*run, "--iterations", "3"])
    assert "iterations is 2 in the file" in capsys.readouterr().err


@pytest.mark.slow
def test_phycrnet_learns_stiff_diffusion(few_points):
    method = built("phycrnet", line(["dt(u) = lap(u)"], points=256), width=32)
    BaselineTraining(method, Budget(iterations=120)).run(1, lambda: None)
    start = np.sin(method.task.problem.coordinates()["x"])
    exact = start * np.exp(-0.5)
    assert size(next(method.forecast([5])).numpy() - exact) < size(start - exact) / 3
