"""Dates in a table: each is parsed alone, and then its column settles the order of day and month, and the century."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamst.archives.csv.cells import unquoted
from streamst.archives.csv.column_names import month_of
from streamst.errors import InputError, option
from streamst.fields.calendar import day_numbers, months_and_days
from streamst.maths.arrays import Array

_CLOCK = re.compile(
    r"(?:t|,?\s+|(?<=\d{8}))(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*([ap]m)?\s*(?:z|[a-z]{3,4})?\s*(?:[+-]\d\d?:?\d*)?$"
)
_WEEKDAY = re.compile(
    r"^((mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?|(mon|diens|donners|frei|sams|sonn)tag|mittwoch"
    r"|(lun|mar|mercre|jeu|vendre|same)di|dimanche|lunes|martes|miércoles|jueves|viernes|sábado|domingo)\b[.,]?\s*"
)
_FILLERS = re.compile(r"(?<=\d)(st|nd|rd|th|er|z)\b|\b(de|of)\b|(?<=\d{4})m(?=\d)|[年月日]|^x(?=\d{4}\.\d\d)")
_EXCEL_EPOCH = date(1899, 12, 30)
_ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}
_WORDS = {"dmy": "day, month, year", "mdy": "month, day, year", "ymd": "year, month, day"}
_YEARS = (1000, 2500)
GREGORIAN = "proleptic_gregorian"  # that of NumPy's dates
_MOST_TYPOS = 3  # so few lines, far from all the others, are slips


class WrittenDate(NamedTuple):
    """A date split into its numbers. Which of them is the day may depend on the rest of its column."""

    kind: str  # "fixed" or "serial", with the parts as year, month, day; "open" or "dotted", with them as written
    parts: tuple[str, str, str]  # a month has "" for its day
    seconds: int = 0


@lru_cache(maxsize=1 << 16)
def parse_date(cell: str) -> WrittenDate | None:
    """Parse a cell as a date, or give None if it does not look like one. One that does may still not exist."""
    text, seconds = _WEEKDAY.sub("", unquoted(cell).lower()), 0
    if len(text) > 60:
        return None
    if clock := _CLOCK.search(text):
        hour = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
        if hour > 24 or int(clock[2]) > 59:
            return None
        text, seconds = text[: clock.start()], _within_day(3600 * hour + 60 * int(clock[2]) + int(clock[3] or 0))
    if found := re.fullmatch(r"(\d{4})(\d\d)(?:(\d\d)(?:t?([01]\d|2[0-4])([0-5]\d)?(?:\d\d)?z?)?)?(?:\.0)?", text):
        seconds += _within_day(3600 * int(found[4] or 0) + 60 * int(found[5] or 0))
        return WrittenDate("fixed", (found[1], found[2], found[3] or ""), seconds)
    if re.fullmatch(r"[1-9]\d{4}([.,]\d+)?", text):
        days, minutes = divmod(round(float(text.replace(",", ".")) * 1440), 1440)
        day = _EXCEL_EPOCH + timedelta(days)
        return WrittenDate("serial", (str(day.year), str(day.month), str(day.day)), seconds + 60 * minutes)
    words = re.findall(r"[0-9]+|[^\W\d_]+|[^\s./,'\-–−‑_]", _FILLERS.sub(" ", text))
    numbers = [word for word in words if word.isascii() and word.isdigit()]
    if len(words) not in (2, 3) or len(numbers) < len(words) - 1 or max(map(len, numbers)) > 6:
        return None
    if len(numbers) < len(words):
        return _with_name(words, numbers, seconds)
    if re.fullmatch(r"\d{4}[.,]1", text):
        return None  # January, or the October of which a spreadsheet has dropped the zero
    if len(words) == 2:
        month, year = sorted(numbers, key=len)
        return WrittenDate("fixed", (year, month, "")) if len(year) > 3 and len(month) < 3 else None
    kind = "fixed" if len(words[0]) > 2 else "dotted" if "." in text else "open"
    return WrittenDate(kind, (words[0], words[1], words[2]), seconds)


def _within_day(seconds: int) -> int:
    """24:00 closes the date that is written. It stays a minute short, since steps are told apart by the minute."""
    return seconds if seconds < 86400 else 86340


def _with_name(words: list[str], numbers: list[str], seconds: int) -> WrittenDate | None:
    month = month_of(next(word for word in words if word not in numbers))
    if month is None:
        return None
    if len(numbers) == 1:
        # 05-Jan is as likely a day with no year.
        is_year = len(numbers[0]) > 2 or words[1] == numbers[0] or int(numbers[0]) > 31
        return WrittenDate("fixed", (numbers[0], str(month), "")) if is_year else None
    year, day = numbers if len(numbers[0]) > 2 else numbers[::-1]
    return WrittenDate("fixed", (year, str(month), day), seconds)


def date_from_columns(cells: dict[str, str]) -> WrittenDate | None:
    """The date in a row's cells, which are given by their roles."""
    cells = {role: unquoted(cell).removesuffix(".0") for role, cell in cells.items()}
    if "date" in cells:
        found = parse_date(cells["date"])
        if found and "day" in cells:
            found = None if found.parts[2] else found._replace(parts=(*found.parts[:2], cells["day"]))
    else:
        year, day = cells["year"], cells.get("day", cells.get("doy", ""))
        month = str(month_of(cells.get("month", "")) or cells.get("month", "1"))
        needed = (year, month, day) if {"day", "doy"} & set(cells) else (year, month)
        if not all(re.fullmatch("[0-9]{1,6}", each) for each in needed):
            return None
        found = WrittenDate("fixed", (year, month, day))
        if "doy" in cells and len(year) == 4 and 1 <= int(day) <= 366 and 0 < int(year) < 9999:
            moment = date(int(year), 1, 1) + timedelta(int(day) - 1)
            if moment.year == int(year):
                found = WrittenDate("fixed", (year, str(moment.month), str(moment.day)))
    if found and (clock := cells.get("clock")):
        timed = parse_date(f"2000-01-01 {clock if ':' in clock else clock + ':00'}")
        return timed and found._replace(seconds=timed.seconds)
    return found


@dataclass(frozen=True, eq=False)
class DateColumn:
    """One file's distinct dates, in each order in which they all exist."""

    name: str
    readings: dict[str, Array]
    lines: Array  # where each first stands
    monthly: bool  # written without days
    example: str
    calendar: str  # in which the readings count their days from 1970


def read_dates(
    name: str, found: Sequence[tuple[WrittenDate, int, str]], order: str | None, calendar: str | None, notes: list[str]
) -> DateColumn:
    """Read a file's dates in each possible order. `found` has each with its line and its text.

    With no `calendar`, the dates may show one of 360 days.
    """
    dates, lines, texts = zip(*found, strict=True)
    kinds = np.array([each.kind for each in dates])
    parts = np.array([[int(part or 1) for part in each.parts] for each in dates])
    digits = np.array([[len(part) for part in each.parts] for each in dates])
    seconds = np.array([each.seconds for each in dates], "timedelta64[s]")
    is_open = np.isin(kinds, ("open", "dotted"))
    if not digits[:, 2].any() and digits[:, 0].max() <= 2 and _are_days(parts[:, 0], parts[:, 1]):
        raise InputError(f"line {lines[0]} has {texts[0]!r}, which seems to be a day with no year; write dates in full")
    readings, faults, short = {}, {}, set()
    for each in ([order] if order else list(_ORDERS)) if is_open.any() else [""]:
        places = np.where(is_open[:, None], _ORDERS[each or "ymd"], (0, 1, 2))
        year, month, day = np.take_along_axis(parts, places, 1).T
        two = np.take_along_axis(digits, places, 1)[:, 0] <= 2
        if two.any():
            year = np.where(two, _with_century(year, year[two]), year)
            short.add(each)
        months = year * 12 + month - 1
        own = calendar or ("360_day" if _has_360_days(month, day) else GREGORIAN)
        days = day_numbers(own, months) + day - 1
        absent = (month < 1) | (month > 12) | (months_and_days(own, days)[0] != months)
        wrong = absent | (year < _YEARS[0]) | (year > _YEARS[1])
        if wrong.any():
            first = wrong.argmax()
            problem = "is not a date" if absent[first] else f"is not in the years {_YEARS[0]} to {_YEARS[1]}"
            problem += f" as {_WORDS[each]}" if each and absent[first] else ""
            problem += f" in the {own} calendar" if own != GREGORIAN and absent[first] else ""
            faults[wrong.sum(), -first] = f"line {lines[first]} has {texts[first]!r}, which {problem}"
        else:
            readings[each], calendar = days.astype("datetime64[D]") + seconds, own
    if not readings:
        cure = f"correct it, or give the order with {option('dates')}" if is_open.any() else "correct it"
        raise InputError(f"{faults[min(faults)]}; {cure}")
    if "dmy" in readings and "open" not in kinds:
        readings.pop("mdy", None)  # nobody writes the month first with dots
    if short & set(readings):
        notes.append("years of two digits were given a century; if the periods are wrong, write the years in full")
    if "serial" in kinds:
        notes.append("dates are spreadsheet day numbers, in which 36526 is 2000-01-01")
    example = f"line {lines[is_open.argmax()]} has {texts[is_open.argmax()]!r}"
    return DateColumn(name, readings, np.array(lines), not digits[:, 2].any(), example, calendar or GREGORIAN)


def resolve_dates(files: Sequence[DateColumn], notes: list[str]) -> list[Array]:
    """Each file's times. One that leaves the order open follows the others, or else the only regular reading."""
    shown = {order for each in files if len(each.readings) == 1 for order in each.readings} - {""}
    doubtful = [each for each in files if len({moments.tobytes() for moments in each.readings.values()}) > 1]
    chosen = ""
    if doubtful:
        orders = [order for order in _ORDERS if all(order in each.readings for each in doubtful)]
        if len(shown) == 1 and shown <= set(orders):
            orders = list(shown)
        pooled = {order: np.concatenate([each.readings[order] for each in doubtful]) for order in orders}
        regular = [a for a in orders if all(_is_likelier(pooled[a], pooled[b]) for b in orders if b != a)]
        if len(regular) != 1:
            first = doubtful[0]
            ways = " or ".join(option("dates", order) for order in first.readings)
            raise InputError(
                f"{first.name}: {first.example}, and no date shows which number is the day; say so with {ways}"
            )
        chosen = regular[0]
    notes += [f"dates were read as {_WORDS[order]}" for order in sorted((shown | {chosen}) - {""})]
    moments = [each.readings.get(chosen, next(iter(each.readings.values()))) for each in files]
    _check_outlying_years(files, moments)
    return moments


def _has_360_days(month: Array, day: Array) -> bool:
    """30 February alone may be a slip. Here no month has a 31st, and the days around it are there too."""
    dates = set(np.unique(month * 100 + day).tolist())
    return 230 in dates and day.max() == 30 and bool(dates & {229, 130, 330})


def _are_days(numbers: Array, months: Array) -> bool:
    """Jan-01 is a month of 2001, unless it is followed by Jan-02 more often than by Feb-01."""
    return bool(numbers.max() <= 31 and np.sum(np.diff(months) == 0) > np.sum(np.diff(numbers) == 0))


def _with_century(years: Array, short: Array) -> Array:
    """The shortest run of years that holds them all, in the past unless it crosses 2000."""
    distinct = np.unique(short)
    start = distinct[np.diff(distinct, prepend=distinct[-1] - 100).argmax()]
    if start > distinct[0]:
        return years + np.where(years >= start, 1900, 2000)
    return years + (2000 if distinct[-1] <= date.today().year % 100 else 1900)


def _coverage(moments: Array) -> float:
    """The share of the days, or the months, from first to last that are there."""
    days = np.unique(moments.astype("datetime64[D]"))
    months = np.unique(days.astype("datetime64[M]"))
    steps = (months if months.size == days.size else days).astype(np.int64)
    return float(steps.size / (np.ptp(steps) + 1))


def _is_likelier(one: Array, other: Array) -> bool:
    ordered = [bool(np.all(each[1:] >= each[:-1])) for each in (one, other)]
    if np.unique(one).size <= 12 or _coverage(one) < 0.8:
        return False
    return _coverage(other) < 0.25 or (ordered[0] and not ordered[1] and _coverage(other) < _coverage(one))


def _check_outlying_years(files: Sequence[DateColumn], moments: Sequence[Array]) -> None:
    days = np.concatenate(moments).astype("datetime64[D]").astype(np.int64)
    years = months_and_days(files[0].calendar, days)[0] // 12
    lines = np.concatenate([each.lines + (index << 40) for index, each in enumerate(files)])
    distinct = np.unique(years)
    runs = np.split(distinct, np.flatnonzero(np.diff(distinct) > 5) + 1)
    for run in runs if len(runs) > 1 else ():
        inside = (years >= run[0]) & (years <= run[-1])
        own, others = np.unique(lines[inside]), np.setdiff1d(distinct, run)
        gap = np.abs(others[:, None] - run[[0, -1]]).min()
        if own.size <= _MOST_TYPOS and np.unique(lines).size > 3 * own.size and gap > min(others.size, 25):
            file, line = divmod(int(own[0]), 1 << 40)
            raise InputError(
                f"{files[file].name}: line {line} has the year {years[lines == own[0]][0]}, {gap} years from any "
                f"other ({others[0]} to {others[-1]}); correct it, or drop the line"
            )
