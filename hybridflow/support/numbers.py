"""Numbers that may be unknown, for files and for people."""

import math


def finite_or_none(number: float) -> float | None:
    """JSON has no infinity and no NaN."""
    return float(number) if math.isfinite(number) else None


def spelt(number: float) -> str:
    return f"{number:.2e}" if math.isfinite(number) else "unknown"


def fast_size(least: float) -> int:
    """The smallest even size from `least` on with no prime factor above 5."""
    size = 2 * math.ceil(least / 2)
    while (2 * 3 * 5) ** 32 % size:
        size += 2
    return size
