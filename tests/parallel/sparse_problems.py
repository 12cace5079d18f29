"""Problems for the sparse schemes on blocks. Each is long enough that no window has all of it."""

import hybridflow as hf


def box(lengths, points, periodic):
    return {
        n: hf.Axis((0, *ends), *rest)
        for n, *ends, rest in zip("xyz", lengths, zip(points, periodic))
    }


def melting():
    """A latent heat, layers, a radiating wall, and a table on another."""
    return hf.Problem(
        [
            "(1 + 9*exp(-(20*T - 10)^2))*dt(T) = div((1 + T)*(1 + (x > 1.1))*grad(T))/4",
            "T(x=0) = 1 + ramp(t)*y",
            "(dx(T) + T^4)(x=2) = 0",
            "dy(T)(y=0) = 0",
            "dy(T)(y=1) = 0",
        ],
        box((2, 1), (23, 17), (False, False)),
        {"T": "scalar"},
        {"ramp": hf.Table([[0, 0], [0.03, 0.1], [9, 0.1]])},
        {"T": "1 - 0.4*x + 0.05*sin(pi*x/2)*cos(pi*y)"},
        outputs={"flux": "dx(T)(x=0.3, y=0.6)"},
    )


def reactor():
    """Periodic, and so of fourth order, with a conserved sum and a nonlinear potential."""
    return hf.Problem(
        [
            "dt(a) = 0.1*lap(a) - 300*(a*a - b) + 0.1*div(a*grad(phi))",
            "dt(b) = 0.02*lap(b) + 300*(a*a - b)",
            "lap(phi) - sinh(phi) = b - a",
        ],
        box((2, 1), (26, 7), (True, True)),
        dict.fromkeys(("a", "b", "phi"), "scalar"),
        initial={"a": "1 + sin(pi*x)*cos(2*pi*y)/3", "b": "(1 + sin(pi*x)*cos(2*pi*y)/3)^2"},
        outputs={"field": "dx(phi)"},
    )


def cylinder():
    """A flow with an outlet, round a hot solid that the ranks' cut goes through."""
    walls = ["u(x=0) = 4*y*(1 - y)*ex", "open(x=4)", "u(y=0) = 0", "u(y=1) = 0", "u(rod) = 0"]
    walls += ["T(x=0) = 0", "dy(T)(y=0) = 0", "dy(T)(y=1) = 0", "(dn(T) + 3*T)(rod) = 3"]
    return hf.Problem(
        [
            "dt(u) + u@grad(u) + grad(p) = 0.02*lap(u)",
            "div(u) = 0",
            "dt(T) + u@grad(T) = 0.03*lap(T)",
            *walls,
        ],
        box((4, 1), (58, 15), (False, False)),
        {"u": "vector", "p": "scalar", "T": "scalar"},
        initial={"u": ["4*y*(1 - y)", 0], "T": "sin(pi*x/8)^2"},
        solids={"rod": "(x - 2.03)^2 + (y - 0.47)^2 < 0.05"},
        outputs={
            "drag": "integ(p*normal@ex, rod)",
            "p": "p",
            "mean": "ave(T, x)",
            "gauge": "T(x=2.3, y=0.5)",
        },
    )


def cavity(scheme="auto"):
    walls = ["u(x=0) = 0", "u(x=1) = 0", "u(y=0) = 0", "u(y=1) = sin(pi*x)^2*ex"]
    return hf.Problem(
        ["dt(u) + u@grad(u) + grad(p) = 0.05*lap(u)", "div(u) = 0", *walls],
        box((1, 1), (21, 18), (False, False)),
        {"u": "vector", "p": "scalar"},
        initial={"u": [0, 0]},
        outputs={"spin": "curl(u)"},
        scheme=scheme,
    )


def harbour():
    """Waves round an island on the periodic seam, and a quay that fills a rank's whole window."""
    return hf.Problem(
        [
            "dt(h) + div(q) = 0",
            "dt(q) + div(q*q/h) + grad(h^2/2) = 0",
            "(normal@q)(isle) = 0",
            "(normal@q)(quay) = 0",
        ],
        box((8, 1), (98, 12), (True, True)),
        {"h": "scalar", "q": "vector"},
        initial={"h": "1 + 0.1*sin(pi*x/4 + 1)*cos(2*pi*y)", "q": [0, 0]},
        solids={"isle": "sin(pi*x/8)^2*6.5 + (y - 0.53)^2 < 0.06", "quay": "abs(x - 4.1) < 2.52"},
        outputs={"water": "integ(h)", "crest": "peak(h)"},
    )
