"""Converts the dates and clock times of a log to the time since its start."""

import re
from typing import Any

import numpy as np

from hybridflow.errors import InputError, choice
from hybridflow.support.types import Array

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = rf"(?P<date>\d+[-/.]\d+[-/.]\d+|(?:\d+[- ]{_MONTH}|{_MONTH} \d+,?)[- ]\d+)"
_CLOCK = r"(?P<h>\d+):(?P<min>[0-5]\d)(?::(?P<s>[0-5]\d(?:[.,]\d+)?))?(?: ?(?P<half>[AP])M)?"
_ZONE = r"(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)"
# The pattern of a time stamp: a date or a count of days, a clock time, or both.
STAMP = rf"(?i)(?=.)(?:{_DATE}|(?P<days>\d+) days?)?(?:(?:^|T|,? +){_CLOCK}(?: ?{_ZONE})?)?"
_ORDERS = ("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%y-%m-%d")
_FORMATS = (
    *_ORDERS,
    *(order.replace("-", "/") for order in _ORDERS[:-1]),
    *("%Y.%m.%d", "%d.%m.%Y", "%d.%m.%y", "%d-%b-%Y", "%d-%b-%y"),
    *(form.replace("b", b) for form in ("%d %b %Y", "%b %d %Y", "%b %d, %Y") for b in "bB"),
)
_DAY = 86400
_SECONDS = {"ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": _DAY, "week": 7 * _DAY}
_SECONDS |= {"second": 1, "minute": 60, "hour": 3600, "day": _DAY, "year": 365.25 * _DAY}


def _parts(stamps: list[str], where: str) -> tuple[Any, Array, Array]:
    """Split time stamps into dates, seconds since midnight, and offsets from UTC or NaN."""
    import pandas  # slow to import

    for stamp in stamps:
        if not re.fullmatch(STAMP, stamp):
            raise InputError(f'{stamp!r} in {where} is no time such as "2026-01-31 14:30:00".')
    parts = pandas.Series(stamps, dtype=object).str.extract(STAMP + "$").fillna("")
    days, h, minutes, s = (
        ("0" + parts[key].str.replace(",", ".")).to_numpy(float)
        for key in ("days", "h", "min", "s")
    )
    for row in np.flatnonzero((parts.s == "") & (h > 24)):
        raise InputError(
            f"{stamps[row]} in {where} may be hours and minutes, or minutes and seconds. Write all "
            "three, as in 00:25:00."
        )
    h = np.where(parts.half == "", h, h % 12 + 12 * (parts.half.str.upper() == "P"))
    zones = {x: pandas.Timestamp(f"2000-01-01 00:00{x}").utcoffset() for x in set(parts.zone) if x}
    offsets = [zones[x].total_seconds() if x else np.nan for x in parts.zone]
    return parts.date, _DAY * days + 3600 * h + 60 * minutes + s, np.array(offsets)


def _midnights(dates: Any, where: str) -> list[Array]:
    """The seconds from 1970 to each of `dates`, for every format in which all of them are valid."""
    import pandas

    codes, distinct = pandas.factorize(dates)
    readings = (pandas.to_datetime(distinct, format=x, errors="coerce") for x in _FORMATS)
    valid = [x.to_numpy("datetime64[s]").astype(float)[codes] for x in readings if not x.hasnans]
    if not valid:
        raise InputError(f"The dates in {where} have no one format. Write them as 2026-01-31.")
    return valid


def elapsed(stamps: list[str], unit: str | None, start: object, where: str) -> Array:
    """The time of each stamp in `unit`, from `start` or else from the earliest.

    A `start` without a date or a time zone has those of the first stamp. Dates that give other
    times when their days and months are swapped are refused. `where` names them in messages.
    """
    if unit is None:
        raise InputError(
            f'{where} has dates or clock times. Give the problem\'s unit of time, as in unit = "h" '
            "(or s, min, d). Time then counts from the first row, or from start."
        )
    length = _SECONDS[choice("unit", re.sub(r"(?<=\w{3})s$", "", str(unit)), _SECONDS)]
    dates, clock, offsets = _parts(stamps, where)
    if np.isnan(offsets).any() and not np.isnan(offsets).all():
        raise InputError(f"Only some of the times in {where} have a time zone. Give all or none.")
    clock, has_dates = clock - np.nan_to_num(offsets), any(dates)
    if not has_dates:  # A clock that falls by more than half a day has passed midnight.
        clock += _DAY * np.r_[0, np.cumsum(np.diff(clock) < -_DAY / 2)]
        if np.diff(clock).min(initial=0) < 0 < np.diff(clock).max(initial=0):
            raise InputError(f"The clock times in {where} are out of order. Add their dates.")
    days = _midnights(dates, where) if has_dates else [np.zeros(len(clock))]
    readings = [x - x.min() for x in (day - day[0] + clock for day in days)]
    if start is not None:
        date, (time,), (offset,) = _parts([str(start)], "start")
        time -= 0 if np.isnan(offsets[0]) else offsets[0] if np.isnan(offset) else offset
        origins = _midnights(date, "start") if has_dates and any(date) else []
        readings = [day - x[0] + (clock - time) for day in days for x in origins or [day]]
    for other in readings:
        for row in np.flatnonzero(other != readings[0]):
            both = " or ".join(f"{x[row] / length:g}" for x in (readings[0], other))
            raise InputError(
                f"{stamps[row]} in {where} may have its day or its month first, and lie {both} "
                f"{unit} after the start. Write all dates as 2026-01-31."
            )
    return np.asarray(readings[0] / length)
