"""Vector calculus on symbolic tensors: the operators that a user's text can call.

A `Value` is a NumPy array of real or complex expressions, of shape `(dimension,) * rank`. As in
Dedalus, a derivative adds its index in front: `grad(u)[i, j]` is `d u_j/d x_i`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from hybridflow.errors import InputError
from hybridflow.problem.equations import complex_numbers
from hybridflow.problem.equations.algebra import FUNCTIONS, TIME, Rate, Scalar, jets, switches
from hybridflow.problem.equations.complex_numbers import Complex, Entry, joined, parts

Value = np.ndarray[Any, np.dtype[Any]]
_KINDS = ("a scalar", "a vector", "a matrix", "a rank-3 tensor")  # by rank
MAX_RANK = len(_KINDS) - 1


def tensor(entries: Any) -> Value:
    """Wrap a symbolic expression, or nested lists of them, as a NumPy array of objects.

    That is the form of all symbolic tensors. A scalar has the shape `()`.
    """
    value = np.asarray(entries, dtype=object)
    if value.ndim > MAX_RANK:
        raise InputError(f"Tensors of a rank above {MAX_RANK} are not supported. Use '@' for dot.")
    return value


def kind(value: Value) -> str:
    """The rank of a tensor in words, such as "a vector", for error messages."""
    return _KINDS[value.ndim]


def scalar(value: Value, use: str) -> Any:
    """Unwrap a symbolic tensor of rank 0 to its one real or complex expression.

    Any other rank raises `InputError`, whose message names the operation `use`.
    """
    if value.ndim:
        raise InputError(
            f"{use} takes a scalar, not {kind(value)}. Use 'ex@u' for a component or 'u@u'."
        )
    return value.item()


def real_scalar(value: Value, use: str) -> Scalar:
    """Unwrap a real symbolic tensor of rank 0 to its one expression.

    Any other tensor raises `InputError`, whose message names the operation `use`.
    """
    if not isinstance(entry := scalar(value, use), Scalar):
        raise InputError(f"{use} takes a real value. Take real(...), imag(...) or abs(...) first.")
    return entry


def fixed_number(value: Value) -> float | None:
    """The float that a symbolic tensor equals, or None unless it is a real scalar constant.

    A constant that holds a symbolic parameter raises `MustBeFixed`.
    """
    return None if value.ndim or is_complex(value) else real_scalar(value, "").fixed_number


def is_complex(value: Value) -> bool:
    """True if any entry of the tensor has an imaginary part."""
    return any(isinstance(entry, Complex) for entry in value.flat)


def real_entries(value: Value, split: bool) -> list[Scalar]:
    """Flatten a symbolic tensor to a list of the real parts of its entries.

    If `split` is true, each is followed by its imaginary part.
    """
    return [part for entry in value.flat for part in parts(entry)[: 1 + split]]


def _each(function: Callable[..., Entry], *values: Value) -> Value:
    """Apply `function` entry by entry to tensors that broadcast against each other."""
    return tensor(np.frompyfunc(function, len(values), 1)(*values))


def each_part(function: Callable[[Scalar], Scalar], value: Value) -> Value:
    """Apply a linear operation on real expressions to each entry of a real or complex tensor."""

    def on_parts(x: Entry) -> Entry:
        return joined(function(x.real), function(x.imag)) if isinstance(x, Complex) else function(x)

    return _each(on_parts, value)


def _dimension(value: Value) -> int:
    return parts(value.flat[0])[0].dimension


def constant(number: float, like: Value) -> Value:
    """A real number as a symbolic scalar, in the same number of space dimensions as `like`."""
    return tensor(Scalar.of(number, _dimension(like)))


def add(left: Value, right: Value) -> Value:
    """The sum of two tensors of the same rank. A scalar zero may be added to any rank."""
    for zero, total in ((left, right), (right, left)):
        if zero.ndim == 0 and not is_complex(zero) and zero.item().nested.is_zero:
            return total
    if left.ndim != right.ndim:
        raise InputError(
            f"This adds {kind(left)} and {kind(right)}. Give the scalar a direction, as in "
            "'f*ex' or 'grad(f)', or take a component, as in 'ex@u'."
        )
    return tensor(left + right)


def subtract(left: Value, right: Value) -> Value:
    """The difference of two tensors of the same rank, of which either may be a scalar zero."""
    return add(left, tensor(-right))


def multiply(left: Value, right: Value) -> Value:
    """The outer product of two tensors, whose rank is the sum of their ranks."""
    return tensor(np.multiply.outer(left, right))


def power(base: Value, exponent: Value) -> Value:
    """The power `base**exponent` of two symbolic scalars, either of which may be complex."""
    return tensor(complex_numbers.power(scalar(base, "A power"), scalar(exponent, "An exponent")))


def divide(left: Value, right: Value) -> Value:
    """Divide a symbolic tensor of any rank by a symbolic scalar."""
    scalar(right, "Division")
    return multiply(left, power(right, constant(-1, right)))


def dot(left: Value, right: Value) -> Value:
    """Contract the last index of `left` with the first of `right`, as `@` does."""
    if not left.ndim or not right.ndim:
        raise InputError(f"'@' joins vectors, not {kind(left)} and {kind(right)}. Use '*'.")
    return tensor(np.tensordot(left, right, axes=1))


def _derivative(axis: int, value: Value) -> Value:
    return each_part(lambda entry: entry.derivative(axis), value)


def _time_derivative(entry: Scalar) -> Scalar:
    """The time derivative of a real expression, for the operator `dt` in a user's equation.

    If the expression `f` is nonlinear in the fields, the result is an unevaluated `Rate`, so that a
    solver can conserve `f`. A derivative that would be a delta function is refused.
    """
    exprs = entry.parts.values()
    if any(expr.has(Rate) for expr in exprs):
        raise InputError("A nonlinear function takes one dt. Make its rate a field.")
    jumps = [switch for expr in exprs for switch in switches(expr)]
    if any(switch.args[0].has(TIME) for switch in jumps):
        raise InputError("dt of a jump in time is infinite. Make the jump a steep ramp.")
    moving = [switch for switch in jumps if jets(switch.args[0])]
    if any(not any(map(jets, switch.args[1:])) for switch in moving):
        raise InputError("dt of a jump is infinite. Spread it over a narrow range, as tanh does.")
    rate = entry.derivative(None)
    if moving or any(jets(expr.diff(symbol)) for expr in exprs for symbol in jets(expr)):
        return Scalar.of(Rate(entry.pointwise, rate.pointwise), entry.dimension)
    return rate


def grad(value: Value) -> Value:
    """The gradient of a tensor, with the new index first: `grad(u)[i, j]` is `d u_j/d x_i`."""
    return tensor(np.stack([_derivative(axis, value) for axis in range(_dimension(value))]))


def _div(value: Value) -> Value:
    """The divergence of a symbolic vector or tensor, contracted over its first index."""
    if not value.ndim:
        raise InputError("div takes a vector, not a scalar. Use 'dx' for a derivative along x.")
    return tensor(np.stack([_derivative(a, tensor(row)) for a, row in enumerate(value)]).sum(0))


def _matrix(value: Value) -> Value:
    if value.ndim != 2:
        raise InputError(f"This takes a matrix such as grad(u), not {kind(value)}.")
    return value


def _axial(matrix: Value) -> Value:
    """The axial vector `e_ijk m_jk` of a matrix `m`. In 2-D it is the scalar `m_01 - m_10`."""
    if matrix.shape == (2, 2):
        return tensor(matrix[0, 1] - matrix[1, 0])
    if matrix.shape == (3, 3):
        return tensor([matrix[i, j] - matrix[j, i] for i, j in ((1, 2), (2, 0), (0, 1))])
    raise InputError("curl and cross take vectors in 2-D or 3-D.")


def _skew(value: Value) -> Value:
    if value.shape != (2,):
        raise InputError("skew turns a 2-D vector by a quarter turn, and takes nothing else.")
    return tensor([-value[1], value[0]])


def _curl(value: Value) -> Value:
    """The curl of a vector. In 2-D, that of a scalar `f` is `(dy(f), -dx(f))`."""
    return -_skew(grad(value)) if not value.ndim and _dimension(value) == 2 else _axial(grad(value))


def _elementary(name: str, value: Value) -> Value:
    return tensor(complex_numbers.applied(name, scalar(value, name)))


def extreme(sign: float, left: Value, right: Value) -> Value:
    """The larger (`sign` 1) or the smaller (-1) of two scalars: `(a + b + sign*|a - b|)/2`."""
    distance = tensor(real_scalar(subtract(left, right), "min or max").apply("abs"))
    total = add(add(left, right), multiply(constant(sign, left), distance))
    return multiply(constant(0.5, left), total)


def above(left: Value, right: Value, strictly: bool = True) -> Value:
    """The truth of `left > right` for real scalars, as 1 or 0. Unless `strictly`, it is `>=`."""
    if not strictly:
        return opposite(above(right, left))
    difference = real_scalar(left, "A comparison") - real_scalar(right, "A comparison")
    return _where(tensor(difference), constant(1, left), constant(0, left))


def opposite(truth: Value) -> Value:
    """The logical negation `1 - truth` of a scalar that is 0 or 1."""
    return subtract(constant(1, truth), truth)


def _where(test: Value, first: Value, second: Value) -> Value:
    add(first, second)  # It refuses branches of different ranks, unless one is zero.
    choose = real_scalar(test, "The test of where").choose
    return _each(lambda a, b: joined(*map(choose, parts(a), parts(b))), first, second)


def _heaviside(value: Value) -> Value:
    return multiply(constant(0.5, value), add(constant(1, value), _elementary("sign", value)))


def operators(axes: Sequence[str]) -> dict[str, tuple[int, Callable[..., Value]]]:
    """The table of built-in operators that equations may call, such as `grad`, `dx` and `sin`.

    It maps each name to its number of arguments and its function of symbolic tensors. `axes` has
    the names of the coordinates, which give the derivatives `dx`, `dy` and so on.
    """
    unary: dict[str, Callable[..., Value]] = {
        **{name: partial(_elementary, name) for name in FUNCTIONS},
        **{f"a{name}": partial(_elementary, f"arc{name}") for name in ("sin", "cos", "tan")},
        **{f"d{name}": partial(_derivative, axis) for axis, name in enumerate(axes)},
        "dt": partial(each_part, _time_derivative),
        "conj": partial(_each, complex_numbers.conjugate),
        "real": partial(_each, lambda entry: parts(entry)[0]),
        "imag": partial(_each, lambda entry: parts(entry)[1]),
        "angle": partial(_each, complex_numbers.angle),
        "grad": grad,
        "div": _div,
        "lap": lambda value: _div(grad(value)),
        "curl": _curl,
        "skew": _skew,
        "trace": lambda value: tensor(np.trace(_matrix(value))),
        "transpose": lambda value: _matrix(value).T,
        "sqrt": lambda value: power(value, constant(0.5, value)),
        "heaviside": _heaviside,
        "sech": lambda value: power(_elementary("cosh", value), constant(-1, value)),
    }
    return {name: (1, function) for name, function in unary.items()} | {
        "dot": (2, dot),
        "cross": (2, lambda left, right: _axial(multiply(left, right))),
        "max": (2, partial(extreme, 1)),
        "min": (2, partial(extreme, -1)),
        "where": (3, _where),
    }
