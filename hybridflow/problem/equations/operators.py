"""Vector calculus on tensors, which are numpy object arrays of `Entry` with Dedalus's layout."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from hybridflow.errors import InputError
from hybridflow.problem.equations import complex_numbers
from hybridflow.problem.equations.algebra import FUNCTIONS, TIME, Rate, Scalar, jets, switches
from hybridflow.problem.equations.complex_numbers import Complex, Entry, joined, parts

Value = np.ndarray[Any, np.dtype[Any]]
MAX_RANK = 3


def tensor(entries: Any) -> Value:
    value = np.asarray(entries, dtype=object)
    if value.ndim > MAX_RANK:
        raise InputError(f"Tensors of a rank above {MAX_RANK} are not supported. Use '@' for dot.")
    return value


def kind(value: Value) -> str:
    return ("a scalar", "a vector", "a matrix", "a rank-3 tensor")[value.ndim]


def scalar(value: Value, use: str) -> Entry:
    if value.ndim:
        raise InputError(
            f"{use} takes a scalar, not {kind(value)}. Use 'ex@u' for a component or 'u@u'."
        )
    entry: Entry = value.item()
    return entry


def real_scalar(value: Value, use: str) -> Scalar:
    if isinstance(entry := scalar(value, use), Complex):
        raise InputError(f"{use} takes a real value. Take real(...), imag(...) or abs(...) first.")
    return entry


def is_complex(value: Value) -> bool:
    return any(isinstance(entry, Complex) for entry in value.flat)


def real_entries(value: Value, split: bool) -> list[Scalar]:
    """The components in order. With `split`, the real and the imaginary part of each."""
    return [part for entry in value.flat for part in parts(entry)[: 1 + split]]


def each(function: Callable[[Entry], Entry], value: Value) -> Value:
    return tensor(np.frompyfunc(function, 1, 1)(value))


def _dimension(value: Value) -> int:
    return int(value.flat[0].dimension)


def constant(number: float, like: Value) -> Value:
    return tensor(Scalar.of(number, _dimension(like)))


def add(left: Value, right: Value) -> Value:
    for zero, other in ((left, right), (right, left)):
        if zero.ndim == 0 and not is_complex(zero) and zero.item().nested.is_zero:
            return other
    if left.ndim != right.ndim:
        raise InputError(
            f"This adds {kind(left)} and {kind(right)}. Give the scalar a direction, as in "
            "'f*ex' or 'grad(f)', or take a component, as in 'ex@u'."
        )
    return tensor(left + right)


def negate(value: Value) -> Value:
    return tensor(-value)


def subtract(left: Value, right: Value) -> Value:
    return add(left, negate(right))


def multiply(left: Value, right: Value) -> Value:
    return tensor(np.multiply.outer(left, right))


def power(base: Value, exponent: Value) -> Value:
    return tensor(complex_numbers.power(scalar(base, "A power"), scalar(exponent, "An exponent")))


def divide(left: Value, right: Value) -> Value:
    scalar(right, "Division")
    return multiply(left, power(right, constant(-1, right)))


def dot(left: Value, right: Value) -> Value:
    if not left.ndim or not right.ndim:
        raise InputError(f"'@' joins vectors, not {kind(left)} and {kind(right)}. Use '*'.")
    return tensor(np.tensordot(left, right, axes=1))


def derivative(value: Value, *, axis: int | None) -> Value:
    return each(lambda entry: entry.derivative(axis), value)


def _rate(entry: Scalar) -> Scalar:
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


def _dt(value: Value) -> Value:
    return each(partial(complex_numbers.on_parts, _rate), value)


def grad(value: Value) -> Value:
    return tensor(np.stack([derivative(value, axis=axis) for axis in range(_dimension(value))]))


def div(value: Value) -> Value:
    if not value.ndim:
        raise InputError("div takes a vector, not a scalar. Use 'dx' for a derivative along x.")
    terms = [derivative(tensor(row), axis=axis) for axis, row in enumerate(value)]
    return tensor(np.stack(terms).sum(axis=0))


def _matrix(value: Value) -> Value:
    if value.ndim != 2:
        raise InputError(f"This takes a matrix such as grad(u), not {kind(value)}.")
    return value


def _axial(matrix: Value) -> Value:
    """The vector, or in 2-D the scalar, of a matrix's antisymmetric part."""
    if matrix.shape == (2, 2):
        return tensor(matrix[0, 1] - matrix[1, 0])
    if matrix.shape == (3, 3):
        return tensor([matrix[i, j] - matrix[j, i] for i, j in ((1, 2), (2, 0), (0, 1))])
    raise InputError("curl and cross take vectors in 2-D or 3-D.")


def skew(value: Value) -> Value:
    if value.shape != (2,):
        raise InputError("skew turns a 2-D vector by a quarter turn, and takes nothing else.")
    return tensor([-value[1], value[0]])


def curl(value: Value) -> Value:
    if not value.ndim and _dimension(value) == 2:
        return negate(skew(grad(value)))
    return _axial(grad(value))


def _pointwise(value: Value, *, name: str) -> Value:
    return tensor(complex_numbers.applied(name, scalar(value, name)))


def _extreme(left: Value, right: Value, *, sign: float) -> Value:
    real_scalar(subtract(left, right), "min or max")
    gap = multiply(constant(sign, left), _pointwise(subtract(left, right), name="abs"))
    return multiply(constant(0.5, left), add(add(left, right), gap))


def above(left: Value, right: Value) -> Value:
    """1 where `left` is above `right`, and else 0."""
    real_scalar(left, "A comparison")
    real_scalar(right, "A comparison")
    return choose(subtract(left, right), constant(1, left), constant(0, left))


def opposite(truth: Value) -> Value:
    return subtract(constant(1, truth), truth)


def choose(test: Value, first: Value, second: Value) -> Value:
    add(first, second)  # They must be of one kind, but for a zero.
    pick = real_scalar(test, "The test of where").choose

    def chosen(one: Entry, other: Entry) -> Entry:
        return joined(*map(pick, parts(one), parts(other)))

    return tensor(np.frompyfunc(chosen, 2, 1)(first, second))


def _heaviside(value: Value) -> Value:
    return multiply(constant(0.5, value), add(constant(1, value), _pointwise(value, name="sign")))


def operators(axes: Sequence[str]) -> dict[str, tuple[int, Callable[..., Value]]]:
    """Every operator by name, with its number of arguments."""
    unary: dict[str, Callable[[Value], Value]] = {
        **{name: partial(_pointwise, name=name) for name in FUNCTIONS},
        **{f"a{name}": partial(_pointwise, name=f"arc{name}") for name in ("sin", "cos", "tan")},
        **{f"d{name}": partial(derivative, axis=axis) for axis, name in enumerate(axes)},
        "dt": _dt,
        "conj": partial(each, complex_numbers.conjugate),
        "real": partial(each, lambda entry: parts(entry)[0]),
        "imag": partial(each, lambda entry: parts(entry)[1]),
        "angle": partial(each, complex_numbers.angle),
        "grad": grad,
        "div": div,
        "lap": lambda value: div(grad(value)),
        "curl": curl,
        "skew": skew,
        "trace": lambda value: tensor(np.trace(_matrix(value))),
        "transpose": lambda value: _matrix(value).T,
        "sqrt": lambda value: power(value, constant(0.5, value)),
        "heaviside": _heaviside,
        "sech": lambda value: power(_pointwise(value, name="cosh"), constant(-1, value)),
    }
    binary: dict[str, Callable[[Value, Value], Value]] = {
        "dot": dot,
        "cross": lambda left, right: _axial(multiply(left, right)),
        "max": partial(_extreme, sign=1),
        "min": partial(_extreme, sign=-1),
    }
    tables: dict[int, Mapping[str, Callable[..., Value]]] = {
        1: unary,
        2: binary,
        3: {"where": choose},
    }
    return {name: (arity, f) for arity, table in tables.items() for name, f in table.items()}
