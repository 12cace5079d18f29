"""Complex expressions, as pairs of real ones. Nothing past the parser sees a complex number."""

from collections.abc import Callable
from dataclasses import dataclass

import sympy

from hybridflow.errors import InputError
from hybridflow.problem.equations.algebra import MAX_POWER, Scalar


@dataclass(frozen=True)
class Complex:
    """Has the arithmetic of a `Scalar`, and mixes with one."""

    real: Scalar
    imag: Scalar

    @property
    def dimension(self) -> int:
        return self.real.dimension

    def derivative(self, axis: int | None) -> "Entry":
        return joined(self.real.derivative(axis), self.imag.derivative(axis))

    def __add__(self, other: "Entry") -> "Entry":
        real, imag = parts(other)
        return joined(self.real + real, self.imag + imag)

    def __mul__(self, other: "Entry") -> "Entry":
        real, imag = parts(other)
        return joined(self.real * real - self.imag * imag, self.real * imag + self.imag * real)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __sub__(self, other: "Entry") -> "Entry":
        return self + -other


Entry = Scalar | Complex


def parts(entry: Entry) -> tuple[Scalar, Scalar]:
    if isinstance(entry, Complex):
        return entry.real, entry.imag
    return entry, Scalar.of(0, entry.dimension)


def joined(real: Scalar, imag: Scalar) -> Entry:
    return real if imag.number == 0 else Complex(real, imag)


def of_number(number: complex, dimension: int) -> Entry:
    return joined(Scalar.of(number.real, dimension), Scalar.of(number.imag, dimension))


def on_parts(function: Callable[[Scalar], Scalar], entry: Entry) -> Entry:
    """A linear operation that is defined for real expressions."""
    if isinstance(entry, Complex):
        return joined(function(entry.real), function(entry.imag))
    return function(entry)


def conjugate(entry: Entry) -> Entry:
    real, imag = parts(entry)
    return joined(real, -imag)


def _squared_size(entry: Complex) -> Scalar:
    return entry.real * entry.real + entry.imag * entry.imag


def _real_power(base: Scalar, exponent: float) -> Scalar:
    return base.power(Scalar.of(exponent, base.dimension))


def _size(entry: Complex) -> Scalar:
    # With an exact exponent, abs(A)**2 is a polynomial again, and smooth at A = 0.
    square = _squared_size(entry)
    return (
        Scalar.combined(sympy.sqrt, square) if square.number is None else _real_power(square, 0.5)
    )


def angle(entry: Entry) -> Scalar:
    """In (-pi, pi], and 0 at 0."""
    x, y = parts(entry)
    zero, quarter, half = (Scalar.of(float(n * sympy.pi / 2), x.dimension) for n in range(3))
    on_axis = (-x).choose(half, zero)
    if y.number == 0:
        return on_axis
    off_axis = y.apply("sign") * quarter - (x * _real_power(y, -1)).apply("arctan")
    return y.apply("abs").choose(off_axis, on_axis)


def applied(name: str, entry: Entry) -> Entry:
    """One of `algebra.FUNCTIONS`."""
    if isinstance(entry, Scalar):
        return entry.apply(name)
    x, y = entry.real.apply, entry.imag.apply
    formulas: dict[str, Callable[[], Entry]] = {
        "abs": lambda: _size(entry),
        "exp": lambda: joined(x("exp") * y("cos"), x("exp") * y("sin")),
        "log": lambda: joined(_size(entry).apply("log"), angle(entry)),
        "sin": lambda: joined(x("sin") * y("cosh"), x("cos") * y("sinh")),
        "cos": lambda: joined(x("cos") * y("cosh"), -x("sin") * y("sinh")),
        "sinh": lambda: joined(x("sinh") * y("cos"), x("cosh") * y("sin")),
        "cosh": lambda: joined(x("cosh") * y("cos"), x("sinh") * y("sin")),
        "tan": lambda: _ratio(applied("sin", entry), applied("cos", entry)),
        "tanh": lambda: _ratio(applied("sinh", entry), applied("cosh", entry)),
    }
    if name not in formulas:
        raise InputError(f"{name} takes a real value. Take real(...), imag(...) or abs(...) first.")
    return formulas[name]()


def _ratio(top: Entry, bottom: Entry) -> Entry:
    return top * power(bottom, Scalar.of(-1, top.dimension))


def power(base: Entry, exponent: Entry) -> Entry:
    if isinstance(base, Scalar) and isinstance(exponent, Scalar):
        return base.power(exponent)
    number = exponent.number if isinstance(exponent, Scalar) else None
    if isinstance(base, Scalar) or number is None or not number.is_integer():
        return applied("exp", exponent * applied("log", base))
    if abs(number) > MAX_POWER:
        raise InputError(f"A power of {number:g} is past the limit of {MAX_POWER}.")
    factor = base if number >= 0 else conjugate(base) * _real_power(_squared_size(base), -1)
    result: Entry = Scalar.of(1, base.dimension)
    for bit in f"{abs(int(number)):b}":
        result = result * result * factor if bit == "1" else result * result
    return result
