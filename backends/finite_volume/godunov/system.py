"""The Godunov scheme on one grid: its semi-discrete `System`, and its own fully discrete steps."""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import sympy
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.godunov.ghosts import Ghosts
from hybridflow.backends.finite_volume.godunov.problem import GodunovScheme
from hybridflow.backends.finite_volume.kernels.compiled import CompiledEngine
from hybridflow.backends.finite_volume.kernels.engine import Engine
from hybridflow.backends.finite_volume.mesh import Mesh
from hybridflow.problem.equations.algebra import TIME, Expr
from hybridflow.problem.equations.evaluation import evaluate, follow
from hybridflow.problem.equations.inputs import has_inputs
from hybridflow.support.tensors import on_host
from hybridflow.timestepping.control import Advance, Controller, Marcher
from hybridflow.timestepping.integrators import Step
from hybridflow.timestepping.intervals import Interval
from hybridflow.timestepping.system import System

_COURANT = 0.9  # Each sweep is stable up to 1.
_TOO_FAST = 1.3  # A step that ends with a higher Courant number is taken again,
_MOST_SHRINKING = 8  # and at most so many times shorter, since the speeds at its end may be false.
_SHALLOW = 1e-2  # of the largest depth: a velocity in shallower water may be an artefact


class GodunovSystem(System, Advance):
    """The MUSCL-Hancock scheme on one mesh, as semi-discrete equations and as a time stepper.

    As a `System` it gives the time derivative of `y`, which is the state, except that shallow water
    has its depth in place of a surface level. As an `Advance` it takes fully discrete steps, which
    each member of a batch sizes for itself.
    """

    chooses_steps = True

    def __init__(self, scheme: GodunovScheme, mesh: Mesh) -> None:
        self.scheme, self.mesh, self.decomp = scheme, mesh, mesh.decomp
        self.ghosts = Ghosts(scheme, mesh)
        law, water, padded = scheme.law, scheme.water, self.ghosts.mesh
        self._offset = mesh.at_centres(water.offset) if water and not water.offset.is_zero else None
        self._ratios = [(("ratio", axis), spacing) for axis, spacing in enumerate(mesh.spacing)]
        self._fields = {}
        for symbol in filter(law.is_field, law.coefficients):
            expr, wall = law.coefficients[symbol], law.on_walls.get(symbol)
            weight = sympy.S.One if sympy.Tuple(*law.sources).has(symbol) else None
            field = padded.at_wall(expr, *wall) if wall else padded.at_centres(expr, weight)
            self._fields[symbol] = field.checked()
        self.timed = [s for s, expr in law.coefficients.items() if expr.has(TIME)]
        self._steady = [s for s in law.coefficients if s not in self.timed]
        self._inputs = [s for s, expr in law.coefficients.items() if has_inputs(expr)]
        self._compiled = functools.lru_cache(2)(
            lambda dtype, _thread: self._new_engine(CompiledEngine, torch.zeros(0, dtype=dtype))
        )

    def set_coefficients(self, engine: Engine, symbols: Iterable[Expr], t: float) -> None:
        """Load the coefficients `symbols`, at time `t`, into the engine that runs the kernels."""
        for symbol in symbols:
            is_input = symbol in self._inputs
            if field := self._fields.get(symbol):
                values = field.now(t) if is_input else field.at(t)
                engine.set_field("field", symbol, self.ghosts.padded(values[0, 0]))
            else:
                expr, time = self.scheme.law.coefficients[symbol], {TIME: np.float64(t)}
                number = follow(expr, time).squeeze() if is_input else float(evaluate(expr, time))
                engine.set_number(symbol, number)

    def set_step(self, engine: Engine, size: float) -> None:
        """Pass the time step `size`, and its ratio to each spacing, to the kernels' engine."""
        engine.set_number("step", size)
        for key, spacing in self._ratios:
            engine.set_number(key, size / spacing)

    def _new_engine(self, kind: type[Engine], like: Tensor) -> Engine:
        engine = kind(self.ghosts.window.shape, self.scheme.law.size, like)
        self.set_coefficients(engine, self._steady, 0)
        for axis, spacing in enumerate(self.mesh.spacing):
            engine.set_number(("per cell", axis), 1 / spacing)
        return engine

    def _engine(self, y: Tensor) -> Engine:
        """The engine to run the kernels on `y`: compiled code, or torch for GPUs and gradients."""
        if on_host(y) is None or self.scheme.inputs.need_gradients:
            return self._new_engine(Engine, y)
        engine = self._compiled(y.dtype, threading.get_ident())
        self.set_coefficients(engine, [s for s in self._inputs if s in self._steady], 0)
        return engine

    def _shifted(self, state: Tensor, t: float, sign: int) -> Tensor:
        """Convert shallow water's mass variable to the depth (`sign` 1), or back from it (-1).

        The two differ if the equations were written in, say, the surface level.
        """
        if not (self._offset and (water := self.scheme.water)):
            return state
        rows = list(state.unbind(1))
        rows[water.mass] = rows[water.mass] + sign * self._offset.like(state, t)[:, 0]
        return torch.stack(rows, 1)

    def encode(self, state: Tensor, t: float) -> Tensor:
        return self._shifted(state, t, 1)

    def decode(self, y: Tensor, t: float) -> Tensor:
        return self._shifted(y, t, -1)

    def forcing(self, t: float, y: Tensor) -> Tensor:
        engine, rates = self._engine(y), []
        self.set_coefficients(engine, self.timed, t)
        self.set_step(engine, 1.0)
        for member in self.ghosts.window.widen(self.limited(y)):
            state = self.ghosts.fill(engine, engine.load(member))
            parts = [engine.unload(engine.run(each, state)) for each in self.scheme.passes(True)]
            rates.append(torch.stack(parts).sum(0))
        return self.ghosts.window.crop(torch.stack(rates))

    def limited(self, y: Tensor) -> Tensor:
        """Clip a shallow-water state to non-negative depths, and to plausible speeds in thin films.

        The bound is the deep water's largest speed plus `2 sqrt(g h)` at the largest depth. A
        transfer or a correction can leave a discharge where there is next to no water. The state of
        any other law is returned as it is.
        """
        if not (water := self.scheme.water):
            return y
        rows = list(y.unbind(1))
        h = rows[water.mass] = rows[water.mass].clamp(min=0)
        deepest = self.decomp.grid_max(h, y.ndim - 2)
        if self.decomp.anywhere((is_film := h <= _SHALLOW * deepest).any()):
            speeds = sum(rows[c].abs() for c in water.momenta) / torch.where(is_film, math.inf, h)
            fastest = self.decomp.grid_max(speeds, y.ndim - 2)
            most = (fastest + 2 * (water.gravity * deepest).sqrt()) * h
            for c in water.momenta:
                rows[c] = rows[c].clamp(-most, most)
        return torch.stack(rows, 1)

    def __call__(
        self, state: Tensor, intervals: Sequence[Interval], controller: Controller
    ) -> Tensor:
        if controller.tolerance:  # The scheme has no estimate of its error.
            controller = dataclasses.replace(controller, tolerance=None)
        y = self.limited(self.encode(state, intervals[0].time(0)))
        engine, ends = self._engine(y), []
        for member in self.ghosts.window.widen(y):
            sweeps = _Sweeps(self, engine, member)
            is_done = all(controller.march(sweeps.entering(x), x) for x in intervals)
            ends.append(sweeps.fetch() if is_done else y[:1] * math.nan)
        return self.decode(ends[0] if len(y) == 1 else torch.cat(ends), intervals[-1].time(1))


class _LazyStep(Step):
    """A Godunov time step whose state is copied from the kernels' engine only on demand."""

    def __init__(self, system: System, interval: Interval, fetch: Callable[[], Tensor]) -> None:
        self.system, self.interval, self._fetch = system, interval, fetch

    @property
    def state(self) -> Tensor:
        return self._fetch()

    def local_error(self) -> Tensor:
        """Zero, since the scheme has no embedded method to estimate its error by."""
        return 0 * self._fetch()


class _Sweeps(Marcher):
    """Takes the split MUSCL-Hancock time steps of one state `(channel, *space)` on an engine.

    Each step reverses the order of the sweeps and the sources, which makes the splitting second
    order.
    """

    steps_per_limit = 1

    def __init__(self, system: GodunovSystem, engine: Engine, y: Tensor) -> None:
        self._system, self._engine, self._passes = system, engine, system.scheme.passes(False)
        self._fill = functools.partial(system.ghosts.fill, engine)
        # For a state, the inverse of the step at which its Courant number on this rank is 1.
        self._local_rate = functools.partial(engine.largest, system.scheme.limit)
        self._state = self._attempted = engine.load(y)

    def fetch(self) -> Tensor:
        """Copy this rank's part of the current state from the engine, as `(1, channel, *space)`."""
        return self._system.ghosts.window.crop(self._engine.unload(self._state))[None]

    def entering(self, interval: Interval) -> "_Sweeps":
        """Prepare to step through `interval`, at whose start the data may jump, and return self.

        This refreshes the time-dependent coefficients, the ghost cells and the CFL limit.
        """
        self._system.set_coefficients(self._engine, self._system.timed, interval.time(0))
        self._state = self._fill(self._state)
        self._rate = self._system.decomp.highest(self._local_rate(self._state))
        return self

    def stable_rate(self, t: float) -> float:
        return self._rate / _COURANT

    def attempt(self, interval: Interval) -> Step | None:
        system, engine, state = self._system, self._engine, self._state
        system.set_step(engine, interval.size)
        if system.timed:
            system.set_coefficients(engine, system.timed, interval.time(0.5))
            state = self._fill(state)
        for kernels in self._passes:
            state = self._fill(engine.run(kernels, state, [self._state]))
        self._attempted = state
        self._rate = system.decomp.highest(self._local_rate(state))
        if self._rate * interval.size <= _TOO_FAST:
            return _LazyStep(system, interval, self.fetch)
        self._rate = min(self._rate, _MOST_SHRINKING / interval.size)
        return None

    def accept(self, step: Step) -> None:
        self._state, self._passes = self._attempted, self._passes[::-1]
