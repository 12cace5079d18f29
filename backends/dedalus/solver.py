"""`build_solver`, which gives a Dedalus script a solver whose steps run in torch."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.dedalus import internals
from hybridflow.backends.dedalus.expressions import LiftedExpressions, lift
from hybridflow.backends.dedalus.imports import d3
from hybridflow.backends.dedalus.mirror import Mirror, Watch
from hybridflow.backends.dedalus.schemes import Multistep, RungeKuttaScheme, Start
from hybridflow.backends.dedalus.unknowns import Unknowns, transforms_for
from hybridflow.backends.lifted.program import Varies
from hybridflow.errors import InputError, UnsupportedError, choice
from hybridflow.parallel.devices import chosen_device
from hybridflow.support.memory import keep_freed_blocks_of_any_size

_PRECISIONS = {
    **dict.fromkeys(("float64", "complex128"), torch.float64),
    **dict.fromkeys(("float32", "complex64"), torch.float32),
}


def _precision(dtype: Any) -> torch.dtype:
    """The real torch type for a user's NumPy or torch type, or its name."""
    name = (
        str(dtype).removeprefix("torch.")
        if isinstance(dtype, torch.dtype | str)
        else np.dtype(dtype).name
    )
    return _PRECISIONS[choice("dtype", name, tuple(_PRECISIONS))]


def _method(scheme: Any) -> Callable[..., RungeKuttaScheme | Multistep]:
    """Return what builds our form of a Dedalus timestepper, from its class or its name."""
    if isinstance(scheme, str):
        scheme = internals.SCHEMES[choice("scheme", scheme, tuple(internals.SCHEMES))]
    for family, method in (
        (internals.RUNGE_KUTTA, RungeKuttaScheme),
        (internals.MULTISTEP, Multistep),
    ):
        if getattr(scheme, "step", None) is family.step:
            return functools.partial(method, scheme)
    raise UnsupportedError(
        f"The scheme {scheme!r} is none of Dedalus's, such as d3.RK222 or d3.SBDF2. One of your "
        "own may change their coefficients, but not their `step`."
    )


def _truncated_by_history(sides: Sequence[Any], variables: Sequence[Any]) -> set[Any]:
    """The fields in products or functions that hold no variable, such as `tanh(mask)`.

    Dedalus truncates those or not, depending on the layout in which a script has left the fields.
    """

    def is_nonlinear(node: Any) -> bool:
        varying = [x for x in internals.operands(node) if x.domain.bases]
        is_product = isinstance(node, internals.arithmetic.Product)
        return len(varying) > is_product and (is_product or not internals.is_linear(node))

    found = (x for x in internals.nodes(*sides) if is_nonlinear(x) and not x.has(*variables))
    return {x for x in internals.nodes(*found) if isinstance(x, d3.Field) and x.domain.bases}


class _Timestepper:
    """Takes the place of a Dedalus timestepper in `solver`, and steps in torch."""

    def __init__(
        self, method: Callable[..., Any], device: Any, dtype: torch.dtype, solver: Any
    ) -> None:
        self._solver, self._transforms = solver, transforms_for(solver.dist)
        self._unknowns = unknowns = Unknowns(solver, self._transforms)
        self.like = torch.zeros(0, dtype=dtype, device=chosen_device(device, unknowns.ranks))
        self._method, self._state = method(), Mirror(unknowns, self.like)
        self.steps, self.stages = self._method.scheme.steps, self._method.scheme.stages
        self._evaluated = [x for x in internals.nodes(*unknowns.sides) if x in unknowns.variables]
        self._delicate = _truncated_by_history(unknowns.sides, unknowns.variables)
        self._iteration = 0  # under Dedalus's name, since scripts reset it to restart a scheme
        self.has_stepped = False

    def read_matrices(self) -> None:
        """Take the solver's M and L anew."""
        self._unknowns.linear = Unknowns(self._solver, self._transforms).linear

    @functools.cached_property
    def lifted(self) -> LiftedExpressions:
        """The right side. It is lifted when first needed, by when the script has set its fields."""
        unknowns = self._unknowns
        return lift(unknowns, unknowns.sides, unknowns.right_side, "the whole right side")

    @functools.cached_property
    def _watch(self) -> Watch:
        return Watch(self.lifted, self._unknowns.ranks, self.like.device)

    def _forcing(self, t: float, y: Tensor) -> Tensor:
        """The right side F at the time `t` and the modes `y`."""
        self._solver.sim_time = t  # A script's own function may read it.
        return self._run(y, y.new_full([1] * (self._solver.dist.dim + 2), t, dtype=torch.float64))[
            0
        ]

    def _first_forcing(self, y: Tensor, now: dict[str, Any]) -> Tensor:
        """Run the handlers that are due `now`, follow the script's fields, and return F at `y`.

        Dedalus evaluates F too where only that gives its very result: if the truncation depends on
        what the script has just done, or if a handler may share a term that is the script's code.
        """
        due, first = internals.due_handlers(self._solver, now), None
        changed = self._watch.changed() if self.has_stepped else []
        is_delicate = any(self.lifted.fields[k] in self._delicate for k in changed)
        if not self.has_stepped or is_delicate or (due and self.lifted.program.unlifted):
            first = self._unknowns.right_side_by_dedalus(due, **now)
        elif due:
            self._solver.evaluator.evaluate_handlers(due, **now)
        if (
            changed := self._watch.changed() if first is not None or due else changed
        ) or not self.has_stepped:
            self._watch.read(changed)
            self._run = self.lifted.program.given(self._watch.constants, y.dtype)
        return (
            self._forcing(now["sim_time"], y)
            if first is None
            else torch.from_numpy(first)[:, None].to(y)
        )

    @torch.no_grad()
    def step(self, dt: float, wall_time: float) -> None:
        """Run the handlers that are due, and advance the solver's state and time by `dt`."""
        solver, y, t = self._solver, self._state.read(), self._solver.sim_time
        now = {"iteration": solver.iteration, "wall_time": wall_time, "sim_time": t, "timestep": dt}
        start = Start(t, y, self._first_forcing(y, now), self._iteration)
        end = self._method.step(self._unknowns.linear, self._forcing, start, float(dt))
        self._state.write(end, self._evaluated)
        solver.sim_time, self._iteration, self.has_stepped = t + dt, self._iteration + 1, True

    @functools.cached_property
    def _round_trip(self) -> Callable[..., list[Tensor]]:
        unknowns = self._unknowns
        graph = unknowns.graph()
        y = graph.input(Varies.WITH_STATE, unknowns.size)
        matrices, fields = list(map(unknowns.to_field, unknowns.variables)), []
        for matrix, spectrum in zip(matrices, map(internals.spectrum, unknowns.variables)):
            on_grid = graph.transformed(graph.linear([matrix], [y]), spectrum)
            fields.append(graph.transformed(on_grid, spectrum))
        return graph.program([graph.linear([x.T.tocsr() for x in matrices], fields)]).given(
            [], self.like.dtype
        )

    @torch.no_grad()
    def make_real(self) -> None:
        """Take the state to the grid and back, which removes what no real field has."""
        self._state.write(self._round_trip(self._state.read())[0], self._unknowns.variables)


class LiftedSolver(internals.InitialValueSolver):  # type: ignore[misc]
    """A Dedalus solver of an initial value problem whose steps run in torch. See `build_solver`."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self._stepper: _Timestepper | None = None
        super().__init__(*arguments, **options)
        self._stepper = self.timestepper

    @property
    def report(self) -> dict[str, Any]:
        """Where it runs, and under "unlifted" the terms that Dedalus still evaluates.

        On several ranks those are None until the first step, since all ranks lift together.
        """
        stepper = self._stepper
        assert stepper is not None
        is_known = stepper.has_stepped or self.dist.comm.size == 1
        return {
            "device": str(stepper.like.device),
            "dtype": str(stepper.like.dtype).removeprefix("torch."),
            "unlifted": stepper.lifted.program.unlifted if is_known else None,
        }

    def build_matrices(self, *arguments: Any, **options: Any) -> None:
        super().build_matrices(*arguments, **options)
        if self._stepper:
            self._stepper.read_matrices()

    def enforce_hermitian_symmetry(self, fields: Sequence[Any]) -> None:
        if (
            fields is self.state
            and self.timestepper is self._stepper
            and not self.report["unlifted"]
        ):
            cast(_Timestepper, self.timestepper).make_real()
        else:
            super().enforce_hermitian_symmetry(fields)


def build_solver(
    problem: Any,
    scheme: Any,
    *arguments: Any,
    device: Any = "cpu",
    dtype: Any = None,
    **options: Any,
) -> LiftedSolver:
    """Build a solver for a `d3.IVP` whose steps run in torch, in place of `problem.build_solver`.

        solver = build_solver(problem, d3.RK222, device="cuda", dtype=np.float32)

    The rest of a script stays as it is: its loop, CFL, handlers, flow properties and `load_state`.
    It may read or change any field between steps. `solver.report` names the terms, such as a
    `GeneralFunction`, that Dedalus still evaluates on the host.

    Args:
        scheme: One of Dedalus's timesteppers, or its name.
        device: Where the steps run. Handlers run in Dedalus, on the host.
        dtype: The precision of the steps, float32 or float64. Default: the problem's.
        arguments, options: Those of Dedalus's `build_solver`.
    """
    if not isinstance(problem, d3.IVP):
        raise InputError(
            f"build_solver takes a d3.IVP, not {type(problem).__name__}. Keep "
            "problem.build_solver() for boundary value and eigenvalue problems."
        )
    keep_freed_blocks_of_any_size()
    precision = _precision(problem.dtype if dtype is None else dtype)
    stepper = functools.partial(_Timestepper, _method(scheme), device, precision)
    return LiftedSolver(problem, stepper, *arguments, **options)
