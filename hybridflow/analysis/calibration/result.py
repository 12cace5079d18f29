"""What a fit has found: its standard errors, and what they must not be trusted for."""

import math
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

_CONFOUNDED = 0.995  # the correlation from which two parameters count as one
_SINGULAR = 1e-3  # of the Jacobian's largest singular value, with its columns at length 1
_REMEDY = "Fix one of them, or measure another output."


@dataclass(frozen=True)
class Calibration:
    """What `calibrate` found. Printing it gives a table.

    Attributes:
        values, errors: Of each fitted parameter. A standard error is infinite if the data leave
            that parameter free. `intervals` are those of 95%.
        correlation: Between the parameters, in their order.
        noise: The standard deviation of each output's measurements, as it was given or estimated.
        times, measured, fitted: The data, with NaN in its gaps, and the outputs at the `values`.
        model: For `model.rollout(..., parameters=values)`.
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
            lines.append(
                f"{name} = {self.values[name]:.6g} "
                + (spread if math.isfinite(self.errors[name]) else "is not determined")
            )
        lines.append("noise: " + ", ".join(f"{x:.2g} in {name}" for name, x in self.noise.items()))
        return "\n  ".join(lines)

    def plot(self) -> "Figure":
        """A matplotlib figure of the fit over the data, and of their difference."""
        from hybridflow.analysis.figures.sweeps import fit_figure

        return fit_figure(self.times, self.measured, self.fitted)


def _covariance(fit: Fit, noise: Mapping[str, float]) -> tuple[Array, Array]:
    """Of the unknowns, and the directions in which the data leave them free, as rows."""
    jacobian, outputs = fit.jacobian(fit.x, noise), fit.outputs(fit.x)
    size = np.linalg.norm(
        np.concatenate([outputs[n][x] / noise[n] for n, x in fit.present.items()])
    )
    lengths = np.linalg.norm(jacobian, axis=0)
    lengths = np.where(lengths > 1e-7 * size, lengths, np.inf)
    _, singular, directions = np.linalg.svd(jacobian / lengths, full_matrices=False)
    seen = singular > _SINGULAR * singular.max()
    inverse = directions[seen] / singular[seen, None] / lengths
    return inverse.T @ inverse, directions[~seen]


def _undetermined(fit: Fit, free: Array, deviations: Array, correlation: Array) -> Iterator[str]:
    for row in free:
        first, *others = (name for name, x in zip(fit.names, row) if abs(x) > 0.05)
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
        if abs(fit.x[k] - fit.bounds[:, k]).min() < 1e-4:
            yield f"{name} has ended at a bound of its range, so its error is not what it seems."
        elif fit.is_log[k] and 0.5 < deviations[k] < np.inf:
            yield f"The data hardly determine {name}. If it may change its sign, give it a range."


def _poor(fit: Fit, given: Mapping[str, float]) -> Iterator[str]:
    for name, own in fit.misfits(fit.x).items():
        size, lag = np.sqrt(np.mean(own**2)), own[1:] @ own[:-1] / (own @ own or 1)
        is_visible = size > 1e-3 * np.nanstd(fit.measured[name])
        if name in given and stats.chi2.sf(own @ own / given[name] ** 2, len(own)) < 1e-4:
            yield (
                f"The fit misses {name} by {size:.2g}, far more than its noise. So the standard "
                "errors are too small."
            )
        elif is_visible and lag > max(0.4, 2.7 / len(own) ** 0.5):
            yield (
                f"What the fit leaves of {name} is not noise: it runs in stretches. The equations "
                "or the start may be wrong, or the noise correlated. So the standard errors are "
                "too small."
            )


def summarised(fit: Fit, noise: dict[str, float], given: Mapping[str, float]) -> Calibration:
    """`given` has the noise that was not estimated."""
    covariance, free = _covariance(fit, noise)
    deviations = np.where((abs(free) > 0.05).any(0), np.inf, np.sqrt(covariance.diagonal()))
    freedom = np.inf if given.keys() == noise.keys() else fit.count - len(fit.x)
    width, values = stats.t.ppf(0.975, freedom) * deviations, fit.values(fit.x)
    with np.errstate(all="ignore"):
        low, high = (fit.values((fit.x + s * width).clip(*fit.bounds)) for s in (-1, 1))
        correlation = covariance / np.outer(deviations, deviations)
    slopes = np.where(fit.is_log, list(values.values()), fit.units)
    errors = dict(zip(fit.names, (abs(slopes) * deviations).tolist()))
    intervals = {n: (min(low[n], high[n]), max(low[n], high[n])) for n in fit.names}
    doubts = [*_undetermined(fit, free, deviations, correlation), *_poor(fit, given)]
    rest = fit.times, fit.measured, fit.outputs(fit.x), doubts, fit.model
    return Calibration(values, errors, intervals, correlation, noise, *rest)
