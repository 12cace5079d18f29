"""Complex arithmetic on symbolic expressions, done on their real and imaginary parts.

Each complex equation is split into two real ones as it is read, so no solver sees a complex field.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import sympy

from hybridflow.errors import InputError
from hybridflow.problem.equations.algebra import Scalar, check_power


@dataclass(frozen=True)
class Complex:
    """A complex expression, `real + 1j*imag`. Its `+`, `-` and `*` also take a real `Scalar`."""

    real: Scalar
    imag: Scalar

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


Entry = Scalar | Complex  # one component of a tensor


def parts(entry: Entry) -> tuple[Scalar, Scalar]:
    """The real and the imaginary part of a real or complex expression."""
    if isinstance(entry, Complex):
        return entry.real, entry.imag
    return entry, Scalar.of(0, entry.dimension)


def joined(real: Scalar, imag: Scalar) -> Entry:
    """The expression `real + 1j*imag`, which is a plain `Scalar` if `imag` is zero."""
    return real if imag.number == 0 else Complex(real, imag)


def conjugate(entry: Entry) -> Entry:
    """The complex conjugate of a real or complex expression."""
    real, imag = parts(entry)
    return joined(real, -imag)


def _squared_modulus(entry: Complex) -> Scalar:
    return entry.real * entry.real + entry.imag * entry.imag


def _modulus(entry: Complex) -> Scalar:
    # With an exact exponent of 1/2, abs(A)**2 is a polynomial again, and smooth at A = 0.
    square = _squared_modulus(entry)
    return Scalar.combined(sympy.sqrt, square) if square.number is None else square**0.5


def angle(entry: Entry) -> Scalar:
    """The argument of `x + 1j*y`, in (-pi, pi], and 0 at the origin.

    Off the real axis it is `sign(y)*pi/2 - arctan(x/y)`.
    """
    x, y = parts(entry)
    zero, quarter_turn, half_turn = (Scalar.of(n * math.pi / 2, x.dimension) for n in range(3))
    on_axis = (-x).choose(half_turn, zero)
    if y.number == 0:
        return on_axis
    off_axis = y.apply("sign") * quarter_turn - (x * y**-1).apply("arctan")
    return y.apply("abs").choose(off_axis, on_axis)


def applied(name: str, entry: Entry) -> Entry:
    """Apply the elementary function `algebra.FUNCTIONS[name]` to a real or complex expression."""
    if isinstance(entry, Scalar):
        return entry.apply(name)
    x, y = entry.real.apply, entry.imag.apply
    minus_one = Scalar.of(-1, entry.real.dimension)
    formulas: dict[str, Callable[[], Entry]] = {
        "abs": lambda: _modulus(entry),
        "exp": lambda: joined(x("exp") * y("cos"), x("exp") * y("sin")),
        "log": lambda: joined(_modulus(entry).apply("log"), angle(entry)),
        "sin": lambda: joined(x("sin") * y("cosh"), x("cos") * y("sinh")),
        "cos": lambda: joined(x("cos") * y("cosh"), -x("sin") * y("sinh")),
        "sinh": lambda: joined(x("sinh") * y("cos"), x("cosh") * y("sin")),
        "cosh": lambda: joined(x("cosh") * y("cos"), x("sinh") * y("sin")),
        "tan": lambda: applied("sin", entry) * power(applied("cos", entry), minus_one),
        "tanh": lambda: applied("sinh", entry) * power(applied("cosh", entry), minus_one),
    }
    if name not in formulas:
        raise InputError(f"{name} takes a real value. Take real(...), imag(...) or abs(...) first.")
    return formulas[name]()


def power(base: Entry, exponent: Entry) -> Entry:
    """Raise one real or complex expression to the power of another.

    A real base takes any constant real exponent directly, and a complex base takes a whole one by
    repeated squaring. All other powers are `exp(exponent*log(base))`.
    """
    number = None
    if isinstance(exponent, Scalar):
        number = exponent.fixed_number if isinstance(base, Scalar) else exponent.number
    if number is None or (isinstance(base, Complex) and not number.is_integer()):
        return applied("exp", exponent * applied("log", base))
    if isinstance(base, Scalar):
        return base**number
    check_power(number)
    factor = base if number >= 0 else conjugate(base) * _squared_modulus(base) ** -1
    result: Entry = Scalar.of(1, base.real.dimension)
    for bit in f"{abs(int(number)):b}":
        result = result * result * factor if bit == "1" else result * result
    return result
