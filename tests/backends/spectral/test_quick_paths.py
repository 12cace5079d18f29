"""What only makes a step quicker must leave its result alone."""

import pytest
import torch

import hybridflow as hf
from helpers import size, small_case
from hybridflow.backends import FiniteDifferencePrior, SpectralPrior
from hybridflow.method.networks import QuasilinearCNN


def mixed_walls():
    walls = ["u(x=0) = 1", "u(x=1) = 2", "dx(v)(x=0) = 0", "dx(v)(x=1) = 0"]
    return hf.Problem(
        [
            "dt(u) = 0.1*lap(u) + dy(u)*v",
            "dt(v) = -1e-4*lap(lap(v)) + 0.1*lap(v) - v^3",
            *walls,
            "dx(dx(dx(v)))(x=0) = 0",
            "dx(dx(dx(v)))(x=1) = 0",
        ],
        {"x": hf.Axis((0, 1), 12, False), "y": hf.Axis((0, 1), 10)},
        {"u": "scalar", "v": "scalar"},
        initial={"u": "1 + x + sin(pi*x)*sin(2*pi*y)", "v": "cos(pi*x)*cos(2*pi*y)"},
    )


PROBLEMS = {
    "mixed walls": mixed_walls,
    "shear": lambda: small_case("double_shear_layer").problem,
    "mound": lambda: small_case("gaussian_mound").problem,
}


@pytest.mark.parametrize("backend", [SpectralPrior, FiniteDifferencePrior])
@pytest.mark.parametrize("name", PROBLEMS)
def test_numpy_takes_the_step_that_torch_takes(name, backend):
    problem = PROBLEMS[name]()
    prior = backend(problem, (12, 10), 2)
    state = problem.space.resample(problem.initial_state(), prior.points)
    state = torch.cat([state, state.flip(-1)])
    in_torch = prior.step(state.clone().requires_grad_(), 1e-3).detach()
    assert size(prior.step(state, 1e-3) - in_torch) < 1e-10 * size(in_torch - state)


@pytest.mark.filterwarnings("ignore::hybridflow.HybridflowWarning")
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_defect_gives_the_same_step_when_it_shares_the_transforms(name):
    problem = PROBLEMS[name]()
    model = hf.Hybrid(FiniteDifferencePrior(problem, 8), 2e-3, dtype=torch.float64)
    model.fit(1, 1, iterations=0, progress=False)
    stepper = model.parts.stepper.on_working_grid()
    state = stepper.space.resample(problem.initial_state(), stepper.space.points)
    shared, plain = (each.predict(state, 0.0) for each in (stepper, stepper.using(None)))
    assert shared.defect is not None and plain.defect is None
    assert size(shared.state - plain.state) < 1e-13
    assert size(shared.defect - stepper.corrector.numerical(state, plain, 0.0)) < 1e-13


def test_a_split_changes_only_the_error_in_time():
    problem = small_case("two_droplets").problem
    state = problem.space.resample(problem.initial_state(), (24, 24))
    split = problem.space.split(state, [0.0])
    assert split
    gaps = []
    for n in (16, 64):
        plain, centred = (SpectralPrior(problem, 24, n, split=s) for s in ((), split))
        gaps.append(size(plain.step(state, 1e-4) - centred.step(state, 1e-4)))
    assert 0 < gaps[1] < gaps[0] / 50


def test_the_network_is_linear_in_what_its_gates_do_not_see():
    torch.manual_seed(0)
    network = QuasilinearCNN(2, 3, 1, 8, 2, gated=1)
    torch.nn.init.normal_(network.head.weight)
    gated, rest = torch.randn(1, 3, 20, 20).split([1, 2], 1)
    none, once, often = (network(torch.cat([gated, k * rest], 1)).detach() for k in (0, 1, 30))
    assert size(often - none - 30 * (once - none)) < 1e-4 * size(often)
