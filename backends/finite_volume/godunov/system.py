"""The `System` of the Godunov scheme on one grid, which also takes that scheme's own steps."""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.cells import Cells
from hybridflow.backends.finite_volume.godunov.ghosts import Ghosts
from hybridflow.backends.finite_volume.godunov.problem import Waves
from hybridflow.backends.finite_volume.kernels.compiled import CompiledEngine
from hybridflow.backends.finite_volume.kernels.engine import Engine
from hybridflow.problem.equations.algebra import TIME, Expr
from hybridflow.problem.equations.evaluation import Coefficient, evaluate, follow
from hybridflow.problem.equations.inputs import has_inputs
from hybridflow.support.tensors import on_host
from hybridflow.timestepping.control import Controller
from hybridflow.timestepping.integrators import Step
from hybridflow.timestepping.intervals import Interval
from hybridflow.timestepping.system import System

COURANT = 0.9
_FILM = 1e-2  # of the largest depth
_TOO_FAST = 1.3  # A step that ends with such a Courant number is taken again.


class _LazyStep(Step):
    """Its state is fetched only if an observer asks for it."""

    def __init__(self, system: System, interval: Interval, fetch: Callable[[], Tensor]) -> None:
        self.system, self.interval, self._fetch = system, interval, fetch
        self.gap = lambda: 0 * fetch()

    @property
    def state(self) -> Tensor:
        return self._fetch()


class GodunovSystem(System):
    """`y` is the state, but that it has the depth of shallow water in place of a level."""

    chooses_steps = True

    def __init__(self, waves: Waves, cells: Cells) -> None:
        self.posed, self.cells, law = waves, cells, waves.law
        self.decomp, self._ghosts = cells.decomp, Ghosts(waves, cells)
        self._window = self._ghosts.window
        self._offset = None if waves.offset.is_zero else cells.at_centres(waves.offset)
        self._fields = {s: self._sampled(s) for s in law.coefficients if law.is_field(s)}
        self._timed = [s for s, expr in law.coefficients.items() if expr.has(TIME)]
        self._inputs = [s for s, expr in law.coefficients.items() if has_inputs(expr)]
        self._compiled = functools.lru_cache(2)(
            lambda dtype, _: self._new(CompiledEngine, torch.zeros(0, dtype=dtype))
        )

    def _sampled(self, symbol: Expr) -> Coefficient:
        expr = self.posed.law.coefficients[symbol]
        if symbol in self.posed.at_ends:
            return self._ghosts.cells.at_wall(expr, *self.posed.at_ends[symbol]).checked()
        return self._ghosts.cells.at_centres(expr).checked()

    def _set(self, engine: Engine, symbols: Sequence[Expr], t: float) -> None:
        for symbol in symbols:
            is_input = symbol in self._inputs
            if field := self._fields.get(symbol):
                values = field.now(t) if is_input else field.at(t)
                engine.set_field("field", symbol, self._ghosts.padded(values[0, 0]))
            else:
                expr, time = self.posed.law.coefficients[symbol], {TIME: np.float64(t)}
                number = follow(expr, time).squeeze() if is_input else float(evaluate(expr, time))
                engine.set_number(symbol, number)

    def _new(self, kind: type[Engine], like: Tensor) -> Engine:
        engine, law = kind(self._window.shape, self.posed.law.size, like), self.posed.law
        self._set(engine, [symbol for symbol in law.coefficients if symbol not in self._timed], 0)
        for axis, spacing in enumerate(self.cells.spacing):
            engine.set_number(("per cell", axis), 1 / spacing)
        return engine

    def _engine(self, y: Tensor) -> Engine:
        """Machine code, unless the state lies on a device or torch has to follow what is done."""
        if on_host(y) is None or self.posed.inputs.need_gradients:
            return self._new(Engine, y)
        engine = self._compiled(y.dtype, threading.get_ident())
        self._set(engine, [symbol for symbol in self._inputs if symbol not in self._timed], 0)
        return engine

    def _shifted(self, state: Tensor, t: float, sign: int) -> Tensor:
        if self._offset is None:
            return state
        own = torch.arange(state.shape[1], device=state.device).eq(self.posed.mass or 0)
        found: Tensor = state + sign * own.view(-1, *[1] * (state.ndim - 2)) * self._offset.like(
            state, t
        )
        return found

    def encode(self, state: Tensor, t: float) -> Tensor:
        return self._shifted(state, t, 1)

    def decode(self, y: Tensor, t: float) -> Tensor:
        return self._shifted(y, t, -1)

    def _use_step(self, engine: Engine, size: float, t: float) -> None:
        self._set(engine, self._timed, t)
        engine.set_number("step", size)
        for axis, spacing in enumerate(self.cells.spacing):
            engine.set_number(("ratio", axis), size / spacing)

    def forcing(self, t: float, y: Tensor) -> Tensor:
        engine, rates = self._engine(y), []
        self._use_step(engine, 1.0, t)
        for member in self._window.widen(self.limited(y)):
            state = self._ghosts.fill(engine, engine.load(member))
            parts = [engine.unload(engine.run(own, state)) for own in self.posed.passes(True)]
            rates.append(torch.stack(parts).sum(0))
        return self._window.crop(torch.stack(rates))

    def limited(self, y: Tensor) -> Tensor:
        """No depth is negative, and no film is faster than the deep water could make it.

        A transfer or a correction can leave a discharge where there is next to no water.
        """
        if not (water := self.posed.water):
            return y
        rows, largest = (
            list(y.unbind(1)),
            functools.partial(self.decomp.grid_max, dimension=y.ndim - 2),
        )
        h = rows[water.mass] = rows[water.mass].clamp(min=0)
        if self.decomp.anywhere((is_film := h <= _FILM * (deepest := largest(h))).any()):
            speeds = sum(rows[c].abs() for c in water.momenta) / torch.where(is_film, math.inf, h)
            most = (largest(speeds) + 2 * (water.gravity * deepest).sqrt()) * h
            for c in water.momenta:
                rows[c] = rows[c].clamp(-most, most)
        return torch.stack(rows, 1)

    def pace(self, t: float, y: Tensor) -> float:
        """The inverse of the longest stable step."""
        engine = self._engine(y)
        self._set(engine, self._timed, t)
        states = map(engine.load, self._window.widen(self.limited(y)))
        return max(self._pace(engine, self._ghosts.fill(engine, state)) for state in states)

    def _pace(self, engine: Engine, state: Any) -> float:
        return self.decomp.highest(engine.largest(self.posed.pace, state))

    def _march(
        self, engine: Engine, y: Tensor, intervals: Sequence[Interval], controller: Controller
    ) -> Tensor:
        """Each step takes the passes in the other order, which makes the splitting second order."""
        passes, state = self.posed.passes(False), engine.load(y)
        fill, crop = functools.partial(self._ghosts.fill, engine), self._window.crop

        def present() -> Tensor:
            return crop(engine.unload(state))

        for start, length in intervals:
            self._set(engine, self._timed, Interval(start, length).time(0))
            state, left = fill(state), length
            pace = self._pace(engine, state)
            while left > 0:
                if not pace * length < 1e12:
                    return crop(y) * math.nan
                count = math.ceil(left * max(pace / COURANT, 1 / controller.longest) * (1 - 1e-9))
                interval = Interval(start + length - left, left / max(count, 1))
                self._use_step(engine, interval.size, interval.time(0.5))
                after: Any = fill(state) if self._timed else state
                for own in passes:
                    after = fill(engine.run(own, after, [state]))
                later = self._pace(engine, after)
                if not later * interval.size <= _TOO_FAST:
                    pace = min(later, 8 / interval.size)
                    continue
                state, pace, passes = after, later, passes[::-1]
                left = left - interval.size if count > 1 else 0
                if controller.observe:
                    controller.observe(_LazyStep(self, interval, lambda: present()[None]))
        return present()

    def __call__(
        self, state: Tensor, intervals: Sequence[Interval], controller: Controller
    ) -> Tensor:
        """An `Advance`. Each member of a batch has steps of its own."""
        y = self.limited(self.encode(state, intervals[0].time(0)))
        engine = self._engine(y)
        found = [
            self._march(engine, member, intervals, controller) for member in self._window.widen(y)
        ]
        return self.decode(
            found[0][None] if len(y) == 1 else torch.stack(found), intervals[-1].time(1)
        )
