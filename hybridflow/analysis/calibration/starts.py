"""Judges whether a least-squares fit explains its data, and tries other starts if it may not."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy import stats
from scipy.stats import qmc

from hybridflow.analysis.calibration.optimiser import Fit
from hybridflow.errors import HybridflowError
from hybridflow.support.types import Array

_CLOSE = 0.1  # of the data's spread. A local minimum that is not the best hardly misses by less.
_PLAUSIBLE = 0.01  # the level of the chi-squared test by which a misfit is the given noise
_BETTER_THAN_MEAN = 0.05  # the level of the F-test by which a fit explains more than a constant
_LEVEL = 0.3  # An output that varies by under this share of its data's spread is a constant.
_SAME = 1e-3  # So is one within this share of their mean, which covers data with no spread.
# Other starts lie within these factors of the first, and the nearer go first, since data at even
# times may fit a far value as well. The last serves only if nothing is explained yet.
_REACHES = (2, 10, 100)
_SAMPLES, _FITS = 16, 4  # within each reach: values tried for each parameter, and fits from those
_ON_THE_WAY = 4  # points from a start to the present minimum, between which a ridge may show
_NO_CLIMB = 1e-3  # A smaller rise of the negative log-likelihood may be the solver's error.
_LIKELIER = 3.0  # the gain in log-likelihood for which another minimum replaces the present one


def _cost(fit: Fit, x: Array, given: Mapping[str, float]) -> float:
    """The negative log-likelihood of the unknowns `x`, or infinity if their run fails."""
    try:
        misfits, noise = fit.misfits(x), fit.noise(given, x)
    except HybridflowError:
        return np.inf
    costs = (len(m) * np.log(noise[n]) + m @ m / noise[n] ** 2 / 2 for n, m in misfits.items())
    return float(np.nan_to_num(sum(costs), nan=np.inf))


def _outputs(fit: Fit, given: Mapping[str, float]) -> Iterator[tuple[Array, Array, bool]]:
    """Yield each output's misfits and its data less their mean, and if noise explains those."""
    for name, misfit in fit.misfits(fit.x).items():
        data = fit.measured[name][fit.present[name]]
        squares = misfit @ misfit / given[name] ** 2 if name in given else np.inf
        yield misfit, data - data.mean(), stats.chi2.sf(squares, len(data)) > _PLAUSIBLE


def _is_close(fit: Fit, given: Mapping[str, float]) -> bool:
    """Whether the fit leaves so little of every output that no other start could do much better."""
    return all(
        is_noise or np.linalg.norm(misfit) <= _CLOSE * np.linalg.norm(spread)
        for misfit, spread, is_noise in _outputs(fit, given)
    )


def explains(fit: Fit, given: Mapping[str, float]) -> bool:
    """Whether the fit follows some output better than that one's mean does, or to within noise.

    An output with one measurement is its own mean, and is left out. If all are, the fit passes.
    """
    series = [output for output in _outputs(fit, given) if len(output[0]) > 1]
    for misfit, spread, is_noise in series:
        left, whole = misfit @ misfit, spread @ spread
        freedom = len(fit.x), max(1, len(misfit) - len(fit.x))
        least = stats.f.isf(_BETTER_THAN_MEAN, *freedom) * freedom[0] / freedom[1]
        if is_noise or whole - left > min(least, _CLOSE**-1) * left:
            return True
    return not series


def gives_level(fit: Fit) -> bool:
    """Whether each output is constant at the mean of its data, as in a steady state.

    Such a fit cannot be better than that mean, and is right if the data differ from it by noise.
    """
    outputs = fit.outputs(fit.x)
    return all(
        np.linalg.norm(misfit + spread) <= _LEVEL * np.linalg.norm(spread)
        or np.allclose(outputs[name], np.nanmean(fit.measured[name]), _SAME, 0)
        for name, (misfit, spread, _) in zip(outputs, _outputs(fit, {}))
        if len(misfit) > 1
    )


def _other_starts(fit: Fit, centre: Array, reach: float) -> Array:
    """Unknowns `(start, parameter)` that fill the ranges, or else `reach` about `centre`."""
    count = len(centre)
    half = np.where(fit.is_log, np.log(reach), reach)
    low, high = np.where(np.isfinite(fit.bounds), fit.bounds, [centre - half, centre + half])
    shares = qmc.Halton(count, seed=int(reach)).random(_SAMPLES * count)
    return np.asarray(low + (high - low) * shares)


def _is_another_valley(fit: Fit, start: Array, given: Mapping[str, float]) -> bool:
    """Whether the way from `start` to the fit's minimum climbs anywhere, as a few runs show."""
    costs = [_cost(fit, x, given) for x in np.linspace(start, fit.x, _ON_THE_WAY)]
    return costs[0] < np.inf and max(np.diff(np.nan_to_num(costs))) > _NO_CLIMB


def search(fit: Fit, first: Array, given: Mapping[str, float]) -> None:
    """Move a solved fit to a better minimum, if it is not close and another start finds one.

    `first` has the unknowns that the user started from.
    """
    for reach in _REACHES:
        if _is_close(fit, given) or (reach == _REACHES[-1] and explains(fit, given)):
            return
        best = fit.x
        starts = sorted(_other_starts(fit, first, reach), key=lambda x: _cost(fit, x, given))
        for start in sorted(starts[:_FITS], key=lambda x: float(abs(x - first).max())):
            if not _is_close(fit, given) and _is_another_valley(fit, start, given):
                fit.x = start
                fit.solve(given)
                is_better = _cost(fit, fit.x, given) < _cost(fit, best, given) - _LIKELIER
                fit.x = best = fit.x if is_better else best
