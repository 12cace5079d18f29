"""FiPy with BDF2 and a conductivity that is extrapolated in time, so that a step is one solve."""

import itertools
import math
import os

os.environ["FIPY_SOLVERS"] = "scipy"

import fipy
import numpy as np
import protocol


def heat(until, points, steps, onset, residual):
    """About `steps` steps are even up to the share `onset` of the run, and then grow geometrically.

    Conjugate gradients reduce the residual of the extrapolated guess by the factor `residual`.
    """
    mesh = fipy.Grid2D(nx=points, ny=points, dx=1 / points, dy=1 / points)
    now = before = protocol.hot_spot(*mesh.cellCenters.value)
    T, base = fipy.CellVariable(mesh, value=now), fipy.CellVariable(mesh, value=now)
    T.constrain(0.3, mesh.facesLeft | mesh.facesRight)
    conductivity, rate = fipy.FaceVariable(mesh, value=1.0), fipy.Variable(1.0)
    equation = fipy.ImplicitSourceTerm(rate) - fipy.DiffusionTerm(conductivity) == base
    solver = fipy.LinearPCGSolver(tolerance=residual, criterion="initial", iterations=2000)
    marks = np.log1p(np.linspace(0, 1, protocol.WRITES + 1) / onset)
    t, last = 0.0, math.inf
    for low, high in itertools.pairwise(marks):
        for mark in np.linspace(low, high, math.ceil(steps * (high - low) / marks[-1]) + 1)[1:]:
            size = until * onset * np.expm1(mark) - t
            ratio = size / last
            rate.value = (1 + 2 * ratio) / (1 + ratio) / size
            base.value = rate.value * (now + ratio**2 / (1 + 2 * ratio) * (now - before))
            T.value = now + ratio * (now - before)
            conductivity.value = T.faceValue.value**2.5
            equation.solve(T, solver=solver)
            before, now, t, last = now, T.value.copy(), t + size, size
        yield now.reshape(1, points, points).swapaxes(1, 2)


if __name__ == "__main__":
    protocol.main(heat)
