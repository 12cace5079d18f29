"""A hybrid around a solver that is given: py-pde, on a grid that is too coarse for the problem.

It needs `pip install '.[py-pde]'`, and takes about two minutes:

    python examples/py_pde_prior.py
"""

import functools
import math
from pathlib import Path

import pde
import torch

import hybridflow as hf
from hybridflow import cases


class PyPdePrior:
    """Euler steps of at most `dt` for a py-pde `equation` on a periodic box.

    py-pde's points lie half a cell from ours, which matters only if a coefficient varies.
    """

    def __init__(self, problem, points, equation, dt, backend="numpy"):
        self.problem, self.points, self.dt = problem, points, dt
        grid = pde.CartesianGrid([axis.bounds for axis in problem.axes], points, periodic=True)
        self.fields = pde.FieldCollection([pde.ScalarField(grid) for _ in problem.state_fields])
        solver = functools.partial(pde.EulerSolver, equation, backend=backend)
        self.stepper = functools.cache(lambda dt: solver().make_stepper(self.fields, dt))

    def step(self, state, tau):
        stepper, result = self.stepper(tau / math.ceil(tau / self.dt)), torch.empty_like(state)
        for member, values in enumerate(state.detach().cpu().numpy()):
            self.fields.data[...] = values
            stepper(self.fields, 0, tau)
            result[member] = torch.from_numpy(self.fields.data)
        return result


def fitzhugh_nagumo():
    """The case, whose equations give the defect and the residual, and the same for py-pde."""
    case = cases.load(Path(__file__).parent / "cases" / "fitzhugh_nagumo.toml")
    return case, pde.PDE({"u": "laplace(u) + u - u**3/3 - v", "v": "0.08*(u + 0.7 - 0.8*v)"})


if __name__ == "__main__":
    case, equation = fitzhugh_nagumo()
    prior = PyPdePrior(case.problem, (40, 40), equation, dt=0.1)
    model = hf.plan(case.problem, case.until, tolerance=3e-3, backend=prior)
    hybrid = model.rollout(until=case.until, estimate=True)
    alone = model.rollout(until=case.until, corrected=False)
    reference = hf.reference(model, until=case.until)
    hf.summarise(hybrid, alone, reference, window=0, folder="runs/py_pde_prior")
