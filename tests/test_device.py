"""The device path: on fake CUDA tensors everywhere, and on a real GPU where there is one."""

import itertools

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import hybridflow as hf
from helpers import line, own_line, problem_file, small_case
from hybridflow import cases
from hybridflow.analysis.figures import plots
from hybridflow.backends import FiniteDifferencePrior, SpectralPrior
from hybridflow.method.corrector import Design, build_corrector
from hybridflow.simulation import graphs
from hybridflow.simulation import parts as model_parts
from hybridflow.training.paper import PaperLearner
from remote_device import REMOTE, counted, remote_device

aten = torch.ops.aten


class Crossings(TorchDispatchMode):
    """Records copies between devices. A fake tensor itself refuses `.item()` and the like."""

    def __init__(self):
        super().__init__()
        self.found = []

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **keywords or {})
        if function is aten._to_copy.default and result.device != arguments[0].device:
            self.found.append(result.device.type)
        return result


def sliced(tensor, index):
    parts = index if isinstance(index, tuple) else (index,)
    dim, named = 0, sum(part is not None and part is not ... for part in parts)
    for part, skipped in zip(parts, itertools.repeat(tensor.ndim - named)):
        if part is ...:
            dim += skipped
        elif part is None:
            tensor, dim = tensor.unsqueeze(dim), dim + 1
        elif isinstance(part, int):
            tensor = tensor.select(dim, part)
        else:
            tensor, dim = aten.slice(tensor, dim, part.start, part.stop), dim + 1
    return tensor


class WithoutDeviceGuards(TorchFunctionMode):
    """These methods select the CUDA device before they dispatch, which a CPU build cannot do."""

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        if function is torch.Tensor.__getitem__:
            return sliced(*arguments)
        if function is torch.Tensor.__setitem__:
            return aten.copy_(sliced(*arguments[:2]), arguments[2])
        if function is torch.Tensor.contiguous:
            return aten.clone(*arguments, **keywords or {})
        return function(*arguments, **keywords or {})


def to_fake_cuda(module):
    for part in module.modules():
        for store in (part._parameters, part._buffers):
            for name, value in store.items():
                if value is not None:
                    store[name] = torch.empty(value.shape, dtype=value.dtype, device="cuda")


CASES = ["heat", "double_shear_layer", "gaussian_mound"]
PARTS = [{"defect": True, "damping": 0.5}, {"linear": True}, {}]
# Each case meets each corrector, and each of them meets both backends.
TRIALS = [
    (*pair, backend)
    for pair, backend in zip(
        itertools.product(CASES, PARTS), itertools.cycle(["spectral", "finite-difference"])
    )
]


@pytest.mark.skipif(torch.cuda.is_available(), reason="fake tensors would be cached as real ones")
@pytest.mark.parametrize(("name", "parts", "backend"), TRIALS)
@pytest.mark.slow
def test_step_and_loss_stay_on_the_device(name, parts, backend):
    model = small_case(name).model(backend=backend, substeps=1, device="cpu")
    problem, state = model.problem, model.parts.states()
    points = tuple(n // 2 for n in problem.points) if parts else problem.points
    design = Design("default" if parts else "paper", points, 8, 1, quasilinear=bool(parts), **parts)
    corrector = build_corrector(problem.space, design, model.prior, model.tau)
    residual, metric = problem.space.residual(model.tau), problem.space.metric(model.tau, 30)

    learner = PaperLearner(model.parts.stepper.using(corrector, torch.ones(())), 2, 2, None)

    def loss(state):
        learner.scale = state.new_ones(state.shape[1], 1, 1)
        stepper = learner.stepper = model.parts.stepper.using(corrector, learner.scale)
        if parts:
            return metric(residual(state, stepper(state, 0.0))).square().mean()
        return sum(learner._sequence(state, 0.0, learner.tests))

    loss(state)  # Set-up is done once, on the host.
    with FakeTensorMode(allow_non_fake_inputs=True), WithoutDeviceGuards(), torch.no_grad():
        to_fake_cuda(corrector)
        fake = torch.empty(state.shape, device="cuda")
        loss(fake)  # Constants move once.
        with Crossings() as crossings:
            assert loss(fake).device.type == "cuda"
        assert not crossings.found
        with pytest.raises(RuntimeError, match=r"(?i)device"):
            fake + state


def test_a_dedalus_step_is_one_transfer_each_way(monkeypatch):
    from hybridflow.backends.dedalus.service import Service

    model, moved, serve = (
        small_case("gaussian_mound").model(backend="dedalus", substeps=1),
        [],
        Service._serve,
    )
    monkeypatch.setattr(
        Service, "_serve", lambda *given: moved.append(given[-1].shape) or serve(*given)
    )
    model.step(model.parts.states())
    assert moved == [(1, 3, 16, 16)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_users_own_dedalus_problem_goes_from_fit_to_summary_on_a_device(tmp_path, monkeypatch):
    from hybridflow.backends.dedalus import DedalusPrior, d3

    monkeypatch.setattr(plots, "FRAMES", 2)
    build = own_line(lambda c, _: (d3.dt(c) - 0.05 * d3.lap(c), -d3.div(d3.grad(c) * c) / 30))

    def errors(device):
        prior = DedalusPrior(build, 4, 1, target=(16,))
        model = hf.Hybrid(prior, 0.05, device=device)
        model.fit(2, 3, iterations=4, width=4, blocks=1, checkpoint=tmp_path / f"{device}.c")
        model.save(tmp_path / f"{device}.model")
        model = hf.Hybrid.load(tmp_path / f"{device}.model", prior, device=device)
        assert model.parts.stepper.corrector.level.device.type == device
        runs = [model.rollout(3, corrected=c, estimate=True) for c in (True, False)]
        return hf.summarise(*runs, hf.reference(model, 3), folder=tmp_path / device)

    expected = errors("cpu")
    with remote_device():
        with pytest.raises(RuntimeError, match="two devices"):
            torch.ones(2, device=REMOTE) + torch.ones(2)
        assert errors(REMOTE) == pytest.approx(expected, rel=1e-3)
    assert expected["hybrid"] < expected["prior"] / 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dam_break", "anisotropic", "wetting_front", "kelvin_wave"])
def test_the_flux_form_and_the_polynomials_run_on_a_device(name):
    model = cases.load(problem_file(name)).model(device="cpu")
    stepper, state = model.parts.stepper, model.parts.states()
    defect, residual = stepper.space.defect(model.prior, model.tau), stepper.residual()

    def work(x):
        predicted = stepper.predict(x, 0.0).state
        return residual(x, stepper.project(predicted + defect(x, predicted), x, model.tau))

    expected = work(state)
    with remote_device():
        found = work(state.to(REMOTE))
        assert found.device.type == REMOTE and torch.allclose(found.cpu(), expected, atol=1e-6)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("backend", ["spectral", "finite-difference", "dedalus"])
def test_a_model_trained_on_a_gpu_agrees_with_the_cpu(backend, tmp_path):
    case = small_case("gaussian_mound")
    model = case.model(backend=backend, device="cuda")
    model.fit(case.window, case.steps, iterations=60)
    model.save(tmp_path / "model")
    on_cpu = hf.Hybrid.load(tmp_path / "model", device="cpu").rollout(20)["h"]
    assert np.allclose(model.rollout(20)["h"], on_cpu, atol=1e-5)
    assert np.allclose(model.rollout(20, tile=16)["h"], on_cpu, atol=1e-5)


def with_noisy_network(model):
    stepper, points = model.parts.stepper, tuple(2 * n for n in model.prior.points)
    design = Design("default", points, 8, 1, defect=True, damping=0.5, two_evaluations=True)
    torch.manual_seed(0)
    corrector = build_corrector(stepper.space, design, stepper.prior, model.tau)
    torch.nn.init.normal_(corrector.network.head.weight, std=1e-5)
    model.parts.use_stepper(stepper.using(corrector.to(model.device)))
    return model


@pytest.mark.parametrize("backend", ["spectral", "finite-difference"])
def test_a_steady_step_never_waits_for_the_device(backend):
    with remote_device(), torch.no_grad():
        model = with_noisy_network(
            small_case("gaussian_mound").model(backend=backend, device=REMOTE)
        )
        stepper = model.parts.stepper.on_working_grid()
        state = stepper(stepper.space.resample(model.parts.states(), stepper.space.points), 0.0)
        with counted() as count:
            stepper(state, model.tau)
    assert count.launches and not count.crossings


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("backend", ["spectral", "finite-difference"])
@pytest.mark.parametrize("name", cases.names())
def test_a_replayed_step_is_the_step_even_if_its_caches_are_dropped(name, backend):
    model = with_noisy_network(small_case(name).model(backend=backend, device="cuda"))
    eager = model.parts.stepper.on_working_grid()
    state = eager.space.resample(model.parts.states(), eager.space.points)
    replayed = graphs.graphed(eager, state)
    with torch.inference_mode():
        for _ in range(4):
            state = replayed(state, 0.0)
        for k in range(150):  # Other steps push this one's exponentials out of the caches.
            eager.with_dt(model.tau * (0.5 + k / 400))(state, 0.0)
        with counted() as count:
            found = replayed(state, 0.0)
        assert len(count.launches) < 5 and not count.crossings
        assert torch.allclose(found, eager(state, 0.0), atol=1e-6)


def test_only_work_that_repays_a_gpu_goes_there_by_default(monkeypatch):
    asked, choose = [], model_parts.chosen_device
    monkeypatch.setattr(
        model_parts, "chosen_device", lambda x, d: asked.append(x) or choose("cpu", d)
    )

    def heat(points, **more):
        return line(["dt(u) = lap(u)"], points=points, **more)

    hf.Hybrid(SpectralPrior(heat(64)), 0.1)
    hf.Hybrid(FiniteDifferencePrior(heat(2**14, scheme="implicit")), 0.1)
    hf.solve(heat(2**14), 0.1, progress=False)
    assert set(asked) == {"cpu"}
    hf.Hybrid(SpectralPrior(heat(2**14), 8), 0.1)
    hf.Hybrid(SpectralPrior(heat(64)), 0.1, device="cuda")
    assert asked[-2:] == [None, "cuda"]
