"""exponax as its users run it: in float32, with the steps between outputs in one jitted scan."""

import functools

import exponax
import jax
import numpy as np
import torch

from hybridflow.analysis.comparison import OUTPUTS


def ladder(contest, case, stepper, encode=lambda x: x, decode=lambda x: x):
    """`stepper` takes the points along each axis, the time step and the order of ETDRK."""
    problem, found = case.problem, []

    def states(order, points, steps):
        start = encode(problem.space.resample(problem.initial_state(), points)[0].numpy())
        own = exponax.repeat(stepper(points[0], case.until / OUTPUTS / steps, order), steps)
        advance = jax.jit(own)

        def run():
            state = jax.numpy.asarray(start, "float32")
            for _ in range(OUTPUTS):
                values = torch.tensor(decode(np.asarray(state := advance(state))))[None]
                yield problem.space.resample(values.float(), problem.points)

        return run

    for order in (4, 2):
        own = functools.partial(states, order)
        found += contest.climb("exponax", f"order {order}", own, contest.hybrid.error, found[:])
    return found


def flow(contest, case):
    """In the vorticity, which is half the work of the velocity. Its sign is not the usual one."""

    def waves(size):
        k = 2j * np.pi * np.fft.fftfreq(size, 1 / size)
        return k[:, None], k[: size // 2 + 1]

    def vorticity(velocity):
        (kx, ky), (u, v) = waves(velocity.shape[1]), np.fft.rfft2(velocity)
        return np.fft.irfft2(ky * u - kx * v)[None]

    def velocity(vorticity):
        kx, ky = waves(vorticity.shape[1])
        stream = np.fft.rfft2(vorticity[0]) / np.maximum(abs(kx) ** 2 + abs(ky) ** 2, 1e-9)
        return mean + np.fft.irfft2(np.stack([-ky * stream, kx * stream]))

    def stepper(size, dt, order):
        kind, nu = exponax.stepper.NavierStokesVorticity, case.problem.parameters["nu"]
        return kind(2, 1.0, size, dt, diffusivity=nu, order=order)

    mean = case.problem.initial_state()[0].mean((1, 2), keepdim=True).numpy()
    return ladder(contest, case, stepper, vorticity, velocity)


def phases(contest, case):
    def stepper(size, dt, order):
        options = {"diffusivity": 1.0, "gamma": case.problem.parameters["eps"] ** 2, "order": order}
        # Its users may turn the dealiasing off, which a plan does too.
        return exponax.stepper.reaction.CahnHilliard(
            2, 1.0, size, dt, dealiasing_fraction=1.0, **options
        )

    return ladder(contest, case, stepper)
