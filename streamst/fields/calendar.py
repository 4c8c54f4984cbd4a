"""Periods: months or days, numbered so that consecutive ones differ by 1, in any CF calendar."""

import datetime
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from streamst.errors import InputError
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import pandas as pd

Frequency: TypeAlias = Literal["monthly", "daily"]
PeriodLike: TypeAlias = "str | int | datetime.date | np.datetime64 | pd.Period"

_YEAR_DAYS = {
    "standard": 365.2425,
    "proleptic_gregorian": 365.2425,
    "noleap": 365.0,
    "all_leap": 366.0,
    "360_day": 360.0,
    "julian": 365.25,
}
_ALIASES = {
    "gregorian": "standard",
    "365_day": "noleap",
    "365": "noleap",
    "no_leap": "noleap",
    "366_day": "all_leap",
    "366": "all_leap",
    "360": "360_day",
}
_GREGORIAN = {"standard", "proleptic_gregorian"}
_PERIOD = re.compile(r"(\d{4,5})-(\d{1,2})(?:-(\d{1,2}))?", re.ASCII)
_COMMON = [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]
_LEAP = [31, 29, *_COMMON[2:]]

# The day on which each month starts, over one cycle of years from 1970. The last entry is the cycle's length.
_STARTS = {
    "noleap": np.cumsum([0, *_COMMON]),
    "all_leap": np.cumsum([0, *_LEAP]),
    "360_day": np.arange(13) * 30,
    "julian": np.cumsum([0, *_COMMON, *_COMMON, *_LEAP, *_COMMON]),
}
_EPOCH_MONTH = 1970 * 12

# The standard calendar is Julian before 1582-10-15, and the Julian 1970-01-01 is the Gregorian 1970-01-14.
_REFORM = -141427
_JULIAN_LAG = 13


def canonical_calendar(name: str) -> str:
    """The one name used here for a calendar that CF knows by several."""
    name = name.strip().lower()
    name = _ALIASES.get(name, name)
    if name not in _YEAR_DAYS:
        raise InputError(f"the calendar '{name}' is not known; use one of {', '.join(_YEAR_DAYS)}")
    return name


def period_text(given: Any, end: bool = False) -> str:
    """A year, a date or a pandas Period as a month or a day: its first, or its last with `end`. Other text stays.

    >>> period_text(1991), period_text("1991", end=True), period_text(datetime.datetime(1991, 6, 15, 12))
    ('1991-01', '1991-12', '1991-06-15')
    """
    if getattr(given, "shape", None) == ():
        given = np.asarray(given)[()]  # as from `dataset.time[-1]`
    if hasattr(given, "asfreq") and hasattr(given, "ordinal"):
        given = given.asfreq("M" if given.freqstr[0] in "YAQM" else "D", "end" if end else "start")
    text = str(given).strip()
    if not isinstance(given, str):
        text = re.sub(r"(?<=\d)[T ]\d\d.*", "", text)  # the time of day
    return f"{text}-{12 if end else 1:02d}" if re.fullmatch(r"[0-9]{4}", text) else text


@dataclass(frozen=True)
class Calendar:
    """A numbering of periods: a month is year * 12 + month - 1, and a day counts from 1970-01-01 in `name`.

    >>> Calendar("daily", "360_day").label(59)
    '1970-02-30'
    """

    frequency: Frequency
    name: str = "standard"

    def __post_init__(self) -> None:
        if self.frequency not in ("monthly", "daily"):
            raise InputError(f"the frequency '{self.frequency}' is not known; use monthly or daily")
        object.__setattr__(self, "name", canonical_calendar(self.name))

    @property
    def per_year(self) -> float:
        return 12.0 if self.frequency == "monthly" else _YEAR_DAYS[self.name]

    def matches(self, other: "Calendar") -> bool:
        """Whether the two give modern dates the same period numbers."""
        same_days = self.name == other.name or {self.name, other.name} == _GREGORIAN
        return same_days and self.frequency == other.frequency

    def parse(self, given: PeriodLike, end: bool = False) -> int:
        """The period that holds a date. A year or a month means its first period, or its last with `end`."""
        found = _PERIOD.fullmatch(text := period_text(given, end))
        if not found or not 1 <= int(found[2]) <= 12:
            raise InputError(
                f"'{text}' is not a period; write a month as 1991-06 or a day as 1991-06-15, or give a year"
            )
        month = int(found[1]) * 12 + int(found[2]) - 1
        if found[3] is None:
            number = self._day_number(month + 1, 1) - 1 if end else self._day_number(month, 1)
        else:
            number = self._day_number(month, int(found[3]))
            if months_and_days(self.name, np.array(number)) != (month, int(found[3])):
                raise InputError(f"there is no day {text} in the {self.name} calendar; give a day that its month has")
        return month if self.frequency == "monthly" else number

    def label(self, period: int) -> str:
        month, day = self._starts(period)
        text = f"{int(month) // 12:04d}-{int(month) % 12 + 1:02d}"
        return text if self.frequency == "monthly" else f"{text}-{int(day):02d}"

    def times(self, periods: ArrayLike) -> Array:
        """The start of each period: datetime64 for Gregorian dates within its range, otherwise cftime."""
        months, days = self._starts(periods)
        numbers, years = day_numbers(self.name, months, days), months // 12
        if self.name in _GREGORIAN and np.all((years > 1677) & (years < 2262)):
            return numbers.astype("datetime64[D]").astype("datetime64[ns]")
        import cftime

        return np.asarray(cftime.num2date(numbers, "days since 1970-01-01", self.name), dtype=object)

    def phase(self, periods: ArrayLike) -> Array:
        """The fraction of the year that has passed at the middle of each period."""
        year = self.per_year
        return (np.asarray(periods) + 0.5) % year / year

    def month(self, periods: ArrayLike) -> Array:
        """The month of each period, from 0 for January."""
        return self._starts(periods)[0] % 12

    def _starts(self, periods: ArrayLike) -> tuple[Array, Array]:
        numbers = np.asarray(periods, dtype=np.int64)
        if self.frequency == "monthly":
            return numbers, np.ones_like(numbers)
        return months_and_days(self.name, numbers)

    def _day_number(self, month: int, day: int) -> int:
        return int(day_numbers(self.name, np.array(month), np.array(day)))


def day_numbers(calendar: str, months: Array, days: Array | int = 1) -> Array:
    """Days since the calendar's 1970-01-01, from months as year * 12 + month - 1, and days that count from 1."""
    elapsed = months - _EPOCH_MONTH
    if calendar in _STARTS:
        starts = _STARTS[calendar]
        cycles, month = np.divmod(elapsed, len(starts) - 1)
        return cycles * starts[-1] + starts[month] + days - 1
    numbers = elapsed.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64) + days - 1
    if calendar == "standard" and np.any(numbers < _REFORM):
        return np.where(numbers < _REFORM, day_numbers("julian", months, days) + _JULIAN_LAG, numbers)
    return numbers


def months_and_days(calendar: str, numbers: Array) -> tuple[Array, Array]:
    """The inverse of `day_numbers`."""
    if calendar in _STARTS:
        starts = _STARTS[calendar]
        cycles, day = np.divmod(numbers, starts[-1])
        month = np.searchsorted(starts, day, side="right") - 1
        return cycles * (len(starts) - 1) + month + _EPOCH_MONTH, day - starts[month] + 1
    dates = numbers.astype("datetime64[D]")
    firsts = dates.astype("datetime64[M]")
    months, days = firsts.astype(np.int64) + _EPOCH_MONTH, (dates - firsts).astype(np.int64) + 1
    if calendar == "standard" and np.any(early := numbers < _REFORM):
        julian_months, julian_days = months_and_days("julian", numbers - _JULIAN_LAG)
        return np.where(early, julian_months, months), np.where(early, julian_days, days)
    return months, days
