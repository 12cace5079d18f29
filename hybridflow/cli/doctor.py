"""The `doctor` command: tries each backend on a problem with a known answer."""

import importlib.util
import math
from argparse import Namespace
from typing import Any

import torch

from hybridflow.backends.registry import make_prior
from hybridflow.cli.shared import versions
from hybridflow.errors import HybridflowError, UnsupportedError
from hybridflow.parallel.launch import echo
from hybridflow.problem.grid import Axis
from hybridflow.problem.problem import Problem
from hybridflow.settings import BACKENDS


def doctor(_: Namespace) -> None:
    echo(", ".join(f"{name} {version}" for name, version in versions().items()))
    axis = Axis((0, 2 * math.pi), 32)
    problem = Problem(
        ["dt(u) = lap(u)"], {"x": axis, "y": axis}, {"u": "scalar"}, initial={"u": "sin(x)*cos(y)"}
    )
    state, faults, ranks = problem.initial_state(), [], None
    for name in BACKENDS:
        try:
            prior: Any = make_prior(problem, {"backend": name, "substeps": 1})
        except UnsupportedError as error:
            echo(f"{name}: not available. {error}")
            continue
        miss = float((prior.step(state, 1e-3) - state * math.exp(-2e-3)).abs().max())
        verdict = "works" if miss < 1e-4 else "WRONG"
        echo(f"{name}: {verdict} (a step of the heat equation is off by {miss:.0e})")
        if not miss < 1e-4:
            faults.append(f"The {name} backend gives a wrong result. Reinstall it.")
        if prior.group:
            ranks = prior.group.size
            echo(f"MPI: {prior.group.library()}")
    if ranks is None:
        echo("MPI: not available. It comes with the dedalus backend. The others need only mpi4py.")
    elif ranks > 1:
        echo(f"MPI: that Dedalus step used a transform distributed over {ranks} ranks")
    else:
        echo("MPI: 1 rank. Try a distributed transform with `mpiexec -n 2 hybridflow doctor`.")
    has_petsc = importlib.util.find_spec("petsc4py")
    echo(f"PETSc, for implicit steps on several ranks: {'found' if has_petsc else 'not available'}")
    echo(f"cpu: {torch.get_num_threads()} threads")
    for index in range(torch.cuda.device_count()):
        echo(f"cuda:{index}: {torch.cuda.get_device_name(index)}")
    if not torch.cuda.is_available():
        echo("cuda: no GPU found. One needs NVIDIA's driver and a CUDA build of torch.")
    if faults:
        raise HybridflowError(" ".join(faults))
