"""exponax in float32, with the steps of a write in one jitted loop that stays in Fourier space."""

import exponax
import jax
import numpy as np
import protocol


def stepped(stepper, state, steps):
    repeated = exponax.RepeatedStepper(stepper, steps)
    advance = jax.jit(lambda state: repeated(state))
    for _ in range(protocol.WRITES):
        yield np.asarray(state := advance(state))


def thin_layers(until, nu, points, kept, order, steps):
    """`kept` is the share of the wavenumbers that dealiasing keeps, and `order` that of ETDRK."""
    options = {"diffusivity": nu, "order": order, "dealiasing_fraction": kept}
    dt = until / protocol.WRITES / steps
    stepper = exponax.stepper.NavierStokesVorticity(2, 1.0, points, dt, **options)
    start = protocol.thin_layers_vorticity(*np.indices((points,) * 2) / points)
    # Its vorticity has the opposite sign.
    return (-state for state in stepped(stepper, jax.numpy.asarray(-start[None]), steps))


def vortex(until, nu, points, kept, order, steps):
    options = {"diffusivity": nu, "order": order, "dealiasing_fraction": kept}
    dt = until / protocol.WRITES / steps
    stepper = exponax.stepper.NavierStokesVelocity(3, 2 * np.pi, points, dt, **options)
    start = protocol.vortex_velocity(*2 * np.pi * np.indices((points,) * 3) / points)
    return stepped(stepper, jax.numpy.asarray(start), steps)


if __name__ == "__main__":
    protocol.main(thin_layers, vortex)
