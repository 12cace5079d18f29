"""Numbers that may be unknown, for files and for people."""

import math


def finite_or_none(number: float) -> float | None:
    """JSON has no infinity and no NaN."""
    return float(number) if math.isfinite(number) else None


def spelt(number: float) -> str:
    return f"{number:.2e}" if math.isfinite(number) else "unknown"
