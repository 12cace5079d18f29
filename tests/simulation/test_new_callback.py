"""A new callback takes one new file: this one integrates the dissipation along a run."""

import numpy as np
import pytest

import hybridflow as hf
from helpers import line
from hybridflow.backends import SpectralPrior

NU = 0.3


class Dissipation(hf.Callback):
    """The integral over time of `nu*ave(dx(u)^2)`, by the trapezoidal rule."""

    def initialize(self, frame):
        self.total, self.steps, self.end = 0.0, [frame.step], None

    def rate(self, frame):
        modes = np.fft.rfft(frame.target_state[0, 0].numpy(), norm="forward")
        return 2 * NU * np.sum(abs(np.arange(len(modes)) * modes) ** 2)

    def handle(self, frame, previous):
        self.total += (frame.time - previous.time) * (self.rate(frame) + self.rate(previous)) / 2
        self.steps.append(frame.step)

    def finalize(self, frame):
        self.end = frame.time


@pytest.fixture
def model():
    equations = [f"dt(u) - {NU}*lap(u) = -u*dx(u)"]
    return hf.Hybrid(SpectralPrior(line(equations, outputs={"energy": "ave(u^2)/2"})), 0.01)


@pytest.mark.parametrize("stop", [None, "energy < 0.2"])
def test_it_sees_each_step_once_and_closes_the_energy_balance(model, stop):
    callback = Dissipation()
    run = model.rollout(50, every=20, stop=stop, callbacks=[callback])
    assert callback.total == pytest.approx(run["energy"][0] - run["energy"][-1], rel=1e-4)
    assert callback.steps == list(range(run.steps[-1] + 1)) and bool(stop) == (run.steps[-1] < 50)
    assert callback.end == pytest.approx(run.times[-1])


def test_in_a_resumed_run_it_starts_at_the_last_commit(model, tmp_path):
    callback = Dissipation()
    model.rollout(3, out=tmp_path / "run.h5")
    model.rollout(5, out=tmp_path / "run.h5", resume=True, callbacks=[callback])
    assert callback.steps == [3, 4, 5]


@pytest.mark.parametrize("callbacks", [[print], [Dissipation], Dissipation()])
def test_anything_else_is_refused(model, callbacks):
    with pytest.raises(hf.InputError, match="Callback"):
        model.rollout(1, callbacks=callbacks)
