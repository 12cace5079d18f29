"""Seeded random problems that tend to fool a planner, each written twice: as text, and in NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import independent
import numpy as np
import random_stiff

import hybridflow as hf


class Drawn(NamedTuple):
    problem: hf.Problem
    until: float
    probe: independent.Probe
    solve: Callable[[float], independent.Truth]  # of an accuracy, as a share of the variation


class Draw:
    def __init__(self, seed):
        self.seed, self.random = seed, np.random.default_rng(seed)
        self.flat = bool(self.random.random() < 0.7)  # 1-D
        self.shape = (int(self.random.choice([256, 384, 512])),) if self.flat else (96, 96)
        self.y = "0" if self.flat else "y"

    def between(self, low, high):
        return float(f"{np.exp(self.random.uniform(np.log(low), np.log(high))):.3g}")

    def whole(self, low, high):
        return int(self.random.integers(low, high + 1))

    def smooth(self, size):
        """A few long waves, as text and as a function of the coordinates."""
        waves = [
            (size * self.between(0.3, 1) / k, k, self.whole(-1, 1), self.between(0.1, 6))
            for k in range(1, self.whole(2, 4))
        ]
        text = " + ".join(f"{a}*sin({k}*x + {m}*{self.y} + {p})" for a, k, m, p in waves)
        return f"({text})", lambda x: sum(
            a * np.sin(k * x[0] + m * y_of(x) + p) for a, k, m, p in waves
        )

    def posed(self, equations, domain, initial, length=1):
        """The problem and its `Probe`, on axes from 0 to `length`.

        It has the output "gauge" of one field, and for every third seed that field's "crest".
        """
        random = np.random.default_rng([self.seed, 1])
        field = int(random.integers(len(initial)))
        place = tuple(np.round(length * random.uniform(0.02, 0.98, len(domain)), 3).tolist())
        name, point = list(initial)[field], ", ".join(f"{a}={x}" for a, x in zip(domain, place))
        outputs = {"gauge": f"{name}({point})"}
        if self.seed % 3 == 0:
            outputs["crest"] = f"peak({name})"
        fields = dict.fromkeys(initial, "scalar")
        problem = hf.Problem(equations, domain, fields, initial=initial, outputs=outputs)
        return problem, independent.Probe(field, place)

    def periodic(self, equations, initial, until, symbols, terms, start, steps=8):
        domain = {name: hf.Axis((0, "2*pi"), n) for name, n in zip("xy", self.shape)}
        problem, probe = self.posed(equations, domain, initial, 2 * np.pi)

        def solve(accuracy):
            parts = self.shape, symbols, terms, start, until, steps
            return independent.periodic_truth(*parts, accuracy, probe)

        return Drawn(problem, until, probe, solve)


def y_of(x):
    return x[1] if len(x) > 1 else 0


def square(k):
    return sum(own**2 for own in k)


def reactions(draw):
    nu, a = draw.between(0.005 if draw.flat else 0.03, 0.2), draw.between(0.01, 0.5) - 0.2
    (text, start), until = draw.smooth(draw.between(0.02, 1)), draw.between(2, 8)
    if draw.whole(0, 1):
        return draw.periodic(
            [f"dt(u) = {nu}*lap(u) + (1 - u^2)*(u - {a})"],
            {"u": text},
            until,
            lambda k: [-nu * square(k)],
            lambda t, x, u, d: (1 - u**2) * (u - a),
            lambda x: [start(x)],
        )
    return draw.periodic(
        [f"dt(u) = {nu}*lap(u) + u - u^3 - v", f"dt(v) = {nu}*lap(v) + 0.3*(u - v/2 + {a})"],
        {"u": text, "v": 0},
        2 * until,
        lambda k: [-nu * square(k)] * 2,
        lambda t, x, u, d: [u[0] - u[0] ** 3 - u[1], 0.3 * (u[0] - u[1] / 2 + a)],
        lambda x: [start(x), 0],
    )


def drift(draw):
    nu, c = draw.between(0.03 if draw.flat else 0.12, 0.3), draw.between(0.2, 5)
    (text, start), (speed, field), b = draw.smooth(0.8), draw.smooth(0.5), draw.whole(0, 1)
    return draw.periodic(
        [f"dt(u) + {c}*dx(u) = {nu}*lap(u) - dx({speed}*u + {b}*u^2/2)"],
        {"u": text},
        draw.between(1, 6),
        lambda k: [-nu * square(k) - 1j * c * k[0]],
        lambda t, x, u, d: [-d(field(x) * u[0] + b * u[0] ** 2 / 2, 0)],
        lambda x: [start(x)],
    )


def dispersion(draw):
    b, nu = draw.between(0.005 if draw.flat else 0.03, 0.2), draw.between(1e-4, 1e-2)
    text, start = draw.smooth(0.8)
    return draw.periodic(
        [f"dt(u) + {b}*dx(lap(u)) = {nu}*lap(u) - u*dx(u)"],
        {"u": text},
        draw.between(1, 5 if draw.flat else 2.5),
        lambda k: [(1j * b * k[0] - nu) * square(k)],
        lambda t, x, u, d: [-d(u[0] ** 2 / 2, 0)],
        lambda x: [start(x)],
        steps=16,
    )


def forcing(draw):
    until, nu, (shape, field) = draw.whole(2, 10), draw.between(0.03, 0.3), draw.smooth(1)
    # Whole periods between the writes, which is where steps can lock on.
    w, width = 2 * np.pi * 10 * draw.whole(1, 4) / until, until * draw.between(0.002, 0.02)
    when, (text, start) = until * draw.between(0.2, 0.9), draw.smooth(0.2)
    signals = {
        f"{w}*cos({w}*t)": lambda t: w * np.cos(w * t),
        f"exp(-((t - {when})/{width})^2)/{width}": lambda t: (
            np.exp(-(((t - when) / width) ** 2)) / width
        ),
        f"3*sin({w / until}*t^2/2)": lambda t: 3 * np.sin(w / until * t**2 / 2),
    }
    signal, function = list(signals.items())[draw.whole(0, 2)]
    return draw.periodic(
        [f"dt(u) = {nu}*lap(u) - u^3 + {signal}*{shape}"],
        {"u": text},
        until,
        lambda k: [-nu * square(k)],
        lambda t, x, u, d: function(t) * field(x) - u**3,
        lambda x: [start(x)],
        steps=48,
    )


def tiny_seeds(draw):
    n, seed = draw.whole(8, 24) if draw.flat else draw.whole(5, 8), draw.between(1e-7, 1e-3)
    base, folds = draw.between(0.005, 0.05), np.log(1 / seed) + draw.between(1, 3)
    text = f"{base}*cos(x + {draw.y}) + {seed}*cos({n}*x + 1)"

    def start(x):
        return base * np.cos(x[0] + y_of(x)) + seed * np.cos(n * x[0] + 1)

    if draw.whole(0, 1):  # Swift and Hohenberg's equation
        return draw.periodic(
            [f"dt(u) = -u/2 - 2*lap(u)/{n**2} - lap(lap(u))/{n**4} - u^3"],
            {"u": text},
            2 * folds,
            lambda k: [0.5 - (1 - square(k) / n**2) ** 2],
            lambda t, x, u, d: -(u**3),
            lambda x: [start(x)],
        )
    nu = 1.0 / n**2  # The Brusselator, whose growth lies in its nonlinear terms
    return draw.periodic(
        [f"dt(u) = {nu}*lap(u) + 3 - 8*u + u^2*v", f"dt(v) = {12 * nu}*lap(v) + 7*u - u^2*v"],
        {"u": f"3 + {text}", "v": "7/3"},
        folds / 1.6,
        lambda k: [-nu * square(k), -12 * nu * square(k)],
        lambda t, x, u, d: [3 - 8 * u[0] + u[0] ** 2 * u[1], 7 * u[0] - u[0] ** 2 * u[1]],
        lambda x: [3 + start(x), 7 / 3],
        steps=16,
    )


def narrow_sources(draw):
    cell, (shape, field) = 2 * np.pi / draw.shape[0], draw.smooth(1)
    width, size, place = cell * draw.between(2.5, 6), draw.between(0.1, 3), draw.between(1.5, 3)
    nu, speed = draw.between(1e-4, 1e-2), draw.whole(0, 1) * draw.between(0.1, 0.5)
    across = "" if draw.flat else " + (y - 3)^2"

    def terms(t, x, u, d):
        distance = (x[0] - place - speed * t) ** 2 + (0 if draw.flat else (x[1] - 3) ** 2)
        return field(x) + size * np.exp(-distance / width**2) - 0.3 * u**3

    source = f"{size}*exp(-((x - {place} - {speed}*t)^2{across})/{width}^2)"
    return draw.periodic(
        [f"dt(u) = {nu}*lap(u) + {shape} + {source} - 0.3*u^3"],
        {"u": 0},
        draw.between(1, 3),
        lambda k: [-nu * square(k)],
        terms,
        lambda x: [0],
    )


def mixed_sizes(draw):
    trace, n, nu = (
        draw.between(1e-12, 1e-4),
        draw.whole(3, 20 if draw.flat else 8),
        draw.between(0.002, 0.02),
    )
    (text, start), rate = draw.smooth(10), draw.between(0.3, 3)
    return draw.periodic(
        [
            "dt(T) = 0.05*lap(T)",
            f"dt(c) + dx(c) = {nu}*lap(c) - {rate}*exp((T - 300)/10)*c^2/{trace}",
        ],
        {"T": f"300 + {text}", "c": f"{trace}*(1 + sin({n}*x + {draw.y})/2)"},
        draw.between(0.5, 3),
        lambda k: [-0.05 * square(k), -nu * square(k) - 1j * k[0]],
        lambda t, x, u, d: [0, -rate * np.exp((u[0] - 300) / 10) * u[1] ** 2 / trace],
        lambda x: [300 + start(x), trace * (1 + np.sin(n * x[0] + y_of(x)) / 2)],
    )


def walls(draw):
    """One wall moves, and the other cools. In 2-D the state is uniform along them."""
    nu, c, w, cooling = (draw.between(*r) for r in ((0.02, 0.3), (0.1, 1), (1, 10), (0.5, 10)))
    b, until, chebyshev = draw.whole(0, 1), draw.between(0.5, 3), draw.whole(0, 1)
    axis = hf.Axis((0, 1), 64, False, "chebyshev") if chebyshev else hf.Axis((0, 1), 512, False)
    problem, probe = draw.posed(
        [
            f"dt(u) = {nu}*lap(u) - {c}*dx(u) + {b}*u*(1 - u)",
            f"u(x=0) = sin({w}*t)^2",
            f"(dx(u) + {cooling}*u)(x=1) = 0",
        ],
        {"x": axis} | ({} if draw.flat else {"y": hf.Axis((0, 1), 8)}),
        {"u": "sin(pi*x)^4"},
    )

    def solve(_):
        found = independent.between_walls(
            axis.coordinates(),
            lambda t, x, u, d: [nu * d(d(u[0])) - c * d(u[0]) + b * u[0] * (1 - u[0])],
            [[(1, 0, lambda t: np.sin(w * t) ** 2), (cooling, 1, lambda t: 0)]],
            lambda x: [np.sin(np.pi * x) ** 4],
            until,
            probe,
        )
        if draw.flat:
            return found
        states, peaks = (values[..., None].repeat(8, -1) for values in (found.states, found.peaks))
        return found._replace(states=states, peaks=peaks)

    return Drawn(problem, until, probe, solve)


KINDS = [reactions, drift, dispersion, forcing, tiny_seeds, narrow_sources, mixed_sizes, walls]
FIRST_STIFF = 200  # in each thousand seeds
# Those of the table, which no test uses. The reference of 1067 takes too long to compute.
SEEDS = [seed for seed in (*range(1000, 1080), *range(1200, 1220)) if seed != 1067]


def drawn(seed):
    """The kind's name, the problem, and its tolerance as a share of each field's variation."""
    draw, kinds = Draw(seed), KINDS if seed % 1000 < FIRST_STIFF else random_stiff.KINDS
    kind = kinds[seed % len(kinds)]
    found = Drawn(*kind(draw))
    tightest = 2e-4 if found.problem.space.name == "flux" or not draw.flat else 1e-5
    return kind.__name__, found, draw.between(tightest, 1e-2)
