"""The files of version 3 in `stored/`. Commit 43153c8 made them with this program, which uses its
public interface alone. Never make them again."""

import contextlib
import sys
import warnings
from pathlib import Path

import hybridflow as hf
from hybridflow import backends
from released import recipes_2
from released.recipes_2 import EVERY, LONG, STEPS, TAU, TRAINING, WINDOW, Interrupted, scalar


def beach():
    """A shore, with a peak and a gauge."""
    return hf.Problem(
        [
            "dt(h) + dx(q) = 0",
            "dt(q) + dx(q^2/h) + 9.81*h*dx(h + bed) = 0",
            "q(x=0) = 0",
            "q(x=8) = 0",
        ],
        {"x": hf.Axis((0, 8), 64, periodic=False)},
        {"h": "scalar", "q": "scalar"},
        substitutions={"bed": "x/6 - 1"},
        initial={"h": "max(0.2*exp(-4*(x - 3)^2) - bed, 0)", "q": 0},
        outputs={"deepest": "peak(h)", "gauge": "h(x=4)"},
    )


def traffic():
    axis = hf.Axis((0, 1), 48)
    start = "0.5 + 0.3*sin(2*pi*x)"
    return scalar(["dt(u) + dx(u*(1 - u)) = 0"], axis, start, scheme="godunov")


def slab(**choices):
    """A conductivity from a table, and a wall that radiates."""
    equations = ["dt(u) = div(k(u)*grad(u))", "dx(u)(x=0) = 0", "(k(u)*dx(u) + u^4)(x=1) = 0"]
    parameters = {"k": hf.Table([[0, 0.3], [1, 0.2], [2, 0.15]])}
    axis = hf.Axis((0, 1), 32, periodic=False)
    return scalar(equations, axis, "1 + 0.3*cos(pi*x)", parameters=parameters, **choices)


def plate():
    axis = hf.Axis((-1, 1), 24, periodic=False)
    walls = ["u(x=-1) = -1", "u(x=1) = 1", "dy(u)(y=-1) = 0", "dy(u)(y=1) = 0"]
    return hf.Problem(
        ["dt(u) = 0.5*lap(u)", *walls, "dn(u)(hole) = 0"],
        {"x": axis, "y": axis},
        {"u": "scalar"},
        initial={"u": "x"},
        solids={"hole": "x^2 + y^2 < 0.4^2"},
    )


def cavity():
    axis = hf.Axis((0, 1), 16, periodic=False)
    walls = ["u(x=0) = 0", "u(x=1) = 0", "u(y=0) = 0", "u(y=1) = 16*x^2*(1 - x)^2*ex"]
    return hf.Problem(
        ["dt(u) + grad(p) - 0.05*lap(u) = -u@grad(u)", "div(u) = 0", *walls],
        {"x": axis, "y": axis},
        {"u": "vector", "p": "scalar"},
        initial={"u": [0, 0]},
    )


def burgers():
    return scalar(
        ["dt(u) - nu*lap(u) = -u*dx(u)"],
        hf.Axis((0, "2*pi"), 48),
        "sin(x) + 0.3*cos(2*x)",
        parameters={"nu": 0.3},
        outputs={"energy": "ave(u^2)"},
    )


MODELS = recipes_2.MODELS | {
    "forced": recipes_2.FORCED["forced"],
    "godunov": (lambda: backends.FiniteDifferencePrior(traffic(), 12), {}),
    "tabulated": (lambda: backends.FiniteDifferencePrior(slab(), 8), {}),
    "implicit": (lambda: backends.FiniteDifferencePrior(slab(scheme="implicit"), 8), {}),
    "solid": (lambda: backends.FiniteDifferencePrior(plate(), 12), {}),
    "flow": (lambda: backends.FiniteDifferencePrior(cavity(), 8), {}),
    "ranges": (lambda: backends.SpectralPrior(burgers(), 8), {"ranges": {"nu": (0.2, 0.4)}}),
}
# Each plan's problem, its arguments, and those of its rollout.
PLANS = {
    "plan": (recipes_2.waves, {"until": 0.5, "tolerance": 2e-3, "writes": 3}, {"until": 0.5}),
    "plan-shore": (beach, {"until": 1, "tolerance": 0.02}, {"until": 1, "samples": 3}),
    "plan-stop": (slab, {"until": 50, "tolerance": 1e-3, "stop": "ave(u) < 0.8"}, {"until": 50}),
    "plan-steady": (plate, {"until": None, "tolerance": 0.02, "stop": "steady"}, {}),
    "plan-sweep": (
        burgers,
        {"until": 1, "tolerance": 1e-3, "writes": 4, "ranges": {"nu": (0.2, 0.4)}},
        {"until": 1, "parameters": {"nu": [0.2, 0.3, 0.4]}},
    ),
}
# Rollouts of `decay()`.
RUNS = {
    "stop": {"until": 5, "every": 10, "stop": "ave(u^2) < 0.3", "samples": 2},
    "steady": {"until": 400, "every": 500, "stop": "steady"},
    "sweep": {"steps": STEPS, "every": EVERY, "parameters": {"nu": [0.2, 0.4]}},
    "sweep-stop": {"until": 5, "stop": "ave(u^2) < 0.4", "parameters": {"nu": [0.3, 0.6]}},
}


class Kill:
    """A projection that changes nothing, and ends a run as a kill would once `path` has commits."""

    def __init__(self, path=None, steps=0):
        self.path, self.steps = path, steps

    def __call__(self, state, previous):
        if (
            self.path
            and self.path.exists()
            and len(hf.Trajectory(self.path).step_times) > self.steps
        ):
            raise Interrupted
        return state


def decay(kill=None):
    return hf.Hybrid(backends.SpectralPrior(burgers(), 16), 0.02, projections=[kill or Kill()])


def main(folder):
    for name, (prior, settings) in MODELS.items():
        model, stem = hf.Hybrid(prior(), TAU), folder / f"{name}-3"
        checkpoint = f"{stem}.checkpoint" if name == "godunov" else None
        report = model.fit(WINDOW, STEPS, checkpoint=checkpoint, **TRAINING, **settings)
        model.save(f"{stem}.safetensors")
        model.rollout(STEPS, every=EVERY, estimate=True, out=f"{stem}.h5", progress=False)
        print(name, report["selected"], report["score"], report["numerical_score"])
    for name, (problem, planned, asked) in PLANS.items():
        model = hf.plan(problem(), **planned)
        model.save(folder / f"{name}-3.safetensors")
        print(model.rollout(**asked, out=folder / f"{name}-3.h5", progress=False))
    for name, asked in RUNS.items():
        print(decay().rollout(**asked, out=folder / f"{name}-3.h5", progress=False))
    with contextlib.suppress(Interrupted):
        path = folder / "stop-killed-3.h5"
        decay(Kill(path, 20)).rollout(**RUNS["stop"], out=path, progress=False)
    model = hf.Hybrid(MODELS["flux"][0](), TAU)
    with contextlib.suppress(Interrupted):
        sampler = recipes_2.interrupted_sampler(model.problem, 12)
        model.fit(WINDOW, STEPS, initial=sampler, checkpoint=folder / "half-3.checkpoint", **LONG)
    sampler = recipes_2.interrupted_sampler(model.problem, 100)
    (copy := folder / "copy").write_bytes((folder / "half-3.checkpoint").read_bytes())
    model.fit(WINDOW, STEPS, initial=sampler, checkpoint=copy, resume=True, **LONG)
    model.rollout(STEPS, every=EVERY, out=folder / "half-3.h5", progress=False)
    copy.unlink()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(Path(sys.argv[1]))
