"""Times one ETDRK4 step in float32, ours and exponax's, jitted, with the same retained modes.

exponax keeps the whole grid's modes and zeroes those that would alias. We keep only the others,
and pad them to that grid for products. Prints JSON. speed.py runs it.
"""

import json
import time

import exponax
import jax
import numpy as np

import hybridflow as hf
from hybridflow.backends import SpectralPrior

STEP, GRIDS = 1e-5, ((1, 256), (2, 32), (2, 256), (3, 64))


def problems(dimension, size):
    """Each equation, its initial state, the degree of its products, and exponax's stepper."""
    names = "xyz"[:dimension]
    waves = ["*".join(f"sin(2*pi*{x} + {k + 1})" for x in names) for k in range(dimension)]
    burgers = exponax.stepper.Burgers(dimension, 1.0, size, STEP, diffusivity=0.01, order=4)
    yield "Burgers", "dt(u) - 0.01*lap(u) = -u@grad(u)", waves, 2, burgers
    phases = exponax.stepper.reaction.CahnHilliard(
        dimension, 1.0, size, STEP, diffusivity=1.0, gamma=1e-4, order=4
    )
    equation = "dt(u) + 1e-4*lap(lap(u)) + lap(u) = lap(u^3)"
    yield "Cahn-Hilliard", equation, f"0.3*{waves[0]}", 3, phases


def timed(step, state, repeats):
    started = time.perf_counter()
    for _ in range(repeats):
        state = step(state)
    state = np.asarray(state)
    return 1e3 * (time.perf_counter() - started) / repeats, state


def contest(dimension, size, equation, initial, degree, stepper):
    kind = "scalar" if isinstance(initial, str) else "vector"
    domain = dict.fromkeys("xyz"[:dimension], hf.Axis((0, 1), size))
    problem = hf.Problem([equation], domain, {"u": kind}, initial={"u": initial})
    prior = SpectralPrior(problem, 2 * (size // (degree + 1)), 1)
    start, repeats = problem.initial_state().float(), 40 if size**dimension < 10**4 else 4
    contenders = (
        (lambda u: prior.step(u, STEP), problem.space.resample(start, prior.points)),
        (jax.jit(lambda u: stepper(u)), jax.numpy.asarray(start[0].numpy())),
    )
    # In turn, so that both meet the same moments of a shared machine.
    rounds = [[timed(*contender, repeats) for contender in contenders] for _ in range(12)]
    (ours, end), (theirs, their_end) = (min(runs, key=lambda r: r[0]) for runs in zip(*rounds))
    end = problem.space.resample(start.new_tensor(end), problem.points)[0].numpy()
    gap = np.linalg.norm(end - their_end) / np.linalg.norm(end - start[0].numpy())
    return {"ours": ours, "exponax": theirs, "gap": float(gap)}


result = {
    f"{name}, {size}{' ²³'[dimension - 1].strip()}": contest(dimension, size, *rest)
    for dimension, size in GRIDS
    for name, *rest in problems(dimension, size)
}
print(json.dumps(result))
