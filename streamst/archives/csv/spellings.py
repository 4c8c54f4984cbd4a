"""One written date, taken apart. Which of its numbers is the day may depend on the rest of its column."""

import re
from datetime import date, timedelta
from functools import lru_cache
from typing import NamedTuple

from streamst.archives.csv.headings import month_of
from streamst.archives.csv.numbers import unquoted

_CLOCK = re.compile(
    r"(?:t|,?\s+|(?<=\d{8}))(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*([ap]m)?\s*(?:z|[a-z]{3,4})?\s*(?:[+-]\d\d?:?\d*)?$"
)
_WEEKDAY = re.compile(
    r"^((mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?|(mon|diens|donners|frei|sams|sonn)tag|mittwoch"
    r"|(lun|mar|mercre|jeu|vendre|same)di|dimanche|lunes|martes|miércoles|jueves|viernes|sábado|domingo)\b[.,]?\s*"
)
_FILLERS = re.compile(r"(?<=\d)(st|nd|rd|th|er|z)\b|\b(de|of)\b|(?<=\d{4})m(?=\d)|[年月日]|^x(?=\d{4}\.\d\d)")
_EXCEL_EPOCH = date(1899, 12, 30)


class WrittenDate(NamedTuple):
    kind: str  # "fixed" or "serial", with the parts as year, month, day; "open" or "dotted", with them as written
    parts: tuple[str, str, str]  # a month has "" for its day
    seconds: int = 0


@lru_cache(maxsize=1 << 16)
def parse_date(cell: str) -> WrittenDate | None:
    """None if it does not look like a date. One that does may still not exist."""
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
