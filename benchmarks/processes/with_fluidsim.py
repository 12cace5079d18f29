"""fluidsim with its compiled kernels and pyFFTW, in float64, with none of its own output."""

import numpy as np
import protocol


def simulation(kind, axes, length, nu, points, kept, scheme):
    """`kept` is the share of the wavenumbers that dealiasing keeps."""
    params = kind.create_default_params()
    for axis in axes:
        params.oper[f"n{axis}"], params.oper[f"L{axis}"] = points, length
    params.oper.coef_dealiasing = kept
    params.nu_2, params.init_fields.type = nu, "in_script"
    params.time_stepping.type_time_scheme, params.time_stepping.USE_CFL = scheme, False
    params.output.HAS_TO_SAVE = False
    return kind(params)


def stepped(sim, until, steps, names):
    """`steps` has the number of equal steps in each write. Its arrays have x as their last axis."""
    stepper = sim.time_stepping
    for count in np.broadcast_to(steps, protocol.WRITES):
        stepper.deltat = until / protocol.WRITES / count
        stepper.exact_linear_coefs.compute(stepper.deltat)
        for _ in range(count):
            stepper.one_time_step_computation()
        yield np.array([sim.state.get_var(name).T for name in names])


def thin_layers(until, steps, **settings):
    from fluidsim.solvers.ns2d.solver import Simul

    sim = simulation(Simul, "xy", 1.0, **settings)
    sim.state.init_from_rotfft(sim.oper.fft(protocol.thin_layers_vorticity(sim.oper.X, sim.oper.Y)))
    return stepped(sim, until, steps, ["rot"])


def vortex(until, steps, **settings):
    from fluidsim.solvers.ns3d.solver import Simul

    sim = simulation(Simul, "xyz", 2 * np.pi, **settings)
    sim.state.init_from_vxvyvzfft(
        *map(sim.oper.fft, protocol.vortex_velocity(*sim.oper.get_XYZ_loc()))
    )
    return stepped(sim, until, steps, ["vx", "vy", "vz"])


if __name__ == "__main__":
    protocol.main(thin_layers, vortex)
