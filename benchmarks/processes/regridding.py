"""Interpolation of a rival's state `(channel, *points)` to a grid of other `points`."""

import numpy as np
from scipy import fft, signal
from scipy.interpolate import make_interp_spline


def _centres(count):
    return (np.arange(count) + 0.5) / count


def fourier(values, points):
    """The trigonometric interpolant, along the last axes."""
    for axis, count in enumerate(points, -len(points)):
        values = signal.resample(values, count, axis=axis)
    return values


def fourier_chebyshev(values, points):
    """A Fourier series along x, and a polynomial through Chebyshev's Gauss points along z."""
    degrees = np.arange(values.shape[-1])
    series = fft.dct(values, norm="forward") * np.where(degrees, 2, 1)
    values = series @ np.cos(np.pi * np.outer(degrees, _centres(points[1])))
    return signal.resample(values, points[0], axis=1)


def cell_centres(values, points):
    """A cubic spline through values at the cells' centres."""
    for axis, count in enumerate(points, 1):
        spline = make_interp_spline(_centres(values.shape[axis]), values, axis=axis)
        values = spline(_centres(count))
    return values


def cell_averages(values, points):
    """Differences of a cubic spline through the running integral, which conserves the total."""
    for axis, count in enumerate(points, 1):
        old = values.shape[axis]
        integral = np.insert(values.cumsum(axis, float) / old, 0, 0, axis)
        spline = make_interp_spline(np.linspace(0, 1, old + 1), integral, axis=axis)
        values = count * np.diff(spline(np.linspace(0, 1, count + 1)), axis=axis)
    return values
