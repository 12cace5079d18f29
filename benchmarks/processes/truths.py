"""The converged solution of each job: `(write, channel, *points)` on its target grid, from t = 0.

All are in NumPy and SciPy alone. Each takes the job's problem, its end time
and a resolution, which may be raised to check that it has converged.
"""

import functools
import math

import numpy as np
from independent import chebyshev_collocation
from processes import protocol, regridding
from processes.protocol import WRITES
from scipy import fft, signal
from scipy.integrate import solve_ivp
from scipy.interpolate import BarycentricInterpolator


def _lawson(decay, rate, state, until, steps):
    """Yield the start and each write of `dt(u) = -decay*u + rate(u)`, by integrating factor RK4."""
    h = until / WRITES / steps
    half = np.exp(-decay * h / 2)
    yield state
    for _ in range(WRITES):
        for _ in range(steps):
            a = rate(state)
            b = rate(half * (state + h / 2 * a))
            c = rate(half * state + h / 2 * b)
            d = rate(half * (half * state + h * c))
            state = half * (half * (state + h / 6 * a) + h / 3 * (b + c)) + h / 6 * d
        yield state


def _along_axes(matrices, values):
    """Apply one matrix to each axis of `values`."""
    for matrix in matrices:
        values = np.tensordot(values, matrix, (0, 1))
    return values


def thin_layers(problem, until, points=320):
    """Fourier modes, with no dealiasing."""
    nu = problem.parameters["nu"]
    kx, ky = (
        2 * np.pi * fft.fftfreq(points, 1 / points)[:, None],
        2 * np.pi * np.arange(points // 2 + 1),
    )
    square = kx**2 + ky**2
    inverse = 1 / np.where(square > 0, square, np.inf)
    velocity = 1j * np.array([ky * inverse, -kx * inverse])

    def rate(w):
        u, v = fft.irfft2(velocity * w)
        return (kx**2 - ky**2) * fft.rfft2(u * v) + kx * ky * fft.rfft2(v * v - u * u)

    start = fft.rfft2(protocol.thin_layers_vorticity(*np.indices((points, points)) / points))
    modes = np.array(list(_lawson(nu * square, rate, start, until, points // 4)))
    return regridding.fourier(fft.irfft2(modes)[:, None], problem.points)


def vortex(problem, until, modes=48):
    """Dealiased sines and cosines on an eighth of the box, whose faces are planes of symmetry."""
    k, count = np.arange(modes), 3 * modes // 2
    x = np.pi * (np.arange(count) + 0.5) / count
    waves = np.array(np.meshgrid(k, k, k, indexing="ij"), float)
    square, is_along = (waves**2).sum(0), np.eye(3, dtype=int)

    def series(x):
        return np.cos(np.outer(x, k)), np.sin(np.outer(x, k))

    def transformed(pair, fields, is_sine):
        """A velocity's component is a sine along its own axis, and the vorticity's across it."""
        return np.array([_along_axes([pair[i] for i in row], f) for row, f in zip(is_sine, fields)])

    backward = series(x)
    forward = [matrix.T * np.where(k, 2, 1)[:, None] / count for matrix in backward]

    def rate(u):
        curl = transformed(backward, np.cross(u, waves, axis=0), 1 - is_along)
        force = np.cross(transformed(backward, u, is_along), curl, axis=0)
        force = transformed(forward, force, is_along)
        return force - waves * (waves * force).sum(0) / np.maximum(square, 1)

    start = protocol.vortex_velocity(*np.meshgrid(x, x, x, indexing="ij"))
    start = transformed(forward, start, is_along)
    states = _lawson(problem.parameters["nu"] * square, rate, start, until, 5 * modes // 8)
    target = series(problem.coordinates()["x"])
    return np.array([transformed(target, u, is_along) for u in states])


def _sbdf_weights(sizes):
    """Backward differences for the steps `sizes`, the latest first.

    Returns the weights of the new and earlier states in the new state's rate, and those that
    extrapolate from the earlier states.
    """
    lags = -np.r_[0, np.cumsum(sizes)] / sizes[0]
    slopes = np.linalg.inv(np.vander(lags, increasing=True))[1] / sizes[0]
    return slopes, np.linalg.inv(np.vander(lags[1:], increasing=True))[0]


def convection(problem, until, points=(384, 160), courant=0.7):
    """Vorticity and stream function, by Fourier modes and Chebyshev collocation, with SBDF3.

    An influence matrix finds the vorticity on the walls that leaves no slip. The mean mode holds
    the horizontal velocity in the vorticity's place. Arrays are `(z, mode)`. The step follows the
    Courant number of the fastest waves, 20 times in each write.
    """
    (count, degree), nu = points, problem.parameters["nu"]
    z, slope = chebyshev_collocation(degree)
    k = np.pi / 2 * np.arange(count // 2 + 1)
    is_kept = k < k[-1]
    bend, walls = slope @ slope, [0, -1]
    eigenvalues, vectors = np.linalg.eig(bend[1:-1, 1:-1])
    inverse = np.linalg.inv(vectors)

    def applied(matrix, modes):
        return (matrix @ np.ascontiguousarray(modes, complex).view(float)).view(complex)

    def helmholtz(shift, right, ends=((0,), (0,))):
        """Solve `(shift - lap) f = right` for an `f` that has the values `ends` on the walls."""
        right = applied(inverse, right[1:-1] + bend[1:-1, walls] @ ends)
        inner = applied(vectors, right / (shift + k**2 - eigenvalues[:, None]))
        ends = np.broadcast_to(ends, (2, len(k)))
        return np.vstack([ends[:1], inner, ends[1:]])

    def velocity(vorticity):
        stream = helmholtz(0, vorticity)
        return np.c_[vorticity[:, 0], applied(slope, stream)[:, 1:]], -1j * k * stream

    @functools.lru_cache(1)
    def influence(shift):
        """The vorticities `(wall, z, mode)` that slip at unit speed on one wall alone."""
        free = np.array(
            [helmholtz(shift, np.zeros((degree + 1, len(k))), end[:, None]) for end in np.eye(2)]
        )
        slips = np.array([velocity(vorticity)[0][walls].T for vorticity in free]).swapaxes(0, 1)
        return np.einsum("kab,bzk->azk", np.linalg.inv(slips), free)

    def rates(T, vorticity):
        u, w = velocity(vorticity)
        curl = np.c_[-applied(slope, u[:, :1]), vorticity[:, 1:]]
        modes = [u, w, 1j * k * T, applied(slope, T), 1j * k * curl, applied(slope, curl), curl]
        u, w, Tx, Tz, cx, cz, curl = fft.irfft(modes, norm="forward")
        heating, turning = fft.rfft([-u * Tx - w * Tz, -u * cx - w * cz], norm="forward")
        turning += 1j * k * T
        turning[:, 0] = (w * curl).mean(1)
        return heating * is_kept, turning * is_kept

    def written(T, vorticity):
        values = fft.irfft([T, *velocity(vorticity)], norm="forward").swapaxes(1, 2)
        values = BarycentricInterpolator(z, values, axis=2)(problem.coordinates()["z"])
        return signal.resample(values, problem.points[0], axis=1)

    start = fft.rfft(
        protocol.convection_temperature(4 * np.arange(count) / count, z[:, None]), norm="forward"
    )
    states, explicit, sizes, heated = [np.array([start, 0 * start])], [], [], start[walls]
    found, interval = [written(*states[0])], until / (20 * WRITES)
    for part in range(1, 20 * WRITES + 1):
        u, w = abs(fft.irfft(velocity(states[0][1]), norm="forward"))
        crossing = (u * k[-1] + w * np.pi / np.gradient(z)[:, None]).max()
        steps = math.ceil(interval * max(crossing, k[-1] / 2) / courant)
        for _ in range(steps):
            explicit, sizes = (
                [np.array(rates(*states[0])), *explicit[:2]],
                [interval / steps, *sizes[:2]],
            )
            (shift, *old), extrapolation = (x / nu for x in _sbdf_weights(sizes))
            right = sum(b * f - a * x for a, x, b, f in zip(old, states, extrapolation, explicit))
            T, vorticity = helmholtz(shift, right[0], heated), helmholtz(shift, right[1])
            vorticity -= (velocity(vorticity)[0][walls, None] * influence(shift)).sum(0)
            states = [np.array([T, vorticity]), *states[:2]]
        if part % 20 == 0:
            found.append(written(T, vorticity))
    return np.array(found)


def _radial_dam_break(until, cells):
    """Yield the radii and `(h, q)` of the flow in 1-D, by MUSCL-Hancock with an HLL flux."""
    width = 2.5 / cells
    r = width * (np.arange(cells) + 0.5)
    state = np.array([1.0 + (r < 0.5), 0 * r])

    def flux(u):
        return np.array([u[1], u[1] ** 2 / u[0] + u[0] ** 2 / 2])

    def spreading(u):
        return np.array([u[1], u[1] ** 2 / u[0]]) / r

    def mirrored(u):
        return u * [[1], [-1]]

    def step(u, dt):
        jumps = np.diff(np.c_[mirrored(u[:, :1]), u, u[:, -1:]])
        a, b = jumps[:, :-1], jumps[:, 1:]
        half = (a * abs(b) + abs(a) * b) / (2 * (abs(a) + abs(b)) + 1e-300)  # van Leer's slope / 2
        middle = u - dt / 2 * ((flux(u + half) - flux(u - half)) / width + spreading(u))
        low, high = middle - half, middle + half
        left, right = np.c_[mirrored(low[:, :1]), high], np.c_[low, high[:, -1:]]
        mean = (left + right) / 2
        slow, fast = (mean[1] / mean[0] + sign * np.sqrt(mean[0]) for sign in (-1, 1))
        through = fast * flux(left) - slow * flux(right) + slow * fast * (right - left)
        return u - dt * (np.diff(through / (fast - slow)) / width + spreading(middle))

    yield r, state
    for _ in range(WRITES):
        left = until / WRITES
        while left > 0:
            dt = min(left, 0.8 * width / (abs(state[1] / state[0]) + np.sqrt(state[0])).max())
            state, left = step(state, dt), left - dt
        yield r, state


def dam_break(problem, until, cells=10240):
    """Cell averages of the radial solution, which holds until the bore reaches a wall.

    Each is a mean over 12 by 12 points. One octant of the tank gives the others by symmetry.
    """
    count = problem.points[0] // 2
    rows, columns = np.tril_indices(count)
    inner = (np.arange(12) + 0.5) / 12
    x = 2.5 / count * (rows[:, None, None] + inner[:, None])
    y = 2.5 / count * (columns[:, None, None] + inner)
    radius = np.hypot(x, y)
    nearest = np.minimum(radius * cells / 2.5, cells - 1).astype(np.int32)
    states = []
    for r, (h, q) in _radial_dam_break(until, cells):
        rate = (q / r)[nearest]
        depth, along, across = (f.mean((1, 2)) for f in (h[nearest], rate * x, rate * y))
        quarter = np.empty((3, count, count))
        quarter[:, rows, columns], quarter[:, columns, rows] = (
            (depth, along, across),
            (depth, across, along),
        )
        half = np.concatenate([quarter[:, ::-1] * [[[1]], [[-1]], [[1]]], quarter], 1)
        states.append(np.concatenate([half[..., ::-1] * [[[1]], [[1]], [[-1]]], half], 2))
    return np.array(states)


def heat(problem, until, points=144):
    """Sines along x and cosines along y of Kirchhoff's potential T^3.5/3.5, with explicit steps."""
    k = np.pi * np.arange(points + 1)
    square = k[1:, None] ** 2 + k[:-1] ** 2

    def modes(values):
        return fft.dct(fft.dst(values, axis=0), axis=1)

    def potential(T):
        return (abs(T.reshape(points, points)) ** 3.5 - 0.3**3.5) / 3.5

    def rate(t, T):
        return fft.idst(fft.idct(-square * modes(potential(T)), axis=1), axis=0).ravel()

    start = protocol.hot_spot(*(np.indices((points, points)) + 0.5) / points).ravel()
    times = np.linspace(0, until, WRITES + 1)
    found = solve_ivp(rate, (0, until), start, "RK23", times, rtol=1e-7, atol=1e-7)
    x, y = problem.coordinates().values()
    series = np.sin(np.outer(x, k[1:])), np.cos(np.outer(y, k[:-1])) * np.where(k[:-1], 1, 0.5)
    potentials = [[_along_axes(series, modes(potential(T)) / points**2)] for T in found.y.T]
    return (3.5 * np.array(potentials) + 0.3**3.5) ** (1 / 3.5)
