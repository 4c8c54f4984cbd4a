"""Times that are not counted from an origin: 199106, 19910615, 1991.458 and "1991-06-15"."""

import re

import numpy as np

from streamst.fields.days import day_numbers, months_and_days
from streamst.maths.arrays import Array

_DATE_TEXT = re.compile(r"(\d{4})[-/]?(\d\d)(?:[-/]?(\d\d)(?:[T_ ]?(\d\d)(?::?(\d\d))?(?::[\d.]+)?)?)?(?:Z|\+00:?00)?")
_DATE_UNITS = re.compile(r"|1|none|unknown|.*(year|yr|yyyy|%y|date|month).*", re.IGNORECASE)


def _written_days(values: Array, units: str, calendar: str) -> tuple[Array, bool]:
    """Days since 1970, and whether the spelling shows them to be months. Raises ValueError if they are not dates."""
    if values.dtype.kind in "OSUT":
        texts = [(each.decode() if isinstance(each, bytes) else str(each)).strip("\0 ") for each in values.ravel()]
        found = [_DATE_TEXT.fullmatch(text) for text in texts]
        if not all(found):
            raise ValueError(texts[0])
        year, month, day, hour, minute = np.array([each.groups("-1") for each in found if each], np.int64).T
        fraction = _within_day(np.maximum(hour, 0), np.maximum(minute, 0))
        return _checked_days(year, month, np.where(day < 0, 1, day), calendar) + fraction, bool(np.all(day < 0))
    numbers = values.astype(float).ravel()
    if not _DATE_UNITS.fullmatch(units.strip()) or not np.all(np.abs(numbers) < 1e10):
        raise ValueError(units)
    whole, stated = np.floor(numbers).astype(np.int64), units.lower().replace("yyyy", "%y").replace("mm", "%m")

    def within(scale: int) -> bool:
        return bool(np.all((whole >= 1000 * scale) & (whole < 2600 * scale)))

    if within(10**6):
        days = _checked_days(whole // 10**6, whole // 10**4 % 100, whole // 100 % 100, calendar)
        return days + _within_day(whole % 100), False
    if "%y%m%d" in stated or within(10**4):
        if values.dtype == np.float32 and whole.max() > 2**24:
            raise ValueError("float32 cannot hold such dates")
        return _checked_days(whole // 10**4, whole // 100 % 100, whole % 100, calendar) + numbers - whole, False
    if "%y%m" in stated or within(100):
        return _checked_days(whole // 100, whole % 100, np.ones_like(whole), calendar), True
    if within(1) and np.any(numbers != whole):
        return _decimal_years(numbers, calendar)
    raise ValueError(units)


def _within_day(hour: Array, minute: Array | int = 0) -> Array:
    """As a share of the day. 24:00 closes the date that is written, and so stays a minute short."""
    if np.any(hour > 24):
        raise ValueError("no such hour")
    return np.minimum(60 * hour + minute, 1439) / 1440


def _checked_days(year: Array, month: Array, day: Array, calendar: str) -> Array:
    months = year * 12 + month - 1
    if np.any((month < 1) | (month > 12) | (day < 1) | (day > 31)):
        raise ValueError("no such date")
    days = day_numbers(calendar, months, day)
    if np.any(months_and_days(calendar, days)[0] != months):
        raise ValueError("no such date")
    return days.astype(float)


def _decimal_years(years: Array, calendar: str) -> tuple[Array, bool]:
    gaps = np.diff(np.unique(years))
    if gaps.size == 0 or gaps.min() > 0.06:
        # The start of a month, in days or rounded to two places, can fall just short of its twelfth of the year.
        months = np.floor(years * 12 + 0.1).astype(np.int64)
        return day_numbers(calendar, months, np.ones_like(months)).astype(float), bool(gaps.size and gaps.min() < 0.1)
    whole = np.floor(years).astype(np.int64)
    start, end = (day_numbers(calendar, (whole + ahead) * 12, np.ones_like(whole)) for ahead in (0, 1))
    days = start + (years - whole) * (end - start)
    return np.floor(days + 0.2) if gaps.min() > 0.002 else np.round(days * 1440) / 1440, False
