"""Times one ETDRK4 step in float32 on a 256 x 256 product grid, ours and exponax's, jitted.

exponax keeps a 256 x 256 state and zeroes the modes that would alias. We keep only the others,
and pad them to 256 x 256 for products. Prints JSON. speed.py runs it.
"""

import json
import time

import exponax
import jax
import numpy as np

import hybridflow as hf
from hybridflow.backends import SpectralPrior

STEP, REPEATS = 1e-5, 60
PROBLEMS = {
    "Cahn-Hilliard": (
        "dt(u) + 1e-4*lap(lap(u)) + lap(u) = lap(u^3)",
        "0.5*sin(2*pi*x)*cos(4*pi*y)",
        127,
        exponax.stepper.reaction.CahnHilliard(
            2, 1.0, 256, STEP, diffusivity=1.0, gamma=1e-4, order=4
        ),
    ),
    "Burgers": (
        "dt(u) - 0.01*lap(u) = -u@grad(u)",
        ["sin(2*pi*x)*cos(2*pi*y)", "cos(4*pi*x)"],
        169,
        exponax.stepper.Burgers(2, 1.0, 256, STEP, diffusivity=0.01, order=4),
    ),
}


def timed(step, state):
    started = time.perf_counter()
    for _ in range(REPEATS):
        state = step(state)
    state = np.asarray(state)
    return 1e3 * (time.perf_counter() - started) / REPEATS, state


result = {}
for name, (equation, initial, modes, stepper) in PROBLEMS.items():
    kind = "scalar" if isinstance(initial, str) else "vector"
    domain = dict.fromkeys("xy", hf.Axis((0, 1), 256))
    problem = hf.Problem([equation], domain, {"u": kind}, initial={"u": initial})
    # An even grid drops its Nyquist mode, which leaves an odd number.
    prior, start = SpectralPrior(problem, modes + 1, 1), problem.initial_state().float()
    contenders = (
        (lambda u, p=prior: p.step(u, STEP), problem.space.resample(start, prior.points)),
        (jax.jit(lambda u, s=stepper: s(u)), jax.numpy.asarray(start[0].numpy())),
    )
    # In turn, so that both meet the same moments of a shared machine.
    rounds = [[timed(*contender) for contender in contenders] for _ in range(12)]
    (ours, end), (theirs, their_end) = (min(runs, key=lambda r: r[0]) for runs in zip(*rounds))
    end = problem.space.resample(start.new_tensor(end), problem.points)[0].numpy()
    gap = np.linalg.norm(end - their_end) / np.linalg.norm(end - start[0].numpy())
    result[name] = {"ours": ours, "exponax": theirs, "gap": float(gap)}
print(json.dumps(result))
