"""Scripts that test_mpi.py starts under mpiexec, and the models that it also runs in serial."""

import contextlib
import dataclasses
import os
import shutil
import signal
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

import hybridflow as hf
from backends.dedalus import geometries, scripts
from helpers import TWO_PI, example, line
from hybridflow.backends import DedalusPrior
from hybridflow.backends.dedalus import build_solver, lifting
from hybridflow.backends.dedalus.engine import DedalusEngine
from hybridflow.backends.dedalus.imports import MPI
from hybridflow.cli import main
from hybridflow.method.corrector import build_corrector
from hybridflow.parallel import launch
from hybridflow.training.probing import default_design
from parallel.driver import meet
from remote_device import REMOTE, remote_device


def walled(**options):
    """Wall values, a potential, an integral, a forcing, noise, a function and outputs."""
    problem = hf.Problem(
        [
            "dt(c) - 0.05*lap(c) = curl(psi)@grad(c) + 0.1*sin(3*t)*sin(pi*y)*ave(w^2)",
            "dt(w) - 0.05*lap(w) = curl(psi)@grad(w) + (1 + cos(x)/2)*dx(c)",
            "lap(psi) = w",
            "c(y=0) = 1",
            *(
                f"{name}(y={y}) = 0"
                for name, y in [("c", 1), ("w", 0), ("w", 1), ("psi", 0), ("psi", 1)]
            ),
        ],
        {"x": hf.Axis((0, TWO_PI), 22), "y": hf.Axis((0, 1), 13, False)},
        dict.fromkeys(("c", "w", "psi"), "scalar"),
        initial={
            "c": "1 - y + 1e-4*noise(1)*sin(pi*y)",
            "w": lambda x, y: 9 * np.sin(np.pi * y) * np.exp(np.sin(x)),
        },
        outputs={"u": "curl(psi)", "mean": "ave(c*w, x)", "energy": "integ(w^2)"},
    )
    return DedalusPrior(problem, (8, 6), 1, **options)


def box(**options):
    problem = hf.Problem(
        ["dt(u) + grad(p) - 0.1*lap(u) = -u@grad(u)", "div(u) = 0"],
        {name: hf.Axis((0, TWO_PI), n) for name, n in zip("xyz", (10, 10, 9))},
        {"u": "vector", "p": "scalar"},
        initial={"u": ["sin(y) + cos(2*z)", "cos(z)", "sin(x + y)"]},
    )
    return DedalusPrior(problem, 6, 1, **options)


def chebyshev(**options):
    problem = hf.Problem(
        ["dt(c) - 0.05*lap(c) = -c*dx(c) - c*dz(c)", "c(z=0) = 1 + sin(x)/2", "c(z=1) = 0"],
        {"z": hf.Axis((0, 1), 14, False, "chebyshev"), "x": hf.Axis((0, TWO_PI), 12)},
        {"c": "scalar"},
        initial={"c": "(1 - z)^2*(1 + sin(x)/2) + sin(pi*z)^2*cos(2*x)"},
        positive=["c"],
    )
    return DedalusPrior(problem, (8, 6), 1, **options)


def own(build, points, target):
    return lambda **options: DedalusPrior(build, points, 1, target=target, **options)


PRIORS = {
    "walled": walled,
    "box": box,
    "chebyshev": chebyshev,
    "channel": own(scripts.channel, (6, 8), (12, 14)),
    "sphere": own(example("sphere")["build"], (8, 4), (16, 8)),
    "ball": own(scripts.curved("BallBasis"), (8, 4, 4), (12, 6, 6)),
    "slab": own(scripts.slab, (2, 6, 6), (2, 10, 10)),
}
TRAINED = ("walled", "box", "chebyshev", "channel")
# Each round gives its ranks to these runs: a problem, a number of ranks and options.
ROUNDS = [
    [("walled", 2, {}), ("chebyshev", 3, {})],
    [("box", 4, {})],
    [("ball", 4, {})],
    [("sphere", 3, {"correcting": 2}), ("channel", 2, {})],
    [("walled", 5, {"correcting": 5})],
    [("slab", 2, {"engine": "torch"}), ("channel", 3, {"correcting": 1})],
]


def arm(model):
    """A corrector with every part at work, whatever a short training would select."""
    stepper = model.parts.stepper
    torch.manual_seed(0)
    design = dataclasses.replace(
        default_design(stepper.space.points), width=4, blocks=1, defect=True, damping=0.5
    )
    corrector = build_corrector(stepper.space, design, stepper.prior, stepper.tau)
    torch.nn.init.normal_(corrector.network.head.weight, std=1e-4)
    model.parts.stepper = stepper.using(corrector)


def exercise(name, out, serial=None, trains=True, **options):
    model = hf.Hybrid(PRIORS[name](**options), 0.02, dtype=torch.float64)
    return corrected(model, out, serial, trains and name in TRAINED)


@contextlib.contextmanager
def recorded_gradients(model, out):
    """Of a short training, which leaves them in `out`."""
    gradients, clip = [], torch.nn.utils.clip_grad_norm_

    def recording(parameters, limit):
        gradients.append(torch.cat([p.grad.flatten() for p in parameters]))
        return clip(parameters, limit)

    with (
        mock.patch("torch.nn.utils.clip_grad_norm_", recording),
        mock.patch("hybridflow.training.default.FIRST_FILL", 3),
        mock.patch("hybridflow.training.default.CALIBRATIONS", 4),
    ):
        yield
    if model.parts.group.leads:
        out.mkdir(parents=True, exist_ok=True)
        np.save(out / "gradients", torch.stack(gradients))


def corrected(model, out, serial, trains):
    """Leaves a rollout, a model and the first training gradient in `out`."""
    group, quiet = model.parts.group, {"progress": False}
    if trains:
        with recorded_gradients(model, out):
            model.fit(2, 2, iterations=2, width=4, blocks=1, checkpoint=out / "checkpoint", **quiet)
        if serial:
            if group.leads:
                shutil.copy(serial / "checkpoint", out / "resumed")
            model.fit(
                2,
                2,
                iterations=2,
                width=4,
                blocks=1,
                checkpoint=out / "resumed",
                resume=True,
                **quiet,
            )
    group.run(lambda: arm(model))
    model.save(out / "model")
    quiet |= {"estimate": True, "guard": False}
    model.rollout(1, out=out / "short.h5", **quiet)
    if serial:  # It goes on from the serial run's files.
        model = hf.Hybrid.load(serial / "model", model.prior)
        if group.leads:
            shutil.copy(serial / "short.h5", out / "long.h5")
    model.rollout(2, out=out / "long.h5", resume=True, **quiet)
    model.rollout(1, out=out / "restarted.h5", initial=out / "long.h5", progress=False)
    return model


class NoWholeField(TorchFunctionMode):
    def __init__(self, points):
        super().__init__()
        self.points = points

    def __torch_function__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **options or {})
        # A model file is mapped, not read.
        mapped = getattr(function, "__name__", "") in ("view", "reshape")
        assert mapped or not (
            isinstance(result, torch.Tensor) and result.shape[-len(self.points) :] == self.points
        ), function
        return result


def agree(name, comm, options):
    """One of the runs in `ROUNDS`."""
    out, serial = Path(f"{name}-{comm.size}"), Path("serial", name)
    with NoWholeField((10, 10, 9)) if name == "box" else contextlib.nullcontext():
        model = exercise(name, out, serial, not options, comm=comm, **options)
    assert len(model.parts.group.holders) == options.get("correcting", comm.size)
    assert name != "box" or model.parts.decomp.mesh == (2, 2)
    if name in ("box", "sphere"):  # Explicit requests give whole states, on every rank.
        run = hf.Trajectory(serial / "long.h5")
        assert np.allclose(model.step(torch.from_numpy(run.state(1))), run.state(2), atol=1e-9)


def uneven_grids():
    """Seeded grids, on each number of the ranks. Most leave them uneven shares, or none."""
    world, random = MPI.COMM_WORLD, np.random.default_rng(0)
    trials = [(4, (28, 4)), (5, (36, 6)), (2, (16, 16)), (4, (4, 16))]
    trials += [
        (int(random.integers(3, 6)), tuple((2 * random.integers(2, 20, 2)).tolist()))
        for _ in range(2)
    ]
    for ranks, points in trials:
        meet(world)
        comm = world.Split(0 if world.rank < ranks else MPI.UNDEFINED)
        if world.rank >= ranks:
            continue
        problem = hf.Problem(
            ["dt(u) - 0.01*lap(u) = -u*dx(u)"],
            {name: hf.Axis((0, TWO_PI), n) for name, n in zip("xy", points)},
            {"u": "scalar"},
            initial={"u": f"sin(x)*cos(y) + 0.3*cos({points[0] // 2 - 1}*x)"},
        )
        comms = (comm, MPI.COMM_SELF) if comm.rank == 0 else (comm,)
        # On two ranks the grid counts as large, so its fields are transposed one at a time.
        with mock.patch.object(
            lifting, "_LONG_MESSAGE", 1 if ranks == 2 else lifting._LONG_MESSAGE
        ):
            priors = [DedalusPrior(problem, points, 1, comm=c) for c in comms]
            ends = [p.step(p.step(problem.initial_state(), 0.01), 0.01) for p in priors]
        meet(comm)
        assert (ends[0] - comm.bcast(ends[-1])).abs().max() < 1e-12, (ranks, points)


def lifted():
    """`build_solver` against Dedalus's own solver, where each rank has other modes."""
    for name, scheme in (
        ("shear", "RK222"),
        ("sphere", "SBDF2"),
        ("disk", "RK222"),
        ("rotating_shell", "SBDF2"),
    ):
        ours, theirs = (geometries.PROBLEMS[name]() for _ in range(2))
        solvers = build_solver(ours, scheme), theirs.build_solver(scheme)
        for size in geometries.sizes(6):
            for solver in solvers:
                solver.step(size)
        assert geometries.gap(ours, theirs) < 1e-11 and not solvers[0].report["unlifted"], name
    print("agreed")


def released():
    """What programs could do when rank 0 held the whole state."""
    main(["doctor"])
    one = DedalusPrior(line(["dt(u) = lap(u) - u*dx(u)"]), 16, 1)
    assert len(hf.Hybrid(one, 0.01).rollout(2, progress=False)["u"]) == 3

    def centred(state, previous):
        assert state.shape[2:] == (10, 10, 9)
        return state - state.mean((2, 3, 4), keepdim=True)

    prior = box()
    hf.Hybrid(prior, 0.02, projections=[centred]).rollout(1, progress=False)
    model = hf.Hybrid(prior, 0.02)
    with contextlib.suppress(hf.InputError):  # Only one rank's block holds the NaN.
        model.rollout(
            1, initial=np.where(np.arange(10)[:, None, None] > 8, np.nan, np.zeros((3, 10, 10, 9)))
        )
        raise AssertionError
    across = model.problem.coordinates()["x"].mean()
    starts = [
        {"u": [0, lambda x, y, z: np.cos(x - x.mean()), 0]},
        {"u": [0, f"cos(x - {across})", 0]},
    ]
    first, second = model.rollout(0, initial=starts, progress=False)["u"][0]
    assert np.allclose(first, second, atol=1e-6)
    drawn = np.full((3, 10, 10, 9), MPI.COMM_WORLD.rank + 1.0)
    assert np.allclose(model.rollout(0, initial=drawn, progress=False)["u"], 1)
    own = hf.Hybrid(PRIORS["slab"](), 0.02)

    def sampler(random):
        state = own.problem.initial_state()
        assert state.shape == (1, 3, 10, 10)
        return random.uniform(0.5, 1) * state

    with mock.patch("hybridflow.training.session.SAMPLER_DRAWS", 1):
        own.fit(1, 1, initial=sampler, iterations=0, progress=False)
    small = {"iterations": 1, "width": 4, "blocks": 0, "progress": False}
    model.fit(2, 2, recipe="paper", test_functions=[lambda x: x.flatten(2)], **small)
    assert model.parts.group.holders == [0]
    large = prior.group.run(lambda: np.zeros(2**31 + 8, np.uint8))
    assert large.shape == (2**31 + 8,)
    with remote_device() if prior.group.leads else contextlib.nullcontext():
        nested = prior.group.run(lambda: [x := torch.arange(3.0).to(REMOTE), {"in": (x + 1,)}])
        tensors = prior.group.run(lambda: nested[0]), nested[1]["in"][0]
        assert {x.device.type for x in tensors} == {REMOTE if prior.group.leads else "cpu"}
        assert [x.cpu().tolist() for x in tensors] == [[0, 1, 2], [1, 2, 3]]


def sabotage(kind, rank):
    step = DedalusEngine.step

    def failing(self, *arguments):
        result = step(self, *arguments)
        if MPI.COMM_WORLD.rank != int(rank) or not os.path.exists("checkpoint"):
            return result
        if kind.startswith("SIG"):
            os.kill(os.getpid(), getattr(signal, kind))
        if kind == "error":
            raise MemoryError("no room for this block")
        return result * np.nan

    DedalusEngine.step, launch.GRACE_SECONDS = failing, 1
    model = hf.Hybrid(chebyshev(), 0.02)
    model.fit(1, 1, iterations=0, checkpoint="checkpoint", progress=False)
    model.rollout(5, out="run.h5", progress=False)
