"""The result of a calibration: standard errors, and warnings where they cannot be trusted."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from hybridflow.analysis.calibration.optimiser import Fit
from hybridflow.model import Hybrid
from hybridflow.support.types import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CONFOUNDED = 0.995  # Two parameters with a higher correlation count as one.
_NO_EFFECT = 1e-7  # A column of the Jacobian below this share of the outputs' size is round-off.
_SINGULAR = 1e-3  # A singular value below this share of the largest marks a free direction.
_INVOLVED = 0.05  # A parameter takes part in a free direction from this component on.
_AT_BOUND = 1e-4  # An unknown this near to a bound, in its own scale, has been stopped by it.
_VAGUE = 0.5  # Above this standard error of its logarithm, a value is hardly determined.
_VISIBLE = 1e-3  # A misfit below this share of the data's spread may be the solver's own error.
_SIGNIFICANCE = 1e-4  # of the chi-squared test of a given noise, so that false alarms are rare
_CORRELATED = 0.4  # the least lag-one autocorrelation of a misfit that is worth a warning
# That autocorrelation has the standard deviation 1/sqrt(n) for n samples of white noise, which
# rarely exceeds so many of them.
_LAG_SIGMAS = 2.7
_REMEDY = "Fix one of them, or measure another output."


@dataclass(frozen=True)
class Calibration:
    """The fitted parameters that `calibrate` returns, with their uncertainty. It prints as a table.

    Attributes:
        values, errors, intervals: Each parameter's value, standard error and 95% confidence
            interval. The error is infinite if the data leave that parameter free.
        correlation: The correlation matrix of the parameters, in the order of `values`.
        noise: The standard deviation of each output's measurements, as it was given or estimated.
        times, measured, fitted: The data, with NaN in its gaps, and the outputs at the `values`.
        warnings: The reasons, if any, to distrust the fit or its errors.
        model: The model that was fitted, for `model.rollout(..., parameters=values)`.
    """

    values: dict[str, float]
    errors: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    correlation: Array
    noise: dict[str, float]
    times: Array
    measured: dict[str, Array]
    fitted: dict[str, Array]
    warnings: list[str]
    model: Hybrid

    def __repr__(self) -> str:
        count = sum(int(np.isfinite(values).sum()) for values in self.measured.values())
        lines = [f"Calibration to {count} measurements, with standard errors"]
        for name, (low, high) in self.intervals.items():
            spread = f"± {self.errors[name]:.2g}  (95%: {low:.5g} to {high:.5g})"
            spread = spread if np.isfinite(self.errors[name]) else "is not determined"
            lines.append(f"{name} = {self.values[name]:.6g} {spread}")
        lines.append("noise: " + ", ".join(f"{x:.2g} in {name}" for name, x in self.noise.items()))
        return "\n  ".join(lines)

    def plot(self) -> "Figure":
        """A matplotlib figure of the fit over the data, and of their difference."""
        from hybridflow.analysis.figures.sweeps import fit_figure

        return fit_figure(self.times, self.measured, self.fitted)


def _covariance(fit: Fit, noise: Mapping[str, float]) -> tuple[Array, Array]:
    """The covariance of a fit's unknowns, and as rows the directions left undetermined.

    The covariance is the pseudo-inverse of `J^T J`, for the Jacobian J of the misfits over their
    noise. It comes from the SVD of J with its columns scaled to length 1.
    """
    jacobian, outputs = fit.jacobian(fit.x, noise), fit.outputs(fit.x)
    weighted = np.concatenate([outputs[n][rows] / noise[n] for n, rows in fit.present.items()])
    lengths = np.linalg.norm(jacobian, axis=0)
    lengths = np.where(lengths > _NO_EFFECT * np.linalg.norm(weighted), lengths, np.inf)
    _, singular, directions = np.linalg.svd(jacobian / lengths, full_matrices=False)
    seen = singular > _SINGULAR * singular.max()
    inverse = directions[seen] / singular[seen, None] / lengths
    return inverse.T @ inverse, directions[~seen]


def _undetermined(fit: Fit, free: Array, deviations: Array, correlation: Array) -> Iterator[str]:
    """Yield a warning for each parameter, or combination of them, that the data do not fix."""
    for row in free:
        first, *others = (name for name, x in zip(fit.names, row) if abs(x) > _INVOLVED)
        if others:
            names = " and ".join([first, *others])
            yield f"The data cannot tell {names} apart: only a combination shows. {_REMEDY}"
        else:
            yield f"The measured outputs do not depend on {first}, so the data cannot give it."
    for i, j in np.argwhere(np.triu(abs(np.nan_to_num(correlation)), 1) > _CONFOUNDED):
        yield (
            f"The data can hardly tell {fit.names[i]} and {fit.names[j]} apart: their "
            f"correlation is {correlation[i, j]:.4f}. {_REMEDY}"
        )
    for k, name in enumerate(fit.names):
        if abs(fit.x[k] - fit.bounds[:, k]).min() < _AT_BOUND:
            yield f"{name} has ended at a bound of its range, so its error is not what it seems."
        elif fit.is_log[k] and _VAGUE < deviations[k] < np.inf:
            yield f"The data hardly determine {name}. If it may change its sign, give it a range."


def _poor_fits(fit: Fit, given: Mapping[str, float]) -> Iterator[str]:
    """Yield a warning for each output whose misfit exceeds its `given` noise, or is correlated."""
    for name, misfit in fit.misfits(fit.x).items():
        squares, count = misfit @ misfit, len(misfit)
        size, lag = np.sqrt(squares / count), misfit[1:] @ misfit[:-1] / (squares or 1)
        is_visible = size > _VISIBLE * np.nanstd(fit.measured[name])
        if name in given and stats.chi2.sf(squares / given[name] ** 2, count) < _SIGNIFICANCE:
            yield (
                f"The fit misses {name} by {size:.2g}, far more than its noise. So the standard "
                "errors are too small."
            )
        elif is_visible and lag > max(_CORRELATED, _LAG_SIGMAS / count**0.5):
            yield (
                f"What the fit leaves of {name} is not noise: it runs in stretches. The equations "
                "or the start may be wrong, or the noise correlated. So the standard errors are "
                "too small."
            )


def assess(fit: Fit, noise: dict[str, float], given: Mapping[str, float]) -> Calibration:
    """Build the `Calibration` of a solved fit, from its linearisation at the optimum.

    `noise` has each output's standard deviation, and `given` those that the user gave. The
    intervals use Student's t distribution if any noise was estimated, and the normal one if not.
    """
    covariance, free = _covariance(fit, noise)
    deviations = np.where((abs(free) > _INVOLVED).any(0), np.inf, np.sqrt(covariance.diagonal()))
    freedom = np.inf if given.keys() == noise.keys() else fit.count - len(fit.x)
    width, values = stats.t.ppf(0.975, freedom) * deviations, fit.values(fit.x)
    with np.errstate(all="ignore"):
        low, high = (fit.values((fit.x + s * width).clip(*fit.bounds)) for s in (-1, 1))
        correlation = covariance / np.outer(deviations, deviations)
    slopes = np.where(fit.is_log, list(values.values()), fit.units)
    errors = dict(zip(fit.names, (abs(slopes) * deviations).tolist()))
    intervals = {n: (min(low[n], high[n]), max(low[n], high[n])) for n in fit.names}
    warnings = [*_undetermined(fit, free, deviations, correlation), *_poor_fits(fit, given)]
    data = fit.times, fit.measured, fit.outputs(fit.x)
    return Calibration(values, errors, intervals, correlation, noise, *data, warnings, fit.model)
