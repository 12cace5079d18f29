"""A method of lines in SciPy alone, and ways to run a problem."""

import numpy as np
from scipy.integrate import solve_ivp

import hybridflow as hf
from hybridflow.backends import FiniteDifferencePrior


def by_scipy(rate, start, times, band=None, **more):
    """`(time, unknown)`."""
    options = {"lband": band, "uband": band} if band else {}
    found = solve_ivp(
        rate, (0, times[-1]), start, "LSODA", times, rtol=1e-9, atol=1e-11, **options, **more
    )
    assert found.success
    return found.y.T


def centres(points, low=0, high=1):
    return low + (high - low) * (np.arange(points) + 0.5) / points


def thinned(values):
    """From three times the cells."""
    return values[..., 1::3]


def planned(problem, until, tolerance, **more):
    model = hf.plan(problem, until, tolerance, progress=False, **more)
    return model.rollout(until=until, progress=False)


def solved(problem, until, steps=1, tolerance=1e-8, **more):
    """By the plain solver on the target grid."""
    prior = FiniteDifferencePrior(problem, tolerance=tolerance)
    return hf.Hybrid(prior, until / steps).rollout(steps, progress=False, **more)


def worst(gaps):
    """The largest RMS among the writes."""
    return np.sqrt((gaps.reshape(len(gaps), -1) ** 2).mean(1)).max()
