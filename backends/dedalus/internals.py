"""All that we read of Dedalus beyond its public interface, as plain arrays and functions.

That is the matrices of its subproblems, the functions of its bases, and how its evaluator runs the
operators of an expression. The version of Dedalus is bounded for the sake of this module.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from dedalus.core import arithmetic, operators, timesteppers
from dedalus.core import basis as bases
from dedalus.core.evaluator import Evaluator
from dedalus.core.field import Field, LockedField, Operand
from dedalus.core.future import Future, FutureLockedField
from dedalus.core.solvers import InitialValueSolver
from dedalus.tools.exceptions import NonlinearOperatorError

from hybridflow.backends.dedalus.fields import channels, components, is_complex, put, values_of
from hybridflow.backends.dedalus.spectra import AxisBasis, Spectrum
from hybridflow.backends.lifted.sparse import real_form
from hybridflow.errors import UnsupportedError
from hybridflow.support.scoped import assigned
from hybridflow.support.types import Array

__all__ = ["InitialValueSolver", "NonlinearOperatorError", "Operand", "arithmetic", "operators"]

SCHEMES = {name: getattr(timesteppers, name) for name in timesteppers.__all__}
RUNGE_KUTTA, MULTISTEP = timesteppers.RungeKuttaIMEX, timesteppers.MultistepIMEX


# The left side.


class Subproblem(NamedTuple):
    """One block of M and L, in real form, which serves one or more sets of coupled modes.

    `equations` and `variables` are `(row, set)`. They place each row and each column among the flat
    channels of all right sides, and of all variables.
    """

    mass: Any
    linear: Any
    equations: Array
    variables: Array


def subproblems(solver: Any) -> Iterator[Subproblem]:
    """Iterate over this rank's blocks of the matrices of a Dedalus solver."""

    def numbered(operands: Sequence[Any]) -> list[tuple[Any, Array]]:
        numbers, start = [], 0
        for x in operands:
            shape = (
                *components(x),
                1 + is_complex(solver),
                *x.dist.coeff_layout.local_shape(x.domain, 1),
            )
            flat = np.arange(start, start := start + math.prod(shape)).reshape(shape)
            numbers.append((x, np.moveaxis(flat, len(x.tensorsig), -1)))
        return numbers

    def places(part: Any, numbers: list[tuple[Any, Array]], kept: Any) -> Array:
        parts = 1 + is_complex(solver)
        columns = [
            np.concatenate([flat[modes.field_slices(x)].reshape(-1, parts) for x, flat in numbers])
            for modes in part.subsystems
        ]
        return np.reshape(np.stack(columns, -1)[kept.indices], (-1, len(columns)))

    sides = numbered([equation["F"] for equation in solver.problem.equations])
    variables = numbered(solver.state)
    for part in (x for x in solver.subproblems if x.size):
        mass, linear = (real_form(x) if is_complex(solver) else x for x in (part.M_min, part.L_min))
        rows, columns = (
            places(part, sides, part.pre_left),
            places(part, variables, part.pre_right_pinv),
        )
        yield Subproblem(mass, linear, rows, columns)


def due_handlers(solver: Any, now: Mapping[str, Any]) -> list[Any]:
    """Return a solver's handlers, but that of its right side, whose time has come `now`."""
    return [x for x in solver.evaluator.handlers if x.group != "F" and x.check_schedule(**now)]


def before_evaluating(solver: Any, prepare: Callable[[float], None]) -> None:
    """Have a Dedalus solver call `prepare` with its time, before it evaluates a right side."""
    evaluate = solver.evaluator.evaluate_handlers

    def prepared(*arguments: Any, **options: Any) -> None:
        prepare(solver.sim_time)
        evaluate(*arguments, **options)

    solver.evaluator.evaluate_handlers = prepared


def transpose_singly(dist: Any) -> None:
    """Make Dedalus's MPI transposes send one field at a time, and not all in one message."""

    def singly(transpose: Any, fields: list[Any]) -> None:
        for each in fields:
            transpose(each)

    for path in dist.paths:
        if hasattr(path, "comm_sub"):
            path.increment_group = functools.partial(singly, path.increment_single)
            path.decrement_group = functools.partial(singly, path.decrement_single)


# The bases.

_KINDS: dict[Any, list[str]] = {
    bases.FourierBase: ["periodic"],
    bases.Jacobi: ["open"],
    bases.SphereBasis: ["periodic", "pole"],
    bases.DiskBasis: ["periodic", "centre"],
    bases.AnnulusBasis: ["periodic", "open"],
    (bases.ShellBasis, bases.ShellRadialBasis): ["periodic", "pole", "open"],
    (bases.BallBasis, bases.BallRadialBasis): ["periodic", "pole", "centre"],
}


def kinds_of(domain: Any) -> list[Any]:
    """Classify each axis of a Dedalus domain as "periodic", "open", "pole" or "centre".

    These are the kinds of ghost cells in `Edge`. An axis without a basis gives None.
    """
    by_axis: list[Any] = [None] * domain.dist.dim
    for basis in domain.bases:
        kinds = next((kinds for base, kinds in _KINDS.items() if isinstance(basis, base)), None)
        if kinds is None:
            raise UnsupportedError(f"{type(basis).__name__} is not supported.")
        first = domain.dist.first_axis(basis)
        by_axis[first : first + len(kinds)] = kinds
    return by_axis


def _jacobi(
    size: int, points: int, grid: Sequence[float], functions: Sequence[float], factor: Any = 1
) -> AxisBasis:
    """Jacobi polynomials with the parameters `functions`, times a `factor`, on another's `grid`."""

    def matrix(_: Any, __: int, to_grid: bool) -> Array:
        plan = bases.Jacobi.transforms["matrix"](points, size, *functions, *grid)
        return np.asarray(
            (plan.backward_matrix.T * factor).T if to_grid else plan.forward_matrix / factor, float
        )

    return AxisBasis("functions", size, points, matrix)


def _colatitude(basis: Any, operand: Any, axis: int, points: int) -> AxisBasis:
    """The spin-weighted spherical harmonics of a field on the sphere `basis`."""

    def matrix(spin: int, order: int, to_grid: bool) -> Any:
        plan = basis.transform_plan(operand.dist, points, spin)
        return (plan._backward_SWSH_matrices if to_grid else plan._forward_SWSH_matrices).get(order)

    spins = [
        (abs(spin), spin < 0) for spin in basis.spin_weights(operand.tensorsig).ravel().tolist()
    ]
    return AxisBasis("functions", basis.Lmax + 1, points, matrix, basis, spins)


def _radius(basis: Any, operand: Any, axis: int, shape: Sequence[int], scale: float) -> AxisBasis:
    """The radial functions of a field in a disk, an annulus, a ball or a shell."""
    radial, signature = (
        getattr(basis, "radial_basis", basis) if basis.dim == 3 else basis,
        operand.tensorsig,
    )
    size, points = radial.Nmax + 1, shape[axis]
    if isinstance(radial, bases.AnnulusBasis | bases.ShellRadialBasis):
        factor = radial.radial_transform_factor(scale, 1, radial.k)
        return _jacobi(size, points, radial.alpha, np.add(radial.alpha, radial.k), factor)

    def in_disk(spin: int, order: int, to_grid: bool) -> Any:
        plan = basis.transform_plan(operand.dist, tuple(shape), axis, spin)
        return (plan._backward_matrices if to_grid else plan._forward_matrices).get(order)

    @functools.cache
    def ball_plan(regularity: int) -> Any:
        # The plan is that of no one component. The matrix that mixes those drops forbidden ones.
        degrees = [x for x in basis.ell_maps(operand.dist) if x[0] + regularity >= 0]
        kind = radial.transforms[radial.radius_library]
        return kind(shape, size, axis, degrees, (), regularity, radial.k, radial.alpha)

    def in_ball(regularity: int, degree: int, to_grid: bool) -> Any:
        plan = ball_plan(regularity)
        return (plan._backward_GSZP_matrix if to_grid else plan._forward_GSZP_matrix).get(degree)

    matrix, weights = (
        (in_disk, basis.spin_weights) if basis.dim == 2 else (in_ball, radial.regularity_classes)
    )
    classes = [(weight, False) for weight in weights(signature).ravel().tolist()]
    return AxisBasis("functions", size, points, matrix, basis, classes)


def _axes(
    basis: Any, operand: Any, shape: Sequence[int], scales: Sequence[float]
) -> list[AxisBasis]:
    """The functions along each axis of one `basis` of a field, whose grid has `shape`."""
    first, signature = operand.dist.first_axis(basis), operand.tensorsig
    if isinstance(basis, bases.Jacobi):
        return [_jacobi(basis.size, shape[first], (basis.a0, basis.b0), (basis.a, basis.b))]
    axes = [AxisBasis("complex" if is_complex(operand) else "real", basis.shape[0], shape[first])]
    if basis.dim == 1:
        return axes
    spinning = getattr(basis, "sphere_basis", basis)
    if isinstance(spinning, bases.SphereBasis):
        axes.append(_colatitude(spinning, operand, first + 1, shape[first + 1]))
    elif basis.dim == 3:  # A radial basis is constant over the sphere.
        axes.append(AxisBasis())
    if len(axes) < basis.dim:
        last = first + len(axes)
        axes.append(_radius(basis, operand, last, shape, scales[last]))
    factors = zip(spinning.spin_recombination_factors(signature), signature)
    axes[1].spin = np.eye(1)
    for factor, system in factors:
        axes[1].spin = np.kron(axes[1].spin, np.eye(system.dim) if factor is None else factor)
    if basis.dim == 3:
        mixes = functools.partial(
            getattr(basis, "radial_basis", basis).radial_recombinations, signature
        )
        axes[2].regularity = lambda degree: mixes((degree,))[degree] if signature else np.eye(1)
    return axes


def spectrum(operand: Any, scales: Any = None) -> Spectrum:
    """Describe a field or an expression, with its grid at `scales` or else the dealiasing ones."""
    dist, domain, layout = operand.dist, operand.domain, operand.dist.coeff_layout
    kinds_of(domain)  # It refuses bases that we do not know.
    scales = dist.remedy_scales(scales or domain.dealias)
    shape = tuple(map(int, dist.grid_layout.global_shape(domain, scales)))
    axes = [AxisBasis() for _ in shape]
    for basis in domain.bases:
        first = dist.first_axis(basis)
        axes[first : first + basis.dim] = _axes(basis, operand, shape, scales)
    places = np.meshgrid(*layout.local_elements(domain, 1), indexing="ij")
    sines = np.array([place % pair for place, pair in zip(places, layout.group_shape(domain))])
    numbers, count = layout.local_group_arrays(domain, scales=1), math.prod(components(operand))
    return Spectrum(
        axes, numbers, sines, count, is_complex(operand), (domain, shape, is_complex(operand))
    )


# The operators of a right side.


def operands(node: Any) -> list[Any]:
    """The fields and expressions on which an operator acts. A field or a number has none."""
    return [x for x in getattr(node, "original_args", ()) if isinstance(x, Operand)]


def nodes(*expressions: Any) -> list[Any]:
    """Some expressions and all fields and operators within them, once each and depth first."""
    found: dict[Any, None] = {}
    waiting = [x for x in expressions[::-1] if isinstance(x, Operand)]
    while waiting:
        if (node := waiting.pop()) not in found:
            found[node] = None
            waiting += operands(node)[::-1]
    return list(found)


def number_in(node: Any) -> Any:
    """The number by which an operator multiplies its operand, or to whose power it raises it."""
    return next(x for x in node.original_args if not isinstance(x, Operand))


def is_built_in(node: Any) -> bool:
    """Whether an operator is one of Dedalus's own. One of a script's may do anything."""
    return bool(type(node).__module__.startswith("dedalus."))


def is_linear(node: Any) -> bool:
    """Whether an operator is linear, and acts point by point if it acts on the grid."""
    if isinstance(node, FutureLockedField):  # Most of these interpolate on the grid.
        return isinstance(node, operators.Lock)
    return isinstance(
        node, operators.LinearOperator | arithmetic.Add | arithmetic.MultiplyNumberField
    )


def product_tensor(node: Any) -> Array:
    """The weight `(first, second, result)` of each pair of components in a product of fields."""
    return np.asarray(node.GammaCoord(*(x.tensorsig for x in (*operands(node), node))))


def blank(operand: Any, layout: str) -> Any:
    """A field of zeros like `operand`, at its dealiasing scales."""
    made = Field(operand.dist, operand.domain.bases, None, operand.tensorsig, operand.dtype)
    made[layout, made.domain.dealias] = 0
    return made


def actions(
    node: Any, layout: str
) -> list[tuple[Callable[[Array], Array], tuple[int, ...]]] | None:
    """Return what a linear operator does to each operand's channels, with the shape of those.

    Returns None if the operator cannot act in `layout`, as across ranks.
    """
    given = [blank(x, layout) if isinstance(x, Operand) else x for x in node.original_args]
    fields, result = [x for x in given if isinstance(x, Operand)], blank(node, layout)
    with assigned(node, args=given):
        if not node.check_conditions() and layout == "c":
            return None

    def act(chosen: Any, values: Array) -> Array:
        for x in (*fields, result):
            x[layout] = 0
        put(chosen, values, layout)
        with assigned(node, args=given):
            node.operate(result)
        return channels(result).copy()

    return [(functools.partial(act, x), channels(x).shape) for x in fields]


class Evaluation:
    """Evaluates expressions together, as Dedalus does a right side or the tasks of a handler."""

    def __init__(self, expressions: Sequence[Any]) -> None:
        self._evaluator = Evaluator(expressions[0].dist, {})
        self._handler = self._evaluator.add_system_handler()
        for expression in expressions:
            self._handler.add_task(expression, name="")
        self.expressions = [task["operator"] for task in self._handler.tasks]

    def __call__(self, handlers: Sequence[Any] = (), **now: Any) -> list[Array]:
        """Return the coefficients of each expression, as flat channels.

        Other `handlers` run at the time `now` along with them, and share their terms.
        """
        self._evaluator.evaluate_handlers([self._handler, *handlers], **now)
        return [values_of(task["out"], "c").ravel() for task in self._handler.tasks]


@dataclass
class Trace:
    """Where Dedalus's evaluator has run each operator, which decides what it truncates.

    It moves all fields to the grid and back, again and again, and runs each operator as soon as it
    can. So a product that has to wait for another term loses the modes that its bases lack.

    Attributes:
        on_grid: The operators that ran on the grid, and the fields that never left it.
        truncated: The pairs of an operator and an operand that had been in coefficients.
    """

    on_grid: set[Any] = field(default_factory=set)
    truncated: set[tuple[Any, Any]] = field(default_factory=set)


@contextlib.contextmanager
def preserved(fields: Sequence[Any]) -> Iterator[None]:
    """A context after which `fields` have their values, layouts and scales again."""
    before = [(x.layout, x.scales, x.data.copy()) for x in fields]
    try:
        yield
    finally:
        for x, (layout, scales, data) in zip(fields, before):
            x[layout, scales] = data


def _stand_in(node: Any, out: Any) -> None:
    """Fill the result of a function by one that is finite everywhere, and has no side effects.

    That is the absolute value of each channel, and for a `GeneralFunction` a fixed pattern.
    """
    if isinstance(node, operators.GeneralFunction):
        out.preset_layout(node.layout)
        out.data[...] = np.cos(np.arange(out.data.size)).reshape(out.data.shape)
    else:
        put(out, abs(channels(node.args[0])), "g")


@contextlib.contextmanager
def traced(evaluation: Evaluation) -> Iterator[Callable[[], tuple[Trace, list[Array]]]]:
    """A context in which functions have stand-ins. It gives a function that traces `evaluation`.

    Afterwards the operators release the memory that they have taken in it.
    """
    everything = nodes(*evaluation.expressions)
    path, grid = everything[0].dist.paths[0], everything[0].dist.grid_layout
    trace, in_modes, to_modes = Trace(), set[Any](), path.decrement_single

    def decrement(field: Any) -> None:
        in_modes.add(field)
        to_modes(field)

    def operate(node: Any, usual: Callable[[Any], None], out: Any) -> None:
        pairs = zip(node.original_args, node.args)
        trace.truncated.update(
            (node, x) for x, now in pairs if isinstance(x, Operand) and now in in_modes
        )
        is_function = isinstance(node, operators.NonlinearOperator) and is_built_in(node)
        if is_function or isinstance(node, operators.GeneralFunction):
            _stand_in(node, out)
        else:
            usual(out)
        in_modes.discard(out)
        trace.on_grid.update([node] * (out.layout is grid))

    def run() -> tuple[Trace, list[Array]]:
        for each in trace.on_grid, trace.truncated, in_modes:
            each.clear()
        stayed = {x for x in everything if isinstance(x, Field) and x.layout is grid}
        results = evaluation()
        trace.on_grid.update(x for x in stayed if x not in in_modes or isinstance(x, LockedField))
        return trace, results

    with contextlib.ExitStack() as stack:
        stack.enter_context(assigned(path, decrement_single=decrement))
        for node in (x for x in everything if isinstance(x, Future)):
            hook = functools.partial(operate, node, node.operate)
            stack.enter_context(assigned(node, operate=hook, out=None, last_id=None))
            stack.callback(setattr, node, "last_out", None)
        yield run
