"""Small helpers for numbers: those that may be unknown, and sizes that suit an FFT."""

import math


def finite_or_none(number: float) -> float | None:
    """The number as a float, or None if it is infinite or NaN, which JSON cannot hold."""
    return float(number) if math.isfinite(number) else None


def spelt(number: float) -> str:
    """The number as text with three significant digits, or "unknown" if it is not finite."""
    return f"{number:.2e}" if math.isfinite(number) else "unknown"


def fast_size(least: float) -> int:
    """The smallest even size from `least` on with no prime factor above 5."""
    size = 2 * math.ceil(least / 2)
    while (2 * 3 * 5) ** 32 % size:
        size += 2
    return size
