"""The least-squares problem of a calibration, for SciPy's trust-region method."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy.optimize import least_squares

from hybridflow.accuracy.runs import PlanCertifier
from hybridflow.errors import HybridflowError, InputError, InstabilityError, PastTableError
from hybridflow.io.measurements import read_measurements
from hybridflow.model import Hybrid
from hybridflow.problem.problem import Problem
from hybridflow.simulation.courses import SimulationRequest
from hybridflow.simulation.differentiable import Simulator
from hybridflow.support.types import Array

_STEP = 1e-4  # of a value, for the Jacobian. It is far above what a solver's iterations leave.
_MOST_ROUNDS = 5  # of fitting, and estimating the noise anew. Two or three are usual.
_SETTLED = 1.1  # Weights whose ratios change by under this factor hardly move the optimum.
_LEAST_NOISE = 1e-9  # of an output's largest measurement, so that an exact fit has finite weights
# SciPy's stopping rules. They are loose, since each evaluation is a run with an error of its own.
_STOPPING = {"ftol": 1e-5, "xtol": 1e-6, "max_nfev": 60}


class Fit:
    """A weighted least-squares fit of the parameters `names` to measured time series.

    A parameter that keeps its sign has the value `unit * exp(x)`, and any other `unit * x`. The
    `data` are as `calibrate` takes them, `bounds` has the ranges of some parameters, and `show`
    is told the values that are being tried.

    Attributes:
        x: The present unknowns, `(parameter,)`.
        units, is_log: Each parameter's unit, and whether its unknown is a logarithm.
        bounds: The lower and upper limits of the unknowns, `(2, parameter)`.
        times, measured: The times of the data, and each output's values, with NaN in its gaps.
        present: For each output, a mask of the times at which it was measured.
    """

    def __init__(
        self, problem: Problem, data: Any, names: list[str], bounds: Any, show: Any, **dates: Any
    ) -> None:
        initial = problem.timed_state()
        start, shapes = initial.time, problem.outputs_at(initial.values, initial.time)
        series = [n for n, x in shapes.items() if x.size == 1 and x.dtype.kind == "f"]
        series += [n for n in problem.state_fields if problem.fields.get(n) == "uniform"]
        self.times, self.measured = read_measurements(data, series, **dates)
        if self.times[0] < start or self.times[-1] <= start:
            raise InputError(
                f"The run starts at t = {start:g}, and the measurements must lie after that."
            )
        writes, self._rows = np.unique(np.r_[0, self.times - start], return_inverse=True)
        self.until, self.names, self._show = float(writes[-1]), names, show
        self._request = SimulationRequest(
            until=self.until, writes=writes[1:].tolist(), fields=list(self.measured)
        )
        self.present = {name: np.isfinite(values) for name, values in self.measured.items()}
        first = np.array([problem.parameters[name] for name in names])
        ends = np.array([bounds.get(name, (-np.inf, np.inf)) for name in names]).T
        first = first.clip(*ends)
        self.is_log = (first != 0) & (np.isinf(ends[0]) | (ends[0] * ends[1] > 0))
        widths = np.where(np.isfinite(ends[1]), ends[1] - ends[0], 1)
        self.units = np.where(first != 0, first, widths)
        self.x = np.where(self.is_log, 0.0, first / self.units)
        with np.errstate(all="ignore"):
            scaled = ends / self.units
            ends = np.where(self.is_log & np.isfinite(ends), np.log(scaled), scaled)
        self.bounds = np.sort(ends, 0)
        self._known: dict[bytes, dict[str, Array]] = {}

    @property
    def count(self) -> int:
        """The number of measured values, over all outputs."""
        return sum(int(x.sum()) for x in self.present.values())

    def use(self, model: Hybrid) -> None:
        """Use `model` for all further runs, on steps that are checked at the present values."""
        self.model, self._known = model, {}
        self.simulator = Simulator(model.parts, PlanCertifier())
        self.outputs(self.x)
        self.simulator.is_pinned = True

    def values(self, x: Array) -> dict[str, float]:
        """Convert the optimiser's scaled unknowns `x` to the parameters' values, by name."""
        return dict(zip(self.names, (self.units * np.where(self.is_log, np.exp(x), x)).tolist()))

    def _simulated(self, parameters: Any, for_slopes: bool = False) -> dict[str, Array]:
        """Each output `(time, ...)` at the data's times, for one or a list of sets of values."""
        with torch.no_grad():
            run = self.simulator(parameters, self._request, for_slopes)
        return {name: run[name].cpu().numpy()[self._rows[1:]] for name in self.measured}

    def outputs(self, x: Array) -> dict[str, Array]:
        """Simulate at the optimiser's unknowns `x`, and return each output at the data's times."""
        if (key := x.tobytes()) not in self._known:
            values = self.values(x)
            self._show(", ".join(f"{name} = {value:.5g}" for name, value in values.items()))
            self._known[key] = self._simulated(values)
        return self._known[key]

    def misfits(self, x: Array) -> dict[str, Array]:
        """Each output's simulated less its measured values, for the optimiser's unknowns `x`."""
        outputs = self.outputs(x)
        return {n: (outputs[n] - values)[self.present[n]] for n, values in self.measured.items()}

    def weighted(self, x: Array, noise: Mapping[str, float]) -> Array:
        """The least-squares residual at the unknowns `x`: all misfits, each over its `noise`.

        It is infinite if the simulation fails, so that the optimiser steps back.
        """
        try:
            return np.concatenate([misfit / noise[n] for n, misfit in self.misfits(x).items()])
        except HybridflowError:
            return np.full(self.count, np.inf)

    def jacobian(self, x: Array, noise: Mapping[str, float]) -> Array:
        """The Jacobian `(measurement, parameter)` of the fit's residual, by finite differences."""
        steps = np.where(x + _STEP <= self.bounds[1], _STEP, -_STEP)
        try:
            runs = self._simulated(list(map(self.values, [x, *(x + np.diag(steps))])), True)
        except (
            InstabilityError,
            PastTableError,
        ):  # The values are at the edge of those that have a solution.
            return np.zeros((self.count, len(x)))
        rows = np.concatenate([runs[n][present] / noise[n] for n, present in self.present.items()])
        return np.asarray(np.nan_to_num((rows[:, 1:] - rows[:, :1]) / steps, posinf=0, neginf=0))

    def noise(self, given: Mapping[str, float], x: Array) -> dict[str, float]:
        """The standard deviation of each output's measurements: as `given`, or else estimated.

        The estimate is `sqrt(mean(misfit^2)/(1 - p/n))`, for p unknowns `x` and n measurements.
        """
        misfits = self.misfits(x)
        share = 1 - len(self.names) / sum(map(len, misfits.values()))
        floors = {n: _LEAST_NOISE * np.nanmax(abs(x)) + 1e-300 for n, x in self.measured.items()}
        return {
            n: given.get(n) or max(float(np.sqrt(np.mean(x**2) / share)), floors[n])
            for n, x in misfits.items()
        }

    def solve(self, given: Mapping[str, float]) -> tuple[dict[str, float], bool]:
        """Solve the least-squares problem, and leave the optimum in `self.x`.

        Returns each output's noise, a standard deviation, and whether SciPy converged. Outputs are
        weighted by their noise. Where it is not `given`, it is estimated anew after each fit, until
        the weights settle.
        """
        noise = self.noise(given, self.x)
        for _ in range(_MOST_ROUNDS):
            # The optimiser's first radius is the length of its start, so it starts from ones.
            shift = self.x - 1
            result = least_squares(
                lambda y, noise=noise, shift=shift: self.weighted(y + shift, noise),
                np.ones(len(shift)),
                lambda y, noise=noise, shift=shift: self.jacobian(y + shift, noise),
                self.bounds - shift,
                **_STOPPING,
            )
            self.x, before = result.x + shift, noise
            noise = self.noise(given, self.x)
            ratios = [noise[name] / before[name] for name in noise]
            if max(ratios) < _SETTLED * min(ratios):
                break
        return noise, result.status > 0
