"""The files of version 2 in `stored/`. Commit d2cdb8f made them with this program, which uses its
public interface alone. Never make them again."""

import sys
import warnings
from pathlib import Path

import numpy as np

import hybridflow as hf
from hybridflow import backends

TAU, WINDOW, STEPS, EVERY = 0.01, 6, 12, 4
TRAINING = {"iterations": 200, "width": 8, "blocks": 1, "progress": False}
RING = hf.Axis((0, "2*pi"), 24)


def scalar(equations, axis, initial, **more):
    return hf.Problem(equations, {"x": axis}, {"u": "scalar"}, initial={"u": initial}, **more)


def waves():
    return hf.Problem(
        ["dt(h) + div(u) = -div(h*u)", "dt(u) + grad(h) - 0.01*lap(u) = -u@grad(u)"],
        {"x": RING, "y": hf.Axis((0, "2*pi"), 16)},
        {"h": "scalar", "u": "vector"},
        initial={"h": "0.3*exp(cos(x) + sin(y) - 2)", "u": ["0.3*sin(y + x)", 0]},
        outputs={"energy": "integ(h^2 + u@u)"},
    )


def rod():
    """A conductivity from data, a front and a wall that cools."""
    axis = hf.Axis((0, 1), 48, periodic=False)
    equations = ["dt(u) + u*dx(u) = div(k*grad(u))", "u(x=0) = 1", "(dx(u) + 2*u)(x=1) = 0"]
    parameters = {"k": 0.02 + 0.03 * axis.coordinates() ** 2}
    return scalar(equations, axis, "exp(-20*x^2)", parameters=parameters)


def channel(wall="1"):
    axis = hf.Axis((-1, 1), 32, periodic=False, spacing="chebyshev")
    equations = ["dt(u) - 0.05*lap(u) = -u*dx(u)", f"u(x=-1) = {wall}", "u(x=1) = -1"]
    return scalar(equations, axis, "-tanh(4*x)/tanh(4)")


def forced():
    """That release carried a phase for each frequency in the state, and its network saw them."""
    source = "sin(7*t + 2*x) + cos(3*t)*sin(x)*u"
    axis = hf.Axis((0, "2*pi"), 48)
    return scalar([f"dt(u) - 0.05*lap(u) = -u*dx(u) + {source}"], axis, "sin(x) + 0.3*cos(3*x)")


def tide():
    axis = hf.Axis((0, 1), 48, periodic=False)
    equations = ["dt(u) + u*dx(u) = 0.05*lap(u)", "u(x=0) = 1 + 0.2*sin(5*t)", "dx(u)(x=1) = 0"]
    return scalar(equations, axis, "exp(-20*x^2)")


def ring(points, forcing=0):
    from hybridflow.backends.dedalus import d3

    x = d3.Coordinate("x")
    dist = d3.Distributor(x, dtype=np.float64)
    basis = d3.RealFourier(x, points[0], bounds=(0, 2 * np.pi), dealias=1.5)
    u, shape, t = dist.Field(name="u", bases=basis), dist.Field(name="f", bases=basis), dist.Field()
    shape["g"], slope = np.cos(2 * dist.local_grid(basis)), d3.Differentiate(u, x)
    ivp = d3.IVP([u], time=t)
    right = -u * slope + forcing * shape * np.sin(4 * t) if forcing else -u * slope
    ivp.add_equation((d3.dt(u) - 0.05 * d3.Differentiate(slope, x), right))
    u["g"] = np.exp(np.sin(dist.local_grid(basis)))
    return ivp, {"square": u * u}


# Each model's prior, and its training settings. A name with "own" needs its prior to load.
MODELS = {
    "series": (lambda: backends.SpectralPrior(waves(), 8), {}),
    "differences": (lambda: backends.FiniteDifferencePrior(waves(), 8, order=4), {"defect": False}),
    "flux": (lambda: backends.FiniteDifferencePrior(rod(), 12), {}),
    "polynomial": (lambda: backends.SpectralPrior(channel(), 12), {}),
    "dedalus": (lambda: backends.DedalusPrior(channel(), 12), {}),
    "own-dedalus": (lambda: backends.DedalusPrior(ring, (8,), target=(32,)), {}),
    "paper": (lambda: backends.FiniteDifferencePrior(rod(), 12), {"recipe": "paper"}),
}
FORCED = {
    "forced": (lambda: backends.FiniteDifferencePrior(forced(), 16), {}),
    "forced-paper": (lambda: backends.FiniteDifferencePrior(forced(), 24), {"recipe": "paper"}),
    "forced-flux": (lambda: backends.FiniteDifferencePrior(tide(), 12), {}),
    "forced-polynomial": (lambda: backends.SpectralPrior(channel("1 + 0.1*sin(5*t)"), 12), {}),
    "forced-own-dedalus": (
        lambda: backends.DedalusPrior(lambda points: ring(points, 1), (8,), target=(32,)),
        {},
    ),
}
PLANS = {"plan": waves, "plan-flux": rod, "plan-forced": forced}


class Interrupted(Exception):
    pass


def interrupted_sampler(problem, draws):
    """Gives the initial state so many times, and then ends the training as a kill would."""
    left = iter(range(draws))

    def sample(_):
        if next(left, None) is None:
            raise Interrupted
        return problem.initial_state()[0]

    return sample


def stepped_by_hand(model):
    """A loop over `Hybrid.step`, which tells it no time."""
    state = model.problem.initial_state().to(model.dtype)
    for _ in range(STEPS):
        state = model.step(state)
    return state[:, :1].numpy()


def main(folder):
    for name, (prior, settings) in (MODELS | FORCED).items():
        model, stem = hf.Hybrid(prior(), TAU), folder / f"{name}-2"
        checkpoint = f"{stem}.checkpoint" if name == "forced" else None
        report = model.fit(WINDOW, STEPS, checkpoint=checkpoint, **TRAINING, **settings)
        model.save(f"{stem}.safetensors")
        model.rollout(STEPS, every=EVERY, estimate=True, out=f"{stem}.h5", progress=False)
        print(name, report["selected"], report["score"], report["numerical_score"])
        if name == "forced":
            np.save(f"{stem}-by-hand.npy", stepped_by_hand(model))
            again = model.rollout(STEPS, every=STEPS, initial=f"{stem}.h5", progress=False)
            np.save(f"{stem}-continued.npy", again["u"][-1])
    for name, problem in PLANS.items():
        model = hf.plan(problem(), 0.5, 2e-3, writes=3, progress=False)
        model.save(folder / f"{name}-2.safetensors")
        model.rollout(until=0.5, estimate=True, out=folder / f"{name}-2.h5", progress=False)
    model = hf.Hybrid(MODELS["flux"][0](), TAU)
    try:
        sampler = interrupted_sampler(model.problem, 12)
        model.fit(WINDOW, STEPS, initial=sampler, checkpoint=folder / "half-2.checkpoint", **LONG)
    except Interrupted:
        sampler = interrupted_sampler(model.problem, 100)
        (copy := folder / "copy").write_bytes((folder / "half-2.checkpoint").read_bytes())
        model.fit(WINDOW, STEPS, initial=sampler, checkpoint=copy, resume=True, **LONG)
        model.rollout(STEPS, every=EVERY, out=folder / "half-2.h5", progress=False)
        copy.unlink()


LONG = TRAINING | {"iterations": 520, "defect": False}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(Path(sys.argv[1]))
