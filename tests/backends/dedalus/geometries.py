"""Small Dedalus problems in every geometry, written as users write them: as text, with noise.

Their grids are too coarse and their states too rough to hide any difference in truncation.
"""

import numpy as np

from hybridflow.backends.dedalus import d3

PROBLEMS = {}


def problem(dtypes=(np.float64,)):
    def register(build):
        for dtype in dtypes:
            name = build.__name__ + " complex" * (dtype is np.complex128)
            PROBLEMS[name] = lambda dtype=dtype, **parallel: build(dtype, **parallel)
        return build

    return register


BOTH = np.float64, np.complex128


def posed(variables, names, *equations, rough=()):
    ivp = d3.IVP(variables, namespace=names)
    names["t"] = ivp.time
    for equation in equations:
        ivp.add_equation(*([equation] if isinstance(equation, str) else equation))
    for seed, field in enumerate(rough):
        field.fill_random("g", seed=seed, scale=0.1, distribution="normal")
        field.low_pass_filter(scales=0.75)
    return ivp


def fourier(coordinate, size, length, dtype, dealias=1.5):
    kind = d3.RealFourier if dtype is np.float64 else d3.ComplexFourier
    return kind(coordinate, size, (0, length), dealias=dealias)


@problem(BOTH)
def line(dtype, **_):
    from mpi4py import MPI

    x = d3.Coordinate("x")
    dist = d3.Distributor(x, dtype=dtype, comm=MPI.COMM_SELF)
    u = dist.Field(name="u", bases=fourier(x, 32, 10, dtype))

    def dx(a):
        return d3.Differentiate(a, x)

    return posed(
        [u],
        locals() | {"np": np},
        "dt(u) - 0.01*dx(dx(u)) - 0.02*dx(dx(dx(u))) = -u*dx(u) + (dx(u*u) + u*conj(u))*u"
        " - abs(u)**2*u + 0.1*tanh(u)*cos(3*t) + u*integ(u*u) + 0.1*u(x=1)",
        rough=[u],
    )


@problem()
def shear(dtype, **parallel):
    coords = d3.CartesianCoordinates("x", "z")
    dist = d3.Distributor(coords, dtype=dtype, **parallel)
    bases = fourier(coords["x"], 12, 1, dtype), fourier(coords["z"], 16, 2, dtype)
    p, s, mask = (dist.Field(name=name, bases=bases) for name in ("p", "s", "mask"))
    u, gauge = dist.VectorField(coords, name="u", bases=bases), dist.Field()
    return posed(
        [u, s, p, gauge],
        locals(),
        "dt(u) + grad(p) - 0.01*lap(u) = -u@grad(u) - u*exp(mask) + skew(u)*s",
        "dt(s) - 0.01*lap(s) = -div(u*s) + mask*sin(t) + trace(grad(u)@grad(u))/50 + ave(s*s, 'x')",
        "div(u) + gauge = 0",
        "integ(p) = 0",
        rough=[u, s, mask],
    )


def convection(coords, dist, bases, walls, up, surface, positions):
    """Boussinesq flow between the `walls` of a Jacobi axis, whose direction is `up`."""
    p, b = (dist.Field(name=name, bases=bases) for name in "pb")
    u, gauge = dist.VectorField(coords, name="u", bases=bases), dist.Field(name="gauge")
    b1, b2 = (dist.Field(name=name, bases=surface) for name in ("b1", "b2"))
    u1, u2 = (dist.VectorField(coords, name=name, bases=surface) for name in ("u1", "u2"))

    def lift(tau):
        return d3.Lift(tau, walls.derivative_basis(1), -1)

    grad_u, grad_b = d3.grad(u) + up * lift(u1), d3.grad(b) + up * lift(b1)
    (low, high), one = positions, dist.Field()
    one["g"] = 1
    return posed(
        [p, b, u, gauge, b1, b2, u1, u2],
        locals(),
        "trace(grad_u) + gauge = 0",
        "dt(b) - 0.05*div(grad_b) + lift(b2) = -u@grad(b) + trace(grad(u)@transpose(grad(u)))/999",
        "dt(u) - 0.05*div(grad_u) + grad(p) - b*up + lift(u2) = -u@grad(u)",
        f"b({low}) = one*(1 + sin(t))",
        f"u({low}) = 0",
        f"b({high}) = b({high})**2/9",
        f"u({high}) = 0",
        "integ(p) = 0",
        rough=[b, u],
    )


@problem(BOTH)
def channel(dtype, **parallel):
    coords = d3.CartesianCoordinates("x", "z")
    dist = d3.Distributor(coords, dtype=dtype, **parallel)
    along, gap = (
        fourier(coords["x"], 12, 4, dtype),
        d3.ChebyshevT(coords["z"], 10, (0, 1), dealias=1.5),
    )
    up = coords.unit_vector_fields(dist)[1]
    return convection(coords, dist, (along, gap), gap, up, along, ("z=0", "z=1"))


@problem()
def slab(dtype, **parallel):
    coords = d3.CartesianCoordinates("x", "y", "z")
    dist = d3.Distributor(coords, dtype=dtype, **parallel)
    plane = fourier(coords["x"], 8, 4, dtype), fourier(coords["y"], 6, 3, dtype)
    gap, up = d3.Legendre(coords["z"], 8, (0, 1), dealias=1.5), coords.unit_vector_fields(dist)[2]
    return convection(coords, dist, (*plane, gap), gap, up, plane, ("z=0", "z=1"))


@problem()
def annulus(dtype, **parallel):
    coords = d3.PolarCoordinates("phi", "r")
    dist = d3.Distributor(coords, dtype=dtype, **parallel)
    basis = d3.AnnulusBasis(coords, (12, 10), dtype=dtype, radii=(1, 2), dealias=1.5)
    up = dist.VectorField(coords, bases=basis.radial_basis)
    up["g"][1] = dist.local_grids(basis.radial_basis)[1]
    return convection(coords, dist, basis, basis, up, basis.outer_edge, ("r=1", "r=2"))


@problem()
def shell(dtype, **parallel):
    coords = d3.SphericalCoordinates("phi", "theta", "r")
    dist = d3.Distributor(coords, dtype=dtype, **parallel)
    basis = d3.ShellBasis(coords, (12, 6, 6), dtype=dtype, radii=(1, 2), dealias=1.5)
    up = dist.VectorField(coords, bases=basis.radial_basis)
    up["g"][2] = dist.local_grids(basis)[2]
    return convection(coords, dist, basis, basis, up, basis.outer_surface, ("r=1", "r=2"))


@problem()
def conditioned(dtype, **parallel):
    """Equations that hold for some wavenumbers only, an odd size, and no dealiasing."""
    coords = d3.CartesianCoordinates("x", "z")
    dist = d3.Distributor(coords, dtype=dtype, **parallel)
    bases = fourier(coords["x"], 12, 6, dtype, 1), d3.ChebyshevU(coords["z"], 7, (0, 1))
    c, q = (dist.Field(name=name, bases=bases) for name in "cq")
    names = locals() | {"dx": lambda a: d3.Differentiate(a, coords["x"])}
    equations = ("dx(q) - c = c*c", "nx != 0"), ("q = 0", "nx == 0")
    return posed([c, q], names, "dt(c) + dx(c) = q*c - c**3", *equations, rough=[c])


@problem()
def thin(dtype, **parallel):
    """2.5-D magnetohydrodynamics: three components that depend on two coordinates."""
    coords = d3.CartesianCoordinates("x", "y", "z")
    dist = d3.Distributor(coords, dtype=dtype, **parallel)
    bases = fourier(coords["x"], 12, 6, dtype), fourier(coords["z"], 8, 6, dtype, 2)
    u, A = (dist.VectorField(coords, name=name, bases=bases) for name in "uA")
    B = d3.curl(A)
    return posed(
        [u, A],
        locals(),
        "dt(u) - 0.01*lap(u) = cross(curl(B), B) - u@grad(u)",
        "dt(A) - 0.01*lap(A) = cross(u, B)",
        rough=[u, A],
    )


@problem(BOTH)
def sphere(dtype, **parallel):
    coords = d3.S2Coordinates("phi", "theta")
    dist = d3.Distributor(coords, dtype=dtype, **parallel)
    basis = d3.SphereBasis(coords, (24, 12), dtype=dtype, radius=2, dealias=1.5)
    u, h = dist.VectorField(coords, name="u", bases=basis), dist.Field(name="h", bases=basis)
    return posed(
        [u, h],
        locals(),
        "dt(u) + 1e-4*lap(lap(u)) + grad(h) + 2*MulCosine(skew(u)) = -u@grad(u) - MulCosine(u)",
        "dt(h) + 1e-4*lap(lap(h)) + div(u) = -div(h*u) - h*h + sqrt(1 + u@u) - 1",
        rough=[u, h],
    )


@problem(BOTH)
def disk(dtype, **parallel):
    coords = d3.PolarCoordinates("phi", "r")
    dist = d3.Distributor(coords, dtype=dtype, **parallel)
    basis = d3.DiskBasis(coords, (12, 10), dtype=dtype, radius=1, dealias=1.5)
    u, p = dist.VectorField(coords, name="u", bases=basis), dist.Field(name="p", bases=basis)
    tau, gauge = dist.VectorField(coords, bases=basis.edge), dist.Field()
    swirl = dist.VectorField(coords, bases=basis.radial_basis)
    swirl["g"][0] = dist.local_grids(basis.radial_basis)[1] ** 3
    lifted = d3.Lift(tau, basis, -1)
    return posed(
        [p, u, tau, gauge],
        locals(),
        "div(u) + gauge = 0",
        "dt(u) - 0.02*lap(u) + grad(p) + lifted = -u@grad(u) "
        " - cos(t)*(u@grad(swirl) + swirl@grad(u))",
        "u(r=1) = 0",
        "integ(p) = 0",
        rough=[u],
    )


@problem()
def pipe(dtype, **parallel):
    z, polar = d3.Coordinate("z"), d3.PolarCoordinates("phi", "r")
    coords = d3.DirectProduct(z, polar)
    dist = d3.Distributor(coords, dtype=dtype, **parallel)
    along, basis = fourier(z, 6, 3, dtype), d3.DiskBasis(polar, (8, 6), dtype=dtype, dealias=1.5)
    u, c = (
        dist.VectorField(coords, name="u", bases=(along, basis)),
        dist.Field(name="c", bases=(along, basis)),
    )
    tau = dist.VectorField(coords, bases=(along, basis.edge))
    lifted = d3.Lift(tau, basis, -1)
    equations = "dt(u) - 0.02*lap(u) + lifted = -u@grad(u)", "u(r=1) = 0", "dt(c) = -div(u*c)"
    return posed([u, c, tau], locals(), *equations, rough=[u, c])


@problem(BOTH)
def ball(dtype, **parallel):
    coords = d3.SphericalCoordinates("phi", "theta", "r")
    dist = d3.Distributor(coords, dtype=dtype, **parallel)
    basis = d3.BallBasis(coords, (12, 6, 6), dtype=dtype, radius=1, dealias=1.5)
    u, tau_u = (
        dist.VectorField(coords, name=n, bases=x) for n, x in (("u", basis), ("a", basis.surface))
    )
    p, T = (dist.Field(name=name, bases=basis) for name in "pT")
    tau_T, gauge, up = (
        dist.Field(bases=basis.surface),
        dist.Field(),
        dist.VectorField(coords, bases=basis.radial_basis),
    )
    up["g"][2] = dist.local_grids(basis)[2]
    stress = d3.angular(d3.radial((d3.grad(u) + d3.trans(d3.grad(u)))(r=1), index=1))

    def lift(tau):
        return d3.Lift(tau, basis, -1)

    return posed(
        [p, u, T, gauge, tau_u, tau_T],
        locals(),
        "div(u) + gauge = 0",
        "dt(u) - 0.05*lap(u) + grad(p) - up*T + lift(tau_u) = -cross(curl(u), u)",
        "dt(T) - 0.05*lap(T) + lift(tau_T) = -u@grad(T) + 0.3 + T*(up@u)",
        "stress = 0",
        "radial(u(r=1)) = 0",
        "radial(grad(T)(r=1)) = -2",
        "integ(p) = 0",
        rough=[u, T],
    )


@problem()
def rotating_shell(dtype, **parallel):
    """The Coriolis force on the right, with an axis on a meridional basis, and a locked field."""
    coords = d3.SphericalCoordinates("phi", "theta", "r")
    dist = d3.Distributor(coords, dtype=dtype, **parallel)
    basis = d3.ShellBasis(coords, (8, 4, 4), dtype=dtype, radii=(0.5, 1), dealias=1.5)
    u, axis = (dist.VectorField(coords, bases=x) for x in (basis, basis.meridional_basis))
    _, theta, r = dist.local_grids(basis)
    axis["g"][1], axis["g"][2] = -np.sin(theta), np.cos(theta)
    density = dist.Field(bases=basis.radial_basis)
    density["g"] = 2 - r**2
    friction = d3.Grid(1 / density).evaluate()
    return posed([u], locals(), "dt(u) = -cross(axis, u) - friction*u + u/density", rough=[u])


def sizes(steps):
    """Time steps that change now and then, as under a CFL condition."""
    return [0.004 * (1, 0.6, 1.3)[3 * step // steps] for step in range(steps)]


def gap(ours, theirs):
    """The largest difference of two problems' variables that have a dt, as a share of each."""
    evolving = [
        (a, b)
        for a, b in zip(ours.variables, theirs.variables)
        if any(e["M"] and e["M"].has(b) for e in theirs.equations)
    ]
    for field in (*ours.variables, *theirs.variables):
        field.change_scales(field.domain.dealias)
    return max(
        abs(a.allgather_data("g") - b.allgather_data("g")).max() / b.allreduce_data_max("g")
        for a, b in evolving
    )
