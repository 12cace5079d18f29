"""Every public entry point gives on the stand-in for a GPU what it gives on the CPU."""

import numpy as np
import pytest
import torch

import hybridflow as hf
from helpers import line, size
from hybridflow import backends
from hybridflow.analysis.figures import plots
from hybridflow.cli import main
from released import recipes_2, recipes_3
from released.recipes_3 import burgers
from released.test_stored_3 import STORED
from remote_device import REMOTE, remote_device

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::hybridflow.HybridflowWarning")]
TRAINING = {"iterations": 2, "width": 4, "blocks": 1}
CASE = """
equations = ["dt(u) - nu*lap(u) = -u*dx(u)"]
domain.x = { bounds = [0, "2*pi"], points = 16 }
fields.u = "scalar"
parameters.nu = 0.5
initial.u = "0.5*sin(x)"
outputs.energy = "ave(u^2)"
time = { tau = 0.05, window = 2, steps = 4 }
prior.points = [8]
"""


def implicit_slab():
    return recipes_3.slab(scheme="implicit")


def assert_agrees(work, tolerance=1e-4):
    """`work` takes a device, and returns arrays."""
    expected = work("cpu")
    with remote_device():
        results = work(REMOTE)
    for result, truth in zip(results, expected, strict=True):
        np.testing.assert_allclose(result, truth, rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    "refused",
    [
        np.asarray,
        np.sin,
        lambda x: x.numpy(),
        lambda x: x + torch.ones(2),
        lambda x: torch.ones(2)[x.long()],
        lambda x: torch.ones(()).add_(x.sum()),
        lambda x: torch.stack([x[0], torch.ones(())]),
        lambda x: x.long() @ x.long(),
        lambda x: x.normal_(generator=torch.Generator()),
    ],
)
def test_the_stand_in_refuses_what_cuda_refuses(refused):
    refused(torch.ones(2))
    with remote_device(), pytest.raises((TypeError, RuntimeError), match=r"device|not implemented"):
        refused(torch.ones(2, device=REMOTE))


@pytest.mark.parametrize("name", ["plan", "plan-stop", "plan-steady", "plan-sweep"])
def test_the_rollout_of_a_stored_plan(name):
    stored = hf.Trajectory(STORED / f"{name}-3.h5")
    with remote_device():
        model = hf.Hybrid.load(STORED / f"{name}-3.safetensors", device=REMOTE)
        run = model.rollout(**recipes_3.PLANS[name][2])
    assert np.allclose(run.state(-1), stored.state(-1), 0, 1e-4, equal_nan=True)


@pytest.mark.parametrize(
    ("scheme", "stop"), [("auto", None), ("lines", "ave(u^2) < 0.41"), ("implicit", None)]
)
def test_a_new_plan_and_a_run_that_it_has_not_seen(scheme, stop):
    problem = line(["dt(u) = lap(u)"], points=16, scheme=scheme)
    with remote_device():
        model = hf.plan(problem, 0.1, 0.02, writes=1, stop=stop, device=REMOTE)
        runs = (
            model.rollout(until=0.1),
            model.rollout(1, initial=2 * model.parts.states(), stop="u > 9"),
        )
    for factor, run in enumerate(runs, 1):
        exact = factor * np.exp(-run.times[-1]) * np.sin(run.coordinates["x"])
        assert size(run["u"][-1] - exact) < 0.02 and run.times[-1] > 0.09


@pytest.mark.parametrize("name", recipes_3.MODELS)
def test_a_stored_hybrid_steps_rolls_out_and_resumes(name, tmp_path):
    def work(device):
        prior, out = recipes_3.MODELS[name][0](), tmp_path / device
        model = hf.Hybrid.load(STORED / f"{name}-3.safetensors", prior, device=device)
        for steps in (0, 1):
            run = model.rollout(steps, out=out, resume=True, estimate=True)
        state = model.problem.initial_state().to(device, model.dtype)
        coarse = model.problem.space.resample(state, prior.points)
        stepped = model.step(state, t=0), model.prior.step(coarse, 0.01, t=0)
        assert all(x.device.type == device for x in stepped)
        return run.state(-1), run.estimated_error, *(x.cpu() for x in stepped)

    assert_agrees(work)


@pytest.mark.parametrize("name", ["differences", "forced", "polynomial", "implicit"])
def test_a_training_and_its_files(name, tmp_path):
    make_prior, settings = recipes_3.MODELS[name]

    def work(device):
        model, stem = hf.Hybrid(make_prior(), 0.01, device=device), tmp_path / device
        for _ in range(2):
            model.fit(1, 1, checkpoint=f"{stem}.c", resume=True, **TRAINING, **settings)
        model.save(f"{stem}.model")
        run = hf.Hybrid.load(f"{stem}.model", device=device).rollout(1)
        return run.state(-1), run.rmse(hf.reference(model, 1, refine=1))

    assert_agrees(work, 2e-3)


def test_a_peak():
    problem = line(["dt(u) + dx(u) = 0"], points=8, outputs={"most": "peak(u)"})
    with remote_device():
        run = hf.solve(problem, 7, "1%", writes=1, device=REMOTE)
    assert np.allclose(run["most"][-1], 1, atol=0.01)


def test_a_calibration():
    times = np.array([0.1, 0.2, 0.3])
    problem = line(["dt(u) = k*lap(u)"], points=8, parameters={"k": 1}, outputs={"v": "u(x=1)"})
    with remote_device():
        model = hf.Hybrid(backends.SpectralPrior(problem), 0.1, device=REMOTE)
        fit = hf.calibrate(
            model, {"t": times, "v": np.exp(-0.7 * times) * np.sin(1)}, "k", noise=1e-3
        )
    assert fit.values["k"] == pytest.approx(0.7, abs=1e-3)


def test_stops_sweeps_and_tiles():
    def work(device):
        model = hf.Hybrid(backends.SpectralPrior(burgers(), 12), 0.1, device=device)
        runs = [
            model.rollout(until=5, stop="ave(u^2) < 0.4", samples=2),
            model.rollout(until=3, stop="steady", parameters={"nu": 9}),
            model.rollout(3, parameters={"nu": [0.2, 0.4]}),
        ]
        model.fit(2, 2, **TRAINING)
        return [run["u"] for run in (*runs, model.rollout(2, tile=16))]

    assert_agrees(work, 1e-3)


@pytest.mark.parametrize("make", [burgers, recipes_3.traffic, implicit_slab, recipes_2.rod])
def test_gradients(make):
    def work(device):
        model = hf.Hybrid(backends.FiniteDifferencePrior(make()), 0.01, device=device)
        initial = model.problem.initial_state().to(device).requires_grad_()
        nu = torch.tensor(0.3, device=device, requires_grad=True)
        parameters = {"nu": nu} if make is burgers else None
        results = model.simulate(2, initial=initial, parameters=parameters)
        sum(x.square().sum() for x in results.values()).backward()
        return [x.grad.cpu() for x in (initial, nu) if x.grad is not None]

    assert_agrees(work)


@pytest.mark.parametrize(
    "command",
    [
        "check",
        "run --iterations 2 --out out",
        "run --tolerance 1% --set nu=0.4,0.6 --out out",
        "compare --iterations 2 --out out",
        "baselines --method pinn pino --iterations 1 --out out",
    ],
)
def test_the_commands(command, tmp_path, monkeypatch, capsys):
    """They call `summarise`, `baselines.compare` and a case's `model` too."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plots, "FRAMES", 2)
    (tmp_path / "case.toml").write_text(CASE)
    name, *options = command.split()
    with remote_device():
        main([name, "case.toml", *options, "--device", REMOTE])
        if "--iterations" in options and name == "run":
            main(f"rollout out/model.safetensors --steps 2 --out more.h5 --device {REMOTE}".split())
            assert len(hf.Trajectory("more.h5")) == 3
    assert "one-step error" in capsys.readouterr().out or list((tmp_path / "out").glob("*.png"))
