"""Train once, run many: shallow water from mounds of random number, position and width.

The model trains on a sampler, is saved and loaded, and rolls out a batch of states that it has
not seen. About 4 minutes:

    python examples/many_mounds.py [seconds of training]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import hybridflow as hf
from hybridflow.backends import FiniteDifferencePrior

TAU, WINDOW, STEPS = 0.004, 20, 200


def mounds(random, most=2):
    """Up to `most` mounds. The distances are periodic, so a mound may lie across an edge."""

    def height(x, y):
        total = 0
        for _ in range(random.integers(1, most + 1)):
            a, b = random.uniform(0, 2, size=2)
            distance = ((x - a + 1) % 2 - 1) ** 2 + ((y - b + 1) % 2 - 1) ** 2
            total += 0.1 * np.exp(-distance / random.uniform(0.004, 0.02))
        return total

    return {"h": height, "u": [0, 0]}


def make_model():
    problem = hf.Problem(
        equations=["dt(h) + div(u) = -div(h*u)", "dt(u) + grad(h) = -u@grad(u)"],
        domain={"x": hf.Axis((0, 2), 128), "y": hf.Axis((0, 2), 128)},
        fields={"h": "scalar", "u": "vector"},
        initial=mounds(np.random.default_rng(0)),
    )
    return hf.Hybrid(FiniteDifferencePrior(problem, points=48), TAU)


def unseen(problem):
    """A batch from another seed, with up to five mounds where training had two at most."""
    random = np.random.default_rng(2026)
    return problem.state([mounds(random, most=5) for _ in range(4)])


if __name__ == "__main__":
    model = make_model()
    model.fit(WINDOW, STEPS, initial=mounds, budget=float(sys.argv[1]) if sys.argv[1:] else 120)
    with tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder) / "mounds.safetensors")
        model = hf.Hybrid.load(Path(folder) / "mounds.safetensors")
    batch = unseen(model.problem)
    hybrid = model.rollout(STEPS, initial=batch)
    prior = model.rollout(STEPS, initial=batch, corrected=False)
    reference = hf.reference(model, STEPS, initial=batch)
    hf.summarise(hybrid, prior, reference, window=WINDOW, folder="runs/many_mounds")
